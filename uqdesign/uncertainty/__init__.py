"""What is uncertain: marginals, their dependence, scenarios and data files."""

from uqdesign.uncertainty._adapters import score_grid
from uqdesign.uncertainty._doubt import Doubt
from uqdesign.uncertainty._history import History
from uqdesign.uncertainty._independent import Independent, as_inputs
from uqdesign.uncertainty._inputs import (
    Inputs,
    by_member,
    check_sample_count,
    samples_that_fit,
)
from uqdesign.uncertainty._joint import Uncertainty, as_first_fitted
from uqdesign.uncertainty._marginals import LogNormal, Marginal, Normal, Triangular, Uniform
from uqdesign.uncertainty._noise import with_noise
from uqdesign.uncertainty._polynomials import gauss_nodes, recurrence
from uqdesign.uncertainty._reduction import series_names
from uqdesign.uncertainty._scenarios import Scenarios, as_first_reduced

__all__ = [
    "Doubt",
    "History",
    "Independent",
    "Inputs",
    "LogNormal",
    "Marginal",
    "Normal",
    "Scenarios",
    "Triangular",
    "Uncertainty",
    "Uniform",
    "as_first_fitted",
    "as_first_reduced",
    "as_inputs",
    "by_member",
    "check_sample_count",
    "gauss_nodes",
    "recurrence",
    "samples_that_fit",
    "score_grid",
    "series_names",
    "with_noise",
]
