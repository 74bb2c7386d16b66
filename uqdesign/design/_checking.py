"""Checks a solution's integration, by operating it at points that the solve never saw."""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import NO_SPREAD
from uqdesign.design._solution import Solution, basis_of
from uqdesign.rules import Sobol, sobol_values
from uqdesign.statistics import mean_interval, moments
from uqdesign.support import Array, Stream, generator, stage
from uqdesign.uncertainty import Uncertainty, samples_that_fit

# The check's points are this many Sobol sequences, whose scatter gives its own error.
_REPLICATES = 8
# Points in each: where a sample is fast, where it is slow, and for a small model's second look.
_FAST_POINTS, _SLOW_POINTS, _SECOND_LOOK_POINTS = 2048, 32, 16_384
_SMALL_MODEL = 50
# A flowsheet's check is to take about this long, but each sequence has at least this many points.
_FLOWSHEET_SECONDS, _FEWEST_POINTS = 8, 8
# An error in the cost is relative to its mean, or to this share of its spread if that is more.
_COST_UNIT = 0.1
# An error in a limited statistic is relative to this many of its output's standard deviations,
# which are taken as at least the second figure times its size.
_LIMIT_UNIT, _LEAST_SPREAD = 10, 1e-3
# Of the cost's spread: a rule that is right by more than luck has its mean and spread this near.
_SMOOTH_MEAN, _SMOOTH_SPREAD = 3e-3, 0.05
# A point is on the edge of operability if it fails once its normal scores grow by this factor.
_PUSH = 1.002
_MOST_EDGE_POINTS = 20


class Check(NamedTuple):
    error: float
    """Relative: the discrepancy and the check's own half-interval together."""
    noise: float = 0.0
    """That half-interval."""
    smooth: bool = False
    """Whether the cost behaves as a cubature assumes."""
    inoperable: bool = True
    """Whether some of the check's points could not be operated."""


class _Discrepancy(NamedTuple):
    distance: float
    noise: float

    @classmethod
    def between(cls, predicted: float, replicates: list[float], unit: float) -> "_Discrepancy":
        found = mean_interval(np.array(replicates))
        return cls(abs(predicted - found.value) / unit, (found.high - found.value) / unit)


def checked(solution: Solution, seed: int, step: int, tolerance: float) -> Check:
    """The check, on more points if its own noise is all that keeps it from the tolerance."""
    count, policy = len(solution.points), basis_of(solution).policy
    size = (
        max(_FAST_POINTS, 2 * count) if policy.operator.is_fast else max(_SLOW_POINTS, count // 4)
    )
    if policy.model.is_large or policy.operator.by_simplex:
        within = max(
            policy.operator.samples_within(_FLOWSHEET_SECONDS) // _REPLICATES, _FEWEST_POINTS
        )
        size = min(2 ** (within.bit_length() - 1), _FAST_POINTS)
    most = 2 ** (max(samples_that_fit(solution.problem.inputs) // _REPLICATES, 2).bit_length() - 1)
    size, second = min(size, most), min(_SECOND_LOOK_POINTS, most)
    with stage("Checking the integration"):
        check = _compared(solution, seed, step, size)
    affordable = (
        policy.operator.is_fast and len(policy.model.operating) < _SMALL_MODEL and size < second
    )
    within_noise = check.error - 2 * check.noise < tolerance < check.error
    if affordable and within_noise and not check.inoperable:
        return _compared(solution, seed, step, second)
    return check


def _compared(solution: Solution, seed: int, step: int, size: int) -> Check:
    policy = basis_of(solution).policy
    streams = [generator(seed, Stream.INTEGRATION_CHECK, step, k) for k in range(_REPLICATES)]
    names = list(policy.judged)
    operation = policy.run(sobol_values(solution.problem.inputs, size, *streams), keep=names)
    kept = operation.operated.reshape(_REPLICATES, size)
    if kept.sum(axis=1).min() < 2:
        return Check(1.0)
    *outputs, costs = [
        [values[operated] for values, operated in zip(row.reshape(kept.shape), kept, strict=True)]
        for row in operation.values
    ]
    of_cost, smooth = _of_the_cost(solution, costs)
    found = [of_cost, *_of_the_limits(solution, dict(zip(names, outputs, strict=True)))]
    lost = 1 - float(kept.mean())
    error = max(lost, *(each.distance + each.noise for each in found))
    return Check(error, max(each.noise for each in found), smooth, lost > 0)


def _of_the_cost(solution: Solution, replicates: list[Array]) -> tuple[_Discrepancy, bool]:
    policy, points = basis_of(solution).policy, solution.points
    costs, terms = policy.report(policy.solved, len(points), [])[-1], policy.model.aversion.terms
    predicted = moments(terms(costs, points.weights), points.weights)
    replicates = np.split(
        terms(np.concatenate(replicates)), np.cumsum(list(map(len, replicates)))[:-1]
    )
    mean, std, _ = moments(np.concatenate(replicates))
    unit = max(abs(mean), _COST_UNIT * std, sys.float_info.min)
    found = _Discrepancy.between(predicted.mean, [float(part.mean()) for part in replicates], unit)
    round_off = NO_SPREAD * unit
    mean_agrees = (found.distance - found.noise) * unit <= _SMOOTH_MEAN * std + round_off
    spread_agrees = abs(predicted.std - std) <= _SMOOTH_SPREAD * std + round_off
    return found, mean_agrees and spread_agrees


def _of_the_limits(solution: Solution, outputs: dict[str, list[Array]]) -> Iterator[_Discrepancy]:
    """For the limits that bind, or that the check finds missed."""
    basis = basis_of(solution)
    rows = zip(basis.imposed, basis.optimum.limits, solution.limits["reached"], strict=True)
    for limit, record, reached in rows:
        found = [limit.measure(part) for part in outputs[limit.output]]
        if record.price or limit.side * (np.mean(found) - record.bound) > 0:
            spread = moments(np.concatenate(outputs[limit.output])).std
            unit = _LIMIT_UNIT * limit.yardstick(max(spread, _LEAST_SPREAD * record.size))
            yield _Discrepancy.between(reached, found, unit)


def extreme_parameter(solution: Solution, inputs: Uncertainty, check: Check) -> str | None:
    """An unbounded parameter in which some sampled point lies on the very edge of operability."""
    policy, rule = basis_of(solution).policy, solution.rule
    if not isinstance(rule, Sobol) or not (check.inoperable or policy.operator.is_fast):
        return None
    points = solution.points.values.to_numpy()
    pushed = inputs.from_scores(_PUSH * rule.nodes(inputs.dimension)[0])
    edge = np.flatnonzero(~policy.run(pushed, keep=[]).operated)[:_MOST_EDGE_POINTS]
    for j, (name, marginal) in enumerate(inputs.marginals.items() if len(edge) else ()):
        trial = points[edge].copy()
        trial[:, j] = pushed[edge, j]
        ends = np.take(marginal.support, (trial[:, j] > points[edge, j]).astype(int))
        if (~policy.run(trial, keep=[]).operated & np.isinf(ends)).any():
            return name
    return None
