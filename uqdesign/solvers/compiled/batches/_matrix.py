"""The matrix H + JᵀDJ + εI, assembled and factorised by SuperLU.

A wide row would make JᵀDJ dense. So it borders the matrix instead, as √D·J with −1 on the diagonal.
The matrix is then definite if it has one negative pivot for each such row.
"""

import contextlib

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from uqdesign.model import WIDE, PointModel
from uqdesign.solvers.compiled._functions import PointFunctions
from uqdesign.support import Array


class Pattern:
    """Where each term of the matrix goes, in an order that keeps its factors sparse."""

    def __init__(self, point: PointFunctions) -> None:
        _, rows, columns = point.jacobian
        width = point.width
        lengths = np.bincount(rows, minlength=point.height)
        self.wide_rows = np.flatnonzero(lengths > WIDE)
        self._bordering = lengths[rows] > WIDE
        """A mask of the entries of J that lie in a wide row."""
        self.size = width + len(self.wide_rows)
        narrow = np.flatnonzero(~self._bordering)
        shape = len(rows), point.height
        members = sparse.csr_array((np.ones(len(narrow)), (narrow, rows[narrow])), shape)
        self._pairs = np.array(sparse.triu(members @ members.T).coords)
        """The entries of J that meet in a product, each pair once."""
        borders = width + np.searchsorted(self.wide_rows, rows[self._bordering])
        # The row and column of each term in one triangle, in the order of `factorised`.
        diagonal = np.arange(self.size)
        places = [
            [point.hessian.rows, point.hessian.columns],
            columns[self._pairs],
            [diagonal, diagonal],
            [columns[self._bordering], borders],
        ]
        first, second = np.concatenate(places, axis=1)

        # The variables are ordered by approximate minimum degree, and the border comes last.
        inner = second < width
        plain = ca.Sparsity.triplet(width, width, first[inner].tolist(), second[inner].tolist())
        factor, order = (plain + plain.T).ldl(True)
        self.work = float((np.diff(factor.T.colind()) ** 2).sum())
        """Multiplications in one factorisation, the border aside."""
        self.order = np.r_[order, np.arange(width, self.size)].astype(int)
        self.rank = np.argsort(self.order)

        # A term off the diagonal appears in both triangles. A key numbers the entries of the
        # reordered matrix column by column, and `_adding` sums the terms that share one.
        terms = np.arange(len(first))
        mirrored = first != second
        keys = self.rank[np.r_[first, second[mirrored]]] * self.size
        keys += self.rank[np.r_[second, first[mirrored]]]
        distinct, targets = np.unique(keys, return_inverse=True)
        sources = np.r_[terms, terms[mirrored]]
        self._adding = sparse.csr_array((np.ones(len(keys)), (targets, sources)))
        self.entries = len(distinct)
        self._columns, self._rows = np.divmod(distinct, self.size)
        self._starts = np.searchsorted(self._columns, np.arange(self.size))

    @classmethod
    def of(cls, model: PointModel) -> "Pattern":
        point = PointFunctions.of(model)
        return model.graph.keep((cls, point), lambda: cls(point))

    def factorised(self, hessian: Array, weighted: Array, diagonal: Array) -> "Factorised":
        """Assemble and factorise each sample's matrix.

        The arguments are the entries of H, those of √D·J, and what is added to the diagonal. A
        sample whose matrix is not finite, or is singular, is marked as unusable.
        """
        border = np.full((len(self.wide_rows), diagonal.shape[1]), -1.0)
        products = weighted[self._pairs[0]] * weighted[self._pairs[1]]
        terms = np.vstack([hessian, products, diagonal, border, weighted[self._bordering]])
        entries = (self._adding @ terms).T
        usable = np.isfinite(entries).all(axis=1)
        factors = self._lu(entries, usable)
        if factors is None:
            # Some block is singular. Try each by itself, to find those that must be left out.
            usable &= [self._lu(entries[[k]], usable[[k]]) is not None for k in range(len(usable))]
            factors = self._lu(entries, usable)
        return Factorised(self, factors, usable)

    def _lu(self, entries: Array, usable: Array) -> SuperLU | None:
        """Return the factors of one matrix with a block per sample, or None if a pivot is zero.

        The block of a sample that is not usable is overwritten with the identity.
        """
        entries[~usable] = self._rows == self._columns
        blocks = np.arange(len(entries))[:, None]
        starts = np.r_[(self._starts + blocks * self.entries).ravel(), entries.size]
        matrix = sparse.csc_array(
            (entries.ravel(), (self._rows + blocks * self.size).ravel(), starts)
        )
        with contextlib.suppress(RuntimeError):
            # Only pivots on the diagonal show the inertia. Supernodes are slower at this fill.
            options = {"SymmetricMode": True, "Equil": False}
            return splu(
                matrix,
                permc_spec="NATURAL",
                diag_pivot_thresh=0.0,
                relax=1,
                panel_size=1,
                options=options,
            )
        return None


class Factorised:
    """The factors of some samples' matrices. `definite` marks those with the right inertia."""

    def __init__(self, pattern: Pattern, factors: SuperLU, usable: Array) -> None:
        self._pattern = pattern
        self._factors = factors
        self._usable = usable
        pivots = factors.U.diagonal()[factors.perm_c].reshape(-1, pattern.size)
        symmetric = (factors.perm_r == factors.perm_c).reshape(pivots.shape).all(axis=1)
        self.definite = usable & symmetric & ((pivots < 0).sum(axis=1) == len(pattern.wide_rows))

    def solve(self, right: Array) -> Array:
        """Return the solution for each column of `right`, or NaN where there is none.

        There must be one column for each sample. The factors of a single sample take any number.
        """
        usable = self._usable & np.isfinite(right).all(axis=0)
        ordered = np.where(usable, right[self._pattern.order], 0.0)
        if len(self._usable) == 1:
            found = self._factors.solve(ordered)
        else:
            found = self._factors.solve(ordered.T.ravel()).reshape(ordered.T.shape).T
        return np.where(usable, found[self._pattern.rank], np.nan)
