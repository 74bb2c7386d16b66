"""Benders decomposition (the multi-cut L-shaped method) with a box-shaped trust region.

Each round solves the recourse of every bundle of points at one design, and adds a cut for each
bundle to the master. The box about the best design keeps each step short, so that a bundle's last
basis is nearly right. The lower bound comes from the same cuts without the box. Integers are first
relaxed. Then the master chooses them, and each choice is held while the rest is optimised.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from uqdesign.solvers._solver import Answer, Search, Status
from uqdesign.solvers.linear._bundles import Bases, Cut, Split
from uqdesign.solvers.linear._highs import CLOSED, FURTHER_WORK, USUAL_GAP, Describe, Lp
from uqdesign.solvers.linear._master import Master
from uqdesign.support import Array, OutOfTimeError, overtime, results_of, show_progress, time_left

# The relative gap to close: the same that HiGHS is given on the extensive form.
_GAP = 1e-9
# The relaxation only supplies cuts for the choice of integers, so this relative gap is enough.
_RELAXED_GAP = 1e-4
# Elastic slack first costs this many times the largest cost, so that it is seldom worth using.
_PENALTY = 10.0
# The largest cost counts as at least this, so that slack has a penalty even if all costs are zero.
_LEAST_COST = 1e-3
# Elastic slack at the optimum may mean that the penalty is too low, so it grows by this factor.
_PENALTY_GROWTH = 30.0
# If slack remains after this many growths, the extensive form has to tell what is wrong.
_MOST_GROWTHS = 4
# A step is accepted if it gains this share of what the cuts promised: almost any descent will do.
_ACCEPTED_GAIN = 1e-4
# A step that gains this share shows that the cuts are accurate, so the box may grow.
_GOOD_GAIN = 0.4
# A step that loses more than it promised to gain shows that they are not, so the box shrinks.
_BAD_GAIN = -1
# A step beyond this share of a radius was stopped by that side of the box.
_AT_THE_EDGE = 0.99
# After a good step, each radius that stopped it grows by this factor.
_WIDER = 2.5
# After a bad step, every radius shrinks by this factor.
_NARROWER = 0.5
# A radius beyond this suggests that the problem is unbounded, so the decomposition gives up.
_WIDEST = 1e13
# A descent leaves the next one radii of at least this share of the design, so that it can move.
_LEAST_RADIUS = 0.05
# The lower bound costs another solve of the master, so a relaxation takes it only this often.
_ROUNDS_PER_BOUND = 4
# After this many rounds the decomposition is taken to have stalled.
_MOST_ROUNDS = 400
# With many links, it may take this many for each.
_MOST_ROUNDS_A_LINK = 10


class _Iterate(NamedTuple):
    """A value `x` of the master's variables, with the cuts that the bundles gave there."""

    x: Array
    objective: float
    """With the penalty on any elastic slack, and without the cost's constant."""
    magnitude: float
    """The sum of the objective's terms without their signs, against which a gap is measured."""
    cuts: list[Cut]

    @property
    def feasible(self) -> bool:
        return not any(cut.uses_slack for cut in self.cuts)


class _Stopped(Exception):
    """Ends the decomposition before it has an optimum."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Benders:
    """One solve by decomposition of the extensive form `lp`, which `split` has cut up."""

    _master: Master

    def __init__(self, lp: Lp, split: Split, search: Search, describe: Describe) -> None:
        self._split = split
        self._search = search
        self._describe = describe
        self._offset = lp.offset
        self._rows = lp.matrix.shape[0]
        self._width = len(split.master.costs)
        largest_cost = np.abs(lp.costs).max() / split.shares.mean()
        self._penalty = _PENALTY * max(largest_cost, _LEAST_COST)
        self._bases: list[Bases] = []
        self._best: _Iterate | None = None
        self._bound = -math.inf
        self._rounds = 0
        self._most_rounds = max(_MOST_ROUNDS, _MOST_ROUNDS_A_LINK * split.links.shape[1])

    def solve(self, start: Array, reach: float, gap: float = _GAP) -> Answer:
        """Return the extensive form's answer, searching from the first-stage values `start`.

        The first box is `reach` times their magnitudes. While the optimum uses elastic slack, the
        penalty is raised and the search goes on. The answer is FAILED wherever the extensive form
        has to be solved to tell what is wrong.
        """
        self._first_stage = len(start)
        master = self._split.master
        # NaN leaves each bundle to choose its own parts of the averaged rows in the first round.
        x = np.r_[start, np.full(self._width - len(start), np.nan)]
        try:
            first = self._tried(np.clip(x, *master.bounds), candidate=False)
            x = first.x
            recourse = np.abs(first.cuts[0].variables)
            guess = 1.0
            if recourse.any() and not start.any():
                # Where nothing is built yet, the recourse's magnitude is the best guess at a size.
                guess = np.median(recourse[recourse > 0])
            self._radii = reach * np.maximum(np.abs(x), guess)
            if not start.any():
                # The basis of a plant that is not there is so degenerate that none is better.
                self._bases = []
            for _ in range(_MOST_GROWTHS + 1):
                found = self._optimum(x, gap)
                if found.feasible:
                    return self._answer(found, Status.OPTIMAL)
                x = found.x
                self._penalty *= _PENALTY_GROWTH
        except _Stopped as stopped:
            if stopped.status is Status.CUT_SHORT and self._best:
                return self._answer(self._best, Status.CUT_SHORT)
            if stopped.status in (Status.CUT_SHORT, Status.INFEASIBLE):
                return Answer(stopped.status, stopped.status.name.lower().replace("_", " "))
        return Answer(Status.FAILED, "the decomposition did not converge")

    def _optimum(self, x: Array, gap: float) -> _Iterate:
        """Return the optimum under the current penalty.

        With integers, the mixed-integer master proposes their values and a descent optimises the
        rest. That ends when the gap closes, or when the master repeats a proposal.
        """
        master = self._split.master
        if not master.integer.any():
            return self._descended(x, master.bounds, gap, relaxed=True)
        self._descended(x, master.bounds, max(gap, _RELAXED_GAP), relaxed=True)
        best = None
        seen = set()
        enough_rounds = math.inf
        while True:
            chosen, bound = self._master.with_integers()
            self._bound = max(self._bound, bound)
            if chosen is None:
                raise _Stopped(Status.INFEASIBLE if bound == math.inf else self._why_not())
            choice = chosen[master.integer].round().astype(int).tobytes()
            if best and (choice in seen or self._within(best, self._bound, gap, self._search.gap)):
                return best
            if best and self._search.gap is None and self._within(best, self._bound, 0, USUAL_GAP):
                enough_rounds = min(enough_rounds, (1 + FURTHER_WORK) * self._rounds)
                if self._rounds > enough_rounds:
                    return best
            seen.add(choice)
            cutoff = best.objective if best else math.inf
            found = self._descended(chosen, master.holding(chosen).bounds, gap, cutoff=cutoff)
            if found.objective < cutoff:
                best = found

    def _descended(
        self, x: Array, bounds: Array, gap: float, relaxed: bool = False, cutoff: float = math.inf
    ) -> _Iterate:
        """Return the optimum within these bounds, by a trust-region cutting-plane method.

        Each step goes to the master's optimum in a box about the centre, which is the last iterate
        accepted. The share of the promised gain that the step achieves decides whether it is
        accepted and how the box changes. The centre is returned early once the lower bound reaches
        `cutoff`. `relaxed` says that no integer is held, so that this bound is a global one.
        """
        centre = None
        radii = self._radii.copy()
        x = np.clip(x, *bounds)
        while True:
            box = np.clip([x - radii, x + radii], *bounds)
            step, promised = self._master.within(box)
            nothing_to_gain = centre is not None and self._within(centre, promised, gap)
            bound_is_due = self._rounds % _ROUNDS_PER_BOUND == 0 or not relaxed
            if step is None or nothing_to_gain or bound_is_due:
                bound = self._master.bound(bounds)
                if relaxed:
                    self._bound = max(self._bound, bound)
                if bound == math.inf:
                    raise _Stopped(Status.INFEASIBLE if relaxed else Status.FAILED)
                if centre and (self._within(centre, bound, gap) or bound >= cutoff):
                    self._radii = np.maximum(radii, _LEAST_RADIUS * np.abs(x))
                    return centre
            if step is None or nothing_to_gain:
                # The gap is still open, so any better design lies outside the box.
                radii = radii * _WIDER**2
                if radii.max() > _WIDEST or not time_left():
                    raise _Stopped(self._why_not())
                continue
            trial = self._tried(step)
            gained = 1.0
            if centre:
                gained = (centre.objective - trial.objective) / (centre.objective - promised)
            if gained >= _GOOD_GAIN:
                radii[np.abs(step - x) > _AT_THE_EDGE * radii] *= _WIDER
            elif gained < _BAD_GAIN:
                radii *= _NARROWER
            if gained >= _ACCEPTED_GAIN:
                centre, x = trial, step
            if radii.max() > _WIDEST:
                raise _Stopped(Status.FAILED)

    def _tried(self, x: Array, candidate: bool = True) -> _Iterate:
        """Return the iterate at `x`: solve every bundle there, and give the master their cuts.

        A `candidate` that is feasible and integral may become the incumbent, which is the answer
        if time runs out.
        """
        split = self._split
        self._rounds += 1
        if self._rounds > self._most_rounds or not time_left():
            raise _Stopped(self._why_not())
        best = self._best.objective if self._best else math.inf
        standing = self._describe(best + self._offset, self._bound + self._offset)
        show_progress(f"decomposition, round {self._rounds}, {standing}")
        bundles = split.bundles
        bases = self._bases
        cuts = []
        if not bases:
            # One bundle is solved from scratch, and the others of its shape start from its basis.
            first = bundles[0].cut(x[split.links[0]], self._penalty, Bases())
            cuts.append(first)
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
        failed = [cut.status for cut in cuts if cut.status is not Status.OPTIMAL]
        if failed:
            raise _Stopped(failed[0])
        self._bases = [cut.bases for cut in cuts]
        x = x.copy()
        x[split.links] = [cut.at for cut in cuts]
        if self._rounds == 1:
            self._master = Master(split, cuts)
        self._master.add(cuts)
        terms = np.r_[split.master.costs * x, split.shares * [cut.cost for cut in cuts]]
        trial = _Iterate(x, float(terms.sum()), max(float(np.abs(terms).sum()), 1.0), cuts)
        integral = (np.abs(x - x.round())[split.master.integer] == 0).all()
        if candidate and integral and trial.feasible and trial.objective < best:
            self._best = trial
        return trial

    def _within(
        self, trial: _Iterate, bound: float, gap: float, mip_gap: float | None = None
    ) -> bool:
        """Whether the iterate is within our relative `gap` of the bound, or within the user's."""
        allowed = (mip_gap or 0.0) * abs(trial.objective + self._offset)
        return trial.objective - bound <= max(gap * trial.magnitude, allowed)

    def _why_not(self) -> Status:
        """The status of a search that cannot go on."""
        return Status.FAILED if time_left() else Status.CUT_SHORT

    def _answer(self, trial: _Iterate, status: Status) -> Answer:
        """Return the iterate in the layout of the extensive form.

        Only the rows that stand once get multipliers, which come from the master.
        """
        variables = np.concatenate(
            [trial.x[: self._first_stage], *(cut.variables for cut in trial.cuts)]
        )
        multipliers = np.zeros(self._rows)
        master = self._split.master
        with overtime():
            prices = self._master.prices(master.holding(trial.x).bounds)
        multipliers[: len(prices)] = prices
        gap = max(trial.objective - self._bound, 0.0)
        proven = gap <= CLOSED * trial.magnitude
        if self._search.gap is None and status is Status.OPTIMAL:
            proven |= self._within(trial, self._bound, 0, USUAL_GAP)
        return Answer(status, status.name.lower(), variables, np.empty(0), multipliers, gap, proven)
