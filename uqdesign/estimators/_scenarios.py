"""Estimates from the rows of a table, each with its probability."""

import math

import numpy as np

from uqdesign.criteria import Measure
from uqdesign.estimators._estimator import Estimator
from uqdesign.operation import Operation, Policy
from uqdesign.statistics import (
    UNKNOWN,
    Estimate,
    exactly,
    moments,
    proportion_interval,
    skewed_mean_interval,
)
from uqdesign.support import Array


class EveryScenario(Estimator):
    """The table is all that can happen, which leaves no sampling error."""

    kind = "scenarios"

    def __init__(
        self,
        policy: Policy,
        operation: Operation,
        columns: list[str],
        method: str,
        probabilities: Array,
    ) -> None:
        super().__init__(policy, operation, columns, method)
        self._probabilities = probabilities
        kept = probabilities[self._operated]
        self.weights = kept / kept.sum() if kept.any() else np.full(len(kept), np.nan)

    def objective(self) -> Estimate:
        return exactly(moments(self._objective_terms(), self.weights).mean)

    def statistic(self, measure: Measure, output: str) -> Estimate:
        if not self.feasibility().value:
            return UNKNOWN
        return exactly(measure.of(self.values(output), self.weights))

    def proportion(self, hits: Array) -> Estimate:
        return exactly(self._probabilities[hits].sum() / self._probabilities.sum())


class HeldOutScenarios(EveryScenario):
    """Rows of unequal probability, taken as a sample of Kish's effective size."""

    def objective(self) -> Estimate:
        evened = skewed_mean_interval(self._evened(self._objective_terms()))
        return _about(super().objective(), evened)

    def statistic(self, measure: Measure, output: str) -> Estimate:
        evened = measure.estimate(self._evened(self.values(output)))
        return _about(super().statistic(measure, output), evened)

    def proportion(self, hits: Array) -> Estimate:
        effective_size = 1 / (self._probabilities @ self._probabilities)
        share = min(super().proportion(hits).value, 1.0)
        return proportion_interval(share * effective_size, effective_size)

    def _evened(self, values: Array) -> Array:
        """As many equally likely values as the effective sample size."""
        if self.weights is None or not np.isfinite(self.weights).any():
            return values[:0]
        count = round(1 / (self.weights @ self.weights))
        levels = (np.arange(count) + 0.5) / count
        return np.quantile(values, levels, weights=self.weights, method="inverted_cdf")


class FirstScenarios(EveryScenario):
    """The first rows of a table. They are not random, so they say nothing of the rest."""

    def __init__(
        self,
        policy: Policy,
        operation: Operation,
        columns: list[str],
        method: str,
        probabilities: Array,
    ) -> None:
        seen = probabilities[: len(operation)]
        super().__init__(policy, operation, columns, method, seen)
        self._share = float(seen.sum() / probabilities.sum())

    def objective(self) -> Estimate:
        return Estimate(super().objective().value, -math.inf, math.inf)

    def statistic(self, measure: Measure, output: str) -> Estimate:
        return Estimate(super().statistic(measure, output).value, -math.inf, math.inf)

    def proportion(self, hits: Array) -> Estimate:
        seen = super().proportion(hits).value if self._share else 0.0
        return Estimate(seen, seen * self._share, seen * self._share + 1 - self._share)


def _about(exact: Estimate, evened: Estimate) -> Estimate:
    """The weighted value, with the interval of the evened values stretched to reach it."""
    shift = exact.value - evened.value if math.isfinite(evened.value) else 0.0
    return Estimate(exact.value, evened.low + min(shift, 0.0), evened.high + max(shift, 0.0))
