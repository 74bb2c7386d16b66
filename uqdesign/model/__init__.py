"""The model of one point, which every rule and back end shares, and the models derived from it."""

from uqdesign.model._expressions import (
    Evaluation,
    Substitution,
    Symbols,
    Walk,
    arithmetic,
    comparison,
    is_number,
)
from uqdesign.model._point import PointModel, Row, Values, Variable, as_matrix, as_values

__all__ = [
    "Evaluation",
    "PointModel",
    "Row",
    "Substitution",
    "Symbols",
    "Values",
    "Variable",
    "Walk",
    "arithmetic",
    "as_matrix",
    "as_values",
    "comparison",
    "is_number",
]
