"""Fully symmetric cubatures for normal variables (Stroud, 1971)."""

from dataclasses import dataclass

import numpy as np

from uqdesign._arrays import Array
from uqdesign.rules._gauss import ProductGauss
from uqdesign.rules._rule import Cubature, Points
from uqdesign.uncertainty._inputs import Inputs


class _Symmetric(Cubature):
    """These formulas need three dimensions. Below that, a Gauss rule of their degree serves."""

    _low_dimensions: ProductGauss

    def _formula(self, n: int) -> tuple[Array, Array]:
        raise NotImplementedError

    def nodes(self, dimension: int) -> tuple[Array, Array]:
        return self._low_dimensions.nodes(dimension) if dimension < 3 else self._formula(dimension)

    def _points(self, inputs: Inputs) -> Points:
        if inputs._dimension < 3:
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


def _axes(n: int) -> Array:
    return np.vstack([np.eye(n), -np.eye(n)])


def _cube(n: int) -> Array:
    return 1.0 - 2 * ((np.arange(2**n)[:, None] >> np.arange(n)) & 1)


def _stack(*orbits: tuple[Array, float]) -> tuple[Array, Array]:
    weights = [np.full(len(nodes), weight) for nodes, weight in orbits]
    return np.vstack([nodes for nodes, _ in orbits]), np.concatenate(weights)
