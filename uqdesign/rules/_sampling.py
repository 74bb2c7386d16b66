"""Rules of equally weighted samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, softmax

from uqdesign.rules._rule import Rule
from uqdesign.support import Array, Stream, count, generator, settle_seed
from uqdesign.uncertainty import Inputs

# scipy's Sobol points lie on a grid of 2⁻³⁰ that includes zero, whose normal score is infinite.
# Adding this moves each to the middle of its cell.
_HALF_SOBOL_CELL = 2.0**-31
# The gap between one and the float below it. Probabilities stay this far from zero and one.
_SMALLEST_TAIL = 2.0**-53
# `WideSobol` widens its spread by this over √dimension, which about halves the effective sample
# size.
_WIDENING = 0.9
# In one dimension that would widen it more than the tails need, so the spread stops here.
_WIDEST_SPREAD = 1.8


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

    Args:
        n: The number of points.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.Hammersley(64).points(tank.inputs))
        64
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
    """Independent random samples.

    Args:
        n: The number of points.
        seed: Fixes every random result. None draws a fresh seed.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.MonteCarlo(64).points(tank.inputs))
        64
    """

    def _uniform(self, dimension: int) -> Array:
        return self._random().random((self.n, dimension))


@dataclass(frozen=True)
class LatinHypercube(RandomRule):
    """Random samples, one in each of n equally likely strata of every parameter.

    Args:
        n: The number of points.
        seed: Fixes every random result. None draws a fresh seed.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.LatinHypercube(64).points(tank.inputs))
        64
    """

    def _uniform(self, dimension: int) -> Array:
        from scipy.stats import qmc

        return qmc.LatinHypercube(dimension, rng=self._random()).random(self.n)


@dataclass(frozen=True)
class Sobol(RandomRule):
    """A scrambled Sobol sequence, which is most even when n is a power of two.

    Args:
        n: The number of points.
        seed: Fixes every random result. None draws a fresh seed.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.Sobol(64).points(tank.inputs))
        64
    """

    def _uniform(self, dimension: int) -> Array:
        return sobol_uniform(self.n, dimension, self._random())


def sobol_values(inputs: Inputs, n: int, *streams: np.random.Generator) -> Array:
    """Parameter values from a scrambled Sobol sequence of n points for each stream, in turn."""
    uniform = [sobol_uniform(n, inputs.dimension, random) for random in streams]
    return inputs.from_scores(_scores(np.vstack(uniform)))


def sobol_scores(n: int, dimension: int, random: np.random.Generator) -> Array:
    """Return n rows of standard normal scores from a scrambled Sobol sequence."""
    return _scores(sobol_uniform(n, dimension, random))


def sobol_uniform(n: int, dimension: int, random: np.random.Generator) -> Array:
    """Return the first n points of a scrambled Sobol sequence in the open unit cube.

    Any dimensions past those that scipy's sequence has are filled by a Latin hypercube.
    """
    from scipy.stats import qmc

    sequence = qmc.Sobol(min(dimension, qmc.Sobol.MAXDIM), rng=random)
    # scipy warns unless it draws a power of two.
    exponent = (n - 1).bit_length()
    uniform = sequence.random_base2(exponent)[:n] + _HALF_SOBOL_CELL
    further = dimension - sequence.d
    if further:
        return np.hstack([uniform, qmc.LatinHypercube(further, rng=random).random(n)])
    return uniform


def _scores(uniform: Array) -> Array:
    return ndtri(np.clip(uniform, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


@dataclass(frozen=True)
class WideSobol(RandomRule):
    """Importance sampling from a wider normal distribution, with more points in the tails."""

    @staticmethod
    def spread(dimension: int) -> float:
        """Return the spread at which the effective sample size is about half of the points."""
        return min(1 + _WIDENING / math.sqrt(dimension), _WIDEST_SPREAD)

    def nodes(self, dimension: int) -> tuple[Array, Array]:
        spread = self.spread(dimension)
        scores = spread * sobol_scores(self.n, dimension, self._random())
        # Each weight is the ratio of the standard normal density to the wider one, normalised.
        weights = softmax(-(scores**2).sum(axis=1) * (1 - spread**-2) / 2)
        return scores, weights
