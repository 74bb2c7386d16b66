"""What a solve whose time has run out can still make of the designs that it has seen."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from uqdesign.criteria import Limit, output_scales
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.model import HOLDS, PointModel, Values
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import Operator, operating_model
from uqdesign.solvers import Optimiser, Outcome, Status, broken_row
from uqdesign.support import OutOfTimeError, check_time


def well_operated(incumbent: Optimum) -> Optimum:
    """A solver that is cut short has not yet found the best operation for its own design."""
    optimiser, model, outcome = incumbent.optimiser, incumbent.model, incumbent.outcome
    values = _operated(optimiser, model, incumbent.limits, outcome.values)
    if values is None:
        return incumbent
    saved = optimiser.expected(model, outcome.values) - optimiser.expected(model, values)
    if saved <= 0:
        return incumbent
    better = replace(outcome, values=values, multipliers={}, gap=max(outcome.gap - saved, 0.0))
    return replace(incumbent, outcome=better)


def best_operable(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], tried: Sequence[Values]
) -> Optimum | None:
    """The cheapest of the designs in these values at which plain operation meets every limit."""
    feasible = []
    with contextlib.suppress(OutOfTimeError):
        for values in filter(None, tried):
            operated = _operated(optimiser, model, limits, values)
            if operated is not None:
                feasible.append(operated)
    if not feasible:
        return None
    best = min(feasible, key=partial(optimiser.expected, model))
    outcome = Outcome(Status.CUT_SHORT, "time limit", "operating a trial design", best)
    return Optimum(optimiser, model, limits, output_scales(model, limits, best), outcome)


def _operated(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], values: Values
) -> Values | None:
    """The design in these values with each point operated, if that meets everything."""
    check_time()
    parameters, weights = optimiser.parameters, optimiser.weights
    operator = Operator(operating_model(model, values), optimiser.solver, values)
    operated, solved = operator.starts(parameters, solver_calls=len(parameters))
    if not solved.all():
        return None
    design = {v.name: values[v.name] for v in model.first_stage}
    found = optimiser.completed(model, design | operated)
    if broken_row(model, found, weights, measured_sizes(model, found), HOLDS):
        return None
    for limit in limits:
        reached = limit.measure.of(model.output_at(limit.output, found, len(weights)), weights)
        if not limit.side * (reached - limit.bound) <= 0:
            return None
    return found
