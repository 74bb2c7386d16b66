"""The design solve: from the nominal problem to the optimum over all the points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqdesign.criteria import Limit, Scale, output_scales, with_limits, without_uncertainty
from uqdesign.design._diagnosis import failure, feasible_start
from uqdesign.model import PointModel, Values
from uqdesign.solvers import Backend, Effort, Optimiser, Outcome, Status


@dataclass(frozen=True)
class Design:
    """An optimum of `model` under `limits`."""

    optimiser: Optimiser
    model: PointModel
    limits: Sequence[Limit]
    scales: Sequence[Scale]
    outcome: Outcome

    @property
    def limited(self) -> PointModel:
        return with_limits(self.model, self.limits, self.scales)


def solve_design(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], labels: Sequence[object]
) -> Design:
    """`labels` name the points in messages."""
    start, effort = _nominal_start(optimiser.backend, model, limits)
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
        if all(1e-2 < found.size / used.size < 1e2 for found, used in pairs):
            break
    return design


def _own(model: PointModel, values: Values) -> Values:
    return {v.name: values[v.name] for v in model.parameters + model.variables if v.name in values}


def _nominal_start(
    backend: Backend, model: PointModel, limits: Sequence[Limit]
) -> tuple[Values, Effort]:
    """The solved nominal problem or, where it has no solution, the model's initial values."""
    nominal = Optimiser(backend, np.array([[p.start for p in model.parameters]]), np.ones(1))
    certain = list(map(without_uncertainty, limits))
    candidates = [with_limits(model, certain, output_scales(model, limits, {})), model]
    by_blocks = None
    for candidate in candidates if any(certain) else [model]:
        outcome = nominal.solve(candidate, {}, Effort.FAR)
        if not outcome.optimal:
            from uqdesign.design._initialisation import initialised

            by_blocks = initialised(model) if by_blocks is None else by_blocks
            outcome = nominal.solve(candidate, by_blocks, Effort.NEAR)
        if outcome.optimal:
            return _own(model, outcome.values), Effort.NEAR
    return {}, Effort.FAR
