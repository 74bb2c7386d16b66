"""Moves each limit until Monte Carlo shows it met, at the least cost."""

import math
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqdesign._arrays import Array, Stream, generator, settle_seed
from uqdesign._checks import count, warn
from uqdesign._display import Block, Result, figure
from uqdesign._progress import progress_bar
from uqdesign.errors import InputError, SolveError, UqDesignWarning
from uqdesign.formulation._limits import Limit, Quantile, Spread
from uqdesign.formulation._problem import Problem
from uqdesign.postoptimal._validation import (
    Validation,
    check_min_feasibility,
    default_samples,
    kept_columns,
    validate,
)
from uqdesign.rules._sampling import sobol_scores
from uqdesign.solvers._refinement import with_check
from uqdesign.solvers._solution import Solution
from uqdesign.solvers._solve import solve_task, warn_of_policy
from uqdesign.solvers._task import Task
from uqdesign.statistics._moments import quantile
from uqdesign.uncertainty._scenarios import Scenarios

# In standard errors of the final validation: two to be shown met, and three for its own luck.
AIM = 5.0
_CLOSE_ENOUGH = 0.25
_ROUNDS = 15
_HALVINGS = 4
_TUNING_SAMPLES = (2**15, 2**18)
# Of the output's size: the solver's round-off stands in for a standard error of zero.
_LEAST_ERROR = 2e-6


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """A design tuned to meet its limits, and its validation on samples that tuning never saw.

    `history` has a row a round: the objective and, for each limit, the value `imposed` and the
    `margin` inside the user's limit on the tuning samples, in standard errors.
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
            *self.solution._summary(),
            *self.validation._summary(),
        ]


class _Round(NamedTuple):
    solution: Solution
    excess: Array
    """How far each statistic lies past its aim, in its own units. Negative is safe."""
    errors: Array

    @property
    def imposed(self) -> Array:
        return self.solution.limits["imposed"].to_numpy()

    @property
    def reached(self) -> Array:
        return self.solution.limits["reached"].to_numpy()

    @property
    def worst(self) -> float:
        return float(np.max(self.excess / self.errors, initial=-math.inf))

    @property
    def settled(self) -> bool:
        """Every limit is on its aim, or is safe at no cost."""
        binding = self.solution.limits["shadow_price"].to_numpy() != 0
        wasteful = binding & (self.excess < -_CLOSE_ENOUGH * self.errors)
        return self.worst <= _CLOSE_ENOUGH and not wasteful.any()


def calibrate(
    problem: Problem,
    rule: Any = None,
    *,
    samples: int | None = None,
    seed: int | None = 0,
    fix: Mapping[str, float] | None = None,
    solver: Any = None,
    min_feasibility: float = 0.999,
    executor: Executor | None = None,
) -> Calibration:
    """Tighten or relax each limit until Monte Carlo shows it met, at the least cost.

    The verdict comes from one validation on `samples` fresh samples, so tuning aims five standard
    errors inside each limit: more samples buy a cheaper design. The other arguments are those of
    `solve` and `validate`. It warns where it cannot get there.
    """
    task, seed = Task.of(problem, fix, solver), settle_seed(seed)
    samples = None if samples is None else count(samples, "samples")
    check_min_feasibility(min_feasibility)
    if not task.limits:
        raise InputError("The problem has no limit to calibrate. Use solve and validate.")
    first = solve_task(task, rule, seed)
    tuning = _Tuning(first, samples, seed, executor)
    rounds, obstacle = _tuned(task, tuning, first)
    safe = [r for r in rounds if r.worst <= _CLOSE_ENOUGH]
    sense = task.model.sense
    best = (
        min(safe, key=lambda r: sense * r.solution.objective)
        if safe
        else min(rounds, key=lambda r: r.worst)
    )
    warn_of_policy(best.solution)
    validation = validate(
        best.solution,
        samples=samples,
        seed=seed,
        min_feasibility=min_feasibility,
        executor=executor,
    )
    shortfall = ""
    if not validation.passed:
        unmet = validation.criteria.query("verdict != 'met'")
        verdicts = "; ".join(f"{label} is {verdict}" for label, verdict in unmet["verdict"].items())
        if "feasibility" in unmet.index:
            obstacle += " Calibration moves limits, not the model's own constraints."
        shortfall = (
            f"Calibration could not show the specification met: {verdicts}. {obstacle}".strip()
        )
        warn(shortfall)
    return Calibration(best.solution, validation, _history(rounds), shortfall)


def _tuned(task: Task, tuning: "_Tuning", first: Solution) -> tuple[list[_Round], str]:
    """The rounds of tuning, and what stopped it short, if anything did."""
    rounds = [tuning.measure(first)]
    with progress_bar(None, "Calibrating", "solves") as bar:
        while not rounds[-1].settled:
            last = rounds[-1]
            if not np.isfinite(last.excess).all():
                return rounds, "More samples are inoperable than a limit allows."
            if len(rounds) == _ROUNDS or (len(rounds) > 3 and _stalled(rounds)):
                return rounds, "Moving the limits does not bring the tuning samples onto them."
            bounds = _next_bounds(task, rounds)
            for _ in range(_HALVINGS):
                try:
                    with warnings.catch_warnings(action="ignore", category=UqDesignWarning):
                        solution = task.imposing(bounds.tolist()).solve(first.rule, first.points)
                    break
                except SolveError as error:
                    bounds, obstacle = (bounds + last.reached) / 2, f"With tighter limits: {error}"
            else:
                return rounds, obstacle
            rounds.append(tuning.measure(with_check(solution, first._optimum.check)))
            bar.update()
    return rounds, ""


def _stalled(rounds: list[_Round]) -> bool:
    recent = np.array([r.excess for r in rounds[-3:]])
    return bool((np.ptp(recent, axis=0) < 0.01 * rounds[-1].errors).all())


def _next_bounds(task: Task, rounds: list[_Round]) -> Array:
    """Shift each limit by its statistic's distance from the aim, with a secant's slope."""
    last, sides = rounds[-1], np.array([limit._side for limit in task.limits])
    slopes = np.ones(len(sides))
    if len(rounds) > 1:
        moved = sides * (last.reached - rounds[-2].reached)
        telling = np.abs(moved) > last.errors
        secants = (last.excess - rounds[-2].excess)[telling] / moved[telling]
        slopes[telling] = np.where(secants > 0, np.clip(secants, 0.3, 5), 1.0)
    bounds = last.reached - sides * last.excess / slopes
    spreads = np.array([isinstance(limit, Spread) for limit in task.limits])
    bounds = np.where(spreads, np.maximum(bounds, last.imposed / 4), bounds)
    # A limit that has cost nothing and is safe stays where it is.
    idle = (last.solution.limits["shadow_price"].to_numpy() == 0) & (last.excess < 0)
    return np.where(idle, last.imposed, bounds)


def _history(rounds: list[_Round]) -> pd.DataFrame:
    columns = {"objective": [r.solution.objective for r in rounds]}
    for k in range(len(rounds[0].excess)):
        columns[f"imposed {k + 1}"] = [r.imposed[k] for r in rounds]
        columns[f"margin {k + 1}"] = [AIM - r.excess[k] / r.errors[k] for r in rounds]
    return pd.DataFrame(columns).rename_axis("round")


class _Tuning:
    """One set of Sobol points, common to every round and apart from the validation's samples."""

    def __init__(self, first: Solution, samples: int | None, seed: int, executor: Any) -> None:
        inputs, self._executor = first.problem.inputs, executor
        self._final: float
        if samples is None and isinstance(inputs, Scenarios):
            self._parameters, self._weights = inputs.table.to_numpy(), inputs.probabilities
            self._final = math.inf
            return
        self._final = size = samples or default_samples(first)
        kept_columns(first, size)
        if first._policy.operator.is_fast:
            size = int(np.clip(2 ** size.bit_length(), *_TUNING_SAMPLES))
        scores = sobol_scores(size, inputs._dimension, generator(seed, Stream.TUNING))
        self._parameters, self._weights = inputs._from_scores(scores), np.full(size, 1 / size)

    def measure(self, solution: Solution) -> _Round:
        names = list(solution._policy.judged)
        operation = solution._policy.run(self._parameters, self._executor, names)
        found = [
            self._excess(limit, operation.values[names.index(limit.output)], record.size)
            for limit, record in zip(
                solution.problem._limits, solution._optimum.limits, strict=True
            )
        ]
        return _Round(solution, *np.array(found).T)

    def _excess(self, limit: Limit, outputs: Array, size: float) -> tuple[float, float]:
        """How far the statistic lies past its aim, and the final validation's standard error."""
        least = _LEAST_ERROR * (limit.limit if isinstance(limit, Spread) else size)
        operated = np.isfinite(outputs)
        if isinstance(limit, Quantile):
            signed = np.where(operated, limit._side * outputs, np.inf)
            allowed = limit.q if limit._side < 0 else 1 - limit.q
            aimed, edge = (
                quantile(signed, 1 - p, self._weights) for p in (self._aimed(allowed), allowed)
            )
            error = (aimed - edge) / AIM if math.isfinite(aimed) else least
            return aimed + AIM * max(least - error, 0) - limit._side * limit.limit, max(
                error, least
            )
        if not operated.any():
            return math.inf, least
        outputs, weights = outputs[operated], self._weights[operated]
        error = 0.0
        if math.isfinite(self._final):
            estimate = limit._estimate(outputs)
            error = (estimate.high - estimate.low) / 3.92 * math.sqrt(len(operated) / self._final)
        error = max(error, least) if math.isfinite(error) else least
        statistic = limit._measure(outputs, weights / weights.sum())
        return limit._side * (statistic - limit._bound) + AIM * error, error

    def _aimed(self, allowed: float) -> float:
        """The probability p that lies AIM·√(p(1 − p)/n) under the allowed one (Wilson's bound)."""
        ratio = AIM**2 / self._final
        root = math.sqrt(ratio * allowed * (1 - allowed) + ratio**2 / 4)
        return (allowed + ratio / 2 - root) / (1 + ratio)
