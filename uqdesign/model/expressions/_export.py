"""Terms written as Pyomo expressions again."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo import core
from pyomo.common.numeric_types import native_types

from uqdesign.model.expressions._graph import Graph, Term
from uqdesign.model.expressions._operators import Opaque


def _between(lower: Any, upper: Any) -> Any:
    """Return Pyomo's a ≤ b ≤ c from a ≤ b and b ≤ c, either of which may be a plain bool."""
    for settled, other in ((lower, upper), (upper, lower)):
        if type(settled) in native_types:
            return settled and other
    return core.expr.RangedExpression((*lower.args, upper.args[1]), (lower.strict, upper.strict))


def _extreme(sign: int, a: Any, b: Any) -> Any:
    """The greater for a sign of 1, and the lesser for −1. Few solvers take Pyomo's own maximum."""
    for one, other in ((a, b), (b, a)):
        if type(one) in native_types and math.isinf(one):
            return other if sign * one < 0 else one
    return (a + b + sign * abs(a - b)) / 2


# How Pyomo writes each operator. Any other is the function of the same name in `pyomo.core`.
_IN_PYOMO: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "negative": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "max": partial(_extreme, 1),
    "min": partial(_extreme, -1),
    "if": core.Expr_if,
    "<=": operator.le,
    "<": operator.lt,
    "==": operator.eq,
    "and": _between,
    "abs": abs,
}


def in_pyomo(graph: Graph, terms: Sequence[Term], symbols: Mapping[str, Any]) -> list[Any]:
    """Return the terms as Pyomo expressions. A term that is constant becomes a number.

    `symbols` has a Pyomo expression or a number for each symbol's name.
    """

    def leaf(index: int) -> Any:
        held = graph.leaves[index]
        return symbols[held] if isinstance(held, str) else held

    def node(index: int, arguments: list[Any]) -> Any:
        name, _, function, _ = graph.operator_of(index)
        opaque = function if isinstance(function, Opaque) else None
        if all(type(argument) in native_types for argument in arguments):
            number = float(function(*map(np.float64, arguments)))
            # An external function that cannot be evaluated here may still work in a solver.
            if not (opaque and math.isnan(number)):
                return number
        if name == "if" and type(arguments[0]) in native_types:
            condition, then, otherwise = arguments
            return then if condition else otherwise
        try:
            if opaque:
                return opaque.in_pyomo(*arguments)
            write = _IN_PYOMO.get(name) or getattr(core, name)
            return write(*arguments)
        except ZeroDivisionError:
            # Not yet an error: this may be in the branch of an Expr_if that is not taken.
            return math.nan

    with np.errstate(all="ignore"):
        return graph.fold(terms, leaf, node)
