"""What a policy does under each distribution that the data leave plausible, from one sample."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria import Failure, Measure, Weighted
from uqdesign.operation import Policy
from uqdesign.rules import sobol_scores
from uqdesign.support import Array, Stream, generator, power_of_two_within
from uqdesign.uncertainty import Doubt, Inputs

# The most and the fewest: of the distributions, and of the samples.
_DRAWS, _SAMPLES = (512, 128), (16_384, 512)
# The samples are this share of a validation's own.
_SHARE = 0.25
# With many parameters, the samples and then the distributions are fewer, to keep to this many
# densities. The samples stay as many as the second figure, if they may.
_MOST_DENSITIES, _ENOUGH = 3e7, 4096
# The least and the most by which half of the samples are widened.
_WIDENING = (1.1, 2.5)
# If a distribution's weights are worth fewer samples than this, its figures are rough.
_FEWEST_EFFECTIVE = 200


class Plausible(NamedTuple):
    """A figure under the fit, and under each of the equally likely distributions."""

    fitted: float
    draws: Array


class Reweighting:
    def __init__(
        self, policy: Policy, inputs: Inputs, samples: int, rarest: float, seed: int
    ) -> None:
        """`samples` are the validation's, and `rarest` the least probability that is at stake."""
        dimension = sum(history.data.shape[1] for history in inputs.histories)
        draws, self.count = _sizes(policy.forecasts or int(_SHARE * samples), dimension)
        doubt = Doubt(inputs.histories, draws, generator(seed, Stream.DOUBT))
        others = 0 if dimension == len(inputs.names) else inputs.dimension
        scores = sobol_scores(self.count, dimension + others, generator(seed, Stream.DOUBT, 1))
        reach = float(ndtri(np.clip(rarest, 1e-12, 0.1)))
        widening = float(np.clip(math.sqrt(1 + (reach**2 - 1) / dimension / 2), *_WIDENING))
        values, self._weights = doubt.sample(scores[:, :dimension], widening)
        parameters = np.empty((self.count, len(inputs.names)))
        if others:
            parameters[:] = inputs.from_scores(scores[:, dimension:])
        parameters[:, [inputs.names.index(name) for name in doubt.names]] = values

        names = list(policy.judged)
        if policy.forecasts:
            operation = policy.forecast(parameters, names).operation
        else:
            operation = policy.run(parameters, names)
        self._operated = operation.operated
        self._outputs = dict(zip(names, operation.values, strict=False))

    @property
    def effective_samples(self) -> float:
        """How many plain samples a typical distribution's weights are worth."""
        return float(np.median(1 / (self._weights**2).sum(axis=1)))

    @property
    def is_rough(self) -> bool:
        return self.effective_samples < _FEWEST_EFFECTIVE

    def probability(self, failure: Failure) -> Plausible:
        fails = ~self._operated
        if failure.output is not None:
            fails = fails | failure.occurs(self._outputs[failure.output])
        found = self._weights @ fails
        return Plausible(float(found[0]), found[1:])

    def statistic(self, measure: Measure, output: str) -> Plausible:
        outputs = np.where(self._operated, self._outputs[output], np.nan)
        order = np.argsort(outputs)  # A measure that sorts is quick on what is sorted.
        found = [measure.at(Weighted(outputs[order], each)) for each in self._weights[:, order]]
        return Plausible(found[0], np.array(found[1:]))


def _sizes(affordable: int, dimension: int) -> tuple[int, int]:
    """How many distributions, and how many samples."""
    by_work = max(_MOST_DENSITIES / _DRAWS[0] / dimension, _ENOUGH)
    samples = power_of_two_within(int(np.clip(min(affordable, by_work), *_SAMPLES[::-1])))
    draws = min(_MOST_DENSITIES / samples / dimension, samples / 4)
    return power_of_two_within(int(np.clip(draws, *_DRAWS[::-1]))), samples
