"""Many small quadratic programs at once, by an interior-point method on arrays.

    minimise  slope·p + p·curvature·p / 2 + Σ penalty·max(0, −(margin + jacobian·p))

A library would take one call for each, and a design solves about a million.
"""

from typing import NamedTuple

import numpy as np

from uqdesign.support import Array

_MOST_STEPS = 30
# The mean product of a slack and its multiplier at which all are done.
_GAP = 1e-9
# A step goes this share of the way to the boundary at most.
_TO_THE_BOUNDARY = 0.995
# Of the gap: what the next step aims for, at least.
_LEAST_CENTRING = 0.02


class Solved(NamedTuple):
    steps: Array
    multipliers: Array


def least_within(
    slopes: Array, curvatures: Array, margins: Array, jacobians: Array, penalties: Array, box: Array
) -> Solved:
    """The first axis of each array runs over the programs. `box` has the least and greatest p."""
    count, size = slopes.shape
    walls = np.broadcast_to(np.r_[np.eye(size), -np.eye(size)], (count, 2 * size, size))
    # A wall is one more row, with a penalty that no other can outweigh.
    strength = 10 * (np.abs(slopes) + penalties @ np.abs(jacobians) + 1)
    rows = np.concatenate([jacobians, walls], axis=1)
    found = _solved(
        slopes,
        curvatures,
        np.c_[margins, -box[0], box[1]],
        rows,
        np.c_[np.broadcast_to(penalties, margins.shape), strength, strength],
    )
    return Solved(np.clip(found.steps, *box), found.multipliers[:, : margins.shape[1]])


def _solved(
    slopes: Array, curvatures: Array, margins: Array, rows: Array, penalties: Array
) -> Solved:
    """A row's `room` pairs with its multiplier, and its `miss` with what is left of its penalty."""
    columns = np.ascontiguousarray(rows.swapaxes(1, 2))
    steps = np.zeros(slopes.shape)
    multipliers = np.minimum(penalties / 2, 1.0)
    miss = np.maximum(-margins, 0) + 0.3 / (penalties - multipliers)
    room = np.maximum(margins + miss, 0.1)
    length = np.full((len(steps), 1), 0.7)
    for _ in range(_MOST_STEPS):
        spare = penalties - multipliers
        gap = (room * multipliers + miss * spare).mean(axis=1, keepdims=True) / 2
        if gap.max() < _GAP:
            break
        aim = np.maximum(np.maximum(1 - length, _LEAST_CENTRING) * gap / 2, _GAP / 2)
        stiffness = 1 / (miss / spare + room / multipliers)
        wanted = aim / multipliers - aim / spare - margins - _times(rows, steps)
        matrix = curvatures + (columns * stiffness[:, None, :]) @ rows
        force = _times(columns, multipliers + stiffness * wanted) - slopes
        force -= _times(curvatures, steps)
        change = np.linalg.solve(matrix, force[:, :, None])[:, :, 0]
        rise = stiffness * (wanted - _times(rows, change))
        # Each of these is a relative change, which must stay above −1.
        in_multipliers, in_spare = rise / multipliers, -rise / spare
        in_room = aim / (multipliers * room) - 1 - in_multipliers
        in_miss = aim / (spare * miss) - 1 - in_spare
        falls = np.minimum(np.minimum(in_multipliers, in_spare), np.minimum(in_room, in_miss))
        length = _TO_THE_BOUNDARY / np.maximum(-falls.min(axis=1, keepdims=True), _TO_THE_BOUNDARY)
        steps = steps + length * change
        multipliers = np.minimum(multipliers + length * rise, penalties * (1 - 1e-15))
        room, miss = room * (1 + length * in_room), miss * (1 + length * in_miss)
    return Solved(steps, multipliers)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ijk,ik->ij", matrices, vectors)
