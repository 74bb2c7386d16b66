"""What a back end offers: it replicates a model of one point, and solves the result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Protocol

import numpy as np

from uqdesign.model import PointModel, Values
from uqdesign.model.scaling import Sizes
from uqdesign.support import Array

_BROKEN = 1e-4


class Status(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    FAILED = 2
    UNBOUNDED = 3
    REFUSED = 4


@dataclass(frozen=True)
class Outcome:
    """Why a solver stopped and, only where that was an optimum, what it found."""

    status: Status
    message: str
    solver: str = "direct evaluation"
    values: Values = field(default_factory=dict)
    multipliers: Mapping[str, Array] = field(default_factory=dict)
    """By row: how much the expected cost changes with its bound, without the sign."""

    @property
    def optimal(self) -> bool:
        return self.status is Status.OPTIMAL


class Prepared(Protocol):
    """A model replicated for given weights, to be solved at any parameter values."""

    def solve(self, parameters: Array, start: Values) -> Outcome: ...


class Effort(IntEnum):
    """How to go about a nonlinear solve."""

    CONFIRM = 0
    """The start, with its multipliers, is thought to be the optimum."""
    NEAR = 1
    FAR = 2
    LAST_RESORT = 3


class Backend(Protocol):
    @property
    def compiled(self) -> bool:
        """Whether the batched operating tiers may stand in for this back end's solver."""

    def prepare(
        self,
        model: PointModel,
        weights: Array,
        sizes: Sizes,
        effort: Effort,
        hold_integers: bool = False,
    ) -> Prepared:
        """With `hold_integers`, the integer variables stay at their start."""


def fault_in(model: PointModel, values: Values, weights: Array, sizes: Sizes) -> str | None:
    """What is wrong with a claimed optimum, once its integers are rounded, in the model itself."""
    at = model.at(values)
    if not np.isfinite(at(model.cost)).all():
        return "the objective is not a finite number"
    for row, size in zip(model.rows, sizes.of_rows(model.rows), strict=True):
        body = np.broadcast_to(at(row.body), weights.shape)
        if not np.max(row.violation(weights @ body if row.averaged else body)) <= _BROKEN * size:
            advice = "; if it has a big M, or comes of a disjunction's bounds, tighten them"
            return f"{row.name} does not hold at its answer{advice * model.has_integers}"
    return None


def nudged(model: PointModel, start: Values, sizes: Sizes) -> Values:
    """The start, moved a little: a solver that begins exactly on a saddle never leaves it."""
    moved = dict(start)
    steps = 1e-4 * sizes.of_variables(model.variables)
    for k, (variable, step) in enumerate(zip(model.variables, steps, strict=True), 1):
        if not variable.integer:
            shift = step * (0.5 + (0.618034 * k) % 1)
            moved[variable.name] = np.clip(
                start[variable.name] + shift, variable.lower, variable.upper
            )
    return model.completed(moved)
