from ._version import __version__ as __version__
from .criteria import (
    Chance as Chance,
    Criterion as Criterion,
    Flexible as Flexible,
    LargerIsBetter as LargerIsBetter,
    MaxCVaR as MaxCVaR,
    MaxMean as MaxMean,
    MaxQuantile as MaxQuantile,
    MaxStd as MaxStd,
    MaxVariance as MaxVariance,
    MinCVaR as MinCVaR,
    MinMean as MinMean,
    MinQuantile as MinQuantile,
    NominalIsBest as NominalIsBest,
    Operable as Operable,
    RiskAverse as RiskAverse,
    SmallerIsBetter as SmallerIsBetter,
)
from .errors import (
    EvaluationError as EvaluationError,
    InfeasibleError as InfeasibleError,
    InputError as InputError,
    ModelError as ModelError,
    SolveError as SolveError,
    UqDesignError as UqDesignError,
    UqDesignWarning as UqDesignWarning,
)
from .methods import evaluate as evaluate, formulate as formulate, solve as solve
from .postoptimal.calibration import Calibration as Calibration, calibrate as calibrate
from .postoptimal.studies import (
    Comparison as Comparison,
    FailureProbability as FailureProbability,
    Flexibility as Flexibility,
    OptimalityGap as OptimalityGap,
    RuleComparison as RuleComparison,
    Sweep as Sweep,
    ValueOfInformation as ValueOfInformation,
    compare as compare,
    compare_rules as compare_rules,
    failure_probability as failure_probability,
    flexibility as flexibility,
    optimality_gap as optimality_gap,
    sweep as sweep,
    value_of_information as value_of_information,
)
from .postoptimal.validation import Validation as Validation, validate as validate
from .problem import (
    Measured as Measured,
    Problem as Problem,
    Solution as Solution,
    Stage as Stage,
    load as load,
)
from .report import plot as plot, write_report as write_report
from .responses import Propagation as Propagation, Response as Response, propagate as propagate
from .rules import (
    SC51 as SC51,
    AllScenarios as AllScenarios,
    Hammersley as Hammersley,
    LatinHypercube as LatinHypercube,
    MonteCarlo as MonteCarlo,
    Nominal as Nominal,
    Points as Points,
    ProductGauss as ProductGauss,
    Rule as Rule,
    Sobol as Sobol,
    SparseGauss as SparseGauss,
    Stroud7 as Stroud7,
    ThinnedSC51 as ThinnedSC51,
)
from .simulators import Simulator as Simulator
from .statistics import Estimate as Estimate, GramCharlier as GramCharlier
from .surrogates import (
    GaussianProcess as GaussianProcess,
    PolynomialChaos as PolynomialChaos,
    ShapleyEffects as ShapleyEffects,
    SobolIndices as SobolIndices,
    shapley_effects as shapley_effects,
    sobol_indices as sobol_indices,
)
from .uncertainty import (
    LogNormal as LogNormal,
    Normal as Normal,
    Scenarios as Scenarios,
    Triangular as Triangular,
    Uncertainty as Uncertainty,
    Uniform as Uniform,
)
