"""An interior-point method, which finds the active set where Newton steps could not."""

from dataclasses import dataclass

import numpy as np

from uqdesign.solvers.compiled.batches._system import (
    DELTA,
    EPSILON,
    BySample,
    Iterates,
    KktInput,
    Stepper,
    squared_norms,
)
from uqdesign.support import Array

# This is about three times the steps that a linear model takes.
_MOST_STEPS = 60
# The barrier starts small, because the problem is scaled and the start is as a rule near.
_FIRST_BARRIER = 1e-2
# A start must be interior, so each variable is moved at least this far inside its bounds.
_FIRST_MARGIN = 1e-2
# The start may break a row, so each row's slack starts at no less than this.
_FIRST_SLACK = 1e-1
# A step goes at most this share of the way to a bound, so that the iterates stay interior.
_TO_THE_BOUNDARY = 0.995
# After a full step, the barrier falls to this share of the complementarity gap.
_LEAST_CENTRING = 0.03
# After a short step, the barrier stays above this share of the residuals, or the iterates would
# stick to their bounds.
_BARRIER_FLOOR = 1e-3
# Below this squared error, the active set can be read off the slacks and multipliers.
_SQUARED_ERROR_AT_END = 1e-15
# The squared gap has this weight in that error, since the gap is what blurs the active set.
_GAP_WEIGHT = 1e4
# The barrier stays above this, which keeps the slacks and multipliers away from zero.
_LEAST_BARRIER = 1e-11
# Squared multipliers beyond this show constraints that cannot hold together.
_DIVERGED = 1e16
# The matrix's shift ε rises by this factor where it is not definite, and falls by it where it is.
_SHIFT_FACTOR = 10
# A shift that has to rise goes to at least this, which saves the steps up from ε.
_LEAST_RAISED_SHIFT = 1e-3


@dataclass
class _Path(BySample):
    """Each sample's current point on its central path."""

    x: Array
    parameters: Array
    multipliers: Array
    slacks: Array
    """One for each inequality."""
    barrier: Array
    shift: Array


def end_of_path(stepper: Stepper, parameters: Array, x: Array) -> Iterates:
    """Follow each sample's central path from x, by a primal-dual interior-point method.

    Return the iterates at its end, with the multipliers of inactive constraints set to zero. They
    are NaN for a sample that does not get there.
    """
    path = _start(stepper, parameters, x)
    equalities = stepper.constraints.equalities
    ends = Iterates(np.full_like(x, np.nan), np.full_like(path.multipliers, np.nan))
    live = np.arange(x.shape[1])
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        path, error = _step(stepper, path)
        arrived = error < _SQUARED_ERROR_AT_END
        if arrived.any():
            end = path[arrived]
            is_active = end.multipliers[equalities:] >= end.slacks
            end.multipliers[equalities:] *= is_active
            ends[live[arrived]] = Iterates(end.x, end.multipliers)
        going = ~arrived & np.isfinite(error) & (squared_norms(path.multipliers) < _DIVERGED)
        if not going.all():
            path = path[going]
            live = live[going]
    return ends


def _start(stepper: Stepper, parameters: Array, x: Array) -> _Path:
    """Return an interior point near x, at which each slack times its multiplier is the barrier."""
    constraints = stepper.constraints
    equalities = constraints.equalities
    count = x.shape[1]
    lower, upper = constraints.variable_bounds
    margin = np.minimum(_FIRST_MARGIN, (upper - lower) / 4)
    x = np.clip(x, lower + margin, upper - margin)
    residuals, _ = stepper.residuals(x, parameters)
    slacks = -residuals[equalities:]
    of_rows = constraints.sources[equalities:] < constraints.rows
    slacks[of_rows] = np.maximum(slacks[of_rows], _FIRST_SLACK)
    multipliers = np.vstack([np.zeros((equalities, count)), _FIRST_BARRIER / slacks])
    barrier = np.full(count, _FIRST_BARRIER)
    shift = np.full((1, count), EPSILON)
    return _Path(x, parameters, multipliers, slacks, barrier, shift)


def _step(stepper: Stepper, path: _Path) -> tuple[_Path, Array]:
    """Take one Newton step on the barrier problem. Return the next point and the squared error.

    In the usual notation, the equalities are h = 0, with multipliers y. The inequalities are
    g + s = 0, with slacks s and multipliers z.
    """
    equalities = stepper.constraints.equalities
    residuals, _ = stepper.residuals(path.x, path.parameters)
    h = residuals[:equalities]
    g = residuals[equalities:]
    y = path.multipliers[:equalities]
    z = path.multipliers[equalities:]
    s = path.slacks

    weights = np.vstack([np.full_like(h, 1 / DELTA), z / (s + DELTA * z)])
    centred = np.vstack([h, g + path.barrier / z])
    kkt = KktInput(path.x, path.parameters, path.multipliers, weights, centred, path.shift)
    direction = stepper.direction(kkt)
    dy, dz = np.vsplit(weights * (centred + direction.change), [equalities])
    ds = (path.barrier - s * dz) / z - s

    # Where the model is not linear, no variable moves by more than one plus its own magnitude.
    reach = 0.0 if stepper.is_linear else (abs(direction.step) / (1 + abs(path.x))).max(axis=0)
    primal = _step_length(s, ds, reach, direction.definite)
    dual = _step_length(z, dz, reach, direction.definite)
    next_x = path.x + primal * direction.step
    next_s = s + primal * ds
    next_z = z + dual * dz
    multipliers = np.vstack([y + primal * dy, next_z])

    # The further the step fell short of a full one, the less the barrier falls.
    gap = (next_s * next_z).sum(axis=0) / max(len(z), 1)
    shortfall = 1 - np.minimum(primal, dual)
    infeasibility = squared_norms(direction.gradient, h, g + s)
    floor = np.minimum(path.barrier, _BARRIER_FLOOR * shortfall * np.sqrt(infeasibility))
    centring = np.maximum(shortfall**2, _LEAST_CENTRING)
    barrier = np.maximum(centring * gap, floor).clip(_LEAST_BARRIER)

    shift = np.where(
        direction.definite,
        np.maximum(path.shift / _SHIFT_FACTOR, EPSILON),
        np.maximum(path.shift * _SHIFT_FACTOR, _LEAST_RAISED_SHIFT),
    )
    error = infeasibility + _GAP_WEIGHT * gap**2
    return _Path(next_x, path.parameters, multipliers, next_s, barrier, shift), error


def _step_length(positive: Array, move: Array, reach: Array | float, definite: Array) -> Array:
    """Return the share of a step that keeps these values positive: the fraction-to-boundary rule.

    It is at most 1 and at most 1/`reach`. It is 0 where the matrix was not definite.
    """
    overshoot = (-move / positive).max(axis=0, initial=0) / _TO_THE_BOUNDARY
    return definite / np.maximum(reach, overshoot).clip(1)
