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
from uqdesign.solvers.compiled import (
    Anchors,
    BatchSolver,
    Cost,
    columns,
    factored_cost,
    is_convex,
    taped_cost,
    untranslatable,
)
from uqdesign.solvers.external import PyomoBackend, SingleLevel, is_registered
from uqdesign.solvers.linear import Resolver

__all__ = [
    "VIOLATED",
    "Anchors",
    "Backend",
    "BatchSolver",
    "BuiltInBackend",
    "Conflicts",
    "Cost",
    "CutShortError",
    "Effort",
    "Optimiser",
    "Outcome",
    "Prepared",
    "PyomoBackend",
    "Resolver",
    "Search",
    "SingleLevel",
    "Status",
    "broken_row",
    "columns",
    "elastic",
    "factored_cost",
    "from_an_optimum",
    "is_convex",
    "is_registered",
    "nudged",
    "solved_off_zero",
    "taped_cost",
    "untranslatable",
]
