"""Tightens the limits until the data give the required confidence that each is truly met.

Calibration itself takes the fit as true. So each round asks it for stricter limits: a smaller
probability of failing under the fit, or a bound that lies further inside the user's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.criteria import Limit, operability_limit, stated_operability
from uqdesign.errors import SolveError
from uqdesign.estimators import Plausible, default_samples
from uqdesign.methods import BackOff, Options, Round, Solved, with_note
from uqdesign.postoptimal.validation import plausible_figures, subject_of
from uqdesign.problem import Solution, Task, assemble
from uqdesign.support import Array, OutOfTimeError, held_warnings, stage

Tune = Callable[[Task, Options, float], Solved]

_MOST_ROUNDS = 6
# Each limit is to be met by this many standard errors of the final validation.
_ERRORS_FOR_LUCK = 2.5
# In standard deviations of the doubt: a round is done if it is met by at most this much more.
_CLOSE = 0.09
# In the same units: the standard error that is assumed of a validation on a surrogate.
_SURROGATE_NOISE = 0.04
# The slack gains about this much for each unit of a limit's level. A secant stays within the range.
_FIRST_SLOPE, _SLOPES = 0.75, (0.3, 2.0)
# A level that gains less than this has no hold on its limit.
_NO_HOLD = 0.05
# No design is asked to fail more rarely than this under the fit.
_RAREST = 1e-9
# Beside the doubt about the data, plain samples measure any larger probability well enough.
_RARE = 2e-3


@dataclass
class _Lever:
    """A limit's level, which rises as it gets stricter: a reliability index, or a signed bound."""

    stated: Limit
    level: float
    slack: float = math.nan
    """At the required confidence, in the level's units."""
    spread: float = 0.0
    reached: float = math.nan
    """The level that the last design has under the fit."""
    luck: float = 0.0
    """The slack that is kept for the validation's own noise."""
    slope: float = _FIRST_SLOPE
    is_spent: bool = False

    @classmethod
    def of(cls, limit: Limit) -> "_Lever":
        lever = cls(limit, 0.0)
        lever.level = lever._stated_level
        return lever

    @property
    def limit(self) -> Limit:
        if self.level == self._stated_level:
            return self.stated
        if self._is_probability:
            return self.stated.allowing(float(ndtr(-self.level)))
        return self.stated.tightened(self.stated.bound, self.level - self._stated_level, 0.0, 1.0)

    @property
    def is_safe(self) -> bool:
        return self.slack >= self.luck

    @property
    def is_settled(self) -> bool:
        has_too_much = self.slack > self.luck + _CLOSE * self.spread
        is_wasteful = self.level > self._stated_level and has_too_much
        return self.is_spent or (self.is_safe and not is_wasteful)

    def measure(self, figure: Plausible, confidence: float, noise: float) -> None:
        """`noise` is the validation's standard error, in standard deviations of the doubt."""
        levels = self._levels(figure.draws)
        slack = float(np.quantile(levels, 1 - confidence, method="lower")) - self._stated_level
        reached = float(self._levels(np.array(figure.fitted)))
        was_tightened = self.level > self._stated_level
        self.spread = float(np.quantile(levels, 0.5) - np.quantile(levels, 0.16))
        self.luck = _ERRORS_FOR_LUCK * noise * self.spread
        if abs(reached - self.reached) > _CLOSE * self.spread:
            self.slope = float(np.clip((slack - self.slack) / (reached - self.reached), *_SLOPES))
        if was_tightened and self.slack < 0 and slack - self.slack <= -_NO_HOLD * self.slack:
            self.is_spent = True
        self.slack, self.reached = slack, reached

    def move(self) -> None:
        if self.is_settled:
            return
        step = (self.luck + _CLOSE / 2 * self.spread - self.slack) / self.slope
        # A limit that does not bind takes hold only past what the design already reaches.
        is_loose = step > 0 and self.reached > self.level + self.spread
        level = (self.reached if is_loose else self.level) + step
        highest = -ndtri(_RAREST) if self._is_probability else math.inf
        self.level = float(max(min(level, highest), self._stated_level))

    def release(self) -> None:
        self.level, self.is_spent = self._stated_level, True

    @property
    def _is_probability(self) -> bool:
        return self.stated.failure(0.0) is not None

    @property
    def _stated_level(self) -> float:
        figure = self.stated.allowed if self._is_probability else self.stated.bound
        return float(self._levels(np.array(figure)))

    def _levels(self, figures: Array) -> Array:
        if self._is_probability:
            return -ndtri(np.clip(figures, _RAREST, 1 - _RAREST))
        return np.nan_to_num(-self.stated.side * figures, nan=-np.inf)


def confident(
    tune: Tune, task: Task, options: Options, min_feasibility: float, confidence: float
) -> Solved:
    """The cheapest round that has the confidence or, if none has, the nearest to that."""
    levers = [_Lever.of(limit) for limit in task.limits]
    if min_feasibility > (stated_operability(task.limits) or 0.0):
        levers.append(_Lever.of(operability_limit(min_feasibility)))
    options = replace(options, rare=_RARE)
    rounds: list[Round] = []
    ranked: list[tuple[tuple[int, float, float], Solution]] = []
    obstacle = ""
    for number in range(_MOST_ROUNDS):
        limits, implied = [lever.limit for lever in levers], len(levers) > len(task.limits)
        operability = limits.pop().bound if implied else min_feasibility
        try:
            with stage(f"For confidence, round {number + 1}"), held_warnings():
                solution, back_off = tune(task.with_limits(limits), options, operability)
        except SolveError as error:
            if not ranked:
                raise
            if implied and operability > min_feasibility and not isinstance(error, OutOfTimeError):
                levers[-1].release()
                continue
            obstacle = f"With the limits that this confidence needs: {error}"
            break
        solution = assemble(task, solution.rule, solution.points, solution.record)
        rounds += back_off.rounds if back_off else []
        policy, inputs = solution.operating_policy, task.inputs
        samples = options.samples or default_samples(policy, inputs, task.problem.outputs)
        try:
            figures, _ = plausible_figures(
                subject_of(solution), inputs, min_feasibility, samples, options.seed
            )
        except OutOfTimeError:
            ranked.append(((len(levers) + 1, 0.0, 0.0), solution))
            obstacle = "The time limit ended the search for confidence."
            break
        rows = min(history.independent_rows.min() for history in inputs.histories)
        noise = min(math.sqrt(rows / samples), 1.0) if not policy.forecasts else _SURROGATE_NOISE
        for lever, figure in zip(levers, figures, strict=False):
            lever.measure(figure, confidence, noise)
        unsafe = [lever for lever in levers if not lever.is_safe]
        shortfall = sum(-x.slack / (x.spread or 1.0) for x in unsafe if not x.is_spent)
        ranked.append(((len(unsafe), shortfall, task.model.sense * solution.objective), solution))
        if all(lever.is_settled for lever in levers):
            break
        for lever in levers:
            lever.move()
    best = min(ranked, key=lambda each: each[0])[1]
    best = with_note(best, f"The limits were tightened for a confidence of {confidence:g}.")
    return Solved(best, BackOff(rounds, None, obstacle))
