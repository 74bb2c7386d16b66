"""The `Solver` interface: it replicates a model of one point, and solves the result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from uqdesign.model import HOLDS, PointModel, Row, Values, as_matrix, bounds_of
from uqdesign.model.scaling import Sizes, measured_sizes, uneven
from uqdesign.support import Array

# Of its size: a claimed optimum that misses a row by more is refused. Rounding its integers and
# clipping it to its bounds account for less.
BROKEN = 1e-4
# Of the cost's size: a search's tolerances let it undercut the true cost by up to this much.
UNDERCUT = 1e-3
# No solver vouches for an answer that was cut short, so it may miss a row by only this much.
_LAST_ITERATE = 1e-7
# Of a variable's size: far enough from a saddle for a solver to notice the slope.
_NUDGE = 1e-4
# A start that already satisfies the equations is moved only this much, so as not to spoil it.
_SLIGHT_NUDGE = 1e-7


class Status(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    FAILED = 2
    UNBOUNDED = 3
    REFUSED = 4
    CUT_SHORT = 5
    """By the time limit, or a limit in the options of the user's solver."""


@dataclass(frozen=True)
class Outcome:
    """Why a solver stopped and, only where that was an optimum or was cut short, what it found."""

    status: Status
    message: str
    solver: str = "direct evaluation"
    values: Values = field(default_factory=dict)
    multipliers: Mapping[str, Array] = field(default_factory=dict)
    """By row: how much the expected cost changes with its bound, without the sign."""
    gap: float = math.inf
    """How far under this expected cost the solver's own search has bounded the optimum."""
    proven: bool = True
    """False where the search was content with that gap, and counts as optimal all the same."""
    holds: bool = True
    """False for values at which a solver was cut short, and that miss a constraint."""
    is_global: bool = False
    """Whether that bound holds even if the problem is not convex."""
    others: tuple[Values, ...] = ()
    """More feasible values that a search came upon, the best first."""

    @property
    def optimal(self) -> bool:
        return self.status is Status.OPTIMAL

    @property
    def feasible(self) -> bool:
        return self.optimal or (
            self.status is Status.CUT_SHORT and bool(self.values) and self.holds
        )

    def as_local(self) -> "Outcome":
        """With no claim to a bound."""
        return replace(self, gap=math.inf, proven=True, is_global=False)


class Answer(NamedTuple):
    """A solver's own result, in its scaled vectors. They are empty where it has none."""

    status: Status
    message: str
    variables: Array = np.empty(0)
    bound_multipliers: Array = np.empty(0)
    row_multipliers: Array = np.empty(0)
    gap: float = math.inf
    proven: bool = True


class Search(NamedTuple):
    """How a solve is to go about its integers, and how soon it gives up."""

    gap: float | None = None
    """The user's `mip_gap`. With none, a search may settle for the field's usual gap."""
    hold_integers: bool = False
    """Whether the integers stay at their start."""
    is_hasty: bool = False
    """Whether a solver is to give up if its quickest method fails."""


class Prepared(Protocol):
    """A model replicated for given weights, to be solved at any parameter values."""

    def solve(self, parameters: Array, start: Values) -> Outcome: ...


class Effort(IntEnum):
    """How to go about a nonlinear solve."""

    CLOSE = 1
    """The start satisfies the equations, which a move away from its bounds would spoil."""
    SHIFTING = 2
    """The same, but the optimum lies some way off, past bounds that will have to be let go."""
    NEAR = 3
    FAR = 4
    LAST_RESORT = 5


class Solver(Protocol):
    @property
    def compiled(self) -> bool:
        """Whether the batched operating tiers may stand in for this solver."""

    def refusal(self, model: PointModel) -> str | None:
        """Why it cannot take this model, as far as it can tell without trying."""

    def prepare(
        self, model: PointModel, weights: Array, sizes: Sizes, effort: Effort, search: Search
    ) -> Prepared:
        """The model replicated for these weights and scaled by these sizes, ready to be solved."""


def verified(outcome: Outcome, model: PointModel, weights: Array, sizes: Sizes) -> Outcome:
    """A solver's outcome, judged by whether its values hold in the model itself."""
    if not outcome.values:
        return outcome
    allowed = BROKEN if outcome.optimal else _LAST_ITERATE
    fault = _fault_in(model, outcome.values, weights, sizes, allowed)
    if fault is None:
        return outcome
    if outcome.optimal:
        return Outcome(Status.FAILED, fault, outcome.solver)
    return replace(outcome, holds=False)


def _fault_in(
    model: PointModel, values: Values, weights: Array, sizes: Sizes, allowed: float
) -> str | None:
    if not np.isfinite(model.evaluate([model.cost], values, len(weights))).all():
        return "the objective is not a finite number"
    row = broken_row(model, values, weights, sizes, allowed)
    if row is None:
        return None
    fault = f"{row.label} does not hold at its answer"
    if model.has_integers:
        fault += "; if it has a big M, or comes of a disjunction's bounds, tighten them"
    return fault


def broken_row(
    model: PointModel, values: Values, weights: Array, sizes: Sizes, allowed: float
) -> Row | None:
    """The first row that some point misses by more than this share of its size."""
    holds = model.violations(values, weights).max(axis=1) <= allowed * sizes.of_rows(model.rows)
    return None if holds.all() else model.rows[int(holds.argmin())]


def expected_cost(model: PointModel, values: Values, weights: Array) -> float:
    """The objective as a cost, with each slack at its exact value."""
    costs = model.evaluate([model.cost], model.completed(values), len(weights))[0]
    return model.aversion.of(costs, weights)


def without_a_solver(model: PointModel, values: Values, weights: Array) -> Outcome:
    """The outcome for a model that has no variables."""
    row = broken_row(model, values, weights, measured_sizes(model, values), HOLDS)
    if row:
        return Outcome(Status.INFEASIBLE, f"{row.label} cannot hold")
    if not np.isfinite(expected_cost(model, values, weights)):
        return Outcome(Status.FAILED, "the objective is not a finite number")
    return Outcome(Status.OPTIMAL, "nothing to decide", values=values)


def nudged(model: PointModel, start: Values, sizes: Sizes, effort: Effort) -> Values:
    """The start, moved a little: a solver that begins exactly on a saddle never leaves it."""
    if model.is_linear:
        return start
    variables = model.variables
    points = max(np.size(start[v.name]) for v in model.parameters + model.operating[:1])
    continuous = np.array([not variable.integer for variable in variables], bool)
    nudge = _SLIGHT_NUDGE if effort < Effort.NEAR else _NUDGE
    steps = nudge * sizes.of_variables(variables) * uneven(len(variables)) * continuous
    moved = np.clip(as_matrix(variables, start, points) + steps, *bounds_of(variables))
    return model.completed(start | model.variable_values(moved))
