"""The magnitudes to which every tolerance is relative."""

from uqdesign.model.scaling._probe import Probe
from uqdesign.model.scaling._sizes import (
    TINY,
    UNSCALED,
    Sizes,
    measured_sizes,
    rows_with_a_huge_m,
    stated_sizes,
)

__all__ = [
    "TINY",
    "UNSCALED",
    "Probe",
    "Sizes",
    "measured_sizes",
    "rows_with_a_huge_m",
    "stated_sizes",
]
