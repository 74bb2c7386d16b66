"""The scaled model of one point, and its derivatives, written to a tape of the kernel."""

from typing import NamedTuple

import numpy as np

from uqdesign.solvers.compiled._functions import PointFunctions
from uqdesign.solvers.kernel import Op, Slots, Writer
from uqdesign.support import Array


class SparseSlots(NamedTuple):
    """The entries of a sparse matrix. Those at the same place add up."""

    entries: Slots
    rows: Array
    columns: Array


class PointOnTape:
    """It reads the tape's inputs `x`, `parameters` and `constants`, as `PointFunctions` has them.

    The *terms* are the rows and then the cost. `weights` has a slot to multiply each by.
    """

    def __init__(self, writer: Writer, point: PointFunctions, weights: Slots | None = None) -> None:
        self._writer = writer
        self._point = point
        self.x = writer.input("x", point.width)
        parameters = writer.input("parameters", point.parameter_count)
        ends = np.cumsum([point.setting_count, point.width, point.height + 1])
        constants = writer.common_input("constants", ends[-1])
        settings, self._sizes, term_sizes = np.split(constants, ends[:-1])
        # The translations work in the user's units.
        self._symbols = np.r_[writer.multiply(self.x, self._sizes), parameters, settings]
        self._factors = writer.apply(
            Op.DIVIDE, writer.one if weights is None else weights, term_sizes
        )

    def terms(self) -> Slots:
        terms = np.empty(len(self._factors), int)
        for translation, positions, places in self._point.parts:
            terms[positions] = translation.listed_values.write(self._writer, self._symbols[places])
        self._writer.scale(terms, self._factors)
        return terms

    def derivatives(self, multipliers: Slots) -> tuple[SparseSlots, SparseSlots]:
        """Return the terms' Jacobian, and one triangle of the Hessian of their weighted sum."""
        writer = self._writer
        weights = writer.multiply(multipliers, self._factors)
        slopes, curvatures = [], []
        for translation, positions, places in self._point.parts:
            listing = translation.listed_derivatives
            entries = listing.write(writer, self._symbols[places], weights[positions])
            rows, columns = translation.jacobian_pattern
            slopes.append([entries[: len(rows)], positions[rows], places[columns]])
            curvatures.append([entries[len(rows) :], *places[translation.hessian_pattern]])
        # A design that is given has derivatives too, but is no variable here.
        width = self._point.width
        of_slopes, of_curvatures = np.hstack(slopes), np.hstack(curvatures)
        jacobian = SparseSlots(*of_slopes[:, of_slopes[2] < width])
        hessian = SparseSlots(*of_curvatures[:, of_curvatures[1:].max(axis=0) < width])
        writer.scale(jacobian.entries, self._factors[jacobian.rows])
        writer.scale(jacobian.entries, self._sizes[jacobian.columns])
        writer.scale(hessian.entries, self._sizes[hessian.rows])
        writer.scale(hessian.entries, self._sizes[hessian.columns])
        return jacobian, hessian
