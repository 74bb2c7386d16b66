"""Monte Carlo evidence of whether a design meets its specification."""

from uqdesign.postoptimal.validation._examination import Subject, examine
from uqdesign.postoptimal.validation._result import (
    Validation,
    criteria_shown,
    findings,
    headline,
    kept_column,
)
from uqdesign.postoptimal.validation._validate import required_feasibility, validate

__all__ = [
    "Subject",
    "Validation",
    "criteria_shown",
    "examine",
    "findings",
    "headline",
    "kept_column",
    "required_feasibility",
    "validate",
]
