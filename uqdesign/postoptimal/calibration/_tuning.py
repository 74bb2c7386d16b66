"""Measures how far a design lies from calibration's aim, on samples kept for tuning."""

import math
from typing import Any, NamedTuple

import numpy as np

from uqdesign.criteria import Limit, Quantile, Spread
from uqdesign.design import Solution
from uqdesign.postoptimal.validation import default_samples, kept_columns
from uqdesign.rules import sobol_values
from uqdesign.statistics import quantile
from uqdesign.support import Array, Stream, generator
from uqdesign.uncertainty import Scenarios

# In standard errors of the final validation: two to be shown met, and three for its own luck.
AIM = 5.0
CLOSE_ENOUGH = 0.25
_TUNING_SAMPLES = (2**15, 2**18)
# Of the output's size: the solver's round-off stands in for a standard error of zero.
_LEAST_ERROR = 2e-6


class Round(NamedTuple):
    solution: Solution
    excess: Array
    """How far each statistic lies past its aim, in its own units. Negative is safe."""
    errors: Array

    @property
    def imposed(self) -> list[Limit]:
        return self.solution._imposed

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
        if first._policy.operator.is_fast:
            size = int(np.clip(2 ** size.bit_length(), *_TUNING_SAMPLES))
        values = sobol_values(inputs, size, generator(seed, Stream.TUNING))
        self._parameters, self._weights = values, np.full(size, 1 / size)

    def measure(self, solution: Solution) -> Round:
        names = list(solution._policy.judged)
        operation = solution._policy.run(self._parameters, self._executor, names)
        found = [
            self._excess(limit, operation.values[names.index(limit.output)], record.size)
            for limit, record in zip(
                solution.problem._limits, solution._optimum.limits, strict=True
            )
        ]
        return Round(solution, *np.array(found).T)

    def _excess(self, limit: Limit, outputs: Array, size: float) -> tuple[float, float]:
        """How far the statistic lies past its aim, and the final validation's standard error."""
        least = _LEAST_ERROR * (limit.limit if isinstance(limit, Spread) else size)
        operated = np.isfinite(outputs)
        if isinstance(limit, Quantile):
            signed = np.where(operated, limit._side * outputs, np.inf)
            allowed = limit.q if limit._side < 0 else 1 - limit.q
            aimed, edge = (
                quantile(signed, 1 - p, self._weights) for p in (self._aimed(allowed), allowed)
            )
            error = (aimed - edge) / AIM if math.isfinite(aimed) else least
            return aimed + AIM * max(least - error, 0) - limit._side * limit.limit, max(
                error, least
            )
        if not operated.any():
            return math.inf, least
        outputs, weights = outputs[operated], self._weights[operated]
        error = 0.0
        if math.isfinite(self._final):
            estimate = limit._estimate(outputs)
            error = (estimate.high - estimate.low) / 3.92 * math.sqrt(len(operated) / self._final)
        error = max(error, least) if math.isfinite(error) else least
        statistic = limit._measure(outputs, weights / weights.sum())
        return limit._side * (statistic - limit._bound) + AIM * error, error

    def _aimed(self, allowed: float) -> float:
        """The probability p that lies AIM·√(p(1 − p)/n) under the allowed one (Wilson's bound)."""
        ratio = AIM**2 / self._final
        root = math.sqrt(ratio * allowed * (1 - allowed) + ratio**2 / 4)
        return (allowed + ratio / 2 - root) / (1 + ratio)
