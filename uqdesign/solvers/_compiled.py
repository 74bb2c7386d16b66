"""The default back end: the model translated to CasADi, and solved inside its wheel."""

from dataclasses import dataclass

import numpy as np

from uqdesign._arrays import Array
from uqdesign.formulation._point import PointModel, Values, as_matrix, as_values
from uqdesign.formulation._sizes import Sizes, stated_sizes
from uqdesign.solvers._backend import Effort, Outcome, Prepared, Status
from uqdesign.solvers._bundled import LinearSolver, NonlinearSolver
from uqdesign.solvers._curvature import is_linear
from uqdesign.solvers._extensive import Extensive
from uqdesign.solvers._translation import Symbolic


@dataclass(frozen=True)
class CompiledBackend:
    compiled = True

    def solver_name(self, model: PointModel) -> str:
        if is_linear(Symbolic(model, stated_sizes(model))):
            return "HiGHS"
        return "Bonmin" if model.has_integers else "Ipopt"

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
        self._model, self._sizes, self._hold = symbolic.model, symbolic.sizes, hold
        self._problem = problem = Extensive(symbolic, weights)
        variables = self._model.variables
        self._rows = problem.once + problem.each
        self._scale = self._sizes.of_variables(variables)
        self._integer = self._spread(np.array([v.integer for v in variables])).astype(bool)
        self._bounds = np.array([self._spread(b) for b in symbolic.variable_bounds(variables)])
        self._limits = [v.lower for v in variables], [v.upper for v in variables]
        self._row_bounds = np.empty((2, problem.row_count))
        self._row_bounds[:, problem.row_index] = symbolic.row_bounds(self._rows)[:, None]
        integer = [] if hold or not self._integer.any() else self._integer.tolist()
        self._solver = (
            LinearSolver(problem, integer)
            if is_linear(symbolic)
            else NonlinearSolver(problem, integer, effort)
        )

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model, problem, count = self._model, self._problem, len(parameters)
        first = np.nan_to_num(self._spread(as_matrix(model.variables, start, count) / self._scale))
        bounds = np.where(self._integer & self._hold, first.round(), self._bounds)
        answer = self._solver(parameters.ravel(), first, bounds, self._row_bounds)
        if answer.status is not Status.OPTIMAL:
            return Outcome(answer.status, answer.message)
        found = np.where(self._integer, answer.variables.round() + 0.0, answer.variables)
        matrix = np.clip(found[problem.variable_index] * self._scale, *self._limits)
        values = as_values(model.variables, matrix) | model.parameter_values(parameters)
        values |= {variable.name: float(values[variable.name][0]) for variable in model.shared}
        if not np.isfinite(model.at(values)(model.cost)).all():
            return Outcome(Status.FAILED, "the objective is not a finite number")
        unit = self._sizes.cost / count / self._sizes.of_rows(self._rows)
        multipliers = np.abs(answer.multipliers[problem.row_index]) * unit
        by_row = {row.name: column for row, column in zip(self._rows, multipliers.T, strict=True)}
        return Outcome(answer.status, answer.message, values, by_row)

    def _spread(self, by_point: Array) -> Array:
        """One vector over all the variables, from a row a point or one row for them all."""
        vector = np.empty(self._problem.variables.numel())
        vector[self._problem.variable_index] = by_point
        return vector
