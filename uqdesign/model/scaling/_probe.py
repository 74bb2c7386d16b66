"""A look at a model near some of its values: magnitudes, spreads and rough derivatives."""

from typing import Any

import numpy as np

from uqdesign.model._expressions import Evaluation, Symbols
from uqdesign.model._point import PointModel, Values
from uqdesign.support import Array

_STEP = 1e-4


class Probe:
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
        self.spreads = np.array(
            [v.spread or c.std() for v, c in zip(variables, columns, strict=True)]
        )
        self.integer = np.array([variable.integer for variable in variables])
        self.points = max(map(len, columns))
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
