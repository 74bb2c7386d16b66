"""A nonlinear model with integers, by the kind of branch and bound that suits it."""

import math
from dataclasses import replace

import numpy as np

from uqdesign.model import PointModel, Values
from uqdesign.model.scaling import Sizes, rounded_sizes
from uqdesign.solvers._solver import (
    UNDERCUT,
    Effort,
    Outcome,
    Search,
    Solver,
    Status,
    expected_cost,
    verified,
)
from uqdesign.solvers._structured import Structured, refined
from uqdesign.solvers.compiled import is_convex
from uqdesign.solvers.mixed_integer._design_tree import DesignTree
from uqdesign.solvers.mixed_integer._scip import Scip
from uqdesign.support import Array, OutOfTimeError, overtime

# A convex design that takes more nodes than this has so many integers that SCIP's cuts pay.
_MOST_NODES = 200
# Without convexity the nodes prove nothing, and only look for a good design.
_NODES_UNPROVEN = (10, 30)
# Within that range, there are as many as have this many variables in all.
_VARIABLES_UNPROVEN = 20_000
# In microseconds: SCIP's work on a model that is not convex, for each point and at most.
_WORK_A_POINT = 1e5
_MOST_WORK = 2e6
# A design is sought once, and not for each sample, so it gets at least this.
_WORK_FOR_A_DESIGN = 1e6
# A last resort gets this many times as much.
_LAST_RESORT = 5


class MixedIntegerProblem:
    """A convex model is searched to the end, and any other for a bounded amount of work."""

    def __init__(
        self,
        solver: Solver,
        model: PointModel,
        weights: Array,
        sizes: Sizes,
        effort: Effort,
        search: Search,
    ) -> None:
        """`solver` is for the continuous problems."""
        self._solver = solver
        self._model = model
        self._weights = weights
        self._sizes = sizes
        self._gap = search.gap
        self._work = min(_WORK_A_POINT * len(weights), _MOST_WORK)
        if any(variable.integer for variable in model.first_stage):
            self._work = max(self._work, _WORK_FOR_A_DESIGN)
        if effort is Effort.LAST_RESORT:
            self._work = _LAST_RESORT * _MOST_WORK
        held = Search(hold_integers=True)
        self._held = Structured(solver, model, weights, sizes, Effort.NEAR, held)

    def solve(self, parameters: Array, start: Values) -> Outcome:
        convex = is_convex(self._model, parameters)
        outcome = self._searched(parameters, start, convex)
        if convex or not outcome.optimal:
            return outcome
        is_bounded = outcome.is_global and (outcome.proven or self._is_within_the_gap(outcome))
        return outcome if is_bounded else outcome.as_local()

    def _searched(self, parameters: Array, start: Values, convex: bool) -> Outcome:
        local = self._by_local_solvers(parameters, start, convex)
        if local is not None and self._is_final(local, convex):
            return local
        incumbent = local if local is not None and local.feasible else None
        try:
            scip = Scip(self._model, parameters, self._weights, rounded_sizes(self._sizes, True))
        except OutOfTimeError:
            return replace(incumbent or Outcome(Status.FAILED, ""), status=Status.CUT_SHORT)
        scip.start_from(incumbent.values if incumbent else start)
        found = self._polished(scip.run(math.inf if convex else self._work, self._gap), parameters)
        if incumbent is None or (found.feasible and self._cost(found) <= self._cost(incumbent)):
            return found
        if not found.feasible:
            return replace(incumbent, status=Status.CUT_SHORT) if convex else incumbent
        saved = self._cost(found) - self._cost(incumbent)
        gap = max(found.gap - saved, 0.0)
        return replace(found, values=incumbent.values, multipliers=incumbent.multipliers, gap=gap)

    def _by_local_solvers(self, parameters: Array, start: Values, convex: bool) -> Outcome | None:
        model = self._model
        in_design_alone = not any(variable.integer for variable in model.operating)
        if in_design_alone and (len(parameters) > 1 or not convex):
            size = len(model.variables) * len(parameters)
            affordable = int(np.clip(_VARIABLES_UNPROVEN // size, *_NODES_UNPROVEN))
            tree = DesignTree(
                self._solver, model, parameters, self._weights, self._sizes, self._gap, convex
            )
            return tree.searched(start, _MOST_NODES if convex else affordable)
        if convex:
            return None
        # A bounded search may find nothing as good as the start's own integers.
        return replace(self._held.solve(parameters, start), proven=False)

    def _is_final(self, local: Outcome, convex: bool) -> bool:
        if local.status is Status.CUT_SHORT:
            return True
        if not local.optimal:
            return convex and local.status is Status.INFEASIBLE
        return local.proven or self._is_within_the_gap(local)

    def _is_within_the_gap(self, outcome: Outcome) -> bool:
        return outcome.gap <= (self._gap or 0.0) * abs(self._cost(outcome))

    def _polished(self, searched: Outcome, parameters: Array) -> Outcome:
        """SCIP's values are rough, and have no multipliers. A local solve mends both."""
        if not searched.values:
            return searched
        with overtime():
            held = self._held.solve(parameters, self._model.completed(searched.values))
        if held.optimal and self._cost(held) <= self._cost(searched) + UNDERCUT * self._sizes.cost:
            return refined(searched, held, self._model, self._weights, self._sizes)
        return verified(searched, self._model, self._weights, self._sizes)

    def _cost(self, outcome: Outcome) -> float:
        return expected_cost(self._model, outcome.values, self._weights)
