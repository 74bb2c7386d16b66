"""Limits on an output's mean and on its spread (Table 2)."""

from dataclasses import dataclass
from typing import Self

from uqdesign.criteria._limit import Limit
from uqdesign.criteria._measure import Scale
from uqdesign.criteria._measures import Mean, Spread
from uqdesign.errors import InputError
from uqdesign.model import PointModel

# One round of back-off leaves at least this share of a bound on a spread, which must stay positive.
_LEAST_SHARE_LEFT = 0.25


@dataclass(frozen=True)
class _MeanLimit(Limit):
    limit: float

    @property
    def measure(self) -> Mean:
        return Mean(self.side)


class MinMean(_MeanLimit):
    """The output's mean is at least `limit`.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        limit: The least acceptable mean.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinMean("x", 0.8))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        19
    """

    side = -1


class MaxMean(_MeanLimit):
    """The output's mean is at most `limit`.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        limit: The greatest acceptable mean.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinMean("x", 0.8), uq.MaxMean("heat", 0.01))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        20
    """

    side = 1


def without_uncertainty(limit: Limit) -> Limit | None:
    """What a limit asks of a single point, if anything."""
    bound = limit.when_certain()
    if bound is None:
        return None
    return MaxMean(limit.output, bound) if limit.side > 0 else MinMean(limit.output, bound)


@dataclass(frozen=True)
class _SpreadLimit(Limit):
    """It is scaled by its own bound, since the output's size says nothing of its spread."""

    limit: float

    side = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.limit <= 0:
            raise InputError(
                f"{self._argument('limit')} must be positive, not {self.limit}. "
                "To keep a variable constant, name it in design."
            )

    @property
    def measure(self) -> Spread:
        raise NotImplementedError

    def yardstick(self, of_output: float) -> float:
        return self.limit

    def add_to(self, model: PointModel, key: str, scale: Scale) -> None:
        y = self._standardised(model, key, scale.typical, 1 / self.measure.std_at(self.limit))
        model.require(key, self.measure.formulate(model, key, y, 1.0) - 1)

    def unit(self, scale: Scale) -> float:
        return self.limit * self.measure.power / 2

    def when_certain(self) -> None:
        return None

    def tightened(self, reached: float, step: float, spread: float, size: float) -> Self:
        return self.moved_to(max(reached - step, _LEAST_SHARE_LEFT * self.limit))


class MaxStd(_SpreadLimit):
    """The output's standard deviation is at most `limit`.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        limit: The greatest acceptable standard deviation.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinMean("x", 0.8), uq.MaxStd("x", 0.025))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        26
    """

    measure = Spread(power=1)


class MaxVariance(_SpreadLimit):
    """The output's variance is at most `limit`.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        limit: The greatest acceptable variance.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinMean("x", 0.8), uq.MaxVariance("x", 0.0006))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        26
    """

    measure = Spread(power=2)
