"""Losses and limits: one class each, which says all that is particular to it."""

from uqdesign.criteria._chances import (
    Chance,
    Flexible,
    Operable,
    Probable,
    add_worst_margins,
    held_always,
    operability,
    stated_operability,
    under,
)
from uqdesign.criteria._criterion import COST, Criterion
from uqdesign.criteria._imposing import limit_key, output_scales, scales_of, with_limits
from uqdesign.criteria._lagrangian import LagrangianTerm, with_lagrangian_terms
from uqdesign.criteria._limit import (
    AIM,
    NO_SPREAD,
    ON_THE_LIMIT,
    Aim,
    Claim,
    Failure,
    Limit,
    Marks,
    Scale,
    Solved,
    Weighted,
)
from uqdesign.criteria._losses import LargerIsBetter, Loss, NominalIsBest, SmallerIsBetter
from uqdesign.criteria._moments import MaxMean, MaxStd, MaxVariance, MinMean, without_uncertainty
from uqdesign.criteria._risk import RiskAverse, risk_neutral, risk_steering
from uqdesign.criteria._tails import MaxCVaR, MaxQuantile, MinCVaR, MinQuantile

__all__ = [
    "AIM",
    "COST",
    "NO_SPREAD",
    "ON_THE_LIMIT",
    "Aim",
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
    "MinCVaR",
    "MinMean",
    "MinQuantile",
    "NominalIsBest",
    "Operable",
    "Probable",
    "RiskAverse",
    "Scale",
    "SmallerIsBetter",
    "Solved",
    "Weighted",
    "add_worst_margins",
    "held_always",
    "limit_key",
    "operability",
    "output_scales",
    "risk_neutral",
    "risk_steering",
    "scales_of",
    "stated_operability",
    "under",
    "with_lagrangian_terms",
    "with_limits",
    "without_uncertainty",
]
