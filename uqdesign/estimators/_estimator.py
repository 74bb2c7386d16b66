"""The `Estimator` interface: measures of what a policy does, with intervals."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from uqdesign.criteria import COST, Failure, Measure
from uqdesign.operation import Operation, Policy
from uqdesign.statistics import Estimate, moment_table, moments
from uqdesign.support import Array


class Estimator(ABC):
    """It holds operated samples. All but probabilities are conditional on feasible operation.

    `method` says in words how the samples were chosen.
    """

    kind = "Monte Carlo"
    """Its name in a table of verdicts."""
    weights: Array | None = None
    """Those of `values`, where they are not all alike."""

    def __init__(
        self, policy: Policy, operation: Operation, columns: list[str], method: str
    ) -> None:
        self.method = method
        self.count = len(operation)
        """The samples that it takes as random."""
        self.solves = len(operation)
        """All the samples that were solved for it."""
        self._sense = policy.sense
        self._aversion = policy.aversion
        self._operated = operation.operated
        self._all_operated = bool(self._operated.all())
        self._rows = dict(zip([*columns, COST], operation.values, strict=True))

    @abstractmethod
    def objective(self) -> Estimate: ...

    @abstractmethod
    def statistic(self, measure: Measure, output: str) -> Estimate: ...

    @abstractmethod
    def proportion(self, hits: Array) -> Estimate:
        """The probability of an event, from whether it occurred at each sample."""

    def feasibility(self) -> Estimate:
        return self.proportion(self._operated)

    def probability_below(self, output: str, x: float, failures_below: bool) -> Estimate:
        """With the samples that were not operated all on one side."""
        return self.proportion(self._below(output, x, failures_below))

    def moments(self, outputs: tuple[str, ...]) -> pd.DataFrame:
        return moment_table({name: self.values(name) for name in outputs}, self.weights)

    def values(self, output: str) -> Array:
        """An output, or the `COST`, at the samples that were operated."""
        values = self._rows[output]
        return values if self._all_operated else values[self._operated]

    def spread(self, output: str) -> float:
        return moments(self.values(output), self.weights).std

    def failed(self, failure: Failure) -> Array:
        """Whether each sample did."""
        if failure.output is None:
            return ~self._operated
        return failure.occurs(self._rows[failure.output]) | ~self._operated

    def _objective_terms(self) -> Array:
        """Terms whose mean is the objective."""
        return self._sense * self._aversion.terms(self.values(COST), self.weights)

    def _below(self, output: str, x: float, failures_below: bool) -> Array:
        values = self._rows[output]
        if failures_below:
            return np.logical_not((values >= x) & self._operated)
        return (values < x) & self._operated
