"""Solves a model over weighted points. Nothing here knows of criteria."""

from uqdesign.solvers._attempts import CutShortError, Optimiser, from_an_optimum
from uqdesign.solvers._backend import (
    Backend,
    Effort,
    Outcome,
    Prepared,
    Search,
    Status,
    broken_row,
    nudged,
)
from uqdesign.solvers._built_in import BuiltInBackend
from uqdesign.solvers._conflicts import VIOLATED, Conflicts
from uqdesign.solvers._elastic import elastic
from uqdesign.solvers._roots import solved_off_zero

__all__ = [
    "VIOLATED",
    "Backend",
    "BuiltInBackend",
    "Conflicts",
    "CutShortError",
    "Effort",
    "Optimiser",
    "Outcome",
    "Prepared",
    "Search",
    "Status",
    "broken_row",
    "elastic",
    "from_an_optimum",
    "nudged",
    "solved_off_zero",
]
