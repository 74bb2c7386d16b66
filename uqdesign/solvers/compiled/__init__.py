"""The built-in back end: CasADi, the solvers in its wheel, and Newton steps in batches."""

from uqdesign.solvers.compiled._casadi import NonlinearProblem
from uqdesign.solvers.compiled._curvature import is_convex
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled._translation import untranslatable
from uqdesign.solvers.compiled.batches import (
    Anchors,
    BatchSolver,
    Cost,
    columns,
    factored_cost,
    taped_cost,
)

__all__ = [
    "Anchors",
    "BatchSolver",
    "Cost",
    "NonlinearProblem",
    "PointFunctions",
    "columns",
    "constants",
    "factored_cost",
    "is_convex",
    "scaled_bounds",
    "taped_cost",
    "untranslatable",
]
