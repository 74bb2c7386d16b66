"""Branch and bound on nonlinear models: by SCIP, and over a design's integers by local solvers."""

from uqdesign.solvers.mixed_integer._problem import MixedIntegerProblem
from uqdesign.solvers.mixed_integer._scip import Scip

__all__ = ["MixedIntegerProblem", "Scip"]
