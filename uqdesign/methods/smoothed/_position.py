"""What the search moves: the design, and the Lagrangian terms by which operation meets limits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import AtOptimum, LagrangianTerm, Limit, Weighted, limit_key, term_key
from uqdesign.methods.smoothed._trials import Trials
from uqdesign.model import Values, names_of
from uqdesign.solvers import Optimiser
from uqdesign.statistics import Aversion
from uqdesign.support import Array

# Of a term's slope, over the output's spread: enough for operation to move gradually with a price.
_CURVATURE = 0.1
# In one descent, a term's price may fall to this share of itself. At zero, it would have no slope.
LEAST_FACTOR = 0.01
# In the coordinates: a design variable this near to a bound is on it.
_ROUND_OFF = 1e-8


class PricedTerm(NamedTuple):
    term: LagrangianTerm
    price: float
    """The cost of tightening its limit by one unit, for which the term stands."""
    spread: float
    """Of the output. It is the unit in which the term's centre moves."""

    def moved(self, factor: float, shift: float) -> "PricedTerm":
        term = self.term.scaled(factor, shift * self.spread)
        return PricedTerm(term, factor * self.price, self.spread)

    def curved(self) -> "PricedTerm":
        """A plain slope would throw a linear plant from bound to bound."""
        curvature = self.term.curvature or _CURVATURE * abs(self.term.slope) / self.spread
        return self._replace(term=replace(self.term, curvature=curvature))


def priced_term(
    trials: Trials, k: int, limit: Limit, price: float, at_points: Weighted, values: Values
) -> PricedTerm:
    """For the limit at position k, whose output is `at_points`."""
    scale = trials.scales[k]
    stands = AtOptimum(limit_key(k), scale, price, at_points, values, trials.sizes.cost)
    term = PricedTerm(limit.lagrangian_term(stands), price, scale.spread)
    return term.curved() if trials.is_linear else term


class Position(NamedTuple):
    design: dict[str, float]
    terms: Mapping[int, PricedTerm]
    """By the limit's position. A limit that operation may ignore has none."""

    @property
    def lagrangian_terms(self) -> tuple[LagrangianTerm, ...]:
        return tuple(priced.term for priced in self.terms.values())

    @property
    def settings(self) -> dict[str, float]:
        """As the operating model names them."""
        settings = dict(self.design)
        for index, term in enumerate(self.lagrangian_terms):
            settings |= term.settings(term_key(index))
        return settings


class Coordinates:
    """First each design variable that may move, in its own magnitude, then two for each term.

    Those are a factor on the term's price, and a shift of its centre. `bounds` has the least and
    the greatest value of each first-stage variable.
    """

    def __init__(self, trials: Trials, origin: Position, bounds: Array) -> None:
        self._trials = trials
        first_stage = trials.model.first_stage
        values = np.clip([origin.design[variable.name] for variable in first_stage], *bounds)
        design = dict(zip(names_of(first_stage), values.tolist(), strict=True))
        self._origin = origin._replace(design=design)
        moves = bounds[0] < bounds[1]
        self._free = [v for v, is_free in zip(first_stage, moves, strict=True) if is_free]
        self._free_bounds = bounds[:, moves]
        self.integers_move = any(variable.integer for variable in self._free)
        magnitudes = np.maximum(np.abs(values[moves]), trials.sizes.of_variables(self._free))
        self._units = np.minimum(magnitudes, np.ptp(self._free_bounds, axis=0))
        self.cost_unit = trials.sizes.cost * max(self._units / magnitudes, default=1.0)
        """About how much the cost moves with one unit. Narrow bounds make both smaller."""
        count = len(origin.terms)
        term_bounds = np.tile([[LEAST_FACTOR, np.inf], [-np.inf, np.inf]], (count, 1))
        self.bounds = np.r_[(self._free_bounds / self._units).T, term_bounds]
        """A row a coordinate."""
        self.start = np.r_[values[moves] / self._units, np.tile([1.0, 0.0], count)]
        firsts = range(len(self._free), len(self.start), 2)
        self.of_terms = {k: slice(j, j + 2) for k, j in zip(origin.terms, firsts, strict=True)}

    def decoded(self, x: Array) -> Position:
        x = np.clip(x, *self.bounds.T)
        values = np.clip(x[: len(self._free)] * self._units, *self._free_bounds)
        for bound in self._free_bounds:
            values = np.where(np.abs(values - bound) < _ROUND_OFF * self._units, bound, values)
        moved = dict(zip(names_of(self._free), values.tolist(), strict=True))
        terms = {k: term.moved(*x[self.of_terms[k]]) for k, term in self._origin.terms.items()}
        return Position(self._origin.design | moved, terms)

    def directions(self) -> tuple[list[str], Array]:
        """The settings that move, and how much each does with each coordinate, a row each."""
        origin = self._origin
        at_origin = origin.settings
        of_terms = [name for name in at_origin if name not in origin.design]
        names = names_of(self._free) + of_terms
        directions = np.zeros((len(self.start), len(names)))
        free = np.arange(len(self._free))
        directions[free, free] = self._units
        for j in range(len(free), len(self.start)):
            moved = self.decoded(self.start + np.eye(len(self.start))[j]).settings
            directions[j, len(free) :] = [moved[name] - at_origin[name] for name in of_terms]
        return names, directions

    def designs_about(self, x: Array, step: float) -> Values:
        """With a step in each coordinate in turn, whatever the bounds."""
        designs: Values = dict(self.decoded(x).design)
        steps = step * np.eye(len(x))
        for j, variable in enumerate(self._free):
            designs[variable.name] = designs[variable.name] + steps[j] * self._units[j]
        return designs

    def projected(self, x: Array) -> Array:
        """The nearest x at which the constraints on the design alone hold. Itself if none does."""
        if not self._free:
            return x
        design = self.decoded(x).design
        free = set(names_of(self._free))
        rows = list(self._trials.design_rows)
        model = self._trials.model.copy(
            operating=[], rows=rows, outputs={}, cost=0.0, cost_size=1.0, aversion=Aversion()
        )
        model = model.with_pinned({name: at for name, at in design.items() if name not in free})
        model.first_stage = [
            replace(variable, lower=lower, upper=upper, integer=False)
            for variable, (lower, upper) in zip(self._free, self._free_bounds.T, strict=True)
        ]
        for variable, unit in zip(self._free, self._units.tolist(), strict=True):
            move = (model.graph.symbol(variable.name) - design[variable.name]) / unit
            model.cost += model.add_excess(f"{variable.name}: raised", move)
            model.cost += model.add_excess(f"{variable.name}: lowered", -move)
        nominal = np.array([[parameter.start for parameter in model.parameters]])
        optimiser = Optimiser(self._trials.solver, nominal, np.ones(1), patient=False)
        outcome = optimiser.solve(model, {name: design[name] for name in free})
        if not outcome.feasible:
            return x
        values = np.array([outcome.values[variable.name] for variable in self._free])
        return np.r_[values / self._units, x[len(self._free) :]]
