"""A feasible design for a solve whose time ran out before its solver had one."""

from collections.abc import Sequence
from functools import partial

from uqdesign.criteria import Limit, output_scales
from uqdesign.design._pricing import Design
from uqdesign.model import HOLDS, PointModel, Values
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import Operator, operating_model
from uqdesign.solvers import Optimiser, Outcome, Status, broken_row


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
    # A solver call for each point would take far longer than the user has allowed.
    if not (operator.in_batches or operator.explicit):
        return None
    operated, solved = operator.starts(parameters)
    found = optimiser.completed(model, {v.name: values[v.name] for v in model.shared} | operated)
    if not solved.all() or broken_row(model, found, weights, measured_sizes(model, found), HOLDS):
        return None
    for limit in limits:
        reached = limit.measure(model.output_at(limit.output, found, len(weights)), weights)
        if not limit.side * (reached - limit.bound) <= 0:
            return None
    return found
