"""Expressions as one flat graph, so that work on them is by arrays and never by recursion."""

from uqdesign.model.expressions._algebra import (
    constant_ratio,
    factors_of,
    least_of,
    solved_for,
    summands,
)
from uqdesign.model.expressions._export import in_pyomo
from uqdesign.model.expressions._graph import (
    Expression,
    Graph,
    Term,
    arguments_of,
    is_number,
    operator_in,
)
from uqdesign.model.expressions._intervals import interval_of
from uqdesign.model.expressions._operators import FUNCTIONS, Opaque
from uqdesign.model.expressions._program import NONLINEAR, Program
from uqdesign.model.expressions._slopes import Slopes

__all__ = [
    "FUNCTIONS",
    "NONLINEAR",
    "Expression",
    "Graph",
    "Opaque",
    "Program",
    "Slopes",
    "Term",
    "arguments_of",
    "constant_ratio",
    "factors_of",
    "in_pyomo",
    "interval_of",
    "is_number",
    "least_of",
    "operator_in",
    "solved_for",
    "summands",
]
