"""Estimates with 95 % confidence intervals."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv, stdtrit

from uqdesign.statistics._moments import moments
from uqdesign.support import Array, figure, html_table

# The probability that a 95 % interval leaves out on each side.
TAIL = 0.025
# With less skewness, Hall's correction is negligible, and its formula divides by almost zero.
_LEAST_SKEWNESS = 1e-6


@dataclass(frozen=True, repr=False)
class Estimate:
    """A value and its 95 % confidence interval.

    Attributes:
        value: The estimate.
        low: The lower end of its interval.
        high: The upper end of its interval.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> solution = uq.solve(tank.problem, uq.SC51())
        >>> validation = uq.validate(solution, samples=20_000)
        >>> below = validation.probability_below("x", 0.85)
        >>> below.low < below.value < below.high
        True
    """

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


# The estimate where there are too few values for an interval.
UNKNOWN = Estimate(math.nan, -math.inf, math.inf)


def exactly(value: float) -> Estimate:
    """Return an estimate that has no sampling error."""
    return Estimate(float(value), float(value), float(value))


def complement(probability: Estimate) -> Estimate:
    """Return the estimate of one minus this probability."""
    return Estimate(1 - probability.value, 1 - probability.high, 1 - probability.low)


def mean_interval(values: Array, tail: float = TAIL) -> Estimate:
    """Return the mean of independent samples, with Student's interval."""
    n = len(values)
    if n < 2:
        return UNKNOWN
    with np.errstate(invalid="ignore"):
        mean = float(values.mean())
        deviations = values - mean
        half = float(stdtrit(n - 1, 1 - tail) * np.sqrt(deviations @ deviations / (n - 1) / n))
    return Estimate(mean, mean - half, mean + half)


def skewed_mean_interval(values: Array, tail: float = TAIL) -> Estimate:
    """Return the mean of independent samples, with an interval that allows for their skewness.

    It is Student's interval, with the end on the side of the long tail moved out by Hall's cubic
    transformation (1992).
    """
    student = mean_interval(values, tail)
    _, std, skewness = moments(values)
    if not (math.isfinite(student.high) and abs(skewness) > _LEAST_SKEWNESS):
        return student
    n = len(values)
    size = abs(skewness)
    t = stdtrit(n - 1, 1 - tail) / math.sqrt(n)
    reach = 3 * std * (1 - math.cbrt(1 - size * (t + size / (6 * n)))) / size
    end = student.value + math.copysign(reach, skewness)
    return Estimate(student.value, min(student.low, end), max(student.high, end))


def variance_interval(values: Array, tail: float = TAIL) -> Estimate:
    """Return the sample variance, with an interval that does not assume normality.

    The variance is the mean of the squared deviations. The interval of that mean is carried over to
    a log scale, so that it stays positive.
    """
    n = len(values)
    if n < 4:
        return UNKNOWN
    squares = skewed_mean_interval((values - values.mean()) ** 2 * (n / (n - 1)), tail)
    if squares.value == 0:
        return squares
    factor = math.exp(1 - squares.low / squares.value)
    return Estimate(
        squares.value, squares.value / factor, max(squares.value * factor, squares.high)
    )


def proportion_interval(hits: float, n: float, tail: float = TAIL) -> Estimate:
    """Return the share of hits in n trials, with Clopper and Pearson's exact interval.

    That interval stays sound with no hits or no misses.
    """
    low = betaincinv(hits, n - hits + 1, tail) if hits > 0 else 0.0
    high = betaincinv(hits + 1, n - hits, 1 - tail) if hits < n else 1.0
    return Estimate(float(hits / n), float(low), float(high))
