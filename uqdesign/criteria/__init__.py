"""Measures, and the losses and limits on them. No other package asks what kind a limit is."""

from uqdesign.criteria._chances import (
    LEAST_PROBABILITY,
    SUM_ROUND_OFF,
    Chance,
    Operable,
    add_worst_margins,
    aimed_probability,
    held_always,
    least_margin,
    operability_limit,
    probabilities_among,
    scaled_margins,
    stated_operability,
    statistics_among,
)
from uqdesign.criteria._criterion import COST, Criterion
from uqdesign.criteria._flexible import Box, Flexible, Ranges, box_of
from uqdesign.criteria._lagrangian import LagrangianTerm, with_lagrangian_terms
from uqdesign.criteria._limit import (
    AIM,
    CLOSE_ENOUGH,
    Aim,
    Claim,
    Limit,
    Miss,
    limit_key,
    with_limits,
)
from uqdesign.criteria._losses import LargerIsBetter, Loss, NominalIsBest, SmallerIsBetter
from uqdesign.criteria._measure import AtOptimum, Failure, Marks, Measure, Scale, Weighted
from uqdesign.criteria._moment_limits import (
    MaxMean,
    MaxStd,
    MaxVariance,
    MinMean,
    without_uncertainty,
)
from uqdesign.criteria._risk import RiskAverse, risk_neutral, risk_terms
from uqdesign.criteria._round_off import NO_SPREAD, ON_THE_LIMIT, judging_size
from uqdesign.criteria._scales import output_scales, resolution_of, scales_of
from uqdesign.criteria._specification import Specification
from uqdesign.criteria._tail_limits import MaxCVaR, MaxQuantile, MinCVaR, MinQuantile

__all__ = [
    "AIM",
    "CLOSE_ENOUGH",
    "COST",
    "LEAST_PROBABILITY",
    "NO_SPREAD",
    "ON_THE_LIMIT",
    "SUM_ROUND_OFF",
    "Aim",
    "AtOptimum",
    "Box",
    "Chance",
    "Claim",
    "Criterion",
    "Failure",
    "Flexible",
    "LagrangianTerm",
    "LargerIsBetter",
    "Limit",
    "Loss",
    "Marks",
    "MaxCVaR",
    "MaxMean",
    "MaxQuantile",
    "MaxStd",
    "MaxVariance",
    "Measure",
    "MinCVaR",
    "MinMean",
    "MinQuantile",
    "Miss",
    "NominalIsBest",
    "Operable",
    "Ranges",
    "RiskAverse",
    "Scale",
    "SmallerIsBetter",
    "Specification",
    "Weighted",
    "add_worst_margins",
    "aimed_probability",
    "box_of",
    "held_always",
    "judging_size",
    "least_margin",
    "limit_key",
    "operability_limit",
    "output_scales",
    "probabilities_among",
    "resolution_of",
    "risk_neutral",
    "risk_terms",
    "scaled_margins",
    "scales_of",
    "stated_operability",
    "statistics_among",
    "with_lagrangian_terms",
    "with_limits",
    "without_uncertainty",
]
