"""From a design to any sample: the policy, and the tiers that solve for it."""

from uqdesign.operation._budget import cost_of_calls
from uqdesign.operation._choosing import Requirement, complying, cost_and_misses, fines, modes_of
from uqdesign.operation._edge import EdgeSearch, box_of
from uqdesign.operation._elsewhere import Elsewhere, search_elsewhere
from uqdesign.operation._failures import FailureSearch, TooCostlyError, sampling_budget
from uqdesign.operation._policy import Policy, operating_model
from uqdesign.operation._record import Operation, Tier
from uqdesign.operation._relaxed import ON_A_CONDITION, Relaxed
from uqdesign.operation._tiers import Operator

__all__ = [
    "ON_A_CONDITION",
    "EdgeSearch",
    "Elsewhere",
    "FailureSearch",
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
    "operating_model",
    "sampling_budget",
    "search_elsewhere",
]
