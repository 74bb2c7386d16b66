"""Rules built from one-dimensional Gauss rules."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqdesign.errors import InputError
from uqdesign.rules._rule import Cubature, Points
from uqdesign.support import Array, count
from uqdesign.uncertainty import Inputs, Normal, Uncertainty, gauss_nodes

# A function that this many Gauss nodes cannot integrate is too rough for them, and needs sampling.
_MOST_POINTS_PER_AXIS = 200
# Standardised nodes that agree to this many decimals are one node, computed in two ways.
_MERGING_DECIMALS = 8


class _GaussRule(Cubature):
    """Each independent parameter has its own nodes; correlated ones have the copula's."""

    def _combine(self, axes: Uncertainty) -> tuple[Array, Array]:
        """Nodes and weights for independent parameters."""
        raise NotImplementedError

    def nodes(self, dimension: int) -> tuple[Array, Array]:
        return self._combine(Uncertainty({f"z{i}": Normal(0, 1) for i in range(dimension)}))

    def _points(self, inputs: Inputs) -> Points:
        if not isinstance(inputs, Uncertainty):
            return super()._points(inputs)
        dependent = inputs.dependent
        axes = inputs.marginals | {inputs.names[i]: Normal(0, 1) for i in dependent}
        values, weights = self._combine(Uncertainty(axes))
        # The correlated parameters have nodes in normal scores, which the copula turns into values.
        scores = np.zeros_like(values)
        scores[:, dependent] = values[:, dependent]
        values[:, dependent] = inputs.from_scores(scores)[:, dependent]
        return Points(inputs.frame(values), weights)


@dataclass(frozen=True)
class ProductGauss(_GaussRule):
    """The full grid of Gauss nodes, exact to degree 2·points_per_axis − 1 in each parameter.

    Args:
        points_per_axis: The number of nodes for each parameter.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.ProductGauss(5).points(tank.inputs))
        25
    """

    points_per_axis: int

    def __post_init__(self) -> None:
        size = _within_limit(self.points_per_axis, "points_per_axis")
        object.__setattr__(self, "points_per_axis", size)

    def _size(self, dimension: int) -> int:
        return self.points_per_axis**dimension

    def _combine(self, axes: Uncertainty) -> tuple[Array, Array]:
        size = self.points_per_axis
        return _grid([gauss_nodes(m, size, name) for name, m in axes.marginals.items()])


@dataclass(frozen=True)
class SparseGauss(_GaussRule):
    """Smolyak's sparse grid of Gauss nodes, exact to total degree 2·level + 1.

    Nodes that repeat are merged. In more than one dimension some weights are negative.

    Args:
        level: The level of the grid, from 1. Each level adds two to the degree.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> len(uq.SparseGauss(2).points(tank.inputs))
        14
    """

    level: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", _within_limit(self.level, "level", least=0))

    def _size(self, dimension: int) -> int:
        return math.comb(2 * dimension + self.level, self.level)

    def _combine(self, axes: Uncertainty) -> tuple[Array, Array]:
        """Return the nodes and weights of Smolyak's signed sum of small product grids."""
        level = self.level
        n = len(axes.names)
        # For each parameter, its rule of each level. That of level k has k + 1 nodes.
        ladders = []
        for name, marginal in axes.marginals.items():
            ladders.append([gauss_nodes(marginal, k + 1, name) for k in range(level + 1)])

        grid_values = []
        grid_weights = []
        for total in range(max(level - n + 1, 0), level + 1):
            factor = (-1) ** (level - total) * math.comb(n - 1, level - total)
            # `raised` lists each axis once for each level that it has in this grid.
            for raised in itertools.combinations_with_replacement(range(n), total):
                rules = [ladder[raised.count(j)] for j, ladder in enumerate(ladders)]
                values, weights = _grid(rules)
                grid_values.append(values)
                grid_weights.append(factor * weights)
        values = np.concatenate(grid_values)
        weights = np.concatenate(grid_weights)

        standardised = (values - axes.mean.to_numpy()) / axes.std.replace(0, 1).to_numpy()
        keys = np.round(standardised, _MERGING_DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.
        _, first, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return values[first], np.bincount(merged.ravel(), weights)


def _within_limit(value: int, what: str, least: int = 1) -> int:
    if count(value, what, least) > _MOST_POINTS_PER_AXIS:
        raise InputError(
            f"{what} is {value:,}, past the limit of {_MOST_POINTS_PER_AXIS}. "
            "Where that many do not converge, use Sobol(4096)."
        )
    return int(value)


def _grid(rules: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the tensor product of one-dimensional rules. The last axis varies fastest."""
    weights = functools.reduce(np.kron, [weights for _, weights in rules])
    values = np.empty((len(weights), len(rules)))
    run = len(weights)
    for axis, (nodes, _) in enumerate(rules):
        run //= len(nodes)
        values[:, axis] = np.resize(np.repeat(nodes, run), len(weights))
    return values, weights
