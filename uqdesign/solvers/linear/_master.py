"""The master problem of the decomposition: the design, and a cost for each bundle over its cuts."""

import math

import numpy as np
from scipy import sparse

from uqdesign.solvers._solver import Answer, Status
from uqdesign.solvers.linear._bundles import Cut, Split
from uqdesign.solvers.linear._highs import Highs, Lp, solved
from uqdesign.support import Array

# Costs and cuts are scaled down to this, so that round-off stays under HiGHS's tolerance. A cut is
# scaled by at most the second figure more than the costs, or its own cost would drop out of it.
_LARGEST, _MOST_FURTHER = 1e6, 1e7


class Master:
    """Each method gives an objective of +∞ where it is infeasible, and −∞ where it finds none."""

    def __init__(self, split: Split, cuts: list[Cut]) -> None:
        self._unit = max(float(np.median([abs(cut.cost) for cut in cuts])) / _LARGEST, 1.0)
        lp, count = split.master, len(split.bundles)
        self._links, self._width = split.links, len(lp.costs)
        self._free = np.tile([[-np.inf], [np.inf]], count)
        self._lp = Lp(
            np.r_[lp.costs / self._unit, split.shares],
            np.c_[lp.bounds, self._free],
            sparse.hstack([lp.matrix, sparse.csc_array((lp.matrix.shape[0], count))], "csc"),
            lp.row_bounds,
            np.r_[lp.integer, np.zeros(count, bool)],
        )
        relaxed = self._lp._replace(integer=np.zeros_like(self._lp.integer))
        # The two have optima far apart, so each keeps its own basis.
        self._boxed, self._open = Highs(relaxed), Highs(relaxed)
        self._cuts: list[tuple[sparse.csr_array, Array]] = []

    def add(self, cuts: list[Cut]) -> None:
        count = len(cuts)
        largest = np.array([abs(cut.cost) + np.abs(cut.slopes) @ np.abs(cut.at) for cut in cuts])
        scales = np.clip(largest / _LARGEST, self._unit, _MOST_FURTHER * self._unit)
        entries = np.c_[[-cut.slopes for cut in cuts], np.full(count, self._unit)] / scales[:, None]
        columns = np.c_[self._links, self._width + np.arange(count)]
        starts = entries.shape[1] * np.arange(count + 1)
        rows = sparse.csr_array(
            (entries.ravel(), columns.ravel(), starts), (count, self._width + count)
        )
        bounds = np.array([[cut.cost - cut.slopes @ cut.at for cut in cuts], [np.inf] * count])
        bounds /= scales
        self._cuts.append((rows, bounds))
        for highs in (self._boxed, self._open):
            highs.add_rows(rows, bounds)

    def within(self, box: Array) -> tuple[Array | None, float]:
        """The best design in the box by the cuts, and its objective."""
        found, objective = self._run(self._boxed, box)
        return (
            np.clip(found.variables[: self._width], *box) if math.isfinite(objective) else None
        ), objective

    def bound(self, bounds: Array) -> float:
        return self._run(self._open, bounds)[1]

    def prices(self, bounds: Array) -> Array:
        """The multipliers of the rows that stand once."""
        found = self._run(self._open, bounds)[0]
        return self._unit * found.row_multipliers[: self._lp.matrix.shape[0]]

    def with_integers(self) -> tuple[Array | None, float]:
        """The best design by the cuts, and a bound on its objective."""
        lp, (rows, bounds) = self._lp, zip(*self._cuts, strict=True)
        lp = lp._replace(
            matrix=sparse.vstack([lp.matrix, *rows], "csc"),
            row_bounds=np.hstack([lp.row_bounds, *bounds]),
        )
        found = solved(lp)
        if not len(found.variables):
            return None, math.inf if found.status is Status.INFEASIBLE else -math.inf
        x = found.variables[: self._width] if found.status is Status.OPTIMAL else None
        return x, self._unit * (float(lp.costs @ found.variables) - found.gap)

    def _run(self, highs: Highs, bounds: Array) -> tuple[Answer, float]:
        highs.set_bounds(np.c_[bounds, self._free])
        if (found := highs.run()).status is Status.OPTIMAL:
            return found, self._unit * highs.objective
        return found, math.inf if found.status is Status.INFEASIBLE else -math.inf
