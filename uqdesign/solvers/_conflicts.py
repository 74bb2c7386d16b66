"""Reads, from a least violation, which of the user's constraints and bounds are in conflict."""

import numpy as np

from uqdesign.model import PointModel, Symbols, Values
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._backend import Outcome
from uqdesign.support import Array

VIOLATED = 1e-6
_PRESSING = 1e-4


class Conflicts:
    """Arrays here have a row for each of the model's rows or `names`, and a column a point."""

    def __init__(self, model: PointModel, sizes: Sizes) -> None:
        self._model, self._sizes = model, sizes
        self._row_sizes = sizes.of_rows(model.rows)[:, None]
        symbols = Symbols()
        self._bounds = [
            (v, bound, [k for k, row in enumerate(model.rows) if id(v.symbol) in symbols(row.body)])
            for v in model.variables
            for bound in (v.lower, v.upper)
            if np.isfinite(bound) and not v.internal
        ]
        self.names = [row.name for row in model.rows] + [
            f"{'lower' if bound == v.lower else 'upper'} bound of {v.name}"
            for v, bound, _ in self._bounds
        ]

    def multipliers(self, outcome: Outcome, count: int) -> Array:
        rows = self._model.rows
        found = [np.broadcast_to(outcome.multipliers.get(row.name, 0.0), count) for row in rows]
        return np.reshape(found, (len(rows), count)) * self._row_sizes

    def find(self, values: Values, multipliers: Array) -> tuple[Array, Array]:
        """The scaled violation of each row, and which names take part.

        Those are the violated rows, and the inequalities and bounds that keep the violation from
        shrinking. Balances that merely pass the conflict on are left out.
        """
        at, rows, count = self._model.at(values), self._model.rows, multipliers.shape[1]
        violations = [np.broadcast_to(row.violation(at(row.body)), count) for row in rows]
        scaled = np.reshape(violations, multipliers.shape) / self._row_sizes
        violated = scaled > VIOLATED
        pressing = violated | (multipliers > _PRESSING)
        involved = [(violated if row.is_equality else pressing)[k] for k, row in enumerate(rows)]
        for variable, bound, users in self._bounds:
            reached = (
                abs(values[variable.name] - bound) <= 1e-6 * self._sizes.variables[variable.name]
            )
            involved.append(reached & pressing[users].any(axis=0))
        return scaled, np.reshape(involved, (len(self.names), count)).astype(bool)
