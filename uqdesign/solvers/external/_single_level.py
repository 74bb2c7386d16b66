"""The single-level model (Eq. 11): the model of one point, replicated in Pyomo blocks."""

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
        self._point, self._sizes, self._hold_integers = point, sizes, hold_integers
        self.broken: list[str] = []
        """Rows that no variable enters and that do not hold."""
        self.variables: dict[str, list[Any]] = {v.name: [] for v in point.variables}
        self.constraints: dict[str, list[Any]] = {row.name: [] for row in point.rows}
        self.model = model = pyo.ConcreteModel("single-level design problem")
        count = len(weights)
        stands_once = point.stands_once()
        each, once = (
            list(itertools.compress(point.rows, mask)) for mask in (~stands_once, stands_once)
        )
        outputs = point.outputs if sizes is None else {}
        terms = [*(r.body for r in each), *outputs.values(), *(r.body for r in once), point.cost]
        first = as_matrix(point.first_stage, start, 1)[0]
        common = self._add_variables(model, "design", "auxiliary", point.first_stage, first)
        model.weight = pyo.Param(range(count), initialize=dict(enumerate(weights.tolist())))
        model.point = pyo.Block(range(count))
        starts, to_sum = as_matrix(point.operating, start, count), []
        for i, block in model.point.items():
            symbols = self._add_variables(block, "variable", "slack", point.operating, starts[i])
            symbols |= zip(names_of(point.parameters), parameters[i].tolist(), strict=True)
            copies = iter(in_pyomo(point.graph, terms, point.settings | common | symbols))
            self._add_rows(block, each, [next(copies) for _ in each])
            if sizes is None:
                copied = {name: next(copies) for name in outputs}
                block.output = pyo.Expression(list(outputs), initialize=copied)
            to_sum.append(list(copies))

        def expected(k: int) -> Any:
            return pyo.quicksum(w * at[k] for w, at in zip(weights.tolist(), to_sum, strict=True))

        bodies = [expected(k) if row.averaged else to_sum[0][k] for k, row in enumerate(once)]
        self._add_rows(model, once, bodies)
        # Times the number of points, so that a solver's tolerance applies to each of them.
        factor = point.sense if sizes is None else count / sizes.cost
        model.objective = pyo.Objective(
            expr=factor * expected(-1), sense=point.sense if sizes is None else pyo.minimize
        )

    @property
    def has_variables(self) -> bool:
        """Whether anything is left for a solver to decide."""
        rows = any(c is not None for copies in self.constraints.values() for c in copies)
        return rows or self.model.objective.expr.is_potentially_variable()

    def values(self) -> Values:
        point = self._point
        found = {
            name: np.array([pyo.value(copy) for copy in copies], dtype=float)
            for name, copies in self.variables.items()
        }
        return found | {
            variable.name: float(found[variable.name][0]) for variable in point.first_stage
        }

    def add_stated_scaling(self) -> None:
        """Pass the user's `scaling_factor` suffix on to the copies."""
        point = self._point
        stated: list[tuple[Variable | Row, list[Any]]] = []
        stated += [(v, self.variables[v.name]) for v in point.variables if not v.integer]
        stated += [(row, self.constraints[row.name]) for row in point.rows]
        factors = [
            (copy, 1 / source.size)
            for source, copies in stated
            for copy in copies
            if source.size and not source.internal and copy is not None
        ]
        if point.cost_size:
            factors.append((self.model.objective, 1 / point.cost_size))
        if factors:
            self.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
            self.model.scaling_factor.update(factors)

    def _add_variables(
        self, block: Any, own: str, internal: str, variables: list[Variable], starts: Array
    ) -> dict[str, Any]:
        for name, flag in ((own, False), (internal, True)):
            block.add_component(name, pyo.Var([v.name for v in variables if v.internal == flag]))
        sizes = self._sizes.of_variables(variables) if self._sizes else np.ones(len(variables))
        replacements = {}
        for variable, size, start in zip(variables, sizes.tolist(), starts.tolist(), strict=True):
            copy = block.component(internal if variable.internal else own)[variable.name]
            if variable.integer:
                binary = variable.lower >= 0 and variable.upper <= 1
                copy.domain, start = pyo.Binary if binary else pyo.Integers, round(start)
            copy.bounds = variable.lower / size, variable.upper / size
            copy.set_value(start / size if math.isfinite(start) else 0.0, skip_validation=True)
            term = start if variable.integer and self._hold_integers else size * copy
            self.variables[variable.name].append(term)
            replacements[variable.name] = term
        return replacements

    def _add_rows(self, block: Any, rows: list[Row], bodies: list[Any]) -> None:
        block.constraint = pyo.Constraint([row.name for row in rows])
        sizes = self._sizes.of_rows(rows) if self._sizes else np.ones(len(rows))
        for row, body, size in zip(rows, bodies, sizes.tolist(), strict=True):
            if constant := type(body) in native_types:
                if not row.lower - HOLDS * size <= body <= row.upper + HOLDS * size:
                    self.broken.append(row.name)
            elif row.is_equality:
                block.constraint[row.name] = body / size == row.upper / size
            else:
                lower, upper = (
                    b / size if math.isfinite(b) else None for b in (row.lower, row.upper)
                )
                block.constraint[row.name] = (lower, body / size, upper)
            self.constraints[row.name].append(None if constant else block.constraint[row.name])
