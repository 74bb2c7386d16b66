"""Starts for the design solve, found as an engineer would: the nominal case, then each point."""

import functools
from collections.abc import Sequence
from functools import partial

import numpy as np

from uqdesign.criteria import Limit, output_scales, with_limits, without_uncertainty
from uqdesign.methods.extensive._diagnosis import refuse_inoperable_points, with_hindsight
from uqdesign.methods.extensive._initialisation import initialised
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._pricing import Priced
from uqdesign.model import PointModel, Values, as_values
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import Relaxed, operating_model
from uqdesign.solvers import Effort, Optimiser, Solver, from_an_optimum
from uqdesign.statistics import Aversion
from uqdesign.support import Array, check_time

# Of its size: a row that is missed by less roughly holds.
_ROUGHLY = 1e-4
# A model counts as initialised if this share of its rows roughly hold.
_INITIALISED_SHARE = 0.5
# The most that operating every point may be expected to take, after a solve has failed.
_SECONDS_FOR_OTHER_STARTS = 60
# Of the points that a walk does not reach, this many get a solver call.
_MOST_SOLVER_CALLS = 12
# This many of those that still fail get every retry, to be named in an error.
_MOST_DIAGNOSED = 3


def at_nominal(model: PointModel) -> Array:
    """The nominal parameters, as one row."""
    return np.array([[parameter.start for parameter in model.parameters]])


def nominal_optimum(
    solver: Solver,
    model: PointModel,
    limits: Sequence[Limit],
    start: Values | None = None,
    must_meet_limits: bool = False,
) -> Optimum | None:
    """The optimum at the nominal parameters: under the limits, or failing that without them."""
    if model.aversion.weight:
        model = model.copy(aversion=Aversion())
    optimiser = Optimiser(solver, at_nominal(model), np.ones(1))
    certain = [limit for limit in map(without_uncertainty, limits) if limit is not None]
    is_close = model.is_large and (start is not None or _is_initialised(model))
    effort = Effort.CLOSE if is_close else Effort.FAR
    by_blocks = functools.cache(partial(initialised, model))
    choices = [certain, []] if certain and not must_meet_limits else [certain]
    for imposed in choices:
        scales = output_scales(model, imposed, {})
        limited = with_limits(model, imposed, scales)
        outcome = optimiser.solve(limited, start or {}, effort)
        if not outcome.feasible:
            outcome = optimiser.solve(limited, by_blocks(), from_an_optimum(model))
        if outcome.feasible:
            return Optimum(optimiser, model, imposed, scales, outcome)
    return None


def walked_start(
    nominal: Optimum, parameters: Array, labels: Sequence[object]
) -> tuple[Values, Effort]:
    """The nominal design, and each point operated alone under it as far as it can be.

    Raises InfeasibleError where no design at all operates some point.
    """
    model = nominal.model
    design = without_limit_variables(model, nominal.outcome.values)
    operated, solved = Priced(nominal).operator.starts(parameters, _MOST_SOLVER_CALLS)
    hard = np.flatnonzero(~solved)[:_MOST_SOLVER_CALLS]
    if len(hard):
        free = with_hindsight(nominal)
        possible = free.starts(parameters[hard], _MOST_SOLVER_CALLS)[1]
        refuse_inoperable_points(free, parameters, labels, hard[~possible][:_MOST_DIAGNOSED])
    effort = Effort.CLOSE if solved.all() else Effort.SHIFTING
    return design | operated | model.parameter_values(parameters), effort


def operated_start(nominal: Optimum, parameters: Array, start: Values) -> Values | None:
    """That start, with each point operated by every means, other starts among them.

    Where the nominal design will not do, a point is operated under a design of its own. None if
    that leaves a point without an operation, or if it would take too long.
    """
    model = nominal.model
    operator = Priced(nominal).operator
    seconds = len(parameters) * operator.microseconds / 1e6
    if not model.recourse or seconds > _SECONDS_FOR_OTHER_STARTS:
        return None
    matrix = operator.operate(parameters).values.T
    free = with_hindsight(nominal)
    for point in np.flatnonzero(np.isnan(matrix).any(axis=1)):
        check_time()
        alone = free.operate(parameters[[point]])
        if not alone.operated.all():
            return None
        matrix[point] = alone.values[len(model.first_stage) :, 0]
    return start | as_values(model.recourse, matrix) | model.parameter_values(parameters)


def simulated_start(optimiser: Optimiser, model: PointModel, start: Values) -> Values:
    """That start, with each point operated under its design, as far as Newton steps can."""
    relaxed = Relaxed.about(operating_model(model, start), start, optimiser.solver)
    values = relaxed.simulated(optimiser.parameters, start)
    if values is None:
        return start
    return start | {
        v.name: np.where(np.isfinite(values[v.name]), values[v.name], start[v.name])
        for v in model.recourse
    }


def without_limit_variables(model: PointModel, values: Values) -> Values:
    """The values of the model's own parameters and variables."""
    return {v.name: values[v.name] for v in model.parameters + model.variables if v.name in values}


def _is_initialised(model: PointModel) -> bool:
    values = model.completed({})
    sizes = measured_sizes(model, values).of_rows(model.rows)
    holding = model.violations(values, np.ones(1))[:, 0] < _ROUGHLY * sizes
    return bool(holding.sum() >= _INITIALISED_SHARE * len(holding))
