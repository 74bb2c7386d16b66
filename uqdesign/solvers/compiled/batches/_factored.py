"""The system factorised in numbers. It needs next to no set-up, and suits a model of any size."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from uqdesign.model import PointModel
from uqdesign.solvers.compiled._functions import PointFunctions, at_each_sample
from uqdesign.solvers.compiled.batches._matrix import Pattern
from uqdesign.solvers.compiled.batches._system import Constraints, Direction, Iterates, KktInput
from uqdesign.support import Array

# Samples are factorised together, as the blocks of one matrix of about this many entries.
_ENTRIES_AT_ONCE = 200_000
# Each sample is a problem by itself, so its weight in the point's functions is 1.
_UNIT_WEIGHT = np.ones(1)


class _Slopes(NamedTuple):
    jacobian: Array
    """The stored entries of the rows' Jacobian."""
    gradient: Array
    """∇L, the gradient of the Lagrangian."""


class FactoredSystem:
    """Assembles each sample's sparse matrix in numbers, and factorises it with SuperLU."""

    def __init__(self, model: PointModel, constraints: Constraints) -> None:
        point = PointFunctions.of(model)
        self.point = point
        self.by_source = constraints.by_source
        self.pattern = Pattern.of(model)
        self.group = max(_ENTRIES_AT_ONCE // self.pattern.entries, 1)
        """How many samples are factorised together."""
        _, rows, columns = point.jacobian
        # These sum values at the Jacobian's entries over each row, and over each column.
        self.by_row = _adder(rows, point.height)
        self.by_column = _adder(columns, point.width)

    def values(self, constants: Array, x: Array, parameters: Array) -> tuple[Array, Array]:
        bodies = at_each_sample(self.point.rows, x, parameters, constants, _UNIT_WEIGHT)
        cost = at_each_sample(self.point.cost, x, parameters, constants, _UNIT_WEIGHT)
        return bodies, cost[0]

    def slopes(self, constants: Array, parameters: Array, iterates: Iterates) -> _Slopes:
        point = self.point
        at = (iterates.x, parameters, constants, _UNIT_WEIGHT)
        of_rows, of_bounds = self.split(self.by_source @ iterates.multipliers)
        jacobian = at_each_sample(point.jacobian.function, *at)
        gradient = self.by_column @ (jacobian * of_rows[point.jacobian.rows]) + of_bounds
        gradient[point.gradient.columns] += at_each_sample(point.gradient.function, *at)
        return _Slopes(jacobian, gradient)

    def direction(self, constants: Array, kkt: KktInput) -> Direction:
        parts = []
        for start in range(0, kkt.x.shape[1], self.group):
            group = kkt[start : start + self.group]
            factors = Factors(self, constants, group)
            parts.append(factors.direction(factors.gradient, group.residuals))
        return Direction(
            gradient=np.hstack([part.gradient for part in parts]),
            step=np.hstack([part.step for part in parts]),
            change=np.hstack([part.change for part in parts]),
            definite=np.hstack([part.definite for part in parts]),
        )

    def split(self, by_source: Array) -> list[Array]:
        """Split values by source into those of the rows and those of the variables' bounds."""
        return np.vsplit(by_source, [self.point.height])


class Factors:
    """The factorised matrices of some samples. Those of one sample can serve any number."""

    def __init__(self, system: FactoredSystem, constants: Array, kkt: KktInput) -> None:
        self._system = system
        self._weights = kkt.weights
        point = system.point
        pattern = system.pattern
        iterates = Iterates(kkt.x, kkt.multipliers)
        self._jacobian, self.gradient = system.slopes(constants, kkt.parameters, iterates)
        weights, bound_weights = system.split(abs(system.by_source) @ kkt.weights)
        multipliers, _ = system.split(system.by_source @ kkt.multipliers)
        # The cost's multiplier is 1.
        with_cost = np.vstack([multipliers, np.ones_like(kkt.shift)])
        hessian = at_each_sample(
            point.hessian.function, kkt.x, kkt.parameters, constants, _UNIT_WEIGHT, with_cost
        )
        self._roots = np.sqrt(weights[pattern.wide_rows])
        weighted = self._jacobian * np.sqrt(weights)[point.jacobian.rows]
        self._factors = pattern.factorised(hessian, weighted, bound_weights + kkt.shift)

    def direction(self, gradient: Array, residuals: Array) -> Direction:
        """Solve the system for this gradient and these residuals, with the factors at hand."""
        system = self._system
        wide = system.pattern.wide_rows
        roots = self._roots
        _, rows, columns = system.point.jacobian
        # The pulls are D·r. That of a wide row goes in the border, as √D·r (see `_matrix.py`).
        pulls, bound_pulls = system.split(system.by_source @ (self._weights * residuals))
        border = np.where(roots > 0, pulls[wide] / roots, 0.0)
        pulls[wide] = 0.0
        right = gradient + system.by_column @ (self._jacobian * pulls[rows]) + bound_pulls
        solution = self._factors.solve(-np.vstack([right, border]))
        step, bordered = np.vsplit(solution, [len(right)])
        change = system.by_row @ (self._jacobian * step[columns])
        # For a wide row, the border gives the change with less round-off, which 1/δ would magnify.
        change[wide] = np.where(roots > 0, (bordered - border) / roots, change[wide])
        change = system.by_source.T @ np.vstack([change, step])
        return Direction(gradient, step, change, self._factors.definite)


def _adder(targets: Array, length: int) -> sparse.csr_array:
    """Return the matrix that adds entry k of a vector to entry `targets[k]` of its result."""
    places = targets, np.arange(len(targets))
    return sparse.csr_array((np.ones(len(targets)), places), (length, len(targets)))
