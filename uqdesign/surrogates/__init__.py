"""Cheap stand-ins for a response, and which uncertainty matters to it."""

from uqdesign.surrogates._chaos import PolynomialChaos
from uqdesign.surrogates._gaussian_process import GaussianProcess
from uqdesign.surrogates._kriging import Kernel, Kriging
from uqdesign.surrogates._shapley import ShapleyEffects, shapley_effects
from uqdesign.surrogates._sobol import SobolIndices, sobol_indices
from uqdesign.surrogates._surrogate import FEWEST_RUNS, POOR_FIT, Surrogate

__all__ = [
    "FEWEST_RUNS",
    "POOR_FIT",
    "GaussianProcess",
    "Kernel",
    "Kriging",
    "PolynomialChaos",
    "ShapleyEffects",
    "SobolIndices",
    "Surrogate",
    "shapley_effects",
    "sobol_indices",
]
