"""Measures how far a design lies from calibration's aim, on samples kept for tuning."""

import math
from typing import Any, NamedTuple

import numpy as np

from uqdesign.criteria import Aim, Limit, Weighted
from uqdesign.design import Solution, basis_of
from uqdesign.postoptimal.validation import default_samples, kept_columns
from uqdesign.rules import sobol_values
from uqdesign.support import Array, Stream, generator
from uqdesign.uncertainty import Scenarios, samples_that_fit

# In standard errors of the final validation: two to be shown met, and three for its own luck.
AIM = 5.0
# In the same units: tuning stops this near its aim.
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
        inputs, self._executor = first.problem.inputs, executor
        self._final: float
        if samples is None and isinstance(inputs, Scenarios):
            self._parameters, self._weights = inputs.table.to_numpy(), inputs.probabilities
            self._final = math.inf
            return
        self._final = size = samples or default_samples(first)
        kept_columns(first, size)
        if basis_of(first).policy.operator.is_fast:
            fits = 2 ** (samples_that_fit(inputs).bit_length() - 1)
            size = min(int(np.clip(2 ** size.bit_length(), *_TUNING_SAMPLES)), fits)
        if (policy := basis_of(first).policy).model.is_large and samples is None:
            within = max(policy.operator.samples_within(_FLOWSHEET_SECONDS), _FEWEST_SAMPLES)
            size = min(size, 2 ** (within.bit_length() - 1))
        values = sobol_values(inputs, size, generator(seed, Stream.TUNING))
        self._parameters, self._weights = values, np.full(size, 1 / size)

    def measure(self, solution: Solution) -> Round:
        basis = basis_of(solution)
        names, aim = list(basis.policy.judged), Aim(AIM, self._final)
        operation = basis.policy.run(self._parameters, self._executor, names)
        outputs = dict(zip(names, operation.values, strict=False))
        found = [
            limit.past_aim(Weighted(outputs[limit.output], self._weights), aim, record.size)
            for limit, record in basis.records
        ]
        return Round(solution, *np.array(found).T)
