"""The optimum of the surrogate: many positions are screened, and the best are descended from."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from uqdesign.methods.surrogate._outlook import Forecaster, Outlook
from uqdesign.simulators import Sample
from uqdesign.support import Array, time_left

# In the cost's sizes: what a unit of any missed margin counts for.
_PENALTY = 30.0
# A larger miss is no solver's tolerance, and each further such counts for the cost's whole size.
_MISSED = 1e-3
# Each of these has a value for when the controls need no optimising, and one for when they do.
# The step of the differences that give the slopes.
_DIFFERENCES = (1e-4, 1e-3)
# The most steps of a descent, and the gain in the cost's sizes at which it ends.
_STEPS, _GAINS = (25, 8), (1e-6, 2e-4)


class Peak(NamedTuple):
    position: Array
    outlook: Outlook
    merit: float
    slopes: Array
    """Of each row, in each coordinate."""


def merits(rows: Array, cost_size: float) -> Array:
    missed = np.maximum(-rows[1:], 0).sum(axis=0)
    return rows[0] / cost_size + _PENALTY * missed + np.maximum(missed / _MISSED - 1, 0)


class Descent:
    """By sequential quadratic programming. Each row must keep its `guard` to spare."""

    def __init__(
        self,
        forecaster: Forecaster,
        sample: Sample,
        guards: Array | float = 0.0,
        is_cautious: bool = False,
    ) -> None:
        self._forecaster = forecaster
        self._sample = sample
        self._guards = guards
        self._is_cautious = is_cautious
        self._adapts = len(forecaster.emulator.adapting) > 0
        self._cost_size = forecaster.emulator.cost_size
        self._outlooks: dict[bytes, Outlook] = {}
        self._slopes: dict[bytes, Array] = {}

    def best_from(self, start: Array) -> Peak:
        """With the integers relaxed, and then made whole one at a time."""
        coordinates = self._forecaster.coordinates
        peak = self.peak_from(start)
        for count, k in enumerate(coordinates.integers, 1):
            held = coordinates.integers[:count]
            peaks = [self.peak_from(s, held) for s in coordinates.whole_beside(peak.position, k)]
            peak = min(peaks, key=lambda peak: peak.merit)
        return peak

    def peak_from(self, start: Array, held: Sequence[int] = ()) -> Peak:
        free = np.setdiff1d(np.arange(len(start)), held)
        tried = [start]
        self._outlooks.clear()

        def at(moved: Array) -> Array:
            position = start.copy()
            position[free] = np.clip(moved, -1, 1)
            tried.append(position)
            return position

        margins = {
            "type": "ineq",
            "fun": lambda moved: self._rows(at(moved))[1:],
            "jac": lambda moved: self._slopes_at(at(moved))[1:, free],
        }
        if len(free):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                minimize(
                    lambda moved: self._rows(at(moved))[0] / self._cost_size,
                    start[free],
                    jac=lambda moved: self._slopes_at(at(moved))[0, free] / self._cost_size,
                    method="SLSQP",
                    bounds=[(-1, 1)] * len(free),
                    constraints=margins,
                    options={
                        "maxiter": _STEPS[self._adapts] if time_left() else 3,
                        "ftol": _GAINS[self._adapts],
                    },
                )
        best = min(tried, key=self._merit)
        return Peak(best, self._outlook(best), self._merit(best), self._slopes_at(best))

    def _merit(self, position: Array) -> float:
        return float(merits(self._rows(position), self._cost_size))

    def _rows(self, position: Array) -> Array:
        return self._outlook(position).rows[:, 0] - self._guards

    def _outlook(self, position: Array) -> Outlook:
        key = position.tobytes()
        if key not in self._outlooks:
            last = next(reversed(self._outlooks.values()), None)
            self._outlooks[key] = self._forecaster.at(
                position[None], self._sample, self._is_cautious, last and last.prediction
            )
        return self._outlooks[key]

    def _slopes_at(self, position: Array) -> Array:
        """The controls take one step from those at the position, which is all that they need."""
        key = position.tobytes()
        if key not in self._slopes:
            steps = _DIFFERENCES[self._adapts] * np.where(position > 0, -1.0, 1.0)
            around = np.vstack([position, position + np.diag(steps)])
            nearby = self._outlook(position).prediction
            rows = self._forecaster.at(around, self._sample, self._is_cautious, nearby, 1).rows
            self._slopes[key] = (rows[:, 1:] - rows[:, :1]) / steps
        return self._slopes[key]
