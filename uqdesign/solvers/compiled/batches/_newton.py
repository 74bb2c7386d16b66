"""Active-set Newton steps, and the optimality test by which alone a sample is accepted."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from uqdesign.solvers.compiled.batches._system import (
    DELTA,
    EPSILON,
    BySample,
    Constraints,
    Iterates,
    KktInput,
    Stepper,
    columns,
    squared_norms,
)
from uqdesign.support import Array

# For each scaled residual: stationarity, feasibility and the multipliers' signs.
_TOLERANCE = 1e-9
# In a stiff model round-off keeps them above that. Once they have stopped falling, they need only
# meet what the library solver is held to: no residual above the first, no row missed by the second.
_AT_ROUND_OFF, _ROWS_AT_ROUND_OFF = 1e-7, 1e-8
# From a nearby optimum it takes about four steps, and three times that in a stiff model.
_MOST_STEPS = 25
# It is given up after the first figure, if it has not halved its least error in the second.
_LEAST_STEPS, _PATIENCE = 10, 3
# A step has left its valley if the Lagrangian ends above its quadratic model by this share of that
# model's terms, which is a quarter of the predicted fall, and by more than the second figure.
_OFF_THE_MODEL, _IMMATERIAL = 0.19, 1e-6
# A step of more sizes than these is cut short, this far past the first constraint that it meets.
_FAR, _FAR_IF_LINEAR, _PAST = 1.0, 100.0, 1e-7
# Samples are stepped this many at a time, to stay in the cache. Their stragglers go on together.
_BLOCK = 8192
# Clipping by more than this changes a step.
_BENT = 10 * _PAST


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
    steps: Array
    least_error: Array
    idle_steps: Array
    last_multipliers: Array
    ceiling: Array
    """For the Lagrangian here, under the last step's multipliers."""


def newton(stepper: Stepper, parameters: Array, start: Iterates, stepped: bool = False) -> Batch:
    """Unless `stepped`, a start takes a step: on a nearly flat cost it could pass for optimal."""
    count, (x, multipliers) = parameters.shape[1], vars(start).values()
    batch, unknown = Batch(start.copy(), *np.zeros((2, count), bool)), np.full(count, np.inf)
    none = np.zeros(count, int)
    run = _Run(
        np.arange(count), parameters, x, multipliers, none, unknown, none, multipliers, unknown
    )
    if count > _BLOCK:
        blocks = np.array_split(np.arange(count), math.ceil(count / _BLOCK))
        rests = [
            _advance(stepper, run[b[0] : b[-1] + 1], batch, stepped, _BLOCK // 8) for b in blocks
        ]
        run = functools.reduce(_Run.followed_by, rests)
    _advance(stepper, run, batch, stepped, 0)
    return batch


def _advance(stepper: Stepper, run: _Run, batch: Batch, stepped: bool, fewest: int) -> _Run:
    """Step, and record what is settled, until no more than the `fewest` samples are left."""
    while len(run.samples) > fewest:
        with np.errstate(all="ignore"):
            here = _Linearised(stepper, run)
            converged, strayed = (
                here.is_stationary() & (stepped | (run.steps > 0)),
                here.has_strayed(),
            )
            if len(passed := np.flatnonzero(converged & here.is_minimum() & ~strayed)):
                batch.iterates[run.samples[passed]] = Iterates(run.x, run.multipliers)[passed]
                batch.accepted[run.samples[passed]] = True
            batch.strayed[run.samples[strayed]] = True
            patience = np.where(here.idle_steps < _PATIENCE, _MOST_STEPS, _LEAST_STEPS)
            going = ~converged & ~strayed & np.isfinite(here.error) & (run.steps + 1 < patience)
            run = here.stepped() if going.any() else run
        run = run if going.all() else run[going]
    return run


def active_set(constraints: Constraints, multipliers: Array, residuals: Array) -> Array:
    active = multipliers + residuals > _TOLERANCE
    active[: constraints.equalities] = True
    return active


def estimated_multipliers(stepper: Stepper, parameters: Array, x: Array, active: Array) -> Array:
    """Those that best make x stationary with these constraints active."""
    zeros, weights = np.zeros(active.shape), active / DELTA
    with np.errstate(all="ignore"):
        question = KktInput(x, parameters, zeros, weights, zeros, np.ones((1, x.shape[1])))
        return np.nan_to_num(weights * stepper.direction(question).change)


class _Linearised:
    """The optimality conditions at some iterates, and the Newton direction from there."""

    def __init__(self, stepper: Stepper, run: _Run) -> None:
        self._stepper, self._run, first = stepper, run, stepper.constraints.equalities
        self._residuals, self._cost = residuals, _ = stepper.residuals(run.x, run.parameters)
        self._active = active = active_set(stepper.constraints, run.multipliers, residuals)
        self._kept, self._weights = run.multipliers * active, active * (1 / DELTA)
        shift = np.full((1, len(run.samples)), EPSILON)
        question = KktInput(run.x, run.parameters, self._kept, self._weights, residuals, shift)
        self._direction = stepper.direction(question)
        self._missed = np.where(active, residuals, np.maximum(residuals, 0))
        self._dual_errors = self._direction.gradient, np.minimum(self._kept[first:], 0)
        self.error = np.sqrt(squared_norms(self._missed, *self._dual_errors))
        self.idle_steps = np.where(self.error < run.least_error / 2, 0, run.idle_steps + 1)

    def is_stationary(self) -> Array:
        errors = self._missed, *self._dual_errors
        near = np.flatnonzero(self.error < _AT_ROUND_OFF * math.sqrt(sum(map(len, errors))))
        rows, gradient, signs = (abs(columns(e, near)).max(axis=0, initial=0) for e in errors)
        dual, stationary = np.maximum(gradient, signs), np.zeros(len(self.error), bool)
        at_round_off = (
            (self.idle_steps[near] > 0) & (dual < _AT_ROUND_OFF) & (rows < _ROWS_AT_ROUND_OFF)
        )
        stationary[near] = (np.maximum(dual, rows) < _TOLERANCE) | at_round_off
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
        unclipped = run.x + length * direction.step
        x = np.minimum(np.maximum(unclipped, lower), upper)
        slope = length * _dot(direction.gradient, direction.step)
        # dxᵀ(H + εI)dx, by the system that the step solves.
        curvature = -length * slope - length**2 * _dot(gained, direction.change)
        model = self._cost + _dot(self._kept, self._residuals) + slope + curvature / 2
        ceiling = model + _OFF_THE_MODEL * (abs(slope) + abs(curvature)) + _IMMATERIAL
        # The model says nothing of a step that a bound has bent. Only a short one can be.
        ceiling[squared_norms(x - unclipped) > _BENT**2] = np.inf
        least = np.fmin(self.error, run.least_error)
        return _Run(
            run.samples,
            run.parameters,
            x,
            multipliers,
            run.steps + 1,
            least,
            self.idle_steps,
            self._kept,
            ceiling,
        )

    def _length(self) -> Array:
        """A long step, as along a flat direction, stops just past the first constraint."""
        length = np.ones(len(self.error))
        reach = _FAR_IF_LINEAR if self._stepper.is_linear else _FAR
        if len(far := np.flatnonzero(abs(self._direction.step).max(axis=0) > reach)):
            slack, change = -self._residuals[:, far], self._direction.change[:, far]
            meets = ~self._active[:, far] & (change > 0)
            room = np.where(meets, (np.maximum(slack, 0) + _PAST) / change, 1.0)
            length[far] = room.min(axis=0, initial=1.0)
        return length


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
