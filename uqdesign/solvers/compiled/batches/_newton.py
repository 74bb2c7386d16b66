"""Active-set Newton steps, and the optimality test by which alone a sample is accepted."""

from typing import NamedTuple

import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.scaling import Sizes
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled.batches._factored import FactoredSystem
from uqdesign.solvers.compiled.batches._interior import end_of_path
from uqdesign.solvers.compiled.batches._system import (
    DELTA,
    EPSILON,
    Constraints,
    Direction,
    Iterates,
    Question,
    System,
    columns,
    squared_norms,
)
from uqdesign.solvers.compiled.batches._taped import TapedSystem, can_be_taped
from uqdesign.support import Array

# The norm of the scaled residuals: stationarity, feasibility and the multipliers' signs.
_TOLERANCE = 1e-9
# From a nearby optimum it takes about four. After this many, the active set is going in circles.
_MOST_STEPS = 10
# In a start that has no multipliers, a constraint this near its bound gets this multiplier.
_ON_ITS_BOUND, _GUESSED_MULTIPLIER = 1e-6, 1e-5
# Taping an operation costs what it saves on about this many samples, whatever the model's size.
_FEWEST_TO_TAPE = 200


class Batch(NamedTuple):
    iterates: Iterates
    """Meaningless for a sample that was not accepted."""
    accepted: Array


class BatchSolver:
    """Minimises a model's cost over its variables. `samples` is how many it is to be used for."""

    def __init__(self, model: PointModel, sizes: Sizes, samples: float) -> None:
        point, self.constants = PointFunctions.of(model), constants(model, sizes)
        self.constraints = constraints = Constraints(*scaled_bounds(model, sizes))
        self.is_linear, self.is_taped = point.is_linear, is_worth_taping(model, samples)
        kind = TapedSystem if self.is_taped else FactoredSystem
        key = kind, point, constraints.form
        self._system: System = model.graph.keep(key, lambda: kind(point, constraints))

    def residuals(self, x: Array, parameters: Array) -> tuple[Array, Array]:
        """Those of the constraints, and the cost."""
        bodies, cost = self._system.values(self.constants, x, parameters)
        return self.constraints.residuals(bodies, x), cost

    def direction(self, question: Question) -> Direction:
        return self._system.direction(self.constants, question)

    def guessed(self, parameters: Array, x: Array) -> Iterates:
        """For variables that are thought optimal: constraints at their bounds count as active."""
        reached = self.residuals(x, parameters)[0] > -_ON_ITS_BOUND
        reached[: self.constraints.equalities] = False
        return Iterates(x, reached * _GUESSED_MULTIPLIER)

    def signed_multipliers(self, iterates: Iterates) -> Array:
        """One for each row and then each variable: positive at an upper bound, else negative."""
        return self.constraints.by_source @ iterates.multipliers

    def solve(self, parameters: Array, start: Iterates) -> Batch:
        """Try the start's active set first, and the interior-point method where that fails."""
        found, accepted = self.newton(parameters, start)
        if len(rest := np.flatnonzero(~accepted)):
            found[rest], accepted[rest] = self.interior(columns(parameters, rest), start[rest].x)
        return Batch(found, accepted)

    def interior(self, parameters: Array, x: Array) -> Batch:
        """Follow the central path until the active set is plain, then finish by `newton`."""
        with np.errstate(all="ignore"):
            return self.newton(parameters, end_of_path(self, parameters, x))

    def newton(self, parameters: Array, start: Iterates) -> Batch:
        solved = Batch(start.copy(), np.zeros(parameters.shape[1], bool))
        live, now = np.arange(parameters.shape[1]), start
        for taken in range(_MOST_STEPS):
            if not len(live):
                break
            with np.errstate(all="ignore"):
                following, error, minimum = self._step(parameters, now)
            # A start can pass for optimal on a cost that is nearly flat, so it takes one step.
            converged = (error < _TOLERANCE**2) & (taken > 0)
            if len(passed := np.flatnonzero(converged & minimum)):
                solved.iterates[live[passed]], solved.accepted[live[passed]] = now[passed], True
            going, now = ~converged & np.isfinite(error), following
            if not going.all():
                live, now, parameters = live[going], now[going], columns(parameters, going)
        return solved

    def _step(self, parameters: Array, now: Iterates) -> tuple[Iterates, Array, Array]:
        """The next iterates and, for these, the squared error and whether it is at a minimum."""
        residuals, cost = self.residuals(now.x, parameters)
        active = now.multipliers + residuals > _TOLERANCE
        active[: self.constraints.equalities] = True
        kept, weights = now.multipliers * active, active * (1 / DELTA)
        shift = np.full((1, len(cost)), EPSILON)
        direction = self.direction(Question(now.x, parameters, kept, weights, residuals, shift))
        missed = np.maximum(residuals, -residuals * active)
        wrong_sign = np.minimum(kept[self.constraints.equalities :], 0)
        error = squared_norms(direction.gradient, missed, wrong_sign)
        # A constraint that the step would break gets a positive multiplier, and so becomes active.
        predicted = residuals + direction.change
        multipliers = np.where(active, kept + predicted * weights, np.maximum(predicted, 0))
        lower, upper = self.constraints.variable_bounds
        x = np.minimum(np.maximum(now.x + direction.step, lower), upper)
        return Iterates(x, multipliers), error, direction.definite & np.isfinite(cost)


def is_worth_taping(model: PointModel, samples: float) -> bool:
    return samples >= _FEWEST_TO_TAPE and can_be_taped(model)
