"""Limits on an output's quantile (Table 2), and on the mean of the tail beyond it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria._chances import Likely, under
from uqdesign.criteria._lagrangian import LagrangianTerm
from uqdesign.criteria._limit import (
    NO_SPREAD,
    Aim,
    Claim,
    Failure,
    Limit,
    Marks,
    MeanOf,
    Sampled,
    Solved,
    Weighted,
)
from uqdesign.errors import InputError
from uqdesign.model import PointModel
from uqdesign.model.expressions import Term
from uqdesign.statistics import (
    UNKNOWN,
    Estimate,
    checked_series,
    moments,
    quantile,
    skewed_mean_interval,
    tail_terms,
    tail_terms_at,
)
from uqdesign.support import Array, figure, not_negative, number, percentage

# Holding an output is worth this many times its price. Where it cannot be held, it is kept near.
_HOLDING_PRICE = 1e3
# Calibration moves z only while it is above the first, and σ is above the second share of the
# output's size. Otherwise z has too little hold on the quantile.
_LEAST_Z, _LEAST_SPREAD_FOR_Z = 0.05, 1e-4
# Of a tail's probability: a predicted density's negative area that makes the prediction doubtful.
_DOUBTFUL_SHARE = 0.2
# Of the same: a limit that is missed less often than this has much room.
_ROOMY_SHARE = 0.6
# With fewer samples in the tail, its mean has no trustworthy interval.
_FEWEST_IN_TAIL = 20


@dataclass(frozen=True)
class _Tail(Limit):
    q: float
    limit: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < number(self.q, self._argument("q")) < 1:
            raise InputError(
                f"{self._argument('q')} is a probability and must lie strictly between 0 and 1, "
                f"but is {self.q}. For 5 %, write q=0.05."
            )

    @property
    def _tail_probability(self) -> float:
        return 1 - self.q if self.side > 0 else self.q

    def _beyond(self, edge: float) -> tuple[float, float]:
        return (edge, math.inf) if self.side > 0 else (-math.inf, edge)


@dataclass(frozen=True)
class _Quantile(_Tail):
    z: float | None = None

    rests_on_means, prediction = False, "Gram–Charlier estimate"
    caveat = (
        "That is the quantile taken as μ ± zσ. The true one may differ, and calibrate tunes z to "
        "it."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.z is not None:
            not_negative(self.z, self._argument("z") + ", whose sign follows from q,")

    @property
    def statistic(self) -> str:
        digits = ".12g" if self.q > 0.999999 else "g"
        return f"{100 * self.q:{digits}}% quantile"

    @property
    def imposed_z(self) -> float:
        return abs(self._deviations)

    @property
    def _deviations(self) -> float:
        """The quantile is taken as μ + this·σ."""
        return float(ndtri(self.q) if self.z is None else np.sign(self.q - 0.5) * self.z)

    def measure(self, outputs: Array, weights: Array | None = None) -> float:
        mean, std, _ = moments(outputs, weights)
        return mean + self._deviations * std

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        if self._deviations == 0:
            return model.add_statistic(f"{key}: mean", y, 0.0)
        z = model.add_setting(f"{key}: z", self.side * self._deviations)
        # The centre is tied to the mean. Were it free, it and σ could run off together along a
        # line with no curvature, and throw a solver off.
        mean = model.add_first_stage(f"{key}: mean", 0.0)
        deviation = model.compact(f"{key}: output", y) - mean
        model.require(f"{key}: mean", deviation, lower=0.0, averaged=True)
        if self.side * self._deviations > 0:
            # σ ≥ Σ w (y − μ)²/σ is convex, and needs no square root of a vanishing variance. At
            # zero, σ would have no multiplier.
            std = model.add_first_stage(f"{key}: std", spread, lower=NO_SPREAD)
            model.require(f"{key}: std", deviation**2 / std - std, averaged=True)
            return mean + z * std
        # Here more spread helps, as for a floor on the 95 % quantile. That is not convex.
        variance = model.add_first_stage(f"{key}: variance", spread**2, lower=-(NO_SPREAD**2) / 2)
        model.require(f"{key}: variance", variance - deviation**2, averaged=True)
        return mean + z * (variance + NO_SPREAD**2) ** 0.5

    def steering(self, solved: Solved) -> LagrangianTerm:
        mean, std, _ = moments(*solved.at_points)
        slope, z = self.side * solved.price, self.side * self._deviations
        if std > 10 * NO_SPREAD * solved.scale.size:
            return LagrangianTerm(self.output, mean, slope, curvature=solved.price * z / (2 * std))
        if z == 0:
            return LagrangianTerm(self.output, mean, slope)
        hold = _HOLDING_PRICE * max(solved.price, solved.cost_size / solved.scale.size)
        return LagrangianTerm(self.output, mean, above=hold, below=hold)

    def claim(self, found: Sampled, predicted: Weighted, size: float) -> Claim:
        """The probability of lying below the limit, which needs no assumption about the shape."""
        edge = self.limit + self.side * self._allowance(found.spread(self.output), size)
        doubtful = _DOUBTFUL_SHARE * min(self.q, 1 - self.q)
        series = checked_series(self.output, *predicted, doubtful)
        below = found.probability_below(self.output, edge, failures_below=self.side < 0)
        failure = Failure(self.output, *self._within(edge))
        return Claim(self.q, -self.side, float(series.cdf(edge)), below, failure=failure)

    @property
    def allowed(self) -> float:
        return self._tail_probability

    def failure(self, size: float) -> Failure:
        return Failure(self.output, *self._within(self.limit + self.side * NO_SPREAD * size))

    def _within(self, edge: float) -> tuple[float, float]:
        return (-math.inf, edge) if self.side > 0 else (edge, math.inf)

    def has_room(self, found: Estimate, spread: float, size: float) -> bool:
        missed = found.high if self.side < 0 else 1 - found.low
        return missed < _ROOMY_SHARE * self._tail_probability

    def in_words(self, value: str) -> str:
        allowed = "at most" if self.side < 0 else "at least"
        return (
            f"P({self.output} < {self.limit:.12g}) is {value}, where {allowed} {self.q:.12g} is "
            "required"
        )

    def marks(self, found: Weighted, value: float) -> Marks:
        label = f"past the limit: {percentage(value if self.side < 0 else 1 - value)}"
        return Marks(
            self.limit, "-", tail=self._beyond(self.limit), tail_is_a_miss=True, label=label
        )

    def as_probability(self) -> Limit:
        if self.z is not None:
            return self
        return Likely(self.output, self.limit, self.side > 0, 1 - self._tail_probability)

    def counted(self, outputs: Array, weights: Array) -> float:
        if self.z is not None:
            return self.measure(outputs, weights)
        return quantile(outputs, self.q, weights)

    def tightened_to(self, bound: float, spread: float, size: float) -> Self:
        """By its z where it can: μ ± zσ can peak well before the true quantile does."""
        if spread > _LEAST_SPREAD_FOR_Z * size:
            z = self.side * self._deviations
            moved = float(z + self.side * (self.limit - bound) / spread)
            if min(z, moved) > _LEAST_Z:
                return self.moved_to(self.limit, moved)
        return self.moved_to(bound)

    def past_aim(self, tuning: Weighted, aim: Aim, size: float) -> tuple[float, float]:
        least, allowed = self._least_error(size), self._tail_probability
        signed = np.where(np.isfinite(tuning.outputs), self.side * tuning.outputs, np.inf)
        aimed, edge = (
            quantile(signed, 1 - p, tuning.weights) for p in (under(allowed, aim), allowed)
        )
        error = (aimed - edge) / aim.errors if math.isfinite(aimed) else least
        excess = aimed + aim.errors * max(least - error, 0) - self.side * self.limit
        return excess, max(error, least)


class MinQuantile(_Quantile):
    """The q-quantile, taken as μ + sign(q − ½)·z·σ, is at least `limit`.

    `z` defaults to the normal value.
    """

    side = -1


class MaxQuantile(_Quantile):
    """The q-quantile, taken as μ + sign(q − ½)·z·σ, is at most `limit`.

    `z` defaults to the normal value.
    """

    side = 1


class _CVaR(_Tail):
    @property
    def statistic(self) -> str:
        return f"{100 * self.q:g}% CVaR"

    @property
    def fewest_samples(self) -> float:
        return _FEWEST_IN_TAIL / self._tail_probability

    def measure(self, outputs: Array, weights: Array | None = None) -> float:
        return moments(tail_terms(outputs, self.q, self.side > 0, weights), weights).mean

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        threshold = model.add_first_stage(f"{key}: threshold", 0.0)
        excess = model.add_excess(f"{key}: excess", y - threshold)
        return threshold + model.add_statistic(f"{key}: tail", excess / self._tail_probability, 0)

    def steering(self, solved: Solved) -> LagrangianTerm:
        typical, size, _ = solved.scale
        threshold = typical + self.side * size * solved.values[f"{solved.key}: threshold"]
        price = solved.price / self._tail_probability
        if self.side > 0:
            return LagrangianTerm(self.output, threshold, above=price)
        return LagrangianTerm(self.output, threshold, below=price)

    def estimate(self, outputs: Array) -> Estimate:
        if len(outputs) == 0:
            return UNKNOWN
        estimate = skewed_mean_interval(tail_terms(outputs, self.q, self.side > 0))
        if len(outputs) < self.fewest_samples:
            return Estimate(estimate.value, -math.inf, math.inf)
        return estimate

    def sharpened(self, mean_of: MeanOf, guesses: Sequence[Array]) -> Estimate:
        # Any threshold overstates the tail, so the best of the guesses is the mildest.
        terms = partial(tail_terms_at, q=self.q, upper=self.side > 0)
        found = [mean_of(partial(terms, threshold=quantile(y, self.q))) for y in guesses]
        return min(found, key=lambda estimate: self.side * estimate.value)

    def marks(self, found: Weighted, value: float) -> Marks:
        threshold = quantile(found.outputs, self.q, found.weights)
        label = f"tail, with mean {figure(value, 4)}"
        return Marks(self.limit, ":", tail=self._beyond(threshold), label=label)


class MinCVaR(_CVaR):
    """The mean of the tail below the q-quantile is at least `limit`. q is small, such as 0.05."""

    side = -1


class MaxCVaR(_CVaR):
    """The mean of the tail above the q-quantile is at most `limit`. q is large, such as 0.95."""

    side = 1
