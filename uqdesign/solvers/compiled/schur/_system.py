"""The extensive form as one sample of Newton's method, with its points in the kernel's lanes.

The points are tied only by their *common* unknowns: the first-stage variables, and the rows that
stand once. So each point eliminates its own unknowns, which leaves a small dense system in the
common ones: the Schur complement. Its solution is handed back for each point to finish its step.
The work is linear in the number of points.
"""

from typing import NamedTuple

import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._layout import Layout
from uqdesign.solvers.compiled._functions import PointFunctions, constants, scaled_bounds
from uqdesign.solvers.compiled.batches import (
    BySource,
    Constraints,
    Direction,
    KktInput,
    KktOnTape,
    PointOnTape,
)
from uqdesign.solvers.kernel import KernelError, Op, Slots, Tape, Writer
from uqdesign.support import Array

# Every point keeps its factors between the two halves of a step. They may take 2 GB in all.
_MOST_NUMBERS_KEPT = 2**28
# With more common unknowns, each point's dense share of the Schur complement costs more than a
# general sparse solver would spend.
_MOST_COMMON = 300


class _Tapes(NamedTuple):
    terms: Tape
    elimination: Tape
    substitution: Tape
    """It goes on from the slots that `elimination` leaves."""


class ExtensiveSystem:
    """A `Stepper` whose arrays have one column, in the order of `layout`. Raises KernelError."""

    is_linear = False

    def __init__(self, model: PointModel, sizes: Sizes, parameters: Array, weights: Array) -> None:
        point = PointFunctions.of(model)
        count = len(weights)
        self._point = point
        self.layout = layout = Layout(point.first_stage, point.width, point.once, count)
        if layout.first_stage + layout.once > _MOST_COMMON:
            raise KernelError("the points have too many unknowns in common")
        self._tapes = model.graph.keep((_Tapes, point), lambda: _written(point))
        if count * self._tapes.substitution.slot_count > _MOST_NUMBERS_KEPT:
            raise KernelError("the points' factors would not fit in memory")
        self.microseconds_alone = count * sum(tape.microseconds for tape in self._tapes)
        self._memory = self._tapes.substitution.memory_for(count)
        variable_bounds, row_bounds = scaled_bounds(model, sizes)
        self.constraints = Constraints(
            np.array([layout.of_variables(side) for side in variable_bounds]),
            np.array([layout.of_rows(side) for side in row_bounds]),
        )
        self._unsigned_by_source = abs(self.constraints.by_source)
        # These say where in the extensive form each of a point's entries lies, a column a point.
        self._variables = layout.variable_index.T.copy()
        self._rows = layout.row_index.T.copy()
        self._sources = np.vstack([self._rows, layout.height + self._variables])
        self._data = {
            "parameters": parameters.T.copy(),
            "constants": constants(model, sizes),
            "point_weights": np.array([weights, count * weights]),
        }

    def residuals(self, x: Array, parameters: Array) -> tuple[Array, Array]:
        """The points have their own parameters, so none are read here."""
        terms = self._tapes.terms(x=x.take(self._variables), **self._data)["terms"]
        bodies = _summed(terms[:-1], self._rows, self.layout.height)
        return self.constraints.residuals(bodies, x), terms[-1:].sum(axis=1)

    def direction(self, kkt: KktInput) -> Direction:
        layout, constraints = self.layout, self.constraints
        count = layout.count
        shares = self._tapes.elimination.run_in(
            self._memory,
            count,
            x=kkt.x.take(self._variables),
            multipliers=self._by_point(constraints.by_source @ kkt.multipliers),
            weights=self._by_point(self._unsigned_by_source @ kkt.weights),
            pulls=self._by_point(constraints.by_source @ (kkt.weights * kkt.residuals)),
            shift=kkt.shift[0],
            share=np.array([1 / count]),
            **self._data,
        )
        common, positive = _dense_solution(shares["schur"].sum(axis=1), shares["right"].sum(axis=1))
        definite = positive + shares["positive_pivots"].sum() == layout.width
        found = self._tapes.substitution.run_in(self._memory, count, common=common)
        step = np.empty((layout.width, 1))
        step[self._variables, 0] = found["step"]
        changes = _summed(found["changes"], self._rows, layout.height)
        change = np.vstack([changes, step])[constraints.sources] * constraints.signs[:, None]
        gradient = _summed(shares["gradient"], self._variables, layout.width)
        return Direction(gradient, step, change, np.array([definite and np.isfinite(step).all()]))

    def _by_point(self, by_source: Array) -> Array:
        """A first-stage variable's bounds count once, so each point gets a share of their terms."""
        by_point = by_source.take(self._sources)
        first = self._point.height
        by_point[first : first + self._point.first_stage] /= self.layout.count
        return by_point


def _summed(by_point: Array, places: Array, length: int) -> Array:
    """Return a column of the extensive form, in which the points' common entries add up."""
    return np.bincount(places.ravel(), by_point.ravel(), length)[:, None]


def _dense_solution(triangle: Array, right: Array) -> tuple[Array, int]:
    """Solve a symmetric system, from its lower triangle, and count its positive eigenvalues."""
    matrix = np.zeros((len(right), len(right)))
    rows, columns = np.tril_indices(len(right))
    matrix[rows, columns] = matrix[columns, rows] = triangle
    largest = np.abs(matrix).max(axis=0, initial=0.0)
    if not (np.isfinite(largest).all() and np.isfinite(right).all() and largest.all()):
        return np.full(len(right), np.nan), 0
    # The entries differ by many orders of magnitude. This evens them out, and keeps the inertia.
    scale = 1 / np.sqrt(largest)
    even = matrix * scale * scale[:, None]
    try:
        solution = scale * np.linalg.solve(even, scale * right)
    except np.linalg.LinAlgError:
        return np.full(len(right), np.nan), 0
    return solution, int(np.count_nonzero(np.linalg.eigvalsh(even) > 0))


def _written(functions: PointFunctions) -> _Tapes:
    writer = Writer()
    writer.output("terms", _weighted_point(writer, functions).terms())
    terms = writer.finished()

    writer = Writer()
    point = _weighted_point(writer, functions)
    sources = functions.height + functions.width
    given = BySource(*(writer.input(name, sources) for name in BySource._fields))
    shift = writer.common_input("shift", 1)
    kkt = KktOnTape(writer, functions, point, given, shift, writer.common_input("share", 1))
    rows, columns = np.tril_indices(len(kkt.common))
    writer.output("schur", kkt.matrix.at(kkt.common[rows], kkt.common[columns]))
    writer.output("right", kkt.vector[kkt.common])
    writer.output("gradient", kkt.gradient)
    writer.output("positive_pivots", kkt.positive_pivots)
    elimination = writer.finished()

    writer.emit(Op.COPY, kkt.vector[kkt.common], writer.common_input("common", len(kkt.common)))
    step, changes = kkt.solved()
    writer.output("step", step)
    writer.output("changes", changes)
    return _Tapes(terms, elimination, writer.finished())


def _weighted_point(writer: Writer, functions: PointFunctions) -> PointOnTape:
    """A row that stands once and the cost are each weighted, as `Layout` says."""
    of_rows, of_cost = writer.input("point_weights", 2)
    weights: Slots = np.r_[np.where(functions.once, of_rows, writer.one), of_cost]
    return PointOnTape(writer, functions, weights)
