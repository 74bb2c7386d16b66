"""Chooses the rows that `Operable` lets go, by one mixed-integer problem.

If the cost depends on the design alone, `Operable` is a chance on the constraints, and exact.

Otherwise a relaxed constraint could earn a false profit. So a binary excuses a row by letting it
run under a small design of its own, in place of the real one. The row keeps its operating cost,
which the true objective leaves out, so the choice is then only a good start.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import (
    SUM_ROUND_OFF,
    Limit,
    add_worst_margins,
    chance_of,
    probabilities_among,
)
from uqdesign.errors import SolveError
from uqdesign.methods.extensive import Exploration, Instance, Optimum, optimum_of
from uqdesign.methods.scenarios._chances import failing_rows, optimum_under_chances
from uqdesign.methods.scenarios._design_bounds import (
    linked_design,
    with_hindsight,
    with_implied_bounds,
)
from uqdesign.model import PointModel, Row, Values, Variable, bounds_of, names_of
from uqdesign.model.expressions import Program
from uqdesign.solvers import Optimiser
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import Array, OutOfTimeError, held_warnings

# A design with no bound is taken to stay within this many times the most that any row needs.
_REACH = 10.0
# Of its value: a row's own design only just operates it, so it may move by this much.
_LEEWAY = 1e-3
_OPERABLE = "(operable)"
_EXCUSED = "(excused)"
_MAY_GO = "(may be excused)"


class Choice(NamedTuple):
    left_out: Array
    design: Values
    """Empty if no row could be left out."""
    proof: Optimum | None
    """The optimum that shows no other choice to be better, if it does."""
    cut_short: bool = False


def rows_to_leave_out(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], allowed: float, may_go: Array
) -> Choice | None:
    """Of the rows that `may_go`, at most the `allowed` probability. None if it cannot tell."""
    parameters = optimiser.parameters
    if not (optimiser.solver.compiled and linked_design(model) and is_convex(model, parameters)):
        return None
    others = [limit for limit in limits if limit.margins(model) or not probabilities_among([limit])]
    varying = set(names_of(model.parameters + model.operating))
    has_operating_cost = Program.of(model.graph, [model.cost]).degrees(varying)[0] > 0
    hasty = optimiser.impatient()
    with held_warnings():
        if may_go.all() and not (others or has_operating_cost):
            return _unless_it_fails(partial(_as_a_chance, hasty, model, allowed))
        for imposed in [others, []] if others else [[]]:
            choose = partial(_by_own_designs, hasty, model, imposed, allowed, may_go)
            choice = _unless_it_fails(choose)
            if choice is not None:
                return choice
    return None


def _unless_it_fails(choose: Callable[[], Choice]) -> Choice | None:
    try:
        return choose()
    except OutOfTimeError:
        raise
    except SolveError:
        return None


def _as_a_chance(optimiser: Optimiser, model: PointModel, allowed: float) -> Choice:
    """On the constraints that the design enters. Each row is known to meet the others."""
    is_linked = ~model.stands_once() & (np.diff(model.incidence(model.first_stage).indptr) > 0)
    rows = list(itertools.compress(model.rows, ~is_linked))
    softened = model.copy(rows=rows, outputs={}, conditions={}, laws=())
    for row in itertools.compress(model.rows, is_linked):
        for side, sign, bound in (("upper", 1, row.upper), ("lower", -1, row.lower)):
            if np.isfinite(bound):
                softened.add_margin(_OPERABLE, f"{row.name} ({side})", sign * (bound - row.body))
    chance = chance_of(_OPERABLE, min(1 - allowed, 1.0))
    add_worst_margins(softened, [chance], {})
    labels = range(len(optimiser.weights))
    found = optimum_under_chances(
        Instance(optimiser, softened, [chance], labels), Exploration()
    ).optimum
    return Choice(failing_rows(found, 0), found.outcome.values, found, not found.outcome.optimal)


def _by_own_designs(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], allowed: float, may_go: Array
) -> Choice:
    own_designs = _own_designs(optimiser, model, linked_design(model))
    model = with_implied_bounds(optimiser, model, [], allowed, np.ones(len(may_go), bool))
    linked = linked_design(model)
    may_go = may_go & np.isfinite(own_designs).all(axis=1)
    own_designs = np.nan_to_num(own_designs)
    bounds = bounds_of(linked)
    reach = _REACH * np.maximum(np.abs(own_designs).max(axis=0), 1.0)
    box = np.where(np.isfinite(bounds), bounds, [-reach, reach])
    may_go &= _could_fail(optimiser, model, linked, box)
    if not may_go.any():
        return Choice(may_go, {}, None)
    excusing = _with_excuses(model, linked, box, allowed)
    optimiser = optimiser.with_more_parameters(np.c_[may_go, own_designs])
    instance = Instance(optimiser, excusing, limits, range(len(may_go)))
    outcome = optimum_of(instance, Exploration()).outcome
    return Choice(outcome.values[_EXCUSED] > 0.5, outcome.values, None, not outcome.optimal)


def _own_designs(optimiser: Optimiser, model: PointModel, linked: Sequence[Variable]) -> Array:
    """For each row, a small design that operates it. NaN where none was found."""
    graph = model.graph
    bounded = [variable for variable in linked if np.isfinite(variable.lower)]
    total = graph.total(graph.symbol(variable.name) for variable in bounded)
    first_stage = [replace(variable, integer=False) for variable in model.first_stage]
    relaxed = model.copy(first_stage=first_stage)
    found = with_hindsight(optimiser, relaxed, total, optimiser.parameters)
    positions = [names_of(first_stage).index(variable.name) for variable in linked]
    return found.values[positions].T


def _could_fail(
    optimiser: Optimiser, model: PointModel, linked: Sequence[Variable], box: Array
) -> Array:
    """The rows that cannot be operated under the least design in the box, or the greatest."""
    failing = np.zeros(len(optimiser.weights), bool)
    for corner in box:
        design = dict(zip(names_of(linked), corner.tolist(), strict=True))
        at_corner = model.without_first_stage_rows().with_given(design)
        failing |= ~with_hindsight(optimiser, at_corner, 0.0, optimiser.parameters).operated
    return failing


def _with_excuses(
    model: PointModel, linked: Sequence[Variable], box: Array, allowed: float
) -> PointModel:
    """Its further parameters say whether a row may go, and then what its own design is."""
    graph = model.graph
    added = [Variable(_MAY_GO)]
    added += [Variable(f"own {variable.name}", start=variable.start) for variable in linked]
    model = model.copy(parameters=model.parameters + added, laws=())
    at_each_point = np.flatnonzero(~model.stands_once() & [not row.internal for row in model.rows])
    used = {variable.name: graph.symbol(f"used {variable.name}") for variable in linked}
    bodies = graph.substituted([model.rows[k].body for k in at_each_point], dict(used))
    for k, body in zip(at_each_point, bodies, strict=True):
        model.rows[k] = replace(model.rows[k], body=body)

    model.operating.append(Variable(_EXCUSED, 0, 1, integer=True, size=1.0, internal=True))
    excused = graph.symbol(_EXCUSED)
    model.require(_MAY_GO, excused - graph.symbol(_MAY_GO))
    model.require(_EXCUSED, excused - (allowed + SUM_ROUND_OFF), averaged=True)
    for variable, (low, high) in zip(linked, box.T.tolist(), strict=True):
        name = variable.name
        model.operating.append(Variable(f"used {name}", start=variable.start, size=variable.size))
        real, own = graph.symbol(name), graph.symbol(f"own {name}")
        # The convex hull: the design that is used is the real one or, if excused, the row's own.
        leeway = _LEEWAY * graph.apply("abs", own)
        gaps = {"real": (real - used[name], excused), "own": (used[name] - own, 1 - excused)}
        for label, (gap, share) in gaps.items():
            over = gap - share * (high - own) - leeway * excused
            under = share * (low - own) - gap - leeway * excused
            model.rows.append(Row(f"{label} {name}: over", over, internal=True))
            model.rows.append(Row(f"{label} {name}: under", under, internal=True))
    return model
