"""A nonlinear model, translated to CasADi and solved inside its wheel."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Answer, Effort, Outcome, Search, Status, verified
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled._ipopt import NonlinearSolver
from uqdesign.solvers.compiled._warm_start import PrimalDual, warm_start
from uqdesign.support import Array, time_left

# A solver for more variables than this is not kept: it holds much memory, and building it takes
# a small share of its solve.
_MOST_VARIABLES_KEPT = 20_000


class NonlinearProblem:
    def __init__(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> None:
        self._model, self._weights, self._sizes = model, weights, sizes
        self._effort, self._search, self._point = effort, search, PointFunctions.of(model)
        self._problem = problem = self._kept(
            "problem", partial(Extensive, self._point, len(weights))
        )
        self._scale, self._constants = sizes.of_variables(model.variables), constants(model, sizes)
        self._integer = problem.of_variables([v.integer for v in model.variables]) > 0
        self._searched = self._integer.any() and not search.hold_integers
        variables, rows = scaled_bounds(model, sizes)
        self._bounds = np.array([problem.of_variables(side) for side in variables])
        self._row_bounds = np.array([problem.of_rows(side) for side in rows])

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model, count = self._model, len(parameters)
        first = np.nan_to_num(as_matrix(model.variables, start, count) / self._scale)
        answer = self._coarse_to_fine(parameters, first) or self._answer(parameters, first)
        solver = "Bonmin" if model.has_integers else "Ipopt"
        outcome = self._problem.outcome(answer, solver, model, self._sizes, parameters)
        if self._searched:
            outcome = replace(outcome, multipliers={})
        return verified(outcome, model, self._weights, self._sizes)

    def _answer(self, parameters: Array, first: Array) -> Answer:
        start = self._problem.of_variables(first)
        bounds = np.where(self._integer & self._search.hold_integers, start.round(), self._bounds)
        solver = self._solver(self._effort)
        return solver(self._data(parameters), start, bounds, self._row_bounds)

    def _coarse_to_fine(self, parameters: Array, first: Array) -> Answer | None:
        """Ipopt's optimum from a warm start, where the points are many and that start works."""
        model, sizes, effort = self._model, self._sizes, self._effort
        if effort > Effort.NEAR or model.has_integers:
            return None

        def solve(few: Array, shares: Array) -> PrimalDual | None:
            smaller = NonlinearProblem(model, shares, sizes, effort, self._search)
            answer = smaller._answer(parameters[few], first[few])
            return smaller._by_point(answer) if answer.status is Status.OPTIMAL else None

        fine = warm_start(model, sizes, parameters, self._weights, solve)
        if fine is None:
            return None
        answer = self._solver(Effort.CONFIRM)(
            self._data(parameters),
            *(self._problem.of_variables(fine.variables), self._bounds, self._row_bounds),
            lam_x0=self._problem.of_variables(fine.bound_multipliers),
            lam_g0=self._problem.of_rows(fine.row_multipliers),
        )
        return answer if answer.status is Status.OPTIMAL else None

    def _solver(self, effort: Effort) -> Callable[..., Answer]:
        integer, gap = self._integer.tolist() if self._searched else [], self._search.gap
        key = (self._integer.tobytes(), gap) if self._searched else None
        make = partial(NonlinearSolver, self._problem, integer, effort, gap)
        return make() if math.isfinite(time_left()) else self._kept((key, effort), make)

    def _kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        count = len(self._weights)
        if count > 1 and count * self._point.width > _MOST_VARIABLES_KEPT:
            return make()
        return self._model.graph.keep((self._point, count, key), make)

    def _data(self, parameters: Array) -> Array:
        return Extensive.data_of(parameters, self._constants, self._weights)

    def _by_point(self, answer: Answer) -> PrimalDual:
        variables, rows = self._problem.variable_index, self._problem.row_index
        return PrimalDual(
            answer.variables[variables],
            answer.bound_multipliers[variables],
            answer.row_multipliers[rows],
        )
