"""Kinks in the objective, rewritten with slacks where that is exact.

Averaged over many points, a cost with abs(e), or an Expr_if that means max(a, b), has its optimum
on a kink, where no Newton method converges.
"""

from typing import Any

from pyomo.core import expr as nodes

from uqdesign.model._expressions import Symbols, constant_ratio, is_number
from uqdesign.model._point import PointModel


def lift_kinks(model: PointModel) -> None:
    """Replace each convex kink among the terms of the model's cost."""
    decided, symbols = {id(variable.symbol) for variable in model.variables}, Symbols()

    def positive_part(expression: Any) -> Any:
        return model.add_excess(f"kink {len(model.rows) + 1} of the objective", expression)

    def lifted(term: Any, sign: float) -> Any:
        if decided.isdisjoint(symbols(term)) or not term.is_expression_type():
            return term
        first, last = term.args[0], term.args[-1]
        if isinstance(term, nodes.SumExpression):
            return sum(lifted(part, sign) for part in term.args)
        if isinstance(term, nodes.NegationExpression):
            return -lifted(first, -sign)
        if isinstance(term, nodes.ProductExpression) and (is_number(first) or is_number(last)):
            factor, rest = (first, last) if is_number(first) else (last, first)
            return factor * lifted(rest, sign * factor)
        if isinstance(term, nodes.DivisionExpression) and is_number(last):
            return lifted(first, sign * last) / last
        if isinstance(term, nodes.UnaryFunctionExpression) and term.getname() == "abs" and sign > 0:
            return 2 * positive_part(first) - first
        if isinstance(term, nodes.Expr_ifExpression) and isinstance(
            first, nodes.InequalityExpression
        ):
            margin = first.args[1] - first.args[0]
            slope = constant_ratio(term.args[1] - last, margin)
            if slope is not None and sign * slope > 0:
                return last + slope * positive_part(margin)
        return term

    model.cost = lifted(model.cost, 1.0)
