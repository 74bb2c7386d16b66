"""Importance sampling, for a probability that a validation's plain samples cannot decide."""

from uqdesign.criteria import Failure
from uqdesign.estimators._estimator import Estimator
from uqdesign.estimators._failures import FailureSearch, TooExpensiveError, sampling_budget
from uqdesign.operation import Policy
from uqdesign.responses import Failures
from uqdesign.statistics import Estimate, proportion_interval
from uqdesign.support import OutOfTimeError, Stream, generator
from uqdesign.uncertainty import Inputs

# On each side: plain samples overrule importance sampling only by an interval this sure.
_SURE = 5e-5
# Plain samples bound a commoner failure well enough that nothing need be presumed.
_RARE = 9e-5
# The plain failures that seed the search. More would find no further regions.
_MOST_KNOWN = 200


class ImportanceSampling:
    """It follows the `plain` samples, which were drawn with this seed, and is checked by them."""

    def __init__(self, policy: Policy, inputs: Inputs, plain: Estimator, seed: int) -> None:
        self.notes: list[str] = []
        self.ran_out_of_time = False
        self._policy = policy
        self._inputs = inputs
        self._plain = plain
        self._seed = seed
        self._found: dict[Failure, Failures | None] = {}

    def is_sure_of_a_miss(self, failure: Failure, allowed: float) -> bool:
        """Whether the plain samples alone are."""
        return self._sure_interval(failure).low > allowed

    def probability(self, failure: Failure, allowed: float, label: str) -> Estimate | None:
        """That of the failure. None if it can do no better than the plain samples."""
        found = self._sampled(failure, allowed)
        if found is None:
            return None
        sure = self._sure_interval(failure)
        fails = found.estimate
        if not found.trusted and found.presumed < allowed < _RARE and not sure.value:
            self.notes.append(
                f"For {label}, {found.evaluations:,} evaluations at up to seven times the inputs' "
                f"spread found {'only remote failures' if found.regions else 'no failure'}. Its "
                "bound presumes that there is no pocket of failure, too small to have been hit."
            )
            return Estimate(fails.value, 0.0, found.presumed)
        if not found.trusted:
            if found.regions:
                self.notes.append(
                    f"For {label}, importance sampling had too uneven weights to trust."
                )
            return None
        if fails.high < sure.low or fails.low > sure.high:
            self.notes.append(
                f"For {label}, importance sampling put the chance of failing at {fails}, which "
                "the plain samples contradict. It may have missed a way to fail, and is not used."
            )
            return None
        return fails

    def _sure_interval(self, failure: Failure) -> Estimate:
        return proportion_interval(int(self._plain.failed(failure).sum()), self._plain.count, _SURE)

    def _sampled(self, failure: Failure, allowed: float) -> Failures | None:
        count = self._plain.count
        budget = sampling_budget(self._policy, count, allowed)
        if failure in self._found or not budget:
            return self._found.get(failure)
        drawn = generator(self._seed, Stream.VALIDATION)
        scores = drawn.standard_normal((count, self._inputs.dimension))
        known = scores[self._plain.failed(failure)][:_MOST_KNOWN]
        search = FailureSearch(self._policy, self._inputs, failure, thrifty=True)
        random = generator(self._seed, Stream.RARE, len(self._found))
        try:
            self._found[failure] = search.run(budget, random, known)
        except OutOfTimeError:
            self.ran_out_of_time = True
        except TooExpensiveError:
            self._found[failure] = None
            self.notes.append(
                "Importance sampling was given up, since far samples each need a solver call. "
                "failure_probability will make them."
            )
        return self._found.get(failure)
