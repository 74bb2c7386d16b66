"""Monte Carlo evidence of whether a design meets its specification."""

from uqdesign.postoptimal.validation._result import (
    Validation,
    criteria_shown,
    evidence_of,
    findings,
    headline,
    kept_column,
)
from uqdesign.postoptimal.validation._validate import (
    default_samples,
    kept_columns,
    settled_feasibility,
    validate,
)

__all__ = [
    "Validation",
    "criteria_shown",
    "default_samples",
    "evidence_of",
    "findings",
    "headline",
    "kept_column",
    "kept_columns",
    "settled_feasibility",
    "validate",
]
