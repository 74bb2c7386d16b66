"""The model of one point, which every rule and solver shares, and the models derived from it."""

from uqdesign.model._domains import outside_domains
from uqdesign.model._laws import (
    Law,
    adapting,
    add_laws,
    degrees_of_freedom,
    error_in,
    never_saturating,
    signals_of,
    without_laws,
    without_signals,
)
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
from uqdesign.model._staging import Staging
from uqdesign.model._structure import Structure, without_inactive_parts
from uqdesign.model._substitution import substitution_order
from uqdesign.model._unrolling import Unrolled

__all__ = [
    "AS_SAVED",
    "HOLDS",
    "WIDE",
    "Law",
    "PointModel",
    "Row",
    "Staging",
    "Structure",
    "Unrolled",
    "Values",
    "Variable",
    "adapting",
    "add_laws",
    "as_matrix",
    "as_values",
    "bounds_of",
    "degrees_of_freedom",
    "error_in",
    "names_of",
    "never_saturating",
    "outside_domains",
    "signals_of",
    "substitution_order",
    "violation",
    "without_inactive_parts",
    "without_laws",
    "without_signals",
]
