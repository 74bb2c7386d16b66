"""Operation under chances: comply where that costs less than the price of failing.

Each mode enforces some of the chances. A sample takes the mode in which its cost, with the price of
each chance that still fails, is least.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import NO_SPREAD
from uqdesign.model import PointModel, Values, Variable, as_values
from uqdesign.model.expressions import Term, least_of
from uqdesign.operation._record import Operation
from uqdesign.operation._tiers import Operator
from uqdesign.support import Array, overtime

# With more chances than this, only the modes of one, all but one, and all are tried.
_MOST_FOR_ALL_MODES = 3
# Of the price: failing narrowly counts as this much more than failing widely, to break ties.
_NARROWLY = 1e-3


class Requirement(NamedTuple):
    margin: list[Term]
    """Each in units of its size. The chance holds where none is negative."""
    price: float


def modes_of(count: int) -> list[tuple[int, ...]]:
    """The chances that each mode enforces, the free mode left out."""
    sizes = range(1, count + 1) if count <= _MOST_FOR_ALL_MODES else (1, count - 1, count)
    return [mode for size in sizes for mode in itertools.combinations(range(count), size)]


def complying(model: PointModel, margins: Sequence[Term], penalty: float) -> PointModel:
    """With these margins kept, or else missed by as little as can be."""
    model = model.copy()
    graph = model.graph
    formula = graph.apply("max", -least_of(graph, margins), 0.0)
    model.operating.append(Variable("worst miss", 0.0, size=1.0, internal=True, formula=formula))
    for number, margin in enumerate(margins):
        model.require(f"worst miss {number}", -margin - graph.symbol("worst miss"))
    model.cost += model.add_setting("penalty on a miss", penalty) * graph.symbol("worst miss")
    return model


def cost_and_misses(
    model: PointModel, margins: Sequence[list[Term]], values: Values, count: int
) -> tuple[Array, Array]:
    """By how much each chance is missed, a row each. Both are infinite where there is no value."""
    terms = [model.cost, *(-least_of(model.graph, each) for each in margins)]
    found = np.nan_to_num(
        model.evaluate(terms, model.completed(values), count), nan=np.inf, posinf=np.inf
    )
    return found[0], np.where(found[1:] > NO_SPREAD, found[1:], 0.0)


def fines(misses: Array) -> Array:
    """The share of its price that each miss costs."""
    return np.where(misses > 0, 1 + _NARROWLY / (1 + misses), 0.0)


class Chooser:
    """`make` gives the operator of a model."""

    def __init__(
        self,
        free: Operator,
        requirements: Sequence[Requirement],
        penalty: float,
        make: Callable[[PointModel], Operator],
    ) -> None:
        self._free = free
        self._margins = [each.margin for each in requirements]
        self._prices = np.array([each.price for each in requirements])
        self._modes = {
            mode: make(complying(free.model, [m for k in mode for m in self._margins[k]], penalty))
            for mode in modes_of(len(requirements))
        }

    def improve(self, parameters: Array, operation: Operation, of: int) -> None:
        """Change the free operation wherever another mode is better."""
        cost, misses = self._judged(parameters, operation.values)
        least_total = cost + self._prices @ fines(misses)
        missed = (misses > 0) & operation.operated
        failing = missed.copy()
        possible = np.zeros_like(missed)
        for mode, operator in self._modes.items():
            samples = np.flatnonzero(missed[list(mode)].any(axis=0))
            if not len(samples):
                continue
            planned = of * len(samples) // len(parameters)
            with overtime():
                values = operator.operate(parameters[samples], of=planned).values
            cost, misses = self._judged(parameters[samples], values)
            total = cost + self._prices @ fines(misses)
            complies = ~misses[list(mode)].any(axis=0) & np.isfinite(cost)
            better = complies & (total < least_total[samples])
            possible[:, samples[complies]] |= misses[:, complies] == 0
            least_total[samples[better]] = total[better]
            failing[:, samples[better]] = misses[:, better] > 0
            operation.values[:, samples[better]] = values[:, better]
        operation.skipped[:] = (failing & possible).any(axis=0)

    def _judged(self, parameters: Array, recourse: Array) -> tuple[Array, Array]:
        model = self._free.model
        values = as_values(model.recourse, recourse.T) | model.parameter_values(parameters)
        return cost_and_misses(model, self._margins, values, len(parameters))
