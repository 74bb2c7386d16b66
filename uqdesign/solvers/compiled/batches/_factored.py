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
_NO_WEIGHT = np.ones(1)


class _Slopes(NamedTuple):
    jacobian: Array
    """The rows' entries."""
    gradient: Array
    """∇L."""


class FactoredSystem:
    def __init__(self, model: PointModel, constraints: Constraints) -> None:
        self.point = point = PointFunctions.of(model)
        self.by_source, self.pattern = constraints.by_source, Pattern.of(model)
        self.group = max(_ENTRIES_AT_ONCE // self.pattern.entries, 1)
        _, rows, columns = point.jacobian
        self.by_row, self.by_column = _adder(rows, point.height), _adder(columns, point.width)

    def values(self, constants: Array, x: Array, parameters: Array) -> tuple[Array, Array]:
        bodies, cost = (
            at_each_sample(function, x, parameters, constants, _NO_WEIGHT)
            for function in (self.point.rows, self.point.cost)
        )
        return bodies, cost[0]

    def slopes(self, constants: Array, parameters: Array, iterates: Iterates) -> _Slopes:
        point, at = self.point, (iterates.x, parameters, constants, _NO_WEIGHT)
        of_rows, of_bounds = self.split(self.by_source @ iterates.multipliers)
        jacobian = at_each_sample(point.jacobian.function, *at)
        gradient = self.by_column @ (jacobian * of_rows[point.jacobian.rows]) + of_bounds
        gradient[point.gradient.columns] += at_each_sample(point.gradient.function, *at)
        return _Slopes(jacobian, gradient)

    def direction(self, constants: Array, question: KktInput) -> Direction:
        count, size = question.x.shape[1], self.group
        parts = []
        for group in (question[start : start + size] for start in range(0, count, size)):
            factors = Factors(self, constants, group)
            parts.append(vars(factors.direction(factors.gradient, group.residuals)).values())
        return Direction(*map(np.hstack, zip(*parts, strict=True)))

    def split(self, by_source: Array) -> list[Array]:
        """Those of the rows, and those of the variables."""
        return np.vsplit(by_source, [self.point.height])


class Factors:
    """The factorised matrices of some samples. Those of one sample can serve any number."""

    def __init__(self, system: FactoredSystem, constants: Array, question: KktInput) -> None:
        self._system, self._weights, point, pattern = (
            system,
            question.weights,
            system.point,
            system.pattern,
        )
        iterates = Iterates(question.x, question.multipliers)
        self._jacobian, self.gradient = system.slopes(constants, question.parameters, iterates)
        weights, bound_weights = system.split(abs(system.by_source) @ question.weights)
        multipliers = system.split(system.by_source @ question.multipliers)[0]
        at = question.x, question.parameters, constants, _NO_WEIGHT
        hessian = at_each_sample(
            point.hessian.function, *at, np.vstack([multipliers, np.ones_like(question.shift)])
        )
        self._roots = np.sqrt(weights[pattern.wide_rows])
        weighted = self._jacobian * np.sqrt(weights)[point.jacobian.rows]
        self._factors = pattern.factorised(hessian, weighted, bound_weights + question.shift)

    def direction(self, gradient: Array, residuals: Array) -> Direction:
        system, wide, roots = self._system, self._system.pattern.wide_rows, self._roots
        _, rows, columns = system.point.jacobian
        pulls, bound_pulls = system.split(system.by_source @ (self._weights * residuals))
        border = np.where(roots > 0, pulls[wide] / roots, 0.0)
        pulls[wide] = 0.0
        right = gradient + system.by_column @ (self._jacobian * pulls[rows]) + bound_pulls
        step, bordered = np.vsplit(self._factors.solve(-np.vstack([right, border])), [len(right)])
        change = system.by_row @ (self._jacobian * step[columns])
        # The border has this with less round-off, which 1/δ would magnify.
        change[wide] = np.where(roots > 0, (bordered - border) / roots, change[wide])
        change = system.by_source.T @ np.vstack([change, step])
        return Direction(gradient, step, change, self._factors.definite)


def _adder(targets: Array, length: int) -> sparse.csr_array:
    places = targets, np.arange(len(targets))
    return sparse.csr_array((np.ones(len(targets)), places), (length, len(targets)))
