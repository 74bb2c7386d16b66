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

# A sample takes about this many directions, its share of the fallbacks included.
_DIRECTIONS_PER_SAMPLE = 8
# A direction has this many instructions for each of the model's own, besides its factorisation.
_DERIVATIVE_INSTRUCTIONS = 12

# The taped method. Writing one instruction to the tape takes this long, once.
_TIME_TO_TAPE = 8.0
# The numpy call for one taped instruction takes this long, however many samples it is for.
_TIME_TO_CALL = 0.6
# One taped instruction then takes this long for each sample.
_TIME_TAPED = 1.2e-3
# A tape is called for about this many samples at once, which share the time of each call.
_SAMPLES_PER_CALL = 2048
# More multiplications in one factorisation take too much memory to write out.
_MOST_TAPED_WORK = 1_000_000

# The method that factorises in numbers. CasADi takes this long to interpret one instruction.
_TIME_INTERPRETED = 3e-3
# Assembling and solving the sparse system takes this long for each variable and each row.
_TIME_PER_COLUMN = 1.0
# One multiplication in the factorisation takes this long.
_TIME_PER_MULTIPLICATION = 1e-3
# In a large model, chord steps with shared factors leave a sample this share of its directions.
_LEFT_BY_CHORDS = 0.5


class Cost(NamedTuple):
    """The time of a method, in microseconds: once to set it up, and then for each sample."""

    set_up: float
    a_sample: float

    def of(self, samples: float) -> float:
        return self.set_up + samples * self.a_sample


def taped_cost(model: PointModel) -> Cost:
    """Return the cost of `TapedSystem`, which is infinite if the model is too large to tape."""
    point = PointFunctions.of(model)
    work = model.graph.keep((_taped_work, point), lambda: _taped_work(point))
    if work > _MOST_TAPED_WORK:
        return Cost(math.inf, math.inf)
    instructions = _DERIVATIVE_INSTRUCTIONS * point.instructions + work
    per_instruction = _TIME_TAPED + _TIME_TO_CALL / _SAMPLES_PER_CALL
    return Cost(
        set_up=_TIME_TO_TAPE * instructions,
        a_sample=_DIRECTIONS_PER_SAMPLE * instructions * per_instruction,
    )


def factored_cost(model: PointModel) -> Cost:
    """Return the cost of `FactoredSystem`."""
    point = PointFunctions.of(model)
    evaluating = _TIME_INTERPRETED * _DERIVATIVE_INSTRUCTIONS * point.instructions
    assembling = _TIME_PER_COLUMN * (point.width + point.height)
    factorising = _TIME_PER_MULTIPLICATION * Pattern.of(model).work
    a_sample = _DIRECTIONS_PER_SAMPLE * (evaluating + assembling + factorising)
    if model.is_large:
        a_sample *= _LEFT_BY_CHORDS
    return Cost(set_up=0.0, a_sample=a_sample)


def _taped_work(point: PointFunctions) -> float:
    """Return the multiplications in one factorisation of H + JᵀDJ + εI, from a symbolic LDLᵀ."""
    _, rows, columns = point.jacobian
    # A row of n variables makes a dense block, which takes n³/3. That alone may rule out a tape.
    row_lengths = np.bincount(rows).astype(float)
    dense_work = (row_lengths**3).sum() / 3
    if dense_work > _MOST_TAPED_WORK:
        return float(dense_work)
    jacobian = ca.Sparsity.triplet(point.height, point.width, rows.tolist(), columns.tolist())
    _, first, second = point.hessian
    hessian = ca.Sparsity.triplet(point.width, point.width, first.tolist(), second.tolist())
    pattern = ca.mtimes(jacobian.T, jacobian) + hessian + hessian.T + ca.Sparsity.diag(point.width)
    factor, _ = pattern.ldl(True)
    column_lengths = np.diff(factor.T.colind())
    return float((column_lengths**2).sum())
