"""The design solve: from the nominal problem to the optimum over all the points."""

from collections.abc import Sequence

from uqdesign.criteria import Limit, output_scales, with_limits
from uqdesign.design._diagnosis import failure, feasible_start
from uqdesign.design._pricing import Design
from uqdesign.design._starts import nominal_design, operated_start
from uqdesign.model import PointModel, Values
from uqdesign.solvers import Effort, Optimiser, Outcome, Status, from_an_optimum

# An output's size that is off by this factor has made its limit's tolerance wrong by as much.
_RESCALE_RATIO = 100


def solve_design(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], labels: Sequence[object]
) -> Design:
    """`labels` name the points in messages."""
    start, effort = {}, Effort.FAR
    if nominal := nominal_design(optimiser.backend, model, limits):
        start, effort = _own(model, nominal.outcome.values), from_an_optimum(model)
        if model.is_large and len(labels) > 1:
            start = operated_start(nominal, optimiser.parameters)
    scales = output_scales(model, limits, start)
    for _ in range(2):
        limited = with_limits(model, limits, scales)
        outcome = optimiser.solve(limited, start, effort)
        if optimiser.patient and outcome.status not in (Status.OPTIMAL, Status.REFUSED):
            feasible = feasible_start(optimiser, model, limits, scales, start, labels)
            if feasible is not None and outcome.status is not Status.UNBOUNDED:
                outcome = optimiser.solve(limited, _own(model, feasible))
                if outcome.status is Status.INFEASIBLE:
                    outcome = Outcome(Status.FAILED, "it lost a feasible point", outcome.solver)
        if not outcome.optimal:
            raise failure(outcome)
        design = Design(optimiser, model, limits, scales, outcome)
        # The nominal point may have misled about an output's magnitude, and so about tolerances.
        start, scales = _own(model, outcome.values), output_scales(model, limits, outcome.values)
        pairs = zip(scales, design.scales, strict=True)
        if all(
            1 / _RESCALE_RATIO < found.size / used.size < _RESCALE_RATIO for found, used in pairs
        ):
            break
    return design


def _own(model: PointModel, values: Values) -> Values:
    return {v.name: values[v.name] for v in model.parameters + model.variables if v.name in values}
