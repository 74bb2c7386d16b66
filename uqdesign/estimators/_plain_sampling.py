"""Estimates from independent samples."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import COST, Measure
from uqdesign.estimators._estimator import Estimator
from uqdesign.operation import Operation, Policy
from uqdesign.statistics import TAIL, Estimate, proportion_interval, skewed_mean_interval
from uqdesign.support import Array


class Tail(NamedTuple):
    """A value past all the samples, and the most probability that such values may have."""

    value: float
    probability: float


class PlainSampling(Estimator):
    """Each interval leaves out a probability of `risk` on either side."""

    def __init__(
        self,
        policy: Policy,
        operation: Operation,
        columns: list[str],
        method: str,
        risk: float = TAIL,
    ) -> None:
        super().__init__(policy, operation, columns, method)
        self.risk = risk
        self.tails: dict[str, list[Tail]] = {}
        """By output, or `COST`: what may lie beyond the samples. The intervals allow for it."""

    def objective(self) -> Estimate:
        terms = self._objective_terms()
        found = skewed_mean_interval(terms, self.risk)
        tails = []
        for value, probability in self.tails.get(COST, ()):
            threshold = self._aversion.threshold(self.values(COST))
            term = self._sense * float(self._aversion.terms_at(np.array(value), threshold))
            tails.append(Tail(term, probability))
        return _widened(found, terms, tails, lambda values, weights: float(weights @ values))

    def statistic(self, measure: Measure, output: str) -> Estimate:
        values = self.values(output)
        found = measure.estimate(values, self.risk)
        return _widened(found, values, self.tails.get(output, []), measure.of)

    def proportion(self, hits: Array) -> Estimate:
        if not self.count:
            return Estimate(math.nan, 0.0, 1.0)
        return proportion_interval(int(np.count_nonzero(hits)), self.count, self.risk)


def _widened(
    found: Estimate, values: Array, tails: list[Tail], statistic: Callable[[Array, Array], float]
) -> Estimate:
    """With each end moved out by what a tail on that side would add."""
    low, high = found.low, found.high
    for value, probability in tails:
        even = np.full(len(values), 1 / len(values))
        with_tail = statistic(np.r_[values, value], np.r_[even * (1 - probability), probability])
        shift = with_tail - statistic(values, even)
        low += min(shift, 0.0)
        high += max(shift, 0.0)
    return Estimate(found.value, float(low), float(high))
