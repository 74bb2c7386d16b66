"""The `Solver` that wraps any Pyomo solver."""

from uqdesign.solvers.external._pyomo import PyomoSolver
from uqdesign.solvers.external._recipe import is_registered
from uqdesign.solvers.external._single_level import SingleLevel

__all__ = ["PyomoSolver", "SingleLevel", "is_registered"]
