"""Active-set Newton steps, and the optimality test by which alone a sample is accepted."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from uqdesign.solvers.compiled.batches._system import (
    DELTA,
    EPSILON,
    BySample,
    Constraints,
    Iterates,
    Question,
    Stepper,
    squared_norms,
)
from uqdesign.support import Array

# The norm of the scaled residuals: stationarity, feasibility and the multipliers' signs.
_TOLERANCE = 1e-9
# In a stiff model round-off keeps them above that. Once they have stopped falling, they need only
# meet what the library solver is held to: no residual above the first, no row missed by the second.
_AT_ROUND_OFF, _ROWS_AT_ROUND_OFF = 1e-7, 1e-8
# From a nearby optimum it takes about four steps, and three times that in a stiff model.
_MOST_STEPS = 25
# After this many steps that fail to halve the least error, the active set is going in circles.
_PATIENCE = 4
# A step has left its valley if the Lagrangian ends above its quadratic model by this share of that
# model's terms, which is a quarter of the predicted fall, and by more than the second figure.
_OFF_THE_MODEL, _IMMATERIAL = 0.19, 1e-6
# A step of more sizes than the first is cut short, the second figure past the first constraint.
_FAR, _PAST = 100.0, 1e-7


class Batch(NamedTuple):
    iterates: Iterates
    """For a sample that was not accepted, its start."""
    accepted: Array
    strayed: Array
    """Whether it was given up because a step could have led into another valley."""


@dataclass
class _Run(BySample):
    """The samples that are still being stepped."""

    samples: Array
    parameters: Array
    x: Array
    multipliers: Array
    least_error: Array
    idle_steps: Array
    last_multipliers: Array
    ceiling: Array
    """For the Lagrangian here, under the last step's multipliers."""


def newton(stepper: Stepper, parameters: Array, start: Iterates, stepped: bool = False) -> Batch:
    """Unless `stepped`, a start takes a step: on a nearly flat cost it could pass for optimal."""
    count, (x, multipliers) = parameters.shape[1], vars(start).values()
    batch, unknown = Batch(start.copy(), *np.zeros((2, count), bool)), np.full(count, np.inf)
    run = _Run(
        np.arange(count), parameters, x, multipliers, unknown, np.zeros(count), multipliers, unknown
    )
    for taken in range(_MOST_STEPS):
        if not len(run.samples):
            break
        with np.errstate(all="ignore"):
            here = _Linearised(stepper, run)
            converged, strayed = here.is_stationary() & (stepped or taken > 0), here.has_strayed()
            following = here.stepped()
        if len(passed := np.flatnonzero(converged & here.is_minimum() & ~strayed)):
            batch.iterates[run.samples[passed]] = Iterates(run.x, run.multipliers)[passed]
            batch.accepted[run.samples[passed]] = True
        batch.strayed[run.samples[strayed]] = True
        going = ~converged & ~strayed & np.isfinite(here.error) & (following.idle_steps < _PATIENCE)
        run = following if going.all() else following[going]
    return batch


def active_set(constraints: Constraints, multipliers: Array, residuals: Array) -> Array:
    active = multipliers + residuals > _TOLERANCE
    active[: constraints.equalities] = True
    return active


def estimated_multipliers(stepper: Stepper, parameters: Array, x: Array, active: Array) -> Array:
    """Those that best make x stationary with these constraints active."""
    zeros, weights = np.zeros(active.shape), active / DELTA
    with np.errstate(all="ignore"):
        question = Question(x, parameters, zeros, weights, zeros, np.ones((1, x.shape[1])))
        return np.nan_to_num(weights * stepper.direction(question).change)


class _Linearised:
    """The optimality conditions at some iterates, and the Newton direction from there."""

    def __init__(self, stepper: Stepper, run: _Run) -> None:
        self._stepper, self._run, first = stepper, run, stepper.constraints.equalities
        self._residuals, self._cost = residuals, _ = stepper.residuals(run.x, run.parameters)
        self._active = active = active_set(stepper.constraints, run.multipliers, residuals)
        self._kept, self._weights = run.multipliers * active, active * (1 / DELTA)
        shift = np.full((1, len(run.samples)), EPSILON)
        question = Question(run.x, run.parameters, self._kept, self._weights, residuals, shift)
        self._direction = stepper.direction(question)
        self._missed = np.maximum(residuals, -residuals * active)
        self._dual_errors = self._direction.gradient, np.minimum(self._kept[first:], 0)
        self.error = np.sqrt(squared_norms(self._missed, *self._dual_errors))
        self._idle = ~(self.error < run.least_error / 2)

    def is_stationary(self) -> Array:
        stationary = self.error < _TOLERANCE
        stalled = np.flatnonzero(self._idle & ~stationary)
        dual = np.abs(np.vstack([errors[:, stalled] for errors in self._dual_errors])).max(axis=0)
        rows = self._missed[:, stalled].max(axis=0, initial=0)
        stationary[stalled] = (dual < _AT_ROUND_OFF) & (rows < _ROWS_AT_ROUND_OFF)
        return stationary

    def is_minimum(self) -> Array:
        return self._direction.definite & np.isfinite(self._cost)

    def has_strayed(self) -> Array:
        """Whether the last step went past where its model held, or the next would go uphill."""
        if self._stepper.is_linear:
            return np.zeros(len(self.error), bool)
        lagrangian = self._cost + _dot(self._run.last_multipliers, self._residuals)
        return (lagrangian > self._run.ceiling) | ~self._direction.definite

    def stepped(self) -> _Run:
        run, direction, active = self._run, self._direction, self._active
        gained = (self._residuals + direction.change) * self._weights
        length = self._length()
        # A constraint that the step would break gets a positive multiplier, and so becomes active.
        broken = np.maximum(self._residuals + length * direction.change, 0)
        multipliers = np.where(active, self._kept + length * gained, broken)
        lower, upper = self._stepper.constraints.variable_bounds
        x = np.minimum(np.maximum(run.x + length * direction.step, lower), upper)
        slope = _dot(direction.gradient, x - run.x)
        # dxᵀ(H + εI)dx, by the system that the step solves.
        curvature = -(length**2) * (
            _dot(direction.gradient, direction.step) + _dot(gained, direction.change)
        )
        model = self._cost + _dot(self._kept, self._residuals) + slope + curvature / 2
        ceiling = model + _OFF_THE_MODEL * (abs(slope) + abs(curvature)) + _IMMATERIAL
        least, idle_steps = np.fmin(self.error, run.least_error), (run.idle_steps + 1) * self._idle
        return _Run(
            run.samples, run.parameters, x, multipliers, least, idle_steps, self._kept, ceiling
        )

    def _length(self) -> Array:
        """A step along a flat direction is all but endless. It stops past the first constraint."""
        length = np.ones(len(self.error))
        if len(far := np.flatnonzero(abs(self._direction.step).max(axis=0) > _FAR)):
            slack, change = -self._residuals[:, far], self._direction.change[:, far]
            meets = ~self._active[:, far] & (change > 0)
            room = np.where(meets, (np.maximum(slack, 0) + _PAST) / change, 1.0)
            length[far] = room.min(axis=0, initial=1.0)
        return length


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
