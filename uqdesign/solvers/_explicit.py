"""Operation with no freedom: each variable follows from one equation, by arithmetic alone."""

from collections import defaultdict
from typing import Any

from pyomo.core import expr as nodes

from uqdesign.formulation._expressions import Symbols, is_number
from uqdesign.formulation._point import PointModel, Variable


def explicit_formulas(model: PointModel) -> list[tuple[Variable, Any]] | None:
    """A formula for each operating variable, in the order of evaluation, if there is one."""
    unknown = {id(v.symbol): v for v in model.operating if v.excess_of is None}
    equations = [row for row in model.rows if row.is_equality]
    if len(equations) < len(unknown) or any(v.integer for v in unknown.values()):
        return None
    symbols = Symbols()
    waiting = [set(symbols(row.body) & unknown.keys()) for row in equations]
    users = defaultdict(list)
    for k, keys in enumerate(waiting):
        for key in keys:
            users[key].append(k)
    ready, formulas = [k for k, keys in enumerate(waiting) if len(keys) == 1], []
    for k in ready:
        if not waiting[k]:
            continue
        (key,) = waiting[k]
        parts = _linear_parts(equations[k].body, key, symbols)
        if parts is None or (is_number(parts[0]) and parts[0] == 0):
            continue
        formulas.append((unknown[key], (equations[k].upper - parts[1]) / parts[0]))
        for user in users[key]:
            waiting[user].discard(key)
            if len(waiting[user]) == 1:
                ready.append(user)
    return formulas if len(formulas) == len(unknown) else None


def _linear_parts(expression: Any, key: int, symbols: Symbols) -> tuple[Any, Any] | None:
    """(a, b) where the expression is a·x + b, with x the variable whose id is `key`."""
    if key not in symbols(expression):
        return 0, expression
    if id(expression) == key:
        return 1, 0
    parts = [_linear_parts(argument, key, symbols) for argument in expression.args]
    linear = [part for part in parts if part is not None]
    if len(linear) < len(parts):
        return None
    if isinstance(expression, nodes.SumExpression):
        return sum(a for a, _ in linear), sum(b for _, b in linear)
    if isinstance(expression, nodes.NegationExpression):
        return -linear[0][0], -linear[0][1]
    if isinstance(expression, nodes.ProductExpression):
        for (a, b), factor in zip(linear, reversed(expression.args), strict=True):
            if key not in symbols(factor):
                return a * factor, b * factor
    if isinstance(expression, nodes.DivisionExpression) and key not in symbols(expression.args[1]):
        return linear[0][0] / expression.args[1], linear[0][1] / expression.args[1]
    return None
