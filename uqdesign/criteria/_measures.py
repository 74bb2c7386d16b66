"""The mean, the spread, the quantile and the CVaR (Table 2), and the probability.

`side` is +1 where the statistic is to be kept low, and −1 where it is to be kept high. Each is
written as rows that are convex in the output, with one row that carries the limit's price.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria._lagrangian import LagrangianTerm
from uqdesign.criteria._measure import AtOptimum, Failure, Marks, MeanOf, Measure, Weighted
from uqdesign.criteria._round_off import NO_SPREAD
from uqdesign.model import PointModel
from uqdesign.model.expressions import Term
from uqdesign.statistics import (
    TAIL,
    UNKNOWN,
    Estimate,
    moments,
    quantile,
    skewed_mean_interval,
    tail_terms,
    tail_terms_at,
    variance_interval,
)
from uqdesign.support import Array

# Holding an output is worth this many times its price. Where it cannot be held, it is kept near.
_HOLDING_PRICE = 1e3
# With fewer samples in the tail, its mean has no trustworthy interval.
_FEWEST_IN_TAIL = 20


@dataclass(frozen=True)
class Mean(Measure):
    side: int

    name = "mean"

    def of(self, values: Array, weights: Array | None = None) -> float:
        return moments(values, weights).mean

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        return model.add_statistic(f"{key}: mean", y, 0.0)

    def lagrangian_term(self, output: str, bound: float, optimum: AtOptimum) -> LagrangianTerm:
        return LagrangianTerm(output, bound, slope=self.side * optimum.price)

    def estimate(self, values: Array, tail: float = TAIL) -> Estimate:
        return skewed_mean_interval(values, tail)

    def estimate_from_means(self, mean_of: MeanOf, guesses: Sequence[Array]) -> Estimate:
        return mean_of(lambda y: y)


@dataclass(frozen=True)
class Spread(Measure):
    """σ to a power: 1 for the standard deviation, and 2 for the variance."""

    power: int

    @property
    def name(self) -> str:
        return "std" if self.power == 1 else "variance"

    def of(self, values: Array, weights: Array | None = None) -> float:
        return moments(values, weights).std ** self.power

    def std_at(self, statistic: float) -> float:
        return statistic ** (1 / self.power)

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        """The variance, whatever the power."""
        # The mean square about any centre is at least the variance, so the centre may be free.
        y = model.compact(f"{key}: output", y)
        deviation = y - model.add_first_stage(f"{key}: centre", 0.0)
        return model.add_statistic(f"{key}: variance", deviation**2, 0.5)

    def lagrangian_term(self, output: str, bound: float, optimum: AtOptimum) -> LagrangianTerm:
        curvature = optimum.price * (bound * self.power / 2) / self.std_at(bound) ** 2
        return LagrangianTerm(output, moments(*optimum.at_points).mean, curvature=curvature)

    def estimate(self, values: Array, tail: float = TAIL) -> Estimate:
        variance = variance_interval(values, tail)
        return variance if variance is UNKNOWN else self._from_variance(variance)

    def estimate_from_means(self, mean_of: MeanOf, guesses: Sequence[Array]) -> Estimate:
        mean = mean_of(lambda y: y).value
        return self._from_variance(mean_of(lambda y: (y - mean) ** 2))

    def marks(self, bound: float, found: Weighted) -> Marks:
        return Marks(half_width=self.std_at(bound))

    def _from_variance(self, variance: Estimate) -> Estimate:
        parts = variance.value, variance.low, variance.high
        return Estimate(*(max(part, 0.0) ** (self.power / 2) for part in parts))


@dataclass(frozen=True)
class Quantile(Measure):
    """The q-quantile, taken as μ + sign(q − ½)·z·σ. With no `z`, that of a normal output."""

    side: int
    q: float
    z: float | None

    @property
    def name(self) -> str:
        digits = ".12g" if self.q > 0.999999 else "g"
        return f"{100 * self.q:{digits}}% quantile"

    @property
    def deviations(self) -> float:
        """The quantile is taken as μ + this·σ."""
        return float(ndtri(self.q) if self.z is None else np.sign(self.q - 0.5) * self.z)

    def of(self, values: Array, weights: Array | None = None) -> float:
        mean, std, _ = moments(values, weights)
        return mean + self.deviations * std

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        if self.deviations == 0:
            return model.add_statistic(f"{key}: mean", y, 0.0)
        z = model.add_setting(f"{key}: z", self.side * self.deviations)
        # The centre is tied to the mean. Were it free, it and σ could run off together along a
        # line with no curvature, and throw a solver off.
        mean = model.add_first_stage(f"{key}: mean", 0.0)
        deviation = model.compact(f"{key}: output", y) - mean
        model.require(f"{key}: mean", deviation, lower=0.0, averaged=True)
        if self.side * self.deviations > 0:
            # σ ≥ Σ w (y − μ)²/σ is convex, and needs no square root of a vanishing variance. At
            # zero, σ would have no multiplier.
            std = model.add_first_stage(f"{key}: std", spread, lower=NO_SPREAD)
            model.require(f"{key}: std", deviation**2 / std - std, averaged=True)
            return mean + z * std
        # Here more spread helps, as for a floor on the 95 % quantile. That is not convex.
        variance = model.add_first_stage(f"{key}: variance", spread**2, lower=-(NO_SPREAD**2) / 2)
        model.require(f"{key}: variance", variance - deviation**2, averaged=True)
        return mean + z * (variance + NO_SPREAD**2) ** 0.5

    def lagrangian_term(self, output: str, bound: float, optimum: AtOptimum) -> LagrangianTerm:
        mean, std, _ = moments(*optimum.at_points)
        slope = self.side * optimum.price
        z = self.side * self.deviations
        if std > 10 * NO_SPREAD * optimum.scale.size:
            return LagrangianTerm(output, mean, slope, curvature=optimum.price * z / (2 * std))
        if z == 0:
            return LagrangianTerm(output, mean, slope)
        # With no spread, the influence has a kink at the mean: operation holds the output there.
        hold = _HOLDING_PRICE * max(optimum.price, optimum.cost_size / optimum.scale.size)
        return LagrangianTerm(output, mean, above=hold, below=hold)

    def marks(self, bound: float, found: Weighted) -> Marks:
        return Marks(line=bound, tail=_beyond(bound, self.side))


@dataclass(frozen=True)
class CVaR(Measure):
    """The mean of the tail beyond the q-quantile (Rockafellar and Uryasev)."""

    side: int
    q: float

    @property
    def name(self) -> str:
        return f"{100 * self.q:g}% CVaR"

    @property
    def fewest_samples(self) -> float:
        return _FEWEST_IN_TAIL / self._tail_probability

    @property
    def _tail_probability(self) -> float:
        return 1 - self.q if self.side > 0 else self.q

    def of(self, values: Array, weights: Array | None = None) -> float:
        return moments(tail_terms(values, self.q, self.side > 0, weights), weights).mean

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        threshold = model.add_first_stage(f"{key}: threshold", 0.0)
        excess = model.add_excess(f"{key}: excess", y - threshold)
        return threshold + model.add_statistic(f"{key}: tail", excess / self._tail_probability, 0)

    def lagrangian_term(self, output: str, bound: float, optimum: AtOptimum) -> LagrangianTerm:
        typical, size, _ = optimum.scale
        standardised = optimum.values.get(f"{optimum.key}: threshold")
        if standardised is None:
            # No solver chose it, so it is where the tail begins.
            threshold = quantile(optimum.at_points.outputs, self.q, optimum.at_points.weights)
        else:
            threshold = typical + self.side * size * standardised
        price = optimum.price / self._tail_probability
        if self.side > 0:
            return LagrangianTerm(output, threshold, above=price)
        return LagrangianTerm(output, threshold, below=price)

    def estimate(self, values: Array, tail: float = TAIL) -> Estimate:
        if len(values) == 0:
            return UNKNOWN
        estimate = skewed_mean_interval(tail_terms(values, self.q, self.side > 0), tail)
        if len(values) < self.fewest_samples:
            return Estimate(estimate.value, -math.inf, math.inf)
        return estimate

    def estimate_from_means(self, mean_of: MeanOf, guesses: Sequence[Array]) -> Estimate:
        # Any threshold overstates the tail, so the best of the guesses is the mildest.
        terms = partial(tail_terms_at, q=self.q, upper=self.side > 0)
        found = [mean_of(partial(terms, threshold=quantile(y, self.q))) for y in guesses]
        return min(found, key=lambda estimate: self.side * estimate.value)

    def marks(self, bound: float, found: Weighted) -> Marks:
        threshold = quantile(found.outputs, self.q, found.weights)
        return Marks(line=bound, tail=_beyond(threshold, self.side))


@dataclass(frozen=True)
class Probability(Measure):
    """That a failure does not occur. A point that cannot be operated fails."""

    failure: Failure

    name = "probability"

    def of(self, values: Array, weights: Array | None = None) -> float:
        return float(np.average(~self.failure.occurs(values), weights=weights))

    def at(self, points: Weighted) -> float:
        return self.of(*points)

    def marks(self, bound: float, found: Weighted) -> Marks:
        """On the axis of a margin."""
        return Marks(line=0.0, tail=(-math.inf, 0.0))


def _beyond(edge: float, side: int) -> tuple[float, float]:
    return (edge, math.inf) if side > 0 else (-math.inf, edge)
