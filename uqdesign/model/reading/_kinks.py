"""Kinks in the objective, rewritten with slacks where that is exact.

Averaged over many points, a cost with abs(e), or an Expr_if that means max(a, b), has its optimum
on a kink, where no Newton method converges.
"""

from uqdesign.model._point import PointModel, names_of
from uqdesign.model.expressions import (
    Program,
    Term,
    arguments_of,
    constant_ratio,
    operator_in,
    summands,
)


def lift_kinks(model: PointModel) -> None:
    """Replace each convex kink among the terms of the model's cost."""
    graph = model.graph
    if not Program.of(graph, [model.cost]).uses("abs", "if"):
        return
    parts = summands(graph, model.cost)
    decided = Program.of(graph, [term for _, term in parts]).degrees(set(names_of(model.variables)))
    model.cost = graph.total(
        factor * (_lifted(model, term, factor) if degree else term)
        for (factor, term), degree in zip(parts, decided, strict=True)
    )


def _lifted(model: PointModel, term: Term, factor: float) -> Term:
    name = f"kink {len(model.rows) + 1} of the objective"
    match operator_in(term), arguments_of(term):
        case "abs", [inner] if factor > 0:
            return 2 * model.add_excess(name, inner) - inner
        case "if", [condition, then, otherwise] if operator_in(condition) in ("<", "<="):
            less, more = arguments_of(condition)
            slope = constant_ratio(then - otherwise, more - less)
            if slope is not None and factor * slope > 0:
                return otherwise + slope * model.add_excess(name, more - less)
    return term
