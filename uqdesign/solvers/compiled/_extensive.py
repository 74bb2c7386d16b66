"""The single-level problem in CasADi, with one point's derivatives mapped and scattered.

Left to differentiate the whole problem, CasADi takes time quadratic in the number of points,
because the averaged rows are dense.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from uqdesign.solvers._layout import Layout
from uqdesign.solvers.compiled._functions import PointFunctions
from uqdesign.solvers.compiled._translation import Entries, picked
from uqdesign.support import Array


class Extensive(Layout):
    def __init__(self, point: PointFunctions, count: int) -> None:
        super().__init__(point.first_stage, point.width, point.once, count)
        self.point = point
        _, parameters, fixed, _ = (argument.numel() for argument in point.arguments)
        ends = np.cumsum([0, parameters * count, fixed, count]).tolist()
        self.variables, self.data = ca.MX.sym("x", self.width), ca.MX.sym("data", ends[-1])
        by_point, common, weights = ca.vertsplit(self.data, ends)
        self._arguments = [
            self._by_point(self.variables, self.variable_index),
            *(ca.reshape(by_point, parameters, count), ca.repmat(common, 1, count), weights.T),
        ]
        self.objective = count * ca.densify(ca.sum2(self._mapped(point.cost)))
        self.rows = self._column(point.rows, self.row_index, self.height)

    @staticmethod
    def data_of(parameters: Array, constants: Array, weights: Array) -> Array:
        return np.r_[parameters.ravel(), constants, weights]

    @cached_property
    def gradient(self) -> Any:
        function, _, columns = self.point.gradient
        return self.count * self._column(function, self.variable_index[:, columns], self.width)

    @cached_property
    def jacobian(self) -> Any:
        return self._matrix(self.point.jacobian, self.row_index, self.height)

    @cached_property
    def hessian(self) -> Any:
        """A function for the upper triangle of the Lagrangian's, with Ipopt's arguments."""
        factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", self.height)
        of_rows = self._by_point(multipliers, self.row_index)
        by_point = ca.vertcat(of_rows, ca.repmat(self.count * factor, 1, self.count))
        matrix = self._matrix(self.point.hessian, self.variable_index, self.width, by_point)
        return ca.Function("hess_lag", [self.variables, self.data, factor, multipliers], [matrix])

    def _by_point(self, vector: Any, index: Array) -> Any:
        return ca.reshape(picked(vector, index.ravel()), index.shape[1], self.count)

    def _mapped(self, function: Any, *more: Any) -> Any:
        return function.map(self.count)(*self._arguments, *more)

    def _column(self, function: Any, targets: Array, length: int, *more: Any) -> Any:
        """A dense column, in which each point's results are added at their targets."""
        if not targets.size:
            return ca.MX.zeros(length, 1)
        starts = list(range(targets.size + 1))
        adding = ca.DM(ca.Sparsity(length, targets.size, starts, targets.ravel().tolist()), 1.0)
        return ca.densify(ca.mtimes(adding, ca.vec(self._mapped(function, *more))))

    def _matrix(self, local: Entries, row_index: Array, height: int, *more: Any) -> Any:
        """The sum of every point's sparse matrix, each in its own rows and columns."""
        if not len(local.rows):
            return ca.MX(height, self.width)
        places = self.variable_index[:, local.columns] * height + row_index[:, local.rows]
        distinct, targets = np.unique(places, return_inverse=True)
        starts = np.searchsorted(distinct // height, np.arange(self.width + 1))
        pattern = ca.Sparsity(height, self.width, starts.tolist(), (distinct % height).tolist())
        return ca.MX(pattern, self._column(local.function, targets, len(distinct), *more))
