"""A nonlinear model, translated to CasADi and solved inside its wheel."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Answer, Effort, Outcome, Search, Status, verified
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled._ipopt import NonlinearSolver
from uqdesign.solvers.compiled._warm_start import PrimalDual, warm_start
from uqdesign.support import Array, time_left

T = TypeVar("T")

# A solver for more variables than this is not kept: it holds much memory, and building it takes
# a small share of its solve.
_MOST_VARIABLES_KEPT = 20_000


class NonlinearProblem:
    """The extensive form for given weights, ready for Ipopt or Bonmin at any parameter values."""

    def __init__(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> None:
        self._model = model
        self._weights = weights
        self._sizes = sizes
        self._effort = effort
        self._search = search
        self._point = PointFunctions.of(model)
        problem = self._kept("problem", partial(Extensive, self._point, len(weights)))
        self._problem = problem
        self._scale = sizes.of_variables(model.variables)
        self._constants = constants(model, sizes)
        is_integer = np.array([variable.integer for variable in model.variables])
        self._integer = problem.of_variables(is_integer) > 0
        self._searches_integers = self._integer.any() and not search.hold_integers
        variables, rows = scaled_bounds(model, sizes)
        self._bounds = np.array([problem.of_variables(side) for side in variables])
        self._row_bounds = np.array([problem.of_rows(side) for side in rows])

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model = self._model
        scaled_start = np.nan_to_num(
            as_matrix(model.variables, start, len(parameters)) / self._scale
        )
        answer = self._coarse_to_fine(parameters, scaled_start) or self._answer(
            parameters, scaled_start
        )
        solver = "Bonmin" if model.has_integers else "Ipopt"
        outcome = self._problem.outcome(answer, solver, model, self._sizes, parameters)
        if self._searches_integers:
            outcome = replace(outcome, multipliers={})
        return verified(outcome, model, self._weights, self._sizes)

    def _answer(self, parameters: Array, scaled_start: Array) -> Answer:
        """Return the solver's answer from this start, which has one row per point."""
        start = self._problem.of_variables(scaled_start)
        held = self._integer & self._search.hold_integers
        bounds = np.where(held, start.round(), self._bounds)
        solver = self._solver(self._effort)
        return solver(self._data(parameters), start, bounds, self._row_bounds)

    def _coarse_to_fine(self, parameters: Array, scaled_start: Array) -> Answer | None:
        """Return Ipopt's optimum from a warm start, or None if that way fails or does not apply."""
        model = self._model
        sizes = self._sizes
        effort = self._effort
        if effort > Effort.NEAR or model.has_integers:
            return None

        def solve(few: Array, shares: Array) -> PrimalDual | None:
            smaller = NonlinearProblem(model, shares, sizes, effort, self._search)
            answer = smaller._answer(parameters[few], scaled_start[few])
            return smaller._by_point(answer) if answer.status is Status.OPTIMAL else None

        fine = warm_start(model, sizes, parameters, self._weights, solve)
        if fine is None:
            return None
        solver = self._solver(Effort.CONFIRM)
        answer = solver(
            self._data(parameters),
            self._problem.of_variables(fine.variables),
            self._bounds,
            self._row_bounds,
            lam_x0=self._problem.of_variables(fine.bound_multipliers),
            lam_g0=self._problem.of_rows(fine.row_multipliers),
        )
        return answer if answer.status is Status.OPTIMAL else None

    def _solver(self, effort: Effort) -> NonlinearSolver:
        gap = self._search.gap
        if self._searches_integers:
            integer = self._integer.tolist()
            key = (self._integer.tobytes(), gap)
        else:
            integer = []
            key = None
        make = partial(NonlinearSolver, self._problem, integer, effort, gap)
        if math.isfinite(time_left()):
            # The time limit is built into the solver, so it cannot serve again.
            return make()
        return self._kept((key, effort), make)

    def _kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, through the graph's cache unless the problem is too large to keep."""
        count = len(self._weights)
        if count > 1 and count * self._point.width > _MOST_VARIABLES_KEPT:
            return make()
        return self._model.graph.keep((self._point, count, key), make)

    def _data(self, parameters: Array) -> Array:
        return Extensive.data_of(parameters, self._constants, self._weights)

    def _by_point(self, answer: Answer) -> PrimalDual:
        problem = self._problem
        return PrimalDual(
            answer.variables[problem.variable_index],
            answer.bound_multipliers[problem.variable_index],
            answer.row_multipliers[problem.row_index],
        )
