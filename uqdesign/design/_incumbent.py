"""What a solve whose time has run out can still make of the designs that it has seen."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from uqdesign.criteria import Limit, output_scales
from uqdesign.design._pricing import Design
from uqdesign.model import HOLDS, PointModel, Values
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import Operator, cost_of_calls, operating_model
from uqdesign.solvers import Optimiser, Outcome, Status, broken_row

# The most that operating the points by solver calls may be expected to overrun the limit.
_SECONDS = 10


def well_operated(design: Design) -> Design:
    """A solver that is cut short has not yet found the best operation for its own design."""
    optimiser, model, outcome = design.optimiser, design.model, design.outcome
    values = _operated(optimiser, model, design.limits, outcome.values)
    if values is None:
        return design
    saved = optimiser.expected(model, outcome.values) - optimiser.expected(model, values)
    better = replace(outcome, values=values, multipliers={}, gap=max(outcome.gap - saved, 0.0))
    return replace(design, outcome=better) if saved > 0 else design


def best_operable(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], tried: Sequence[Values]
) -> Design | None:
    """The cheapest of the designs in these values at which plain operation meets every limit."""
    found = [v for values in tried if values and (v := _operated(optimiser, model, limits, values))]
    if not found:
        return None
    best = min(found, key=partial(optimiser.expected, model))
    outcome = Outcome(Status.CUT_SHORT, "time limit", "operating a trial design", best)
    return Design(optimiser, model, limits, output_scales(model, limits, best), outcome)


def _operated(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], values: Values
) -> Values | None:
    parameters, weights = optimiser.parameters, optimiser.weights
    operator = Operator(operating_model(model, values), optimiser.backend, values)
    calls = int(_SECONDS * 1e6 / cost_of_calls(model).a_sample)
    if len(parameters) > calls and not (operator.in_batches or operator.explicit):
        return None
    operated, solved = operator.starts(parameters, calls)
    found = optimiser.completed(
        model, {v.name: values[v.name] for v in model.first_stage} | operated
    )
    if not solved.all() or broken_row(model, found, weights, measured_sizes(model, found), HOLDS):
        return None
    for limit in limits:
        reached = limit.measure(model.output_at(limit.output, found, len(weights)), weights)
        if not limit.side * (reached - limit.bound) <= 0:
            return None
    return found
