"""Benders decomposition, with a cut for each bundle of points and a box about the best design.

The box keeps each step short, so that a bundle's last basis is nearly right. The bound comes from
the same cuts without the box. Integers are first relaxed. Then the cuts choose them, and each
choice is held while the rest of the design is optimised.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from uqdesign.solvers._solver import Answer, Search, Status
from uqdesign.solvers.linear._bundles import Bases, Cut, Split
from uqdesign.solvers.linear._highs import CLOSED, Describe, Lp
from uqdesign.solvers.linear._master import Master
from uqdesign.support import Array, OutOfTimeError, overtime, results_of, show_progress, time_left

# Relative: the gap to close, and that of the relaxation before the integers are chosen.
_GAP, _RELAXED_GAP = 1e-9, 1e-4
# The penalty on a top-up is this many times the largest cost. Where that leaves one at the optimum
# it grows by the second figure, at most so many times.
_PENALTY, _PENALTY_GROWTH, _MOST_GROWTHS = 10.0, 30.0, 4
# A step is taken if it gains this share of what the cuts promised. With the second, the box grows.
_ENOUGH, _GOOD = 1e-4, 0.4
_WIDER, _NARROWER, _WIDEST = 2.5, 0.5, 1e13
_MOST_ROUNDS = 400


class _Iterate(NamedTuple):
    x: Array
    objective: float
    """With the penalty on any top-up."""
    magnitude: float
    cuts: list[Cut]

    @property
    def feasible(self) -> bool:
        return not any(cut.topped_up for cut in self.cuts)


class _Stopped(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


class Benders:
    _master: Master

    def __init__(self, lp: Lp, split: Split, search: Search, describe: Describe) -> None:
        self._split, self._search, self._describe = split, search, describe
        self._offset, self._rows, self._width = (
            lp.offset,
            lp.matrix.shape[0],
            len(split.master.costs),
        )
        self._penalty = _PENALTY * max(np.abs(lp.costs).max() / split.shares.mean(), 1e-3)
        self._bases: list[Bases] = []
        self._best: _Iterate | None = None
        self._bound, self._rounds = -math.inf, 0

    def solve(self, start: Array, reach: float, gap: float = _GAP) -> Answer:
        """From these shared variables, in a first box of `reach` times their magnitudes.

        The answer is FAILED wherever the whole problem has to tell what is wrong.
        """
        self._shared, master = len(start), self._split.master
        x = np.r_[start, np.full(self._width - len(start), np.nan)]
        try:
            first = self._tried(np.clip(x, *master.bounds), candidate=False)
            x, operation = first.x, np.abs(first.cuts[0].variables)
            # Where nothing is built yet, the operation's magnitude is the best guess at a size.
            guess = (
                np.median(operation[operation > 0]) if operation.any() and not start.any() else 1.0
            )
            self._radii = reach * np.maximum(np.abs(x), guess)
            # The basis of a plant that is not there is so degenerate that it is worse than none.
            self._bases = self._bases if start.any() else []
            for _ in range(_MOST_GROWTHS + 1):
                found = self._optimum(x, gap)
                if found.feasible:
                    return self._answer(found, Status.OPTIMAL)
                x, self._penalty = found.x, self._penalty * _PENALTY_GROWTH
        except _Stopped as stopped:
            if stopped.status is Status.CUT_SHORT and self._best:
                return self._answer(self._best, Status.CUT_SHORT)
            if stopped.status in (Status.CUT_SHORT, Status.INFEASIBLE):
                return Answer(stopped.status, stopped.status.name.lower().replace("_", " "))
        return Answer(Status.FAILED, "the decomposition did not converge")

    def _optimum(self, x: Array, gap: float) -> _Iterate:
        master = self._split.master
        if not master.integer.any():
            return self._descended(x, master.bounds, gap, relaxed=True)
        self._descended(x, master.bounds, max(gap, _RELAXED_GAP), relaxed=True)
        best, seen = None, set()
        while True:
            chosen, bound = self._master.with_integers()
            self._bound = max(self._bound, bound)
            if chosen is None:
                raise _Stopped(Status.INFEASIBLE if bound == math.inf else self._why_not())
            choice = chosen[master.integer].round().astype(int).tobytes()
            if best and (choice in seen or self._within(best, self._bound, gap, self._search.gap)):
                return best
            seen.add(choice)
            cutoff = best.objective if best else math.inf
            found = self._descended(chosen, master.holding(chosen).bounds, gap, cutoff=cutoff)
            best = found if found.objective < cutoff else best

    def _descended(
        self, x: Array, bounds: Array, gap: float, relaxed: bool = False, cutoff: float = math.inf
    ) -> _Iterate:
        """The optimum within these bounds, or any trial once none can beat the cutoff."""
        centre, radii = None, self._radii.copy()
        x = np.clip(x, *bounds)
        while True:
            step, promised = self._master.within(np.clip([x - radii, x + radii], *bounds))
            spent = centre is not None and self._within(centre, promised, gap)
            if step is None or spent or self._rounds % 4 == 0 or not relaxed:
                bound = self._master.bound(bounds)
                self._bound = max(self._bound, bound) if relaxed else self._bound
                if bound == math.inf:
                    raise _Stopped(Status.INFEASIBLE if relaxed else Status.FAILED)
                if centre and (self._within(centre, bound, gap) or bound >= cutoff):
                    self._radii = np.maximum(radii, 0.05 * np.abs(x))
                    return centre
            if step is None or spent:
                if (radii := radii * _WIDER**2).max() > _WIDEST or not time_left():
                    raise _Stopped(self._why_not())
                continue
            trial = self._tried(step)
            gained = (
                (centre.objective - trial.objective) / (centre.objective - promised)
                if centre
                else 1.0
            )
            if gained >= _GOOD:
                radii[np.abs(step - x) > 0.99 * radii] *= _WIDER
            elif gained < -1:
                radii *= _NARROWER
            if gained >= _ENOUGH:
                centre, x = trial, step
            if radii.max() > _WIDEST:
                raise _Stopped(Status.FAILED)

    def _tried(self, x: Array, candidate: bool = True) -> _Iterate:
        """Solve every bundle at this design, and give the master their cuts."""
        split, self._rounds = self._split, self._rounds + 1
        if self._rounds > _MOST_ROUNDS or not time_left():
            raise _Stopped(self._why_not())
        best = self._best.objective if self._best else math.inf
        standing = self._describe(best + self._offset, self._bound + self._offset)
        show_progress(f"decomposition, round {self._rounds}, {standing}")
        bundles, bases, cuts = split.bundles, self._bases, []
        if not bases:
            cuts.append(first := bundles[0].cut(x[split.links[0]], self._penalty, Bases()))
            alike = [bundle.lp.matrix.shape == bundles[0].lp.matrix.shape for bundle in bundles]
            bases = [first.bases if same else Bases() for same in alike]
        calls = [
            partial(bundle.cut, x[links], self._penalty, basis)
            for bundle, links, basis in zip(bundles, split.links, bases, strict=True)
        ]
        try:
            cuts += results_of(calls[len(cuts) :])
        except OutOfTimeError:
            raise _Stopped(Status.CUT_SHORT) from None
        if failed := [cut.status for cut in cuts if cut.status is not Status.OPTIMAL]:
            raise _Stopped(failed[0])
        self._bases, x = [cut.bases for cut in cuts], x.copy()
        x[split.links] = [cut.at for cut in cuts]
        if self._rounds == 1:
            self._master = Master(split, cuts)
        self._master.add(cuts)
        terms = np.r_[split.master.costs * x, split.shares * [cut.cost for cut in cuts]]
        trial = _Iterate(x, float(terms.sum()), max(float(np.abs(terms).sum()), 1.0), cuts)
        whole = (np.abs(x - x.round())[split.master.integer] == 0).all()
        if candidate and whole and trial.feasible and trial.objective < best:
            self._best = trial
        return trial

    def _within(
        self, trial: _Iterate, bound: float, gap: float, users: float | None = None
    ) -> bool:
        allowed = (users or 0.0) * abs(trial.objective + self._offset)
        return trial.objective - bound <= max(gap * trial.magnitude, allowed)

    def _why_not(self) -> Status:
        return Status.FAILED if time_left() else Status.CUT_SHORT

    def _answer(self, trial: _Iterate, status: Status) -> Answer:
        variables = np.concatenate(
            [trial.x[: self._shared], *(cut.variables for cut in trial.cuts)]
        )
        multipliers, master = np.zeros(self._rows), self._split.master
        with overtime():
            prices = self._master.prices(master.holding(trial.x).bounds)
        multipliers[: len(prices)] = prices
        gap = max(trial.objective - self._bound, 0.0)
        proven = gap <= CLOSED * trial.magnitude
        return Answer(status, status.name.lower(), variables, np.empty(0), multipliers, gap, proven)
