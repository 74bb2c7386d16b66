"""The probability of a rare failure under a policy."""

import math
from concurrent.futures import Executor
from functools import cached_property

import numpy as np

from uqdesign.criteria import Failure
from uqdesign.operation._policy import Policy
from uqdesign.operation._record import Tier
from uqdesign.operation._relaxed import Relaxed
from uqdesign.responses import Failures, sample_failures
from uqdesign.support import Array, OutOfTimeError, stage, time_left, untimed
from uqdesign.uncertainty import Inputs

# By default: the least budget for a rare failure where samples are fast, and the least that is
# worth spending at all.
_RARE_BUDGET, _WORTH_SPENDING = 5000, 1000
_RARE = 1e-3 * (1 - 1e-9)
# The solver calls that a thrifty search may make; and samples too few to send to an executor.
_MOST_CALLS, _FEW = 50, 64


def sampling_budget(policy: Policy, samples: float, allowed: float) -> int:
    """The evaluations for one probability, in a validation on so many samples. It may be none."""
    if not 0 < allowed < 1:
        return 0
    budget = int(max(samples / 2, min(samples, _RARE_BUDGET)))
    if policy.operator.is_fast and allowed < _RARE:
        return max(budget, _RARE_BUDGET)
    return budget * (budget >= _WORTH_SPENDING)


class TooCostlyError(Exception):
    """The samples of a flowsheet need too many solver calls."""


class FailureSearch:
    """The margins of a failure, as functions of normal scores.

    If `thrifty`, it gives up on a large model whose far samples defeat the batched solvers.
    """

    def __init__(
        self,
        policy: Policy,
        inputs: Inputs,
        failure: Failure,
        executor: Executor | None = None,
        thrifty: bool = False,
    ) -> None:
        self._policy, self._inputs, self._executor = policy, inputs, executor
        self._failure, self._large = failure, policy.model.is_large
        self._calls_left = _MOST_CALLS if thrifty and self._large else math.inf

    def run(self, budget: int, random: np.random.Generator, known: Array | None = None) -> Failures:
        with stage("sampling the failures"):
            return sample_failures(
                self._margins, self._inputs.dimension, budget, random, self._graded, known
            )

    def at(self, parameters: Array) -> Array:
        """NaN where the plant was not operated."""
        if math.isfinite(self._calls_left) and len(parameters) > _MOST_CALLS:
            parts = np.array_split(parameters, -(-len(parameters) // _MOST_CALLS))
            return np.concatenate([self.at(part) for part in parts])
        output = self._failure.output
        executor = self._executor if len(parameters) > _FEW else None
        operation = self._policy.run(parameters, executor, [output] if output else [])
        self._calls_left -= int(np.count_nonzero(operation.tier == Tier.LIBRARY))
        if self._calls_left < 0:
            raise TooCostlyError
        found = self._failure.margins(operation.values[0]) if output else 0.0
        return np.where(operation.operated, found, np.nan)

    def _margins(self, scores: Array) -> Array:
        return self.at(self._inputs.from_scores(scores))

    def _graded(self, scores: Array) -> Array:
        """Where it cannot be operated, the least violation leads the search to the edge."""
        if not time_left():
            raise OutOfTimeError
        parameters = self._inputs.from_scores(scores)
        if self._large:
            return self.at(parameters)
        with untimed():
            margins = -self._relaxed.rough_violations(parameters)
        if (lost := np.isnan(margins)).any():
            margins[lost] = np.where(self._policy.operator.starts(parameters[lost])[1], 0.0, np.nan)
        if self._failure.output and (operable := margins == 0).any():
            margins[operable] = self.at(parameters[operable])
        return margins

    @cached_property
    def _relaxed(self) -> Relaxed:
        return Relaxed.about(self._policy.model, self._policy.solved, self._policy.backend)
