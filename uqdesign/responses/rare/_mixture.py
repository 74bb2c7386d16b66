"""Mixtures of normal densities in independent normal scores, to draw samples from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.rules import sobol_scores
from uqdesign.support import Array

# With no more dimensions than this, a Sobol sequence fills them all.
_MOST_FILLED = 16
_BEHIND = 0.85


class Gaussian(NamedTuple):
    """A normal density with these `spreads` along orthonormal `axes`, a row each."""

    centre: Array
    axes: Array
    spreads: Array
    rest: float = 1.0
    """The spread in every other direction."""

    @classmethod
    def round(cls, centre: Array, spread: float = 1.0) -> "Gaussian":
        """Alike in all directions. Its first axis leads to the centre."""
        axes = np.eye(min(len(centre), _MOST_FILLED), len(centre))
        if centre.any():
            axes = np.linalg.qr(np.vstack([centre, axes[:-1]]).T)[0].T
        return cls(centre, axes, np.full(len(axes), spread), spread)

    def hides(self, scores: Array) -> Array:
        """Whether each lies most of the way out in this direction, and so in this region."""
        return scores @ self.centre >= _BEHIND * self.centre @ self.centre

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Evenly along the axes, the first most of all."""
        offsets = self.rest * random.standard_normal((count, len(self.centre)))
        along = self.spreads * sobol_scores(count, len(self.axes), random)
        return self.centre + offsets + (along - offsets @ self.axes.T) @ self.axes

    def log_density(self, scores: Array) -> Array:
        """Less the constant that all normal densities share."""
        offsets, others = scores - self.centre, len(self.centre) - len(self.axes)
        squares = np.einsum("ij,ij->i", offsets, offsets) / self.rest**2
        if (self.spreads != self.rest).any():
            squares += (offsets @ self.axes.T) ** 2 @ (self.spreads**-2.0 - self.rest**-2)
        return -squares / 2 - np.log(self.spreads).sum() - others * math.log(self.rest)


class Mixture(NamedTuple):
    """So many samples from each bell."""

    bells: tuple[Gaussian, ...] = ()
    counts: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, bells: Sequence[Gaussian], shares: Sequence[float] | Array, count: int
    ) -> "Mixture":
        ends = np.rint(count * np.cumsum(shares) / np.sum(shares)).astype(int)
        counts = np.diff(ends, prepend=0).tolist()
        kept = [k for k, n in enumerate(counts) if n]
        return cls(tuple(bells[k] for k in kept), tuple(counts[k] for k in kept))

    def joined(self, other: "Mixture") -> "Mixture":
        return Mixture(self.bells + other.bells, self.counts + other.counts)

    def draw(self, random: np.random.Generator) -> Array:
        return np.vstack([bell.draw(count, random) for bell, count in zip(*self, strict=True)])

    def weights(self, scores: Array) -> Array:
        """The probability that each of its samples stands for."""
        drawn = np.full(len(scores), -np.inf)
        for bell, count in zip(*self, strict=True):
            drawn = np.logaddexp(drawn, math.log(count) + bell.log_density(scores))
        return np.exp(-np.einsum("ij,ij->i", scores, scores) / 2 - drawn)
