"""Looks for other local optima of a continuous model, from random starts of its nominal problem."""

from dataclasses import replace

import numpy as np

from uqdesign.criteria import Limit, output_scales, with_limits, without_uncertainty
from uqdesign.methods.extensive._instance import Instance, Lead
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._pricing import Priced
from uqdesign.methods.extensive._starts import at_nominal
from uqdesign.model import PointModel, Values, Variable, as_matrix, as_values, bounds_of
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import Operator, Valleys, are_apart, random_starts
from uqdesign.solvers import Effort, Search
from uqdesign.statistics import Aversion
from uqdesign.support import check_time

# A batch takes hardly longer for this many starts than for one.
_BATCHED_STARTS = 48
# Where each start takes a solver call, there are this many.
_STARTS_BY_CALLS = 6
# If a batch solves fewer than this share of its starts, it is no match for the model.
_FEWEST_SOLVED = 0.1
# On a flowsheet, each start costs about a twentieth of the solve.
_FLOWSHEET_STARTS = 2
# Of its size: designs that differ by more in some variable are different.
_APART = 1e-2
# Designs of one nominal cost may differ under uncertainty. But there may be a continuum of them,
# so only this many are kept.
_MOST_TIED = 3
# Operation and design are improved in turn, at most this many times.
_MOST_ROUNDS = 4
# The valleys of operation are sought at this many of the points.
_POINTS_FOR_VALLEYS = 32
# In microseconds: what that may spend on solver calls.
_WORK_FOR_VALLEYS = 5e5


def nominal_leads(instance: Instance, first: Values, random: np.random.Generator) -> list[Lead]:
    """A lead for each optimum that the starts reach, cheapest first. `first` is a known start."""
    model = instance.model.copy(aversion=Aversion())
    certain = [limit for limit in map(without_uncertainty, instance.limits) if limit is not None]
    first = model.completed(first)
    search = _from_other_designs if model.is_large else _from_anywhere
    ends = search(instance, _limited(model, certain, first), first, random)
    if certain and not ends and not model.is_large:
        ends = search(instance, model, first, random)
    costs = [float(model.evaluate([model.cost], model.completed(end), 1)[0, 0]) for end in ends]
    leads = [Lead.at(model, end, cost) for end, cost in zip(ends, costs, strict=True)]
    return _distinct(model, sorted(leads, key=lambda lead: lead.cost))


def _limited(model: PointModel, limits: list[Limit], values: Values) -> PointModel:
    return with_limits(model, limits, output_scales(model, limits, values))


def _from_anywhere(
    instance: Instance, model: PointModel, first: Values, random: np.random.Generator
) -> list[Values]:
    """Every variable starts at random. With one point, the design is just more operation."""
    rows = [replace(row, averaged=False) for row in model.rows]
    free = model.copy(rows=rows).with_hindsight()
    solver = instance.optimiser.solver
    first = {name: np.atleast_1d(value) for name, value in free.completed(first).items()}
    count = _BATCHED_STARTS if solver.compiled else _STARTS_BY_CALLS
    parameters = np.tile(at_nominal(free), (count, 1))
    centres = as_matrix(free.recourse, first, count)
    starts = random_starts(free.recourse, measured_sizes(free, first), centres, random)
    operator = Operator.for_starts(free, solver, parameters, starts)
    ends = operator.from_afar(parameters, starts)
    is_solved = np.isfinite(ends).all(axis=1)
    if operator.in_batches and is_solved.mean() < _FEWEST_SOLVED:
        lost = np.flatnonzero(~is_solved)[:_STARTS_BY_CALLS]
        ends[lost] = operator.by_calls(parameters[lost], starts[lost])
    given = free.parameter_values(parameters[:1])
    return [as_values(free.recourse, end[None]) | given for end in ends if np.isfinite(end).all()]


def _from_other_designs(
    instance: Instance, model: PointModel, first: Values, random: np.random.Generator
) -> list[Values]:
    """Only the design starts at random, since a flowsheet seldom converges from random states."""
    design = _users_design(model)
    if not design:
        return []
    optimiser = instance.optimiser.at(at_nominal(model), Search(is_hasty=True))
    first = model.completed(first)
    centres = as_matrix(design, first, _FLOWSHEET_STARTS)
    ends = []
    for start in random_starts(design, measured_sizes(model, first), centres, random):
        check_time()
        moved = {variable.name: value for variable, value in zip(design, start, strict=True)}
        outcome = optimiser.solve(model, first | moved, Effort.SHIFTING, retry=False)
        if outcome.optimal:
            ends.append(outcome.values)
    return ends


def _distinct(model: PointModel, leads: list[Lead]) -> list[Lead]:
    if not leads:
        return []
    cost_size = measured_sizes(model, model.completed(leads[0].start)).cost
    kept: list[Lead] = []
    for lead in leads:
        tied = [other for other in kept if not are_apart(lead.cost, other.cost, cost_size)]
        is_new = not any(same_design(model, lead.start, other.start) for other in tied)
        if is_new and len(tied) < _MOST_TIED:
            kept.append(lead)
    return kept


def same_design(model: PointModel, first: Values, second: Values) -> bool:
    design = _users_design(model)
    a, b = (as_matrix(design, values, 1)[0] for values in (first, second))
    lower, upper = bounds_of(design)
    # Near zero, a variable's own magnitude says nothing.
    spans = np.nan_to_num(upper - lower, posinf=1.0)
    return bool((np.abs(a - b) <= _APART * np.maximum(np.abs(a), _APART * spans)).all())


def _users_design(model: PointModel) -> list[Variable]:
    return [v for v in model.first_stage if not v.internal and v.lower < v.upper]


def in_the_best_valleys(found: Optimum, random: np.random.Generator) -> Optimum:
    """The optimum again, from each point's best way to operate, for as long as that gains."""
    optimiser = found.optimiser
    parameters = optimiser.parameters
    for _ in range(_MOST_ROUNDS):
        operator = Priced(found).operator
        valleys = Valleys(operator, (), parameters)
        search = valleys.searched(parameters[:_POINTS_FOR_VALLEYS], random, _WORK_FOR_VALLEYS)
        found = replace(found, valleys=search.valleys)
        values = found.outcome.values
        solved = as_matrix(operator.recourse, values, len(parameters))
        best = Valleys(operator, search.valleys, parameters).best(parameters, solved)
        if (best == solved).all():
            break
        start = values | as_values(operator.recourse, best)
        outcome = optimiser.impatient().solve(found.limited, start, Effort.CLOSE)
        if not outcome.optimal or optimiser.expected(found.model, outcome.values) >= found.cost:
            break
        found = replace(found, outcome=outcome)
    return found
