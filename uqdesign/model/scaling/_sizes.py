"""The magnitudes by which variables, rows and the cost are scaled before a solver sees them.

Every tolerance is relative to these, so a size that is too large hides real differences. A size
that the user states in a `scaling_factor` suffix stands. The rest are read off a solution.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from uqdesign.model._point import MOST_SPREADS, PointModel, Row, Values, Variable
from uqdesign.model.scaling._probe import Probe
from uqdesign.support import Array

_NEGLIGIBLE = 1e-5
TINY = 1e-6
_CHAIN = 20
_HUGE_M = 2e6


@dataclass(frozen=True)
class Sizes:
    variables: Mapping[str, float]
    rows: Mapping[str, float]
    cost: float

    def of_variables(self, variables: Sequence[Variable]) -> Array:
        return np.array([self.variables.get(v.name, v.size or 1.0) for v in variables])

    def of_rows(self, rows: Sequence[Row]) -> Array:
        return np.array([self.rows.get(row.name, row.size or 1.0) for row in rows])


UNSCALED = Sizes({}, {}, 1.0)


def stated_sizes(model: PointModel) -> Sizes:
    """No scaling but the user's own."""
    return Sizes({}, {}, model.cost_size or 1.0)


def measured_sizes(model: PointModel, values: Values) -> Sizes:
    probe = Probe(model, values)
    slopes = _Slopes(model, probe)
    settled, spreads = slopes.settled_by_parameters()
    sizes = slopes.with_zeros_resolved(slopes.without_offsets(spreads))
    by_row = np.maximum(slopes.largest_terms(sizes), TINY * slopes.constants)
    return Sizes(
        dict(zip(probe.names, sizes.tolist(), strict=True)),
        {r.name: r.size or float(size) or 1.0 for r, size in zip(model.rows, by_row, strict=True)},
        model.cost_size or _cost_size(model, probe, sizes, settled),
    )


def rows_with_a_huge_m(model: PointModel, values: Values) -> list[str]:
    """Rows in which an integer's coefficient dwarfs all else, past what solvers can resolve."""
    if not model.has_integers:
        return []
    probe, sizes = Probe(model, values), measured_sizes(model, values)
    return [
        row.name
        for row in model.rows
        for j, slope in probe.slopes(row.body).items()
        if probe.integer[j] and slope > _HUGE_M * sizes.rows[row.name]
    ]


def _cost_size(model: PointModel, probe: Probe, sizes: Array, settled: Array) -> float:
    """How much the cost moves with what there is to decide.

    Neither a cost that the parameters alone settle, nor a large penalty on a variable that is at
    zero, may drown the other terms.
    """
    derivatives = probe.derivatives(model.cost, sizes)
    potential = {j: slope * sizes[j] for j, (slope, _) in derivatives.items() if slope}
    largest = max((term for j, term in potential.items() if j >= len(model.parameters)), default=0)
    candidates = [
        1e-7 * largest,
        1e-3 * min((t for j, t in potential.items() if not settled[j]), default=0),
    ]
    for j, (slope, curvature) in derivatives.items():
        if not settled[j]:
            candidates += [
                slope * min(probe.magnitudes[j], sizes[j]),
                1e-3 * curvature * sizes[j] ** 2,
            ]
    all_settled = settled[list(derivatives)].all()
    return float(largest if all_settled else max(candidates)) or 1.0


class _Slopes:
    """The magnitudes of the Jacobian's entries, over the parameters and then the variables."""

    def __init__(self, model: PointModel, probe: Probe) -> None:
        self._probe, self._parameters = probe, len(model.parameters)
        slopes = [probe.slopes(row.body) for row in model.rows]
        self._equations = [s for s, row in zip(slopes, model.rows, strict=True) if row.is_equality]
        for k, row in enumerate(slopes):
            # A big M says nothing of the quantities that it switches.
            slopes[k] = {j: slope for j, slope in row.items() if not probe.integer[j]} or row
        self._columns = np.array([j for row in slopes for j in row], dtype=int)
        self._entries = np.array([slope for row in slopes for slope in row.values()])
        self._rows = np.repeat(np.arange(len(slopes)), [len(row) for row in slopes])
        bounds = [[abs(b) for b in (r.lower, r.upper) if math.isfinite(b)] for r in model.rows]
        self.constants = np.array([min(pair, default=0.0) for pair in bounds])

    def largest_terms(self, sizes: Array) -> Array:
        largest = np.zeros(len(self.constants))
        np.maximum.at(largest, self._rows, self._entries * sizes[self._columns])
        return largest

    def settled_by_parameters(self) -> tuple[Array, Array]:
        """Which variables the equations leave no say in, and the spread of every variable.

        One point shows no spread, so for those variables it is carried over from the parameters.
        """
        spreads = self._probe.spreads.copy()
        settled = np.arange(len(spreads)) < self._parameters
        for _ in range(_CHAIN):
            before = settled.sum()
            for row in self._equations:
                if len(unknown := [j for j in row if not settled[j]]) == 1:
                    (j,) = unknown
                    settled[j] = True
                    if self._probe.points == 1:
                        spreads[j] = max(slope * spreads[k] for k, slope in row.items()) / row[j]
            if settled.sum() == before:
                break
        return settled, spreads

    def without_offsets(self, spreads: Array) -> Array:
        """The magnitudes, but for a variable such as 101325 ± 1 a multiple of its spread.

        A tiny spread is no solver's noise where it balances a real one in an equation.
        """
        probe = self._probe
        real = MOST_SPREADS * spreads >= probe.magnitudes
        real &= probe.magnitudes > TINY
        real[: self._parameters] = True
        for _ in range(_CHAIN):
            before = real.sum()
            for row in self._equations:
                driving = max(
                    (slope * spreads[j] for j, slope in row.items() if real[j]), default=0
                )
                real[[j for j, slope in row.items() if 0 < driving <= 100 * slope * spreads[j]]] = (
                    True
                )
            if real.sum() == before:
                break
        capped = np.clip(MOST_SPREADS * spreads, TINY * probe.magnitudes, probe.magnitudes)
        return np.where(real & ~probe.stated, capped, probe.magnitudes)

    def with_zeros_resolved(self, sizes: Array) -> Array:
        """A variable that is as good as zero gets the size at which it would begin to matter."""
        probe, columns, unresolved = self._probe, self._columns, self._probe.may_be_zero.copy()
        # From their neighbours, a link of a chain at a time.
        for _ in range(_CHAIN):
            matters_at = self._matters_at(np.maximum(self.largest_terms(sizes), self.constants))
            negligible = unresolved[columns] & (sizes[columns] < _NEGLIGIBLE * matters_at)
            least = self._least(
                np.where(negligible & (matters_at > 100 * TINY), matters_at, np.inf)
            )
            if not (zero := np.isfinite(least) & (sizes < TINY)).any():
                break
            sizes[zero], unresolved[zero] = np.minimum(least[zero], 1.0), False
        least = self._least(np.where(matters_at > 0, matters_at, np.inf))
        sizes[sizes == 0] = np.minimum(least, 1.0)[sizes == 0]
        # At one point, a small value may be small by chance.
        least = self._least(self._matters_at(self.largest_terms(sizes)))
        share = np.where((probe.points == 1) | (probe.magnitudes < _NEGLIGIBLE * least), 0.1, 0.01)
        free = ~probe.stated & np.isfinite(least)
        sizes[free] = np.maximum(sizes, np.minimum(share * least, probe.widths))[free]
        alone = unresolved & ~np.isfinite(least) & (sizes < TINY)
        sizes[alone] = np.minimum(probe.widths[alone], 1.0)
        return sizes

    def _matters_at(self, row_sizes: Array) -> Array:
        return row_sizes[self._rows] / self._entries

    def _least(self, by_entry: Array) -> Array:
        least = np.full(len(self._probe.names), np.inf)
        np.minimum.at(least, self._columns, by_entry)
        return least
