"""One walk over Pyomo expressions, and its three uses: substitute, evaluate, list the symbols.

Pyomo's own visitors walk a shared subexpression once for each use, and evaluate one point at
a time. This walk visits each node once and carries arrays, or CasADi symbols, as well.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Var, expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

_ARITHMETIC: list[tuple[type, Callable[..., Any]]] = [
    (nodes.SumExpression, lambda *terms: sum(terms)),
    (nodes.ProductExpression, operator.mul),
    (nodes.DivisionExpression, operator.truediv),
    (nodes.PowExpression, operator.pow),
    (nodes.NegationExpression, operator.neg),
]


class Walk:
    """Maps expressions from the leaves up. Subclasses say what a leaf and a node become."""

    def __init__(self) -> None:
        # Each node is kept with its result, so that its id is not reused.
        self._seen: dict[int, tuple[Any, Any]] = {}

    def leaf(self, leaf: Any) -> Any:
        raise NotImplementedError

    def node(self, node: Any, arguments: list[Any]) -> Any:
        raise NotImplementedError

    def constant(self, constant: Any) -> Any:
        return constant

    def __call__(self, root: Any) -> Any:
        if is_number(root):
            return self.constant(root)
        seen, stack = self._seen, [root]
        while stack:
            node = stack.pop()
            if id(node) in seen:
                continue
            if not node.is_expression_type():
                seen[id(node)] = node, self.leaf(node)
                continue
            children = node.args
            waiting = [c for c in children if not is_number(c) and id(c) not in seen]
            if waiting:
                stack += [node, *reversed(waiting)]
                continue
            done = [self.constant(c) if is_number(c) else seen[id(c)][1] for c in children]
            named = node.is_named_expression_type()
            seen[id(node)] = node, done[0] if named else self.node(node, done)
        return seen[id(root)][1]


def is_number(expression: Any) -> bool:
    return type(expression) in native_types or isinstance(expression, np.generic)


def symbol() -> Any:
    """A Pyomo variable that belongs to no model."""
    variable = Var()
    variable.construct()
    return variable


def arithmetic(node: Any) -> Callable[..., Any] | None:
    """The Python operator for this node, if it has one."""
    for kind, function in _ARITHMETIC:
        if isinstance(node, kind):
            return function
    return None


def comparison(node: Any, arguments: Sequence[Any]) -> Any:
    """The truth of a relational node, as 0 or 1. None for any other node."""
    if isinstance(node, nodes.EqualityExpression):
        return arguments[0] == arguments[1]
    if not isinstance(node, nodes.InequalityExpression | nodes.RangedExpression):
        return None
    links = zip(arguments, arguments[1:], np.atleast_1d(node.strict), strict=False)
    return math.prod(a < b if strict else a <= b for a, b, strict in links)


class Substitution(Walk):
    """Rebuilds expressions with some leaves replaced, folding what becomes constant."""

    def __init__(self, replacements: Mapping[int, Any]) -> None:
        super().__init__()
        self.replacements = replacements

    def leaf(self, leaf: Any) -> Any:
        return self.replacements.get(id(leaf), leaf)

    def node(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, nodes.Expr_ifExpression) and is_number(arguments[0]):
            return arguments[1] if arguments[0] else arguments[2]
        try:
            if function := arithmetic(node):
                result = function(*arguments)
            else:
                result = node.create_node_with_local_data(tuple(arguments))
                if all(is_number(a) or not a.is_potentially_variable() for a in arguments):
                    result = (
                        _at(node, arguments) if _is_intrinsic(node) else _called(result, result)
                    )
        except ArithmeticError:
            # Not yet an error: this may be the branch of an Expr_if that is not taken.
            return math.nan
        return math.nan if isinstance(result, complex) else result


class Evaluation(Walk):
    """Evaluates expressions on arrays. Outside a function's domain the value is NaN."""

    def __init__(self, values: dict[int, Any]) -> None:
        super().__init__()
        self.values = values

    def __call__(self, root: Any) -> Any:
        with np.errstate(all="ignore"):
            return super().__call__(root)

    def constant(self, constant: Any) -> Any:
        return constant if isinstance(constant, str) else np.float64(constant)

    def leaf(self, leaf: Any) -> Any:
        return np.asarray(self.values[id(leaf)], dtype=float) if leaf.is_variable_type() else leaf

    def node(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, nodes.SumExpression):
            return functools.reduce(operator.add, arguments) if arguments else np.float64(0)
        if function := arithmetic(node):
            return function(*arguments)
        if _is_intrinsic(node):
            return _numpy_function(node)(*arguments)
        if isinstance(node, nodes.Expr_ifExpression):
            return np.where(*arguments)
        if isinstance(node, MaxExpression | MinExpression):
            return functools.reduce(getattr(np, f"{node.getname()}imum"), arguments)
        if (truth := comparison(node, arguments)) is not None:
            return truth
        return np.asarray(np.frompyfunc(_scalar_call(node), len(arguments), 1)(*arguments), float)


class Symbols(Walk):
    """The ids of the variables in expressions."""

    def constant(self, constant: Any) -> frozenset[int]:
        return frozenset()

    def leaf(self, leaf: Any) -> frozenset[int]:
        return frozenset([id(leaf)] if leaf.is_variable_type() else [])

    def node(self, node: Any, arguments: list[Any]) -> frozenset[int]:
        return frozenset().union(*arguments)


class _Smoothness(Walk):
    def constant(self, constant: Any) -> bool:
        return True

    def leaf(self, leaf: Any) -> bool:
        return True

    def node(self, node: Any, arguments: list[Any]) -> bool:
        smooth = _is_intrinsic(node) and node.getname() not in ("abs", "floor", "ceil")
        return all(arguments) and (smooth or arithmetic(node) is not None)


def constant_ratio(numerator: Any, denominator: Any) -> float | None:
    """The constant c for which numerator = c·denominator, if there is one.

    Smooth expressions that agree at a few dozen arbitrary points agree everywhere.
    """
    symbols, smooth = Symbols(), _Smoothness()
    if not symbols(denominator) or not (smooth(numerator) and smooth(denominator)):
        return None
    random, keys = np.random.default_rng(0), symbols(numerator) | symbols(denominator)
    draws = random.choice([-1, 1, 1], (len(keys), 64)) * 10 ** random.uniform(
        -1, 3, (len(keys), 64)
    )
    at = Evaluation(dict(zip(keys, draws, strict=True)))
    with np.errstate(all="ignore"):
        ratios = at(numerator) / at(denominator)
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) < 5 or not np.allclose(ratios, np.median(ratios), rtol=1e-7, atol=0):
        return None
    return float(f"{np.median(ratios):.12g}")


def _is_intrinsic(node: Any) -> bool:
    return isinstance(node, nodes.UnaryFunctionExpression)


def _numpy_function(node: Any) -> Callable[..., Any]:
    return getattr(np, node.getname())


def _at(node: Any, arguments: Sequence[Any]) -> float:
    with np.errstate(all="ignore"):
        return float(_numpy_function(node)(float(arguments[0])))


def _called(node: Any, otherwise: Any) -> Any:
    """An external function may lack its library here, and still work inside its solver."""
    try:
        return node()
    except Exception:
        return otherwise


def _scalar_call(node: Any) -> Callable[..., float]:
    def call(*arguments: Any) -> float:
        if any(isinstance(a, float) and math.isnan(a) for a in arguments):
            return math.nan
        return _called(node.create_node_with_local_data(arguments), math.nan)

    return call
