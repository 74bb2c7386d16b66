"""What the batched methods cost, from counts of their work. No clock is read.

Each figure is in microseconds on the machine of docs/performance.md. Only their ratios decide
between the methods.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from uqdesign.model import PointModel
from uqdesign.solvers.compiled._functions import PointFunctions
from uqdesign.solvers.compiled.batches._matrix import Pattern

# Directions that a sample takes, its share of the fallbacks included.
_DIRECTIONS = 8
# A direction has this many instructions for each of the model's own, besides its factorisation.
_DERIVATIVES = 12
# For a taped instruction: to write it, to call it for a chunk of samples, and for one sample.
_TO_TAPE, _TO_CALL, _TAPED = 8.0, 0.6, 1.2e-3
# In numbers: an instruction, a variable's column, and a multiplication in the factorisation.
_INTERPRETED, _A_COLUMN, _A_MULTIPLICATION = 3e-3, 1.0, 1e-3
# Shared factors leave a sample this share of its directions.
_LEFT_BY_CHORDS = 0.5
# More multiplications in one factorisation take too much memory to write out.
_MOST_TAPED_WORK = 1_000_000
# The samples that a tape is called for at once, as a rule.
_CHUNK = 2048


class Cost(NamedTuple):
    set_up: float
    a_sample: float

    def of(self, samples: float) -> float:
        return self.set_up + samples * self.a_sample


def taped_cost(model: PointModel) -> Cost:
    point = PointFunctions.of(model)
    work = model.graph.keep((_taped_work, point), lambda: _taped_work(point))
    if work > _MOST_TAPED_WORK:
        return Cost(math.inf, math.inf)
    instructions = _DERIVATIVES * point.instructions + work
    return Cost(_TO_TAPE * instructions, _DIRECTIONS * instructions * (_TAPED + _TO_CALL / _CHUNK))


def factored_cost(model: PointModel) -> Cost:
    point = PointFunctions.of(model)
    direction = _INTERPRETED * _DERIVATIVES * point.instructions + _A_COLUMN * (
        point.width + point.height
    )
    direction += _A_MULTIPLICATION * Pattern.of(model).work
    return Cost(0.0, _DIRECTIONS * direction * (_LEFT_BY_CHORDS if model.is_large else 1))


def _taped_work(point: PointFunctions) -> float:
    _, rows, columns = point.jacobian
    # A row makes a dense block of the matrix.
    if (least := (np.bincount(rows).astype(float) ** 3).sum() / 3) > _MOST_TAPED_WORK:
        return float(least)
    jacobian = ca.Sparsity.triplet(point.height, point.width, rows.tolist(), columns.tolist())
    hessian = ca.Sparsity.triplet(
        point.width, point.width, *(k.tolist() for k in point.hessian[1:])
    )
    pattern = ca.mtimes(jacobian.T, jacobian) + hessian + hessian.T + ca.Sparsity.diag(point.width)
    return float((np.diff(pattern.ldl(True)[0].T.colind()) ** 2).sum())
