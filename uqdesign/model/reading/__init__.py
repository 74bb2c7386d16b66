"""A Pyomo model in, the model of one point out."""

from uqdesign.model.reading._components import (
    Named,
    control_variables,
    design_variables,
    lookup,
    output_members,
    signal_members,
    single_output,
    uncertain_parameter,
)
from uqdesign.model.reading._conditions import comparisons_in
from uqdesign.model.reading._copies import check_copied_values
from uqdesign.model.reading._inspection import active_objectives, check_model
from uqdesign.model.reading._kinks import lift_kinks
from uqdesign.model.reading._reader import read_model

__all__ = [
    "Named",
    "active_objectives",
    "check_copied_values",
    "check_model",
    "comparisons_in",
    "control_variables",
    "design_variables",
    "lift_kinks",
    "lookup",
    "output_members",
    "read_model",
    "signal_members",
    "single_output",
    "uncertain_parameter",
]
