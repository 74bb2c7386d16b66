"""From a design to any sample: the policy, and the tiers that solve for it."""

from uqdesign.operation._budget import cost_of_calls
from uqdesign.operation._elsewhere import Elsewhere, search_elsewhere
from uqdesign.operation._policy import Policy, operating_model
from uqdesign.operation._record import Operation, Tier
from uqdesign.operation._tiers import Operator

__all__ = [
    "Elsewhere",
    "Operation",
    "Operator",
    "Policy",
    "Tier",
    "cost_of_calls",
    "operating_model",
    "search_elsewhere",
]
