"""The model of one point, which every rule and back end shares, and the models derived from it."""

from uqdesign.model._domains import outside_domains
from uqdesign.model._point import (
    AS_SAVED,
    HOLDS,
    WIDE,
    PointModel,
    Row,
    Values,
    Variable,
    as_matrix,
    as_values,
    bounds_of,
    names_of,
    violation,
)
from uqdesign.model._structure import settling_order

__all__ = [
    "AS_SAVED",
    "HOLDS",
    "WIDE",
    "PointModel",
    "Row",
    "Values",
    "Variable",
    "as_matrix",
    "as_values",
    "bounds_of",
    "names_of",
    "outside_domains",
    "settling_order",
    "violation",
]
