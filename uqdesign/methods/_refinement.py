"""Refines any method's rule: each on its ladder is tried in turn, until the check is passed."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from uqdesign.errors import SolveError
from uqdesign.methods._integration_check import Check, checked, design_error, extreme_parameter
from uqdesign.methods._method import Candidate, Ladder
from uqdesign.problem import IntegrationCheck, Task
from uqdesign.rules import FIRST_SAMPLES, Cubature, Rule, Sobol, unseen
from uqdesign.support import OutOfTimeError, held_warnings, listing, warn

SolveOn = Callable[[Rule, bool], Candidate]
"""Solves on a rule's points, patiently or not."""

# An error in the design costs about its square, so it counts for one part in this many.
_DESIGN_UNIT = 30
# With fewer times a cubature's points than this, sampling is as a rule the less accurate.
_TO_BEAT_A_CUBATURE = 2
# The summary states an error in the design, or in an output's moments, that is larger than this.
_WORTH_SAYING = 2e-3
_TOO_ROUGH_A_CHECK = (
    "Most of that is the noise of the check, which is kept short on a model of this size. Pass "
    "tolerance= for a finer one."
)


class _Rung(NamedTuple):
    """A rule's candidate, and what the checks say of it."""

    candidate: Candidate
    check: Check
    extreme: str | None
    """An unbounded parameter whose most extreme point sets the design."""
    rare: list[str]
    """The parameters whose rare values the points miss."""
    design: tuple[float, str] | None = None
    """How far the design differs on other points, and in which variable. None if not tried."""

    @property
    def is_sampled(self) -> bool:
        return not isinstance(self.candidate.draft.rule, Cubature)

    @property
    def error(self) -> float:
        if self.rare:
            return 1.0
        of_design = self.design[0] / _DESIGN_UNIT if self.design else 0.0
        return max(self.check.error, of_design)

    @property
    def is_sound(self) -> bool:
        """Whether the check's error can be taken at its word."""
        return (self.check.smooth or self.is_sampled) and not self.extreme and not self.rare

    def passes(self, tolerance: float) -> bool:
        return self.error <= tolerance and self.is_sound

    def with_its_check(self, tolerance: float, caveat: str = "") -> Candidate:
        if self.candidate.check and self.candidate.check.caveat:
            caveat += f" {self.candidate.check.caveat}"
        if self.design and self.design[0] > _WORTH_SAYING:
            caveat += f" On other points, {self.design[1]} differs by {100 * self.design[0]:.2g} %."
        elif self.design is None and len(self.candidate.draft.design):
            caveat += " The design was not compared with one on other points."
        if self.check.moments > _WORTH_SAYING:
            caveat += (
                f" An output's mean is off by up to {self.check.moments:.2g} standard "
                "deviations, or its spread by ten times that."
            )
        check = IntegrationCheck(self.error, tolerance, caveat.strip())
        return replace(self.candidate, check=check)


def refined(task: Task, solve_on: SolveOn, ladder: Ladder, seed: int) -> Candidate:
    """The first candidate whose error is within the tolerance, or the last with a caveat."""
    rules, tolerance, max_points, is_insisted_on, acceptable = ladder
    tolerance = tolerance or 0.0
    last: _Rung | None = None
    for step, rule in enumerate(rules):
        if last and not _is_worth_solving(task, rule, last):
            continue
        candidate = None
        try:
            candidate = solve_on(rule, True)
            if candidate.cut_short:
                raise OutOfTimeError
            rung = _examined(candidate, seed, step, tolerance, is_insisted_on)
        except OutOfTimeError:
            if last:
                return replace(_stopped(last, tolerance, "the time limit passed"), cut_short=True)
            if candidate:
                note = "The time limit passed before the integration error could be checked."
                return replace(candidate, cut_short=True, notes=(*candidate.notes, note))
            raise
        except SolveError as error:
            if isinstance(rule, Cubature):
                continue  # A cubature's points lie far out, where samples may never go.
            if last and last.is_sampled:
                return _stopped(last, tolerance, f"{rule!r} could not be solved. {error}")
            raise
        if rung.passes(tolerance) and rung.design is None and len(candidate.draft.design):
            rung = rung._replace(design=_design_error(rung, last, solve_on, seed, max_points))
        if rung.passes(tolerance):
            return rung.with_its_check(tolerance)
        is_rationed = candidate.draft.operating_policy.cost.is_rationed and not is_insisted_on
        if is_rationed and rung.is_sound and rung.check.cannot_tell(tolerance):
            return rung.with_its_check(tolerance, _TOO_ROUGH_A_CHECK)
        if last and last.extreme and rung.extreme:
            return _stopped(rung, tolerance, "")
        last = rung
    assert last is not None, "A ladder ends with a sampling rule, whose errors are raised."
    if last.passes(acceptable):
        return last.with_its_check(acceptable)
    reason = f"the budget of {max_points:,} points was reached. Raise max_points, or the tolerance"
    if last.rare:
        reason = f"they miss the rare values of {listing(last.rare)}. List its cases in Scenarios"
    return _stopped(last, tolerance, reason)


def _is_worth_solving(task: Task, rule: Rule, last: _Rung) -> bool:
    """On a flowsheet, a sampling rule must have more points than the cubature that it follows."""
    if last.is_sampled or not task.model.is_large:
        return True
    return len(rule.points(task.inputs)) >= _TO_BEAT_A_CUBATURE * len(last.candidate.draft.points)


def _examined(
    candidate: Candidate, seed: int, step: int, tolerance: float, is_insisted_on: bool
) -> _Rung:
    draft = candidate.draft
    rare = unseen(draft.points, draft.task.inputs)
    if candidate.check is not None:
        # Its method or back-off has already checked it on independent points.
        return _Rung(candidate, Check(candidate.check.error), None, rare, (0.0, ""))
    check = checked(candidate, seed, step, tolerance, is_insisted_on)
    return _Rung(candidate, check, extreme_parameter(draft, check), rare)


def _design_error(
    rung: _Rung, last: _Rung | None, solve_on: SolveOn, seed: int, max_points: int
) -> tuple[float, str] | None:
    """Against the design of the last sampling rule or, where that is cheap, of another."""
    draft = rung.candidate.draft
    try:
        if last and last.is_sampled:
            return design_error(draft, last.candidate.draft, seed)
        if max_points >= FIRST_SAMPLES and not draft.task.model.is_large:
            with held_warnings():
                other = solve_on(Sobol(FIRST_SAMPLES, seed + 1), False)
            return None if other.cut_short else design_error(draft, other.draft, seed)
    except SolveError:
        pass
    return None


def _stopped(rung: _Rung, tolerance: float, reason: str) -> Candidate:
    if rung.extreme:
        reason = (
            f"the design is set by the most extreme point, where a hard constraint meets the "
            f"unbounded {rung.extreme!r}. More points would only reach further out, and never "
            "converge. Replace that constraint with a MinQuantile or MaxQuantile limit, or bound "
            "the parameter"
        )
    points = len(rung.candidate.draft.points)
    caveat = f"Refinement stopped at {points:,} points: {reason.rstrip('.')}."
    warn(f"{caveat} The integration error is estimated at up to {rung.error:.2g}.")
    return rung.with_its_check(tolerance, caveat)
