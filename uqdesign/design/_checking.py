"""Checks a solution's integration, by operating it at points that the solve never saw."""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import NO_SPREAD, ON_THE_LIMIT
from uqdesign.design._solution import Solution, basis_of
from uqdesign.model import PointModel, names_of
from uqdesign.model.expressions import Program, summands
from uqdesign.model.scaling import measured_sizes
from uqdesign.rules import Sobol, sobol_values
from uqdesign.statistics import Aversion, is_constant, mean_interval, moments
from uqdesign.support import Array, Stream, generator, power_of_two_within, stage
from uqdesign.uncertainty import Inputs, Uncertainty, samples_that_fit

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
# An error in any other output's mean is relative to this many of its standard deviations. One in
# the standard deviation itself, which converges far more slowly, counts for the second figure.
_MOMENT_UNIT, _SPREAD_SHARE = 10, 0.1
# Of the cost's spread: a rule that is right by more than luck has its mean and spread this near.
_SMOOTH_MEAN, _SMOOTH_SPREAD = 3e-3, 0.05
# A point is on the edge of operability if it fails once its normal scores grow by this factor.
_PUSH = 1.002
_MOST_EDGE_POINTS = 20
# Enough to tell whether two designs are tied.
_TIE_SAMPLES = 16


class Check(NamedTuple):
    error: float
    """Relative: the discrepancy and the check's own half-interval together."""
    noise: float = 0.0
    """That half-interval."""
    smooth: bool = False
    """Whether the cost behaves as a cubature assumes."""
    inoperable: bool = True
    """Whether some of the check's points could not be operated."""
    moments: float = 0.0
    """The largest error that it shows in an output's moments, in standard deviations."""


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
        size = min(power_of_two_within(within), _FAST_POINTS)
    most = power_of_two_within(max(samples_that_fit(solution.problem.all_inputs) // _REPLICATES, 2))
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
    names = list(solution.problem.outputs)
    parameters = sobol_values(solution.problem.all_inputs, size, *streams)
    operation = policy.run(parameters, keep=names)
    given = _given_cost(policy.model, parameters)
    kept = operation.operated.reshape(_REPLICATES, size)
    if kept.sum(axis=1).min() < 2:
        return Check(1.0)
    *outputs, costs, decided = [
        [values[operated] for values, operated in zip(row.reshape(kept.shape), kept, strict=True)]
        for row in (*operation.values, operation.values[-1] - given)
    ]
    points, by_name = solution.points, dict(zip(names, outputs, strict=True))
    solved = policy.report(policy.solved, len(points), [])[-1]
    of_cost, smooth = _of_the_cost(solved, points.weights, costs, policy.model.aversion)
    found = [of_cost, *_of_the_limits(solution, by_name)]
    if (
        given.any()
        and not policy.model.aversion.weight
        and not is_constant(np.concatenate(decided), NO_SPREAD)
    ):
        solved = solved - _given_cost(policy.model, points.values.to_numpy())
        of_decided, also_smooth = _of_the_cost(solved, points.weights, decided, Aversion())
        found, smooth = [*found, of_decided], smooth and also_smooth
    lost, of_moments = 1 - float(kept.mean()), max(_of_the_moments(solution, by_name), default=0.0)
    error = max(lost, of_moments / _MOMENT_UNIT, *(each.distance + each.noise for each in found))
    return Check(error, max(each.noise for each in found), smooth, lost > 0, of_moments)


def _given_cost(model: PointModel, parameters: Array) -> Array:
    """The terms of the cost that no decision enters. They would make any error look small."""
    parts = summands(model.graph, model.cost)
    decisions = {*names_of(model.operating), *model.pinned}
    degrees = Program.of(model.graph, [term for _, term in parts]).degrees(decisions)
    given = model.graph.total(
        f * term for (f, term), degree in zip(parts, degrees, strict=True) if not degree
    )
    return model.evaluate([given], model.parameter_values(parameters), len(parameters))[0]


def _of_the_moments(solution: Solution, outputs: dict[str, list[Array]]) -> Iterator[float]:
    """The errors that the check can show, beyond its own noise."""
    for name, replicates in outputs.items():
        if not np.isfinite(values := np.concatenate(replicates)).all():
            continue
        mean, std, _ = solution.moments.loc[name]
        unit = max(values.std(), std, _LEAST_SPREAD * abs(mean))
        for predicted, statistic, share in ((mean, np.mean, 1.0), (std, np.std, _SPREAD_SHARE)):
            if unit > NO_SPREAD:
                found = _Discrepancy.between(predicted, list(map(statistic, replicates)), unit)
                yield share * max(found.distance - found.noise, 0.0)


def _of_the_cost(
    costs: Array, weights: Array, replicates: list[Array], aversion: Aversion
) -> tuple[_Discrepancy, bool]:
    predicted, ends = (
        moments(aversion.terms(costs, weights), weights),
        np.cumsum(list(map(len, replicates))),
    )
    replicates = np.split(aversion.terms(np.concatenate(replicates)), ends[:-1])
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


def design_error(solution: Solution, other: Solution, seed: int) -> tuple[float, str]:
    """The largest relative difference from a design on other points, and its variable.

    Designs that cost the same at every sample are tied, and so not in error.
    """
    model, ours, theirs = basis_of(solution).model, solution.design, other.design
    sizes = measured_sizes(
        model, model.completed(basis_of(solution).policy.solved | ours.to_dict())
    )
    floors = np.array([sizes.variables.get(name, 1.0) for name in ours.index])
    errors = (ours - theirs).abs() / np.maximum(np.maximum(ours.abs(), theirs.abs()), floors)
    if not errors.any():
        return 0.0, ""
    parameters = solution.problem.all_inputs.draw(
        _TIE_SAMPLES, generator(seed, Stream.INTEGRATION_CHECK)
    )
    first, second = (
        basis_of(each).policy.run(parameters, keep=[]).values[-1] for each in (solution, other)
    )
    if np.allclose(first, second, 0, ON_THE_LIMIT * sizes.cost):
        return 0.0, ""
    return float(errors.max()), str(errors.idxmax())


def extreme_parameter(solution: Solution, inputs: Inputs, check: Check) -> str | None:
    """An unbounded parameter in which some sampled point lies on the very edge of operability."""
    policy, rule = basis_of(solution).policy, solution.rule
    if not (isinstance(rule, Sobol) and isinstance(inputs, Uncertainty)):
        return None
    if not (check.inoperable or policy.operator.is_fast):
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
