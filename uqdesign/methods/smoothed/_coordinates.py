"""The vector that the search moves: the continuous design, and how operation meets each limit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import LagrangianTerm
from uqdesign.methods.smoothed._trial import Trials
from uqdesign.model import bounds_of, names_of
from uqdesign.solvers import Optimiser
from uqdesign.statistics import Aversion
from uqdesign.support import Array

# Of a term's slope, over the output's spread: enough for operation to move gradually with a price.
_CURVATURE = 0.1


class TunableTerm(NamedTuple):
    """A limit's Lagrangian term, at a price that is a guess."""

    term: LagrangianTerm
    first_factor: float
    """The multiple of that price to start from."""
    spread: float
    """Of the output. It is the unit in which the term's centre moves."""

    def doubled(self) -> "TunableTerm":
        return self._replace(term=self.term.scaled(2.0, 0.0))

    def curved(self) -> "TunableTerm":
        """At its full price. A plain slope would throw a linear plant from bound to bound."""
        curvature = self.term.curvature or _CURVATURE * abs(self.term.slope) / self.spread
        return TunableTerm(replace(self.term, curvature=curvature), 1.0, self.spread)


class Coordinates:
    """First each continuous design variable in its own magnitude, then two for each term.

    Those are a factor on the term's price, and a shift of its centre.
    """

    def __init__(
        self, trials: Trials, design: dict[str, float], terms: Sequence[TunableTerm]
    ) -> None:
        self._trials = trials
        self._terms = terms
        self._free = [v for v in trials.model.first_stage if not v.integer and v.lower < v.upper]
        values = np.array([design[v.name] for v in self._free])
        bounds = bounds_of(self._free)
        magnitudes = np.maximum(np.abs(values), trials.sizes.of_variables(self._free))
        self._units = np.minimum(magnitudes, np.ptp(bounds, axis=0))
        self.cost_unit = trials.sizes.cost * max(self._units / magnitudes, default=1.0)
        """About how much the cost moves with one unit. Narrow bounds make both smaller."""
        term_bounds = np.tile([[0.0, np.inf], [-np.inf, np.inf]], (len(terms), 1))
        self.bounds = np.r_[(bounds / self._units).T, term_bounds]
        """A row a coordinate."""
        term_starts = [(tunable.first_factor, 0.0) for tunable in terms]
        self.start = np.r_[values / self._units, np.ravel(term_starts)]

    def decoded(
        self, design: dict[str, float], x: Array
    ) -> tuple[dict[str, float], tuple[LagrangianTerm, ...]]:
        """The design, with its whole numbers as they are, and the Lagrangian terms."""
        scaled, tuning = np.split(np.clip(x, *self.bounds.T), [len(self._free)])
        values = np.clip(scaled * self._units, *bounds_of(self._free))
        factors_and_shifts = tuning.reshape(-1, 2).tolist()
        terms = tuple(
            tunable.term.scaled(factor, shift * tunable.spread)
            for tunable, (factor, shift) in zip(self._terms, factors_and_shifts, strict=True)
            if factor > 0
        )
        return design | dict(zip(names_of(self._free), values.tolist(), strict=True)), terms

    def projected(self, design: dict[str, float], x: Array) -> Array:
        """The nearest x at which the constraints on the design alone hold. Itself if none does."""
        if not self._free:
            return x
        design, _ = self.decoded(design, x)
        free = set(names_of(self._free))
        rows = list(self._trials.design_rows)
        model = self._trials.model.copy(
            operating=[], rows=rows, outputs={}, cost=0.0, cost_size=1.0, aversion=Aversion()
        )
        model = model.with_pinned({name: at for name, at in design.items() if name not in free})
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
