"""The probability of a rare failure under a policy, by adaptive importance sampling."""

import contextlib
import math

import numpy as np

from uqdesign.criteria import Failure
from uqdesign.operation import Policy, Tier
from uqdesign.responses import Failures, sample_failures
from uqdesign.support import Array, check_time, locally, stage
from uqdesign.uncertainty import Inputs

# A failure is rare if it is allowed less often than this. One in a thousand itself is not.
_RARE = 1e-3 * (1 - 1e-9)
# Where samples are fast, a rare failure gets at least this many evaluations.
_RARE_BUDGET = 5000
# Fewer evaluations than this are not worth spending at all.
_WORTH_SPENDING = 1000
# The solver calls that a thrifty search may make on a large model.
_MOST_CALLS = 50


def sampling_budget(policy: Policy, samples: float, allowed: float) -> int:
    """The evaluations for one probability, in a validation on so many samples. It may be none."""
    if not 0 < allowed < 1:
        return 0
    budget = int(max(samples / 2, min(samples, _RARE_BUDGET)))
    if policy.cost.is_fast and allowed < _RARE:
        return max(budget, _RARE_BUDGET)
    return budget if budget >= _WORTH_SPENDING else 0


class TooExpensiveError(Exception):
    """The samples of a flowsheet need too many solver calls."""


class FailureSearch:
    """The margins of a failure, as functions of normal scores.

    If `thrifty`, it gives up on a large model whose far samples defeat the batched solvers.
    """

    def __init__(
        self, policy: Policy, inputs: Inputs, failure: Failure, thrifty: bool = False
    ) -> None:
        self._policy = policy
        self._inputs = inputs
        self._failure = failure
        self._calls_left = _MOST_CALLS if thrifty and policy.cost.is_large else math.inf

    def run(self, budget: int, random: np.random.Generator, known: Array | None = None) -> Failures:
        """`known` are the scores of failures that were found before."""
        graded = self._graded if self._policy.measures_violations else None
        with stage("sampling the failures"):
            return sample_failures(
                self._margins, self._inputs.dimension, budget, random, graded, known
            )

    def margins_at(self, parameters: Array) -> Array:
        """Negative where the plant fails, and NaN where it was not operated."""
        if math.isfinite(self._calls_left) and len(parameters) > _MOST_CALLS:
            parts = np.array_split(parameters, math.ceil(len(parameters) / _MOST_CALLS))
            return np.concatenate([self.margins_at(part) for part in parts])
        output = self._failure.output
        too_few = len(parameters) < self._policy.cost.fewest_to_send
        with locally() if too_few else contextlib.nullcontext():
            operation = self._policy.run(parameters, [output] if output else [])
        self._calls_left -= int(np.count_nonzero(operation.tier == Tier.LIBRARY))
        if self._calls_left < 0:
            raise TooExpensiveError
        margins = self._failure.margins(operation.values[0]) if output else 0.0
        return np.where(operation.operated, margins, np.nan)

    def _margins(self, scores: Array) -> Array:
        check_time()
        return self.margins_at(self._inputs.from_scores(scores))

    def _graded(self, scores: Array) -> Array:
        """Where it cannot be operated, the least violation leads the search to the edge."""
        if self._policy.cost.is_large:
            return self._margins(scores)
        check_time()
        parameters = self._inputs.from_scores(scores)
        margins = -self._policy.rough_violations(parameters)
        operable = margins == 0
        if self._failure.output and operable.any():
            margins[operable] = self.margins_at(parameters[operable])
        return margins
