"""Estimates from a few true solves, sharpened by surrogates that need not be right.

Each estimate is the surrogate's own, from many cheap samples, corrected by its mean error on true
solves that it was not fitted to. A bad surrogate only leaves the interval wide.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from uqdesign.criteria import COST, Measure
from uqdesign.estimators._plain_sampling import PlainSampling
from uqdesign.estimators._surrogate_sampling import FEWEST_SOLVES, SEQUENCES, SurrogateSamples
from uqdesign.operation import Policy
from uqdesign.statistics import Estimate, mean_interval, proportion_interval
from uqdesign.support import Array

# A perfect surrogate has a coefficient of one. A much larger one comes of noise.
_MOST_COEFFICIENT = 1.5


class ControlVariates(PlainSampling):
    """What it inherits sees the random samples only, and not those taken from the tails."""

    def __init__(
        self, policy: Policy, samples: SurrogateSamples, columns: list[str], method: str
    ) -> None:
        operation = samples.operation
        random = operation.part(slice(len(operation) - samples.tails))
        super().__init__(policy, random, columns, method)
        self.solves = len(operation)
        self._samples = samples
        self._checks = operation.part(slice(samples.fitted, None))
        self._true = dict(zip([*columns, COST], self._checks.values, strict=True))
        enough = self._operated[samples.fitted :].sum() >= FEWEST_SOLVES / 2
        self._modelled = set(samples.cheap) if enough else set()

    def objective(self) -> Estimate:
        if COST not in self._modelled:
            return super().objective()
        threshold = self._aversion.threshold(self.values(COST))
        return self._mean_of(COST, lambda c: self._sense * self._aversion.terms_at(c, threshold))

    def moments(self, outputs: tuple[str, ...]) -> pd.DataFrame:
        table = super().moments(outputs)
        for name in outputs:
            if name in self._modelled and table.at[name, "std"] > 0:
                mean = self._central_moment(name, 1, 0.0)
                variance = self._central_moment(name, 2, mean)
                third = self._central_moment(name, 3, mean)
                if variance > 0:
                    table.loc[name] = mean, variance**0.5, third / variance**1.5
        return table

    def statistic(self, measure: Measure, output: str) -> Estimate:
        plain = super().statistic(measure, output)
        if output not in self._modelled or not 0 < plain.high - plain.low < math.inf:
            return plain
        guesses = self.values(output), self._samples.cheap[output]
        return measure.estimate_from_means(partial(self._mean_of, output), guesses) or plain

    def probability_below(self, output: str, x: float, failures_below: bool) -> Estimate:
        """The surrogate's probability, plus what it misses, less what it wrongly counts.

        Each has its exact binomial bounds, which hold where there is no disagreement at all.
        Their distances combine in quadrature (Newcombe, 1998).
        """
        plain = super().probability_below(output, x, failures_below)
        if output not in self._modelled:
            return plain
        true = self._below(output, x, failures_below)[self._samples.fitted :]
        predicted = self._samples.predicted[output][: len(true)] < x
        cheap = _proportion(self._samples.cheap[output] < x)
        missed = _proportion(true & ~predicted)
        extra = _proportion(predicted & ~true)
        value = cheap.value + missed.value - extra.value
        down = math.hypot(
            cheap.value - cheap.low, missed.value - missed.low, extra.high - extra.value
        )
        up = math.hypot(
            cheap.high - cheap.value, missed.high - missed.value, extra.value - extra.low
        )
        if down + up > plain.high - plain.low:
            return plain
        return Estimate(*(min(max(p, 0.0), 1.0) for p in (value, value - down, value + up)))

    def _central_moment(self, name: str, power: int, centre: float) -> float:
        # numpy's own powers are several times slower than products.
        return self._mean_of(name, lambda y: np.prod([y - centre] * power, axis=0)).value

    def _mean_of(self, name: str, term: Callable[..., Array]) -> Estimate:
        """The mean of a function of an output where the plant was operated, stratum by stratum."""
        samples = self._samples
        operated = self._checks.operated
        true = term(self._true[name])
        predicted = term(samples.predicted[name])
        cheap = term(samples.cheap[name])
        # Centred on a first guess, so that a sample that was not operated can count as zero.
        guess = float(true[operated & (samples.depths == 0)].mean())
        deviations = np.where(operated, true - guess, 0.0)
        corrected = np.empty(len(cheap))
        feasibility = 0.0
        half_intervals = []
        for depth in range(samples.cheap_depths.max() + 1):
            solved = samples.depths == depth
            pooled = samples.cheap_depths == depth
            corrected[pooled], half = _controlled(
                deviations[solved], predicted[solved], cheap[pooled]
            )
            half_intervals.append(half * float(pooled.mean()))
            feasibility += float(pooled.mean() * operated[solved].mean())
        over_sequences = mean_interval(corrected.reshape(SEQUENCES, -1).mean(axis=1))
        half_intervals.append(over_sequences.high - over_sequences.value)
        value = guess + over_sequences.value / feasibility
        half = math.hypot(*half_intervals) / feasibility
        return Estimate(value, value - half, value + half)


def _proportion(hits: Array) -> Estimate:
    return proportion_interval(int(hits.sum()), len(hits))


def _controlled(true: Array, predicted: Array, cheap: Array) -> tuple[Array, float]:
    """The cheap predictions, shifted onto the mean of `true`, and that mean's half-interval."""
    # A prediction far past any that was checked would move the estimate unnoticed.
    least, most = np.quantile(cheap, np.array([0.5, len(true) - 0.5]) / len(true))
    cheap = np.clip(cheap, least, most)
    control = np.clip(predicted, least, most) - cheap.mean()
    slopes = np.zeros(len(true))
    # Each half gets its coefficient from the other, which keeps the estimate unbiased.
    for half in (0, 1):
        covariance = np.cov(true[1 - half :: 2], control[1 - half :: 2])
        if covariance[1, 1] > 0:
            slope = covariance[0, 1] / covariance[1, 1]
            slopes[half::2] = np.clip(slope, -_MOST_COEFFICIENT, _MOST_COEFFICIENT)
    residuals = true - slopes * control
    rest = mean_interval(residuals)
    # A good surrogate leaves a few large errors, so allow for one more than was seen.
    one_more = float(np.abs(residuals - rest.value).max()) / len(true)
    shifted = rest.value + slopes.mean() * (cheap - cheap.mean())
    return shifted, rest.high - rest.value + one_more
