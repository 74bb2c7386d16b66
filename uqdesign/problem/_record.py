"""All that a solve found, as plain data. The rest of a solution follows from it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from uqdesign.criteria import LagrangianTerm
from uqdesign.model import Values
from uqdesign.operation import Valley
from uqdesign.problem._plan import Plan
from uqdesign.problem._simulated import SimulatedPlan
from uqdesign.problem._staged import StagedPlan

# Version 1 of the saved file has none of these.
LATER_FIELDS = "unproven", "compliance"
# Among the values, where some points may be inoperable: 1 at those that are not.
OPERATED = "(operated)"
# The kinds of plan. Any of them takes version 3 of the saved file.
PLANS: tuple[type[Plan], ...] = (SimulatedPlan, StagedPlan)


@dataclass(frozen=True)
class LimitRecord:
    """How one of the problem's limits stood at the optimum."""

    bound: float
    """The value that was imposed, which back-off may have moved off the user's."""
    price: float
    size: float
    replayed: bool
    """Whether the policy was shown to reproduce its output at the rule's points."""
    z: float | None = None
    """For a quantile, the z that was imposed, which back-off may have moved too."""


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
class RunnerUp:
    """The best design that was found for another structure."""

    objective: float
    design: Mapping[str, float]


@dataclass(frozen=True)
class SolveRecord:
    values: Values
    """The design, and the operating variables at the rule's points."""
    fix: Mapping[str, float]
    limits: tuple[LimitRecord, ...]
    lagrangian_terms: tuple[LagrangianTerm, ...]
    solver: str
    compliance: Compliance | None = None
    valleys: tuple[Valley, ...] = ()
    """Other ways to operate, in each of which every sample is tried."""
    plan: Plan | None = None

    # A method leaves the rest as they are. They are set when its candidate is finished.
    convex: bool = False
    branched: bool = False
    """Whether SCIP has bounded the global optimum, without convexity."""
    local_optima: int = 1
    runners_up: tuple[RunnerUp, ...] = ()
    accepted_gap: float = 0.0
    """How much better than a global optimum the objective could be, within the usual gap."""
    unproven: Unproven | None = None
    check: IntegrationCheck | None = None
    doubts: tuple[str, ...] = ()
    """A sentence for each thing that the design was not shown to satisfy."""
    notes: tuple[str, ...] = ()
    """Sentences on how the solve went, such as where a search stopped."""

    @property
    def optimality(self) -> str:
        if self.unproven:
            return "unproven"
        return "global" if self.convex or self.branched else "local"

    @property
    def cut_short(self) -> bool:
        return self.unproven is not None and self.unproven.cut_short

    def as_json(self) -> dict[str, Any]:
        """Its entries in a saved solution (docs/saving.md)."""
        values = {
            name: np.where(np.isnan(value), np.array(None), value).tolist()
            for name, value in self.values.items()
        }
        optimum = {
            "values": values,
            "fix": dict(self.fix),
            "limits": [asdict(record) for record in self.limits],
            "steering": [asdict(term) for term in self.lagrangian_terms],
            "solver": self.solver,
            "convex": self.convex,
            "check": asdict(self.check) if self.check else None,
        }
        if self.accepted_gap:
            optimum["accepted_gap"] = self.accepted_gap
        if self.branched:
            optimum["branched"] = True
        if self.local_optima > 1:
            optimum["local_optima"] = self.local_optima
        if self.runners_up:
            optimum["runners_up"] = [asdict(each) for each in self.runners_up]
        if self.valleys:
            optimum["valleys"] = [dict(valley) for valley in self.valleys]
        if self.plan:
            optimum[self.plan.key] = self.plan.as_json()
        for name in LATER_FIELDS:
            if getattr(self, name):
                optimum[name] = asdict(getattr(self, name))
        return {"optimum": optimum, "doubts": list(self.doubts), "notes": list(self.notes)}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "SolveRecord":
        optimum = content["optimum"]
        plans = [kind.from_json(optimum[kind.key]) for kind in PLANS if kind.key in optimum]
        return cls(
            plan=plans[0] if plans else None,
            values={name: np.array(value, float)[()] for name, value in optimum["values"].items()},
            fix=optimum["fix"],
            limits=tuple(LimitRecord(**record) for record in optimum["limits"]),
            lagrangian_terms=tuple(LagrangianTerm(**term) for term in optimum["steering"]),
            solver=optimum["solver"],
            compliance=optimum.get("compliance") and Compliance(**optimum["compliance"]),
            valleys=tuple(optimum.get("valleys", ())),
            convex=optimum["convex"],
            branched=optimum.get("branched", False),
            local_optima=optimum.get("local_optima", 1),
            runners_up=tuple(RunnerUp(**each) for each in optimum.get("runners_up", ())),
            accepted_gap=optimum.get("accepted_gap", 0.0),
            unproven=optimum.get("unproven") and Unproven(**optimum["unproven"]),
            check=optimum["check"] and IntegrationCheck(**optimum["check"]),
            doubts=tuple(content.get("doubts", ())),
            notes=tuple(content.get("notes", ())),
        )
