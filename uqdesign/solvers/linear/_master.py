"""The master problem of the decomposition: the design, and a cost for each bundle over its cuts."""

import math

import numpy as np
from scipy import sparse

from uqdesign.solvers._solver import Answer, Status
from uqdesign.solvers.linear._bundles import Cut, Split
from uqdesign.solvers.linear._highs import Highs, Lp, solved
from uqdesign.support import Array

# Costs and cuts are scaled down to this, so that round-off stays under HiGHS's tolerance.
_LARGEST = 1e6
# A cut is scaled down at most this much further than the costs, or the entry of its bundle's cost
# would be so small that HiGHS drops it.
_MOST_FURTHER = 1e7


class Master:
    """The cutting-plane model of the expected cost.

    Its columns are those of the split's master, then one for each bundle's cost, which that
    bundle's cuts bound from below. Costs are held in a unit chosen from the first cuts. An
    objective that a method returns is +∞ if the master is infeasible, and −∞ if it has no optimum
    for any other reason.
    """

    def __init__(self, split: Split, cuts: list[Cut]) -> None:
        self._unit = max(float(np.median([abs(cut.cost) for cut in cuts])) / _LARGEST, 1.0)
        lp = split.master
        count = len(split.bundles)
        self._links = split.links
        self._width = len(lp.costs)
        self._free = np.tile([[-np.inf], [np.inf]], count)
        self._lp = Lp(
            np.r_[lp.costs / self._unit, split.shares],
            np.c_[lp.bounds, self._free],
            sparse.hstack([lp.matrix, sparse.csc_array((lp.matrix.shape[0], count))], "csc"),
            lp.row_bounds,
            np.r_[lp.integer, np.zeros(count, bool)],
        )
        relaxed = self._lp._replace(integer=np.zeros_like(self._lp.integer))
        # The optima with and without the box lie far apart, so each keeps its own basis.
        self._boxed = Highs(relaxed)
        self._open = Highs(relaxed)
        self._cuts: list[tuple[sparse.csr_array, Array]] = []

    def add(self, cuts: list[Cut]) -> None:
        """Add a scaled row for each bundle: its cost ≥ cut.cost + cut.slopes·(links − cut.at)."""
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
        if not math.isfinite(objective):
            return None, objective
        return np.clip(found.variables[: self._width], *box), objective

    def bound(self, bounds: Array) -> float:
        """Return a lower bound on the objective within these bounds, with integers relaxed."""
        return self._run(self._open, bounds)[1]

    def prices(self, bounds: Array) -> Array:
        """The multipliers of the rows that stand once."""
        found = self._run(self._open, bounds)[0]
        return self._unit * found.row_multipliers[: self._lp.matrix.shape[0]]

    def with_integers(self) -> tuple[Array | None, float]:
        """Return the best design by the cuts, or None, and a lower bound on its objective.

        The mixed-integer master is built anew from all the cuts, and solved by branch and bound.
        """
        rows, bounds = zip(*self._cuts, strict=True)
        lp = self._lp
        lp = lp._replace(
            matrix=sparse.vstack([lp.matrix, *rows], "csc"),
            row_bounds=np.hstack([lp.row_bounds, *bounds]),
        )
        found = solved(lp)
        if not len(found.variables):
            return None, _objective_without_optimum(found.status)
        x = found.variables[: self._width] if found.status is Status.OPTIMAL else None
        return x, self._unit * (float(lp.costs @ found.variables) - found.gap)

    def _run(self, highs: Highs, bounds: Array) -> tuple[Answer, float]:
        highs.set_bounds(np.c_[bounds, self._free])
        found = highs.run()
        if found.status is Status.OPTIMAL:
            return found, self._unit * highs.objective
        return found, _objective_without_optimum(found.status)


def _objective_without_optimum(status: Status) -> float:
    return math.inf if status is Status.INFEASIBLE else -math.inf
