"""Fully symmetric cubatures for normal variables (Stroud, 1971)."""

import functools
from dataclasses import dataclass

import numpy as np

from uqdesign.errors import InputError
from uqdesign.rules._gauss import ProductGauss
from uqdesign.rules._rule import Cubature, Points
from uqdesign.support import Array
from uqdesign.uncertainty import Inputs

_MOST_THINNED = 150


class _Symmetric(Cubature):
    """These formulas need three dimensions. Below that, a Gauss rule of their degree serves."""

    _low_dimensions: ProductGauss

    def _formula(self, n: int) -> tuple[Array, Array]:
        raise NotImplementedError

    def nodes(self, dimension: int) -> tuple[Array, Array]:
        return self._low_dimensions.nodes(dimension) if dimension < 3 else self._formula(dimension)

    def _points(self, inputs: Inputs) -> Points:
        if inputs.dimension < 3:
            return self._low_dimensions._points(inputs)
        return super()._points(inputs)


@dataclass(frozen=True)
class SC51(_Symmetric):
    """The specialised cubature SC5,1 (Eq. A.9): degree 5 from 2ⁿ + 2n points."""

    _low_dimensions = ProductGauss(3)

    def _size(self, dimension: int) -> int:
        return 2**dimension + 2 * dimension

    def _corners(self, n: int) -> Array:
        return _cube(n)

    def _formula(self, n: int) -> tuple[Array, Array]:
        corners = self._corners(n)
        return _stack(
            (_axes(n) * np.sqrt((n + 2) / 2), 4 / (n + 2) ** 2),
            (corners * np.sqrt((n + 2) / (n - 2)), ((n - 2) / (n + 2)) ** 2 / len(corners)),
        )


@dataclass(frozen=True)
class ThinnedSC51(SC51):
    """SC5,1 with its cube thinned: degree 5 and positive weights from 548 points in 18 dimensions.

    Degree 5 needs only that every five columns of the cube be balanced, so a two-level orthogonal
    array of strength 5 stands in for it. Up to five dimensions it is SC5,1 itself.
    """

    def _size(self, dimension: int) -> int:
        if dimension > _MOST_THINNED:
            raise InputError(f"{self!r} takes up to {_MOST_THINNED} parameters. Use Sobol(4096).")
        return 2 ** _independent_columns(dimension)[-1].bit_length() + 2 * dimension

    def _corners(self, n: int) -> Array:
        columns = _independent_columns(n)
        runs = np.arange(2 ** columns[-1].bit_length())
        return 1.0 - 2 * (np.bitwise_count(runs[:, None] & np.array(columns)) & 1)


@dataclass(frozen=True)
class Stroud7(_Symmetric):
    """Stroud's rule 7-2: degree 7 from 2ⁿ⁺¹ + 4n² points. Past n = 8, some weights are negative."""

    _low_dimensions = ProductGauss(4)

    def _size(self, dimension: int) -> int:
        return 2 ** (dimension + 1) + 4 * dimension**2

    def _formula(self, n: int) -> tuple[Array, Array]:
        sphere = [
            (_axes(n), 8 - n),
            (_cube(n) / np.sqrt(n), n**3 / 2**n),
            (_pairs(n) / np.sqrt(2), 4),
        ]
        q, total = np.sqrt(2 * (n + 2)), 2 * n * (n + 2) ** 2 * (n + 4)
        return _stack(
            *(
                (nodes * np.sqrt(n + 2 - sign * q), weight * (n + 2 + sign * q) / total)
                for sign in (1, -1)
                for nodes, weight in sphere
            )
        )


@functools.cache
def _independent_columns(n: int) -> tuple[int, ...]:
    """n vectors over GF(2), as integers, of which any five are independent. Chosen greedily."""
    columns: list[int] = []
    fewest = np.zeros(1, dtype=np.int8)  # For each vector, how few columns add up to it.
    while len(columns) < n:
        if fewest.max() < 5:
            fewest = np.r_[fewest, np.full(len(fewest), 5, dtype=np.int8)]
        columns.append(int(fewest.argmax()))
        fewest = np.minimum(fewest, fewest[np.arange(len(fewest)) ^ columns[-1]] + 1)
    return tuple(columns)


def _pairs(n: int) -> Array:
    eye, (first, second) = np.eye(n), np.triu_indices(n, 1)
    return np.vstack([a * eye[first] + b * eye[second] for a in (1, -1) for b in (1, -1)])


def _axes(n: int) -> Array:
    return np.vstack([np.eye(n), -np.eye(n)])


def _cube(n: int) -> Array:
    return 1.0 - 2 * ((np.arange(2**n)[:, None] >> np.arange(n)) & 1)


def _stack(*orbits: tuple[Array, float]) -> tuple[Array, Array]:
    weights = [np.full(len(nodes), weight) for nodes, weight in orbits]
    return np.vstack([nodes for nodes, _ in orbits]), np.concatenate(weights)
