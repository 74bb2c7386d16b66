"""The extensive form cut into Benders subproblems: the recourse of a bundle of points each."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from uqdesign.solvers._layout import Layout
from uqdesign.solvers._solver import Status
from uqdesign.solvers.linear._highs import Highs, Lp, SimplexBasis
from uqdesign.support import Array

# Elastic slack below this, in scaled variables, is within HiGHS's tolerance and counts as none.
_NO_SLACK = 1e-8


class Bases(NamedTuple):
    """The last simplex basis of each of a bundle's two programs, from which to start again."""

    plain: SimplexBasis | None = None
    elastic: SimplexBasis | None = None


class Cut(NamedTuple):
    """A bundle's least cost where its links are `at` these values, and its slopes there."""

    status: Status
    at: Array = np.empty(0)
    cost: float = math.nan
    slopes: Array = np.empty(0)
    variables: Array = np.empty(0)
    uses_slack: bool = False
    bases: Bases = Bases()


class Bundle(NamedTuple):
    """The recourse problem of a few points.

    Its links are the master's variables that it depends on: the first-stage variables that it uses,
    then its parts of the averaged rows. A part is what these points contribute to such a row.
    """

    lp: Lp
    """In the recourse variables, with the links at zero. The last rows are those parts."""
    links: sparse.csc_array
    """The coefficient of each link in each row."""
    parts: int

    def cut(self, at: Array, penalty: float, bases: Bases) -> Cut:
        """Return the optimality cut with the links at these values, from the recourse's duals.

        A part that is NaN is left free, and the cut is taken at the value that it comes to. Where
        the recourse is infeasible, the links get elastic slack at a penalty. So any design gets a
        cost and slopes, and none needs a feasibility cut.
        """
        free = np.isnan(at)
        row_bounds = self.lp.row_bounds - self.links @ np.where(free, 0.0, at)
        if free.any():
            row_bounds[:, -self.parts :] = [[-np.inf], [np.inf]]
        lp = self.lp._replace(row_bounds=row_bounds)
        # A part's slack is one entry, so it is always there. The first stage's is dense, and slow.
        plain = lp
        if self.parts:
            plain = _with_elastic_slack(lp, self.links[:, -self.parts :], penalty)
        highs = Highs(plain, bases.plain)
        found = highs.run()
        if found.status is Status.OPTIMAL:
            bases = bases._replace(plain=highs.basis)
        elif found.status is Status.INFEASIBLE:
            highs = Highs(_with_elastic_slack(lp, self.links, penalty), bases.elastic)
            found = highs.run()
            bases = bases._replace(elastic=highs.basis)
        if found.status is not Status.OPTIMAL:
            return Cut(found.status)
        recourse, slacks = np.split(found.variables, [len(lp.costs)])
        if free.any():
            at = np.r_[at[~free], (lp.matrix @ recourse)[-self.parts :]]
        slopes = -found.row_multipliers @ self.links
        uses_slack = bool((slacks > _NO_SLACK).any())
        return Cut(found.status, at, highs.objective, slopes, recourse, uses_slack, bases)


def _with_elastic_slack(lp: Lp, links: sparse.csc_array, penalty: float) -> Lp:
    """Return `lp` with two penalised columns for each link, which move it up and down."""
    count = 2 * links.shape[1]
    return Lp(
        np.r_[lp.costs, np.full(count, penalty)],
        np.c_[lp.bounds, np.tile([[0.0], [np.inf]], count)],
        sparse.hstack([lp.matrix, links, -links], "csc"),
        lp.row_bounds,
        np.zeros(len(lp.costs) + count, bool),
    )


class Split:
    """The extensive form as `bundles` of `size` points each, and a `master` with no cuts yet.

    The master's columns are the first-stage variables, then each bundle's parts of the averaged
    rows. Its rows are those that stand once, with the parts in place of the recourse variables.

    A bundle is scaled as if its points had all the probability, so that a light one is solved as
    precisely as any other. `shares` undo that.
    """

    def __init__(self, lp: Lp, layout: Layout, weights: Array, size: int) -> None:
        count = layout.count
        first_stage = layout.first_stage
        once = layout.once
        # The recourse variables and the rows of one point.
        width = (layout.width - first_stage) // count
        height = (layout.height - once) // count
        matrix = lp.matrix.tocsr()
        top, rest = matrix[:once], matrix[once:]
        # The first-stage columns that the points use, and the top rows that use the recourse.
        used = np.flatnonzero(np.diff(rest[:, :first_stage].tocsc().indptr))
        averaged = np.flatnonzero(np.diff(top[:, first_stage:].indptr))
        sides = np.where(np.isfinite(lp.row_bounds[:, averaged]), 0.0, lp.row_bounds[:, averaged])
        firsts = np.arange(0, count, size)
        probabilities = np.add.reduceat(weights, firsts)
        self.shares = probabilities * count / size
        self.bundles = []
        coupling = top[averaged].tocsc()
        for first, probability, share in zip(
            firsts.tolist(), probabilities, self.shares, strict=True
        ):
            last = min(first + size, count)
            recourse = slice(first_stage + first * width, first_stage + last * width)
            rows = slice(first * height, last * height)
            block = rest[rows]
            part_rows = coupling[:, recourse].tocsr() / probability
            links = sparse.block_diag([block[:, used], -sparse.eye_array(len(averaged))], "csc")
            program = Lp(
                lp.costs[recourse] / share,
                lp.bounds[:, recourse],
                sparse.vstack([block[:, recourse], part_rows], "csc"),
                np.c_[lp.row_bounds[:, once:][:, rows], sides],
                lp.integer[recourse],
            )
            self.bundles.append(Bundle(program, links, len(averaged)))
        parts = len(firsts) * len(averaged)
        self.links = np.c_[
            np.tile(used, (len(firsts), 1)), first_stage + np.arange(parts).reshape(len(firsts), -1)
        ]
        """For each bundle, the master's columns that it takes."""
        sums = sparse.kron(probabilities[None], sparse.eye_array(once, format="csc")[:, averaged])
        self.master = Lp(
            np.r_[lp.costs[:first_stage], np.zeros(parts)],
            np.c_[lp.bounds[:, :first_stage], np.tile([[-np.inf], [np.inf]], parts)],
            sparse.hstack([top[:, :first_stage], sums], "csc"),
            lp.row_bounds[:, :once],
            np.r_[lp.integer[:first_stage], np.zeros(parts, bool)],
        )
