"""Where each point's variables and rows lie in the extensive form, and the way back."""

import numpy as np

from uqdesign.model import PointModel, bounds_of, names_of
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Answer, Outcome, Status
from uqdesign.support import Array


class Layout:
    """Variables are [first stage, point 1, point 2, …]; rows are [once, point 1, point 2, …].

    A row that stands once is the weighted sum of its copies, averaged or not. The objective is the
    expected cost times the number of points, so that a solver's tolerance and barrier weigh on
    each point as they would on a single one.
    """

    def __init__(self, first_stage: int, width: int, once: Array, count: int) -> None:
        self.count = count
        self.first_stage = first_stage
        self.once = int(once.sum())
        self.variable_index = _index(np.arange(width) < first_stage, count)
        self.row_index = _index(once, count)
        self.width = int(self.variable_index.max(initial=-1)) + 1
        self.height = int(self.row_index.max(initial=-1)) + 1

    def of_variables(self, by_point: Array) -> Array:
        """One vector over all the variables, from a row a point or one row for them all."""
        vector = np.empty(self.width)
        vector[self.variable_index] = by_point
        return vector

    def of_rows(self, by_point: Array) -> Array:
        vector = np.empty(self.height)
        vector[self.row_index] = by_point
        return vector

    def outcome(
        self, answer: Answer, solver: str, model: PointModel, sizes: Sizes, parameters: Array
    ) -> Outcome:
        """A solver's answer by name, and in the user's units."""
        if answer.status not in (Status.OPTIMAL, Status.CUT_SHORT) or not len(answer.variables):
            return Outcome(answer.status, answer.message, solver)
        variables = model.variables
        scaled = answer.variables[self.variable_index]
        # Adding zero turns −0.0 into 0.0.
        matrix = np.where([v.integer for v in variables], scaled.round() + 0.0, scaled)
        matrix = np.clip(matrix * sizes.of_variables(variables), *bounds_of(variables))
        values = model.variable_values(matrix) | model.parameter_values(parameters)
        unit = sizes.cost / self.count
        by_row = {}
        if len(answer.row_multipliers):
            multipliers = np.abs(answer.row_multipliers[self.row_index]) / sizes.of_rows(model.rows)
            by_row = dict(zip(names_of(model.rows), unit * multipliers.T, strict=True))
        return Outcome(
            answer.status, answer.message, solver, values, by_row, unit * answer.gap, answer.proven
        )


def _index(common: Array, count: int) -> Array:
    """Where each point's entries lie in a vector of the common ones, then each point's own."""
    first = int(common.sum())
    per_point = int((~common).sum())
    index = np.empty((count, len(common)), int)
    index[:, common] = np.arange(first)
    index[:, ~common] = first + np.arange(count * per_point).reshape(count, per_point)
    return index
