"""Measures how far a policy lies from each limit, or from calibration's aim inside it."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Aim, Failure, Limit, Weighted, under
from uqdesign.operation import FailureSearch, Policy, TooCostlyError, sampling_budget
from uqdesign.responses import Failures
from uqdesign.rules import Points
from uqdesign.support import Array, Stream, generator
from uqdesign.uncertainty import Inputs, Uncertainty

# A probability of failing under this is worth importance sampling.
_RARE = 0.03
# Points that expect so many failures, and see under this share of the aim, have settled the matter.
_TELLING, _SAFELY = 8, 0.2
# A relative error is taken to be at least this, since the one that is stated varies between runs.
_LEAST_ERROR = 0.0045
# In standard errors: two for the interval, and the rest for luck, in tuning and in validation.
_INTERVAL, _LUCK = 2.0, 3.5
# With no aim: as for a validation on so many samples.
_SAMPLES = 40_000


class Reading(NamedTuple):
    """Of one limit."""

    at: Weighted
    """Its output, which is NaN where the plant was not operated."""
    aim: Aim | None
    failures: Failures | None = None


class Gauge:
    """Uses the same points every time, and importance sampling where they would not do."""

    def __init__(
        self,
        inputs: Inputs,
        points: Points,
        aim: Aim | None,
        seed: int | None,
        executor: Executor | None,
    ) -> None:
        """With no seed, it keeps to the points."""
        self._inputs, self._points, self._aim = inputs, points, aim
        self._seed, self._executor = seed, executor
        self._known: dict[int, Array] = {}

    def read(
        self, policy: Policy, limits: Sequence[Limit], sizes: Sequence[float]
    ) -> tuple[list[Reading], Weighted]:
        """A reading for each limit, and the cost."""
        names, weights = list(policy.judged), self._points.weights
        operation = policy.run(self._points.values.to_numpy(), self._executor, names)
        outputs = dict(zip(names, operation.values, strict=False))
        operable, readings = np.where(operation.operated, 1.0, np.nan), []
        for k, (limit, size) in enumerate(zip(limits, sizes, strict=True)):
            plain = Reading(Weighted(outputs.get(limit.output, operable), weights), self._aim)
            failure = limit.failure(size)
            if failure is None or self._settles(plain.at, failure, limit.allowed):
                readings.append(plain)
            else:
                readings.append(self._sampled(k, policy, failure, limit) or plain)
        return readings, Weighted(operation.values[-1], weights)

    def _settles(self, at: Weighted, failure: Failure, allowed: float) -> bool:
        if allowed > _RARE:
            return True
        samples = min(self._aim.samples if self._aim else math.inf, len(at.weights))
        aimed = under(allowed, self._aim) if self._aim else allowed
        fails = at.weights @ failure.occurs(at.outputs)
        return bool(fails < _SAFELY * aimed) and samples * allowed > _TELLING

    def _sampled(self, k: int, policy: Policy, failure: Failure, limit: Limit) -> Reading | None:
        aim, allowed = self._aim, limit.allowed
        if self._seed is None or not isinstance(self._inputs, Uncertainty):
            return None
        if not (final := sampling_budget(policy, aim.samples if aim else _SAMPLES, allowed)):
            return None
        budget = min(final, max(len(self._points), sampling_budget(policy, 1000, allowed)))
        search = FailureSearch(policy, self._inputs, failure, self._executor, thrifty=True)
        try:
            found = search.run(budget, generator(self._seed, Stream.TUNING, k), self._known.get(k))
        except TooCostlyError:
            self._seed = None
            return None
        if found.regions:
            self._known[k] = np.array([scores for _, scores in found.regions])
        if not found.trusted and found.presumed > allowed:
            return None
        value, _, high = astuple(found.estimate)
        error = (high / value - 1) / _INTERVAL if found.trusted else 0.0
        if aim:
            to_come = max(error * math.sqrt(budget / final), _LEAST_ERROR)
            errors = _INTERVAL + _LUCK * math.hypot(max(error / to_come, 1.0), 1.0)
            sharper = Aim(errors, (1 - allowed) / allowed / to_come**2)
            if under(allowed, sharper) < under(allowed, aim):
                return None
            aim = sharper
        return Reading(_with_the_rest(failure, found), aim, found)


def _with_the_rest(failure: Failure, found: Failures) -> Weighted:
    """The samples stand for the failing side. All other probability goes to the safest."""
    order = np.argsort(np.nan_to_num(found.margins, nan=-np.inf))
    weights = found.weights[order]
    weights = np.where(np.cumsum(weights) <= 1, weights, 0.0)
    weights[-1] += 1 - weights.sum()
    return Weighted(failure.outputs(found.margins[order]), weights)
