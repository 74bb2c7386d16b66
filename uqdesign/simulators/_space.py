"""The variables and the parameters of a simulator, scaled for a surrogate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqdesign.rules import WideSobol
from uqdesign.simulators._simulator import Simulator
from uqdesign.support import Array
from uqdesign.uncertainty import Inputs

# A positive range whose ends are at least this ratio apart is taken in logarithms.
_WIDE = 3.0
# A parameter's range leaves out this probability on each side, as three standard deviations do.
_TAIL = 0.00135
_POINTS_FOR_RANGES = 4096
# Of its range's low end: a logarithm takes any smaller value for this.
_LEAST = 1e-3


@dataclass(frozen=True, eq=False)
class Space:
    """The variables come first. Each value's feature runs from −1 to 1 over its range."""

    names: list[str]
    variables: int
    """How many of the names are."""
    low: Array
    high: Array
    in_logs: Array
    steps: Array
    """Between an integer's values, and zero for any other."""

    @classmethod
    def of(cls, simulator: Simulator, inputs: Inputs) -> "Space":
        points = WideSobol(_POINTS_FOR_RANGES).points(inputs)
        lowest, median, highest = np.quantile(
            points.values, [_TAIL, 0.5, 1 - _TAIL], 0, weights=points.weights, method="inverted_cdf"
        )
        # Its median is nearer to the geometric mean of its ends than to their average.
        is_skewed = 2 * median < np.sqrt(np.abs(lowest * highest)) + (lowest + highest) / 2
        described = simulator.described
        low = np.r_[[variable.lower for variable in described], lowest]
        high = np.r_[[variable.upper for variable in described], highest]
        may_be_in_logs = np.r_[np.ones(len(described), bool), is_skewed]
        names = [*simulator.variables, *inputs.names]
        steps = np.array([simulator.steps.get(name, 0) for name in names], float)
        in_logs = may_be_in_logs & (low > 0) & (high >= _WIDE * low)
        return cls(names, len(described), low, high, in_logs, steps)

    @cached_property
    def of_variables(self) -> "Space":
        return self.part(np.arange(self.variables))

    @cached_property
    def of_parameters(self) -> "Space":
        return self.part(np.arange(self.variables, len(self.names)))

    def part(self, columns: Array) -> "Space":
        arrays = (each[columns] for each in (self.low, self.high, self.in_logs, self.steps))
        variables = int(np.count_nonzero(columns < self.variables))
        return Space([self.names[k] for k in columns], variables, *arrays)

    def features(self, values: Array) -> Array:
        low, high = self._straightened(self.low), self._straightened(self.high)
        width = np.where(high > low, high - low, np.maximum(np.abs(low), 1.0))
        return (2 * self._straightened(values) - low - high) / width

    def values(self, features: Array) -> Array:
        low, high = self._straightened(self.low), self._straightened(self.high)
        straight = low + (high - low) * (features + 1) / 2
        return np.where(self.in_logs, np.exp(np.where(self.in_logs, straight, 0.0)), straight)

    def snapped(self, values: Array) -> Array:
        """Values of variables, within their ranges, and with each integer at an allowed one."""
        steps = np.maximum(self.steps, 1.0)
        whole = self.low + steps * np.round((values - self.low) / steps)
        return np.clip(np.where(self.steps > 0, whole, values), self.low, self.high)

    def _straightened(self, values: Array) -> Array:
        positive = np.where(self.in_logs, np.maximum(values, _LEAST * self.low), 1.0)
        return np.where(self.in_logs, np.log(positive), values)
