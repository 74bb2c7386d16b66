"""Keeps from any solver the parts of a model that its decided integers switch off."""

from dataclasses import replace

import numpy as np

from uqdesign.model import PointModel, Structure, Values
from uqdesign.model.expressions import is_number
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._roots import solved_off_zero
from uqdesign.solvers._solver import (
    UNDERCUT,
    Effort,
    Outcome,
    Prepared,
    Search,
    Solver,
    Status,
    expected_cost,
    without_a_solver,
)
from uqdesign.support import Array, Recent

# Samples as a rule share a few structures, and this many of those are kept ready.
_MOST_KEPT = 64


class Structured:
    """A `Prepared` problem, for the structure that the model has or its held integers give it.

    A linear model is left whole, since big Ms do a simplex method no harm.
    """

    def __init__(
        self,
        solver: Solver,
        model: PointModel,
        weights: Array,
        sizes: Sizes,
        effort: Effort,
        search: Search,
    ) -> None:
        self._solver = solver
        self._model = model
        self._weights = weights
        self._settings = sizes, effort, search
        self._held = [v.name for v in model.variables if v.integer and search.hold_integers]
        self._kept = Recent(_MOST_KEPT)

    def solve(self, parameters: Array, start: Values) -> Outcome:
        model = self._model
        # An integer that differs between the points is held by its bounds instead.
        integers = {
            name: float(round(np.max(start[name])))
            for name in self._held
            if np.ptp(np.round(start[name])) == 0
        }
        is_decided = any(row.source and is_number(row.indicator) for row in model.rows)
        if not (integers or is_decided) or model.is_linear:
            return self._kept.get(None, lambda: self._prepared(model)).solve(parameters, start)
        key = tuple(integers.items())
        structure = self._kept.get(key, lambda: Structure(model, integers))
        reduced = structure.model
        for row in reduced.rows:
            if is_number(row.body):
                return Outcome(Status.INFEASIBLE, f"{row.label} cannot hold")
        if reduced.variables:
            outcome = self._solved(key, reduced, parameters, start)
        else:
            outcome = without_a_solver(reduced, reduced.parameter_values(parameters), self._weights)
        if not outcome.values:
            return outcome
        count = len(parameters)
        others = tuple(structure.restored(values, count) for values in outcome.others)
        return replace(outcome, values=structure.restored(outcome.values, count), others=others)

    def _solved(
        self, key: object, reduced: PointModel, parameters: Array, start: Values
    ) -> Outcome:
        """A unit that is built may still be idle, where a cost such as size**0.6 has no slope."""

        def solve(model: PointModel) -> Outcome:
            is_lifted = model is not reduced
            prepared = self._kept.get((key, is_lifted), lambda: self._prepared(model))
            return prepared.solve(parameters, start)

        sizes = self._settings[0]
        lifted = None if reduced.has_integers else solved_off_zero(reduced, sizes, solve)
        return lifted or solve(reduced)

    def _prepared(self, model: PointModel) -> Prepared:
        return self._solver.prepare(model, self._weights, *self._settings)


def refined(
    searched: Outcome, held: Outcome, model: PointModel, weights: Array, sizes: Sizes
) -> Outcome:
    """A search's outcome, with the values and multipliers of a solve with its integers held.

    That solve is local, and is passed over if it has strayed to a dearer optimum.
    """
    if not held.optimal:
        return replace(searched, multipliers={})
    before, after = (expected_cost(model, each.values, weights) for each in (searched, held))
    if after > before + UNDERCUT * sizes.cost:
        return replace(searched, multipliers={})
    gap = max(searched.gap - (before - after), 0.0)
    return replace(searched, values=held.values, multipliers=held.multipliers, gap=gap)
