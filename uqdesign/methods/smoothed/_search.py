"""Finds the best design, by branch and bound over its whole numbers.

A node is a box of their values. Its bound is the optimum with them relaxed, and the node with the
least bound is split first. Where the relaxed problem is convex, no better design is left out.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Limit
from uqdesign.methods.smoothed._descent import FAR, NEAR, Found
from uqdesign.methods.smoothed._landscape import Landscape
from uqdesign.methods.smoothed._position import Coordinates, Position
from uqdesign.methods.smoothed._prices import prices_at, prices_of_steps
from uqdesign.methods.smoothed._repricing import local_optimum
from uqdesign.methods.smoothed._trial import HOLDS_EXACTLY, Trial
from uqdesign.methods.smoothed._trials import Trials
from uqdesign.model import bounds_of, names_of
from uqdesign.rules import Points
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import Array, OutOfTimeError, check_time

# Each node takes a search of its own, so at most this many are solved.
_MOST_NODES = 300
# A relaxed value this near to a whole number is one.
_WHOLE = 1e-3
# Of the cost's size: a bound, which is found on fewer points, may be too high by this much.
_NOISE = 2e-3
# The points at which convexity is to be proven.
_POINTS_FOR_CONVEXITY = 64


class _Node(NamedTuple):
    bound: float
    """On the objective: its own optimum or, until that is known, its parent's."""
    number: int
    """It breaks ties in the heap."""
    box: Array
    """The least and the greatest value of each first-stage variable."""
    start: Position


class DesignSearch:
    """Each search starts where the last one ended, and from the nodes that it left."""

    # Those of the search that is under way.
    _limits: Sequence[Limit]
    _points: Points
    _fewer: Points
    _best: Found
    _choices: set[bytes]
    """The whole numbers that it has tried."""

    def __init__(self, trials: Trials, start: Position) -> None:
        self.trials = trials
        first_stage = trials.model.first_stage
        self._names = names_of(first_stage)
        self._whole = np.array([v.integer and v.lower < v.upper for v in first_stage], bool)
        self._box = bounds_of(first_stage)
        self._box[0, self._whole] = np.ceil(self._box[0, self._whole])
        self._box[1, self._whole] = np.floor(self._box[1, self._whole])
        self._start = start
        self._last: Found | None = None
        self._numbers = itertools.count()
        self._closed: list[_Node] = []
        self._excess = 0.0
        """How much more the same design costs on the fewer points."""
        self._near_misses: dict[bytes, Trial] = {}
        """By their whole numbers: the cheaper designs that were found not to meet the limits."""

    def best(self, limits: Sequence[Limit], points: Points, fewer: Points) -> Found:
        """The cheapest trial that meets the limits or, if none does, the nearest to that.

        The nodes' bounds are found on the `fewer` points.
        """
        self._limits, self._points, self._fewer = limits, points, fewer
        last = self._last
        start = last.position if last else self._start
        self._choices = {self._choice(start)}
        self._best = self._optimum(self._holding(start), start, NEAR if last else FAR)
        if last and not (self._best.trial.is_feasible or self._best.cut_short):
            # The last optimum may lie in a corner that has no way to the tighter limits.
            afresh = self._optimum(self._holding(start), self._start, FAR)
            self._best = min(self._best, afresh, key=lambda found: found.trial.rank)
        if self._whole.any() and not self._best.cut_short:
            try:
                self._branch_and_bound(self._first_nodes())
                self._try_neighbours()
            except OutOfTimeError:
                self._best = self._best._replace(cut_short=True)
        self._last = self._best
        return self._best

    def prices(self, found: Found) -> list[float]:
        """What it would cost to tighten each limit by one unit."""
        by_steps = prices_of_steps(found.trial, list(self._near_misses.values()))
        return [price or step for price, step in zip(prices_at(found), by_steps, strict=True)]

    def _first_nodes(self) -> list[_Node]:
        """Back-off moves the limits only a little, so the last search's bounds nearly hold."""
        last, now = self._last, self._best.trial
        if last is None or not (last.trial.is_feasible and now.is_feasible):
            return [_Node(-math.inf, next(self._numbers), self._box, self._best.position)]
        fall = max(last.trial.objective - now.objective, 0.0)
        return [node._replace(bound=node.bound - 2 * fall) for node in self._closed]

    def _branch_and_bound(self, waiting: list[_Node]) -> None:
        heapq.heapify(waiting)
        self._excess = self._excess if self._closed else self._excess_on_fewer_points()
        self._closed = []
        for _ in range(_MOST_NODES):
            if not waiting or self._is_beaten(waiting[0].bound):
                self._closed += waiting
                return
            for child in self._children(heapq.heappop(waiting)):
                heapq.heappush(waiting, child)
        self._closed += waiting
        note = (
            f"The search over the whole numbers stopped after {_MOST_NODES} nodes, with "
            f"{len(waiting):,} that might hold a better design still open."
        )
        self._best = self._best._replace(notes=(*self._best.notes, note))

    def _children(self, node: _Node) -> list[_Node]:
        """Solve a node, and split it unless that settles it."""
        lower, upper = node.box
        if (lower == upper)[self._whole].all():
            self._try(node.start._replace(design=self._design(node.start, lower)))
            self._closed.append(node)
            return []
        found = self._rough_optimum(node.box, node.start)
        if found.cut_short:
            raise OutOfTimeError
        trial, position = found.trial, found.position
        values = self._values(position)
        fractions = np.abs(values - values.round()) * self._whole
        is_worth_trying = not (
            trial.breaks_design_constraints or self._is_beaten(trial.objective - self._excess)
        )
        if is_worth_trying and (fractions.max() < _WHOLE or not trial.is_feasible):
            # Where nothing is feasible, the nearest design says how far short the limits are.
            self._try(position._replace(design=self._design(position, values)))
        if not trial.is_feasible:
            return []
        node = node._replace(bound=max(trial.objective - self._excess, node.bound), start=position)
        if fractions.max() < _WHOLE or self._is_beaten(node.bound):
            self._closed.append(node)
            return []
        j = int(fractions.argmax())
        below, above = node.box.copy(), node.box.copy()
        below[1, j], above[0, j] = math.floor(values[j]), math.ceil(values[j])
        return [node._replace(number=next(self._numbers), box=box) for box in (above, below)]

    def _try_neighbours(self) -> None:
        """Without convexity a bound may be wrong, so each whole number is also stepped by one."""
        parameters = self._points.values.to_numpy()[:_POINTS_FOR_CONVEXITY]
        if is_convex(self.trials.model, parameters):
            return
        centre = None
        while centre is not self._best:
            centre = self._best
            for design in self._neighbours(centre.position):
                neighbour = centre.position._replace(design=design)
                choice = self._choice(neighbour)
                if choice in self._choices and self._beats_the_best(neighbour):
                    # Its own search began elsewhere, and ended in a worse valley.
                    self._choices.remove(choice)
                self._try(neighbour)

    def _beats_the_best(self, position: Position) -> bool:
        """As it stands, with no search."""
        coordinates = Coordinates(self.trials, position, self._holding(position))
        landscape = Landscape(self.trials, coordinates, self._limits, self._points)
        trial = landscape.at(coordinates.start)
        saving = self._best.trial.objective - trial.objective
        return trial.is_feasible and saving > _NOISE * self.trials.sizes.cost

    def _neighbours(self, position: Position) -> Iterator[dict[str, float]]:
        """Where a step up is ruled out alone, as in a disjunction, another steps down with it."""
        downs, ups = self._steps(position, -1), self._steps(position, 1)
        for step in downs + ups:
            yield position.design | step
        for up in ups:
            if self._is_ruled_out(position.design | up):
                yield from (position.design | down | up for down in downs)

    def _steps(self, position: Position, step: int) -> list[dict[str, float]]:
        """Each whole number that can move by this much, with its new value."""
        moved = self._values(position) + step
        can_move = self._whole & (self._box[0] <= moved) & (moved <= self._box[1])
        return [{self._names[j]: moved[j]} for j in np.flatnonzero(can_move)]

    def _try(self, start: Position) -> None:
        """Solve with the whole numbers as they are in `start`, unless that has been done."""
        choice = self._choice(start)
        if choice in self._choices or self._is_ruled_out(start.design):
            return
        self._choices.add(choice)
        check_time()
        found = self._optimum(self._holding(start), start, FAR)
        self._best, worse = sorted([self._best, found], key=lambda each: each.trial.rank)
        if worse.trial.objective < self._best.trial.objective:
            self._near_misses[self._choice(worse.position)] = worse.trial
        if found.cut_short:
            raise OutOfTimeError

    def _is_ruled_out(self, design: dict[str, float]) -> bool:
        """By a constraint on the whole numbers alone, such as that of a disjunction."""
        rest = {
            name: math.nan
            for name, whole in zip(self._names, self._whole, strict=True)
            if not whole
        }
        slack = self.trials.design_slack(design | rest, undefined=0.0)
        return bool((slack < -HOLDS_EXACTLY).any())

    def _is_beaten(self, bound: float) -> bool:
        best = self._best.trial
        return best.is_feasible and bound > best.objective + _NOISE * self.trials.sizes.cost

    def _optimum(self, box: Array, start: Position, radius: float) -> Found:
        return local_optimum(self.trials, start, box, self._limits, self._points, radius)

    def _rough_optimum(self, box: Array, start: Position) -> Found:
        return local_optimum(self.trials, start, box, self._limits, self._fewer, FAR)

    def _excess_on_fewer_points(self) -> float:
        """Their error is much the same for each design, so it is taken off each bound."""
        best = self._best
        rough = self._rough_optimum(self._holding(best.position), best.position).trial
        are_comparable = rough.is_feasible and best.trial.is_feasible
        return rough.objective - best.trial.objective if are_comparable else 0.0

    def _holding(self, position: Position) -> Array:
        """The box in which the whole numbers stay as they are."""
        return np.where(self._whole, self._values(position).round(), self._box)

    def _choice(self, position: Position) -> bytes:
        """Its whole numbers, as a key."""
        return self._values(position)[self._whole].tobytes()

    def _values(self, position: Position) -> Array:
        return np.array([position.design[name] for name in self._names]) + 0.0

    def _design(self, position: Position, whole: Array) -> dict[str, float]:
        """That of the position, with these whole numbers."""
        values = np.where(self._whole, whole.round(), self._values(position))
        return dict(zip(self._names, values.tolist(), strict=True))
