"""Branch and bound over a design's integers, with a local solve on all the points at each node.

SCIP cuts each point's curved rows into planes. On the separation's 64 points, that takes it over
ten times as long as the few nodes of this search.
"""

import heapq
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqdesign.model import PointModel, Values, bounds_of
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Effort, Outcome, Search, Solver, Status, expected_cost
from uqdesign.solvers._structured import Structured
from uqdesign.solvers.linear import CLOSED
from uqdesign.support import Array, stage, time_left

# A relaxed value this near to a whole number is tried as one.
_WHOLE = 1e-5
# These are tried in turn on a node, until one settles it.
_EFFORTS = Effort.NEAR, Effort.LAST_RESORT


class _Node(NamedTuple):
    bound: float
    """Its parent's relaxed cost."""
    age: int
    """It breaks ties in the heap, in favour of the newest."""
    box: Array
    """The least and the greatest value of each integer."""
    start: Values


class DesignTree:
    """Its bound holds if the model is convex. A node that no solver settles is never discarded."""

    def __init__(
        self,
        solver: Solver,
        model: PointModel,
        parameters: Array,
        weights: Array,
        sizes: Sizes,
        gap: float | None,
        convex: bool = True,
    ) -> None:
        # Without convexity no node proves anything, so none is worth a second try.
        self._efforts = _EFFORTS if convex else _EFFORTS[:1]
        self._solver = solver
        self._model = model
        self._parameters = parameters
        self._weights = weights
        self._sizes = sizes
        self._gap = gap or 0.0
        self._integers = [variable for variable in model.first_stage if variable.integer]
        self._ages = itertools.count(0, -1)
        self._leaves: dict[bytes, Outcome] = {}
        self._best: Outcome | None = None
        self._least_cost = math.inf
        self._unsettled = math.inf
        """The least bound of the structures that no solver could settle."""

    def searched(self, start: Values, most_nodes: int) -> Outcome:
        """The best design. Its gap covers the nodes that are still open or were not settled."""
        lower, upper = bounds_of(self._integers)
        box = np.array([np.ceil(lower), np.floor(upper)])
        self._try(np.clip(self._numbers_in(start).round(), *box), start)
        waiting = [_Node(-math.inf, next(self._ages), box, start)]
        for number in range(1, most_nodes + 1):
            if not waiting or self._is_beaten(waiting[0].bound) or not time_left():
                break
            with stage(f"node {number}"):
                children = self._children(heapq.heappop(waiting))
            for child in children:
                heapq.heappush(waiting, child)
        return self._outcome(min([self._unsettled, *(node.bound for node in waiting)]))

    def _children(self, node: _Node) -> list[_Node]:
        """Solve a node, and split it unless that settles it."""
        lower, upper = node.box
        if (lower == upper).all():
            if self._try(lower, node.start).status not in (Status.OPTIMAL, Status.INFEASIBLE):
                self._unsettled = min(self._unsettled, node.bound)
            return []
        relaxed = self._solved(self._relaxed(node.box), node.start, hold=False)
        if relaxed.status is Status.INFEASIBLE:
            return []
        if relaxed.optimal:
            cost = expected_cost(self._model, relaxed.values, self._weights)
            node = node._replace(bound=max(cost, node.bound), start=relaxed.values)
        numbers = np.clip(self._numbers_in(node.start), lower, upper)
        fractions = np.abs(numbers - numbers.round())
        if not self._is_beaten(node.bound) and (fractions.max() < _WHOLE or self._best is None):
            self._try(numbers.round(), node.start)
        if self._best is None:
            # As a rule, more of every unit can do whatever less can.
            self._try(np.ceil(numbers - _WHOLE), node.start)
        if self._is_beaten(node.bound):
            return [node]
        j = int(np.where(lower < upper, fractions, -1).argmax())
        below, above = node.box.copy(), node.box.copy()
        below[1, j] = min(math.floor(numbers[j]), upper[j] - 1)
        above[0, j] = below[1, j] + 1
        nearer_last = [above, below] if numbers[j] - below[1, j] < 0.5 else [below, above]
        return [node._replace(age=next(self._ages), box=box) for box in nearer_last]

    def _try(self, numbers: Array, start: Values) -> Outcome:
        """Solve with the integers at these numbers, unless that has been done."""
        key = (numbers + 0.0).tobytes()
        if key not in self._leaves:
            held = {v.name: number for v, number in zip(self._integers, numbers, strict=True)}
            outcome = self._leaves[key] = self._solved(self._model, start | held, hold=True)
            if outcome.optimal and self._cost(outcome) < self._least_cost:
                self._best, self._least_cost = outcome, self._cost(outcome)
        return self._leaves[key]

    def _solved(self, model: PointModel, start: Values, hold: bool) -> Outcome:
        search = Search(hold_integers=hold)
        for effort in self._efforts:
            problem = Structured(self._solver, model, self._weights, self._sizes, effort, search)
            outcome = problem.solve(self._parameters, model.completed(start))
            if outcome.status is not Status.FAILED:
                break
        return outcome

    def _relaxed(self, box: Array) -> PointModel:
        narrowed = {
            variable.name: replace(variable, lower=lower, upper=upper, integer=False)
            for variable, (lower, upper) in zip(self._integers, box.T.tolist(), strict=True)
        }
        first_stage = [narrowed.get(v.name, v) for v in self._model.first_stage]
        return self._model.copy(first_stage=first_stage)

    def _is_beaten(self, bound: float) -> bool:
        if self._best is None:
            return False
        allowed = max(self._gap * abs(self._least_cost), CLOSED * self._sizes.cost)
        return bound >= self._least_cost - allowed

    def _outcome(self, bound: float) -> Outcome:
        is_cut_short = not time_left() and not self._is_beaten(bound)
        if self._best is None:
            if is_cut_short:
                return Outcome(Status.CUT_SHORT, "the time limit passed")
            status = Status.INFEASIBLE if bound == math.inf else Status.FAILED
            return Outcome(status, "no integers were feasible", "Branch and bound")
        gap = max(self._least_cost - bound, 0.0)
        solved = sorted((leaf for leaf in self._leaves.values() if leaf.optimal), key=self._cost)
        return replace(
            self._best,
            status=Status.CUT_SHORT if is_cut_short else Status.OPTIMAL,
            solver=f"branch and bound with {self._best.solver}",
            gap=gap,
            proven=gap <= CLOSED * self._sizes.cost,
            others=tuple(leaf.values for leaf in solved[1:]),
        )

    def _cost(self, outcome: Outcome) -> float:
        return expected_cost(self._model, outcome.values, self._weights)

    def _numbers_in(self, values: Values) -> Array:
        return np.array([values[variable.name] for variable in self._integers], float)
