"""The default back end: the model translated to CasADi, and solved inside its wheel."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, bounds_of, names_of
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._backend import Answer, Effort, Outcome, Prepared, Status, verified
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled._highs import LinearSolver
from uqdesign.solvers.compiled._ipopt import NonlinearSolver
from uqdesign.solvers.compiled._warm_start import PrimalDual, warm_start
from uqdesign.support import Array, time_left

# A solver for more variables than this is not kept: it holds much memory, and building it takes
# a small share of its solve.
_MOST_VARIABLES_KEPT = 20_000


@dataclass(frozen=True)
class CompiledBackend:
    compiled = True

    def prepare(
        self,
        model: PointModel,
        weights: Array,
        sizes: Sizes,
        effort: Effort,
        hold_integers: bool = False,
    ) -> Prepared:
        return _Compiled(model, weights, sizes, effort, hold_integers)


class _Compiled:
    def __init__(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, hold: bool = False
    ) -> None:
        self._model, self._weights, self._sizes = model, weights, sizes
        self._effort, self._hold, self._point = effort, hold, PointFunctions.of(model)
        self._problem = self._kept("problem", partial(Extensive, self._point, len(weights)))
        self._scale, self._constants = sizes.of_variables(model.variables), constants(model, sizes)
        self._integer = np.array([variable.integer for variable in model.variables], bool)
        variables, rows = scaled_bounds(model, sizes)
        self._bounds = np.array([self._of_variables(side) for side in variables])
        self._row_bounds = np.array([self._of_rows(side) for side in rows])

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model, count = self._model, len(parameters)
        first = np.nan_to_num(as_matrix(model.variables, start, count) / self._scale)
        answer = self._coarse_to_fine(parameters, first) or self._answer(parameters, first)
        solver = "HiGHS" if self._point.is_linear else "Bonmin" if model.has_integers else "Ipopt"
        if answer.status not in (Status.OPTIMAL, Status.CUT_SHORT) or not len(answer.variables):
            return Outcome(answer.status, answer.message, solver)
        found = self._by_point(answer)
        matrix = np.where(self._integer, found.variables.round() + 0.0, found.variables)
        matrix = np.clip(matrix * self._scale, *bounds_of(model.variables))
        values = model.variable_values(matrix) | model.parameter_values(parameters)
        unit = self._sizes.cost / count / self._sizes.of_rows(model.rows)
        multipliers = (np.abs(found.row_multipliers) * unit).T
        by_row = dict(zip(names_of(model.rows), multipliers, strict=True))
        gap = answer.gap * self._sizes.cost / count
        outcome = Outcome(answer.status, answer.message, solver, values, by_row, gap)
        return verified(outcome, model, self._weights, self._sizes)

    def _answer(self, parameters: Array, first: Array) -> Answer:
        start, integer = self._of_variables(first), self._of_variables(self._integer) > 0
        bounds = np.where(integer & self._hold, start.round(), self._bounds)
        solver = self._solver(self._effort)
        return solver(self._data(parameters), start, bounds, self._row_bounds)

    def _coarse_to_fine(self, parameters: Array, first: Array) -> Answer | None:
        """Ipopt's optimum from a warm start, where the points are many and that start works."""
        model, sizes, effort = self._model, self._sizes, self._effort
        if effort > Effort.NEAR or model.has_integers or self._point.is_linear:
            return None

        def solve(few: Array, shares: Array) -> PrimalDual | None:
            smaller = _Compiled(model, shares, sizes, effort)
            answer = smaller._answer(parameters[few], first[few])
            return smaller._by_point(answer) if answer.status is Status.OPTIMAL else None

        fine = warm_start(model, sizes, parameters, self._weights, solve)
        if fine is None:
            return None
        answer = self._solver(Effort.CONFIRM)(
            self._data(parameters),
            *(self._of_variables(fine.variables), self._bounds, self._row_bounds),
            lam_x0=self._of_variables(fine.bound_multipliers),
            lam_g0=self._of_rows(fine.row_multipliers),
        )
        return answer if answer.status is Status.OPTIMAL else None

    def _solver(self, effort: Effort) -> Callable[..., Answer]:
        searched = self._integer.any() and not self._hold
        integer = (self._of_variables(self._integer) > 0).tolist() if searched else []
        key = self._integer.tobytes() if searched else None
        if self._point.is_linear:
            return self._kept(key, partial(LinearSolver, self._problem, integer))
        make = partial(NonlinearSolver, self._problem, integer, effort)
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

    def _of_variables(self, by_point: Array) -> Array:
        """One vector over all the variables, from a row a point or one row for them all."""
        vector = np.empty(self._problem.width)
        vector[self._problem.variable_index] = by_point
        return vector

    def _of_rows(self, by_point: Array) -> Array:
        vector = np.empty(self._problem.height)
        vector[self._problem.row_index] = by_point
        return vector
