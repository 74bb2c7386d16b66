"""Reads, from a least violation, which of the user's constraints and bounds are in conflict."""

import math

import numpy as np

from uqdesign.model import PointModel, Values, Variable, as_matrix
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Outcome
from uqdesign.support import Array

# Of its size: a row missed by more is violated, and a variable as near as this is on its bound.
VIOLATED = 1e-6
# A scaled multiplier above this shows a row that keeps the violation from shrinking.
_PRESSING = 1e-4


class Conflicts:
    """Arrays here have a row for each of the model's rows or `names`, and a column a point."""

    def __init__(self, model: PointModel, sizes: Sizes) -> None:
        self._model = model
        self._row_sizes = sizes.of_rows(model.rows)[:, None]
        bounds = [
            (variable, side)
            for variable in model.variables
            for side in ("lower", "upper")
            if math.isfinite(getattr(variable, side))
            and not (variable.internal or _is_binary(variable))
        ]
        self._bounded = [variable for variable, _ in bounds]
        self._bounds = np.array([getattr(variable, side) for variable, side in bounds])
        self._margins = VIOLATED * sizes.of_variables(self._bounded)
        position = {variable.name: j for j, variable in enumerate(model.variables)}
        columns = np.array([position[variable.name] for variable in self._bounded], int)
        self._rows_using = model.incidence(model.variables).T.tocsr()[columns].astype(float)
        self.names = [row.label for row in model.rows]
        self.names += [f"{side} bound of {variable.name}" for variable, side in bounds]

    def multipliers(self, outcome: Outcome, count: int) -> Array:
        """Return the outcome's multipliers, each times the size of its row."""
        rows = self._model.rows
        found = [np.broadcast_to(outcome.multipliers.get(row.name, 0.0), count) for row in rows]
        return np.reshape(found, (len(rows), count)) * self._row_sizes

    def find(self, values: Values, multipliers: Array) -> tuple[Array, Array]:
        """The scaled violation of each row, and which names take part.

        Those are the violated rows, and the inequalities and bounds that keep the violation from
        shrinking. Balances that merely pass the conflict on are left out.
        """
        model = self._model
        count = multipliers.shape[1]
        scaled = model.violations(values, np.full(count, 1 / count)) / self._row_sizes
        violated = scaled > VIOLATED
        pressing = violated | (multipliers > _PRESSING)
        balances = np.array([row.is_equality for row in model.rows], bool)[:, None]
        reached = np.abs(as_matrix(self._bounded, values, count) - self._bounds) <= self._margins
        pressed = reached.T & (self._rows_using @ pressing > 0)
        return scaled, np.vstack([np.where(balances, violated, pressing), pressed])


def _is_binary(variable: Variable) -> bool:
    """It is always on a bound, which therefore says nothing."""
    return variable.integer and (variable.lower, variable.upper) == (0, 1)
