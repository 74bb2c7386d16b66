"""Monte Carlo evidence of whether a design meets its specification."""

from uqdesign.postoptimal.validation._confidence import checked_confidence, plausible_figures
from uqdesign.postoptimal.validation._examination import Subject, examine
from uqdesign.postoptimal.validation._result import (
    Validation,
    criteria_shown,
    findings,
    headline,
    kept_column,
)
from uqdesign.postoptimal.validation._validate import required_feasibility, subject_of, validate

__all__ = [
    "Subject",
    "Validation",
    "checked_confidence",
    "criteria_shown",
    "examine",
    "findings",
    "headline",
    "kept_column",
    "plausible_figures",
    "required_feasibility",
    "subject_of",
    "validate",
]
