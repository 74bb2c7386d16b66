"""All that a solve found, as plain data. The rest of a solution follows from it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from uqdesign.criteria import LagrangianTerm
from uqdesign.model import Values

# Version 1 of the saved file has none of these.
LATER_FIELDS = "unproven", "compliance"


@dataclass(frozen=True)
class LimitRecord:
    """How one of the problem's limits stood at the optimum."""

    bound: float
    """The value that was imposed, which calibration may have moved off the user's."""
    price: float
    size: float
    replayed: bool
    z: float | None = None
    """For a quantile, the z that was imposed, which calibration may have moved too."""


@dataclass(frozen=True)
class IntegrationCheck:
    """How the rule that `solve` chose did on independent points."""

    error: float
    tolerance: float
    caveat: str
    """Why refinement stopped short of the tolerance, if it did."""


@dataclass(frozen=True)
class Unproven:
    """The search ended before it had proved the design optimal."""

    gap: float | None = None
    """How much better the objective could be at most, where that is proven."""
    cut_short: bool = True
    """By a limit on its time or its work. Otherwise it reached the gap that it was allowed."""


@dataclass(frozen=True)
class Compliance:
    """How operation goes about the limits on a probability."""

    prices: Mapping[str, float]
    """What it pays at most to comply, by the limit's key."""
    sizes: Mapping[str, float]
    """Of each margin."""
    penalty: float


@dataclass(frozen=True)
class SolveRecord:
    values: Values
    """The design, and the operating variables at the rule's points."""
    fix: Mapping[str, float]
    limits: tuple[LimitRecord, ...]
    steering: tuple[LagrangianTerm, ...]
    solver: str
    convex: bool
    check: IntegrationCheck | None = None
    unproven: Unproven | None = None
    compliance: Compliance | None = None

    @property
    def optimality(self) -> str:
        return "unproven" if self.unproven else "global" if self.convex else "local"

    @property
    def cut_short(self) -> bool:
        return self.unproven is not None and self.unproven.cut_short

    def as_json(self) -> dict[str, Any]:
        values = {
            name: np.where(np.isnan(value), np.array(None), value).tolist()
            for name, value in self.values.items()
        }
        data = asdict(self) | {"values": values}
        return {key: value for key, value in data.items() if key not in LATER_FIELDS or value}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "SolveRecord":
        rebuilt: dict[str, Any] = {
            "values": {name: np.array(value, float)[()] for name, value in data["values"].items()},
            "limits": tuple(LimitRecord(**record) for record in data["limits"]),
            "steering": tuple(LagrangianTerm(**term) for term in data["steering"]),
            "check": data["check"] and IntegrationCheck(**data["check"]),
            "unproven": data.get("unproven") and Unproven(**data["unproven"]),
            "compliance": data.get("compliance") and Compliance(**data["compliance"]),
        }
        return cls(**data | rebuilt)
