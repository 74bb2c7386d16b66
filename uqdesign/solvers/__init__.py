"""Solves a model over weighted points. Nothing here knows of criteria."""

from uqdesign.solvers._attempts import CutShortError, Optimiser, from_an_optimum
from uqdesign.solvers._built_in import BuiltInSolver
from uqdesign.solvers._conflicts import VIOLATED, Conflicts
from uqdesign.solvers._elastic import elastic
from uqdesign.solvers._roots import off_zero, solved_off_zero
from uqdesign.solvers._solver import (
    BROKEN,
    UNDERCUT,
    Effort,
    Outcome,
    Prepared,
    Search,
    Solver,
    Status,
    broken_row,
    nudged,
)
from uqdesign.solvers._tree import TreeSolver

__all__ = [
    "BROKEN",
    "UNDERCUT",
    "VIOLATED",
    "BuiltInSolver",
    "Conflicts",
    "CutShortError",
    "Effort",
    "Optimiser",
    "Outcome",
    "Prepared",
    "Search",
    "Solver",
    "Status",
    "TreeSolver",
    "broken_row",
    "elastic",
    "from_an_optimum",
    "nudged",
    "off_zero",
    "solved_off_zero",
]
