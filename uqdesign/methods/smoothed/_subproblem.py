"""The step of a quadratic program: least cost by a quadratic model, within linear constraints."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import linprog, nnls

from uqdesign.methods.smoothed._tangents import Cuts
from uqdesign.support import Array

# With its rows normalised, the dual of a feasible problem leaves a larger residual than this.
_INFEASIBLE = 1e-12
# Of the box's width: constraints that cannot be met are relaxed by this much more than they must.
_SPARE = 1e-7


class Step(NamedTuple):
    change: Array
    multipliers: Array
    """One for each slack."""


def quadratic_step(gradient: Array, hessian: Array, cuts: Cuts, box: Array, weights: Array) -> Step:
    """Minimise gradient·p + ½ pᵀ·hessian·p in the box, under the cuts.

    If those cannot hold, the slacks first give way by as little as they can, by these weights.
    """
    owners, slack, slopes, _ = cuts
    size, count = len(gradient), len(weights)
    step = _least_distance(gradient, hessian, slack, slopes, box)
    if step is not None:
        return Step(step.change, np.bincount(owners, step.multipliers, count))
    least = linprog(
        np.r_[np.zeros(size), weights],
        A_ub=np.c_[-slopes, -np.eye(count)[owners]],
        b_ub=slack,
        bounds=np.r_[box.T, np.tile([0, np.inf], (count, 1))],
    )
    nearest = np.clip(least.x[:size], *box) if least.success else np.zeros(size)
    missed = np.maximum(-cuts.predicted(nearest, count), 0)[owners]
    spare = (missed > 0) * _SPARE * (np.abs(slopes) @ np.ptp(box, axis=0))
    step = _least_distance(gradient, hessian, slack + missed + spare, slopes, box)
    # The multipliers of a problem with so little room say nothing of the real one.
    return Step(nearest if step is None else step.change, np.zeros(count))


def _least_distance(
    gradient: Array, hessian: Array, slack: Array, slopes: Array, box: Array
) -> Step | None:
    """By Lawson and Hanson's reduction to non-negative least squares. None if it is infeasible.

    With hessian = L·Lᵀ, the optimum is the feasible z = Lᵀ·(p − free) that is nearest to zero,
    where `free` is the optimum with no constraints.
    """
    size = len(gradient)
    root = linalg.cholesky(hessian, lower=True)
    free = -linalg.cho_solve((root, True), gradient)
    rows = np.vstack([slopes, np.eye(size), -np.eye(size)])
    needed = np.r_[-slack, box[0], -box[1]] - rows @ free
    columns = linalg.solve_triangular(root, rows.T, lower=True)
    norms = np.linalg.norm(columns, axis=0)
    if (needed[norms == 0] > 0).any():
        return None
    norms[norms == 0] = 1.0
    distance = (needed / norms).max()
    if distance <= 0:
        return Step(free, np.zeros(len(slack)))
    matrix = np.vstack([columns, needed / distance]) / norms
    target = np.r_[np.zeros(size), 1.0]
    dual = nnls(matrix, target, maxiter=30 * len(needed))[0]
    residual = matrix @ dual - target
    if -residual[-1] < _INFEASIBLE:
        return None
    factor = distance / -residual[-1]
    change = free + linalg.solve_triangular(root.T, factor * residual[:-1])
    return Step(np.clip(change, *box), (factor * dual / norms)[: len(slack)])
