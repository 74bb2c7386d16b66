"""From a design to any sample: the policies, and the tiers that solve a sample."""

from uqdesign.operation._choosing import Requirement, complying, cost_and_misses, fines, modes_of
from uqdesign.operation._model_policy import ModelPolicy, operating_model
from uqdesign.operation._plant_policy import PlantPolicy
from uqdesign.operation._policy import (
    OPERABILITY,
    Forecast,
    MultistartResult,
    Policy,
    SampleCost,
    Valley,
    sample_table,
)
from uqdesign.operation._record import Operation, Tier
from uqdesign.operation._relaxed import ON_A_CONDITION, Relaxed, penalty_size
from uqdesign.operation._response_policy import ResponsePolicy
from uqdesign.operation._sensitivity import Quantity
from uqdesign.operation._staged_policy import StagedPolicy
from uqdesign.operation._tiers import Operator
from uqdesign.operation._valleys import Valleys, are_apart, random_starts

__all__ = [
    "ON_A_CONDITION",
    "OPERABILITY",
    "Forecast",
    "ModelPolicy",
    "MultistartResult",
    "Operation",
    "Operator",
    "PlantPolicy",
    "Policy",
    "Quantity",
    "Relaxed",
    "Requirement",
    "ResponsePolicy",
    "SampleCost",
    "StagedPolicy",
    "Tier",
    "Valley",
    "Valleys",
    "are_apart",
    "complying",
    "cost_and_misses",
    "fines",
    "modes_of",
    "operating_model",
    "penalty_size",
    "random_starts",
    "sample_table",
]
