"""The built-in back end: CasADi, the solvers in its wheel, and Newton steps in batches."""

from uqdesign.solvers.compiled._casadi import CompiledBackend
from uqdesign.solvers.compiled._curvature import is_convex
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled._highs import HIGHS

__all__ = ["HIGHS", "CompiledBackend", "PointFunctions", "constants", "is_convex", "scaled_bounds"]
