"""Estimates how far a policy lies from each limit, or from calibration's aim inside it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Aim, Failure, Limit, Scale, Weighted, aimed_probability, judging_size
from uqdesign.estimators._failures import FailureSearch, sampling_allowance, sampling_budget
from uqdesign.operation import Policy
from uqdesign.responses import Failures
from uqdesign.rules import Points
from uqdesign.statistics import moments
from uqdesign.support import Array, OutOfWorkError, Stream, generator
from uqdesign.uncertainty import Inputs, Uncertainty

# A probability of failing under this is worth importance sampling.
RARE = 0.03
# Points that expect this many failures at the limit can show it to be slack.
_TELLING_FAILURES = 8
# They do if they see under this share of the failures that are aimed at.
_SAFE_SHARE = 0.2
# A relative error is taken to be at least this, since the one that is stated varies between runs.
_LEAST_ERROR = 0.0045
# The standard errors in half of an interval.
_ERRORS_FOR_THE_INTERVAL = 2.0
# More of them are kept for luck, both here and in the validation.
_ERRORS_FOR_LUCK = 3.5
# With no aim, importance sampling works as for a validation on this many samples.
_SAMPLES = 40_000
# However few the points are, it works at least as for one on this many.
_FEWEST_SAMPLES = 1000


class ConstraintEstimate(NamedTuple):
    """Of one limit."""

    value: float
    """Its measure."""
    excess: float
    """How far it lies past its aim. Negative is safe."""
    tolerance: float
    """How near to the aim is near enough."""
    aim: Aim | None
    failures: Failures | None
    """What importance sampling found, if it was used."""


class _Sampled(NamedTuple):
    failures: Failures
    aim: Aim | None
    """Nearer to the limit than plain samples would allow."""
    error: float
    """Relative."""


class ConstraintEstimator:
    """Uses the same points every time, and importance sampling where they would not do.

    With no aim it measures against the limits themselves. With no seed it keeps to the points.
    """

    def __init__(
        self, inputs: Inputs, points: Points, aim: Aim | None, seed: int | None, rare: float = RARE
    ) -> None:
        self.aim = aim
        self._rare = rare
        self._inputs = inputs
        self._points = points
        self._seed = seed
        self._known_failures: dict[int, Array] = {}

    def estimate(
        self, policy: Policy, limits: Sequence[Limit], scales: Sequence[Scale]
    ) -> tuple[list[ConstraintEstimate], float]:
        """An estimate for each limit, and the objective."""
        names = list(policy.judged)
        weights = self._points.weights
        operation = policy.run(self._points.values.to_numpy(), names)
        outputs = dict(zip(names, operation.values, strict=False))
        operable = np.where(operation.operated, 1.0, np.nan)
        estimates = []
        for k, (limit, scale) in enumerate(zip(limits, scales, strict=True)):
            found = Weighted(outputs.get(limit.output, operable), weights)
            spread = moments(*found.given_operation()).std
            scale = scale._replace(size=judging_size(scale.size, spread, policy.resolution))
            estimates.append(self._of_limit(k, policy, limit, found, scale))
        costs = Weighted(operation.values[-1], weights).given_operation()
        cost = policy.aversion.of(*costs) if len(costs.outputs) else math.inf
        return estimates, policy.sense * cost

    def _of_limit(
        self, k: int, policy: Policy, limit: Limit, found: Weighted, scale: Scale
    ) -> ConstraintEstimate:
        failure = limit.failure(scale.size)
        sampled = None
        if failure is not None and not self._points_suffice(found, failure, limit.allowed):
            sampled = self._sampled(k, policy, failure, limit.allowed)
        if failure is None or sampled is None:
            miss = limit.miss(found, self.aim, scale)
            return ConstraintEstimate(limit.measure.at(found), *miss, self.aim, None)
        tail = _with_the_rest(failure, sampled.failures)
        miss = limit.miss(tail, sampled.aim, scale, sampled.error)
        return ConstraintEstimate(limit.measure.at(tail), *miss, sampled.aim, sampled.failures)

    def _points_suffice(self, found: Weighted, failure: Failure, allowed: float) -> bool:
        if allowed > self._rare:
            return True
        samples = min(self.aim.samples if self.aim else math.inf, len(found.weights))
        aimed = aimed_probability(allowed, self.aim) if self.aim else allowed
        fails = found.weights @ failure.occurs(found.outputs)
        return bool(fails < _SAFE_SHARE * aimed) and samples * allowed > _TELLING_FAILURES

    def _sampled(self, k: int, policy: Policy, failure: Failure, allowed: float) -> _Sampled | None:
        """None where importance sampling is not possible, not trusted, or of no help."""
        if self._seed is None or not isinstance(self._inputs, Uncertainty):
            return None
        final = sampling_budget(policy, self.aim.samples if self.aim else _SAMPLES, allowed)
        if not final:
            return None
        least = sampling_budget(policy, _FEWEST_SAMPLES, allowed)
        budget = min(final, max(len(self._points), least))
        search = FailureSearch(
            policy, self._inputs, failure, sampling_allowance(policy, 2 * budget)
        )
        random = generator(self._seed, Stream.TUNING, k)
        try:
            found = search.run(budget, random, self._known_failures.get(k))
        except OutOfWorkError:
            self._seed = None
            return None
        if found.regions:
            self._known_failures[k] = np.array([scores for _, scores in found.regions])
        if not found.trusted and found.presumed > allowed:
            return None
        error = 0.0
        if found.trusted:
            error = (found.estimate.high / found.estimate.value - 1) / _ERRORS_FOR_THE_INTERVAL
        if self.aim is None:
            return _Sampled(found, None, error)
        # The validation will sample this way too, so the aim is stated in its standard errors.
        final_error = max(error * math.sqrt(budget / final), _LEAST_ERROR)
        luck = _ERRORS_FOR_LUCK * math.hypot(max(error / final_error, 1.0), 1.0)
        equivalent_samples = (1 - allowed) / allowed / final_error**2
        aim = Aim(_ERRORS_FOR_THE_INTERVAL + luck, equivalent_samples)
        if aimed_probability(allowed, aim) < aimed_probability(allowed, self.aim):
            return None
        return _Sampled(found, aim, error)


def _with_the_rest(failure: Failure, found: Failures) -> Weighted:
    """The samples stand for the failing side. All other probability goes to the safest."""
    order = np.argsort(np.nan_to_num(found.margins, nan=-np.inf))
    weights = found.weights[order]
    weights = np.where(np.cumsum(weights) <= 1, weights, 0.0)
    weights[-1] += 1 - weights.sum()
    return Weighted(failure.outputs(found.margins[order]), weights)
