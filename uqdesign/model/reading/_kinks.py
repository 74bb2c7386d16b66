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
    unknowns = set(names_of(model.variables))
    degrees = Program.of(graph, [term for _, term in parts]).degrees(unknowns)
    lifted = []
    for (factor, term), degree in zip(parts, degrees, strict=True):
        # A kink in the parameters alone troubles no solver.
        if degree > 0:
            term = _lifted(model, term, factor)
        lifted.append(factor * term)
    model.cost = graph.total(lifted)


def _lifted(model: PointModel, term: Term, factor: float) -> Term:
    """Return the term written with a slack if factor·term is a convex kink, or else unchanged.

    The slack stands for max(e, 0). Then |e| is 2·max(e, 0) − e. An Expr_if on e ≥ 0 whose branches
    differ by c·e is its second branch plus c·max(e, 0).
    """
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
