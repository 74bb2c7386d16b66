"""Active-set Newton steps, and the optimality test by which alone a sample is accepted."""

import math
from dataclasses import dataclass
from functools import partial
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
    blocks_of,
    columns,
    squared_norms,
)
from uqdesign.support import Array, on_threads

# A sample is stationary when every scaled residual is under this: the Lagrangian's gradient, the
# constraints, and any multiplier of the wrong sign.
_TOLERANCE = 1e-9
# In a stiff model, round-off keeps the residuals above that. Once they have stopped falling, they
# need only meet what the single-sample solver is held to. This is for the gradient and multipliers.
_DUAL_TOLERANCE_AT_ROUND_OFF = 1e-7
# This is the same allowance for the constraints.
_PRIMAL_TOLERANCE_AT_ROUND_OFF = 1e-8
# From a nearby optimum it takes about four steps, and three times that in a stiff model.
_MOST_STEPS = 25
# A sample has stalled when this many steps in a row have failed to halve its least error.
_IDLE_STEPS_TO_STALL = 3
# A sample that has stalled is given up sooner, after this many steps in all.
_MOST_STEPS_IF_STALLED = 10
# A step has left its valley if the Lagrangian ends above its quadratic model by this share of that
# model's terms, which is a quarter of the predicted fall.
_OFF_THE_MODEL = 0.19
# The Lagrangian may end higher by this much besides, so that a tiny step is never judged to stray.
_IMMATERIAL_RISE = 1e-6
# A step that would break an inequality by more than this many of its sizes is cut short.
_LONG_STEP = 1.0
# A linear model's step is exact however far it goes, so it may break one by far more.
_LONG_STEP_IF_LINEAR = 100.0
# A long step ends this far past the first constraint that it meets, which so becomes active.
_PAST_THE_CONSTRAINT = 1e-7
# Clipping a step to the bounds has bent it if that moves it by more than this.
_BENT = 10 * _PAST_THE_CONSTRAINT
# In a start that has no multipliers, a constraint this near its bound is taken as active.
_ON_ITS_BOUND = 1e-6
# A block stops when this share of its samples is left. Those of all blocks then go on together.
_STRAGGLERS = 0.6


class Batch(NamedTuple):
    """The result of solving some samples."""

    iterates: Iterates
    """For a sample that was not accepted, its start."""
    accepted: Array
    strayed: Array
    """Whether it was given up because a step could have led into another valley."""


@dataclass
class _Run(BySample):
    """The samples that are still being stepped."""

    samples: Array
    """Their indices in the batch."""
    parameters: Array
    x: Array
    multipliers: Array
    steps: Array
    least_error: Array
    idle_steps: Array
    """How many steps in a row have failed to halve the least error."""
    last_multipliers: Array
    ceiling: Array
    """A Lagrangian above this, under `last_multipliers`, shows that the last step strayed."""


def newton(stepper: Stepper, parameters: Array, start: Iterates) -> Batch:
    """Solve each sample from its start by primal-dual active-set Newton steps.

    On a nearly flat cost, a start could pass for optimal without being so. Each sample must
    therefore take at least one step.
    """
    count = parameters.shape[1]
    batch = Batch(start.copy(), accepted=np.zeros(count, bool), strayed=np.zeros(count, bool))
    run = _Run(
        samples=np.arange(count),
        parameters=parameters,
        x=start.x,
        multipliers=start.multipliers,
        steps=np.zeros(count, int),
        least_error=np.full(count, np.inf),
        idle_steps=np.zeros(count, int),
        last_multipliers=start.multipliers,
        ceiling=np.full(count, np.inf),
    )
    while len(run.samples):
        blocks = [run[block] for block in blocks_of(stepper, len(run.samples))]
        share_left = _STRAGGLERS if len(blocks) > 1 else 0.0
        run = _Run.joined(on_threads(partial(_advance, stepper, batch, share_left), blocks))
    return batch


def _advance(stepper: Stepper, batch: Batch, share_left: float, run: _Run) -> _Run:
    """Step until at most this share of the samples is left, and return those.

    The others go in `batch`.
    """
    fewest = share_left * len(run.samples)
    while len(run.samples) > fewest:
        with np.errstate(all="ignore"):
            here = _Linearised(stepper, run)
            converged = here.is_stationary() & (run.steps > 0)
            strayed = here.has_strayed()
            passed = np.flatnonzero(converged & here.is_minimum() & ~strayed)
            if len(passed):
                batch.iterates[run.samples[passed]] = Iterates(run.x, run.multipliers)[passed]
                batch.accepted[run.samples[passed]] = True
            batch.strayed[run.samples[strayed]] = True
            stalled = here.idle_steps >= _IDLE_STEPS_TO_STALL
            most_steps = np.where(stalled, _MOST_STEPS_IF_STALLED, _MOST_STEPS)
            going = ~converged & ~strayed & np.isfinite(here.error) & (run.steps + 1 < most_steps)
            if going.any():
                run = here.stepped()
        if not going.all():
            run = run[going]
    return run


def is_stationary(primal: Array | float, dual: Array | float, has_stalled: Array | bool) -> Array:
    """The first-order test, on the largest residual of a constraint and of the other conditions."""
    at_round_off = (primal < _PRIMAL_TOLERANCE_AT_ROUND_OFF) & (dual < _DUAL_TOLERANCE_AT_ROUND_OFF)
    return (np.maximum(primal, dual) < _TOLERANCE) | (has_stalled & at_round_off)


def guessed(stepper: Stepper, parameters: Array, x: Array) -> Iterates:
    """Return iterates at an x that is thought to be optimal, with estimated multipliers."""
    reached = stepper.residuals(x, parameters)[0] > -_ON_ITS_BOUND
    reached[: stepper.constraints.equalities] = True
    zeros = np.zeros(reached.shape)
    return Iterates(x, estimated_multipliers(stepper, parameters, x, reached, zeros))


def estimated_multipliers(
    stepper: Stepper, parameters: Array, x: Array, active: Array, others: Array
) -> Array:
    """Return `others`, plus the multipliers of the active constraints that best make x stationary.

    With a shift of 1 and no residuals, the Newton system gives their least-squares estimate.
    """
    weights = active / DELTA
    shift = np.ones((1, x.shape[1]))
    with np.errstate(all="ignore"):
        kkt = KktInput(x, parameters, others, weights, np.zeros(active.shape), shift)
        return others + np.nan_to_num(weights * stepper.direction(kkt).change)


def _active_set(constraints: Constraints, multipliers: Array, residuals: Array) -> Array:
    """Return a mask of the equalities, and the inequalities with multiplier + residual > 0."""
    active = multipliers + residuals > _TOLERANCE
    active[: constraints.equalities] = True
    return active


class _Linearised:
    """The optimality conditions at some iterates, and the Newton direction from there."""

    def __init__(self, stepper: Stepper, run: _Run) -> None:
        self._stepper = stepper
        self._run = run
        residuals, self._cost = stepper.residuals(run.x, run.parameters)
        self._residuals = residuals
        active = _active_set(stepper.constraints, run.multipliers, residuals)
        self._active = active
        self._active_multipliers = run.multipliers * active
        self._weights = active * (1 / DELTA)
        shift = np.full((1, len(run.samples)), EPSILON)
        kkt = KktInput(
            run.x, run.parameters, self._active_multipliers, self._weights, residuals, shift
        )
        self._direction = stepper.direction(kkt)
        self._missed = np.where(active, residuals, np.maximum(residuals, 0))
        wrong_signs = np.minimum(self._active_multipliers[stepper.constraints.equalities :], 0)
        self._dual_errors = self._direction.gradient, wrong_signs
        self.error = np.sqrt(squared_norms(self._missed, *self._dual_errors))
        self.idle_steps = np.where(self.error < run.least_error / 2, 0, run.idle_steps + 1)

    def is_stationary(self) -> Array:
        """Return a mask of the samples that meet the first-order (KKT) conditions."""
        errors = (self._missed, *self._dual_errors)
        # The 2-norm is at hand, and rules out most samples before their largest residual is sought.
        residual_count = sum(map(len, errors))
        near = np.flatnonzero(self.error < _DUAL_TOLERANCE_AT_ROUND_OFF * math.sqrt(residual_count))
        primal, gradient, signs = (abs(columns(e, near)).max(axis=0, initial=0) for e in errors)
        stationary = np.zeros(len(self.error), bool)
        has_stalled = self.idle_steps[near] > 0
        stationary[near] = is_stationary(primal, np.maximum(gradient, signs), has_stalled)
        return stationary

    def is_minimum(self) -> Array:
        """Return a mask of the samples that pass the second-order test and have a finite cost."""
        return self._direction.definite & np.isfinite(self._cost)

    def has_strayed(self) -> Array:
        """Whether the last step went past where its model held, or the next would go uphill."""
        if self._stepper.is_linear:
            return np.zeros(len(self.error), bool)
        lagrangian = self._cost + _dot(self._run.last_multipliers, self._residuals)
        return (lagrangian > self._run.ceiling) | ~self._direction.definite

    def stepped(self) -> _Run:
        """Return the run after one step, with a ceiling by which to judge that step."""
        run = self._run
        direction = self._direction
        active = self._active
        gained = (self._residuals + direction.change) * self._weights
        length = self._length()
        # A constraint that the step would break gets a positive multiplier, and so becomes active.
        broken = np.maximum(self._residuals + length * direction.change, 0)
        multipliers = np.where(active, self._active_multipliers + length * gained, broken)
        lower, upper = self._stepper.constraints.variable_bounds
        unclipped = run.x + length * direction.step
        x = np.minimum(np.maximum(unclipped, lower), upper)
        slope = length * _dot(direction.gradient, direction.step)
        # dxᵀ(H + εI)dx, by the system that the step solves.
        curvature = -length * slope - length**2 * _dot(gained, direction.change)
        model = self._cost + _dot(self._active_multipliers, self._residuals) + slope + curvature / 2
        ceiling = model + _OFF_THE_MODEL * (abs(slope) + abs(curvature)) + _IMMATERIAL_RISE
        # The model says nothing of a step that a bound has bent. Only a short one can be.
        ceiling[squared_norms(x - unclipped) > _BENT**2] = np.inf
        return _Run(
            samples=run.samples,
            parameters=run.parameters,
            x=x,
            multipliers=multipliers,
            steps=run.steps + 1,
            least_error=np.fmin(self.error, run.least_error),
            idle_steps=self.idle_steps,
            last_multipliers=self._active_multipliers,
            ceiling=ceiling,
        )

    def _length(self) -> Array:
        """Return the share of its step that each sample takes.

        That is 1, except for a long step, as along a flat direction. There a ratio test stops it
        just past the first constraint that it meets.
        """
        length = np.ones(len(self.error))
        reach = _LONG_STEP_IF_LINEAR if self._stepper.is_linear else _LONG_STEP
        overshoots = self._residuals + self._direction.change
        inequalities = overshoots[self._stepper.constraints.equalities :]
        far = np.flatnonzero(inequalities.max(axis=0, initial=0) > reach)
        if len(far):
            slack = -self._residuals[:, far]
            change = self._direction.change[:, far]
            meets = ~self._active[:, far] & (change > 0)
            ratios = np.where(meets, (np.maximum(slack, 0) + _PAST_THE_CONSTRAINT) / change, 1.0)
            length[far] = ratios.min(axis=0, initial=1.0)
        return length


def _dot(a: Array, b: Array) -> Array:
    """Return the dot product of each column of `a` with the same column of `b`."""
    return np.einsum("ij,ij->j", a, b)
