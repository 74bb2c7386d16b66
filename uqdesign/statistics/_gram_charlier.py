"""The three-moment approximation to an output's distribution."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from uqdesign.statistics._moments import moments
from uqdesign.support import Array, html_table, warn

# A density that is negative over more of its area than this always draws a warning.
_NEGATIVE_MASS = 0.01
# With less skewness, the density turns negative only where it has underflowed to zero.
_LEAST_SKEWNESS = 1e-6
# The normal density underflows before this score. Clipping there keeps ∞·0 out of the series.
_FURTHEST_SCORE = 40


@dataclass(frozen=True)
class GramCharlier:
    """A distribution that is approximated from three moments (Eqs. 12 and 17).

    With no spread, it is a point mass.

    Attributes:
        mean: The mean.
        std: The standard deviation.
        skewness: The skewness.

    Examples:
        >>> import uqdesign as uq
        >>> series = uq.GramCharlier(mean=0.9, std=0.01, skewness=-0.3)
        >>> print(series.cdf(0.88).round(3), series.is_valid)
        0.031 True
    """

    mean: float
    std: float
    skewness: float

    def pdf(self, x: ArrayLike) -> Any:
        """The series as it stands: far out in the short tail it is negative.

        Args:
            x: A value, or an array of them.

        Returns:
            The density at each.
        """
        if self.std == 0:
            return np.where(np.asarray(x) == self.mean, np.inf, 0.0)[()]
        u = self._standardised(x)
        return _normal_density(u) * (1 + self.skewness / 6 * (u**3 - 3 * u)) / self.std

    def cdf(self, x: ArrayLike) -> Any:
        """The integral of `pdf` up to x, in closed form, kept within [0, 1].

        Args:
            x: A value, or an array of them.

        Returns:
            The probability of lying below each.
        """
        if self.std == 0:
            return np.where(np.asarray(x) >= self.mean, 1.0, 0.0)[()]
        return np.clip(self._integral(self._standardised(x)), 0, 1)

    @property
    def negative_mass(self) -> float:
        """The area of the density that lies below zero."""
        if not abs(self.skewness) > _LEAST_SKEWNESS:
            return 0.0
        # The density changes sign at the real roots of its cubic factor. Between two of them, its
        # integral falls by the negative area.
        roots = np.roots([self.skewness / 6, 0, -self.skewness / 2, 1])
        edges = self._integral(np.sort(roots[np.isreal(roots)].real))
        return float(sum(max(a - b, 0.0) for a, b in pairwise([0.0, *edges, 1.0])))

    @property
    def is_valid(self) -> bool:
        """Whether so little of the density is negative that it can stand for a distribution."""
        return self.negative_mass <= _NEGATIVE_MASS

    def _repr_html_(self) -> str:
        return html_table(pd.DataFrame(vars(self), index=["Gram–Charlier"]))

    def _standardised(self, x: ArrayLike) -> Array:
        return np.clip(
            (np.asarray(x, dtype=float) - self.mean) / self.std, -_FURTHEST_SCORE, _FURTHEST_SCORE
        )

    def _integral(self, u: Array) -> Array:
        return ndtr(u) - self.skewness / 6 * (u * u - 1) * _normal_density(u)


def checked_series(
    name: str, values: Array, weights: Array, doubtful: float = _NEGATIVE_MASS
) -> GramCharlier:
    """The series for an output, with a warning where its negative area passes `doubtful`."""
    series = GramCharlier(*moments(values, weights))
    if series.negative_mass > min(doubtful, _NEGATIVE_MASS):
        warn(
            f"The Gram–Charlier density of {name!r} is negative over "
            f"{series.negative_mass:.2%} of its area, at a skewness of {series.skewness:.2f}. "
            "Do not rely on its tails: go by the Monte Carlo values."
        )
    return series


def _normal_density(u: Array) -> Array:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)
