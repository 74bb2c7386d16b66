"""With no rule given: solve, check the integration on independent points, and refine."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from uqdesign.criteria import Spread
from uqdesign.design._findings import IntegrationCheck
from uqdesign.design._solution import Solution
from uqdesign.design._task import Task
from uqdesign.errors import SolveError
from uqdesign.rules import FIRST_SAMPLES, Rule, Sobol, sobol_values, sound_cubature, unseen
from uqdesign.statistics import mean_interval, moments
from uqdesign.support import Array, Stream, generator, listing, warn
from uqdesign.uncertainty import Uncertainty

_GROWTH = 4
_REPLICATES = 8
# A limited statistic is measured against this many of its output's standard deviations.
_LIMIT_UNIT = 10
_PUSH = 1.002


class _Check(NamedTuple):
    error: float
    """The discrepancy and the check's own half-interval together."""
    noise: float
    smooth: bool
    inoperable: bool


def default_budget(task: Task) -> int:
    if task.model.has_integers or not task.backend.compiled:
        return FIRST_SAMPLES if any(v.integer for v in task.model.operating) else 1024
    return int(np.clip(300_000 // max(len(task.model.operating), 1), FIRST_SAMPLES, 16_384))


def refine(task: Task, inputs: Uncertainty, seed: int, tolerance: float, budget: int) -> Solution:
    rules = list(_ladder(inputs, seed, min(budget, task.most_points)))
    solution: Any = None
    extreme = None
    out_of_budget = reason = (
        f"the budget of {budget:,} points was reached. Raise max_points, or the tolerance"
    )
    for step, rule in enumerate(rules):
        sampling = isinstance(rule, Sobol)
        try:
            solution = task.solve(rule)
        except SolveError as error:
            if solution is not None and isinstance(solution.rule, Sobol):
                reason = f"{rule!r} could not be solved. {error}"
                break
            if sampling:
                raise
            continue
        reason, check = out_of_budget, _checked(solution, seed, step, tolerance)
        before, extreme = extreme, _extreme_parameter(solution, inputs, rule, check)
        if before and extreme:
            break
        if rare := unseen(solution.points, inputs):
            check = check._replace(error=1.0)
            reason = f"they miss the rare values of {listing(rare)}. List its cases in Scenarios"
        if check.error <= tolerance and not extreme and (sampling or check.smooth):
            return with_check(solution, IntegrationCheck(check.error, tolerance, ""))
    if extreme:
        reason = (
            f"the design is set by the most extreme point, where a hard constraint meets the "
            f"unbounded {extreme!r}. More points would only reach further out, and never converge. "
            "Replace that constraint with a MinQuantile or MaxQuantile limit, or bound the "
            "parameter"
        )
    caveat = f"Refinement stopped at {len(solution.points):,} points: {reason.rstrip('.')}."
    warn(f"{caveat} The integration error is estimated at up to {check.error:.2g}.")
    return with_check(solution, IntegrationCheck(check.error, tolerance, caveat))


def with_check(solution: Solution, check: IntegrationCheck | None) -> Solution:
    return replace(solution, _optimum=replace(solution._optimum, check=check))


def _ladder(inputs: Uncertainty, seed: int, budget: int) -> Iterator[Rule]:
    if (cubature := sound_cubature(inputs, budget)) is not None:
        yield cubature
    most = 2 ** (budget.bit_length() - 1)
    size = min(FIRST_SAMPLES, most)
    while size < most:
        yield Sobol(size, seed)
        size *= _GROWTH
    yield Sobol(most, seed)


def _checked(solution: Solution, seed: int, step: int, tolerance: float) -> _Check:
    """The check, on more points if its own noise is all that keeps it from the tolerance."""
    count = len(solution.points)
    if not solution._policy.operator.is_fast:
        return _compared(solution, seed, step, max(32, count // 4))
    check = _compared(solution, seed, step, max(2048, 2 * count))
    small = len(solution._policy.model.operating) < 50 and count < 8192
    if small and check.error - 2 * check.noise < tolerance < check.error and not check.inoperable:
        return _compared(solution, seed, step, 16_384)
    return check


def _compared(solution: Solution, seed: int, step: int, size: int) -> _Check:
    """Operate at replicated Sobol points that the solve never saw, and compare the predictions."""
    policy, inputs, count = solution._policy, solution.problem.inputs, len(solution.points)
    streams = [generator(seed, Stream.INTEGRATION_CHECK, step, k) for k in range(_REPLICATES)]
    names = list(policy.judged)
    operation = policy.run(sobol_values(inputs, size, *streams), keep=names)
    kept = operation.operated.reshape(_REPLICATES, size)
    if kept.sum(axis=1).min() < 2:
        return _Check(1.0, 0.0, False, True)

    def replicates(row: int) -> list[Array]:
        rows = operation.values[row].reshape(kept.shape)
        return [values[operated] for values, operated in zip(rows, kept, strict=True)]

    def compared(predicted: float, found: list[float], unit: float) -> tuple[float, float]:
        estimate = mean_interval(np.array(found))
        return abs(predicted - estimate.value) / unit, (estimate.high - estimate.value) / unit

    mean, std, _ = moments(operation.values[-1][operation.operated])
    predicted = moments(policy.report(policy.solved, count, [])[-1], solution.points.weights)
    unit = max(abs(mean), 0.1 * std, 1e-300)
    pairs = [compared(predicted.mean, [float(part.mean()) for part in replicates(-1)], unit)]
    # A cubature that is right only by luck will not also have the spread right.
    noise = 1e-7 * unit
    smooth = (pairs[0][0] - pairs[0][1]) * unit <= 3e-3 * std + noise
    smooth &= abs(predicted.std - std) <= 0.05 * std + noise
    for k, (limit, record) in enumerate(
        zip(solution._imposed, solution._optimum.limits, strict=True)
    ):
        parts = replicates(names.index(limit.output))
        found = [limit._measure(part) for part in parts]
        if record.price or limit._side * (np.mean(found) - record.bound) > 0:
            spread = max(moments(np.concatenate(parts)).std, 1e-3 * record.size)
            unit = limit.limit if isinstance(limit, Spread) else spread
            pairs.append(compared(solution.limits["reached"].iloc[k], found, _LIMIT_UNIT * unit))
    lost = 1 - float(kept.mean())
    error = max(lost, *(sum(pair) for pair in pairs))
    return _Check(error, max(pair[1] for pair in pairs), bool(smooth), lost > 0)


def _extreme_parameter(
    solution: Solution, inputs: Uncertainty, rule: Rule, check: _Check
) -> str | None:
    """An unbounded parameter in which some point lies on the very edge of operability."""
    policy = solution._policy
    if not isinstance(rule, Sobol) or not (check.inoperable or policy.operator.is_fast):
        return None
    points = solution.points.values.to_numpy()
    pushed = inputs.from_scores(_PUSH * rule.nodes(inputs.dimension)[0])
    edge = np.flatnonzero(~policy.run(pushed, keep=[]).operated)[:20]
    for j, (name, marginal) in enumerate(inputs.marginals.items() if len(edge) else ()):
        trial = points[edge].copy()
        trial[:, j] = pushed[edge, j]
        ends = np.take(marginal.support, (trial[:, j] > points[edge, j]).astype(int))
        if (~policy.run(trial, keep=[]).operated & (np.abs(ends) == math.inf)).any():
            return name
    return None
