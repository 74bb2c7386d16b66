"""Writes the linear system of `_system.py` to a tape: assembly, factorisation and solve.

    (H + JᵀDJ + εI)·dx = −∇L − JᵀD·r

A row of many variables would make JᵀDJ dense. So it *borders* the matrix instead, with an unknown
u of its own:

    ⎡ H + JᵀDJ + εI    √D·Jᵀ ⎤ ⎡dx⎤     ⎡ ∇L + JᵀD·r ⎤     (the other rows)
    ⎣     √D·J           −1  ⎦ ⎣ u⎦ = − ⎣    √D·r    ⎦     (the bordering rows)

Eliminating u gives the first system back. That is positive definite exactly when this one has a
positive pivot for each variable.

In a design problem the points have unknowns in *common*: the first-stage variables, and the u of
each row that stands once. A point keeps those uneliminated, and its share of their Schur complement
is summed outside the tape.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from uqdesign.model import WIDE
from uqdesign.solvers.compiled._functions import PointFunctions
from uqdesign.solvers.compiled.batches._point import PointOnTape, SparseSlots
from uqdesign.solvers.kernel import Op, Slots, SparseLdl, Writer
from uqdesign.support import Array


class BySource(NamedTuple):
    """Each has a slot for every row and then for every variable, summed over its constraints."""

    multipliers: Slots
    weights: Slots
    """D."""
    pulls: Slots
    """D·r."""


class KktOnTape:
    """The constructor writes all that comes before the backward solve, and `solved` the rest.

    `share` is a slot with one over the number of points that have unknowns in common. Without it,
    the point is a problem by itself.
    """

    def __init__(
        self,
        writer: Writer,
        functions: PointFunctions,
        point: PointOnTape,
        given: BySource,
        shift: Slots,
        share: Slots | None = None,
    ) -> None:
        self._writer = writer
        self._width = width = functions.width
        self._height = height = functions.height
        with_cost = np.r_[given.multipliers[:height], writer.one]
        slopes, hessian = point.derivatives(with_cost)
        self.gradient = writer.apply(Op.COPY, given.multipliers[height:])
        """∇L."""
        writer.add_products_to(
            self.gradient[slopes.columns], slopes.entries, with_cost[slopes.rows]
        )
        self._jacobian = _among(slopes, slopes.rows < height)

        # The unknowns are the variables, and then one for each bordering row.
        is_common = functions.once & (share is not None)
        is_wide = np.bincount(self._jacobian.rows, minlength=height) > WIDE
        is_bordering = is_wide | is_common
        self._bordering = np.flatnonzero(is_bordering)
        self._unknown_of_row = width + np.cumsum(is_bordering) - 1
        self._narrow = _among(self._jacobian, ~is_bordering[self._jacobian.rows])
        self._edge = _among(self._jacobian, is_bordering[self._jacobian.rows])
        first_stage = np.arange(0 if share is None else functions.first_stage)
        self.common = np.r_[first_stage, self._unknown_of_row[is_common]]
        own_border = self._unknown_of_row[is_wide & ~is_common]

        self._roots = writer.apply(Op.SQRT, given.weights[self._bordering])
        self._shares = np.full(len(self._bordering), writer.one)
        if share is not None:
            self._shares[is_common[self._bordering]] = share
        self.matrix = self._assembled(hessian, given.weights, shift, own_border)
        pivots = self.matrix.factorise()
        self.positive_pivots = writer.zeros(1)
        writer.add_to(self.positive_pivots, writer.apply(Op.LESS, writer.zero, pivots))
        self.vector = self._right_side(given.pulls)
        """By unknown: the right side, and in the end the solution."""
        self.matrix.forward()

    def solved(self) -> tuple[Slots, Slots]:
        """Write the backward solve, and return the step dx and each row's change J·dx."""
        writer = self._writer
        self.matrix.backward()
        step, bordered = np.split(self.vector, [self._width])
        entries, rows, columns = self._jacobian
        changes = writer.zeros(self._height)
        writer.add_products_to(changes[rows], entries, step[columns])
        # A bordering row's change is also (u − √D·r)/√D. That has less round-off, which 1/δ would
        # magnify, so it is used wherever D is not zero.
        difference = writer.apply(Op.SUBTRACT, bordered, self._scaled_residuals)
        exact = writer.multiply(writer.apply(Op.DIVIDE, difference, self._roots), self._shares)
        is_inactive = writer.apply(Op.NOT, self._roots)
        changes[self._bordering] = writer.apply(
            Op.ADD,
            writer.apply(Op.IF_ELSE_ZERO, self._roots, exact),
            writer.apply(Op.IF_ELSE_ZERO, is_inactive, changes[self._bordering]),
        )
        return step, changes

    def _assembled(
        self, hessian: SparseSlots, weights: Slots, shift: Slots, own_border: Array
    ) -> SparseLdl:
        writer, narrow, edge = self._writer, self._narrow, self._edge
        first, second = _pairs_within_rows(narrow.rows)
        edge_unknowns = self._unknown_of_row[edge.rows]
        matrix = SparseLdl(
            writer,
            size=self._width + len(self._bordering),
            rows=np.r_[hessian.rows, narrow.columns[first], edge_unknowns],
            columns=np.r_[hessian.columns, narrow.columns[second], edge.columns],
            border=own_border,
            kept=self.common,
        )
        writer.add_to(matrix.at(hessian.rows, hessian.columns), hessian.entries)
        weighted = writer.multiply(narrow.entries, weights[narrow.rows])
        products = matrix.at(narrow.columns[first], narrow.columns[second])
        writer.add_products_to(products, weighted[first], narrow.entries[second])
        variables = np.arange(self._width)
        diagonal = matrix.at(variables, variables)
        writer.add_to(diagonal, weights[self._height :])
        writer.add_to(diagonal, shift)
        edge_roots = self._roots[edge_unknowns - self._width]
        writer.add_products_to(matrix.at(edge_unknowns, edge.columns), edge.entries, edge_roots)
        border = self._unknown_of_row[self._bordering]
        writer.emit(Op.NEGATE, matrix.at(border, border), self._shares)
        return matrix

    def _right_side(self, pulls: Slots) -> Slots:
        writer, narrow = self._writer, self._narrow
        vector = self.matrix.cleared_vector()
        of_variables, of_border = np.split(vector, [self._width])
        writer.emit(Op.SUBTRACT, of_variables, of_variables, self.gradient)
        writer.emit(Op.SUBTRACT, of_variables, of_variables, pulls[self._height :])
        writer.emit(Op.SUBTRACT_PRODUCT, vector[narrow.columns], narrow.entries, pulls[narrow.rows])
        quotients = writer.apply(Op.DIVIDE, pulls[self._bordering], self._roots)
        self._scaled_residuals = writer.apply(Op.IF_ELSE_ZERO, self._roots, quotients)
        writer.emit(Op.SUBTRACT_PRODUCT, of_border, self._scaled_residuals, self._shares)
        return vector


def _among(matrix: SparseSlots, mask: Array) -> SparseSlots:
    return SparseSlots(*(array[mask] for array in matrix))


def _pairs_within_rows(rows: Array) -> tuple[Array, Array]:
    """Return each pair of entries that share a row, once, and each entry paired with itself."""
    places = np.arange(len(rows)), rows
    members = sparse.csr_array((np.ones(len(rows)), places), (len(rows), rows.max(initial=0) + 1))
    return sparse.triu(members @ members.T).coords
