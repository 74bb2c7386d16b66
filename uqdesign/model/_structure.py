"""One structure of a superstructure: the model with its integers decided.

A big M keeps the equations of a unit that is not built, and writes those of a unit that is as two
inequalities each. A local solver fails on both, so here the first go, and the second are joined.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from uqdesign.model._point import PointModel, Row, Values, Variable, names_of
from uqdesign.model.expressions import Expression, Program, solved_for

# Relative: bounds this close together leave a variable no room.
_NO_ROOM = 1e-12


class Structure:
    """`model` has the optimum of the original with these `integers`, in fewer variables and rows.

    The variables that are then left with one value go too, such as the size of an absent unit.
    """

    def __init__(self, original: PointModel, integers: Mapping[str, float]) -> None:
        self._operating = set(names_of(original.operating))
        self._settled: dict[str, float] = {}
        model = original
        settled = dict(integers)
        while True:
            self._settled |= settled
            pinned = model.with_first_stage(settled).with_pinned(settled, zeros_vanish=True)
            model = without_inactive_parts(pinned)
            settled = _with_one_value(model)
            if not settled:
                break
        self.model = model

    def restored(self, values: Values, points: int) -> Values:
        """Return these values of the reduced model, with those of the variables that have gone."""
        gone = {
            name: np.full(points, value) if name in self._operating else value
            for name, value in self._settled.items()
        }
        return values | gone


def without_inactive_parts(model: PointModel) -> PointModel:
    """The model with the disjuncts that are decided written as the user wrote them, or left out.

    It keeps its variables. Those that only absent disjuncts used are held as near zero as they go.
    """
    if not any(row.source for row in model.rows):
        return model
    absent = [row for row in model.rows if row.indicator == 0]
    model = model.copy(rows=_joined([row for row in model.rows if row.indicator != 0]))
    if not absent:
        return model
    graph = model.graph
    idle = set(Program.of(graph, [row.body for row in absent]).symbols)
    idle -= set(Program.of(graph, [model.cost, *model.bodies, *model.outputs.values()]).symbols)
    return model.copy(
        first_stage=[_at_rest(v) if v.name in idle else v for v in model.first_stage],
        operating=[_at_rest(v) if v.name in idle else v for v in model.operating],
    )


def _joined(rows: list[Row]) -> list[Row]:
    """With the two sides of each of the user's constraints in one row again."""
    joined: list[Row] = []
    for row in rows:
        last = joined[-1] if joined else None
        if last is not None and _are_sides_of_one(last, row):
            lower, upper = max(last.lower, row.lower), min(last.upper, row.upper)
            joined[-1] = replace(last, lower=lower, upper=upper)
        else:
            joined.append(row)
    return joined


def _are_sides_of_one(first: Row, second: Row) -> bool:
    if not (isinstance(first.body, Expression) and isinstance(second.body, Expression)):
        return False
    same_body = first.body.index == second.body.index
    return same_body and bool(first.source) and first.source == second.source


def _at_rest(variable: Variable) -> Variable:
    value = min(max(0.0, variable.lower), variable.upper)
    return replace(variable, lower=value, upper=value, start=value)


def _with_one_value(model: PointModel) -> dict[str, float]:
    """The variables whose bounds meet, counting each linear row in that variable alone as one."""
    variables = [v for v in model.variables if v.formula is None and not v.internal]
    bounds = {v.name: (v.lower, v.upper) for v in variables}
    others = [v for v in model.variables + model.parameters if v.name not in bounds]
    uses = model.incidence(variables + others)
    for k in np.flatnonzero(np.diff(uses.indptr) == 1):
        row, column = model.rows[k], uses.indices[uses.indptr[k]]
        if column < len(variables) and not row.internal:
            name = variables[column].name
            lower, upper = _range_of(model, name, row)
            bounds[name] = max(bounds[name][0], lower), min(bounds[name][1], upper)
    elsewhere = set(Program.of(model.graph, [model.cost, *model.outputs.values()]).symbols)
    settled = {}
    for variable, rows in zip(variables, np.diff(uses.tocsc().indptr), strict=False):
        lower, upper = bounds[variable.name]
        value = min(max(lower, variable.lower), variable.upper) + 0.0
        if math.isclose(lower, upper, rel_tol=_NO_ROOM):
            if not variable.integer or value == round(value):
                settled[variable.name] = value
        elif variable.integer and not rows and variable.name not in elsewhere:
            # A search would branch on it to no purpose.
            settled[variable.name] = float(math.ceil(_at_rest(variable).start))
    return settled


def _range_of(model: PointModel, name: str, row: Row) -> tuple[float, float]:
    """The values of a variable at which a row holds, if that is linear in it."""
    ends = [solved_for(model.graph, name, row.body, side) for side in (row.lower, row.upper)]
    numbers = [end for end in ends if isinstance(end, float)]
    return (min(numbers), max(numbers)) if len(numbers) == 2 else (-math.inf, math.inf)
