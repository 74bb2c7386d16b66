"""The built-in back end: CasADi, the solvers in its wheel, and Newton steps in batches."""

from uqdesign.solvers.compiled._anchors import Anchors
from uqdesign.solvers.compiled._batch import BatchSolver, Program
from uqdesign.solvers.compiled._bundled import HIGHS
from uqdesign.solvers.compiled._casadi import CompiledBackend
from uqdesign.solvers.compiled._curvature import is_convex, is_linear
from uqdesign.solvers.compiled._translation import Symbolic, UntranslatableError

__all__ = [
    "HIGHS",
    "Anchors",
    "BatchSolver",
    "CompiledBackend",
    "Program",
    "Symbolic",
    "UntranslatableError",
    "is_convex",
    "is_linear",
]
