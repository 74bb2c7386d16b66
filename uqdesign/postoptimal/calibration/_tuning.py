"""Measures how far a design lies from calibration's aim, on samples kept for tuning."""

import math
from typing import Any, NamedTuple

import numpy as np

from uqdesign.criteria import AIM, Aim, Limit
from uqdesign.design import Gauge, Solution, basis_of
from uqdesign.postoptimal.validation import default_samples, kept_columns
from uqdesign.rules import Points, sobol_values
from uqdesign.support import Array, Stream, generator, power_of_two_within
from uqdesign.uncertainty import Scenarios, samples_that_fit

# In standard errors of the final validation: tuning stops this near its aim.
CLOSE_ENOUGH = 0.25
# Where samples are fast: the fewest and most Sobol points to tune on.
_TUNING_SAMPLES = (2**15, 2**18)
# By default, a round on a flowsheet is to take about this long, but has this many samples.
_FLOWSHEET_SECONDS, _FEWEST_SAMPLES = 10, 256


class Round(NamedTuple):
    solution: Solution
    excess: Array
    """How far each statistic lies past its aim, in its own units. Negative is safe."""
    errors: Array

    @property
    def imposed(self) -> list[Limit]:
        return basis_of(self.solution).imposed

    @property
    def binding(self) -> Array:
        return self.solution.limits["shadow_price"].to_numpy() != 0

    @property
    def reached(self) -> Array:
        return self.solution.limits["reached"].to_numpy()

    @property
    def worst(self) -> float:
        return float(np.max(self.excess / self.errors, initial=-math.inf))

    @property
    def settled(self) -> bool:
        """Every limit is on its aim, or is safe at no cost."""
        wasteful = self.binding & (self.excess < -CLOSE_ENOUGH * self.errors)
        return self.worst <= CLOSE_ENOUGH and not wasteful.any()


class Tuning:
    """One set of Sobol points, common to every round and apart from the validation's samples."""

    def __init__(self, first: Solution, samples: int | None, seed: int, executor: Any) -> None:
        inputs = first.problem.all_inputs
        if samples is None and isinstance(inputs, Scenarios):
            points, final = Points(inputs.table, inputs.probabilities), math.inf
        else:
            final = samples or default_samples(first)
            size = _tuning_size(first, final, by_default=samples is None)
            values = sobol_values(inputs, size, generator(seed, Stream.TUNING))
            points = Points(inputs.frame(values), np.full(size, 1 / size))
        self._aim = Aim(AIM, final)
        self._gauge = Gauge(inputs, points, self._aim, seed, executor)

    def measure(self, solution: Solution) -> Round:
        basis = basis_of(solution)
        sizes = [record.size for record in basis.optimum.limits]
        readings = self._gauge.read(basis.policy, basis.limits, sizes)[0]
        found = [
            limit.past_aim(reading.at, reading.aim or self._aim, size)
            for limit, reading, size in zip(basis.limits, readings, sizes, strict=True)
        ]
        return Round(solution, *np.reshape(found, (-1, 2)).T)


def _tuning_size(first: Solution, size: int, by_default: bool) -> int:
    kept_columns(first, size)
    if (policy := basis_of(first).policy).operator.is_fast:
        fits = power_of_two_within(samples_that_fit(first.problem.all_inputs))
        size = min(int(np.clip(2 ** size.bit_length(), *_TUNING_SAMPLES)), fits)
    if policy.model.is_large and by_default:
        within = max(policy.operator.samples_within(_FLOWSHEET_SECONDS), _FEWEST_SAMPLES)
        size = min(size, power_of_two_within(within))
    return size
