"""Estimates with 95 % confidence intervals."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv, stdtrit

from uqdesign.statistics._moments import moments
from uqdesign.support import Array, figure, html_table

TAIL = 0.025


@dataclass(frozen=True, repr=False)
class Estimate:
    """A value and its 95 % confidence interval."""

    value: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        if self.low == self.high:
            return figure(self.value)
        return f"{figure(self.value)} (95 % interval {figure(self.low)} to {figure(self.high)})"

    def _repr_html_(self) -> str:
        return html_table(
            pd.DataFrame(
                {"value": self.value, "low": self.low, "high": self.high},
                index=["estimate, 95 % interval"],
            )
        )


UNKNOWN = Estimate(math.nan, -math.inf, math.inf)


def exactly(value: float) -> Estimate:
    return Estimate(float(value), float(value), float(value))


def complement(probability: Estimate) -> Estimate:
    return Estimate(1 - probability.value, 1 - probability.high, 1 - probability.low)


def mean_interval(values: Array) -> Estimate:
    """Student's interval."""
    n = len(values)
    if n < 2:
        return UNKNOWN
    with np.errstate(invalid="ignore"):
        mean = float(values.mean())
        deviations = values - mean
        half = float(stdtrit(n - 1, 1 - TAIL) * np.sqrt(deviations @ deviations / (n - 1) / n))
    return Estimate(mean, mean - half, mean + half)


def skewed_mean_interval(values: Array) -> Estimate:
    """Student's interval, with its end on the side of the long tail moved out (Hall, 1992)."""
    student, (_, std, skewness) = mean_interval(values), moments(values)
    if not (math.isfinite(student.high) and abs(skewness) > 1e-6):
        return student
    n, size = len(values), abs(skewness)
    t = stdtrit(n - 1, 1 - TAIL) / math.sqrt(n)
    reach = 3 * std * (1 - math.cbrt(1 - size * (t + size / (6 * n)))) / size
    end = student.value + math.copysign(reach, skewness)
    return Estimate(student.value, min(student.low, end), max(student.high, end))


def variance_interval(values: Array) -> Estimate:
    """The interval of the mean squared deviation, on a log scale. It assumes no normality."""
    n = len(values)
    if n < 4:
        return UNKNOWN
    squares = skewed_mean_interval((values - values.mean()) ** 2 * (n / (n - 1)))
    if squares.value == 0:
        return squares
    factor = math.exp(1 - squares.low / squares.value)
    return Estimate(
        squares.value, squares.value / factor, max(squares.value * factor, squares.high)
    )


def proportion_interval(hits: float, n: float, tail: float = TAIL) -> Estimate:
    """Clopper and Pearson's exact interval, which stays sound with no hits or no misses."""
    low = betaincinv(hits, n - hits + 1, tail) if hits > 0 else 0.0
    high = betaincinv(hits + 1, n - hits, 1 - tail) if hits < n else 1.0
    return Estimate(float(hits / n), float(low), float(high))
