"""Taguchi's quadratic losses (Table 1), none of which needs a binary variable."""

import math
from dataclasses import dataclass

import numpy as np

from uqdesign.criteria._criterion import Criterion
from uqdesign.errors import InputError
from uqdesign.model import PointModel
from uqdesign.support import Array, not_negative, number


@dataclass(frozen=True)
class Loss(Criterion):
    """A cost of k·(output − target)², which always makes the objective worse."""

    target: float

    def __post_init__(self) -> None:
        super().__post_init__()
        number(self.target, self._argument("target"))
        for name in ("k", "k_below", "k_above"):
            coefficient = getattr(self, name, None)
            if coefficient is not None:
                not_negative(coefficient, self._argument(name))
        if None in self._coefficients:
            raise InputError(f"{self._argument('k')} is missing.")

    @property
    def _coefficients(self) -> tuple[float | None, float | None]:
        """k below the target, and k above it."""
        raise NotImplementedError

    def at(self, outputs: Array) -> Array:
        below, above = (float(k or 0) for k in self._coefficients)
        return np.where(outputs < self.target, below, above) * (outputs - self.target) ** 2

    def add_to(self, model: PointModel, key: str) -> None:
        below, above = (float(k or 0) for k in self._coefficients)
        deviation = model.outputs[self.output] - self.target
        if below == above:
            model.cost = model.cost + below * model.compact(f"{key}: deviation", deviation) ** 2
            return
        for k, sign, side in ((below, -1, "shortfall"), (above, 1, "excess")):
            if k > 0:
                name = f"{key}: {side} of {self.output}"
                slack = model.add_excess(name, sign * math.sqrt(k) * deviation, squared=True)
                model.cost = model.cost + slack**2


@dataclass(frozen=True)
class NominalIsBest(Loss):
    """A quality loss that is added to the cost on both sides of a target.

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        target: The value at which there is no loss.
        k: The loss is this times the squared distance from the target.
        k_below: In place of `k`, the factor below the target.
        k_above: In place of `k`, the factor above the target.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.NominalIsBest("x", target=0.8, k=100_000))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        19
    """

    k: float | None = None
    k_below: float | None = None
    k_above: float | None = None

    def __post_init__(self) -> None:
        sides = [side is not None for side in (self.k_below, self.k_above)]
        is_symmetric = self.k is not None and not any(sides)
        is_asymmetric = self.k is None and all(sides)
        if not (is_symmetric or is_asymmetric):
            raise InputError("NominalIsBest takes either k, or both k_below and k_above.")
        super().__post_init__()

    @property
    def _coefficients(self) -> tuple[float | None, float | None]:
        return (self.k_below, self.k_above) if self.k is None else (self.k, self.k)


@dataclass(frozen=True)
class LargerIsBetter(Loss):
    """A quality loss that is added to the cost wherever the output lies below its target (Eq. 15).

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        target: The value at which there is no loss.
        k: The loss is this times the squared distance from the target.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.LargerIsBetter("x", target=0.85, k=100_000))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        27
    """

    k: float

    @property
    def _coefficients(self) -> tuple[float, float]:
        return self.k, 0.0


@dataclass(frozen=True)
class SmallerIsBetter(Loss):
    """A quality loss that is added to the cost wherever the output lies above its target (Eq. 16).

    Args:
        output: A `Var`, an `Expression` or the `Objective`, by name or itself. An indexed one
            stands for each of its members.
        target: The value at which there is no loss.
        k: The loss is this times the squared distance from the target.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinMean("x", 0.8), uq.SmallerIsBetter("heat", target=0, k=1000))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        20
    """

    k: float

    @property
    def _coefficients(self) -> tuple[float, float]:
        return 0.0, self.k
