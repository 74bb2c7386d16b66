"""From a task with limits on a probability to its solution.

The search sees smoothed figures at a few thousand points. Each round then operates its design under
the real policy at many more, and corrects the limits by what that shows.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from uqdesign.criteria import (
    Aim,
    Limit,
    Probable,
    Scale,
    Weighted,
    operability,
    stated_operability,
    under,
)
from uqdesign.design._constraint_estimates import Gauge, Reading
from uqdesign.design._record import IntegrationCheck
from uqdesign.design._solution import (
    Solution,
    basis_of,
    cut_short,
    with_check,
)
from uqdesign.design._task import MOST_WORST_POINTS, Task
from uqdesign.design.chances._importance_points import focused
from uqdesign.design.chances._reporting import Tried
from uqdesign.design.chances._search import DesignSearch, meets
from uqdesign.design.chances._start import start_of
from uqdesign.design.chances._trial import Trial, Trials
from uqdesign.errors import InfeasibleError
from uqdesign.operation import Operator, operating_model
from uqdesign.rules import Points, WideSobol, points_of
from uqdesign.support import (
    Array,
    OutOfTimeError,
    power_of_two_within,
    stage,
    time_left,
    untimed,
    warn,
)
from uqdesign.uncertainty import samples_that_fit

_ROUNDS = 8
# The points to search on, to report on and to check on: where samples are fast, and where not.
_FAST, _SLOW = (4096, 16_384, 2**17), (256, 512, 2048)
# Where no Operable says otherwise, the model's constraints hold with this probability.
_ALL_BUT_ALWAYS = 1 - 1e-4
# How near a solve comes to a probability of failing, one that takes importance sampling, and
# another limit, in its unit.
_CLOSE, _CLOSE_SAMPLED, _CLOSE_STATISTIC = 3e-3, 8e-3, 1e-4
# The search gets new points if it expects fewer failures than this on its first ones, or a
# probability's logarithm is off by more than the second, in any of so many rounds.
_RESOLVED, _FAR_OFF, _FOCUS_ROUNDS = 30, 0.4, 4


class Gauged(NamedTuple):
    """A round: its solution, how far each limit lies past its aim, and how near is near enough."""

    solution: Solution
    excess: Array
    errors: Array


class _Round(NamedTuple):
    measured: Gauged
    tried: Tried
    readings: list[Reading]
    points: Points


class ChanceDesign:
    """`operable` is a probability to design for, besides the task's limits."""

    def __init__(self, task: Task, rule: Any, seed: int, operable: float | None = None) -> None:
        self._task, self._seed, self._own_rule = task, seed, rule is None
        start = start_of(task, seed)
        self._trials = trials = Trials(start.model, task.backend, task.limits, start.values)
        self._limits = [c.allowing(s.size) for c, s in zip(task.limits, trials.scales, strict=True)]
        design = {v.name: float(start.values[v.name]) for v in task.model.first_stage}
        fast = Operator(operating_model(task.model, design), task.backend, start.values).is_fast
        most = power_of_two_within(samples_that_fit(task.problem.all_inputs))
        rules = [
            WideSobol(min(size, most), seed + k) if rule is None else rule
            for k, size in enumerate(_FAST if fast else _SLOW)
        ]
        self._rule: Any = rules[1]
        first = task.points(rules[0])
        self._reported, self._checked = (points_of(r, task.problem.all_inputs) for r in rules[1:])
        stated = stated_operability(task.limits)
        if operable is None and stated is None:
            lightest = first.weights[first.weights > 0].min()
            operable = _ALL_BUT_ALWAYS if rule is None else 1 - lightest / 2
        if operable and operable > (stated or 0.0):
            self._limits.append(operability(operable))
            trials.scales.append(Scale(1.0, 1.0, 1.0))
        terms = start.steering(trials, self._limits) if trials.has_freedom(design) else []
        self._search, self._count = DesignSearch(trials, first, design, terms), len(first)

    def solved(self, aim: Aim | None = None, executor: Any = None) -> tuple[Solution, list[Gauged]]:
        """On the limits themselves or, with an aim, safely inside them."""
        seed = self._seed if self._own_rule else None
        gauge = Gauge(self._task.problem.all_inputs, self._checked, aim, seed, executor)
        imposed, rounds = [_aimed(limit, aim) for limit in self._limits], list[_Round]()
        for number in range(_ROUNDS):
            with stage(f"Designing for probabilities, round {number + 1}"):
                trial = self._flexible_best(imposed)
                with untimed():
                    rounds.append(last := self._measured(trial, imposed, gauge))
            _, excess, errors = last.measured
            binds = _binding(trial, imposed)
            off = (excess > errors) | (binds & (excess < -errors))
            if not off.any() or not time_left():
                break
            if number < _FOCUS_ROUNDS and self._refocused(last, off, first=not number):
                imposed = [
                    _on(limit, reading.aim) if reading.failures else used
                    for limit, used, reading in zip(
                        self._limits, imposed, last.readings, strict=True
                    )
                ]
            elif number and not meets(trial):
                break
            else:
                imposed = [
                    limit.corrected(trial.reached[k], excess[k]) if off[k] or binds[k] else limit
                    for k, limit in enumerate(imposed)
                ]
        best = min(rounds, key=self._rank)
        missed = (best.measured.excess > 3 * best.measured.errors).any()
        if not self._task.given and not meets(best.tried.trial) and (missed or self._unboxed(best)):
            raise self._out_of_reach(best) if time_left() else OutOfTimeError
        if missed and aim is None and not self._task.given and time_left():
            worst = self._limits[int((best.measured.excess / best.measured.errors).argmax())]
            warn(f"The search did not settle on {worst.label}, and the design may miss it.")
        with untimed():
            return self._finished(best), [each.measured for each in rounds]

    def _rank(self, round_: _Round) -> tuple[float, float]:
        solution, excess, errors = round_.measured
        return float(
            (excess / errors).max(initial=1.0)
        ), self._task.model.sense * solution.objective

    def _flexible_best(self, limits: list[Limit]) -> Trial:
        trial = self._search.best(limits)
        for _ in range(MOST_WORST_POINTS):
            model = operating_model(self._task.model, trial.design)
            if not meets(trial) or not len(worst := self._task.worst_points(model, trial.values)):
                break
            self._search.points = self._search.points.with_weightless(worst)
            trial = self._search.best(limits)
        return trial

    def _measured(self, trial: Trial, imposed: list[Limit], gauge: Gauge) -> _Round:
        tried, scales = Tried(self._task, self._trials, trial, imposed), self._trials.scales
        solution, model = tried.draft(self._search.points), self._task.model
        sizes = [scale.size for scale in scales]
        readings, costs = gauge.read(basis_of(solution).policy, self._limits, sizes)
        found = [_off(*each) for each in zip(self._limits, readings, scales, strict=True)]
        cost = model.aversion.of(*kept) if (kept := _operated(costs)) else math.inf
        solution = replace(solution, objective=model.sense * cost)
        measured = Gauged(solution, *np.reshape(found, (-1, 2)).T)
        return _Round(measured, tried, readings, self._search.points)

    def _refocused(self, last: _Round, off: Array, first: bool) -> bool:
        """Give the search new points, if its own have missed a rare failure."""
        found, needed = [], False
        for k, (limit, reading) in enumerate(zip(self._limits, last.readings, strict=True)):
            if reading.failures and reading.failures.regions:
                found.append((reading.failures, limit.allowed))
                needed |= off[k] and abs(last.measured.excess[k]) > _FAR_OFF
                needed |= first and limit.allowed * self._count < _RESOLVED
        if needed:
            inputs, each = self._task.problem.all_inputs, self._count // 2
            self._search.points = focused(inputs, self._count, each, found, self._seed)
            self._reported = focused(inputs, self._rule.n, each, found, self._seed + 1)
        return needed

    def _finished(self, best: _Round) -> Solution:
        (draft, *_), tried, _, self._search.points = best
        self._search.return_to(tried.trial)
        prices = self._search.prices(tried.imposed, tried.trial)
        solution = tried.solution(basis_of(draft).policy, self._rule, self._reported, prices)
        if self._own_rule and math.isfinite(solution.objective):
            error = abs(solution.objective - draft.objective) / (abs(solution.objective) or 1.0)
            solution = with_check(solution, IntegrationCheck(max(2 * error, 1e-4), 1e-3, ""))
        return cut_short(solution) if self._search.cut_short else solution

    def _unboxed(self, best: _Round) -> bool:
        """Whether it is a `Flexible` that the design misses."""
        room = best.tried.trial.room[len(self._limits) :]
        return bool((room[: np.count_nonzero(best.points.weights == 0)] < -0.01).any())

    def _out_of_reach(self, best: _Round) -> InfeasibleError:
        if self._unboxed(best):
            return InfeasibleError(
                "No design was found that is operable throughout the box of Flexible."
            )
        k = int((best.measured.excess / best.measured.errors).argmax())
        limit, reached, word = self._limits[k], best.tried.trial.reached[k], "nearest one can get"
        if isinstance(limit, Probable):
            reached, word = (
                limit.measure(*best.readings[k].at),
                "highest probability that can be had",
            )
        together = " with the other limits" * (len(self._task.limits) > 1)
        digits = 4 + int(-math.log10(max(1 - reached, 1e-9))) * isinstance(limit, Probable)
        implied = " That requirement is implied. To allow more, add Operable(probability)."
        return InfeasibleError(
            f"No design was found that meets {limit.label}{together}. The {word} is "
            f"{reached:.{digits}g}." + implied * (k >= len(self._task.limits))
        )


def _aimed(limit: Limit, aim: Aim | None) -> Limit:
    """A first guess. Importance sampling will need less room for a rare failure."""
    if aim and isinstance(limit, Probable):
        return limit.moved_to(1 - max(under(limit.allowed, aim), limit.allowed / 2))
    return limit


def _on(limit: Limit, aim: Aim | None) -> Limit:
    return limit.moved_to(1 - under(limit.allowed, aim)) if aim else limit


def _binding(trial: Trial, limits: list[Limit]) -> Array:
    close = [
        1 - reached > 0.9 * limit.allowed if isinstance(limit, Probable) else room < 0.01
        for limit, reached, room in zip(limits, trial.reached, trial.room, strict=False)
    ]
    return np.array(close, bool)


def _off(limit: Limit, reading: Reading, scale: Scale) -> tuple[float, float]:
    """How far a limit lies past its aim, and how near is near enough."""
    if isinstance(limit, Probable):
        excess, error = limit.past_aim(reading.at, reading.aim or Aim(0.0, math.inf), scale.size)
        if not reading.failures:
            return excess, max(error / 4, _CLOSE)
        if reading.failures.trusted and not reading.aim:
            error = (reading.failures.estimate.high / reading.failures.estimate.value - 1) / 2
        return excess, max(1.5 * error, _CLOSE_SAMPLED)
    if reading.aim:
        excess, error = limit.past_aim(reading.at, reading.aim, scale.size)
        return excess, error / 4
    reached = limit.measure(*kept) if (kept := _operated(reading.at)) else limit.bound
    return limit.side * (reached - limit.bound), _CLOSE_STATISTIC * limit.unit(scale)


def _operated(at: Weighted) -> Weighted | None:
    kept = np.isfinite(at.outputs) & (at.weights > 0)
    return (
        Weighted(at.outputs[kept], at.weights[kept] / at.weights[kept].sum())
        if kept.any()
        else None
    )
