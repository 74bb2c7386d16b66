"""The `Measure` interface: a statistic of weighted values, such as a mean or a probability."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.criteria._lagrangian import LagrangianTerm
from uqdesign.model import PointModel, Values
from uqdesign.model.expressions import Term
from uqdesign.statistics import TAIL, Estimate
from uqdesign.support import Array

MeanOf = Callable[[Callable[[Array], Array]], Estimate]
"""Estimates the mean of a function of the output."""


class Scale(NamedTuple):
    """An output's nominal value, its magnitude and a guess at its standard deviation."""

    typical: float
    size: float
    spread: float


class Weighted(NamedTuple):
    """An output at some points, whose weights sum to one. It is NaN where nothing operates."""

    outputs: Array
    weights: Array

    def given_operation(self) -> "Weighted":
        """Conditional on feasible operation. It is empty if that has no probability."""
        operated = np.isfinite(self.outputs)
        if operated.all():
            return self
        probability = self.weights[operated].sum()
        if not probability > 0:
            return Weighted(np.empty(0), np.empty(0))
        return Weighted(self.outputs[operated], self.weights[operated] / probability)


class AtOptimum(NamedTuple):
    """How a limit stands at an optimum: what its Lagrangian term is made from."""

    key: str
    scale: Scale
    price: float
    """The cost of tightening the limit by one unit."""
    at_points: Weighted
    values: Values
    cost_size: float


class Failure(NamedTuple):
    """The plant cannot be operated, or an output lies outside `low` to `high`."""

    output: str | None = None
    low: float = -math.inf
    high: float = math.inf

    def margins(self, outputs: Array) -> Array:
        return np.minimum(outputs - self.low, self.high - outputs)

    def occurs(self, outputs: Array) -> Array:
        """An output of NaN, as where the plant was not operated, fails too."""
        return ~(self.margins(outputs) >= 0)

    def outputs(self, margins: Array) -> Array:
        """Back from the margins, where there is one bound at most."""
        if math.isfinite(self.high):
            return self.high - margins
        return margins + (self.low if self.output else 0.0)


class Marks(NamedTuple):
    """Where a limit lies on its output's axis."""

    line: float | None = None
    half_width: float | None = None
    """Of a band about the mean."""
    tail: tuple[float, float] | None = None
    """The range of values that the measure looks at."""


class Measure(ABC):
    """A new statistic needs `name`, `of`, `estimate`, `formulate` and `lagrangian_term`."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def of(self, values: Array, weights: Array | None = None) -> float:
        """The statistic, as the design problem takes it."""

    def at(self, points: Weighted) -> float:
        """The statistic where some points may be inoperable. It is conditional on the others."""
        operated = points.given_operation()
        return self.of(*operated) if len(operated.outputs) else math.nan

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        """Add rows to the model, and return a term that bounds the statistic of y from above.

        y is the output, standardised, with its sign such that less is safer. `spread` is a guess
        at its standard deviation, for a start.
        """
        raise NotImplementedError

    def lagrangian_term(self, output: str, bound: float, optimum: AtOptimum) -> LagrangianTerm:
        """The price times each sample's influence on the statistic, which is at its bound."""
        raise NotImplementedError

    def estimate(self, values: Array, tail: float = TAIL) -> Estimate:
        """The statistic from independent samples. Its interval leaves `tail` out on each side."""
        raise NotImplementedError

    def estimate_from_means(self, mean_of: MeanOf, guesses: Sequence[Array]) -> Estimate | None:
        """The statistic from means that a surrogate has narrowed, if it can be had from means.

        `guesses` are samples of the output, true and predicted, to take constants from.
        """
        return None

    @property
    def fewest_samples(self) -> float:
        """How many samples it takes to give an interval at all."""
        return 4

    def marks(self, bound: float, found: Weighted) -> Marks:
        return Marks(line=bound)
