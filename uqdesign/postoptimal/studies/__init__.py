"""Studies of the answer: sweeps, rules compared, the optimality gap and what drives it."""

from uqdesign.postoptimal.studies._comparison import RuleComparison, compare_rules
from uqdesign.postoptimal.studies._drivers import drivers
from uqdesign.postoptimal.studies._gap import OptimalityGap, optimality_gap
from uqdesign.postoptimal.studies._information import ValueOfInformation, value_of_information
from uqdesign.postoptimal.studies._sweep import Sweep, sweep

__all__ = [
    "OptimalityGap",
    "RuleComparison",
    "Sweep",
    "ValueOfInformation",
    "compare_rules",
    "drivers",
    "optimality_gap",
    "sweep",
    "value_of_information",
]
