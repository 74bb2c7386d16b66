"""What a problem asks of a simulator's outputs, in the form that a surrogate can take."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Limit, Loss, probabilities_among, statistics_among
from uqdesign.model import PointModel
from uqdesign.model.expressions import Expression, Term, summands
from uqdesign.support import Array


class Margin(NamedTuple):
    """It is kept where sign·(quantity − edge) is not negative."""

    quantity: str
    sign: float
    edge: float


@dataclass(frozen=True)
class Goal:
    """A quantity is an output or, for a comparison of two, their difference. Each gets a fit."""

    quantities: Mapping[str, Mapping[str, float]]
    """The factor on each name in each."""
    objective: str
    sense: int
    losses: Sequence[Loss]
    constraints: Sequence[Margin]
    chances: Mapping[int, Sequence[Margin]]
    """By position, the conditions of each limit on a probability. `Operable` has none."""
    averaged: Sequence[str]
    """The quantities in the cost or under a statistic, whose every value matters."""

    @classmethod
    def of(cls, model: PointModel, losses: Sequence[Loss], limits: Sequence[Limit]) -> "Goal":
        """Constraints on the design alone need no surrogate, and are left out."""
        objective = model.objective or ""
        named = [objective, *(c.output for c in [*losses, *statistics_among(limits).values()])]
        quantities: dict[str, Mapping[str, float]] = {name: {name: 1.0} for name in named}

        def margin(label: str, term: Term) -> Margin:
            parts = summands(model.graph, term)
            constant = sum(f * part for f, part in parts if not isinstance(part, Expression))
            factors = {
                str(model.graph.leaves[part.index]): factor
                for factor, part in parts
                if isinstance(part, Expression)
            }
            if len(factors) != 1:
                quantities[label] = factors
                return Margin(label, 1.0, -constant)
            ((name, factor),) = factors.items()
            quantities[name] = {name: 1.0}
            return Margin(name, float(np.sign(factor)), -constant / factor + 0.0)

        laws = {law.name for law in model.laws}
        at_each_point = itertools.compress(model.rows, ~model.stands_once())
        rows = [row for row in at_each_point if not row.internal and row.name not in laws]
        constraints = [margin(row.name, -row.body) for row in rows]
        chances = {
            k: [margin(name, term) for name, term in limit.margins(model).items()]
            for k, limit in probabilities_among(limits).items()
        }
        return cls(quantities, objective, model.sense, losses, constraints, chances, named)

    @property
    def conditions(self) -> list[Margin]:
        """Those of all the chances, once each."""
        return list(dict.fromkeys(itertools.chain(*self.chances.values())))

    @property
    def priced(self) -> list[str]:
        """The quantities in the cost."""
        return list(dict.fromkeys([self.objective, *(loss.output for loss in self.losses)]))

    def edge_of(self, quantity: str) -> float | None:
        """Where it is limited, if that is at one value."""
        margins = [*self.constraints, *self.conditions]
        edges = {margin.edge for margin in margins if margin.quantity == quantity}
        return edges.pop() if len(edges) == 1 else None

    def value_of(self, quantity: str, known: Mapping[str, float]) -> float:
        return sum(factor * known[name] for name, factor in self.quantities[quantity].items())

    def cost_of(self, quantity: str, values: Array) -> Array:
        """The part of the cost that these values of it make."""
        cost = self.sense * values if quantity == self.objective else np.zeros(values.shape)
        for loss in self.losses:
            if loss.output == quantity:
                cost = cost + loss.at(values)
        return cost
