"""Terms written as SCIP's expressions.

SCIP has sums, products, powers, exp, log, sin, cos and abs. Every other operator is written in
those, with more variables where it takes them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import cos, exp, log, sin, sqrt
from pyscipopt.scip import buildGenExprObj

from uqdesign.model.expressions import Expression, Graph, Term

# SCIP takes a bound of this size for none.
_INFINITY = 1e20
_BY_IDENTITY: dict[str, Callable[..., Any]] = {
    "+": lambda a, b: a + b,
    "negative": lambda a: -a,
    "exp": exp,
    "log": log,
    "log10": lambda a: log(a) / math.log(10),
    "sqrt": sqrt,
    "sin": sin,
    "cos": cos,
    "tan": lambda a: sin(a) / cos(a),
    "sinh": lambda a: (exp(a) - exp(-a)) / 2,
    "cosh": lambda a: (exp(a) + exp(-a)) / 2,
    "tanh": lambda a: 1 - 2 / (exp(2 * a) + 1),
    "asinh": lambda a: log(a + sqrt(_whole(a) ** 2 + 1)),
    "acosh": lambda a: log(a + sqrt(_whole(a) ** 2 - 1)),
    "atanh": lambda a: (log(1 + a) - log(1 - a)) / 2,
    "abs": abs,
    "and": lambda a, b: a * b,
}
# Each inverse function is a variable y in this range, at which this residual is zero.
_BY_EQUATION: dict[str, tuple[float, float, Callable[[Any, Any], Any]]] = {
    "asin": (-math.pi / 2, math.pi / 2, lambda a, y: sin(y) - a),
    "acos": (0.0, math.pi, lambda a, y: cos(y) - a),
    "atan": (-math.pi / 2, math.pi / 2, lambda a, y: sin(y) - _whole(a) * cos(y)),
}


class Translator:
    """Writes into one SCIP model. At a jump, SCIP may take the value from either side."""

    def __init__(self, scip: pyscipopt.Model, graph: Graph) -> None:
        self._scip = scip
        self._graph = graph
        self.added: list[tuple[Any, Term]] = []
        """The variables that the last call added, each with the term that it stands for."""

    def __call__(self, terms: Sequence[Term], symbols: Mapping[str, Any]) -> list[Any]:
        """`symbols` has an expression or a number for each name. A constant becomes a number."""
        graph = self._graph
        self.added = []

        def leaf(index: int) -> Any:
            held = graph.leaves[index]
            return symbols[held] if isinstance(held, str) else held

        def node(index: int, arguments: list[Any]) -> Any:
            function = graph.operator_of(index).function
            if all(map(is_constant, arguments)):
                return float(function(*map(np.float64, arguments)))
            return self._applied(Expression(graph, index), arguments)

        with np.errstate(all="ignore"):
            return graph.fold(terms, leaf, node)

    def _applied(self, term: Expression, arguments: list[Any]) -> Any:
        name = term.operator
        if name == "if":
            return _chosen(*arguments)
        if name in ("max", "min"):
            return self._extreme(term, *arguments)
        if any(is_constant(each) and not math.isfinite(each) for each in arguments):
            # It may lie in a branch that is not taken.
            return math.nan
        if name in _BY_IDENTITY:
            return _BY_IDENTITY[name](*arguments)
        if name in _BY_EQUATION:
            lower, upper, residual = _BY_EQUATION[name]
            angle = self._variable(term, lb=lower, ub=upper)
            self._scip.addCons(residual(arguments[0], angle) == 0)
            return angle
        match name, arguments:
            case "*", [a, b]:
                return _product(a, b)
            case "/", [a, b]:
                return _quotient(a, b)
            case "**", [a, b]:
                return _power(a, b)
            case "floor" | "ceil", [a]:
                whole = self._variable(term, vtype="I")
                remainder = a - whole if name == "floor" else whole - a
                self._scip.addCons(remainder >= 0)
                self._scip.addCons(remainder <= 1)
                return whole
        return self._comparison(term, *arguments)

    def _extreme(self, term: Expression, a: Any, b: Any) -> Any:
        """It differs from at most one of its arguments. That needs no bounds, and stays linear."""
        sign = 1 if term.operator == "max" else -1
        for one, other in ((a, b), (b, a)):
            if is_constant(one) and not math.isfinite(one):
                return other if sign * one < 0 else one
        pick = max if sign > 0 else min
        lower, upper = (pick(ends) for ends in zip(_bounds_of(a), _bounds_of(b), strict=True))
        result = self._variable(term, lb=lower, ub=upper)
        gaps = [self._variable(sign * (term - each), lb=0.0) for each in term.arguments]
        for argument, gap in zip((a, b), gaps, strict=True):
            self._scip.addCons(argument + sign * gap - result == 0)
        self._scip.addConsSOS1(gaps)
        return result

    def _comparison(self, term: Expression, smaller: Any, larger: Any) -> Any:
        """A binary variable that is 1 where it holds."""
        scip = self._scip
        holds = self._variable(term, vtype="B", lb=0.0)
        margin = self._variable(term.arguments[1] - term.arguments[0])
        scip.addCons(larger - smaller - margin == 0)
        scip.addConsIndicator(-margin <= 0, holds)
        scip.addConsIndicator(margin <= 0, holds, activeone=term.operator == "==")
        return holds

    def _variable(self, term: Term, lb: float | None = None, **more: Any) -> Any:
        variable = self._scip.addVar(lb=lb, **more)
        self.added.append((variable, term))
        return variable


def is_constant(expression: Any) -> bool:
    return isinstance(expression, float | int)


def _whole(expression: Any) -> Any:
    """PySCIPOpt multiplies polynomials out, which hides their convexity. This form stays whole."""
    return buildGenExprObj(expression)


def _product(a: Any, b: Any) -> Any:
    if is_constant(a) or is_constant(b):
        factor, other = (a, b) if is_constant(a) else (b, a)
        return factor * other if factor else 0.0
    return _whole(a) ** 2 if a is b else _whole(a) * _whole(b)


def _quotient(a: Any, b: Any) -> Any:
    if is_constant(b):
        return a * (1 / b) if b else math.nan
    return _product(a, _whole(b) ** -1)


def _power(base: Any, exponent: Any) -> Any:
    if is_constant(exponent):
        return _whole(base) ** exponent if exponent else 1.0
    if is_constant(base):
        return exp(math.log(base) * exponent) if base > 0 else math.nan
    return exp(_product(exponent, log(base)))


def _bounds_of(expression: Any) -> tuple[float, float]:
    """Where they are plain to see. SCIP cannot infer them through a choice."""
    if is_constant(expression):
        return expression, expression
    if isinstance(expression, pyscipopt.Variable):
        return expression.getLbOriginal(), expression.getUbOriginal()
    return -_INFINITY, _INFINITY


def _chosen(condition: Any, then: Any, otherwise: Any) -> Any:
    if is_constant(condition):
        return then if condition else otherwise
    return _product(condition, then) + _product(1 - condition, otherwise)
