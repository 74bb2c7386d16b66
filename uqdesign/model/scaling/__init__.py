"""The magnitudes to which every tolerance is relative."""

from uqdesign.model.scaling._probe import TINY, Probe, uneven
from uqdesign.model.scaling._sizes import (
    UNSCALED,
    Sizes,
    measured_sizes,
    rounded_sizes,
    rows_with_a_huge_m,
    stated_sizes,
)
from uqdesign.model.scaling._variables import RowTerms, parameter_sizes

__all__ = [
    "TINY",
    "UNSCALED",
    "Probe",
    "RowTerms",
    "Sizes",
    "measured_sizes",
    "parameter_sizes",
    "rounded_sizes",
    "rows_with_a_huge_m",
    "stated_sizes",
    "uneven",
]
