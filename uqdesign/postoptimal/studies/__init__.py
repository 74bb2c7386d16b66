"""Studies of the answer: sweeps, rules compared, the optimality gap and what drives it."""

from uqdesign.postoptimal.studies._candidates import Comparison, compare
from uqdesign.postoptimal.studies._comparison import RuleComparison, compare_rules
from uqdesign.postoptimal.studies._costs import cost_split, nominal_validation
from uqdesign.postoptimal.studies._drivers import drivers
from uqdesign.postoptimal.studies._flexibility import Flexibility, flexibility
from uqdesign.postoptimal.studies._gap import OptimalityGap, optimality_gap
from uqdesign.postoptimal.studies._information import ValueOfInformation, value_of_information
from uqdesign.postoptimal.studies._reliability import (
    FailureProbability,
    failure_probability,
)
from uqdesign.postoptimal.studies._sweep import Sweep, sweep

__all__ = [
    "Comparison",
    "FailureProbability",
    "Flexibility",
    "OptimalityGap",
    "RuleComparison",
    "Sweep",
    "ValueOfInformation",
    "compare",
    "compare_rules",
    "cost_split",
    "drivers",
    "failure_probability",
    "flexibility",
    "nominal_validation",
    "optimality_gap",
    "sweep",
    "value_of_information",
]
