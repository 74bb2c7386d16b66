"""Rules of equally weighted samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, softmax

from uqdesign.rules._rule import Rule
from uqdesign.support import Array, Stream, count, generator, settle_seed
from uqdesign.uncertainty import Inputs


@dataclass(frozen=True)
class _Sampling(Rule):
    n: int

    def __post_init__(self) -> None:
        what = f"The number of points (n) of {type(self).__name__}"
        object.__setattr__(self, "n", count(self.n, what))

    def _size(self, dimension: int) -> int:
        return self.n

    def _uniform(self, dimension: int) -> Array:
        """n points in the unit cube."""
        raise NotImplementedError

    def nodes(self, dimension: int) -> tuple[Array, Array]:
        return _scores(self._uniform(dimension)), np.full(self.n, 1 / self.n)


@dataclass(frozen=True)
class Hammersley(_Sampling):
    """Hammersley's points, their digits permuted in a fixed way.

    Without the permutation, the later columns of a short sequence are all but equal.
    """

    def _uniform(self, dimension: int) -> Array:
        from scipy.stats import qmc

        first = (np.arange(self.n)[:, None] + 0.5) / self.n
        if dimension == 1:
            return first
        halton = qmc.Halton(dimension - 1, rng=generator(0, Stream.RULE))
        return np.hstack([first, halton.random(self.n)])


@dataclass(frozen=True)
class RandomRule(_Sampling):
    """A sampling rule whose points depend on a seed."""

    seed: int | None = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "seed", settle_seed(self.seed))

    def _random(self) -> np.random.Generator:
        return generator(settle_seed(self.seed), Stream.RULE)


@dataclass(frozen=True)
class MonteCarlo(RandomRule):
    """Independent random samples."""

    def _uniform(self, dimension: int) -> Array:
        return self._random().random((self.n, dimension))


@dataclass(frozen=True)
class LatinHypercube(RandomRule):
    """Random samples, one in each of n equally likely strata of every parameter."""

    def _uniform(self, dimension: int) -> Array:
        from scipy.stats import qmc

        return qmc.LatinHypercube(dimension, rng=self._random()).random(self.n)


@dataclass(frozen=True)
class Sobol(RandomRule):
    """A scrambled Sobol sequence, which is most even when n is a power of two."""

    def _uniform(self, dimension: int) -> Array:
        return sobol_uniform(self.n, dimension, self._random())


def sobol_values(inputs: Inputs, n: int, *streams: np.random.Generator) -> Array:
    """Parameter values from a scrambled Sobol sequence of n points for each stream, in turn."""
    uniform = [sobol_uniform(n, inputs.dimension, random) for random in streams]
    return inputs.from_scores(_scores(np.vstack(uniform)))


def sobol_scores(n: int, dimension: int, random: np.random.Generator) -> Array:
    return _scores(sobol_uniform(n, dimension, random))


def sobol_uniform(n: int, dimension: int, random: np.random.Generator) -> Array:
    from scipy.stats import qmc

    # The sequence lies on a grid of 2⁻³⁰ that includes zero: take the middle of each cell.
    sequence = qmc.Sobol(min(dimension, qmc.Sobol.MAXDIM), rng=random)
    uniform = sequence.random_base2((n - 1).bit_length())[:n] + 2.0**-31
    if further := dimension - sequence.d:
        return np.hstack([uniform, qmc.LatinHypercube(further, rng=random).random(n)])
    return uniform


def _scores(uniform: Array) -> Array:
    return ndtri(np.clip(uniform, 2.0**-53, 1 - 2.0**-53))


@dataclass(frozen=True)
class WideSobol(RandomRule):
    """A Sobol sequence of a wider spread, weighted back, with more points in the tails."""

    @staticmethod
    def spread(dimension: int) -> float:
        """The weights then leave about half of the points' worth, in any dimension."""
        return min(1 + 0.9 / math.sqrt(dimension), 1.8)

    def nodes(self, dimension: int) -> tuple[Array, Array]:
        spread = self.spread(dimension)
        scores = spread * sobol_scores(self.n, dimension, self._random())
        weights = softmax(-(scores**2).sum(axis=1) * (1 - spread**-2) / 2)
        return scores, weights
