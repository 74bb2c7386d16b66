"""A single-level LP cut into bundles of points, each solved for a given design."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from uqdesign.solvers._layout import Layout
from uqdesign.solvers._solver import Status
from uqdesign.solvers.linear._highs import Highs, Lp, SimplexBasis
from uqdesign.support import Array

# Of scaled variables, as in HiGHS: a smaller top-up is none.
_NO_TOP_UP = 1e-8


class Bases(NamedTuple):
    plain: SimplexBasis | None = None
    topped_up: SimplexBasis | None = None


class Cut(NamedTuple):
    """A bundle's least cost where its links are `at` these values, and its slopes there."""

    status: Status
    at: Array = np.empty(0)
    cost: float = math.nan
    slopes: Array = np.empty(0)
    variables: Array = np.empty(0)
    topped_up: bool = False
    bases: Bases = Bases()


class Bundle(NamedTuple):
    """Its links are the shared variables that it uses, then its parts of the averaged rows."""

    lp: Lp
    """In its own variables, with the links at zero. The last rows are those parts."""
    links: sparse.csc_array
    parts: int

    def cut(self, at: Array, penalty: float, bases: Bases) -> Cut:
        """A part that is NaN is left free.

        Where the design will not do, the links may be topped up at a penalty. So any design gets a
        cost and slopes, and none needs a feasibility cut.
        """
        free, width = np.isnan(at), len(self.lp.costs)
        row_bounds = self.lp.row_bounds - self.links @ np.where(free, 0.0, at)
        if free.any():
            row_bounds[:, -self.parts :] = [[-np.inf], [np.inf]]
        lp = self.lp._replace(row_bounds=row_bounds)
        # A part's top-up is one entry, and is always on offer. The design's are dense, and slow.
        plain = _topped_up(lp, self.links[:, -self.parts :], penalty) if self.parts else lp
        found = (highs := Highs(plain, bases.plain)).run()
        if found.status is Status.OPTIMAL:
            bases = bases._replace(plain=highs.basis)
        elif found.status is Status.INFEASIBLE:
            found = (highs := Highs(_topped_up(lp, self.links, penalty), bases.topped_up)).run()
            bases = bases._replace(topped_up=highs.basis)
        if found.status is not Status.OPTIMAL:
            return Cut(found.status)
        own, top_ups = np.split(found.variables, [width])
        if free.any():
            at = np.r_[at[~free], (lp.matrix @ own)[-self.parts :]]
        slopes, topped_up = -found.row_multipliers @ self.links, bool((top_ups > _NO_TOP_UP).any())
        return Cut(found.status, at, highs.objective, slopes, own, topped_up, bases)


def _topped_up(lp: Lp, links: sparse.csc_array, penalty: float) -> Lp:
    count = 2 * links.shape[1]
    return Lp(
        np.r_[lp.costs, np.full(count, penalty)],
        np.c_[lp.bounds, np.tile([[0.0], [np.inf]], count)],
        sparse.hstack([lp.matrix, links, -links], "csc"),
        lp.row_bounds,
        np.zeros(len(lp.costs) + count, bool),
    )


class Split:
    """The master's columns are the shared variables, then each bundle's parts of averaged rows.

    A bundle is scaled as if its points had all the probability, so that a light one is solved as
    precisely as any other. `shares` undo that.
    """

    def __init__(self, lp: Lp, layout: Layout, weights: Array, size: int) -> None:
        count, shared, once, matrix = (
            layout.count,
            layout.first_stage,
            layout.once,
            lp.matrix.tocsr(),
        )
        width, height = (layout.width - shared) // count, (layout.height - once) // count
        top, rest = matrix[:once], matrix[once:]
        used = np.flatnonzero(np.diff(rest[:, :shared].tocsc().indptr))
        averaged = np.flatnonzero(np.diff(top[:, shared:].indptr))
        sides = np.where(np.isfinite(lp.row_bounds[:, averaged]), 0.0, lp.row_bounds[:, averaged])
        firsts = np.arange(0, count, size)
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
            links = sparse.block_diag([block[:, used], -sparse.eye_array(len(averaged))], "csc")
            program = Lp(
                lp.costs[own] / share,
                lp.bounds[:, own],
                sparse.vstack([block[:, own], parts], "csc"),
                np.c_[lp.row_bounds[:, once:][:, rows], sides],
                lp.integer[own],
            )
            self.bundles.append(Bundle(program, links, len(averaged)))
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
