"""The factorisation A = L·D·Lᵀ of a sparse symmetric matrix, and its solves, as instructions.

L is lower triangular with a unit diagonal, and D is diagonal. The pivots are taken in an order
that is fixed beforehand, so every sample has the same pattern and can share one tape. That is
stable for a positive definite matrix, and for one that such a matrix and a negative definite
border make up. For any other, the signs of the pivots show that it is not of that kind.

The last unknowns may be *kept*, which means not eliminated. Their corner of the matrix then ends
as the Schur complement, and the caller solves for them between `forward` and `backward`.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from uqdesign.solvers.kernel._instructions import Op
from uqdesign.solvers.kernel._writer import Slots, Writer
from uqdesign.support import Array


class SparseLdl:
    """A matrix in slots, which the factors then overwrite. It starts as zero.

    `rows` and `columns` list where it may have entries, in either triangle. The unknowns in
    `border` are eliminated after all the others, and those in `kept` not at all.

    Inside, the unknowns are numbered in the order of their elimination. Column j of L is the slots
    from `_starts[j]` up to `_starts[j + 1]`. The first of them holds D's entry in place of L's 1.
    """

    def __init__(
        self, writer: Writer, size: int, rows: Array, columns: Array, border: Array, kept: Array
    ) -> None:
        self._writer = writer
        self._size = size
        self._eliminated = size - len(kept)
        given = sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        pattern = given + given.T + sparse.eye_array(size, dtype=bool)
        order = _elimination_order(pattern, np.r_[border, kept])
        self._rank = np.argsort(order)
        factor = _pattern_of_factor(pattern[order][:, order], len(kept))
        self._rows = factor.indices.astype(int)
        self._columns = np.repeat(np.arange(size), np.diff(factor.indptr))
        self._entries = writer.zeros(factor.nnz)
        self._starts = self._entries[0] + factor.indptr if size else factor.indptr
        # One dense column serves the factorisation as work space, and then the solves as vector.
        self._dense = writer.slots(size)
        writer.pair(self._entries, self._dense[self._rows])

    def at(self, rows: Array, columns: Array) -> Slots:
        """Return the slots of these entries. An entry and its mirror image share one."""
        first, second = self._rank[rows], self._rank[columns]
        wanted = np.minimum(first, second) * self._size + np.maximum(first, second)
        return self._entries[np.searchsorted(self._columns * self._size + self._rows, wanted)]

    def factorise(self) -> Slots:
        """Write a left-looking factorisation, and return the slots of the pivots.

        For each column j in turn:

        1. Scatter it into the dense column.
        2. For each earlier column k that has an entry in row j, subtract L[j:, k]·L[j, k]·D[k].
        3. Gather it back, with the part below the pivot divided by the pivot.
        """
        writer = self._writer
        pivots, ends = self._starts[:-1], self._starts[1:]
        every = np.arange(self._size)
        done = every[: self._eliminated]
        kept = every[self._eliminated :]
        below = np.flatnonzero((self._rows > self._columns) & (self._columns < self._eliminated))
        earlier = self._columns[below]
        (reciprocal,) = writer.slots(1)
        # Each line has the columns j that it serves, and then its instructions for them.
        lines = [
            (every, Op.SCATTER, 0, pivots, ends),
            (self._rows[below], Op.ELIMINATE, pivots[earlier], self._entries[below], ends[earlier]),
            (done, Op.COPY, pivots[done], self._dense[done], 0),
            (done, Op.RECIPROCAL, reciprocal, pivots[done], 0),
            (done, Op.GATHER, reciprocal, pivots[done] + 1, ends[done]),
            (kept, Op.GATHER, writer.one, pivots[kept], ends[kept]),
        ]
        table = np.hstack([np.broadcast_arrays(*line) for line in lines])
        # A stable sort by column keeps the lines in their order within each.
        writer.emit(*table[1:, np.argsort(table[0], kind="stable")])
        return pivots[done]

    def cleared_vector(self) -> Slots:
        """Return zeroed slots for a right-hand side, which the solves turn into the solution."""
        self._writer.emit(Op.COPY, self._dense, self._writer.zero)
        return self._dense[self._rank]

    def forward(self) -> None:
        """Solve with L and D. The kept unknowns' slots end as the Schur complement's right side."""
        vector, pivots, ends = self._eliminated_columns()
        self._writer.emit(Op.SUBTRACT_COLUMN, vector, pivots + 1, ends)
        self._writer.emit(Op.DIVIDE, vector, vector, pivots)

    def backward(self) -> None:
        """Solve with Lᵀ. The kept unknowns' slots must by now hold their solution."""
        vector, pivots, ends = self._eliminated_columns()
        self._writer.emit(Op.SUBTRACT_DOT, vector[::-1], pivots[::-1] + 1, ends[::-1])

    def _eliminated_columns(self) -> tuple[Slots, Slots, Slots]:
        count = self._eliminated
        return self._dense[:count], self._starts[:count], self._starts[1 : count + 1]


def _elimination_order(pattern: sparse.csc_array, last: Array) -> Array:
    """Return the unknowns by approximate minimum degree, which keeps L sparse, and then `last`."""
    others = np.setdiff1d(np.arange(pattern.shape[0]), last)
    by_degree = np.array(_in_casadi(pattern[others][:, others]).amd(), int)
    return np.r_[others[by_degree], last].astype(int)


def _pattern_of_factor(pattern: sparse.csc_array, kept: int) -> sparse.csc_array:
    """Return where L has entries, with its diagonal, and with the kept corner full."""
    size = pattern.shape[0]
    # CasADi returns Lᵀ by columns, which is L by rows.
    transposed, _ = _in_casadi(pattern).ldl(False)
    marks = np.ones(transposed.nnz(), bool)
    below = sparse.csr_array((marks, transposed.row(), transposed.colind()), (size, size))
    corner = size - kept + np.array(np.tril_indices(kept))
    full = sparse.csr_array((np.ones(corner.shape[1], bool), tuple(corner)), (size, size))
    factor = sparse.csc_array(below + full + sparse.eye_array(size, dtype=bool))
    factor.sort_indices()
    return factor


def _in_casadi(pattern: sparse.csc_array) -> ca.Sparsity:
    pattern = sparse.csc_array(pattern).sorted_indices()
    return ca.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())
