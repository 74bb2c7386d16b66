"""The extensive form (Eq. 11): the model of one point, replicated in Pyomo blocks."""

import itertools
import math
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.numeric_types import native_types

from uqdesign.model import HOLDS, PointModel, Row, Values, Variable, as_matrix, names_of
from uqdesign.model.expressions import in_pyomo
from uqdesign.model.scaling import Sizes
from uqdesign.support import Array


class SingleLevel:
    """A Pyomo model over all the points, and the way back from it to names.

    With `sizes`, it is the scaled minimisation that a solver is given. With none, it is in the
    user's own units and sense.
    """

    def __init__(
        self,
        point: PointModel,
        parameters: Array,
        weights: Array,
        start: Values,
        sizes: Sizes | None = None,
        hold_integers: bool = False,
    ) -> None:
        self._point = point
        self._sizes = sizes
        self._hold_integers = hold_integers
        self.broken: list[str] = []
        """Rows that no variable enters and that do not hold."""
        self.variables: dict[str, list[Any]] = {v.name: [] for v in point.variables}
        self.constraints: dict[str, list[Any]] = {row.name: [] for row in point.rows}
        model = pyo.ConcreteModel("single-level design problem")
        self.model = model
        count = len(weights)
        stands_once = point.stands_once()
        recourse_rows = list(itertools.compress(point.rows, ~stands_once))
        first_stage_rows = list(itertools.compress(point.rows, stands_once))
        outputs = point.outputs if sizes is None else {}
        # Each point's copies of these terms are taken from an iterator, in this order.
        terms = [row.body for row in recourse_rows]
        terms += outputs.values()
        terms += [row.body for row in first_stage_rows]
        terms.append(point.cost)

        first_stage_start = as_matrix(point.first_stage, start, 1)[0]
        first_stage = self._add_variables(
            model, "design", "auxiliary", point.first_stage, first_stage_start
        )
        model.weight = pyo.Param(range(count), initialize=dict(enumerate(weights.tolist())))
        model.point = pyo.Block(range(count))
        starts = as_matrix(point.operating, start, count)
        # For each point: its copies of the first-stage rows' bodies, and then of the cost.
        to_sum = []
        for i, block in model.point.items():
            symbols = self._add_variables(block, "variable", "slack", point.operating, starts[i])
            symbols |= zip(names_of(point.parameters), parameters[i].tolist(), strict=True)
            copies = iter(in_pyomo(point.graph, terms, point.settings | first_stage | symbols))
            self._add_rows(block, recourse_rows, [next(copies) for _ in recourse_rows])
            if sizes is None:
                copied = {name: next(copies) for name in outputs}
                block.output = pyo.Expression(list(outputs), initialize=copied)
            to_sum.append(list(copies))

        def expected(k: int) -> Any:
            return pyo.quicksum(w * at[k] for w, at in zip(weights.tolist(), to_sum, strict=True))

        # A first-stage row that is no average is the same at every point, so any copy will do.
        bodies = [
            expected(k) if row.averaged else to_sum[0][k] for k, row in enumerate(first_stage_rows)
        ]
        self._add_rows(model, first_stage_rows, bodies)
        if sizes is None:
            model.objective = pyo.Objective(expr=point.sense * expected(-1), sense=point.sense)
        else:
            # Times the number of points, so that a solver's tolerance applies to each of them.
            factor = count / sizes.cost
            model.objective = pyo.Objective(expr=factor * expected(-1), sense=pyo.minimize)

    @property
    def has_variables(self) -> bool:
        """Whether anything is left for a solver to decide."""
        rows = any(c is not None for copies in self.constraints.values() for c in copies)
        return rows or self.model.objective.expr.is_potentially_variable()

    def values(self) -> Values:
        """Return the variables' current values by name, in the user's units."""
        found: Values = {}
        for name, copies in self.variables.items():
            found[name] = np.array([pyo.value(copy) for copy in copies], dtype=float)
        for variable in self._point.first_stage:
            found[variable.name] = float(found[variable.name][0])
        return found

    def add_stated_scaling(self) -> None:
        """Pass the user's `scaling_factor` suffix on to the copies."""
        point = self._point
        stated: list[tuple[Variable | Row, list[Any]]] = []
        stated += [(v, self.variables[v.name]) for v in point.variables if not v.integer]
        stated += [(row, self.constraints[row.name]) for row in point.rows]
        factors = []
        for source, copies in stated:
            if source.size and not source.internal:
                factors += [(copy, 1 / source.size) for copy in copies if copy is not None]
        if point.cost_size:
            factors.append((self.model.objective, 1 / point.cost_size))
        if factors:
            self.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
            self.model.scaling_factor.update(factors)

    def _add_variables(
        self, block: Any, users: str, internal: str, variables: list[Variable], starts: Array
    ) -> dict[str, Any]:
        """Add scaled copies of these variables to a block, and return what stands for each.

        The user's variables go in a Var named `users`, and those that we added in one named
        `internal`. An integer that is held is stood for by its start, as a plain number.
        """
        block.add_component(users, pyo.Var([v.name for v in variables if not v.internal]))
        block.add_component(internal, pyo.Var([v.name for v in variables if v.internal]))
        sizes = self._sizes.of_variables(variables) if self._sizes else np.ones(len(variables))
        replacements = {}
        for variable, size, start in zip(variables, sizes.tolist(), starts.tolist(), strict=True):
            copy = block.component(internal if variable.internal else users)[variable.name]
            if variable.integer:
                binary = variable.lower >= 0 and variable.upper <= 1
                copy.domain = pyo.Binary if binary else pyo.Integers
                start = round(start)
            copy.bounds = variable.lower / size, variable.upper / size
            copy.set_value(start / size if math.isfinite(start) else 0.0, skip_validation=True)
            term = start if variable.integer and self._hold_integers else size * copy
            self.variables[variable.name].append(term)
            replacements[variable.name] = term
        return replacements

    def _add_rows(self, block: Any, rows: list[Row], bodies: list[Any]) -> None:
        """Add these rows to a block, scaled. A row whose body is a number is only checked."""
        block.constraint = pyo.Constraint([row.name for row in rows])
        sizes = self._sizes.of_rows(rows) if self._sizes else np.ones(len(rows))
        for row, body, size in zip(rows, bodies, sizes.tolist(), strict=True):
            constant = type(body) in native_types
            if constant:
                if not row.lower - HOLDS * size <= body <= row.upper + HOLDS * size:
                    self.broken.append(row.label)
            elif row.is_equality:
                block.constraint[row.name] = body / size == row.upper / size
            else:
                lower = row.lower / size if math.isfinite(row.lower) else None
                upper = row.upper / size if math.isfinite(row.upper) else None
                block.constraint[row.name] = (lower, body / size, upper)
            self.constraints[row.name].append(None if constant else block.constraint[row.name])
