"""The single-level problem in CasADi, with one point's derivatives mapped and scattered.

Left to differentiate the whole problem, CasADi takes time quadratic in the number of points,
because the averaged rows are dense.
"""

from typing import Any

import casadi as ca
import numpy as np

from uqdesign.solvers.compiled._translation import Symbolic
from uqdesign.support import Array


class Extensive:
    """Variables are [shared, point 1, point 2, …]; rows are [once, point 1, point 2, …].

    The objective is the expected cost times the number of points, so that a solver's tolerance
    and barrier weigh on each point as they would on a single one.
    """

    def __init__(self, symbolic: Symbolic, weights: Array) -> None:
        model, count = symbolic.model, len(weights)
        self.each, self.once = model.split_rows()
        self._symbolic, self._count = symbolic, count
        self._local = ca.vertcat(symbolic.shared, symbolic.operating)
        self._weight = ca.SX.sym("weight")
        self._cost = count * self._weight * symbolic.cost
        # A row that stands once is the weighted sum of its copies, averaged or not.
        self._rows = ca.vertcat(
            self._weight * symbolic.bodies(self.once), symbolic.bodies(self.each)
        )
        self.variable_index = _index(len(model.shared), len(model.operating), count)
        self.row_index = _index(len(self.once), len(self.each), count)
        self.variables = ca.MX.sym("variables", len(model.shared) + count * len(model.operating))
        self.parameters = ca.MX.sym("parameters", len(model.parameters) * count)
        self.row_count = len(self.once) + count * len(self.each)
        shared, operating = ca.vertsplit(
            self.variables, [0, len(model.shared), self.variables.numel()]
        )
        self._arguments = [
            ca.repmat(shared, 1, count),
            ca.reshape(operating, len(model.operating), count),
            ca.reshape(self.parameters, len(model.parameters), count),
            ca.MX(ca.DM(weights).T),
        ]
        self.objective = ca.densify(ca.sum2(self._mapped(self._cost)))
        self.rows = _summed(self._mapped(self._rows), len(self.once))

    def gradient(self) -> Any:
        local = ca.densify(ca.gradient(self._cost, self._local))
        return _summed(self._mapped(local), len(self._symbolic.model.shared))

    def jacobian(self) -> Any:
        local = ca.jacobian(self._rows, self._local)
        return self._scattered(local, self.row_index, self.row_count)

    def hessian(self, objective_factor: Any, multipliers: Any) -> Any:
        """The upper triangle of the Hessian of the Lagrangian."""
        factor, local = ca.SX.sym("factor"), ca.SX.sym("multipliers", self._rows.numel())
        lagrangian = factor * self._cost + ca.dot(local, self._rows)
        once, each = ca.vertsplit(multipliers, [0, len(self.once), self.row_count])
        by_point = ca.vertcat(
            ca.repmat(once, 1, self._count), ca.reshape(each, len(self.each), self._count)
        )
        return self._scattered(
            ca.triu(ca.hessian(lagrangian, self._local)[0]),
            self.variable_index,
            self.variables.numel(),
            (factor, ca.repmat(objective_factor, 1, self._count)),
            (local, by_point),
        )

    def _mapped(self, expression: Any, *more: tuple[Any, Any]) -> Any:
        """A column of the expression's values for each point."""
        symbolic = self._symbolic
        inputs = [symbolic.shared, symbolic.operating, symbolic.parameters, self._weight]
        function = ca.Function("point", inputs + [pair[0] for pair in more], [expression])
        values = function.map(self._count)(*self._arguments, *(pair[1] for pair in more))
        return ca.reshape(values, expression.numel(), self._count)

    def _scattered(self, local: Any, row_index: Array, height: int, *more: tuple[Any, Any]) -> Any:
        """The sum of every point's sparse matrix, each in its own rows and columns."""
        width = self.variables.numel()
        if local.nnz() == 0:
            return ca.MX(height, width)
        rows, columns = local.sparsity().get_triplet()
        places = (self.variable_index[:, columns] * height + row_index[:, rows]).ravel()
        unique, target = np.unique(places, return_inverse=True)
        starts = np.searchsorted(unique // height, np.arange(width + 1))
        pattern = ca.Sparsity(height, width, starts.tolist(), (unique % height).tolist())
        adding = ca.Sparsity(
            len(unique), len(places), list(range(len(places) + 1)), target.tolist()
        )
        entries = ca.vec(self._mapped(ca.vec(local.nz[:]), *more))
        return ca.MX(pattern, ca.mtimes(ca.DM(adding, 1.0), entries))


def _index(common: int, own: int, count: int) -> Array:
    """Where each point's entries lie in a vector of common entries, then each point's own."""
    index = np.tile(np.arange(common + own), (count, 1))
    index[:, common:] += own * np.arange(count)[:, None]
    return index


def _summed(columns: Any, common: int) -> Any:
    """The columns in one vector, their first entries added up."""
    top, rest = ca.vertsplit(columns, [0, common, columns.size1()])
    return ca.densify(ca.vertcat(ca.vec(ca.sum2(top)) if common else ca.MX(0, 1), ca.vec(rest)))
