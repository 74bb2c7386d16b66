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
    check_min_feasibility,
    default_samples,
    kept_columns,
    validate,
)

__all__ = [
    "Validation",
    "check_min_feasibility",
    "criteria_shown",
    "default_samples",
    "evidence_of",
    "findings",
    "headline",
    "kept_column",
    "kept_columns",
    "validate",
]
