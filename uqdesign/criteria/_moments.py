"""Limits on an output's mean and on its spread (Table 2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from uqdesign.criteria._lagrangian import LagrangianTerm
from uqdesign.criteria._limit import ON_THE_LIMIT, Limit, Marks, MeanOf, Scale, Solved, Weighted
from uqdesign.errors import InputError
from uqdesign.model import PointModel
from uqdesign.model.expressions import Term
from uqdesign.statistics import (
    UNKNOWN,
    Estimate,
    moments,
    skewed_mean_interval,
    variance_interval,
)
from uqdesign.support import Array

# One round of calibration leaves at least this share of a bound on a spread, which must stay
# positive.
_LEAST_SHARE_LEFT = 0.25


@dataclass(frozen=True)
class _Mean(Limit):
    limit: float

    statistic = "mean"

    def measure(self, outputs: Array, weights: Array | None = None) -> float:
        return moments(outputs, weights).mean

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        return model.add_statistic(f"{key}: mean", y, 0.0)

    def steering(self, solved: Solved) -> LagrangianTerm:
        return LagrangianTerm(self.output, self.limit, slope=self.side * solved.price)

    def estimate(self, outputs: Array) -> Estimate:
        return skewed_mean_interval(outputs)

    def sharpened(self, mean_of: MeanOf, guesses: Sequence[Array]) -> Estimate:
        return mean_of(lambda y: y)


class MinMean(_Mean):
    """The output's mean is at least `limit`."""

    side = -1


class MaxMean(_Mean):
    """The output's mean is at most `limit`."""

    side = 1


def without_uncertainty(limit: Limit) -> Limit | None:
    """What a limit asks of a single point."""
    bound = limit.when_certain()
    return None if bound is None else (MaxMean if limit.side > 0 else MinMean)(limit.output, bound)


@dataclass(frozen=True)
class _Spread(Limit):
    limit: float

    side = 1
    _power: ClassVar[int]
    """The statistic is σ to this power."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.limit <= 0:
            raise InputError(
                f"{self._argument('limit')} must be positive, not {self.limit}. "
                "To keep a variable constant, name it in design."
            )

    @property
    def _most_std(self) -> float:
        return self.limit ** (1 / self._power)

    def yardstick(self, of_output: float) -> float:
        return self.limit

    def measure(self, outputs: Array, weights: Array | None = None) -> float:
        return moments(outputs, weights).std ** self._power

    def add_to(self, model: PointModel, key: str, scale: Scale) -> None:
        # The mean square about any centre is at least the variance, so the centre may be free.
        y = self._standardised(model, key, scale.typical, 1 / self._most_std)
        deviation = model.compact(f"{key}: output", y) - model.add_first_stage(
            f"{key}: centre", 0.0
        )
        model.require(key, model.add_statistic(f"{key}: variance", deviation**2, 0.5) - 1)

    def unit(self, scale: Scale) -> float:
        return self.limit * self._power / 2

    def when_certain(self) -> None:
        return None

    def steering(self, solved: Solved) -> LagrangianTerm:
        curvature = solved.price * self.unit(solved.scale) / self._most_std**2
        return LagrangianTerm(self.output, moments(*solved.at_points).mean, curvature=curvature)

    def estimate(self, outputs: Array) -> Estimate:
        variance = variance_interval(outputs)
        return variance if variance is UNKNOWN else self._from_variance(variance)

    def sharpened(self, mean_of: MeanOf, guesses: Sequence[Array]) -> Estimate:
        mean = mean_of(lambda y: y).value
        return self._from_variance(mean_of(lambda y: (y - mean) ** 2))

    def marks(self, found: Weighted, value: float) -> Marks:
        return Marks(half_width=self._most_std, label="mean ± allowed std")

    def tightened_to(self, bound: float, spread: float, size: float) -> Self:
        return self.moved_to(max(bound, _LEAST_SHARE_LEFT * self.limit))

    def _from_variance(self, variance: Estimate) -> Estimate:
        return Estimate(*(max(part, 0.0) ** (self._power / 2) for part in vars(variance).values()))

    def _allowance(self, spread: float, size: float) -> float:
        return ON_THE_LIMIT * self.limit


class MaxStd(_Spread):
    """The output's standard deviation is at most `limit`."""

    statistic = "std"
    _power = 1


class MaxVariance(_Spread):
    """The output's variance is at most `limit`."""

    statistic = "variance"
    _power = 2
