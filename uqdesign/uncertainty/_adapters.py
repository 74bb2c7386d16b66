"""scipy.stats and chaospy distributions as marginals."""

import sys
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.errors import InputError
from uqdesign.support import Array
from uqdesign.uncertainty._marginals import Marginal, Normal, Uniform

# Below this, 1 - p rounds to one, where a quantile may be infinite.
_SMALLEST_TAIL = 2.0**-53
# A distribution is a Normal or a Uniform if their quantiles agree to this many standard deviations.
_SAME_QUANTILES = 1e-9
# It is compared with a Uniform if its width is that of one, to this many standard deviations.
_SAME_WIDTH = 1e-6
# scipy's discrete quantiles are sound at this tail probability, so further ones are checked by it.
_RELIABLE_TAIL = 1e-3
# A tail is unbounded if it moves by this many standard deviations from a normal score of 5 to 6.
_UNBOUNDED_GROWTH = 0.02


def as_marginal(name: str, distribution: object) -> Marginal:
    """The marginal of the parameter `name`, from whatever the user gave for it."""
    if isinstance(distribution, Marginal):
        return distribution
    # A user who holds one of chaospy's distributions has imported it already.
    chaospy = sys.modules.get("chaospy")
    adapter: type[_Adapter]
    if chaospy is not None and isinstance(distribution, chaospy.Distribution):
        adapter = _Chaospy
    elif hasattr(distribution, "ppf") and hasattr(distribution, "isf"):
        adapter = _FrozenScipy
    elif hasattr(distribution, "icdf") and hasattr(distribution, "iccdf"):
        adapter = _ScipyVariable
    else:
        raise InputError(
            f"The distribution of {name!r} is {distribution!r}. Give a Normal, LogNormal, Uniform "
            "or Triangular, or a univariate distribution from scipy.stats or chaospy."
        )
    try:
        with np.errstate(all="ignore"):
            return adapter(distribution).checked()
    except (TypeError, ValueError, AssertionError) as error:
        raise InputError(f"The distribution of {name!r} is not valid: {error}") from error


class _Adapter(Marginal):
    """Another library's distribution, `source`, which is used through its quantiles."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def checked(self) -> Marginal:
        """Check that the quantiles increase, and return the marginal to use.

        That is an equal Normal or Uniform if there is one, since those have exact Gauss nodes.
        """
        scores = np.array([-4, -2, -0.5, 0, 0.5, 2, 4])
        values = self.from_scores(scores)
        self._set_moments()
        if not np.isfinite(values).all() or (np.diff(values) < 0).any() or self.std == 0:
            raise ValueError(
                "its quantiles do not increase. Is its standard deviation or scale positive, and "
                "are its other arguments in range?"
            )
        if not self.discrete and np.isfinite([self.mean, self.std]).all():
            low, high = self.support
            twin = self._twin(low, high)
            tolerance = _SAME_QUANTILES * self.std
            if np.allclose(twin.from_scores(scores), values, rtol=0, atol=tolerance):
                return twin
        return self

    def _twin(self, low: float, high: float) -> Marginal:
        """Return the Uniform or the Normal that this distribution might equal."""
        if abs(high - low - 12**0.5 * self.std) < _SAME_WIDTH * self.std:
            return Uniform(low, high)
        return Normal(self.mean, self.std)

    def _set_moments(self) -> None:
        raise NotImplementedError

    def from_scores(self, scores: Array) -> Array:
        # Each tail is computed from its own side, since 1 - p rounds away the upper one.
        tail = np.maximum(ndtr(-np.abs(scores)), _SMALLEST_TAIL)
        upper = scores > 0
        values = np.empty(np.shape(scores))
        values[upper] = self._quantile_above(tail[upper])
        values[~upper] = self._quantile_below(tail[~upper])
        return values

    def _quantile_below(self, tail: Array) -> Array:
        raise NotImplementedError

    def _quantile_above(self, tail: Array) -> Array:
        return self._quantile_below(1 - tail)

    def to_scores(self, values: Array) -> Array:
        return ndtri(self.source.cdf(values))

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.source.support()
        return float(low), float(high)

    def __repr__(self) -> str:
        return " ".join(str(self.source).split())


class _FrozenScipy(_Adapter):
    """scipy's classic distributions, such as `scipy.stats.norm(0, 1)`."""

    def _set_moments(self) -> None:
        self.mean = float(self.source.mean())
        self.std = float(self.source.std())
        self.discrete = hasattr(self.source, "pmf")

    def _quantile_below(self, tail: Array) -> Array:
        return self.source.ppf(tail)

    def _quantile_above(self, tail: Array) -> Array:
        values = self.source.isf(tail)
        if not hasattr(self.source, "pmf"):
            return values
        # Where probabilities sum to just under one, scipy wraps round to the least value.
        wrapped = values < self.source.isf(np.maximum(tail, _RELIABLE_TAIL))
        return np.where(wrapped, self.support[1], values)

    def __repr__(self) -> str:
        if not hasattr(self.source, "dist"):
            return type(self.source).__name__
        arguments = [f"{value:.6g}" for value in self.source.args]
        arguments += [f"{key}={value:.6g}" for key, value in self.source.kwds.items()]
        return f"{self.source.dist.name}({', '.join(arguments)})"


class _ScipyVariable(_Adapter):
    """scipy's newer random variables, such as `scipy.stats.Normal(mu=0, sigma=1)`."""

    def _set_moments(self) -> None:
        self.mean = float(self.source.mean())
        self.std = float(self.source.standard_deviation())
        # Asking for the pmf of a truncated or transformed variable recurses without end.
        self.discrete = any("Discrete" in kind.__name__ for kind in type(self.source).__mro__)

    def _quantile_below(self, tail: Array) -> Array:
        return self.source.icdf(tail)

    def _quantile_above(self, tail: Array) -> Array:
        try:
            return self.source.iccdf(tail)
        except TypeError:
            # Some releases of scipy fail so, far in a tail that has no formula of its own.
            return self.source.icdf(1 - tail)


class _Chaospy(_Adapter):
    def __init__(self, source: Any) -> None:
        if len(source) != 1 or source.stochastic_dependent:
            raise ValueError("it is multivariate. Give each parameter its own, and a correlation.")
        super().__init__(source)
        self.discrete = bool(source.interpret_as_integer)

    def _set_moments(self) -> None:
        # From the quantiles, since chaospy's own moments fail on variables far from the origin.
        self.mean, self.std = moments_from_quantiles(self)

    def _quantile_below(self, tail: Array) -> Array:
        values = np.ravel(self.source.inv(tail)) if len(tail) else tail
        return np.round(values) if self.discrete else values

    @property
    def support(self) -> tuple[float, float]:
        # chaospy reports finite ends even for an unbounded distribution, so the tails are probed.
        far, near, near_high, far_high = self.from_scores(np.array([-6.0, -5.0, 5.0, 6.0]))
        slack = _UNBOUNDED_GROWTH * self.std
        low = -np.inf if near - far > slack else float(self.source.lower[0])
        high = np.inf if far_high - near_high > slack else float(self.source.upper[0])
        return low, high


def moments_from_quantiles(marginal: Marginal) -> tuple[float, float]:
    """Return the mean and the standard deviation, by integration over a grid of normal scores."""
    scores, weights = score_grid(reach=8, size=16_001)
    values = marginal.from_scores(scores)
    mean = float(weights @ values)
    if not np.ptp(values):
        return mean, 0.0
    return mean, float(np.sqrt(weights @ (values - mean) ** 2))


def score_grid(reach: float, size: int) -> tuple[Array, Array]:
    """Return `size` evenly spaced normal scores within ±`reach`, and their weights.

    This is the trapezoidal rule, which converges very fast on smooth functions.
    """
    scores = np.linspace(-reach, reach, size)
    weights = np.exp(-(scores**2) / 2)
    return scores, weights / weights.sum()
