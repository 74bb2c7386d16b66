"""Special ordered sets, which `Piecewise` makes by default, written with binary variables."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, VarList

from uqdesign.errors import ModelError
from uqdesign.model._point import PointModel, Row, Variable, names_of
from uqdesign.model.expressions import Expression, Term, in_pyomo


class OrderedSet(NamedTuple):
    name: str
    level: int
    members: list[Term]


def add_ordered_sets(model: PointModel, ordered_sets: list[OrderedSet]) -> None:
    """One binary for each run of `level` neighbours; only the chosen run may be nonzero."""
    if not ordered_sets:
        return
    graph, shared, ranges = model.graph, set(names_of(model.first_stage)), _Ranges(model)
    for name, level, members in ordered_sets:
        runs = [
            Variable(f"{name}: run {k + 1}", 0, 1, integer=True, size=1.0, internal=True)
            for k in range(max(len(members) - level + 1, 1))
        ]
        up_front = shared.issuperset(_names(members))
        (model.first_stage if up_front else model.operating).extend(runs)
        chosen = [graph.symbol(run.name) for run in runs]
        model.rows.append(Row(name, graph.total(chosen), 1.0, 1.0))
        for k, (member, (lower, upper)) in enumerate(zip(members, ranges.of(members), strict=True)):
            if not math.isfinite(upper - lower):
                raise ModelError(
                    f"Every variable of the SOS constraint {name!r} needs finite bounds."
                )
            allowed = graph.total(chosen[max(k - level + 1, 0) : k + 1])
            model.rows.append(Row(f"{name} (member {k + 1})", member - upper * allowed))
            if lower < 0:
                model.rows.append(Row(f"{name} (member {k + 1}, lower)", lower * allowed - member))


def _names(members: list[Term]) -> list[str]:
    return [m.graph.leaves[m.index] for m in members if isinstance(m, Expression)]


class _Ranges:
    """Each member's bounds, tightened by the rows among members alone, such as Σ = 1."""

    def __init__(self, model: PointModel) -> None:
        self._model, self._rows = model, list(model.rows)
        self._variables = model.parameters + model.variables
        self._position = {variable.name: j for j, variable in enumerate(self._variables)}
        uses = model.incidence(self._variables)
        self._users, self._widths = uses.tocsc(), np.diff(uses.indptr)

    def of(self, members: list[Term]) -> list[tuple[float, float]]:
        from pyomo.contrib.fbbt.fbbt import fbbt

        scratch, graph = ConcreteModel(), self._model.graph
        scratch.variable, scratch.row = VarList(), ConstraintList()
        copies: dict[str, Any] = {}
        columns = sorted({self._position[name] for name in _names(members)})
        for variable in (self._variables[j] for j in columns):
            copies[variable.name] = scratch.variable.add()
            copies[variable.name].bounds = variable.lower, variable.upper
        touched, counts = np.unique(self._users[:, columns].indices, return_counts=True)
        rows = [self._rows[k] for k in touched[counts == self._widths[touched]]]
        for row, body in zip(rows, in_pyomo(graph, [r.body for r in rows], copies), strict=True):
            scratch.row.add((row.lower, body, row.upper))
        fbbt(scratch)
        found = [getattr(m, "bounds", (m, m)) for m in in_pyomo(graph, members, copies)]
        return [(-math.inf if a is None else a, math.inf if b is None else b) for a, b in found]
