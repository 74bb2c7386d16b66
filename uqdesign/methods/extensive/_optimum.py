"""An optimum of the extensive form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from uqdesign.criteria import Limit, Scale, risk_neutral, with_limits
from uqdesign.methods._method import Candidate, Standing
from uqdesign.model import PointModel, Values
from uqdesign.model.scaling import measured_sizes, rows_with_a_huge_m
from uqdesign.operation import Valley
from uqdesign.problem import Solution
from uqdesign.solvers import UNDERCUT, Optimiser, Outcome, Status
from uqdesign.solvers.compiled import is_convex
from uqdesign.solvers.linear import CLOSED, USUAL_GAP
from uqdesign.support import listing, warn


@dataclass(frozen=True)
class Optimum:
    """Of `model` under `limits`. If time ran out, the outcome is the best feasible one so far."""

    optimiser: Optimiser
    model: PointModel
    limits: Sequence[Limit]
    scales: Sequence[Scale]
    outcome: Outcome
    recoveries: tuple[str, ...] = ()
    """The steps that were taken after the first solve had failed."""
    notes: tuple[str, ...] = ()
    nominal: Values | None = None
    """The nominal optimum that it was solved from, if it was."""
    local_optima: int = 1
    """How many were found, itself among them."""
    valleys: tuple[Valley, ...] = ()

    @property
    def limited(self) -> PointModel:
        """The model that was solved."""
        return with_limits(risk_neutral(self.model, {}), self.limits, self.scales)

    @property
    def cost(self) -> float:
        return self.optimiser.expected(self.model, self.outcome.values)

    @property
    def _is_far_from_its_bound(self) -> bool:
        """Whatever the search proved, later solves may have moved these values off its optimum."""
        gap = self.outcome.gap
        if math.isinf(gap):
            return False
        cost = abs(self.cost)
        if gap <= USUAL_GAP * cost:
            return False
        size = measured_sizes(self.model, self.model.completed(self.outcome.values)).cost
        return gap > (USUAL_GAP + UNDERCUT) * max(size, cost)

    def with_proof_of(self, search: "Optimum") -> "Optimum":
        """For a solve with the integers held, whose only bound is that of the search for them."""
        proof = search.outcome
        gap = max(proof.gap + self.cost - search.cost, 0.0)
        outcome = replace(self.outcome, gap=gap, proven=proof.proven, is_global=proof.is_global)
        return replace(self, outcome=outcome)

    def cut_short(self) -> "Optimum":
        return replace(self, outcome=replace(self.outcome, status=Status.CUT_SHORT))

    def as_candidate(self, draft: Solution, standings: Sequence[Standing]) -> Candidate:
        """The draft that was made from it, with what the solver and the model's form claim."""
        outcome = self.outcome
        huge = rows_with_a_huge_m(self.model, outcome.values)
        if huge:
            warn(
                f"In {listing(dict.fromkeys(huge), 3)}, a big M is millions of times the "
                "quantities that it switches, so the solver may have chosen the integers "
                "wrongly. Tighten it, or the bounds of the variables in the disjunction."
            )
        notes = self.notes
        if self.recoveries:
            notes += (
                f"The first solve failed, and was repeated {', then '.join(self.recoveries)}.",
            )
        convex = not huge and is_convex(self.limited, self.optimiser.parameters)
        is_proven = outcome.optimal and outcome.proven and not self._is_far_from_its_bound
        is_open = CLOSED * abs(draft.objective) < outcome.gap < math.inf
        return Candidate(
            draft,
            standings,
            convex=convex,
            branched=outcome.is_global and not convex and not huge,
            local_optima=self.local_optima,
            gap=None if is_proven else outcome.gap,
            accepted_gap=outcome.gap if is_proven and is_open else 0.0,
            cut_short=not outcome.optimal,
            notes=notes,
        )
