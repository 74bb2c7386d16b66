"""Moments and tail means of weighted values (Eq. 8)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.support import Array

# A spread below this share of the values' size is round-off: a few hundred machine epsilons.
ROUND_OFF = 1e-13
# Weights that fall short of a probability by this share of it reach it: 0.7 + 0.2 is under 0.9.
_SUM_ROUND_OFF = 1e-12


class Moments(NamedTuple):
    mean: float
    std: float
    skewness: float


def moments(values: Array, weights: Array | None = None) -> Moments:
    """Moments under weights that sum to one, or of a sample.

    A spread that is only round-off is reported as none. Negative weights can make the variance
    negative; the standard deviation is then NaN.
    """
    if len(values) == 0:
        return Moments(np.nan, np.nan, np.nan)

    with np.errstate(invalid="ignore", over="ignore"):
        mean = float(values.mean() if weights is None else weights @ values)
        deviations = values - mean
        if weights is None:
            weighted = deviations
            total = len(values)
        else:
            weighted = weights * deviations
            total = 1
        variance = float(weighted @ deviations) / total
        if abs(variance) <= (ROUND_OFF * mean) ** 2:
            return Moments(mean, 0.0, 0.0)
        std = float(np.sqrt(variance))
        third = float(np.einsum("i,i,i", weighted, deviations, deviations)) / total
        return Moments(mean, std, third / variance / std)


def moment_table(columns: Mapping[str, Array], weights: Array | None = None) -> pd.DataFrame:
    return pd.DataFrame(
        np.reshape([moments(values, weights) for values in columns.values()], (-1, 3)),
        index=pd.Index(list(columns), name="output"),
        columns=Moments._fields,
    )


def is_constant(values: Array, round_off: float = ROUND_OFF) -> bool:
    return bool(np.ptp(values) <= round_off * np.abs(values).max())


def quantile(values: Array, q: float, weights: Array | None = None) -> float:
    """Return the least of the values whose cumulative weight reaches q, without interpolating."""
    reached = q * (1 - _SUM_ROUND_OFF)
    return float(np.quantile(values, reached, weights=weights, method="inverted_cdf"))


def tail_terms(values: Array, q: float, upper: bool, weights: Array | None = None) -> Array:
    """Terms whose mean is the mean of the tail beyond the q-quantile (Rockafellar and Uryasev).

    This form stays right when the quantile falls on an atom.
    """
    return tail_terms_at(values, q, upper, quantile(values, q, weights))


def tail_terms_at(values: Array, q: float, upper: bool, threshold: float) -> Array:
    """Return the terms of `tail_terms`, with `threshold` in place of the q-quantile."""
    if upper:
        return threshold + np.maximum(values - threshold, 0) / (1 - q)
    return threshold - np.maximum(threshold - values, 0) / q


class Aversion(NamedTuple):
    """An objective: (1 − weight)·mean + weight·(mean of the worst `tail` share of the costs)."""

    tail: float = 1.0
    weight: float = 0.0

    def threshold(self, costs: Array, weights: Array | None = None) -> float:
        """Return the cost at which the worst `tail` share begins: the value at risk."""
        if not self.weight or not len(costs):
            return 0.0
        return quantile(costs, 1 - self.tail, weights)

    def terms_at(self, costs: Array, threshold: float) -> Array:
        """Return the objective's term for each cost, with the tail starting at `threshold`."""
        if not self.weight:
            return costs
        worst = tail_terms_at(costs, 1 - self.tail, upper=True, threshold=threshold)
        return (1 - self.weight) * costs + self.weight * worst

    def terms(self, costs: Array, weights: Array | None = None) -> Array:
        """Terms whose mean is the objective."""
        return self.terms_at(costs, self.threshold(costs, weights))

    def of(self, costs: Array, weights: Array) -> float:
        """Return the objective for these weighted costs."""
        return float(weights @ self.terms(costs, weights))


def carriers(values: Array) -> float:
    """Return how many of the values in effect carry their variance. They must not all be equal.

    This is Kish's effective sample size, with the squared deviations as the weights.
    """
    squares = ((values - values.mean()) / np.ptp(values)) ** 2
    return float(squares.sum() ** 2 / (squares @ squares))


def shares_between(values: Array, weights: Array, low: float, high: float) -> Array:
    """For each row of values, the weights of its mean between two of its quantiles."""
    order = np.argsort(values, axis=1)
    reached = np.clip(np.cumsum(weights[order], axis=1), low, high)
    shares = np.empty(values.shape)
    np.put_along_axis(shares, order, np.diff(reached, prepend=low, axis=1) / (high - low), axis=1)
    return shares
