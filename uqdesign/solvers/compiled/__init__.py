"""The built-in solver: CasADi, the solvers in its wheel, and Newton steps in batches."""

from uqdesign.solvers.compiled._casadi import NonlinearProblem
from uqdesign.solvers.compiled._curvature import is_convex, terms_not_proven_convex
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled._translation import untranslatable

__all__ = [
    "NonlinearProblem",
    "PointFunctions",
    "constants",
    "is_convex",
    "scaled_bounds",
    "terms_not_proven_convex",
    "untranslatable",
]
