"""Losses and limits: one class each, which says all that is particular to it."""

from uqdesign.criteria._criterion import COST, Criterion
from uqdesign.criteria._imposing import limit_key, output_scales, with_limits
from uqdesign.criteria._limit import (
    NO_SPREAD,
    ON_THE_LIMIT,
    Aim,
    Claim,
    Limit,
    Marks,
    Scale,
    Solved,
    Weighted,
)
from uqdesign.criteria._losses import LargerIsBetter, Loss, NominalIsBest, SmallerIsBetter
from uqdesign.criteria._moments import MaxMean, MaxStd, MaxVariance, MinMean, without_uncertainty
from uqdesign.criteria._risk import RiskAverse, risk_neutral, risk_steering
from uqdesign.criteria._steering import Steering, steered
from uqdesign.criteria._tails import MaxCVaR, MaxQuantile, MinCVaR, MinQuantile

__all__ = [
    "COST",
    "NO_SPREAD",
    "ON_THE_LIMIT",
    "Aim",
    "Claim",
    "Criterion",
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
    "RiskAverse",
    "Scale",
    "SmallerIsBetter",
    "Solved",
    "Steering",
    "Weighted",
    "limit_key",
    "output_scales",
    "risk_neutral",
    "risk_steering",
    "steered",
    "with_limits",
    "without_uncertainty",
]
