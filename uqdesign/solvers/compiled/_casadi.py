"""A nonlinear model, translated to CasADi and solved inside its wheel."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Answer, Effort, Outcome, verified
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled._ipopt import NonlinearSolver
from uqdesign.support import Array, time_left

T = TypeVar("T")

# A solver for more variables than this is not kept: it holds much memory, and building it takes
# a small share of its solve.
_MOST_VARIABLES_KEPT = 20_000


class NonlinearProblem:
    """The extensive form for given weights, ready for Ipopt at any parameter values.

    Any integers are held at their start.
    """

    def __init__(self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort) -> None:
        self._model = model
        self._weights = weights
        self._sizes = sizes
        self._effort = effort
        self._point = PointFunctions.of(model)
        problem = self._kept("problem", partial(Extensive, self._point, len(weights)))
        self._problem = problem
        self._scale = sizes.of_variables(model.variables)
        self._constants = constants(model, sizes)
        is_integer = np.array([variable.integer for variable in model.variables])
        self._integer = problem.of_variables(is_integer) > 0
        variables, rows = scaled_bounds(model, sizes)
        self._bounds = np.array([problem.of_variables(side) for side in variables])
        self._row_bounds = np.array([problem.of_rows(side) for side in rows])

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model = self._model
        scaled_start = np.nan_to_num(
            as_matrix(model.variables, start, len(parameters)) / self._scale
        )
        answer = self._answer(parameters, scaled_start)
        outcome = self._problem.outcome(answer, "Ipopt", model, self._sizes, parameters)
        return verified(outcome, model, self._weights, self._sizes)

    def _answer(self, parameters: Array, scaled_start: Array) -> Answer:
        """Return the solver's answer from this start, which has one row per point."""
        start = self._problem.of_variables(scaled_start)
        bounds = np.where(self._integer, start.round(), self._bounds)
        return self._solver()(self._data(parameters), start, bounds, self._row_bounds)

    def _solver(self) -> NonlinearSolver:
        make = partial(NonlinearSolver, self._problem, self._effort)
        if math.isfinite(time_left()):
            # The time limit is built into the solver, so it cannot serve again.
            return make()
        return self._kept(self._effort, make)

    def _kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, through the graph's cache unless the problem is too large to keep."""
        count = len(self._weights)
        if count > 1 and count * self._point.width > _MOST_VARIABLES_KEPT:
            return make()
        return self._model.graph.keep((self._point, count, key), make)

    def _data(self, parameters: Array) -> Array:
        return Extensive.data_of(parameters, self._constants, self._weights)
