"""Measures of what a policy does, with intervals. Nothing here sees a model."""

from uqdesign.estimators._constraint_estimates import RARE, ConstraintEstimate, ConstraintEstimator
from uqdesign.estimators._control_variates import ControlVariates
from uqdesign.estimators._estimator import COST, Estimator
from uqdesign.estimators._failures import FailureSearch, sampling_budget
from uqdesign.estimators._flexibility_search import FlexibilitySearch
from uqdesign.estimators._importance_sampling import ImportanceSampling
from uqdesign.estimators._placed_runs import PlacedRuns, Presumption, run_where_placed
from uqdesign.estimators._plain_sampling import PlainSampling
from uqdesign.estimators._reweighting import Plausible, Reweighting
from uqdesign.estimators._sample_sizes import (
    ENOUGH_SAMPLES,
    MOST_DEFAULT_SAMPLES,
    Look,
    default_looks,
    default_samples,
    kept_columns,
    samples_to_show,
)
from uqdesign.estimators._scenarios import EveryScenario, FirstScenarios, HeldOutScenarios
from uqdesign.estimators._strata import PLACED_RUNS, share_that_can_be_shown
from uqdesign.estimators._surrogate_sampling import SurrogateChoice, sample_with_surrogate
from uqdesign.estimators._tail_correction import presume_tails, probe_tails

__all__ = [
    "COST",
    "ENOUGH_SAMPLES",
    "MOST_DEFAULT_SAMPLES",
    "PLACED_RUNS",
    "RARE",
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
    "Look",
    "PlacedRuns",
    "PlainSampling",
    "Plausible",
    "Presumption",
    "Reweighting",
    "SurrogateChoice",
    "default_looks",
    "default_samples",
    "kept_columns",
    "presume_tails",
    "probe_tails",
    "run_where_placed",
    "sample_with_surrogate",
    "samples_to_show",
    "sampling_budget",
    "share_that_can_be_shown",
]
