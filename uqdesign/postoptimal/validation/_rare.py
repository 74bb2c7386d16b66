"""Importance sampling, for a probability that a validation's plain samples cannot decide."""

from concurrent.futures import Executor
from typing import NamedTuple

from uqdesign.criteria import Failure
from uqdesign.operation import FailureSearch, Policy, TooCostlyError, sampling_budget
from uqdesign.postoptimal.validation._evidence import Evidence
from uqdesign.responses import Failures
from uqdesign.statistics import Estimate, proportion_interval
from uqdesign.support import OutOfTimeError, Stream, generator, time_left
from uqdesign.uncertainty import Inputs

# Of each side: plain samples overrule importance sampling only by an interval this sure.
_SURE = 5e-5
# Plain samples bound a commoner failure well enough that nothing need be presumed.
_RARE = 9e-5
_MOST_KNOWN = 200


class Sharpened(NamedTuple):
    fails: Estimate
    evaluations: int


class RareSampling:
    """It follows plain samples, drawn with this seed, and adds to their notes."""

    def __init__(
        self, policy: Policy, inputs: Inputs, plain: Evidence, seed: int, executor: Executor | None
    ) -> None:
        self._policy, self._inputs, self._plain = policy, inputs, plain
        self._seed, self._executor = seed, executor
        self._found: dict[Failure, Failures | None] = {}

    def is_sure_of_a_miss(self, failure: Failure, allowed: float) -> bool:
        return self._sure(failure).low > allowed

    def sharpened(self, failure: Failure, allowed: float, label: str) -> Sharpened | None:
        """None if it can do no better than the plain samples."""
        if (found := self._sampled(failure, allowed)) is None:
            return None
        sure, fails, notes = self._sure(failure), found.estimate, self._plain.notes
        if not found.trusted and found.presumed < allowed < _RARE and not sure.value:
            notes.append(
                f"For {label}, {found.evaluations:,} evaluations at up to seven times the inputs' "
                f"spread found {'only remote failures' if found.regions else 'no failure'}. Its "
                "bound presumes that there is no pocket of failure, too small to have been hit."
            )
            return Sharpened(Estimate(fails.value, 0.0, found.presumed), found.evaluations)
        if not found.trusted:
            if found.regions:
                notes.append(f"For {label}, importance sampling had too uneven weights to trust.")
            return None
        if fails.high < sure.low or fails.low > sure.high:
            notes.append(
                f"For {label}, importance sampling put the chance of failing at {fails}, which "
                "the plain samples contradict. It may have missed a way to fail, and is not used."
            )
            return None
        return Sharpened(fails, found.evaluations)

    def _sure(self, failure: Failure) -> Estimate:
        return proportion_interval(int(self._plain.failed(failure).sum()), self._plain.count, _SURE)

    def _sampled(self, failure: Failure, allowed: float) -> Failures | None:
        budget = sampling_budget(self._policy, count := self._plain.count, allowed)
        if failure not in self._found and budget and time_left():
            shape = count, self._inputs.dimension
            scores = generator(self._seed, Stream.VALIDATION).standard_normal(shape)
            known = scores[self._plain.failed(failure)][:_MOST_KNOWN]
            search = FailureSearch(
                self._policy, self._inputs, failure, self._executor, thrifty=True
            )
            random = generator(self._seed, Stream.RARE, len(self._found))
            try:
                self._found[failure] = search.run(budget, random, known)
            except OutOfTimeError:
                pass
            except TooCostlyError:
                self._found[failure] = None
                self._plain.notes.append(
                    "Importance sampling was given up, since far samples each need a solver call. "
                    "failure_probability will make them."
                )
        return self._found.get(failure)
