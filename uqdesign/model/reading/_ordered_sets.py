"""Special ordered sets, which `Piecewise` makes by default, written with binary variables."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, VarList

from uqdesign.errors import ModelError
from uqdesign.model._point import PointModel, Row, Variable, names_of
from uqdesign.model.expressions import Expression, Term, in_pyomo


class OrderedSet(NamedTuple):
    """At most `level` of the members may be nonzero, and those must be neighbours."""

    name: str
    level: int
    members: list[Term]


def add_ordered_sets(model: PointModel, ordered_sets: list[OrderedSet]) -> None:
    """Add binaries and rows to the model that enforce these sets.

    Each run of `level` neighbours gets a binary. Exactly one run is chosen, and only its members
    may be nonzero.
    """
    if not ordered_sets:
        return
    graph = model.graph
    first_stage = set(names_of(model.first_stage))
    ranges = _Ranges(model)
    for name, level, members in ordered_sets:
        runs = [
            Variable(f"{name}: run {k + 1}", 0, 1, integer=True, size=1.0, internal=True)
            for k in range(max(len(members) - level + 1, 1))
        ]
        if first_stage.issuperset(_names(members)):
            model.first_stage.extend(runs)
        else:
            model.operating.extend(runs)
        chosen = [graph.symbol(run.name) for run in runs]
        model.rows.append(Row(name, graph.total(chosen), 1.0, 1.0))
        bounds = ranges.of(members)
        for k, member in enumerate(members):
            lower, upper = bounds[k]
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
        self._model = model
        self._rows = list(model.rows)
        self._variables = model.parameters + model.variables
        self._position = {variable.name: j for j, variable in enumerate(self._variables)}
        uses = model.incidence(self._variables)
        self._users = uses.tocsc()
        self._widths = np.diff(uses.indptr)

    def of(self, members: list[Term]) -> list[tuple[float, float]]:
        """Return each member's bounds, by Pyomo's feasibility-based bound tightening (FBBT)."""
        from pyomo.contrib.fbbt.fbbt import fbbt

        graph = self._model.graph
        scratch = ConcreteModel()
        scratch.variable = VarList()
        scratch.row = ConstraintList()
        copies: dict[str, Any] = {}
        columns = sorted({self._position[name] for name in _names(members)})
        for j in columns:
            variable = self._variables[j]
            copies[variable.name] = scratch.variable.add()
            copies[variable.name].bounds = variable.lower, variable.upper
        touched, counts = np.unique(self._users[:, columns].indices, return_counts=True)
        among_members_alone = touched[counts == self._widths[touched]]
        rows = [self._rows[k] for k in among_members_alone]
        bodies = in_pyomo(graph, [row.body for row in rows], copies)
        for row, body in zip(rows, bodies, strict=True):
            scratch.row.add((row.lower, body, row.upper))
        fbbt(scratch)
        bounds = []
        for member in in_pyomo(graph, members, copies):
            # A fixed member is a number, which is both of its bounds.
            low, high = getattr(member, "bounds", (member, member))
            lower = -math.inf if low is None else low
            upper = math.inf if high is None else high
            bounds.append((lower, upper))
        return bounds
