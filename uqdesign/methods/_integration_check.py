"""Checks a candidate's integration, by operating it at points that the solve never saw."""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import NO_SPREAD, ON_THE_LIMIT
from uqdesign.methods._method import Candidate
from uqdesign.model.scaling import measured_sizes
from uqdesign.problem import Solution
from uqdesign.rules import Sobol, sobol_values
from uqdesign.statistics import Aversion, is_constant, mean_interval, moments
from uqdesign.support import Array, Stream, generator, locally, power_of_two_within, stage
from uqdesign.uncertainty import Uncertainty, samples_that_fit

# The check's points are this many Sobol sequences, whose scatter gives its own error.
_REPLICATES = 8
# The points in each, where a sample is fast.
_FAST_POINTS = 2048
# The same where it is slow.
_SLOW_POINTS = 32
# The same for a second look, where the first look's own noise kept it from the tolerance.
_SECOND_LOOK_POINTS = 16_384
# Only a model with fewer operating variables than this can afford that second look.
_SMALL_MODEL = 50
# Solving for a point takes about as much work as operating this many samples. Where checks are
# rationed, the first look may take as much as the solve did.
_SAMPLES_A_POINT = 10
# It may take this many seconds all the same.
_LEAST_SECONDS = 0.5
# There is a second look only for the user's own tolerance, with this many times the points.
_SECOND_LOOK_GROWTH = 16
# Each sequence has at least this many points all the same.
_FEWEST_POINTS = 8
# An error in the cost is relative to its mean, or to this share of its spread if that is more.
_COST_UNIT = 0.1
# An error in a limited statistic, or in any output's mean, is relative to this many of the output's
# standard deviations.
_OUTPUT_UNIT = 10
# Of its size: the least standard deviation that an output is taken to have there.
_LEAST_SPREAD = 1e-3
# A standard deviation converges far more slowly than a mean, so its error counts for this share.
_SPREAD_SHARE = 0.1
# Of the cost's spread: a cubature that is right by more than luck has the mean this near.
_SMOOTH_MEAN = 3e-3
# It has the spread itself this near.
_SMOOTH_SPREAD = 0.05
# A point is on the edge of operability if it fails once its normal scores grow by this factor.
_PUSH = 1.002
# Enough of those points to find the parameter that is at fault.
_MOST_EDGE_POINTS = 20
# Enough samples to tell whether two designs are tied.
_TIE_SAMPLES = 16

Replicates = list[Array]
"""A quantity at the operated points of each sequence."""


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

    def cannot_tell(self, tolerance: float) -> bool:
        """Whether its own noise is all that keeps it from the tolerance."""
        return self.error - 2 * self.noise < tolerance < self.error and not self.inoperable


class _Discrepancy(NamedTuple):
    distance: float
    noise: float

    @classmethod
    def between(cls, predicted: float, replicates: list[float], unit: float) -> "_Discrepancy":
        found = mean_interval(np.array(replicates))
        return cls(abs(predicted - found.value) / unit, (found.high - found.value) / unit)


def checked(
    candidate: Candidate, seed: int, step: int, tolerance: float, is_insisted_on: bool
) -> Check:
    """The check, on more points if its own noise is all that keeps it from the tolerance."""
    draft = candidate.draft
    cost = draft.operating_policy.cost
    second_size = 0
    if cost.is_rationed:
        affordable = max(_SAMPLES_A_POINT * len(draft.points), cost.samples_within(_LEAST_SECONDS))
        size = power_of_two_within(max(affordable // _REPLICATES, _FEWEST_POINTS))
        size = min(size, _FAST_POINTS)
        if is_insisted_on:
            second_size = _SECOND_LOOK_GROWTH * size
    elif cost.is_fast:
        size = max(_FAST_POINTS, 2 * len(draft.points))
        if len(draft.task.model.operating) < _SMALL_MODEL:
            second_size = _SECOND_LOOK_POINTS
    else:
        size = max(_SLOW_POINTS, len(draft.points) // 4)
    most = power_of_two_within(max(samples_that_fit(draft.task.inputs) // _REPLICATES, 2))
    size, second_size = min(size, most), min(second_size, most)
    with stage("Checking the integration"):
        check = _compared(candidate, seed, step, size)
        if size < second_size and check.cannot_tell(tolerance):
            return _compared(candidate, seed, step, second_size)
    return check


def _compared(candidate: Candidate, seed: int, step: int, size: int) -> Check:
    draft = candidate.draft
    policy = draft.operating_policy
    streams = [generator(seed, Stream.INTEGRATION_CHECK, step, k) for k in range(_REPLICATES)]
    names = list(draft.problem.outputs)
    parameters = sobol_values(draft.task.inputs, size, *streams)
    operation = policy.run(parameters, names)
    operated = operation.operated.reshape(_REPLICATES, size)
    if operated.sum(axis=1).min() < 2:
        return Check(1.0)

    def by_sequence(values: Array) -> Replicates:
        sequences = values.reshape(operated.shape)
        return [each[kept] for each, kept in zip(sequences, operated, strict=True)]

    outputs = dict(zip(names, map(by_sequence, operation.values), strict=False))
    costs = operation.values[-1]
    weights = draft.points.weights
    solved_costs = policy.report(policy.solved, len(weights), [])[-1]
    of_cost, smooth = _of_the_cost(solved_costs, weights, by_sequence(costs), policy.aversion)
    discrepancies = [of_cost, *_of_the_limits(candidate, outputs)]
    # A large cost that no decision enters would make any error look small. So check without it too.
    given = policy.given_cost(parameters)
    if given.any() and not policy.aversion.weight:
        decided = by_sequence(costs - given)
        if not is_constant(np.concatenate(decided), NO_SPREAD):
            solved_costs = solved_costs - policy.given_cost(draft.points.values.to_numpy())
            of_decided, also_smooth = _of_the_cost(solved_costs, weights, decided, Aversion())
            discrepancies.append(of_decided)
            smooth = smooth and also_smooth
    lost = 1 - float(operated.mean())
    of_moments = max(_of_the_moments(draft, outputs), default=0.0)
    largest = max(each.distance + each.noise for each in discrepancies)
    return Check(
        error=max(lost, of_moments / _OUTPUT_UNIT, largest),
        noise=max(each.noise for each in discrepancies),
        smooth=smooth,
        inoperable=lost > 0,
        moments=of_moments,
    )


def _of_the_moments(draft: Solution, outputs: dict[str, Replicates]) -> Iterator[float]:
    """The errors that the check can show, beyond its own noise."""
    for name, replicates in outputs.items():
        values = np.concatenate(replicates)
        if not np.isfinite(values).all():
            continue
        mean, std, _ = draft.moments.loc[name]
        unit = max(values.std(), std, _LEAST_SPREAD * abs(mean))
        for predicted, statistic, share in ((mean, np.mean, 1.0), (std, np.std, _SPREAD_SHARE)):
            if unit > NO_SPREAD:
                found = _Discrepancy.between(predicted, list(map(statistic, replicates)), unit)
                yield share * max(found.distance - found.noise, 0.0)


def _of_the_cost(
    costs: Array, weights: Array, replicates: Replicates, aversion: Aversion
) -> tuple[_Discrepancy, bool]:
    """The discrepancy in the objective, and whether the cost is smooth enough for a cubature."""
    predicted = moments(aversion.terms(costs, weights), weights)
    terms = aversion.terms(np.concatenate(replicates))
    ends = np.cumsum([len(each) for each in replicates])
    means = [float(part.mean()) for part in np.split(terms, ends[:-1])]
    mean, std, _ = moments(terms)
    unit = max(abs(mean), _COST_UNIT * std, sys.float_info.min)
    found = _Discrepancy.between(predicted.mean, means, unit)
    round_off = NO_SPREAD * unit
    mean_agrees = (found.distance - found.noise) * unit <= _SMOOTH_MEAN * std + round_off
    spread_agrees = abs(predicted.std - std) <= _SMOOTH_SPREAD * std + round_off
    return found, mean_agrees and spread_agrees


def _of_the_limits(candidate: Candidate, outputs: dict[str, Replicates]) -> Iterator[_Discrepancy]:
    """For the limits that bind, or that the check finds missed."""
    for limit, reached, binds, scale in candidate.standings:
        replicates = outputs[limit.output]
        found = [limit.measure.of(each) for each in replicates]
        if binds or limit.side * (np.mean(found) - limit.bound) > 0:
            spread = max(moments(np.concatenate(replicates)).std, _LEAST_SPREAD * scale.size)
            yield _Discrepancy.between(reached, found, _OUTPUT_UNIT * limit.yardstick(spread))


def design_error(draft: Solution, other: Solution, seed: int) -> tuple[float, str]:
    """The largest relative difference from a design on other points, and its variable.

    Designs that cost the same at every sample are tied, and so not in error.
    """
    model = draft.task.model
    ours, theirs = draft.design, other.design
    sizes = measured_sizes(model, model.completed(draft.operating_policy.solved | ours.to_dict()))
    floors = np.array([sizes.variables.get(name, 1.0) for name in ours.index])
    errors = (ours - theirs).abs() / np.maximum(np.maximum(ours.abs(), theirs.abs()), floors)
    if not errors.any():
        return 0.0, ""
    samples = draft.task.inputs.draw(_TIE_SAMPLES, generator(seed, Stream.INTEGRATION_CHECK))
    with locally():
        our_costs = draft.operating_policy.run(samples, []).values[-1]
        their_costs = other.operating_policy.run(samples, []).values[-1]
    if np.allclose(our_costs, their_costs, 0, ON_THE_LIMIT * sizes.cost):
        return 0.0, ""
    return float(errors.max()), str(errors.idxmax())


def extreme_parameter(draft: Solution, check: Check) -> str | None:
    """An unbounded parameter in which some sampled point lies on the very edge of operability."""
    policy = draft.operating_policy
    inputs = draft.task.inputs
    if not (isinstance(draft.rule, Sobol) and isinstance(inputs, Uncertainty)):
        return None
    if not (check.inoperable or policy.cost.is_fast):
        return None
    points = draft.points.values.to_numpy()
    pushed = inputs.from_scores(_PUSH * draft.rule.nodes(inputs.dimension)[0])
    edge = np.flatnonzero(~policy.run(pushed, []).operated)[:_MOST_EDGE_POINTS]
    if not len(edge):
        return None
    for j, (name, marginal) in enumerate(inputs.marginals.items()):
        pushed_alone = points[edge].copy()
        pushed_alone[:, j] = pushed[edge, j]
        low, high = marginal.support
        towards = np.where(pushed[edge, j] > points[edge, j], high, low)
        with locally():
            fails = ~policy.run(pushed_alone, []).operated
        if (fails & np.isinf(towards)).any():
            return name
    return None
