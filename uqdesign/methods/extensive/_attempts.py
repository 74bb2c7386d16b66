"""From the nominal problem to the optimum over all the points, or to the reason for none."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from uqdesign.criteria import Limit, Scale, output_scales, risk_neutral, with_limits
from uqdesign.methods.extensive._diagnosis import failure, feasible_start, refuse_a_near_miss
from uqdesign.methods.extensive._incumbent import best_operable, well_operated
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._starts import (
    nominal_optimum,
    operated_start,
    walked_start,
    without_limit_variables,
)
from uqdesign.model import PointModel, Values
from uqdesign.solvers import CutShortError, Effort, Optimiser, Outcome, Status, from_an_optimum
from uqdesign.support import OutOfTimeError, overtime, stage, time_left, within_share

# Of a time limit, for finding a start. A search over integers can take as long on one point as on
# all of them.
START_SHARE = 0.3
# An output's size that is off by this factor has made its limit's tolerance wrong by as much.
_RESCALE_RATIO = 100


def free_optimum(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], labels: Sequence[object]
) -> Optimum:
    """For a model with no control laws, starting from its nominal optimum."""
    nominal = None
    with stage("nominal case"), within_share(START_SHARE), contextlib.suppress(OutOfTimeError):
        nominal = _nominal(optimiser, model, limits)
    found = Attempts(optimiser, model, limits, labels, nominal).optimum()
    return replace(found, nominal=nominal.outcome.values) if nominal else found


def form_of(model: PointModel, limits: Sequence[Limit]) -> PointModel:
    """The model with the rows of its limits. They are not scaled, so it is not for solving."""
    return with_limits(risk_neutral(model, {}), limits, [Scale(0.0, 1.0, 1.0)] * len(limits))


def _nominal(optimiser: Optimiser, model: PointModel, limits: Sequence[Limit]) -> Optimum | None:
    """A linear model needs no start: only the scale of its limits, or a design to fall back on."""
    if form_of(model, limits).is_linear:
        if not limits and math.isinf(time_left()):
            return None
        if model.has_integers:
            model = model.relaxed()
    return nominal_optimum(optimiser.solver, model, limits)


@dataclass
class _Failed:
    """A solve that has failed, as the recovery steps pass it on."""

    limited: PointModel
    scales: Sequence[Scale]
    start: Values
    outcome: Outcome


@dataclass(frozen=True)
class Attempts:
    """Ever more thorough ways to the optimum, from a `start` or from the `nominal` optimum."""

    optimiser: Optimiser
    model: PointModel
    limits: Sequence[Limit]
    labels: Sequence[object]
    nominal: Optimum | None = None
    start: Values | None = None
    effort: Effort | None = None

    def optimum(self) -> Optimum:
        """If time runs out, the best feasible design that has been seen."""
        try:
            found = self._solved_from(*self._first_start())
        except OutOfTimeError as error:
            incumbent = self._incumbent(error.last if isinstance(error, CutShortError) else {})
            if incumbent is None:
                raise
            return incumbent
        if found.outcome.optimal:
            return self._rescaled(found)
        with overtime(), stage("operating the best design"), contextlib.suppress(OutOfTimeError):
            return well_operated(found)
        return found

    def _first_start(self) -> tuple[Values, Effort]:
        model, nominal = self.model, self.nominal
        if self.start:
            effort = self.effort or from_an_optimum(model)
            return self._carried_over(self.start), effort
        if nominal is None:
            return {}, Effort.FAR
        if model.is_large and len(self.labels) > 1:
            with stage("each point alone"):
                return walked_start(nominal, self.optimiser.parameters, self.labels)
        return without_limit_variables(model, nominal.outcome.values), from_an_optimum(model)

    def _carried_over(self, values: Values) -> Values:
        """A limit's variables depend on its scale, so of those only the integers are kept."""
        limited = form_of(self.model, self.limits)
        integers = [v.name for v in limited.variables if v.integer and v.name in values]
        return without_limit_variables(self.model, values) | {n: values[n] for n in integers}

    def _incumbent(self, last: Values) -> Optimum | None:
        """The solver's last design or the nominal one, if either can be operated."""
        tried = [last]
        if self.nominal and self.nominal.model.has_integers == self.model.has_integers:
            tried.append(self.nominal.outcome.values)
        with overtime(), stage("looking for a feasible design"):
            return best_operable(self.optimiser, self.model, self.limits, tried)

    def _rescaled(self, found: Optimum) -> Optimum:
        """Solved again, if the start misled about an output's magnitude and so its tolerance."""
        values = found.outcome.values
        scales = output_scales(self.model, self.limits, values)
        ratios = [real.size / used.size for real, used in zip(scales, found.scales, strict=True)]
        if all(1 / _RESCALE_RATIO < ratio < _RESCALE_RATIO for ratio in ratios):
            return found
        start = self._carried_over(values)
        try:
            again = self._solved_from(start, from_an_optimum(self.model))
        except OutOfTimeError:
            return found.cut_short()
        return replace(again, recoveries=found.recoveries)

    def _solved_from(self, start: Values, effort: Effort) -> Optimum:
        optimiser, model, limits = self.optimiser, self.model, self.limits
        scales = output_scales(model, limits, start)
        limited = with_limits(risk_neutral(model, start), limits, scales)
        with stage("all points together"):
            outcome = optimiser.solve(limited, start, effort)
        recoveries: list[str] = []
        if optimiser.patient and not outcome.feasible and outcome.status is not Status.REFUSED:
            outcome, recoveries = self._recovered(_Failed(limited, scales, start, outcome))
        if not outcome.feasible:
            raise failure(outcome)
        return Optimum(optimiser, model, limits, scales, outcome, tuple(recoveries))

    def _recovered(self, failed: _Failed) -> tuple[Outcome, list[str]]:
        """The outcome of the last recovery step that applies, and the names of those that ran."""
        steps = {
            "with each point operated from other starts": self._from_other_starts,
            "from a design of least violation": self._from_least_violation,
        }
        outcome = None
        ran = []
        for name, step in steps.items():
            with stage(name):
                outcome = step(failed)
            if outcome is not None:
                ran.append(name)
                if outcome.feasible:
                    break
        return outcome or failed.outcome, ran

    def _from_other_starts(self, failed: _Failed) -> Outcome | None:
        unbounded = failed.outcome.status is Status.UNBOUNDED
        if self.nominal is None or unbounded or failed.limited.is_linear:
            return None
        start = operated_start(self.nominal, self.optimiser.parameters, failed.start)
        if start is None:
            return None
        failed.start = start
        return self.optimiser.solve(failed.limited, start, retry=False)

    def _from_least_violation(self, failed: _Failed) -> Outcome | None:
        """Raises InfeasibleError, with the cause, where no design is feasible."""
        optimiser, model = self.optimiser, self.model
        feasible = feasible_start(
            optimiser, model, self.limits, failed.scales, failed.start, self.labels
        )
        if feasible is None or failed.outcome.status is Status.UNBOUNDED:
            return None
        outcome = optimiser.solve(failed.limited, without_limit_variables(model, feasible))
        if not outcome.feasible:
            refuse_a_near_miss(optimiser, model, feasible)
        if outcome.status is Status.INFEASIBLE:
            return Outcome(Status.FAILED, "it lost a feasible point", outcome.solver)
        return outcome
