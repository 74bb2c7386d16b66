"""Evidence from a few true solves, sharpened by surrogates that need not be right.

Each estimate is the surrogate's own, from many cheap samples, corrected by its mean error on true
solves that it was not fitted to. A bad surrogate only leaves the interval wide.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from uqdesign.criteria import COST, Limit
from uqdesign.model import PointModel
from uqdesign.postoptimal.validation._evidence import Evidence
from uqdesign.postoptimal.validation._surrogate_sampling import (
    FEWEST_SOLVES,
    SEQUENCES,
    SurrogateSamples,
)
from uqdesign.statistics import Estimate, mean_interval, proportion_interval
from uqdesign.support import Array


class Assisted(Evidence):
    """What it inherits sees the random samples only, and not those taken from the tails."""

    def __init__(
        self, spending: SurrogateSamples, columns: list[str], model: PointModel, method: str
    ) -> None:
        operation, self._spending = spending.operation, spending
        random = operation.part(slice(len(operation.status) - spending.tails))
        super().__init__(random, columns, model, method)
        self.solves = len(operation.status)
        self._checks = operation.part(slice(spending.fitted, None))
        self._true = dict(zip([*columns, COST], self._checks.values, strict=True))
        enough = self._operated[spending.fitted :].sum() >= FEWEST_SOLVES / 2
        self._modelled = set(spending.cheap) if enough else set()

    def objective(self) -> Estimate:
        if COST not in self._modelled:
            return super().objective()
        threshold = self._aversion.threshold(self._kept(self._cost))
        return self._mean_of(COST, lambda c: self._sense * self._aversion.terms_at(c, threshold))

    def moments(self, outputs: tuple[str, ...]) -> pd.DataFrame:
        table = super().moments(outputs)
        for name in outputs:
            if name in self._modelled and table.at[name, "std"] > 0:
                mean = self._central(name, 1, 0.0).value
                variance, third = (self._central(name, power, mean).value for power in (2, 3))
                if variance > 0:
                    table.loc[name] = mean, variance**0.5, third / variance**1.5
        return table

    def statistic(self, limit: Limit) -> Estimate:
        name, plain = limit.output, super().statistic(limit)
        if name not in self._modelled or not 0 < plain.high - plain.low < math.inf:
            return plain
        guesses = self.values(name), self._spending.cheap[name]
        return limit.sharpened(partial(self._mean_of, name), guesses) or plain

    def probability_below(self, output: str, x: float, failures_below: bool) -> Estimate:
        """The surrogate's probability, plus what it misses, less what it wrongly counts.

        Each has its exact binomial bounds, which hold where there is no disagreement at all.
        Their distances combine in quadrature (Newcombe, 1998).
        """
        plain = super().probability_below(output, x, failures_below)
        if output not in self._modelled:
            return plain
        true = self._below(output, x, failures_below)[self._spending.fitted :]
        checked = self._spending.predicted[output][: len(true)] < x
        cheap = self._spending.cheap[output] < x
        own, missed, extra = (
            proportion_interval(int(hits.sum()), len(hits))
            for hits in (cheap, true & ~checked, checked & ~true)
        )
        value = own.value + missed.value - extra.value
        down = math.hypot(own.value - own.low, missed.value - missed.low, extra.high - extra.value)
        up = math.hypot(own.high - own.value, missed.high - missed.value, extra.value - extra.low)
        if down + up > plain.high - plain.low:
            return plain
        return Estimate(*(min(max(p, 0.0), 1.0) for p in (value, value - down, value + up)))

    def _central(self, name: str, power: int, centre: float) -> Estimate:
        return self._mean_of(name, lambda y: np.prod([y - centre] * power, axis=0))

    def _mean_of(self, name: str, term: Callable[..., Array]) -> Estimate:
        """The mean of a function of an output where the plant was operated, stratum by stratum."""
        spending, operated = self._spending, self._checks.operated
        true, predicted, cheap = map(
            term, (self._true[name], spending.predicted[name], spending.cheap[name])
        )
        # Centred on a first guess, so that a sample that was not operated can count as zero.
        guess = float(true[operated & (spending.depths == 0)].mean())
        terms = np.where(operated, true - guess, 0.0)
        corrected, feasible, halves = np.empty(len(cheap)), 0.0, []
        for depth in range(spending.cheap_depths.max() + 1):
            here, there = spending.depths == depth, spending.cheap_depths == depth
            corrected[there], half = _controlled(terms[here], predicted[here], cheap[there])
            halves.append(half * float(there.mean()))
            feasible += float(there.mean() * operated[here].mean())
        own = mean_interval(corrected.reshape(SEQUENCES, -1).mean(axis=1))
        value, half = (
            guess + own.value / feasible,
            math.hypot(own.high - own.value, *halves) / feasible,
        )
        return Estimate(value, value - half, value + half)


def _controlled(true: Array, predicted: Array, cheap: Array) -> tuple[Array, float]:
    """The cheap predictions, shifted onto the mean of `true`, and that mean's half-interval."""
    # A prediction far past any that was checked would move the estimate unseen.
    least, most = np.quantile(cheap, np.array([0.5, len(true) - 0.5]) / len(true))
    predicted, cheap = np.clip(predicted, least, most), np.clip(cheap, least, most)
    control, slopes = predicted - cheap.mean(), np.zeros(len(true))
    # Each half gets its coefficient from the other, which keeps the estimate unbiased.
    for half in (0, 1):
        covariance = np.cov(true[1 - half :: 2], control[1 - half :: 2])
        if covariance[1, 1] > 0:
            slopes[half::2] = np.clip(covariance[0, 1] / covariance[1, 1], -1.5, 1.5)
    residuals = true - slopes * control
    rest = mean_interval(residuals)
    # A good surrogate leaves a few large errors, so allow for one more than was seen.
    unseen = float(np.abs(residuals - rest.value).max()) / len(true)
    return rest.value + slopes.mean() * (cheap - cheap.mean()), rest.high - rest.value + unseen
