"""The system factorised in numbers, for each sample. It needs next to no set-up, at any size."""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from uqdesign.model import WIDE
from uqdesign.solvers.compiled._functions import PointFunctions, at_each_sample
from uqdesign.solvers.compiled.batches._system import Constraints, Direction, Question
from uqdesign.support import Array

# Samples are factorised together, as the blocks of one matrix of about this many entries.
_ENTRIES_AT_ONCE = 200_000
_NO_WEIGHT = np.ones(1)


class _Pattern:
    """Where each term of the matrix goes, in an order that keeps its factors sparse.

    A wide row would make JᵀDJ dense. So it borders the matrix instead, as √D·J, with −1 on the
    diagonal. The matrix is then definite if it has one negative pivot for each such row.
    """

    def __init__(self, point: PointFunctions) -> None:
        (_, rows, columns), width = point.jacobian, point.width
        lengths = np.bincount(rows, minlength=point.height)
        self.wide_rows = np.flatnonzero(lengths > WIDE)
        self.size, self.bordering = width + len(self.wide_rows), lengths[rows] > WIDE
        narrow = np.flatnonzero(~self.bordering)
        members = sparse.csr_array(
            (np.ones(len(narrow)), (narrow, rows[narrow])), (len(rows), point.height)
        )
        self.pairs = sparse.triu(members @ members.T).coords
        """The entries of J that meet in a product, each pair once."""
        first, second = np.concatenate(
            [
                point.hessian[1:],
                columns[np.array(self.pairs)],
                [np.arange(self.size)] * 2,
                [
                    columns[self.bordering],
                    width + np.searchsorted(self.wide_rows, rows[self.bordering]),
                ],
            ],
            axis=1,
        )
        inner = np.maximum(first, second) < width
        plain = ca.Sparsity.triplet(width, width, first[inner].tolist(), second[inner].tolist())
        self.order = np.r_[(plain + plain.T).amd(), np.arange(width, self.size)].astype(int)
        self.rank = np.argsort(self.order)
        terms, mirrored = np.arange(len(first)), first != second
        places = self.rank[np.r_[first, second[mirrored]]] * self.size
        places += self.rank[np.r_[second, first[mirrored]]]
        distinct, targets = np.unique(places, return_inverse=True)
        self.adding = sparse.csr_array(
            (np.ones(len(places)), (targets, np.r_[terms, terms[mirrored]]))
        )
        self.starts = np.searchsorted(distinct // self.size, np.arange(self.size))
        self.indices = distinct % self.size

    def solve(self, terms: Array, right: Array) -> tuple[Array, Array]:
        """The solutions, and whether each matrix is definite."""
        entries, blocks = (self.adding @ terms).T, np.arange(terms.shape[1])[:, None]
        usable = np.isfinite(entries).all(axis=1) & np.isfinite(right).all(axis=0)
        owners = np.repeat(np.arange(self.size), np.diff(np.r_[self.starts, len(self.indices)]))
        entries[~usable] = self.indices == owners
        starts = np.r_[(self.starts + blocks * len(self.indices)).ravel(), entries.size]
        matrix = sparse.csc_array(
            (entries.ravel(), (self.indices + blocks * self.size).ravel(), starts)
        )
        try:
            # Only pivots on the diagonal show the matrix's inertia.
            factors = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True, "Equil": False})
        except RuntimeError:  # A pivot is exactly zero.
            return self._one_by_one(terms, right)
        pivots = factors.U.diagonal()[factors.perm_c].reshape(-1, self.size)
        symmetric = (factors.perm_r == factors.perm_c).reshape(pivots.shape).all(axis=1)
        definite = (
            usable & symmetric & ((pivots > 0).sum(axis=1) == self.size - len(self.wide_rows))
        )
        found = factors.solve(np.where(usable, right[self.order], 0.0).T.ravel())
        return np.where(usable, found.reshape(pivots.shape).T[self.rank], np.nan), definite

    def _one_by_one(self, terms: Array, right: Array) -> tuple[Array, Array]:
        if right.shape[1] == 1:
            return right * np.nan, np.zeros(1, bool)
        found = [self.solve(terms[:, [k]], right[:, [k]]) for k in range(right.shape[1])]
        return np.hstack([steps for steps, _ in found]), np.hstack([signs for _, signs in found])


class FactoredSystem:
    def __init__(self, point: PointFunctions, constraints: Constraints) -> None:
        self._point, self._by_source = point, constraints.by_source
        self._pattern = _Pattern(point)
        _, rows, columns = point.jacobian
        self._by_row, self._by_column = _adder(rows, point.height), _adder(columns, point.width)

    def values(self, constants: Array, x: Array, parameters: Array) -> tuple[Array, Array]:
        bodies, cost = (
            at_each_sample(function, x, parameters, constants, _NO_WEIGHT)
            for function in (self._point.rows, self._point.cost)
        )
        return bodies, cost[0]

    def direction(self, constants: Array, question: Question) -> Direction:
        count, size = question.x.shape[1], max(_ENTRIES_AT_ONCE // len(self._pattern.indices), 1)
        groups = [question[start : start + size] for start in range(0, count, size)]
        parts = [vars(self._direction(constants, group)).values() for group in groups]
        return Direction(*map(np.hstack, zip(*parts, strict=True)))

    def _direction(self, constants: Array, question: Question) -> Direction:
        point, pattern, wide = self._point, self._pattern, self._pattern.wide_rows
        (_, rows, columns), (a, b), split = point.jacobian, pattern.pairs, [point.height]
        multipliers, bound_multipliers = np.vsplit(self._by_source @ question.multipliers, split)
        weights, bound_weights = np.vsplit(abs(self._by_source) @ question.weights, split)
        pulls, bound_pulls = np.vsplit(
            self._by_source @ (question.weights * question.residuals), split
        )
        at = question.x, question.parameters, constants, _NO_WEIGHT
        slopes = at_each_sample(point.jacobian.function, *at)
        gradient = self._by_column @ (slopes * multipliers[rows]) + bound_multipliers
        gradient[point.gradient.columns] += at_each_sample(point.gradient.function, *at)
        with_cost = np.vstack([multipliers, np.ones(multipliers.shape[1])])
        roots = np.sqrt(weights)
        weighted = slopes * roots[rows]
        terms = [
            at_each_sample(point.hessian.function, *at, with_cost),
            weighted[a] * weighted[b],
            bound_weights + question.shift,
            np.full_like(roots[wide], -1.0),
            weighted[pattern.bordering],
        ]
        border = np.where(roots[wide] > 0, pulls[wide] / roots[wide], 0.0)
        pulls[wide] = 0.0
        right = np.vstack(
            [gradient + self._by_column @ (slopes * pulls[rows]) + bound_pulls, border]
        )
        found, definite = pattern.solve(np.vstack(terms), -right)
        step, bordered = np.vsplit(found, [point.width])
        change = self._by_row @ (slopes * step[columns])
        # The border has this with less round-off, which 1/δ would magnify.
        change[wide] = np.where(roots[wide] > 0, (bordered - border) / roots[wide], change[wide])
        return Direction(gradient, step, self._by_source.T @ np.vstack([change, step]), definite)


def _adder(targets: Array, length: int) -> sparse.csr_array:
    places = targets, np.arange(len(targets))
    return sparse.csr_array((np.ones(len(targets)), places), (length, len(targets)))
