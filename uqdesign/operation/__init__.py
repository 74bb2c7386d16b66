"""From a design to any sample: the policy, and the tiers that solve for it."""

from uqdesign.operation._choosing import Requirement, complying, cost_and_misses, fines, modes_of
from uqdesign.operation._failures import FailureSearch, TooCostlyError, sampling_budget
from uqdesign.operation._flexibility_search import FlexibilitySearch, box_of
from uqdesign.operation._multistart import MultistartResult, multistart
from uqdesign.operation._policy import Policy, operating_model
from uqdesign.operation._record import Operation, Tier
from uqdesign.operation._relaxed import ON_A_CONDITION, Relaxed
from uqdesign.operation._sample_cost import cost_of_calls
from uqdesign.operation._tiers import Operator

__all__ = [
    "ON_A_CONDITION",
    "FailureSearch",
    "FlexibilitySearch",
    "MultistartResult",
    "Operation",
    "Operator",
    "Policy",
    "Relaxed",
    "Requirement",
    "Tier",
    "TooCostlyError",
    "box_of",
    "complying",
    "cost_and_misses",
    "cost_of_calls",
    "fines",
    "modes_of",
    "multistart",
    "operating_model",
    "sampling_budget",
]
