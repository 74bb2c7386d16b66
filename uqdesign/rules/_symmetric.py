"""Fully symmetric cubatures for normal variables (Stroud, 1971)."""

import functools
from dataclasses import dataclass

import numpy as np

from uqdesign.errors import InputError
from uqdesign.rules._gauss import ProductGauss
from uqdesign.rules._rule import Cubature, Points
from uqdesign.support import Array
from uqdesign.uncertainty import Inputs

# The search for an orthogonal array keeps a table as long as the rule, which grows too large here.
_MOST_THINNED_DIMENSION = 150
# A rule of degree 5 needs every five columns of the cube to be balanced.
_ARRAY_STRENGTH = 5


class _Symmetric(Cubature):
    """These formulas need three dimensions. Below that, a Gauss rule of their degree serves."""

    _low_dimensions: ProductGauss

    def _formula(self, n: int) -> tuple[Array, Array]:
        raise NotImplementedError

    def nodes(self, dimension: int) -> tuple[Array, Array]:
        if dimension < 3:
            return self._low_dimensions.nodes(dimension)
        return self._formula(dimension)

    def _points(self, inputs: Inputs) -> Points:
        if inputs.dimension < 3:
            return self._low_dimensions._points(inputs)
        return super()._points(inputs)


@dataclass(frozen=True)
class SC51(_Symmetric):
    """The specialised cubature SC5,1 (Eq. A.9): degree 5 from 2ⁿ + 2n points.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.SC51().points(tank.inputs))
        9
    """

    _low_dimensions = ProductGauss(3)

    def _size(self, dimension: int) -> int:
        return 2**dimension + 2 * dimension

    def _corners(self, n: int) -> Array:
        return _cube(n)

    def _formula(self, n: int) -> tuple[Array, Array]:
        corners = self._corners(n)
        axis_nodes = _axes(n) * np.sqrt((n + 2) / 2)
        axis_weight = 4 / (n + 2) ** 2
        corner_nodes = corners * np.sqrt((n + 2) / (n - 2))
        corner_weight = ((n - 2) / (n + 2)) ** 2 / len(corners)
        return _stack([(axis_nodes, axis_weight), (corner_nodes, corner_weight)])


@dataclass(frozen=True)
class ThinnedSC51(SC51):
    """SC5,1 with its cube thinned: degree 5 and positive weights from 548 points in 18 dimensions.

    Degree 5 needs only that every five columns of the cube be balanced, so a two-level orthogonal
    array of strength 5 stands in for it. Up to five dimensions it is SC5,1 itself.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.ThinnedSC51().points(tank.inputs))
        9
    """

    def _size(self, dimension: int) -> int:
        if dimension > _MOST_THINNED_DIMENSION:
            raise InputError(
                f"{self!r} takes up to {_MOST_THINNED_DIMENSION} parameters. Use Sobol(4096)."
            )
        return 2 ** _independent_columns(dimension)[-1].bit_length() + 2 * dimension

    def _corners(self, n: int) -> Array:
        """Return the rows of the orthogonal array, with entries of ±1."""
        columns = _independent_columns(n)
        runs = np.arange(2 ** columns[-1].bit_length())
        # Each entry is the inner product, over GF(2), of its row's number and its column's vector.
        parities = np.bitwise_count(runs[:, None] & np.array(columns)) & 1
        return 1.0 - 2 * parities


@dataclass(frozen=True)
class Stroud7(_Symmetric):
    """Stroud's rule 7-2: degree 7 from 2ⁿ⁺¹ + 4n² points. Past n = 8, some weights are negative.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.Stroud7().points(tank.inputs))
        16
    """

    _low_dimensions = ProductGauss(4)

    def _size(self, dimension: int) -> int:
        return 2 ** (dimension + 1) + 4 * dimension**2

    def _formula(self, n: int) -> tuple[Array, Array]:
        """Return a rule of degree 7 on the unit sphere, repeated at two radii."""
        sphere = [
            (_axes(n), 8 - n),
            (_cube(n) / np.sqrt(n), n**3 / 2**n),
            (_pairs(n) / np.sqrt(2), 4),
        ]
        q = np.sqrt(2 * (n + 2))
        total = 2 * n * (n + 2) ** 2 * (n + 4)
        orbits = []
        for sign in (1, -1):
            radius = np.sqrt(n + 2 - sign * q)
            for nodes, weight in sphere:
                orbits.append((nodes * radius, weight * (n + 2 + sign * q) / total))
        return _stack(orbits)


@functools.cache
def _independent_columns(n: int) -> tuple[int, ...]:
    """Return n vectors over GF(2), as integers, of which any five are linearly independent.

    They are chosen greedily: each is the least vector that no four earlier ones add up to.
    """
    columns: list[int] = []
    # For each vector, the fewest chosen columns that add up to it, counted up to the strength.
    fewest = np.zeros(1, dtype=np.int8)
    while len(columns) < n:
        if fewest.max() < _ARRAY_STRENGTH:
            # No vector of this length is left, so they all get one more bit.
            fewest = np.r_[fewest, np.full(len(fewest), _ARRAY_STRENGTH, dtype=np.int8)]
        column = int(fewest.argmax())
        columns.append(column)
        using_this_column = fewest[np.arange(len(fewest)) ^ column] + 1
        fewest = np.minimum(fewest, using_this_column)
    return tuple(columns)


def _pairs(n: int) -> Array:
    """Return every point that has two coordinates of ±1, and zeros elsewhere."""
    eye = np.eye(n)
    first, second = np.triu_indices(n, 1)
    return np.vstack([a * eye[first] + b * eye[second] for a in (1, -1) for b in (1, -1)])


def _axes(n: int) -> Array:
    """Return the 2n points at ±1 on each axis."""
    return np.vstack([np.eye(n), -np.eye(n)])


def _cube(n: int) -> Array:
    """Return the 2ⁿ corners of the cube, whose coordinates are ±1."""
    bits = (np.arange(2**n)[:, None] >> np.arange(n)) & 1
    return 1.0 - 2 * bits


def _stack(orbits: list[tuple[Array, float]]) -> tuple[Array, Array]:
    """Return the nodes and weights of a rule, from sets of nodes that each share one weight."""
    weights = [np.full(len(nodes), weight) for nodes, weight in orbits]
    return np.vstack([nodes for nodes, _ in orbits]), np.concatenate(weights)
