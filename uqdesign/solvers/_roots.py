"""Powers such as size**0.6, whose slope is infinite where nothing is built.

No Newton method converges there. Once a solve has failed, it is tried with such variables kept a
hair above zero, and those that end there are then put at zero itself.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import expr as nodes

from uqdesign.model import PointModel, Symbols, Values, Variable, is_number
from uqdesign.model.scaling import Sizes

# Of the variable's size: just more than solvers relax a bound by.
_HAIR = 2e-8


class _UnderRoots(Symbols):
    def __init__(self) -> None:
        super().__init__()
        self.found: set[int] = set()

    def node(self, node: Any, arguments: list[Any]) -> frozenset[int]:
        power = node.args[-1] if isinstance(node, nodes.PowExpression) else 1
        if node.getname() == "sqrt" or (is_number(power) and power % 1):
            self.found |= arguments[0]
        return super().node(node, arguments)


def off_zero(model: PointModel, sizes: Sizes) -> PointModel | None:
    """The model with those variables' bounds lifted, or None if it has none."""
    walk = _UnderRoots()
    for expression in (model.cost, *(row.body for row in model.rows)):
        walk(expression)
    chosen = {
        v
        for v in model.variables
        if id(v.symbol) in walk.found and v.lower == 0 < v.upper and not v.integer
    }

    def lifted(variables: list[Variable]) -> list[Variable]:
        return [
            replace(v, lower=_HAIR * sizes.variables[v.name]) if v in chosen else v
            for v in variables
        ]

    return (
        model.copy(shared=lifted(model.shared), operating=lifted(model.operating))
        if chosen
        else None
    )


def back_to_zero(model: PointModel, lifted: PointModel, values: Values) -> Values:
    pairs = zip(model.variables, lifted.variables, strict=True)
    return values | {
        v.name: np.where(values[v.name] < 2 * v.lower, 0.0, values[v.name])[()]
        for original, v in pairs
        if v is not original
    }
