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

# About three times what a linear model takes.
_MOST_STEPS = 60
# At the start: the barrier, the least distance from a bound, and the least slack of a row.
_FIRST_BARRIER, _FIRST_MARGIN, _FIRST_SLACK = 1e-2, 1e-2, 1e-1
# A step goes at most this share of the way to a bound.
_TO_THE_BOUNDARY = 0.995
# After a full step, the barrier falls to this share of the gap.
_LEAST_CENTRING = 0.03
# After a short one it stays above this share of the residuals, or the iterates stick to bounds.
_BARRIER_FLOOR = 1e-3
# The active set is plain at this squared error, in which the gap has this weight.
_PLAIN, _GAP_WEIGHT = 1e-15, 1e4
_LEAST_BARRIER = 1e-11
# Squared multipliers beyond this show constraints that cannot hold together.
_DIVERGED = 1e16
# Where the matrix is not definite, its shift rises by this factor, from at least the second figure.
_SHIFT_FACTOR, _LEAST_RAISED_SHIFT = 10, 1e-3


@dataclass
class _Path(BySample):
    x: Array
    parameters: Array
    multipliers: Array
    slacks: Array
    """Of the inequalities."""
    barrier: Array
    shift: Array


def end_of_path(stepper: Stepper, parameters: Array, x: Array) -> Iterates:
    """Iterates with the multipliers of inactive constraints at zero. NaN where the path is lost."""
    path, first = _start(stepper, parameters, x), stepper.constraints.equalities
    ends = Iterates(np.full_like(x, np.nan), np.full_like(path.multipliers, np.nan))
    live = np.arange(x.shape[1])
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        path, error = _step(stepper, path)
        if (plain := error < _PLAIN).any():
            end = path[plain]
            end.multipliers[first:] *= end.multipliers[first:] >= end.slacks
            ends[live[plain]] = Iterates(end.x, end.multipliers)
        going = ~plain & np.isfinite(error) & (squared_norms(path.multipliers) < _DIVERGED)
        if not going.all():
            path, live = path[going], live[going]
    return ends


def _start(stepper: Stepper, parameters: Array, x: Array) -> _Path:
    constraints, count = stepper.constraints, x.shape[1]
    (lower, upper), first = constraints.variable_bounds, constraints.equalities
    margin = np.minimum(_FIRST_MARGIN, (upper - lower) / 4)
    x = np.clip(x, lower + margin, upper - margin)
    slacks = -stepper.residuals(x, parameters)[0][first:]
    of_rows = constraints.sources[first:] < constraints.rows
    slacks[of_rows] = np.maximum(slacks[of_rows], _FIRST_SLACK)
    multipliers = np.vstack([np.zeros((first, count)), _FIRST_BARRIER / slacks])
    barrier, shift = np.full(count, _FIRST_BARRIER), np.full((1, count), EPSILON)
    return _Path(x, parameters, multipliers, slacks, barrier, shift)


def _step(stepper: Stepper, path: _Path) -> tuple[_Path, Array]:
    """The next point of the path, and the squared error."""
    first, s = stepper.constraints.equalities, path.slacks
    residuals, z = stepper.residuals(path.x, path.parameters)[0], path.multipliers[first:]
    h, g = residuals[:first], residuals[first:]
    weights = np.vstack([np.full_like(h, 1 / DELTA), z / (s + DELTA * z)])
    centred = np.vstack([h, g + path.barrier / z])
    question = KktInput(path.x, path.parameters, path.multipliers, weights, centred, path.shift)
    direction = stepper.direction(question)
    dy, dz = np.vsplit(weights * (centred + direction.change), [first])
    ds = (path.barrier - s * dz) / z - s
    # Where the model is not linear, no variable moves by more than one and its own magnitude.
    reach = 0.0 if stepper.is_linear else (abs(direction.step) / (1 + abs(path.x))).max(axis=0)
    primal, dual = (
        direction.definite
        / np.maximum(reach, (-move / at).max(axis=0, initial=0) / _TO_THE_BOUNDARY).clip(1)
        for move, at in ((ds, s), (dz, z))
    )
    slacks, z = s + primal * ds, z + dual * dz
    gap, shortfall = (slacks * z).sum(axis=0) / max(len(z), 1), 1 - np.minimum(primal, dual)
    infeasibility = squared_norms(direction.gradient, h, g + s)
    floor = np.minimum(path.barrier, _BARRIER_FLOOR * shortfall * np.sqrt(infeasibility))
    barrier = np.maximum(np.maximum(shortfall**2, _LEAST_CENTRING) * gap, floor)
    shift = np.where(
        direction.definite,
        np.maximum(path.shift / _SHIFT_FACTOR, EPSILON),
        np.maximum(path.shift * _SHIFT_FACTOR, _LEAST_RAISED_SHIFT),
    )
    multipliers = np.vstack([path.multipliers[:first] + primal * dy, z])
    x, barrier = path.x + primal * direction.step, barrier.clip(_LEAST_BARRIER)
    error = infeasibility + _GAP_WEIGHT * gap**2
    return _Path(x, path.parameters, multipliers, slacks, barrier, shift), error
