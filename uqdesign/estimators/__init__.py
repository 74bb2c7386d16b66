"""Measures of what a policy does, with intervals. Nothing here sees a model."""

from uqdesign.estimators._constraint_estimates import ConstraintEstimate, ConstraintEstimator
from uqdesign.estimators._control_variates import ControlVariates
from uqdesign.estimators._estimator import Estimator
from uqdesign.estimators._failures import FailureSearch, sampling_budget
from uqdesign.estimators._flexibility_search import FlexibilitySearch
from uqdesign.estimators._importance_sampling import ImportanceSampling
from uqdesign.estimators._plain_sampling import PlainSampling
from uqdesign.estimators._sample_sizes import (
    ENOUGH_SAMPLES,
    MOST_DEFAULT_SAMPLES,
    default_samples,
    kept_columns,
)
from uqdesign.estimators._scenarios import EveryScenario, FirstScenarios, HeldOutScenarios
from uqdesign.estimators._surrogate_sampling import SurrogateChoice, sample_with_surrogate
from uqdesign.estimators._tail_correction import presume_tails, probe_tails

__all__ = [
    "ENOUGH_SAMPLES",
    "MOST_DEFAULT_SAMPLES",
    "ConstraintEstimate",
    "ConstraintEstimator",
    "ControlVariates",
    "Estimator",
    "EveryScenario",
    "FailureSearch",
    "FirstScenarios",
    "FlexibilitySearch",
    "HeldOutScenarios",
    "ImportanceSampling",
    "PlainSampling",
    "SurrogateChoice",
    "default_samples",
    "kept_columns",
    "presume_tails",
    "probe_tails",
    "sample_with_surrogate",
    "sampling_budget",
]
