"""The magnitudes by which variables, rows and the cost are scaled before a solver sees them.

A size that the user states in a `scaling_factor` suffix stands. The rest are read off a
solution: a variable's own magnitude or, where that is as good as zero, the magnitude at which it
would begin to matter in its rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqdesign._arrays import Array
from uqdesign.formulation._expressions import Evaluation, Symbols
from uqdesign.formulation._limits import Limit, Scale
from uqdesign.formulation._point import PointModel, Row, Values, Variable

_STEP = 1e-4
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class Sizes:
    variables: Mapping[str, float]
    rows: Mapping[str, float]
    cost: float

    def of_variables(self, variables: Sequence[Variable]) -> Array:
        return np.array([self.variables.get(v.name, v.size or 1.0) for v in variables])

    def of_rows(self, rows: Sequence[Row]) -> Array:
        return np.array([self.rows.get(row.name, row.size or 1.0) for row in rows])


def stated_sizes(model: PointModel) -> Sizes:
    """No scaling but the user's own."""
    return Sizes({}, {}, model.cost_size or 1.0)


def measured_sizes(model: PointModel, values: Values) -> Sizes:
    probe = _Probe(model, values)
    slopes = [probe.slopes(row.body) for row in model.rows]
    columns = np.array([j for row in slopes for j in row], dtype=int)
    entries = np.array([slope for row in slopes for slope in row.values()])
    rows = np.repeat(np.arange(len(slopes)), [len(row) for row in slopes])
    bounds = [[abs(b) for b in (row.lower, row.upper) if math.isfinite(b)] for row in model.rows]
    constants = np.array([min(pair, default=0.0) for pair in bounds])

    def row_sizes(sizes: Array) -> Array:
        largest = constants.copy()
        np.maximum.at(largest, rows, entries * sizes[columns])
        return largest

    sizes = probe.magnitudes.copy()
    # Zeros are resolved from their neighbours, a link of a chain at a time.
    for _ in range(20):
        matters_at = row_sizes(sizes)[rows] / entries
        negligible = probe.may_be_zero[columns] & (sizes[columns] < _NEGLIGIBLE * matters_at)
        least = np.full(len(sizes), np.inf)
        np.minimum.at(least, columns[negligible], matters_at[negligible])
        if not (zero := np.isfinite(least) & (sizes < 1e-6)).any():
            break
        sizes[zero] = np.minimum(least[zero], 1.0)
        probe.may_be_zero[zero] = False
    sizes[sizes == 0] = 1.0
    least = np.full(len(sizes), np.inf)
    np.minimum.at(least, columns, row_sizes(sizes)[rows] / entries)
    free = ~probe.stated & np.isfinite(least)
    sizes[free] = np.maximum(sizes[free], np.minimum(0.1 * least[free], probe.widths[free]))
    alone = probe.may_be_zero & ~np.isfinite(least) & (sizes < 1e-6)
    sizes[alone] = np.minimum(probe.widths[alone], 1.0)
    return Sizes(
        dict(zip(probe.names, sizes.tolist(), strict=True)),
        {
            row.name: row.size or float(size) or 1.0
            for row, size in zip(model.rows, row_sizes(sizes), strict=True)
        },
        model.cost_size or _cost_size(model, probe, sizes),
    )


def output_scales(
    model: PointModel, limits: Sequence[Limit], values: Values, sizes: Sizes
) -> list[Scale]:
    """The scale of each limit's output."""
    probe, scales = _Probe(model, values), []
    variable_sizes = sizes.of_variables(model.parameters + model.variables)
    for limit in limits:
        output = model.outputs[limit.output]
        typical = float(np.nan_to_num(probe.value(output), posinf=0, neginf=0))
        terms = [slope * variable_sizes[j] for j, slope in probe.slopes(output).items()]
        bound = 0.0 if limit._when_certain() is None else abs(limit._bound)
        scales.append(Scale(typical, max(abs(typical), bound, 0.1 * max(terms, default=0)) or 1.0))
    return scales


def _cost_size(model: PointModel, probe: "_Probe", sizes: Array) -> float:
    """How much the cost moves with its variables. A constant term has no say in it."""
    candidates = [0.0]
    for j, (slope, curvature) in probe.derivatives(model.cost, sizes).items():
        if j >= len(model.parameters):
            # A large penalty on a variable that is at zero must not drown the other terms.
            candidates += [slope * max(probe.magnitudes[j], 1e-3 * sizes[j])]
            candidates += [1e-3 * curvature * sizes[j] ** 2]
    return float(max(candidates)) or 1.0


class _Probe:
    """Rough derivatives, by differences, at the most central of some points."""

    def __init__(self, model: PointModel, values: Values) -> None:
        variables = model.parameters + model.variables
        columns = [np.nan_to_num(np.atleast_1d(values[v.name]).astype(float)) for v in variables]
        distance = sum(
            ((column - column.mean()) / (column.std() or 1.0)) ** 2
            for column in columns[: len(model.parameters)]
        )
        central = int(np.argmin(distance))
        self.names = [variable.name for variable in variables]
        self.stated = np.array([variable.size is not None for variable in variables])
        typical = np.array([np.sqrt(np.mean(column**2)) for column in columns])
        self.magnitudes = np.where(self.stated, [v.size or 0.0 for v in variables], typical)
        self.widths = np.array([(v.upper - v.lower) or 1.0 for v in variables])
        # A tiny value is real if the user started it there.
        started = np.abs([variable.start for variable in variables])
        self.may_be_zero = ~self.stated & ~((started > 0) & (started < 1e3 * typical))
        self._at = np.array([column[min(central, len(column) - 1)] for column in columns])
        self._keys = [id(variable.symbol) for variable in variables]
        self._index = {key: j for j, key in enumerate(self._keys)}
        self._symbols = Symbols()

    def value(self, expression: Any) -> float:
        return Evaluation(dict(zip(self._keys, self._at, strict=True)))(expression)

    def slopes(self, expression: Any) -> dict[int, float]:
        tiny = self.may_be_zero & (self.magnitudes < 1e-6) | (self.magnitudes == 0)
        steps = np.where(tiny, np.minimum(self.widths, 1.0), self.magnitudes)
        return {j: slope for j, (slope, _) in self.derivatives(expression, steps).items() if slope}

    def derivatives(self, expression: Any, sizes: Array) -> dict[int, tuple[float, float]]:
        """The magnitudes of the first and second derivative in each variable."""
        used = sorted(self._index[key] for key in self._symbols(expression))
        if not used:
            return {}
        n, steps = len(used), _STEP * sizes[used]
        moved = {}
        for k, j in enumerate(used):
            moved[self._keys[j]] = column = np.full(2 * n + 1, self._at[j])
            column[[k, n + k]] += steps[k], -steps[k]
        results = np.broadcast_to(Evaluation(moved)(expression), 2 * n + 1)
        with np.errstate(all="ignore"):
            up, down = results[:n] - results[-1], results[-1] - results[n:-1]
            first = np.fmax(np.abs(up), np.abs(down)) / steps
            second = np.abs(up - down) / steps**2
        first, second = (np.nan_to_num(a, posinf=0.0).tolist() for a in (first, second))
        return dict(zip(used, zip(first, second, strict=True), strict=True))
