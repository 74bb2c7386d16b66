"""Design under uncertainty for Pyomo models, validated by Monte Carlo.

The names in `__all__` are the public API. Each is imported on first use, so that a call loads only
the libraries that it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from uqdesign._version import __version__

if TYPE_CHECKING:
    from uqdesign.errors import (
        EvaluationError,
        InfeasibleError,
        InputError,
        ModelError,
        SolveError,
        UqDesignError,
        UqDesignWarning,
    )
    from uqdesign.formulation._criterion import Criterion
    from uqdesign.formulation._limits import (
        MaxCVaR,
        MaxMean,
        MaxQuantile,
        MaxStd,
        MaxVariance,
        MinCVaR,
        MinMean,
        MinQuantile,
    )
    from uqdesign.formulation._losses import LargerIsBetter, NominalIsBest, SmallerIsBetter
    from uqdesign.formulation._problem import Problem
    from uqdesign.postoptimal._calibration import Calibration, calibrate
    from uqdesign.postoptimal._comparison import RuleComparison, compare_rules
    from uqdesign.postoptimal._gap import OptimalityGap, optimality_gap
    from uqdesign.postoptimal._information import ValueOfInformation, value_of_information
    from uqdesign.postoptimal._sweep import Sweep, sweep
    from uqdesign.postoptimal._validate import validate
    from uqdesign.postoptimal._validation import Validation
    from uqdesign.report._page import write_report
    from uqdesign.report._plot import plot
    from uqdesign.responses._propagation import Propagation, propagate
    from uqdesign.responses._response import Response
    from uqdesign.rules._gauss import ProductGauss, SparseGauss
    from uqdesign.rules._listed import AllScenarios, Nominal
    from uqdesign.rules._rule import Points, Rule
    from uqdesign.rules._sampling import Hammersley, LatinHypercube, MonteCarlo, Sobol
    from uqdesign.rules._symmetric import SC51, Stroud7, ThinnedSC51
    from uqdesign.solvers._loading import load
    from uqdesign.solvers._solution import Solution
    from uqdesign.solvers._solve import formulate, solve
    from uqdesign.statistics._gram_charlier import GramCharlier
    from uqdesign.statistics._intervals import Estimate
    from uqdesign.surrogates._chaos import PolynomialChaos
    from uqdesign.surrogates._gaussian_process import GaussianProcess
    from uqdesign.surrogates._sobol import SobolIndices, sobol_indices
    from uqdesign.uncertainty._joint import Uncertainty
    from uqdesign.uncertainty._marginals import LogNormal, Normal, Triangular, Uniform
    from uqdesign.uncertainty._scenarios import Scenarios

__all__ = [
    "SC51",
    "AllScenarios",
    "Calibration",
    "Criterion",
    "Estimate",
    "EvaluationError",
    "GaussianProcess",
    "GramCharlier",
    "Hammersley",
    "InfeasibleError",
    "InputError",
    "LargerIsBetter",
    "LatinHypercube",
    "LogNormal",
    "MaxCVaR",
    "MaxMean",
    "MaxQuantile",
    "MaxStd",
    "MaxVariance",
    "MinCVaR",
    "MinMean",
    "MinQuantile",
    "ModelError",
    "MonteCarlo",
    "Nominal",
    "NominalIsBest",
    "Normal",
    "OptimalityGap",
    "Points",
    "PolynomialChaos",
    "Problem",
    "ProductGauss",
    "Propagation",
    "Response",
    "Rule",
    "RuleComparison",
    "Scenarios",
    "SmallerIsBetter",
    "Sobol",
    "SobolIndices",
    "Solution",
    "SolveError",
    "SparseGauss",
    "Stroud7",
    "Sweep",
    "ThinnedSC51",
    "Triangular",
    "Uncertainty",
    "Uniform",
    "UqDesignError",
    "UqDesignWarning",
    "Validation",
    "ValueOfInformation",
    "__version__",
    "calibrate",
    "compare_rules",
    "formulate",
    "load",
    "optimality_gap",
    "plot",
    "propagate",
    "sobol_indices",
    "solve",
    "sweep",
    "validate",
    "value_of_information",
    "write_report",
]

_NAMES_BY_MODULE = {
    "errors": (
        "InfeasibleError",
        "InputError",
        "ModelError",
        "SolveError",
        "UqDesignError",
        "UqDesignWarning",
        "EvaluationError",
    ),
    "statistics._gram_charlier": ("GramCharlier",),
    "statistics._intervals": ("Estimate",),
    "uncertainty._joint": ("Uncertainty",),
    "uncertainty._marginals": ("LogNormal", "Normal", "Triangular", "Uniform"),
    "uncertainty._scenarios": ("Scenarios",),
    "rules._gauss": ("ProductGauss", "SparseGauss"),
    "rules._listed": ("AllScenarios", "Nominal"),
    "rules._rule": ("Points", "Rule"),
    "rules._sampling": ("Hammersley", "LatinHypercube", "MonteCarlo", "Sobol"),
    "rules._symmetric": ("SC51", "Stroud7", "ThinnedSC51"),
    "responses._response": ("Response",),
    "responses._propagation": ("Propagation", "propagate"),
    "formulation._criterion": ("Criterion",),
    "formulation._limits": (
        "MaxCVaR",
        "MaxMean",
        "MaxQuantile",
        "MaxStd",
        "MaxVariance",
        "MinCVaR",
        "MinMean",
        "MinQuantile",
    ),
    "formulation._losses": ("LargerIsBetter", "NominalIsBest", "SmallerIsBetter"),
    "formulation._problem": ("Problem",),
    "solvers._solution": ("Solution",),
    "solvers._solve": ("formulate", "solve"),
    "solvers._loading": ("load",),
    "surrogates._chaos": ("PolynomialChaos",),
    "surrogates._gaussian_process": ("GaussianProcess",),
    "surrogates._sobol": ("SobolIndices", "sobol_indices"),
    "postoptimal._validation": ("Validation",),
    "postoptimal._validate": ("validate",),
    "postoptimal._calibration": ("Calibration", "calibrate"),
    "postoptimal._comparison": ("RuleComparison", "compare_rules"),
    "postoptimal._sweep": ("Sweep", "sweep"),
    "postoptimal._information": ("ValueOfInformation", "value_of_information"),
    "postoptimal._gap": ("OptimalityGap", "optimality_gap"),
    "report._plot": ("plot",),
    "report._page": ("write_report",),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"uqdesign.{module}"), name)
    raise AttributeError(f"module 'uqdesign' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
