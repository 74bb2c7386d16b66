"""Mixtures of normal densities in independent normal scores, to draw samples from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.rules import sobol_scores
from uqdesign.support import Array

# A round Gaussian is sampled evenly along this many axes. A Sobol sequence gains little past that.
_MOST_EVEN_AXES = 16
# A point belongs to a centre's region if it lies this share of the way out in the same direction.
_REGION_REACH = 0.85


class Gaussian(NamedTuple):
    """A normal density with these `spreads` along orthonormal `axes`, a row each."""

    centre: Array
    axes: Array
    spreads: Array
    rest: float = 1.0
    """The spread in every other direction."""

    @classmethod
    def round(cls, centre: Array, spread: float = 1.0) -> "Gaussian":
        """Return an isotropic Gaussian, whose first axis points from the origin to its centre."""
        axes = np.eye(min(len(centre), _MOST_EVEN_AXES), len(centre))
        if centre.any():
            axes = np.linalg.qr(np.vstack([centre, axes[:-1]]).T)[0].T
        return cls(centre, axes, np.full(len(axes), spread), spread)

    def covers(self, scores: Array) -> Array:
        """Whether each point lies most of the way out towards this centre, and so in its region."""
        return scores @ self.centre >= _REGION_REACH * self.centre @ self.centre

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Return samples: from a Sobol sequence along the axes, and random in other directions.

        The sequence is most even along the first axis.
        """
        offsets = self.rest * random.standard_normal((count, len(self.centre)))
        along = self.spreads * sobol_scores(count, len(self.axes), random)
        return self.centre + offsets + (along - offsets @ self.axes.T) @ self.axes

    def log_density(self, scores: Array) -> Array:
        """Return the log density, without the constant that all normal densities share."""
        offsets = scores - self.centre
        others = len(self.centre) - len(self.axes)
        squares = np.einsum("ij,ij->i", offsets, offsets) / self.rest**2
        if (self.spreads != self.rest).any():
            squares += (offsets @ self.axes.T) ** 2 @ (self.spreads**-2.0 - self.rest**-2)
        return -squares / 2 - np.log(self.spreads).sum() - others * math.log(self.rest)


class Mixture(NamedTuple):
    """A deterministic mixture: a fixed number of samples from each of some Gaussians."""

    gaussians: tuple[Gaussian, ...] = ()
    counts: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, gaussians: Sequence[Gaussian], shares: Sequence[float] | Array, count: int
    ) -> "Mixture":
        """Return the mixture that divides `count` samples among the Gaussians by their shares."""
        ends = np.rint(count * np.cumsum(shares) / np.sum(shares)).astype(int)
        counts = np.diff(ends, prepend=0).tolist()
        kept = [k for k, n in enumerate(counts) if n]
        return cls(tuple(gaussians[k] for k in kept), tuple(counts[k] for k in kept))

    def joined(self, other: "Mixture") -> "Mixture":
        return Mixture(self.gaussians + other.gaussians, self.counts + other.counts)

    def draw(self, random: np.random.Generator) -> Array:
        parts = zip(self.gaussians, self.counts, strict=True)
        return np.vstack([gaussian.draw(count, random) for gaussian, count in parts])

    def weights(self, scores: Array) -> Array:
        """Return the importance weights: the probability that each of its samples stands for.

        By the balance heuristic, that is the standard normal density over the sum of every
        Gaussian's density times its count.
        """
        log_sum = np.full(len(scores), -np.inf)
        for gaussian, count in zip(self.gaussians, self.counts, strict=True):
            log_sum = np.logaddexp(log_sum, math.log(count) + gaussian.log_density(scores))
        return np.exp(-np.einsum("ij,ij->i", scores, scores) / 2 - log_sum)
