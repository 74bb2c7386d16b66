"""The `Solver` that wraps any Pyomo solver."""

from uqdesign.solvers.external._pyomo import PyomoSolver, is_registered
from uqdesign.solvers.external._single_level import SingleLevel

__all__ = ["PyomoSolver", "SingleLevel", "is_registered"]
