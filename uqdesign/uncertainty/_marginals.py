"""Distributions of one parameter, each a map to and from standard normal scores."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.errors import InputError
from uqdesign.support import Array, number, positive


class Marginal(ABC):
    """The distribution of one parameter. `mean` and `std` may be infinite or NaN."""

    mean: float
    std: float
    discrete = False

    def _keep_plain_numbers(self) -> None:
        """So that one of numpy's prints as any other does."""
        vars(self).update({k: x.item() for k, x in vars(self).items() if isinstance(x, np.generic)})

    @abstractmethod
    def from_scores(self, scores: Array) -> Array:
        """The values that have the same cumulative probability as these normal scores."""

    @abstractmethod
    def to_scores(self, values: Array) -> Array:
        """The inverse of `from_scores`."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The least and the greatest possible value. Either may be infinite."""


@dataclass(frozen=True)
class Normal(Marginal):
    """A normal distribution.

    Args:
        mean: The mean.
        std: The standard deviation.

    Examples:
        >>> import uqdesign as uq
        >>> inputs = uq.Uncertainty({"flow": uq.Normal(10, 1)})
        >>> print(inputs.mean["flow"], inputs.std["flow"].round(2))
        10.0 1.0
    """

    mean: float
    std: float

    def __post_init__(self) -> None:
        number(self.mean, "The mean of a Normal")
        positive(self.std, "The standard deviation (std) of a Normal")
        self._keep_plain_numbers()

    def from_scores(self, scores: Array) -> Array:
        return self.mean + self.std * scores

    def to_scores(self, values: Array) -> Array:
        return (values - self.mean) / self.std

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf


@dataclass(frozen=True)
class Constant(Marginal):
    """What a column of data that never varies is fitted with."""

    mean: float
    std = 0.0

    def from_scores(self, scores: Array) -> Array:
        return np.full(np.shape(scores), self.mean)

    def to_scores(self, values: Array) -> Array:
        return np.zeros(np.shape(values))

    @property
    def support(self) -> tuple[float, float]:
        return self.mean, self.mean


@dataclass(frozen=True)
class LogNormal(Marginal):
    """A lognormal distribution, by the mean and standard deviation of the variable itself.

    Args:
        mean: The mean of the variable itself, and not of its logarithm.
        std: Likewise its standard deviation.

    Examples:
        >>> import uqdesign as uq
        >>> inputs = uq.Uncertainty({"flow": uq.LogNormal(2, 0.4)})
        >>> print(inputs.mean["flow"], inputs.std["flow"].round(2))
        2.0 0.4
    """

    mean: float
    std: float

    def __post_init__(self) -> None:
        positive(self.mean, "The mean of a LogNormal")
        positive(self.std, "The standard deviation (std) of a LogNormal")
        self._keep_plain_numbers()

    @property
    def _logarithm(self) -> Normal:
        """The distribution of the variable's logarithm."""
        variance = math.log1p((self.std / self.mean) ** 2)
        return Normal(math.log(self.mean) - variance / 2, math.sqrt(variance))

    def from_scores(self, scores: Array) -> Array:
        return np.exp(self._logarithm.from_scores(scores))

    def to_scores(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self._logarithm.to_scores(np.log(np.maximum(values, 0)))

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


class _Bounded(Marginal):
    low: float
    high: float

    def _check_range(self) -> None:
        self._keep_plain_numbers()
        kind = type(self).__name__
        if number(self.low, f"low of a {kind}") >= number(self.high, f"high of a {kind}"):
            raise InputError(f"A {kind} needs low < high, but has {self.low} and {self.high}.")

    def _fraction(self, values: Array) -> Array:
        """Return how far each value lies from `low` to `high`, from zero to one."""
        return np.clip((values - self.low) / (self.high - self.low), 0, 1)

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high


@dataclass(frozen=True)
class Uniform(_Bounded):
    """A uniform distribution.

    Args:
        low: The least value.
        high: The greatest value.

    Examples:
        >>> import uqdesign as uq
        >>> inputs = uq.Uncertainty({"flow": uq.Uniform(8, 12)})
        >>> print(inputs.mean["flow"], inputs.std["flow"].round(2))
        10.0 1.15
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self._check_range()
        object.__setattr__(self, "mean", (self.low + self.high) / 2)
        object.__setattr__(self, "std", (self.high - self.low) / math.sqrt(12))

    def from_scores(self, scores: Array) -> Array:
        return self.low + (self.high - self.low) * ndtr(scores)

    def to_scores(self, values: Array) -> Array:
        return ndtri(self._fraction(values))


@dataclass(frozen=True)
class Triangular(_Bounded):
    """A triangular distribution.

    Args:
        low: The least value.
        mode: The most likely value.
        high: The greatest value.

    Examples:
        >>> import uqdesign as uq
        >>> inputs = uq.Uncertainty({"flow": uq.Triangular(8, 9, 13)})
        >>> print(inputs.mean["flow"], inputs.std["flow"].round(2))
        10.0 1.08
    """

    low: float
    mode: float
    high: float

    def __post_init__(self) -> None:
        self._check_range()
        if not self.low <= number(self.mode, "The mode of a Triangular") <= self.high:
            raise InputError(
                f"The mode of a Triangular must lie from low ({self.low}) to high ({self.high}), "
                f"but is {self.mode}."
            )
        peak = self._peak
        width = self.high - self.low
        object.__setattr__(self, "mean", (self.low + self.mode + self.high) / 3)
        object.__setattr__(self, "std", width * math.sqrt((1 - peak + peak**2) / 18))

    @property
    def _peak(self) -> float:
        """How far the mode lies from `low` to `high`, which is also the probability below it."""
        return (self.mode - self.low) / (self.high - self.low)

    def from_scores(self, scores: Array) -> Array:
        peak = self._peak
        below = ndtr(scores)
        rising = np.sqrt(below * peak)
        falling = 1 - np.sqrt(ndtr(-scores) * (1 - peak))
        fraction = np.where(below < peak, rising, falling)
        return self.low + (self.high - self.low) * fraction

    def to_scores(self, values: Array) -> Array:
        peak = self._peak
        x = self._fraction(values)
        # With the mode at an end, one side has no width, and must not divide by zero.
        rising = x**2 / (peak or 1)
        falling = 1 - (1 - x) ** 2 / ((1 - peak) or 1)
        return ndtri(np.where(x < peak, rising, falling))
