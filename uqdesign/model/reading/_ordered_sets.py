"""Special ordered sets, which `Piecewise` makes by default, written with binary variables."""

import math
from typing import Any

from pyomo.core import ConcreteModel, ConstraintList, VarList

from uqdesign.errors import ModelError
from uqdesign.model._expressions import Substitution, Symbols, is_number
from uqdesign.model._point import PointModel, Row, Variable


def add_ordered_set(model: PointModel, name: str, level: int, members: list[Any]) -> None:
    """One binary for each run of `level` neighbours; only the chosen run may be nonzero."""
    shared = {id(variable.symbol) for variable in model.shared}
    up_front = all(is_number(member) or id(member) in shared for member in members)
    runs = [
        Variable(f"{name}: run {k + 1}", 0, 1, integer=True, size=1.0, internal=True)
        for k in range(max(len(members) - level + 1, 1))
    ]
    bounds = _implied_bounds(model, members)
    (model.shared if up_front else model.operating).extend(runs)
    model.rows.append(Row(name, sum(run.symbol for run in runs), 1.0, 1.0))
    for k, (member, (lower, upper)) in enumerate(zip(members, bounds, strict=True)):
        if not math.isfinite(upper - lower):
            raise ModelError(f"Every variable of the SOS constraint {name!r} needs finite bounds.")
        chosen = sum(run.symbol for run in runs[max(k - level + 1, 0) : k + 1])
        model.rows.append(Row(f"{name} (member {k + 1})", member - upper * chosen))
        if lower < 0:
            model.rows.append(Row(f"{name} (member {k + 1}, lower)", lower * chosen - member))


def _implied_bounds(model: PointModel, members: list[Any]) -> list[tuple[float, float]]:
    """Each member's bounds, tightened by the rows among members alone, such as Σ = 1."""
    from pyomo.contrib.fbbt.fbbt import fbbt

    scratch = ConcreteModel()
    scratch.variable, scratch.row = VarList(), ConstraintList()
    keys, copies = {id(member) for member in members}, {}
    for variable in model.variables:
        if id(variable.symbol) in keys:
            copies[id(variable.symbol)] = copy = scratch.variable.add()
            copy.bounds = variable.lower, variable.upper
    symbols, put = Symbols(), Substitution(copies)
    for row in model.rows:
        if symbols(row.body) and symbols(row.body) <= copies.keys():
            scratch.row.add((row.lower, put(row.body), row.upper))
    fbbt(scratch)
    found = [(m, m) if is_number(m) else put(m).bounds for m in members]
    return [(-math.inf if a is None else a, math.inf if b is None else b) for a, b in found]
