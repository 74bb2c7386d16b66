"""The default back end: the model translated to CasADi, and solved inside its wheel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, as_values
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._backend import Effort, Outcome, Prepared, Status, fault_in
from uqdesign.solvers.compiled._bundled import Answer, LinearSolver, NonlinearSolver
from uqdesign.solvers.compiled._curvature import is_linear
from uqdesign.solvers.compiled._extensive import Extensive
from uqdesign.solvers.compiled._translation import Symbolic
from uqdesign.solvers.compiled._warm_start import COARSE_POINTS, PrimalDual, warm_start
from uqdesign.support import Array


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
        return _Compiled(Symbolic(model, sizes), weights, effort, hold_integers)


class _Compiled:
    def __init__(self, symbolic: Symbolic, weights: Array, effort: Effort, hold: bool) -> None:
        self._symbolic, self._weights, self._effort, self._hold = symbolic, weights, effort, hold
        self._model, self._sizes = symbolic.model, symbolic.sizes
        self._problem = problem = Extensive(symbolic, weights)
        variables = self._model.variables
        self._rows = problem.once + problem.each
        self._scale = self._sizes.of_variables(variables)
        self._integer = self._spread(np.array([v.integer for v in variables])).astype(bool)
        self._bounds = np.array([self._spread(b) for b in symbolic.variable_bounds(variables)])
        self._is_linear = is_linear(symbolic)
        self._limits = [v.lower for v in variables], [v.upper for v in variables]
        self._row_bounds = np.array([self._spread_rows(b) for b in symbolic.row_bounds(self._rows)])

    @cached_property
    def _solver(self) -> LinearSolver | NonlinearSolver:
        integer = [] if self._hold or not self._integer.any() else self._integer.tolist()
        if self._is_linear:
            return LinearSolver(self._problem, integer)
        return NonlinearSolver(self._problem, integer, self._effort)

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model, problem, count = self._model, self._problem, len(parameters)
        first = np.nan_to_num(as_matrix(model.variables, start, count) / self._scale)
        answer = self._coarse_to_fine(parameters, first) or self._answer(parameters, first)
        solver = "HiGHS" if self._is_linear else "Bonmin" if model.has_integers else "Ipopt"
        if answer.status is not Status.OPTIMAL:
            return Outcome(answer.status, answer.message, solver)
        found = np.where(self._integer, answer.variables.round() + 0.0, answer.variables)
        matrix = np.clip(found[problem.variable_index] * self._scale, *self._limits)
        values = as_values(model.variables, matrix) | model.parameter_values(parameters)
        values |= {variable.name: float(values[variable.name][0]) for variable in model.shared}
        if fault := fault_in(model, values, self._weights, self._sizes):
            return Outcome(Status.FAILED, fault, solver)
        unit = self._sizes.cost / count / self._sizes.of_rows(self._rows)
        multipliers = np.abs(answer.row_multipliers[problem.row_index]) * unit
        by_row = {row.name: column for row, column in zip(self._rows, multipliers.T, strict=True)}
        return Outcome(answer.status, answer.message, solver, values, by_row)

    def _answer(self, parameters: Array, first: Array) -> Answer:
        start = self._spread(first)
        bounds = np.where(self._integer & self._hold, start.round(), self._bounds)
        return self._solver(parameters.ravel(), start, bounds, self._row_bounds)

    def _coarse_to_fine(self, parameters: Array, first: Array) -> Answer | None:
        """Ipopt's optimum from a warm start, where the points are many and that start works."""
        model, weights = self._model, self._weights
        many = len(weights) >= 4 * COARSE_POINTS and bool(model.operating)
        if not many or self._effort is not Effort.NEAR or model.has_integers or self._is_linear:
            return None

        def solve(few: Array, shares: Array) -> PrimalDual | None:
            smaller = _Compiled(self._symbolic, shares, self._effort, hold=False)
            answer, layout = smaller._answer(parameters[few], first[few]), smaller._problem
            if answer.status is not Status.OPTIMAL:
                return None
            return PrimalDual(
                answer.variables[layout.variable_index],
                answer.bound_multipliers[layout.variable_index],
                answer.row_multipliers[layout.row_index],
            )

        fine = warm_start(self._symbolic, parameters, weights, solve)
        if fine is None:
            return None
        answer = NonlinearSolver(self._problem, [], Effort.CONFIRM)(
            *(parameters.ravel(), self._spread(fine.variables), self._bounds, self._row_bounds),
            lam_x0=self._spread(fine.bound_multipliers),
            lam_g0=self._spread_rows(fine.row_multipliers),
        )
        return answer if answer.status is Status.OPTIMAL else None

    def _spread_rows(self, by_point: Array) -> Array:
        vector = np.empty(self._problem.row_count)
        vector[self._problem.row_index] = by_point
        return vector

    def _spread(self, by_point: Array) -> Array:
        """One vector over all the variables, from a row a point or one row for them all."""
        vector = np.empty(self._problem.variables.numel())
        vector[self._problem.variable_index] = by_point
        return vector
