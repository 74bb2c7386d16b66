"""Aversion to risk: an objective that gives the worst cases more than their probability."""

from dataclasses import dataclass, field

import numpy as np

from uqdesign.criteria._criterion import COST, Criterion
from uqdesign.criteria._lagrangian import LagrangianTerm
from uqdesign.errors import InputError
from uqdesign.model import PointModel, Values, Variable
from uqdesign.statistics import Aversion
from uqdesign.support import number

# Of the mean, in the design problem. With none, nothing would say how to operate on a good day.
_LEAST_WEIGHT = 1e-6
_THRESHOLD = "risk: threshold"


@dataclass(frozen=True)
class RiskAverse(Criterion):
    """The objective becomes (1 − weight)·mean + weight·(mean of the worst `tail` share).

    The worst are the highest values of a cost, or the lowest of a profit. Losses are included.

    Args:
        tail: The share of the cases that count as worst.
        weight: The weight on their mean, from 0 to 1.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.MinMean("x", 0.8), uq.RiskAverse(tail=0.1, weight=0.5))
        >>> print(round(uq.solve(problem, uq.Sobol(64)).design["V"]))
        19
    """

    output: str = field(default=COST, init=False, repr=False)
    tail: float
    weight: float

    names_an_output = False

    def __post_init__(self) -> None:
        if not 0 < number(self.tail, "tail of RiskAverse") <= 1:
            raise InputError(
                f"tail of RiskAverse is a share of the cases, above 0 and at most 1, but is "
                f"{self.tail}. For the worst 5 %, write tail=0.05."
            )
        if not 0 <= number(self.weight, "weight of RiskAverse") <= 1:
            raise InputError(f"weight of RiskAverse must lie from 0 to 1, but is {self.weight}.")

    def add_to(self, model: PointModel, key: str) -> None:
        if model.aversion.weight:
            raise InputError("A problem takes one RiskAverse at most.")
        model.aversion = Aversion(self.tail, self.weight if self.tail < 1 else 0.0)


def risk_neutral(model: PointModel, start: Values) -> PointModel:
    """A model whose plain mean is this one's objective (Rockafellar and Uryasev)."""
    if not model.aversion.weight:
        return model
    tail, weight = _as_solved(model.aversion)
    neutral = model.copy(aversion=Aversion())
    level = _mean_cost(model, {})
    first = _mean_cost(model, start) - level
    neutral.first_stage.append(Variable(_THRESHOLD, start=first, internal=True))
    threshold = neutral.add_setting("risk: level", level) + model.graph.symbol(_THRESHOLD)
    excess = neutral.add_excess("risk: excess", model.cost - threshold)
    neutral.cost = (1 - weight) * model.cost + weight * (threshold + excess / tail)
    return neutral


def risk_terms(model: PointModel, solved: Values) -> list[LagrangianTerm]:
    """Against the price of a limit, a cost in the tail weighs more than any other."""
    if not model.aversion.weight:
        return []
    tail, weight = _as_solved(model.aversion)
    threshold = _mean_cost(model, {}) + float(solved[_THRESHOLD])
    return [LagrangianTerm(COST, threshold, -weight, above=weight / tail)]


def _as_solved(aversion: Aversion) -> Aversion:
    return Aversion(aversion.tail, min(aversion.weight, 1 - _LEAST_WEIGHT))


def _mean_cost(model: PointModel, values: Values) -> float:
    values = model.completed(values)
    costs = model.evaluate([model.cost], values, max(map(np.size, values.values())))
    return float(np.nan_to_num(costs, posinf=0.0, neginf=0.0).mean())
