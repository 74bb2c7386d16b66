"""Backs the limits off, round by round, until independent points show each on its aim.

Each round solves, estimates every limit under the real policy, and tightens or relaxes it by the
distance that remains. That serves two ends. An approximate method is corrected onto the limits
themselves, and calibration aims far enough inside them for a validation to show them met.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from uqdesign.criteria import AIM, Aim, Limit
from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.estimators import ConstraintEstimator, default_samples, kept_columns
from uqdesign.methods._flexible import solve_flexibly
from uqdesign.methods._method import BackOff, Candidate, Method, Round
from uqdesign.problem import Solution
from uqdesign.rules import Points, Rule, sobol_values
from uqdesign.statistics import moments
from uqdesign.support import (
    Array,
    OutOfTimeError,
    Stream,
    check_time,
    generator,
    held_warnings,
    overtime,
    power_of_two_within,
    stage,
)
from uqdesign.uncertainty import Scenarios, samples_that_fit

_OUT_OF_TIME = "The time limit ended the tuning."
_PROVEN_AS_IMPOSED = (
    "Its optimality and bound are for the limits as calibration imposed them. A cheaper design may "
    "meet them as you stated them."
)
# Secant steps take about four rounds. After this many they are not converging.
_MOST_ROUNDS = 12
# A step that cannot be solved is halved this often before the failure is diagnosed.
_HALVINGS = 3
# Where z alone puts a limit out of reach, calibration starts from these shares of it.
_SHARES_OF_Z = (0.6, 0.2)
# Of a limit's tolerance: three rounds that differ by less have stalled.
_STALLED = 0.04
# Relative: a saving as small as this is within the error of an approximate method.
_IMMATERIAL = 4e-4
# Of a limit's tolerance: a shorter step is too noisy to give a secant.
_TELLING_STEP = 4
# A statistic moves by about what its limit does. A secant outside this range is noise.
_SLOPES = (0.1, 5)
# The slope that is assumed where a tighter limit has left the design as it was.
_WHERE_STUCK = 0.25
# Where samples are fast: the fewest and the most Sobol points to calibrate on.
_TUNING_SAMPLES = (2**15, 2**18)
# By default, a round of calibration on a flowsheet is to take about this long.
_FLOWSHEET_SECONDS = 10
# It has at least this many samples all the same.
_FEWEST_SAMPLES = 256


def corrected(method: Method, rule: Rule, patient: bool) -> Candidate:
    """An approximate method's candidate on this rule, corrected onto its limits or their aims."""
    task, options = method.task, method.options
    limits = method.limits
    aim = None
    if options.calibrating and options.samples:
        aim = Aim(AIM, options.samples)
        limits = [limit.aimed_at(aim) for limit in limits]
    first = solve_flexibly(method, limits, rule, task.points(rule), patient)
    # A user's rule is kept to, and gets no importance sampling.
    seed = options.seed if options.rule is None else None
    estimator = ConstraintEstimator(
        task.inputs, method.checking_points(first), aim, seed, options.rare
    )
    return method.reported(_backed_off(method, first, estimator))


def calibrated(method: Method, first: Candidate) -> Candidate:
    """An exact method's candidate, with its limits moved onto their aims."""
    inputs = method.task.inputs
    options = method.options
    if options.samples is None and isinstance(inputs, Scenarios):
        points = Points(inputs.table, inputs.probabilities)
        aim = Aim(AIM, math.inf)
    else:
        points, aim = _tuning_points(first.draft, options.samples, options.seed)
    estimator = ConstraintEstimator(inputs, points, aim, options.seed, options.rare)
    best = _backed_off(method, first, estimator)
    pairs = zip(best.standings, method.limits, strict=True)
    if best.has_proof and any(each.imposed != stated or stated.imposed_z for each, stated in pairs):
        best = replace(best, notes=(*best.notes, _PROVEN_AS_IMPOSED))
    return replace(best, check=first.check, cut_short=best.cut_short or first.cut_short)


def first_to_calibrate(method: Method, solve: Callable[[Sequence[Limit]], Candidate]) -> Candidate:
    """Under the stated limits or, where their z alone puts them out of reach, a smaller z."""
    try:
        return solve(method.limits)
    except InfeasibleError:
        if not any(limit.imposed_z for limit in method.limits):
            raise
        for share in _SHARES_OF_Z:
            with contextlib.suppress(SolveError):
                return solve([_with_less_z(limit, share) for limit in method.limits])
        raise


def _with_less_z(limit: Limit, share: float) -> Limit:
    return limit.moved_to(limit.bound, share * limit.imposed_z) if limit.imposed_z else limit


def _tuning_points(first: Solution, samples: int | None, seed: int) -> tuple[Points, Aim]:
    """One set of Sobol points, common to every round and apart from the validation's samples."""
    policy = first.operating_policy
    inputs = first.task.inputs
    final = samples or default_samples(policy, inputs, first.problem.outputs)
    # This refuses a validation that would not fit in memory, before any tuning is spent on it.
    kept_columns(policy, inputs, first.problem.outputs, final)
    size = final
    if policy.cost.is_fast:
        size = int(np.clip(2 ** final.bit_length(), *_TUNING_SAMPLES))
        size = min(size, power_of_two_within(samples_that_fit(inputs)))
    if policy.cost.is_large and samples is None:
        affordable = max(policy.cost.samples_within(_FLOWSHEET_SECONDS), _FEWEST_SAMPLES)
        size = min(size, power_of_two_within(affordable))
    values = sobol_values(inputs, size, generator(seed, Stream.TUNING))
    return Points(inputs.frame(values), np.full(size, 1 / size)), Aim(AIM, final)


def _backed_off(method: Method, first: Candidate, estimator: ConstraintEstimator) -> Candidate:
    """The cheapest candidate that is safe or, if none is, the nearest to that."""
    loop = _Loop(method, estimator)
    try:
        obstacle = loop.run(first)
    except OutOfTimeError:
        obstacle = _OUT_OF_TIME
    except SolveError as error:
        obstacle = f"With tighter limits: {error}"
    if not loop.rounds:
        return replace(first, cut_short=True, back_off=BackOff([], None, obstacle))
    sense = method.task.model.sense
    # Every safe round has a worst excess of at most one, so their costs alone rank those.
    ranks = [(max(_worst_excess(each), 1.0), sense * each.objective) for each in loop.rounds]
    k = ranks.index(min(ranks))
    best = loop.candidates[k]
    return replace(
        best,
        cut_short=best.cut_short or obstacle == _OUT_OF_TIME,
        back_off=BackOff(loop.rounds, loop.rounds[k], obstacle),
    )


class _Loop:
    def __init__(self, method: Method, estimator: ConstraintEstimator) -> None:
        self.candidates: list[Candidate] = []
        self.rounds: list[Round] = []
        self._method = method
        self._estimator = estimator
        self._steps = np.zeros(len(method.limits))
        """By how much the last round tightened each limit."""

    def run(self, candidate: Candidate) -> str:
        """Returns a sentence on what stopped it short, or nothing if every limit has settled."""
        while True:
            with stage(f"Backing off the limits, round {len(self.rounds) + 1}"):
                self._measure(candidate)
                if candidate.cut_short:
                    raise OutOfTimeError
                if not self._is_off().any() or self._has_come_round() or self._saves_nothing():
                    return ""
                obstacle = self._obstacle()
                if obstacle:
                    return obstacle
                candidate = self._next(candidate)

    def _measure(self, candidate: Candidate) -> None:
        draft = candidate.draft
        scales = [standing.scale for standing in candidate.standings]
        with overtime():
            estimates, objective = self._estimator.estimate(
                draft.operating_policy, self._method.limits, scales
            )
        if not self._method.approximate:
            objective = draft.objective
        self.candidates.append(candidate)
        self.rounds.append(Round(objective, draft.limits, estimates))

    @property
    def _tolerances(self) -> Array:
        return np.array([estimate.tolerance for estimate in self.rounds[-1].estimates])

    @property
    def _binds(self) -> Array:
        return np.array([standing.binds for standing in self.candidates[-1].standings], bool)

    def _is_off(self) -> Array:
        """For each limit: whether it is past its aim, or so far inside that money is wasted."""
        excess = _excesses(self.rounds[-1])
        return (excess > self._tolerances) | (self._binds & (excess < -self._tolerances))

    def _has_come_round(self) -> bool:
        """Whole numbers cannot land on the aim: they step to and fro across it."""
        if not self._method.task.model.has_integers:
            return False
        last = self.rounds[-1]
        returned = any(math.isclose(last.objective, each.objective) for each in self.rounds[:-2])
        is_safe = {_worst_excess(each) <= 1 for each in self.rounds[-2:]}
        return returned and len(is_safe) == 2

    def _saves_nothing(self) -> bool:
        """Whether a safe round costs as little as a rough method can tell to be possible."""
        safe = [each for each in self.rounds if _worst_excess(each) <= 1]
        if not (self._method.approximate and safe):
            return False
        cheapest = min(safe, key=lambda each: self._method.task.model.sense * each.objective)
        # It lies next to one that is not safe, or a step towards the limit has saved nothing.
        others = [each for each in self.rounds if _worst_excess(each) > 1] or self.rounds[-2:]
        return any(
            each is not cheapest
            and math.isclose(each.objective, cheapest.objective, rel_tol=_IMMATERIAL)
            for each in others
        )

    def _obstacle(self) -> str:
        count = len(self.rounds)
        if not np.isfinite(_excesses(self.rounds[-1])).all():
            return "More samples are inoperable than a limit allows."
        if count > 1 and not self.candidates[-1].feasible:
            return "The search found no design that meets the tighter limits."
        recent = np.array([_excesses(each) for each in self.rounds[-3:]])
        stalled = count > 3 and (np.ptp(recent, axis=0) < _STALLED * self._tolerances).all()
        if stalled or count == _MOST_ROUNDS:
            return f"In {count} rounds, moving the limits did not bring the samples onto them."
        return ""

    def _next(self, last: Candidate) -> Candidate:
        points = self._method.adapted_points(last, self.rounds)
        if points is not None:
            self._steps = np.zeros(len(self._steps))
            return self._solved(last, self._aimed_afresh(last), points, patient=True)
        steps = self._secant_steps()
        for halvings in range(_HALVINGS):
            self._steps = steps / 2**halvings
            try:
                return self._solved(last, self._tightened(last), last.draft.points, patient=False)
            except OutOfTimeError:
                raise
            except SolveError:
                continue
        self._steps = steps / 2**_HALVINGS
        return self._solved(last, self._tightened(last), last.draft.points, patient=True)

    def _solved(
        self, last: Candidate, limits: Sequence[Limit], points: Points, patient: bool
    ) -> Candidate:
        check_time()
        with held_warnings():
            return solve_flexibly(self._method, limits, last.draft.rule, points, patient)

    def _secant_steps(self) -> Array:
        """How much to tighten each limit: its distance from the aim, over a secant's slope."""
        excess = _excesses(self.rounds[-1])
        slopes = np.ones(len(excess))
        if len(self.rounds) > 1:
            telling = np.abs(self._steps) > _TELLING_STEP * self._tolerances
            secants = (_excesses(self.rounds[-2]) - excess)[telling] / self._steps[telling]
            slopes[telling] = np.where(secants > 0, np.clip(secants, *_SLOPES), 1.0)
            is_stuck = (self._steps > 0) & (excess == _excesses(self.rounds[-2]))
            slopes[is_stuck] = _WHERE_STUCK
        # A limit that has cost nothing and is safe stays where it is.
        return np.where(~self._binds & (excess < 0), 0.0, excess / slopes)

    def _tightened(self, last: Candidate) -> list[Limit]:
        limits = []
        for (imposed, reached, _, scale), step in zip(last.standings, self._steps, strict=True):
            if step:
                imposed = imposed.tightened(reached, step, self._spread(last, imposed), scale.size)
            limits.append(imposed)
        return limits

    def _spread(self, last: Candidate, limit: Limit) -> float:
        """That of the limit's output. With no aim it counts as none, so that z stays the user's."""
        if self._estimator.aim is None or limit.output not in last.draft.policy:
            return 0.0
        return moments(*last.draft.at_points(limit.output).given_operation()).std

    def _aimed_afresh(self, last: Candidate) -> list[Limit]:
        """On new points, what was corrected for a rare failure no longer applies."""
        limits = []
        rows = zip(self._method.limits, last.standings, self.rounds[-1].estimates, strict=True)
        for stated, standing, estimate in rows:
            if estimate.failures is None:
                limits.append(standing.imposed)
            else:
                limits.append(stated.aimed_at(estimate.aim) if estimate.aim else stated)
        return limits


def _excesses(round_: Round) -> Array:
    return np.array([estimate.excess for estimate in round_.estimates])


def _worst_excess(round_: Round) -> float:
    """In units of each limit's tolerance, so a round is safe if this is at most one."""
    return max((each.excess / each.tolerance for each in round_.estimates), default=-math.inf)
