"""The probability of a rare failure under a policy, by adaptive importance sampling."""

import contextlib

import numpy as np

from uqdesign.criteria import Failure
from uqdesign.operation import Policy
from uqdesign.responses import Failures, sample_failures
from uqdesign.support import Allowance, Array, check_time, locally, stage, within
from uqdesign.uncertainty import Inputs

# A failure is rare if it is allowed less often than this. One in a thousand itself is not.
_RARE = 1e-3 * (1 - 1e-9)
# Where samples are fast, a rare failure gets at least this many evaluations.
_RARE_BUDGET = 5000
# Fewer evaluations than this are not worth spending at all.
_WORTH_SPENDING = 1000
# Of a validation's work on its plain samples: what importance sampling may add, for all its limits.
_SHARE = 0.5
# In seconds: where samples are fast and the model small, it may take this long all the same.
_ALWAYS_ALLOWED = 20


def sampling_allowance(policy: Policy, samples: float) -> Allowance:
    """The work for all importance sampling, in a validation on so many samples."""
    cost = policy.cost
    least = _ALWAYS_ALLOWED if cost.is_fast and not cost.is_large else 0
    return Allowance(max(_SHARE * samples * cost.microseconds, 1e6 * least))


def sampling_budget(
    policy: Policy, samples: float, allowed: float, allowance: Allowance | None = None
) -> int:
    """The evaluations for one probability, in a validation on so many samples. It may be none."""
    if not 0 < allowed < 1:
        return 0
    budget = max(samples / 2, min(samples, _RARE_BUDGET))
    if policy.cost.is_fast and allowed < _RARE:
        budget = max(budget, _RARE_BUDGET)
    allowance = allowance or sampling_allowance(policy, samples)
    budget = round(min(budget, allowance.microseconds / policy.cost.microseconds))
    return budget if budget >= _WORTH_SPENDING else 0


class FailureSearch:
    """The margins of a failure, as functions of normal scores.

    Far samples can defeat the batches on a large model, and then take seconds each. With an
    `allowance` for those, it raises OutOfWorkError once that is spent.
    """

    def __init__(
        self, policy: Policy, inputs: Inputs, failure: Failure, allowance: Allowance | None = None
    ) -> None:
        self._policy = policy
        self._inputs = inputs
        self._failure = failure
        self._allowance = allowance if policy.cost.is_large and policy.cost.in_bulk else None

    def run(self, budget: int, random: np.random.Generator, known: Array | None = None) -> Failures:
        """`known` are the scores of failures that were found before."""
        graded = self._graded if self._policy.measures_violations else None
        limited = within(self._allowance) if self._allowance else contextlib.nullcontext()
        with stage("sampling the failures"), limited:
            return sample_failures(
                self._margins, self._inputs.dimension, budget, random, graded, known
            )

    def margins_at(self, parameters: Array) -> Array:
        """Negative where the plant fails, and NaN where it was not operated."""
        output = self._failure.output
        too_few = len(parameters) < self._policy.cost.fewest_to_send
        with locally() if too_few else contextlib.nullcontext():
            operation = self._policy.run(parameters, [output] if output else [])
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
