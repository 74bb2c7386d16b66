"""The back end for any Pyomo solver."""

from uqdesign.solvers.external._pyomo import PyomoBackend, is_registered
from uqdesign.solvers.external._single_level import SingleLevel

__all__ = ["PyomoBackend", "SingleLevel", "is_registered"]
