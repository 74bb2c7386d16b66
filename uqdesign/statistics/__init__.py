"""Weighted moments, the Gram–Charlier density and confidence intervals."""

from uqdesign.statistics._gram_charlier import GramCharlier, checked_series
from uqdesign.statistics._intervals import (
    TAIL,
    UNKNOWN,
    Estimate,
    complement,
    exactly,
    mean_interval,
    proportion_interval,
    skewed_mean_interval,
    variance_interval,
)
from uqdesign.statistics._moments import (
    ROUND_OFF,
    Aversion,
    carriers,
    is_constant,
    moment_table,
    moments,
    quantile,
    shares_between,
    tail_terms,
    tail_terms_at,
)

__all__ = [
    "ROUND_OFF",
    "TAIL",
    "UNKNOWN",
    "Aversion",
    "Estimate",
    "GramCharlier",
    "carriers",
    "checked_series",
    "complement",
    "exactly",
    "is_constant",
    "mean_interval",
    "moment_table",
    "moments",
    "proportion_interval",
    "quantile",
    "shares_between",
    "skewed_mean_interval",
    "tail_terms",
    "tail_terms_at",
    "variance_interval",
]
