"""An optimum of the extensive form."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from uqdesign.criteria import Limit, Scale, risk_neutral, with_limits
from uqdesign.methods._method import Candidate, Standing
from uqdesign.model import PointModel, names_of
from uqdesign.model.expressions import NONLINEAR
from uqdesign.model.scaling import rows_with_a_huge_m
from uqdesign.problem import Solution
from uqdesign.solvers import Optimiser, Outcome, Status
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import listing, warn

_NO_PROOF_BY_BONMIN = (
    "With integers at each point and a nonlinear limit on a statistic, Bonmin can miss the best "
    "integers even of a convex problem, so its optimum is not taken as global."
)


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

    @property
    def limited(self) -> PointModel:
        """The model that was solved."""
        return with_limits(risk_neutral(self.model, {}), self.limits, self.scales)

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
        notes: tuple[str, ...] = ()
        if self.recoveries:
            notes = (
                f"The first solve failed, and was repeated {', then '.join(self.recoveries)}.",
            )
        limited = self.limited
        convex = not huge and is_convex(limited, self.optimiser.parameters)
        if convex and outcome.solver == "Bonmin" and _ties_integers_nonlinearly(limited):
            convex = False
            notes += (_NO_PROOF_BY_BONMIN,)
        return Candidate(
            draft,
            standings,
            convex=convex,
            gap=None if outcome.optimal and outcome.proven else outcome.gap,
            cut_short=not outcome.optimal,
            notes=notes,
        )


def _ties_integers_nonlinearly(model: PointModel) -> bool:
    """Whether each point has integers, and a nonlinear row such as a variance ties them all."""
    if not any(variable.integer for variable in model.recourse):
        return False
    degrees = model.degrees(set(names_of(model.variables)))
    return any(row.averaged for row in itertools.compress(model.rows, degrees == NONLINEAR))
