"""A single-level LP cut into bundles of points, each solved for a given design."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from uqdesign.solvers._backend import Status
from uqdesign.solvers._layout import Layout
from uqdesign.solvers.linear._highs import Basis, Highs, Lp
from uqdesign.support import Array

# Of scaled variables, as in HiGHS: a smaller top-up is none.
_NO_TOP_UP = 1e-8


class Cut(NamedTuple):
    """A bundle's least cost where its links are `at` these values, and its slopes there."""

    status: Status
    at: Array = np.empty(0)
    cost: float = math.nan
    slopes: Array = np.empty(0)
    variables: Array = np.empty(0)
    topped_up: bool = False
    basis: Basis | None = None


class Bundle(NamedTuple):
    """Its links are the shared variables that it uses, then its part of each averaged row.

    The columns are the links, a top-up of each in either direction, and its own variables. Top-ups
    carry a penalty, so that any design gets a cost and slopes, and needs no feasibility cut.
    """

    lp: Lp
    links: int
    parts: sparse.csr_array
    """Its part of the averaged rows, in its own variables."""

    def cut(self, at: Array, penalty: float, basis: Basis | None) -> Cut:
        """A part that is NaN is left free."""
        k, costs, bounds = self.links, self.lp.costs.copy(), self.lp.bounds.copy()
        costs[k : 3 * k], free = penalty, np.isnan(at)
        bounds[:, :k] = np.where(free, [[-np.inf], [np.inf]], at)
        highs = Highs(self.lp._replace(costs=costs, bounds=bounds), basis)
        if (found := highs.run()).status is not Status.OPTIMAL:
            return Cut(found.status)
        top_ups, own = found.variables[k : 3 * k], found.variables[3 * k :]
        at = np.where(free, np.r_[at[: k - self.parts.shape[0]], self.parts @ own], at)
        slopes, topped_up = found.bound_multipliers[:k], bool((top_ups > _NO_TOP_UP).any())
        return Cut(found.status, at, highs.objective, slopes, own, topped_up, highs.basis)


class Split:
    """The master's columns are the shared variables, then each bundle's parts of averaged rows.

    A bundle is scaled as if its points had all the probability, so that a light one is solved as
    precisely as any other. `shares` undo that.
    """

    def __init__(self, lp: Lp, layout: Layout, weights: Array, size: int) -> None:
        count, shared, once, matrix = layout.count, layout.shared, layout.once, lp.matrix.tocsr()
        width, height = (layout.width - shared) // count, (layout.height - once) // count
        top, rest = matrix[:once], matrix[once:]
        used = np.flatnonzero(np.diff(rest[:, :shared].tocsc().indptr))
        averaged = np.flatnonzero(np.diff(top[:, shared:].indptr))
        sides = np.where(np.isfinite(lp.row_bounds[:, averaged]), 0.0, lp.row_bounds[:, averaged])
        firsts, links = np.arange(0, count, size), len(used) + len(averaged)
        probabilities = np.add.reduceat(weights, firsts)
        self.shares = probabilities * count / size
        self.bundles, coupling = [], top[averaged].tocsc()
        for first, probability, share in zip(
            firsts.tolist(), probabilities, self.shares, strict=True
        ):
            last = min(first + size, count)
            own, rows = (
                slice(shared + first * width, shared + last * width),
                slice(first * height, last * height),
            )
            block, parts = rest[rows], coupling[:, own].tocsr() / probability
            linked = sparse.block_diag([block[:, used], -sparse.eye_array(len(averaged))])
            columns = [linked, linked, -linked, sparse.vstack([block[:, own], parts])]
            program = Lp(
                np.r_[np.zeros(3 * links), lp.costs[own] / share],
                np.c_[np.tile([[0.0], [np.inf]], 3 * links), lp.bounds[:, own]],
                sparse.hstack(columns, "csc"),
                np.c_[lp.row_bounds[:, once:][:, rows], sides],
                np.zeros(3 * links + (last - first) * width, bool),
            )
            self.bundles.append(Bundle(program, links, parts))
        parts = len(firsts) * len(averaged)
        self.links = np.c_[
            np.tile(used, (len(firsts), 1)), shared + np.arange(parts).reshape(len(firsts), -1)
        ]
        """For each bundle, the master's columns that it takes."""
        sums = sparse.kron(probabilities[None], sparse.eye_array(once, format="csc")[:, averaged])
        self.master = Lp(
            np.r_[lp.costs[:shared], np.zeros(parts)],
            np.c_[lp.bounds[:, :shared], np.tile([[-np.inf], [np.inf]], parts)],
            sparse.hstack([top[:, :shared], sums], "csc"),
            lp.row_bounds[:, :once],
            np.r_[lp.integer[:shared], np.zeros(parts, bool)],
        )
