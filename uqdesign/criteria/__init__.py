"""Losses and limits: one class each, which says all that is particular to it."""

from uqdesign.criteria._criterion import Criterion
from uqdesign.criteria._imposing import limit_key, output_scales, with_limits
from uqdesign.criteria._limits import (
    CVaR,
    Limit,
    MaxCVaR,
    MaxMean,
    MaxQuantile,
    MaxStd,
    MaxVariance,
    MinCVaR,
    MinMean,
    MinQuantile,
    Quantile,
    Scale,
    Solved,
    Spread,
)
from uqdesign.criteria._losses import LargerIsBetter, Loss, NominalIsBest, SmallerIsBetter
from uqdesign.criteria._steering import Steering, steered

__all__ = [
    "CVaR",
    "Criterion",
    "LargerIsBetter",
    "Limit",
    "Loss",
    "MaxCVaR",
    "MaxMean",
    "MaxQuantile",
    "MaxStd",
    "MaxVariance",
    "MinCVaR",
    "MinMean",
    "MinQuantile",
    "NominalIsBest",
    "Quantile",
    "Scale",
    "SmallerIsBetter",
    "Solved",
    "Spread",
    "Steering",
    "limit_key",
    "output_scales",
    "steered",
    "with_limits",
]
