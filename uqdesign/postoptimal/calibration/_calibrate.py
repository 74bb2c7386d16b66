"""Moves each limit until Monte Carlo shows it met, at the least cost."""

import contextlib
import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.criteria import AIM, Limit
from uqdesign.design import (
    Problem,
    Solution,
    Task,
    basis_of,
    cut_short,
    solve_task,
    warn_of_policy,
    with_check,
)
from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.postoptimal.calibration._probabilities import for_probabilities
from uqdesign.postoptimal.calibration._tuning import CLOSE_ENOUGH, Round, Tuning
from uqdesign.postoptimal.validation import Validation, settled_feasibility, validate
from uqdesign.solvers import Search
from uqdesign.support import (
    Array,
    Block,
    OutOfTimeError,
    Result,
    count,
    figure,
    held_warnings,
    progress_bar,
    settle_seed,
    summary_of,
    time_left,
    time_limited,
    warn,
    within_share,
)

# Secant steps take about four rounds. After this many they are not converging.
_ROUNDS = 15
# A step that cannot be solved is halved this often before the failure is diagnosed.
_HALVINGS = 3
# Where z alone puts a limit out of reach, tuning starts from these shares of it.
_SHARES_OF_Z = (0.6, 0.2)
# In standard errors: three rounds that differ by less have stalled.
_STALLED = 0.01
# A statistic moves by about what its limit does. A secant outside this range is noise.
_SLOPES = (0.1, 5)
_TUNING_SHARE, _OUT_OF_TIME = 0.75, "The time limit ended the tuning."


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """A design tuned to meet its limits, and its validation on samples that tuning never saw.

    `history` has a row a round: the objective and, for each limit, the value `imposed`, a
    quantile's `z`, and the `margin` inside the user's limit in standard errors.
    """

    solution: Solution
    validation: Validation
    history: pd.DataFrame
    _shortfall: str

    def _summary(self) -> list[Block]:
        first, last = self.history["objective"].iloc[0], self.solution.objective
        state = "Calibrated" if self.validation.passed else "Not calibrated"
        return [
            f"{state} in {len(self.history)} solves: the objective went from {figure(first)} to "
            f"{figure(last)}",
            *([self._shortfall] if self._shortfall else []),
            self.history,
            *summary_of(self.solution),
            *summary_of(self.validation),
        ]


def calibrate(
    problem: Problem,
    rule: Any = None,
    *,
    samples: int | None = None,
    seed: int | None = 0,
    fix: Mapping[str, float] | None = None,
    solver: Any = None,
    tolerance: float | None = None,
    max_points: int | None = None,
    min_feasibility: float | None = None,
    executor: Executor | None = None,
    time_limit: float | None = None,
) -> Calibration:
    """The cheapest design that Monte Carlo can show to meet the specification.

    A quantile limit without a `z` is designed for as the probability that it states, and so is
    `min_feasibility`; those choose their own points, whatever the `rule`. Other limits are moved.

    The verdict comes from one validation on `samples` fresh samples, so tuning aims five standard
    errors inside each limit: more samples buy a cheaper design. The other arguments are those of
    `solve` and `validate`. It warns where it cannot get there. Of a `time_limit`, the last quarter
    is kept for the validation.
    """
    task = replace(Task.of(problem, fix, solver), search=Search(executor=executor))
    seed = settle_seed(seed)
    samples = None if samples is None else count(samples, "samples")
    min_feasibility = settled_feasibility(problem, min_feasibility)
    with time_limited(time_limit):
        with within_share(_TUNING_SHARE):
            found = for_probabilities(task, samples, seed, min_feasibility, executor)
            if found is None:
                first = _first_solution(task, rule, seed, tolerance, max_points)
                rounds, obstacle = _tuned(task, Tuning(first, samples, seed, executor), first)
                best = _best(rounds, task.model.sense) if rounds else first
            else:
                (best, rounds), obstacle = found, "" if time_left() else _OUT_OF_TIME
        best = cut_short(best) if obstacle == _OUT_OF_TIME else best
        warn_of_policy(best)
        validation = validate(
            best, samples=samples, seed=seed, min_feasibility=min_feasibility, executor=executor
        )
    shortfall = ""
    if not validation.passed:
        unmet = validation.criteria.query("verdict != 'met'")
        verdicts = "; ".join(f"{label} is {verdict}" for label, verdict in unmet["verdict"].items())
        if (unmet["verdict"] == "undecided").any():
            obstacle += " More samples may decide it."
        if unmet["verdict"].get("feasibility") == "violated":
            obstacle += " On a model this costly, only an Operable criterion is designed for."
        shortfall = (
            f"Calibration could not show the specification met: {verdicts}. {obstacle}".strip()
        )
        warn(shortfall)
    unmeasured = Round(best, *np.full((2, len(task.limits)), np.nan))
    return Calibration(best, validation, _history(rounds or [unmeasured]), shortfall)


def _best(rounds: list[Round], sense: int) -> Solution:
    """The cheapest that is safe or, if none is, the nearest to it."""
    if safe := [r for r in rounds if r.worst <= CLOSE_ENOUGH]:
        return min(safe, key=lambda r: sense * r.solution.objective).solution
    return min(rounds, key=lambda r: r.worst).solution


def _first_solution(task: Task, rule: Any, *options: Any) -> Solution:
    """Under the user's limits or, where their z alone puts them out of reach, under a smaller z."""
    try:
        return solve_task(task, rule, *options)
    except InfeasibleError:
        for share in _SHARES_OF_Z if any(limit.imposed_z for limit in task.limits) else ():
            limits = [
                limit.moved_to(limit.bound, limit.imposed_z and share * limit.imposed_z)
                for limit in task.limits
            ]
            with contextlib.suppress(SolveError):
                return solve_task(replace(task, limits=limits), rule, *options)
        raise


def _tuned(task: Task, tuning: Tuning, first: Solution) -> tuple[list[Round], str]:
    """The rounds of tuning, and what stopped it short, if anything did."""
    rounds: list[Round] = []
    steps = np.zeros(len(task.limits))
    try:
        with progress_bar(None, "Calibrating", "solves") as bar:
            rounds.append(tuning.measure(first))
            while not (last := rounds[-1]).settled:
                if not np.isfinite(last.excess).all():
                    return rounds, "More samples are inoperable than a limit allows."
                if len(rounds) == _ROUNDS or (len(rounds) > 3 and _stalled(rounds)):
                    return rounds, "Moving the limits does not bring the tuning samples onto them."
                if task.model.has_integers and _has_come_round(rounds):
                    break
                solution, steps = _stepped(task, last, _next_steps(rounds, steps))
                rounds.append(tuning.measure(with_check(solution, basis_of(first).optimum.check)))
                bar.update()
    except OutOfTimeError:
        return rounds, _OUT_OF_TIME
    except SolveError as error:
        return rounds, f"With tighter limits: {error}"
    return rounds, ""


def _stepped(task: Task, last: Round, steps: Array) -> tuple[Solution, Array]:
    """The solution after these steps, or shorter ones if it must be, and the steps taken."""

    def solved(steps: Array, patient: bool) -> tuple[Solution, Array]:
        if not time_left():
            raise OutOfTimeError
        with held_warnings():
            trial = replace(task, limits=_tightened(last, steps))
            return trial.solve(last.solution.rule, last.solution.points, patient), steps

    for halvings in range(_HALVINGS):
        with contextlib.suppress(SolveError):
            return solved(steps / 2**halvings, patient=False)
    return solved(steps / 2**_HALVINGS, patient=True)


def _has_come_round(rounds: list[Round]) -> bool:
    """Whole numbers cannot land on the aim: they step to and fro across it."""
    objectives = [r.solution.objective for r in rounds]
    returned = any(math.isclose(objectives[-1], earlier) for earlier in objectives[:-2])
    return returned and len({r.worst <= CLOSE_ENOUGH for r in rounds[-2:]}) == 2


def _stalled(rounds: list[Round]) -> bool:
    recent = np.array([r.excess for r in rounds[-3:]])
    return bool((np.ptp(recent, axis=0) < _STALLED * rounds[-1].errors).all())


def _next_steps(rounds: list[Round], previous: Array) -> Array:
    """How much to tighten each statistic: its distance from the aim, over a secant's slope."""
    last, slopes = rounds[-1], np.ones(len(previous))
    if len(rounds) > 1:
        telling = np.abs(previous) > last.errors
        secants = (rounds[-2].excess - last.excess)[telling] / previous[telling]
        slopes[telling] = np.where(secants > 0, np.clip(secants, *_SLOPES), 1.0)
    # A limit that has cost nothing and is safe stays where it is.
    return np.where(~last.binding & (last.excess < 0), 0.0, last.excess / slopes)


def _tightened(last: Round, steps: Array) -> list[Limit]:
    """The limits that would move each statistic by its step."""
    limits, records = last.imposed, basis_of(last.solution).optimum.limits
    for k in np.flatnonzero(steps):
        bound = float(last.reached[k] - limits[k].side * steps[k])
        spread = last.solution.moments.at[limits[k].output, "std"]
        limits[k] = limits[k].tightened_to(bound, spread, records[k].size)
    return limits


def _history(rounds: list[Round]) -> pd.DataFrame:
    columns = {"objective": [r.solution.objective for r in rounds]}
    for k in range(len(rounds[0].excess)):
        columns[f"imposed {k + 1}"] = [r.imposed[k].bound for r in rounds]
        if rounds[0].imposed[k].imposed_z is not None:
            columns[f"z {k + 1}"] = [r.solution.limits["z"].iloc[k] for r in rounds]
        columns[f"margin {k + 1}"] = [AIM - r.excess[k] / r.errors[k] for r in rounds]
    return pd.DataFrame(columns).rename_axis("round")
