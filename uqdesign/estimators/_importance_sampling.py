"""Importance sampling, for a probability that a validation's plain samples cannot decide."""

from uqdesign.criteria import Failure
from uqdesign.estimators._estimator import Estimator
from uqdesign.estimators._failures import FailureSearch, sampling_allowance, sampling_budget
from uqdesign.operation import Policy
from uqdesign.responses import Failures
from uqdesign.statistics import Estimate, proportion_interval
from uqdesign.support import OutOfTimeError, OutOfWorkError, Stream, generator
from uqdesign.uncertainty import Inputs

# On each side: plain samples overrule importance sampling only by an interval this sure.
_SURE = 5e-5
# Plain samples bound a commoner failure well enough that nothing need be presumed.
_RARE = 9e-5
# A few thousand plain samples can show that a failure is no likelier than this.
_PLAINLY_SHOWN = 9e-4
# The plain failures that seed the search. More would find no further regions.
_MOST_KNOWN = 200
_NO_SHARE_LEFT = (
    "Importance sampling had used its share of the work before it came to every probability. "
    "failure_probability takes them one at a time."
)


class ImportanceSampling:
    """It follows the `plain` samples, which were drawn with this seed, and is checked by them."""

    method = "importance sampling"

    def __init__(self, policy: Policy, inputs: Inputs, plain: Estimator, seed: int) -> None:
        self.notes: list[str] = []
        self.ran_out_of_time = False
        self._policy = policy
        self._inputs = inputs
        self._plain = plain
        self._seed = seed
        self._allowance = sampling_allowance(policy, plain.count)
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
        cost = self._policy.cost
        budget = sampling_budget(self._policy, count, allowed, self._allowance)
        if failure in self._found:
            return self._found[failure]
        if not budget:
            if sampling_budget(self._policy, count, allowed) and _NO_SHARE_LEFT not in self.notes:
                self.notes.append(_NO_SHARE_LEFT)
            return None
        is_expensive = cost.is_large or not cost.is_fast
        if is_expensive and allowed >= _PLAINLY_SHOWN and not self._plain.failed(failure).any():
            # It would have no failure to start from, and more plain samples will decide this.
            return None
        drawn = generator(self._seed, Stream.VALIDATION)
        scores = drawn.standard_normal((count, self._inputs.dimension))
        known = scores[self._plain.failed(failure)][:_MOST_KNOWN]
        search = FailureSearch(self._policy, self._inputs, failure, self._allowance)
        random = generator(self._seed, Stream.RARE, len(self._found))
        try:
            self._found[failure] = search.run(budget, random, known)
            work = budget * cost.microseconds
            self._allowance.spend(min(work, self._allowance.microseconds))
        except OutOfTimeError:
            self.ran_out_of_time = True
        except OutOfWorkError:
            self._found[failure] = None
            self.notes.append(
                "Importance sampling was given up, since far samples each need a solver call. "
                "failure_probability will make them."
            )
        return self._found.get(failure)
