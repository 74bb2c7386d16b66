"""The design solve: from the nominal problem to the optimum over all the points."""

import contextlib
import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from uqdesign.criteria import Limit, Scale, output_scales, risk_neutral, with_limits
from uqdesign.design._diagnosis import failure, feasible_start, refuse_a_near_miss
from uqdesign.design._incumbent import best_operable, well_operated
from uqdesign.design._laws import (
    feedback_gains,
    feedback_of,
    fitted,
    redundant,
    saturated,
    with_rounded_clips,
)
from uqdesign.design._pricing import Design
from uqdesign.design._starts import (
    nominal_design,
    operated_start,
    own_values,
    simulated_start,
    walked_start,
)
from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.model import PointModel, Values, never_saturating, without_laws
from uqdesign.model.scaling import measured_sizes
from uqdesign.solvers import CutShortError, Effort, Optimiser, Outcome, Status, from_an_optimum
from uqdesign.support import OutOfTimeError, stage, time_left, untimed, within_share

# An output's size that is off by this factor has made its limit's tolerance wrong by as much.
_RESCALE_RATIO = 100
# Of a time limit: a search over integers can take as long on one point as on all of them.
_NOMINAL_SHARE = 0.3
# Of a control's spread: how far from a bound its clip is rounded, in one solve after another.
_ROUNDINGS = 0.1, 1e-2, 1e-4, 1e-6
# Of the cost's size: what doing without a redundant signal may cost.
_NO_LOSS = 1e-4


def solve_design(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], labels: Sequence[object]
) -> Design:
    """`labels` name the points in messages. The outcome is an optimum unless time ran out."""
    if model.laws:
        return _under_laws(optimiser, model, limits, labels)
    nominal = None
    with stage("nominal case"), within_share(_NOMINAL_SHARE), contextlib.suppress(OutOfTimeError):
        nominal = _nominal(optimiser, model, limits)
    return _finished(_Attempts(optimiser, model, limits, labels, nominal))


def _finished(attempts: "_Attempts") -> Design:
    optimiser, model, limits = attempts.optimiser, attempts.model, attempts.limits
    nominal = attempts.nominal
    try:
        design = attempts.design()
    except CutShortError as error:
        usable = nominal and nominal.model.has_integers == model.has_integers
        tried = [error.last, *([nominal.outcome.values] if nominal and usable else [])]
        with untimed(), stage("looking for a feasible design"):
            if found := best_operable(optimiser, model, limits, tried):
                return found
        raise
    if not design.outcome.optimal:
        with untimed(), stage("operating the best design"):
            return well_operated(design)
    # The nominal point may have misled about an output's magnitude, and so about tolerances.
    scales = output_scales(model, limits, design.outcome.values)
    ratios = [found.size / used.size for found, used in zip(scales, design.scales, strict=True)]
    if all(1 / _RESCALE_RATIO < r < _RESCALE_RATIO for r in ratios):
        return design
    try:
        return attempts.design_from(
            own_values(model, design.outcome.values), from_an_optimum(model)
        )
    except OutOfTimeError:
        return replace(design, outcome=replace(design.outcome, status=Status.CUT_SHORT))


class _Judged(NamedTuple):
    design: Design
    cost: float
    """Infinite where the plant would run away."""
    sound: bool
    """Where a gain is huge or a control saturated, a solver stops however poor the law is."""


def _under_laws(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], labels: Sequence[object]
) -> Design:
    """From laws that imitate perfect information. Gains that change nothing end at zero."""
    weights = optimiser.weights

    def solved_from(
        values: Values, held: Collection[str] = (), open_loop: bool = False, clip: bool = True
    ) -> Design:
        sized, start = fitted(model, values, weights, held, open_loop)
        if open_loop:
            # Perfect information may hold a signal still. Its size shows with the loop open.
            rounded = with_rounded_clips(sized, values, _ROUNDINGS[0])
            opened = simulated_start(optimiser, rounded, start)
            sized, start = fitted(model, opened, weights, held, open_loop)
        rounded, effort = with_rounded_clips(sized, values, _ROUNDINGS[0]), None
        if not clip:
            smooth = _Attempts(optimiser, never_saturating(sized), limits, labels, None, start)
            start = simulated_start(optimiser, rounded, _finished(smooth).outcome.values)
            effort = Effort.CLOSE
        design = _finished(_Attempts(optimiser, rounded, limits, labels, None, start, effort))
        return replace(_sharpened(design, values), model=sized)

    def judged(design: Design) -> _Judged:
        values = design.outcome.values
        runaway, tight = feedback_of(model, values)
        stuck = saturated(model, values) - saturated(model, informed)
        cost = math.inf if runaway else optimiser.expected(model, values)
        return _Judged(design, cost, not (stuck or tight or runaway))

    with stage("with perfect information"), within_share(_NOMINAL_SHARE):
        informed = solve_design(optimiser, without_laws(model), limits, labels).outcome.values
    best: _Judged | None = None
    errors = list[SolveError]()
    loops = (True, False) if feedback_gains(model) else (False,)
    clips = (True, False) if any(law.rounding in model.settings for law in model.laws) else (True,)
    for open_loop, clip in itertools.product(loops, clips):
        if best is None and not clip:
            continue
        try:
            found = judged(solved_from(informed, (), open_loop, clip))
        except SolveError as error:
            errors.append(error)
            continue
        if best is None or found.cost < best.cost:
            best = found
        if best.sound:
            break
    if best is None:
        raise _blaming_the_laws(errors[0])
    values = best.design.outcome.values
    if held := {each.gain for each in redundant(model, values, weights)}:
        with contextlib.suppress(SolveError):
            tolerance = _NO_LOSS * measured_sizes(without_laws(model), values).cost
            if (simpler := judged(solved_from(values, held))).cost <= best.cost + tolerance:
                return simpler.design
    return best.design


def _blaming_the_laws(error: SolveError) -> SolveError:
    if not isinstance(error, InfeasibleError):
        return error
    return InfeasibleError(
        f"{error} With perfect information there is a design, so it is the control laws that fall "
        "short. Give them more signals, or allow rare failures with Operable(0.999)."
    )


def _sharpened(design: Design, informed: Values) -> Design:
    """Round the clips less and less, until no point lies on a rounded part.

    A sharp clip can throw the solver onto the plateau where a control is always saturated.
    """
    optimiser, count = design.optimiser, len(design.optimiser.weights)
    size = measured_sizes(without_laws(design.model), informed).cost
    names = {law.name for law in design.model.laws}
    laws = [row.body for row in design.model.rows if row.name in names]
    for last, share in itertools.pairwise(_ROUNDINGS):
        model, values = design.model, design.outcome.values
        sharper = replace(design, model=with_rounded_clips(model, informed, share))
        before, after = (each.evaluate(laws, values, count) for each in (model, sharper.model))
        if (before == after).all():
            break
        try:
            start = values | simulated_start(optimiser, sharper.model, values)
            outcome = optimiser.solve(sharper.limited, start, retry=False)
        except OutOfTimeError:
            return replace(design, outcome=replace(design.outcome, status=Status.CUT_SHORT))
        most = optimiser.expected(model, values) + last * size
        if outcome.feasible and optimiser.expected(model, outcome.values) <= most:
            design = replace(sharper, outcome=outcome)
    return design


def _nominal(optimiser: Optimiser, model: PointModel, limits: Sequence[Limit]) -> Design | None:
    """A linear model needs no start: only the scale of its limits, or a design to fall back on."""
    if with_limits(model, limits, [Scale(0.0, 1.0, 1.0)] * len(limits)).is_linear:
        if not limits and math.isinf(time_left()):
            return None
        model = model.relaxed() if model.has_integers else model
    return nominal_design(optimiser.backend, model, limits)


@dataclass(frozen=True)
class _Attempts:
    """Ever more thorough ways to the optimum, which end in it or in an error that says why not."""

    optimiser: Optimiser
    model: PointModel
    limits: Sequence[Limit]
    labels: Sequence[object]
    nominal: Design | None
    start: Values | None = None
    effort: Effort | None = None

    def design(self) -> Design:
        model, nominal = self.model, self.nominal
        if self.start:
            effort = self.effort or from_an_optimum(model)
            return self.design_from(own_values(model, self.start), effort)
        if nominal is None:
            return self.design_from({}, Effort.FAR)
        if model.is_large and len(self.labels) > 1:
            with stage("each point alone"):
                start, effort = walked_start(nominal, self.optimiser.parameters, self.labels)
            return self.design_from(start, effort)
        return self.design_from(own_values(model, nominal.outcome.values), from_an_optimum(model))

    def design_from(self, start: Values, effort: Effort) -> Design:
        optimiser, model, limits = self.optimiser, self.model, self.limits
        scales = output_scales(model, limits, start)
        limited = with_limits(risk_neutral(model, start), limits, scales)
        with stage("all points together"):
            outcome = optimiser.solve(limited, start, effort)
        if optimiser.patient and not outcome.feasible and outcome.status is not Status.REFUSED:
            outcome = self._after(outcome, limited, scales, start)
        if not outcome.feasible:
            raise failure(outcome)
        return Design(optimiser, model, limits, scales, outcome)

    def _after(
        self, failed: Outcome, limited: PointModel, scales: Sequence[Scale], start: Values
    ) -> Outcome:
        optimiser, model = self.optimiser, self.model
        if self.nominal and failed.status is not Status.UNBOUNDED and not limited.is_linear:
            with stage("each point from other starts"):
                if operated := operated_start(self.nominal, optimiser.parameters, start):
                    start, outcome = operated, optimiser.solve(limited, operated, retry=False)
                    if outcome.feasible:
                        return outcome
        with stage("looking for a feasible design"):
            feasible = feasible_start(optimiser, model, self.limits, scales, start, self.labels)
        if feasible is None or failed.status is Status.UNBOUNDED:
            return failed
        with stage("all points together, from a feasible design"):
            outcome = optimiser.solve(limited, own_values(model, feasible))
        if not outcome.feasible:
            refuse_a_near_miss(optimiser, model, feasible)
        if outcome.status is Status.INFEASIBLE:
            return Outcome(Status.FAILED, "it lost a feasible point", outcome.solver)
        return outcome
