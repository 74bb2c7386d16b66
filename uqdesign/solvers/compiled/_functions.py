"""The model of one point, scaled, as CasADi functions with their derivatives.

Settings and sizes are arguments, so one set of functions serves every retry, calibration round and
design. Each takes the scaled variables, the parameters, the `constants` and the point's weight.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from uqdesign.errors import ModelError
from uqdesign.model import WIDE, PointModel, bounds_of, names_of
from uqdesign.model.scaling import Sizes
from uqdesign.solvers.compiled._translation import Entries, Translation, picked, untranslatable
from uqdesign.support import Array

# With fewer instructions than this, calling the parts would cost more than evaluating them.
_MOST_INLINED = 2000


class _Part(NamedTuple):
    """A group of the model's terms that is translated together."""

    translation: Translation
    terms: Array
    """The index of each term, among the rows and then the cost."""
    places: Array
    """The index of each symbol of the translation, among the variables, parameters and settings."""


def constants(model: PointModel, sizes: Sizes) -> Array:
    """Return one vector of the settings and the sizes of the variables, the rows and the cost."""
    settings = np.array(list(model.settings.values()))
    return np.r_[
        settings, sizes.of_variables(model.variables), sizes.of_rows(model.rows), sizes.cost
    ]


class PointFunctions:
    """The scaled cost and rows of one point, and their derivatives, each built on first use.

    The weight multiplies the cost and the first-stage rows (`once`), because the extensive form
    sums those over the points.
    """

    def __init__(self, model: PointModel) -> None:
        reason = untranslatable(model)
        if reason:
            raise ModelError(
                f"{reason}, which the built-in solvers cannot evaluate. Pass a Pyomo solver that "
                "can, as in solve(problem, solver='ipopt')."
            )
        self.once = model.stands_once()
        self.first_stage = len(model.first_stage)
        self.width = len(model.variables)
        self.height = len(model.rows)
        self.is_linear = model.is_linear
        self.parameter_count = len(model.parameters)
        self.setting_count = len(model.settings)
        self.parts = _parts(model, self.once)
        self._row_parts = self.parts[:-1]
        self._cost_part = self.parts[-1]
        ends = np.cumsum([0, len(model.settings), self.width, self.height + 1]).tolist()
        x = ca.MX.sym("x", self.width)
        parameters = ca.MX.sym("parameters", len(model.parameters))
        fixed = ca.MX.sym("constants", ends[-1])
        weight = ca.MX.sym("weight")
        self.arguments = [x, parameters, fixed, weight]
        settings, self._sizes, term_sizes = ca.vertsplit(fixed, ends)
        # The translations work in the user's units.
        self._symbols = ca.vertcat(x * self._sizes, parameters, settings)
        # Each term is divided by its size and, if it is summed over the points, weighted.
        summed = ca.DM(np.r_[self.once, 1.0])
        self._factors = (summed * weight + (1 - summed)) / term_sizes

    @classmethod
    def of(cls, model: PointModel) -> "PointFunctions":
        return model.graph.keep((cls, model.form), lambda: cls(model))

    @property
    def instructions(self) -> int:
        """How many CasADi instructions it takes to evaluate the rows and the cost."""
        return sum(part.translation.values.n_instructions() for part in self.parts)

    @cached_property
    def cost(self) -> Any:
        return self._function(self._values(self._cost_part))

    @cached_property
    def rows(self) -> Any:
        parts = self._row_parts
        # The empty pieces serve a model that has no rows.
        terms = np.concatenate([np.empty(0, int), *(part.terms for part in parts)])
        values = ca.vertcat(ca.MX(0, 1), *map(self._values, parts))
        return self._function(picked(values, np.argsort(terms)))

    @cached_property
    def gradient(self) -> Entries:
        return self._joined([self._slopes(self._cost_part)])

    @cached_property
    def jacobian(self) -> Entries:
        return self._joined(list(map(self._slopes, self._row_parts)))

    @cached_property
    def hessian(self) -> Entries:
        """The upper triangle of the Lagrangian's Hessian. Entries at the same place add up.

        The function's last argument has the multipliers of the rows and the cost.
        """
        multipliers = ca.MX.sym("multipliers", self.height + 1)
        weights = multipliers * self._factors
        return self._joined([self._curvatures(part, weights) for part in self.parts], multipliers)

    def _values(self, part: _Part) -> Any:
        values = part.translation.values(picked(self._symbols, part.places))
        return values * picked(self._factors, part.terms)

    def _slopes(self, part: _Part) -> Entries:
        """Return a part's scaled Jacobian in the variables, with an expression for its entries."""
        function, rows, columns = part.translation.jacobian
        kept = np.flatnonzero(part.places[columns] < self.width)
        rows = part.terms[rows[kept]]
        columns = part.places[columns[kept]]
        entries = picked(function(picked(self._symbols, part.places)), kept)
        scale = picked(self._factors, rows) * picked(self._sizes, columns)
        return Entries(entries * scale, rows, columns)

    def _curvatures(self, part: _Part, weights: Any) -> Entries:
        """Return the scaled Hessian of a part's weighted sum, with its entries as an expression."""
        function, first, second = part.translation.hessian
        # The model orders its variables differently, so sort each pair into the upper triangle.
        rows, columns = np.sort(part.places[np.array([first, second])], axis=0)
        kept = np.flatnonzero(columns < self.width)
        entries = function(picked(self._symbols, part.places), picked(weights, part.terms))
        scale = picked(self._sizes, rows[kept]) * picked(self._sizes, columns[kept])
        return Entries(picked(entries, kept) * scale, rows[kept], columns[kept])

    def _joined(self, parts: list[Entries], *more: Any) -> Entries:
        """Return one function for the entries of these parts, with `more` as extra arguments."""
        nothing = Entries(ca.MX(0, 1), np.empty(0, int), np.empty(0, int))
        entries, rows, columns = zip(nothing, *parts, strict=True)
        function = self._function(ca.vertcat(*entries), *more)
        return Entries(function, np.concatenate(rows), np.concatenate(columns))

    def _function(self, column: Any, *more: Any) -> Any:
        function = ca.Function("point", [*self.arguments, *more], [ca.densify(column)])
        return function.expand() if self.instructions < _MOST_INLINED else function


def _parts(model: PointModel, once: Array) -> list[_Part]:
    """Return the rows in up to four groups, and then the cost.

    The user's rows at a point are the bulk of the work, and recur in each derived model, so they
    are kept apart from the rest. So are wide rows, since with them a Jacobian takes a sweep for
    every variable.
    """
    names = [*names_of(model.variables + model.parameters), *model.settings]
    position = {name: j for j, name in enumerate(names)}
    terms = [*model.bodies, model.cost]
    # A design that is given keeps its derivatives, so that operation shares those of the design.
    unknowns = {*names_of(model.variables), *model.pinned}
    wide = np.diff(model.incidence(model.variables).indptr) > WIDE
    internal = np.array([row.internal for row in model.rows], bool)
    recurring = ~(once | internal)
    masks = [recurring & ~wide, recurring & wide, ~recurring & ~wide, ~recurring & wide]
    groups = [np.flatnonzero(mask) for mask in masks if mask.any()]
    groups.append(np.array([len(model.rows)]))
    parts = []
    for group in groups:
        translation = Translation.of(model.graph, [terms[k] for k in group], unknowns)
        places = np.array([position[name] for name in translation.symbols], int)
        parts.append(_Part(translation, group, places))
    return parts


def scaled_bounds(model: PointModel, sizes: Sizes) -> tuple[Array, Array]:
    """Return the scaled bounds of the variables and of the rows, each as [lower, upper]."""
    variables = model.variables
    variable_bounds = bounds_of(variables) / sizes.of_variables(variables)
    row_bounds = bounds_of(model.rows) / sizes.of_rows(model.rows)
    return variable_bounds, row_bounds
