"""Operates every sample, with the model's constraints giving way at a penalty where they must."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from uqdesign.criteria import judging_size, resolution_of
from uqdesign.model import (
    PointModel,
    Values,
    adapting,
    as_matrix,
    as_values,
    bounds_of,
    names_of,
    violation,
)
from uqdesign.model.expressions import Term
from uqdesign.model.scaling import Sizes, measured_sizes
from uqdesign.operation._choosing import complying
from uqdesign.operation._formulas import Explicit
from uqdesign.operation._sensitivity import Quantity, Sensitivity
from uqdesign.operation._tiers import Operator
from uqdesign.solvers import Solver, elastic
from uqdesign.solvers.kernel import kernel_runs
from uqdesign.support import Array

# Times the cost's size, on a violation of a row's size. No real price comes near it.
_PENALTY = 1e4
# The solvers see the cost over this many sizes, which keeps the multipliers of a penalty moderate.
_SCALED_DOWN = 100.0
# That size is at least this share of the cost itself.
_OF_THE_COST = 0.01
# The same on a condition, which must give way before a constraint does.
ON_A_CONDITION = 1e3
# Of a row's size: a smaller violation is none.
_NONE = 1e-7
# Of its size: how far a sample at which the solver fails is taken to be from operable.
_LOST = 10.0
# In standard deviations: the slack of a point that no constraint is near.
_FAR = 1e3
# Of its size: the spread that a constraint is taken to have if it has none.
_ASSUMED_SPREAD = 1e-3


def penalty_size(model: PointModel, values: Values, sizes: Sizes) -> float:
    """The size of the cost that penalties are to be a multiple of.

    Where operation has little to decide the measured size is tiny, and a violation would pay.
    """
    count = np.size(values[model.parameters[0].name])
    costs = np.nan_to_num(model.evaluate([model.cost], values, count))
    return max(sizes.cost, float(np.ptp(costs)), _OF_THE_COST * float(np.abs(costs).max()))


class Relaxed:
    """`sizes` measure the violations."""

    def __init__(self, model: PointModel, sizes: Sizes, solver: Solver) -> None:
        self.model = model
        self._sizes = sizes
        self._solver = solver
        self.explicit = Explicit.of(model) if solver.compiled or not model.recourse else None
        self._rows = model.copy(rows=[row for row in model.rows if not row.internal])
        self._start: Values = {}
        self._solved: Values = {}

    @classmethod
    def about(cls, model: PointModel, solved: Values, solver: Solver) -> "Relaxed":
        """With its sizes and its start from some solved points."""
        solved = model.completed(solved)
        sizes = measured_sizes(model, solved)
        relaxed = cls(model, replace(sizes, cost=penalty_size(model, solved, sizes)), solver)
        relaxed._solved = solved
        relaxed._start = {v.name: np.median(solved[v.name]) for v in model.recourse}
        return relaxed

    def violations(self, parameters: Array) -> Array:
        found = self.rough_violations(parameters)
        lost = np.isnan(found)
        if lost.any():
            found[lost] = self.operate(parameters[lost], self._start)[1]
        return found

    def rough_violations(self, parameters: Array) -> Array:
        """From one batched try at each sample. NaN where that fails."""
        if self.explicit is not None or not self._hasty.in_batches:
            return self.operate(parameters, self._start)[1]
        values = self.simulated(parameters, self._start)
        if values is not None:
            recourse = as_matrix(self.model.recourse, values, len(parameters)).T
        else:
            starts = as_matrix(self.model.recourse, self._start, len(parameters))
            recourse = self._hasty.from_afar(parameters, starts).T
        return np.where(np.isnan(recourse[0]), np.nan, self.measured(parameters, recourse)[1])

    def operate(
        self, parameters: Array, start: Values, enforced: Sequence[Term] = ()
    ) -> tuple[Values, Array]:
        """The values, and the violation at each sample. `start` has a value for each, or one."""
        model = self.model
        count = len(parameters)
        given = model.parameter_values(parameters)
        if self.explicit is not None:
            recourse = model.evaluate(self.explicit.terms[: len(model.recourse)], given, count)
        else:
            first = as_values(model.recourse, as_matrix(model.recourse, start, count)) | given
            recourse = np.full((len(model.recourse), count), np.nan)
            if self._tries_rigid_first:
                operator = Operator(self._rigid(enforced), self._solver, first)
                recourse = operator.batched.by_newton(parameters, first, persist=True).T
            rest = np.isnan(recourse).any(axis=0) | (not model.recourse)
            if rest.any():
                first = {name: values[rest] for name, values in first.items()}
                operator = Operator(self._elastic(enforced), self._solver, first, is_rough=True)
                recourse[:, rest] = operator.operate(parameters[rest], first).values
        return self.measured(parameters, recourse)

    @cached_property
    def is_determined(self) -> bool:
        """Whether the equations leave operation no freedom, and formulas or Newton solve them."""
        return self.explicit is not None or self._equations is not None

    def simulated(self, parameters: Array, start: Values) -> Values | None:
        """The solution of the equations alone, NaN where it is lost. None unless determined."""
        model = self.model
        count = len(parameters)
        if self.explicit is not None:
            return self.operate(parameters, start)[0]
        if self._equations is None:
            return None
        first = as_values(model.recourse, as_matrix(model.recourse, start, count))
        first |= model.parameter_values(parameters)
        recourse = Operator(self._equations, self._solver, first).by_newton(parameters, first)
        return model.completed(first | as_values(model.recourse, recourse))

    def spreads(self, values: Values, weights: Array, margins: Sequence[Term]) -> Array:
        """Of these margins, and then of each inequality and variable, over the points."""
        terms, _, sizes = self._bounded(margins)
        found = self.model.evaluate(terms, values, len(weights))
        solved = np.isfinite(found).all(axis=0)
        found, shares = found[:, solved], weights[solved] / (weights[solved].sum() or 1.0)
        spreads = np.abs(found - (found @ shares)[:, None]) @ shares
        is_real = spreads > resolution_of(self.model) * sizes
        return np.where(is_real, spreads, _ASSUMED_SPREAD * sizes)

    def slack(
        self, values: Values, spreads: Array, margins: Sequence[Term], count: int
    ) -> tuple[Array, Quantity]:
        """At each point: how many `spreads` inside its nearest constraint, or margin, it lies.

        The quantity is that slack, up to a constant.
        """
        terms, (lower, upper), sizes = self._bounded(margins)
        found = self.model.evaluate(terms, values, count)
        factors = np.zeros(found.shape)
        lost = ~np.isfinite(found).all(axis=0)
        if lost.all() or not terms:
            return np.full(count, -_FAR if terms else _FAR), Quantity(terms, factors)
        above, below = found[:, ~lost] - lower[:, None], upper[:, None] - found[:, ~lost]
        slacks = np.minimum(above, below)
        resolution = resolution_of(self.model)
        pairs = zip(sizes.tolist(), spreads.tolist(), strict=True)
        sizes = np.array([judging_size(size, spread, resolution) for size, spread in pairs])
        # What rests on its bound holds, and says nothing of how to stay inside.
        slacks[np.abs(slacks) <= _NONE * sizes[:, None]] = np.inf
        slacks /= spreads[:, None]
        nearest = slacks.argmin(axis=0), np.arange(slacks.shape[1])
        signs = np.where(above[nearest] < below[nearest], 1.0, -1.0)
        factors[nearest[0], ~lost] = (slacks[nearest] < _FAR) * signs / spreads[nearest[0]]
        slack = np.empty(count)
        slack[~lost] = np.minimum(slacks[nearest], _FAR)
        # A point that is lost is taken to be as bad as the worst of the others.
        slack[lost] = min(slack[~lost].min(), -1.0)
        return slack, Quantity(terms, factors)

    def _bounded(self, margins: Sequence[Term]) -> tuple[list[Term], Array, Array]:
        """These margins, the inequalities and the variables, with their bounds and their sizes."""
        rows = [row for row in self._rows.rows if not row.is_equality]
        recourse = self.model.recourse
        not_negative = np.tile([[0.0], [np.inf]], len(margins))
        sizes = np.ones(len(margins)), self._sizes.of_rows(rows), self._sizes.of_variables(recourse)
        return (
            [*margins, *(row.body for row in rows), *self._symbols],
            np.c_[not_negative, bounds_of(rows), bounds_of(recourse)],
            np.concatenate(sizes),
        )

    def violation(self, values: Values, wanted: Array) -> Quantity:
        """What `measured` calls the violation, up to a constant, at the `wanted` samples."""
        rows, recourse = self._rows.rows, self.model.recourse
        terms = [*self._rows.bodies, *self._symbols]
        found = self.model.evaluate(terms, values, len(wanted))
        sizes = np.r_[self._sizes.of_rows(rows), self._sizes.of_variables(recourse)][:, None]
        lower, upper = np.c_[bounds_of(rows), bounds_of(recourse)][:, :, None]
        is_over, is_under = found > upper + _NONE * sizes, found < lower - _NONE * sizes
        return Quantity(terms, (1.0 * is_over - is_under) * wanted / sizes)

    @cached_property
    def has_slopes(self) -> bool:
        """Whether there are `slopes`: operation is continuous, and the kernel can run."""
        if self.explicit is not None:
            return not self.model.graph.has_opaque_calls
        return self._solver.compiled and not self.model.has_integers and kernel_runs()

    def slopes(
        self,
        quantities: Sequence[Quantity],
        values: Values,
        enforced: Sequence[Term],
        settings: Sequence[str],
    ) -> Iterator[Array]:
        """Of each quantity in these settings, about what `operate` or `simulated` found."""
        model = self.model
        formulas = {v.name: v.formula for v in model.operating if v.formula is not None}
        parameters = as_matrix(model.parameters, values, quantities[0].factors.shape[1])
        everywhere = np.ones(len(parameters), bool)
        if self.explicit is not None:
            solved = dict(zip(names_of(model.recourse), self.explicit.terms, strict=False))
            added = model.graph.substituted(list(formulas.values()), solved)
            formulas = solved | dict(zip(formulas, added, strict=True))
            solved_by = [(model.copy(operating=[]), everywhere)]
        elif self._equations is not None:
            solved_by = [(self._equations, everywhere)]
        elif self._tries_rigid_first:
            recourse = as_matrix(model.recourse, values, len(parameters)).T
            holds = self.measured(parameters, recourse)[1] == 0
            solved_by = [(self._rigid(enforced), holds), (self._elastic(enforced), ~holds)]
        else:
            solved_by = [(self._elastic(enforced), everywhere)]
        parts = [
            (Sensitivity(each, each.completed(values), settings, formulas), samples)
            for each, samples in solved_by
            if samples.any()
        ]
        for quantity in quantities:
            yield np.sum([part.of(quantity.at(samples)) for part, samples in parts], axis=0)

    @cached_property
    def _tries_rigid_first(self) -> bool:
        """A flowsheet is far harder to solve with slacks in its equations, and few need them."""
        return self.model.is_large and self.has_slopes

    @property
    def _symbols(self) -> list[Term]:
        return [self.model.graph.symbol(variable.name) for variable in self.model.recourse]

    @cached_property
    def _equations(self) -> PointModel | None:
        model = self._rows
        rows = [row for row in model.rows if row.is_equality]
        recourse = [
            v if v.lower == v.upper else replace(v, lower=-np.inf, upper=np.inf)
            for v in model.recourse
        ]
        square = len(rows) == sum(v.lower < v.upper for v in recourse)
        if not (square and self._solver.compiled) or model.has_integers or adapting(model):
            return None
        return model.copy(operating=recourse, rows=rows, cost=0.0, cost_size=1.0)

    def measured(self, parameters: Array, recourse: Array) -> tuple[Values, Array]:
        model = self.model
        count = len(parameters)
        values = model.completed(
            as_values(model.recourse, recourse.T) | model.parameter_values(parameters)
        )
        rows = (
            self._rows.violations(values, np.ones(count))
            / self._sizes.of_rows(self._rows.rows)[:, None]
        )
        bounds = (
            violation(model.recourse, recourse) / self._sizes.of_variables(model.recourse)[:, None]
        )
        total = np.vstack([rows, bounds])
        total = np.where(total <= _NONE, 0.0, total).sum(axis=0)
        return values, np.where(np.isfinite(total), total, _LOST)

    @cached_property
    def _hasty(self) -> Operator:
        return Operator(self._elastic(()), self._solver, self._solved)

    def _rigid(self, enforced: Sequence[Term]) -> PointModel:
        """The model in which only the `enforced` margins give way."""
        size = self._sizes.cost
        if not enforced:
            return self.model
        return complying(self.model.copy(cost_size=size), enforced, ON_A_CONDITION * size)

    def _elastic(self, enforced: Sequence[Term]) -> PointModel:
        model = self.model
        size = self._sizes.cost
        relaxed = elastic(model, self._rows.rows, self._sizes, at_each_point=True)
        relaxed.cost = model.cost + relaxed.add_setting("penalty", _PENALTY * size) * relaxed.cost
        relaxed.cost_size = _SCALED_DOWN * size
        return complying(relaxed, enforced, ON_A_CONDITION * size) if enforced else relaxed
