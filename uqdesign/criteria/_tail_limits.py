"""Limits on an output's quantile (Table 2), and on the mean of the tail beyond it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria._chances import QuantileChance, aimed_probability
from uqdesign.criteria._limit import CLOSE_ENOUGH, Aim, Claim, Imposed, Limit, Miss, Sampled
from uqdesign.criteria._measure import Failure, Scale, Weighted
from uqdesign.criteria._measures import CVaR, Quantile
from uqdesign.criteria._round_off import NO_SPREAD, ON_THE_LIMIT
from uqdesign.errors import InputError
from uqdesign.statistics import checked_series, moments, quantile
from uqdesign.support import not_negative, number

# Back-off moves z only while it is above this. A smaller z has too little hold on the quantile.
_LEAST_Z = 0.05
# The same for σ, as a share of the output's size.
_LEAST_SPREAD_FOR_Z = 1e-4
# Of a tail's probability: a predicted density's negative area that makes the prediction doubtful.
_DOUBTFUL_SHARE = 0.2
# Of a tail's probability: a limit that is missed less often than this has much slack.
_SLACK_SHARE = 0.6


@dataclass(frozen=True)
class _TailLimit(Limit):
    q: float
    limit: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < number(self.q, self._argument("q")) < 1:
            raise InputError(
                f"{self._argument('q')} is a probability and must lie strictly between 0 and 1, "
                f"but is {self.q}. For 5 %, write q=0.05."
            )


@dataclass(frozen=True)
class _QuantileLimit(_TailLimit):
    """The design problem takes it as μ ± zσ. Validation and back-off take the true quantile."""

    z: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.z is not None:
            not_negative(self.z, self._argument("z") + ", whose sign follows from q,")

    @property
    def measure(self) -> Quantile:
        return Quantile(self.side, self.q, self.z)

    @property
    def allowed(self) -> float:
        return 1 - self.q if self.side > 0 else self.q

    def failure(self, size: float) -> Failure:
        return self._past(self.limit + self.side * NO_SPREAD * size)

    def _past(self, edge: float) -> Failure:
        return Failure(self.output, high=edge) if self.side > 0 else Failure(self.output, low=edge)

    def out_of_reach(self, nearest: float) -> str:
        return (
            f"{super().out_of_reach(nearest)}\nThat is the quantile taken as mean +/- z * std. "
            "The true one may differ, and calibrate tunes z to it."
        )

    def claim(self, found: Sampled, predicted: Weighted, size: float, counted: bool) -> Claim:
        """The probability of lying below the limit, which needs no assumption about the shape."""
        edge = self.limit + self.side * ON_THE_LIMIT * size
        below = found.probability_below(self.output, edge, failures_below=self.side < 0)
        most_missed = below.high if self.side < 0 else 1 - below.low
        claim = Claim(
            required=self.q,
            side=-self.side,
            predicted=math.nan,
            found=below,
            failure=self._past(edge),
            has_much_slack=most_missed < _SLACK_SHARE * self.allowed,
            quantity=f"P({self.output} {'<' if self.side < 0 else '<='} {self.limit:.12g})",
            requirement=f"{'at most' if self.side < 0 else 'at least'} {self.q:.12g}",
        )
        if counted:
            fails = float(predicted.weights @ self._past(edge).occurs(predicted.outputs))
            return claim._replace(predicted=fails if self.side < 0 else 1 - fails)
        operated = predicted.given_operation()
        if not len(operated.outputs):
            return claim
        doubtful = _DOUBTFUL_SHARE * min(self.q, 1 - self.q)
        series = checked_series(self.output, *operated, doubtful)
        return claim._replace(
            predicted=float(series.cdf(edge)), prediction="Gram–Charlier estimate"
        )

    @property
    def imposed_z(self) -> float:
        return abs(self.measure.deviations)

    def allowing(self, probability: float) -> Self:
        return replace(self, q=1 - probability if self.side > 0 else probability)

    def as_probability(self) -> Limit:
        if self.z is not None:
            return self
        return QuantileChance(self.output, self.limit, self.side > 0, 1 - self.allowed)

    def miss(
        self, found: Weighted, aim: Aim | None, scale: Scale, sampling_error: float | None = None
    ) -> Miss:
        if aim is None:
            return super().miss(found, aim, scale)
        # With this sign more is worse, and a point that cannot be operated is the worst of all.
        signed = np.where(np.isfinite(found.outputs), self.side * found.outputs, np.inf)
        at_aim = quantile(signed, 1 - aimed_probability(self.allowed, aim), found.weights)
        at_limit = quantile(signed, 1 - self.allowed, found.weights)
        least = self._least_error(scale.size)
        error = (at_aim - at_limit) / aim.errors if math.isfinite(at_aim) else least
        excess = at_aim + aim.errors * max(least - error, 0) - self.side * self.limit
        return Miss(excess, CLOSE_ENOUGH * max(error, least))

    def tightened(self, reached: float, step: float, spread: float, size: float) -> Self:
        """By its z where it can: μ ± zσ can peak well before the true quantile does."""
        bound = reached - self.side * step
        if spread > _LEAST_SPREAD_FOR_Z * size:
            z = self.side * self.measure.deviations
            moved = float(z + self.side * (self.limit - bound) / spread)
            if min(z, moved) > _LEAST_Z:
                return self.moved_to(self.limit, moved)
        return self.moved_to(bound)

    def as_stated(self, imposed: Limit, price: float, at: Weighted, size: float) -> Imposed:
        """For a probability, z is where μ ± zσ lies on the limit. A normal density converts its
        price to the output's units."""
        if not isinstance(imposed, QuantileChance):
            return super().as_stated(imposed, price, at, size)
        z = abs(float(ndtri(imposed.bound)))
        mean, std, _ = moments(*at.given_operation())
        if not price or not std > NO_SPREAD * size:
            return Imposed(self.limit, z, price / size)
        density = math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) / std
        return Imposed(self.limit, abs(self.limit - mean) / std, price * density)

    def counted_at(self, points: Weighted) -> float:
        outputs, weights = points.given_operation()
        if self.z is not None or not len(outputs):
            return self.measure.at(points)
        return quantile(outputs, self.q, weights)


class MinQuantile(_QuantileLimit):
    """The output lies below `limit` with a probability of at most `q`.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        q: The probability, such as 0.05.
        limit: The least acceptable value of that quantile.
        z: How many standard deviations `solve` takes the quantile to lie from the mean. By default
            it is the value for a normal output. Validation judges the true quantile.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinQuantile("x", q=0.05, limit=0.8))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        26
    """

    side = -1


class MaxQuantile(_QuantileLimit):
    """The output lies at or below `limit` with a probability of at least `q`.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        q: The probability, such as 0.95.
        limit: The greatest acceptable value of that quantile.
        z: How many standard deviations `solve` takes the quantile to lie from the mean. By default
            it is the value for a normal output. Validation judges the true quantile.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinMean("x", 0.8), uq.MaxQuantile("heat", q=0.95, limit=0.01))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        20
    """

    side = 1


class _CVaRLimit(_TailLimit):
    @property
    def measure(self) -> CVaR:
        return CVaR(self.side, self.q)


class MinCVaR(_CVaRLimit):
    """The mean of the output's lowest values, its conditional value at risk, is at least `limit`.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        q: The share of the cases that count as lowest, such as 0.05.
        limit: The least acceptable mean of those.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinCVaR("x", q=0.05, limit=0.8))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        28
    """

    side = -1


class MaxCVaR(_CVaRLimit):
    """The mean of the output's highest values, its conditional value at risk, is at most `limit`.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        q: The quantile above which cases count as highest, such as 0.95.
        limit: The greatest acceptable mean of those.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinMean("x", 0.8), uq.MaxCVaR("heat", q=0.95, limit=0.01))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        20
    """

    side = 1
