"""Recognises (a − b) / log(a / b), which is 0/0 at a = b, and writes it so that it is not."""

import math
from typing import Any

from pyomo.core import expr as nodes, log, sinh, sqrt

from uqdesign.model._expressions import constant_ratio, is_number

_OFFSET = 1e-10


def without_singularity(numerator: Any, denominator: Any) -> Any:
    """The quotient with its logarithmic mean made regular, or None if it holds none."""
    below = _factors(denominator)
    for i, logarithm in enumerate(below):
        ratio = _ratio(logarithm)
        if ratio is None:
            continue
        above = _factors(numerator)
        for j, difference in enumerate(above):
            multiple = constant_ratio(difference, ratio[0] - ratio[1])
            if multiple is not None:
                rest = math.prod(above[:j] + above[j + 1 :]) / math.prod(below[:i] + below[i + 1 :])
                return multiple * rest * _log_mean(*ratio)
    return None


def _log_mean(a: Any, b: Any) -> Any:
    """The identity √(ab)·sinh(u)/u with u = ½·log(a/b).

    sinh(u)/u depends on u² alone. The offset keeps u from zero, and the last factor takes its
    effect out again, to within 1e-12 of the value.
    """
    u = sqrt(log(a / b) ** 2 / 4 + _OFFSET)
    return b * sqrt(a / b) * sinh(u) / u / (1 + _OFFSET / 6 / (1 + u**2 / 15))


def _factors(expression: Any) -> list[Any]:
    if isinstance(expression, nodes.ProductExpression):
        return [factor for argument in expression.args for factor in _factors(argument)]
    if isinstance(expression, nodes.NegationExpression):
        return [-1.0, *_factors(expression.args[0])]
    if isinstance(expression, nodes.DivisionExpression):
        return [*_factors(expression.args[0]), 1 / expression.args[1]]
    return [expression]


def _logarithm_of(expression: Any) -> Any:
    is_log = isinstance(expression, nodes.UnaryFunctionExpression) and expression.getname() == "log"
    return expression.args[0] if is_log else None


def _ratio(expression: Any) -> tuple[Any, Any] | None:
    """(a, b) where the expression is log(a / b), log(a) − log(b), or log(a) with b = 1."""
    if (inner := _logarithm_of(expression)) is not None:
        return tuple(inner.args) if isinstance(inner, nodes.DivisionExpression) else (inner, 1.0)
    if not isinstance(expression, nodes.SumExpression) or len(expression.args) != 2:
        return None
    a = b = None
    for term in expression.args:
        if isinstance(term, nodes.NegationExpression):
            b = _logarithm_of(term.args[0])
        elif not is_number(term):
            a = _logarithm_of(term)
    constant = next((term for term in expression.args if is_number(term)), None)
    if constant is not None and abs(constant) < 700:
        a, b = (math.exp(constant), b) if a is None else (a, math.exp(-constant))
    return None if a is None or b is None else (a, b)
