"""Integration rules. A rule yields weighted points and knows nothing of models."""

from uqdesign.rules._choice import FIRST_SAMPLES, first_rule, sound_cubature
from uqdesign.rules._discrete import every_value, is_discrete
from uqdesign.rules._gauss import ProductGauss, SparseGauss
from uqdesign.rules._listed import AllScenarios, GivenPoints, Nominal
from uqdesign.rules._rule import MOST_POINTS, Cubature, Points, Rule, check_rule, points_of, unseen
from uqdesign.rules._sampling import (
    Hammersley,
    LatinHypercube,
    MonteCarlo,
    RandomRule,
    Sobol,
    WideSobol,
    sobol_scores,
    sobol_uniform,
    sobol_values,
)
from uqdesign.rules._small_values import warn_of_small_values
from uqdesign.rules._symmetric import SC51, Stroud7, ThinnedSC51
from uqdesign.rules._trees import Copula, Tree

__all__ = [
    "FIRST_SAMPLES",
    "MOST_POINTS",
    "SC51",
    "AllScenarios",
    "Copula",
    "Cubature",
    "GivenPoints",
    "Hammersley",
    "LatinHypercube",
    "MonteCarlo",
    "Nominal",
    "Points",
    "ProductGauss",
    "RandomRule",
    "Rule",
    "Sobol",
    "SparseGauss",
    "Stroud7",
    "ThinnedSC51",
    "Tree",
    "WideSobol",
    "check_rule",
    "every_value",
    "first_rule",
    "is_discrete",
    "points_of",
    "sobol_scores",
    "sobol_uniform",
    "sobol_values",
    "sound_cubature",
    "unseen",
    "warn_of_small_values",
]
