"""The extensive form in CasADi, with one point's derivatives mapped and scattered.

Left to differentiate the extensive form, CasADi takes time quadratic in the number of points,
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
    """The objective and rows over `count` points, and their derivatives, as CasADi expressions.

    They are functions of two vectors: `variables`, and `data` as `data_of` packs it.
    """

    def __init__(self, point: PointFunctions, count: int) -> None:
        super().__init__(point.first_stage, point.width, point.once, count)
        self.point = point
        _, parameter_count, constant_count, _ = (argument.numel() for argument in point.arguments)
        ends = np.cumsum([0, parameter_count * count, constant_count, count]).tolist()
        self.variables = ca.MX.sym("x", self.width)
        self.data = ca.MX.sym("data", ends[-1])
        parameters, constants, weights = ca.vertsplit(self.data, ends)
        # The arguments of the point's functions, each with one column per point.
        self._arguments = [
            self._by_point(self.variables, self.variable_index),
            ca.reshape(parameters, parameter_count, count),
            ca.repmat(constants, 1, count),
            weights.T,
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
        """A function for the upper triangle of the Lagrangian's Hessian, with Ipopt's arguments."""
        factor = ca.MX.sym("factor")
        multipliers = ca.MX.sym("multipliers", self.height)
        of_rows = self._by_point(multipliers, self.row_index)
        by_point = ca.vertcat(of_rows, ca.repmat(self.count * factor, 1, self.count))
        matrix = self._matrix(self.point.hessian, self.variable_index, self.width, by_point)
        return ca.Function("hess_lag", [self.variables, self.data, factor, multipliers], [matrix])

    def _by_point(self, vector: Any, index: Array) -> Any:
        """Return a vector of the extensive form as a matrix with one column per point."""
        return ca.reshape(picked(vector, index.ravel()), index.shape[1], self.count)

    def _mapped(self, function: Any, *more: Any) -> Any:
        """Return the results of one point's function, with one column per point."""
        return function.map(self.count)(*self._arguments, *more)

    def _column(self, function: Any, targets: Array, length: int, *more: Any) -> Any:
        """Return a dense column, in which each point's results are added at their targets."""
        if not targets.size:
            return ca.MX.zeros(length, 1)
        starts = list(range(targets.size + 1))
        adding = ca.DM(ca.Sparsity(length, targets.size, starts, targets.ravel().tolist()), 1.0)
        return ca.densify(ca.mtimes(adding, ca.vec(self._mapped(function, *more))))

    def _matrix(self, local: Entries, row_index: Array, height: int, *more: Any) -> Any:
        """Return the sum of every point's sparse matrix, each in its own rows and columns."""
        if not len(local.rows):
            return ca.MX(height, self.width)
        # Entries are numbered column by column, which is the order that CasADi stores them in.
        places = self.variable_index[:, local.columns] * height + row_index[:, local.rows]
        distinct, targets = np.unique(places, return_inverse=True)
        starts = np.searchsorted(distinct // height, np.arange(self.width + 1))
        pattern = ca.Sparsity(height, self.width, starts.tolist(), (distinct % height).tolist())
        return ca.MX(pattern, self._column(local.function, targets, len(distinct), *more))
