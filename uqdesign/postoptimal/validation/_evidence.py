"""Estimates from operated samples."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.criteria import COST, Failure, Limit
from uqdesign.model import PointModel
from uqdesign.operation import Operation
from uqdesign.statistics import (
    UNKNOWN,
    Estimate,
    exactly,
    moment_table,
    moments,
    proportion_interval,
    skewed_mean_interval,
)
from uqdesign.support import Array


class Unseen(NamedTuple):
    """A value past all the samples, and the most probability that such values may have."""

    value: float
    probability: float


class Evidence:
    """From independent samples. Moments are conditional on feasible operation."""

    kind = "Monte Carlo"
    weights: Array | None = None
    """Those of `values`, where they are not all alike."""

    def __init__(
        self, operation: Operation, columns: list[str], model: PointModel, method: str
    ) -> None:
        self.method = method
        """How the samples were chosen, in words."""
        self.notes: list[str] = []
        self.unseen: dict[str, list[Unseen]] = {}
        """By output, or `COST`: what may lie beyond the samples."""
        self.searched = 0
        """At how many samples other starts were tried in vain."""
        self.count, self._sense, self._aversion = len(operation.status), model.sense, model.aversion
        self.solves = self.count
        """All the samples that were solved, of which `count` are random."""
        self._operated = operation.operated
        self._missing = self.count - int(np.count_nonzero(self._operated))
        self._rows = dict(zip([*columns, COST], operation.values, strict=True))
        self._cost = operation.values[-1]

    def values(self, output: str) -> Array:
        """An output at the samples that were operated."""
        return self._kept(self._rows[output])

    def spread(self, output: str) -> float:
        return moments(self.values(output), self.weights).std

    def objective(self) -> Estimate:
        found = skewed_mean_interval(terms := self._objective_terms())
        return self._allowing_for_unseen(COST, found, terms, lambda y, w: float(w @ y))

    def feasibility(self) -> Estimate:
        return self._proportion(self._operated)

    def moments(self, outputs: tuple[str, ...]) -> pd.DataFrame:
        return moment_table({name: self.values(name) for name in outputs})

    def statistic(self, limit: Limit) -> Estimate:
        values = self.values(limit.output)
        return self._allowing_for_unseen(
            limit.output, limit.estimate(values), values, limit.measure
        )

    def probability_below(self, output: str, x: float, failures_below: bool) -> Estimate:
        """With the samples that were not operated all on one side."""
        return self._proportion(self._below(output, x, failures_below))

    def failed(self, failure: Failure) -> Array:
        """Whether each sample did."""
        outside = failure.occurs(self._rows[failure.output]) if failure.output else False
        return outside | ~self._operated

    def _allowing_for_unseen(
        self, name: str, found: Estimate, values: Array, measure: Callable[[Array, Array], float]
    ) -> Estimate:
        low, high, even = found.low, found.high, np.full(len(values), 1 / max(len(values), 1))
        for value, probability in self.unseen.get(name, ()):
            if name == COST:
                threshold = self._aversion.threshold(self.values(COST))
                value = self._sense * float(self._aversion.terms_at(np.array(value), threshold))
            with_it = measure(np.r_[values, value], np.r_[even * (1 - probability), probability])
            shift = with_it - measure(values, even)
            low, high = low + min(shift, 0.0), high + max(shift, 0.0)
        return Estimate(found.value, float(low), float(high))

    def _objective_terms(self) -> Array:
        return self._sense * self._aversion.terms(self._kept(self._cost), self.weights)

    def _below(self, output: str, x: float, failures_below: bool) -> Array:
        values = self._rows[output]
        return (
            ~((values >= x) & self._operated) if failures_below else (values < x) & self._operated
        )

    def _kept(self, values: Array) -> Array:
        return values[self._operated] if self._missing else values

    def _proportion(self, hits: Array) -> Estimate:
        return proportion_interval(int(np.count_nonzero(hits)), self.count)


class Exact(Evidence):
    """Every scenario with its probability, which leaves no sampling error."""

    kind = "scenarios"

    def __init__(
        self, operation: Operation, columns: list[str], model: PointModel, weights: Array
    ) -> None:
        super().__init__(operation, columns, model, f"Exact over all {len(weights):,} scenarios")
        self._probabilities = weights
        kept = self._kept(weights)
        self.weights = kept / kept.sum() if kept.any() else np.full(len(kept), np.nan)

    def objective(self) -> Estimate:
        return exactly(moments(self._objective_terms(), self.weights).mean)

    def moments(self, outputs: tuple[str, ...]) -> pd.DataFrame:
        return moment_table({name: self.values(name) for name in outputs}, self.weights)

    def statistic(self, limit: Limit) -> Estimate:
        if not self.feasibility().value:
            return UNKNOWN
        return exactly(limit.measure(self.values(limit.output), self.weights))

    def _proportion(self, hits: Array) -> Estimate:
        return exactly(self._probabilities[hits].sum() / self._probabilities.sum())


class HeldOut(Exact):
    """Scenarios of unequal probability, as a sample. They count for Kish's effective number."""

    def objective(self) -> Estimate:
        return self._about(
            super().objective(), skewed_mean_interval(self._evened(self._objective_terms()))
        )

    def statistic(self, limit: Limit) -> Estimate:
        return self._about(
            super().statistic(limit), limit.estimate(self._evened(self.values(limit.output)))
        )

    def _proportion(self, hits: Array) -> Estimate:
        worth = 1 / (self._probabilities @ self._probabilities)
        return proportion_interval(min(super()._proportion(hits).value, 1.0) * worth, worth)

    def _evened(self, values: Array) -> Array:
        """As many equally likely values as these are worth."""
        if self.weights is None or not np.isfinite(self.weights).any():
            return values[:0]
        count = round(1 / (self.weights @ self.weights))
        levels = (np.arange(count) + 0.5) / count
        return np.quantile(values, levels, weights=self.weights, method="inverted_cdf")

    @staticmethod
    def _about(exact: Estimate, evened: Estimate) -> Estimate:
        shift = exact.value - evened.value if math.isfinite(evened.value) else 0.0
        return Estimate(exact.value, evened.low + min(shift, 0.0), evened.high + max(shift, 0.0))


class Unfinished(Exact):
    """The first scenarios of a table. They are not random, so they say nothing of the rest."""

    def __init__(
        self, operation: Operation, columns: list[str], model: PointModel, weights: Array
    ) -> None:
        done = len(operation.status)
        super().__init__(operation, columns, model, weights[:done])
        self._share = float(weights[:done].sum() / weights.sum())
        self.method = f"The first {done:,} of {len(weights):,} scenarios"
        self.notes.append(
            f"The time limit cut this validation short, after the first {done:,} of "
            f"{len(weights):,} scenarios. Its intervals allow for anything in the rest."
        )

    def objective(self) -> Estimate:
        return Estimate(super().objective().value, -math.inf, math.inf)

    def statistic(self, limit: Limit) -> Estimate:
        return Estimate(super().statistic(limit).value, -math.inf, math.inf)

    def _proportion(self, hits: Array) -> Estimate:
        seen = super()._proportion(hits).value if self._share else 0.0
        return Estimate(seen, seen * self._share, seen * self._share + 1 - self._share)
