"""Limits on an output's mean, spread, quantile (Table 2) and tail mean.

Each is written so that it is convex in the output, with one row that carries its price. By the
optimality conditions that price fixes every multiplier λ, and so the terms λ·φ that steer the
operation: they are the price times the derivative of the limited statistic.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pyomo.core import sqrt
from scipy.special import ndtri

from uqdesign.criteria._criterion import Criterion
from uqdesign.criteria._steering import Steering
from uqdesign.errors import InputError
from uqdesign.model import PointModel, Values
from uqdesign.statistics import (
    UNKNOWN,
    Estimate,
    mean_interval,
    moments,
    tail_terms,
    variance_interval,
)
from uqdesign.support import Array, not_negative, number

# The least σ of a quantile limit, relative to the output's size: at zero it has no multiplier.
_LEAST_SPREAD = 1e-7
# Holding an output is worth this many times its price. Where it cannot be held, it is kept near.
_HOLDING_PRICE = 1e3
_FEWEST_IN_TAIL = 20


class Scale(NamedTuple):
    """An output's nominal value and its magnitude."""

    typical: float
    size: float


class Solved(NamedTuple):
    """A limit at the optimum: what the steering terms are made from."""

    key: str
    scale: Scale
    price: float
    """The cost of tightening the limit by one unit."""
    outputs: Array
    weights: Array
    values: Values
    cost_size: float


@dataclass(frozen=True)
class Limit(Criterion):
    _side: ClassVar[int]
    """+1 for an upper limit, −1 for a lower one."""

    @property
    def _bound(self) -> float:
        return float(vars(self)["limit"])

    def __post_init__(self) -> None:
        super().__post_init__()
        number(vars(self)["limit"], self._argument("limit"))

    def _moved_to(self, bound: float, z: float | None = None) -> "Limit":
        fields: dict[str, Any] = vars(self) | {"limit": bound} | ({} if z is None else {"z": z})
        return type(self)(**fields)

    @property
    def _label(self) -> str:
        relation = "<=" if self._side > 0 else ">="
        return f"{self._statistic} of {self.output} {relation} {self._bound:.12g}"

    @property
    def _statistic(self) -> str:
        raise NotImplementedError

    @property
    def _fewest_samples(self) -> float:
        """How many samples it takes to give an interval at all."""
        return 4

    def _unit(self, scale: Scale) -> float:
        """The change in the statistic that moves the limit's row by one."""
        return scale.size

    def _add_to(self, model: PointModel, key: str, scale: Scale) -> None:
        """Add this limit, with its price on the row named `key`."""
        output, bound = (
            self._side * (y - scale.typical) / scale.size
            for y in (model.outputs[self.output], self._bound)
        )
        model.require(key, self._formulate(model, key, output) - bound)

    def _formulate(self, model: PointModel, key: str, y: Any) -> Any:
        """An upper bound on the statistic of y: the output, standardised, with less safer."""
        raise NotImplementedError

    def _when_certain(self) -> "Limit | None":
        """What this limit asks when nothing is uncertain."""
        return (MaxMean if self._side > 0 else MinMean)(self.output, self._bound)

    def _measure(self, outputs: Array, weights: Array | None = None) -> float:
        """The statistic, as the design problem takes it."""
        raise NotImplementedError

    def _estimate(self, outputs: Array) -> Estimate:
        """The statistic, from independent samples."""
        raise NotImplementedError

    def _steering(self, solved: Solved) -> Steering:
        raise NotImplementedError


@dataclass(frozen=True)
class _Mean(Limit):
    limit: float

    _statistic = "mean"

    def _formulate(self, model: PointModel, key: str, y: Any) -> Any:
        return model.add_statistic(f"{key}: mean", y, 0.0)

    def _measure(self, outputs: Array, weights: Array | None = None) -> float:
        return moments(outputs, weights).mean

    def _estimate(self, outputs: Array) -> Estimate:
        return mean_interval(outputs)

    def _steering(self, solved: Solved) -> Steering:
        return Steering(self.output, self.limit, slope=self._side * solved.price)


class MinMean(_Mean):
    """The output's mean is at least `limit`."""

    _side = -1


class MaxMean(_Mean):
    """The output's mean is at most `limit`."""

    _side = 1


@dataclass(frozen=True)
class Spread(Limit):
    limit: float

    _side = 1
    _power: ClassVar[int]
    """The statistic is σ to this power."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.limit <= 0:
            raise InputError(
                f"{self._argument('limit')} must be positive, not {self.limit}. "
                "To keep a variable constant, name it in design."
            )

    def _unit(self, scale: Scale) -> float:
        return self.limit * self._power / 2

    def _add_to(self, model: PointModel, key: str, scale: Scale) -> None:
        # The mean square about any centre is at least the variance, so the centre may be free.
        y = (model.outputs[self.output] - scale.typical) / self.limit ** (1 / self._power)
        centre = model.add_shared(f"{key}: centre", 0.0)
        model.require(key, model.add_statistic(f"{key}: variance", (y - centre) ** 2, 0.5) - 1)

    def _when_certain(self) -> None:
        return None

    def _measure(self, outputs: Array, weights: Array | None = None) -> float:
        return moments(outputs, weights).std ** self._power

    def _estimate(self, outputs: Array) -> Estimate:
        variance = variance_interval(outputs)
        if variance is UNKNOWN:
            return variance
        return Estimate(*(part ** (self._power / 2) for part in vars(variance).values()))

    def _steering(self, solved: Solved) -> Steering:
        mean = moments(solved.outputs, solved.weights).mean
        multiplier = solved.price * self._unit(solved.scale)
        return Steering(self.output, mean, curvature=multiplier / self.limit ** (2 / self._power))


class MaxStd(Spread):
    """The output's standard deviation is at most `limit`."""

    _statistic = "std"
    _power = 1


class MaxVariance(Spread):
    """The output's variance is at most `limit`."""

    _statistic = "variance"
    _power = 2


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


@dataclass(frozen=True)
class Quantile(_Tail):
    z: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.z is not None:
            not_negative(self.z, self._argument("z") + ", whose sign follows from q,")

    @property
    def _statistic(self) -> str:
        return f"{100 * self.q:g}% quantile"

    @property
    def _deviations(self) -> float:
        """The quantile is taken as μ + this·σ."""
        return float(ndtri(self.q) if self.z is None else np.sign(self.q - 0.5) * self.z)

    def _formulate(self, model: PointModel, key: str, y: Any) -> Any:
        mean = model.add_statistic(f"{key}: mean", y, 0.0)
        z = self._side * self._deviations
        if z == 0:
            return mean
        if z > 0:
            # σ ≥ Σ w (y − c)²/σ is convex, and needs no square root of a vanishing variance.
            centre = model.add_shared(f"{key}: centre", 0.0)
            spread = model.add_shared(f"{key}: std", 0.1, lower=_LEAST_SPREAD)
            model.require(f"{key}: std", (y - centre) ** 2 / spread - spread, averaged=True)
            return mean + z * spread
        # Here more spread helps, as for a floor on the 95 % quantile. That is not convex.
        centre = model.add_shared(f"{key}: centre", 0.0)
        model.require(f"{key}: centre", y - centre, lower=0.0, averaged=True)
        variance = model.add_shared(f"{key}: variance", 1e-4, lower=-(_LEAST_SPREAD**2) / 2)
        model.require(f"{key}: variance", variance - (y - centre) ** 2, averaged=True)
        return mean + z * sqrt(variance + _LEAST_SPREAD**2)

    def _measure(self, outputs: Array, weights: Array | None = None) -> float:
        mean, std, _ = moments(outputs, weights)
        return mean + self._deviations * std

    def _steering(self, solved: Solved) -> Steering:
        mean, std, _ = moments(solved.outputs, solved.weights)
        slope, z = self._side * solved.price, self._side * self._deviations
        if std > 10 * _LEAST_SPREAD * solved.scale.size:
            return Steering(self.output, mean, slope, curvature=solved.price * z / (2 * std))
        if z == 0:
            return Steering(self.output, mean, slope)
        hold = _HOLDING_PRICE * max(solved.price, solved.cost_size / solved.scale.size)
        return Steering(self.output, mean, above=hold, below=hold)


class MinQuantile(Quantile):
    """The q-quantile, taken as μ + sign(q − ½)·z·σ, is at least `limit`.

    `z` defaults to the normal value.
    """

    _side = -1


class MaxQuantile(Quantile):
    """The q-quantile, taken as μ + sign(q − ½)·z·σ, is at most `limit`.

    `z` defaults to the normal value.
    """

    _side = 1


class CVaR(_Tail):
    @property
    def _statistic(self) -> str:
        return f"{100 * self.q:g}% CVaR"

    @property
    def _tail_probability(self) -> float:
        return 1 - self.q if self._side > 0 else self.q

    @property
    def _fewest_samples(self) -> float:
        return _FEWEST_IN_TAIL / self._tail_probability

    def _formulate(self, model: PointModel, key: str, y: Any) -> Any:
        threshold = model.add_shared(f"{key}: threshold", 0.0)
        excess = model.add_excess(f"{key}: excess", y - threshold)
        return threshold + model.add_statistic(f"{key}: tail", excess / self._tail_probability, 0)

    def _measure(self, outputs: Array, weights: Array | None = None) -> float:
        return moments(tail_terms(outputs, self.q, self._side > 0, weights), weights).mean

    def _estimate(self, outputs: Array) -> Estimate:
        if len(outputs) == 0:
            return UNKNOWN
        estimate = mean_interval(tail_terms(outputs, self.q, self._side > 0))
        if len(outputs) < self._fewest_samples:
            return Estimate(estimate.value, -math.inf, math.inf)
        return estimate

    def _steering(self, solved: Solved) -> Steering:
        typical, size = solved.scale
        threshold = typical + self._side * size * solved.values[f"{solved.key}: threshold"]
        price = solved.price / self._tail_probability
        if self._side > 0:
            return Steering(self.output, threshold, above=price)
        return Steering(self.output, threshold, below=price)


class MinCVaR(CVaR):
    """The mean of the tail below the q-quantile is at least `limit`. q is small, such as 0.05."""

    _side = -1


class MaxCVaR(CVaR):
    """The mean of the tail above the q-quantile is at most `limit`. q is large, such as 0.95."""

    _side = 1
