"""Starts for the design solve, found as an engineer would: the nominal case, then each point."""

import functools
from collections.abc import Sequence
from functools import partial

import numpy as np

from uqdesign.criteria import Limit, output_scales, with_limits, without_uncertainty
from uqdesign.design._diagnosis import refuse_inoperable_points, with_hindsight
from uqdesign.design._initialisation import initialised
from uqdesign.design._pricing import Design, Priced
from uqdesign.model import PointModel, Values, as_values
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import Relaxed, operating_model
from uqdesign.solvers import Effort, Optimiser, Solver, from_an_optimum
from uqdesign.statistics import Aversion
from uqdesign.support import Array, time_left, untimed

# A model counts as initialised if this share of its rows hold to the second figure of their size.
_INITIALISED_SHARE, _ROUGHLY = 0.5, 1e-4
# The most that operating every point may be expected to take, after a solve has failed.
_SECONDS_FOR_OTHER_STARTS = 60
# Of the points that a walk does not reach, this many get a solver call, and this many every retry.
_MOST_SOLVER_CALLS, _MOST_DIAGNOSED = 12, 3


def nominal_design(backend: Solver, model: PointModel, limits: Sequence[Limit]) -> Design | None:
    """The optimum at the nominal parameters: under the limits, or failing that without them."""
    model = model.copy(aversion=Aversion()) if model.aversion.weight else model
    optimiser = Optimiser(backend, np.array([[p.start for p in model.parameters]]), np.ones(1))
    certain = [limit for limit in map(without_uncertainty, limits) if limit is not None]
    effort = Effort.CLOSE if model.is_large and _is_initialised(model) else Effort.FAR
    by_blocks = functools.cache(partial(initialised, model))
    for imposed in [certain, []] if certain else [[]]:
        scales = output_scales(model, imposed, {})
        limited = with_limits(model, imposed, scales)
        outcome = optimiser.solve(limited, {}, effort)
        if not outcome.feasible:
            outcome = optimiser.solve(limited, by_blocks(), from_an_optimum(model))
        if outcome.feasible:
            return Design(optimiser, model, imposed, scales, outcome)
    return None


def walked_start(
    nominal: Design, parameters: Array, labels: Sequence[object]
) -> tuple[Values, Effort]:
    """The nominal design, and each point operated alone under it as far as it can be.

    Raises InfeasibleError where no design at all operates some point.
    """
    model, design = nominal.model, own_values(nominal.model, nominal.outcome.values)
    operated, solved = Priced(nominal).operator.starts(parameters, _MOST_SOLVER_CALLS)
    if len(hard := np.flatnonzero(~solved)[:_MOST_SOLVER_CALLS]):
        free = with_hindsight(nominal)
        possible = free.starts(parameters[hard], _MOST_SOLVER_CALLS)[1]
        refuse_inoperable_points(free, parameters, labels, hard[~possible][:_MOST_DIAGNOSED])
    effort = Effort.CLOSE if solved.all() else Effort.SHIFTING
    return design | operated | model.parameter_values(parameters), effort


def operated_start(nominal: Design, parameters: Array, start: Values) -> Values | None:
    """That start, with each point operated by every means, other starts among them.

    Where the nominal design will not do, a point is operated under a design of its own. None if
    that leaves a point without an operation, or if there is no time for it.
    """
    model, operator = nominal.model, Priced(nominal).operator
    if not model.recourse or operator.samples_within(_SECONDS_FOR_OTHER_STARTS) < len(parameters):
        return None
    with untimed():
        matrix, free = operator.operate(parameters).values.T, with_hindsight(nominal)
    for point in np.flatnonzero(np.isnan(matrix).any(axis=1)):
        if not time_left() or not (alone := free.operate(parameters[[point]])).operated.all():
            return None
        matrix[point] = alone.values[len(model.first_stage) :, 0]
    return start | as_values(model.recourse, matrix) | model.parameter_values(parameters)


def simulated_start(optimiser: Optimiser, model: PointModel, start: Values) -> Values:
    """That start, with each point operated under its design, as far as Newton steps can."""
    relaxed = Relaxed.about(operating_model(model, start), start, optimiser.backend)
    with untimed():
        values = relaxed.simulated(optimiser.parameters, start)
    if values is None:
        return start
    return start | {
        v.name: np.where(np.isfinite(values[v.name]), values[v.name], start[v.name])
        for v in model.recourse
    }


def own_values(model: PointModel, values: Values) -> Values:
    """Without those of the variables that limits added."""
    return {v.name: values[v.name] for v in model.parameters + model.variables if v.name in values}


def _is_initialised(model: PointModel) -> bool:
    values = model.completed({})
    sizes = measured_sizes(model, values).of_rows(model.rows)
    holding = model.violations(values, np.ones(1))[:, 0] < _ROUGHLY * sizes
    return bool(holding.sum() >= _INITIALISED_SHARE * len(holding))
