"""Operates every sample, with the model's constraints giving way at a penalty where they must."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from uqdesign.criteria import judging_size, resolution_of
from uqdesign.model import PointModel, Values, adapting, as_matrix, as_values, bounds_of, violation
from uqdesign.model.expressions import Term
from uqdesign.model.scaling import Sizes, measured_sizes
from uqdesign.operation._choosing import complying
from uqdesign.operation._formulas import Explicit
from uqdesign.operation._tiers import Operator
from uqdesign.solvers import Solver, elastic
from uqdesign.support import Array

# Times the cost's size, on a violation of a row's size. No real price comes near it.
_PENALTY = 1e4
# That size is at least this share of the cost itself.
_OF_THE_COST = 0.01
# The same on a condition, which must give way before a constraint does.
ON_A_CONDITION = 1e3
# Of a row's size: a smaller violation is none.
_NONE = 1e-7
# Of its size: how far a sample at which the solver fails is taken to be from operable.
_LOST = 10.0
# A search makes many small calls, which repay compiling as this many samples would.
_PLANNED = 5000
# In standard deviations: the slack of a point that no constraint is near.
_FAR = 1e3
# Of its size: the least standard deviation that a constraint is taken to have.
_LEAST_SPREAD = 1e-6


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
            recourse = self._hasty.from_afar(parameters, starts, _PLANNED).T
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
            operator = Operator(self._elastic(enforced), self._solver, first)
            recourse = operator.operate(parameters, first).values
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

    def slack(self, values: Values, weights: Array, margins: Sequence[Term] = ()) -> Array:
        """At each point: how many deviations inside its nearest constraint, or margin, it lies."""
        count = len(weights)
        rows = [row for row in self._rows.rows if not row.is_equality]
        recourse = self.model.recourse
        bodies = self.model.evaluate([*margins, *(row.body for row in rows)], values, count)
        found = np.vstack([bodies, as_matrix(recourse, values, count).T])
        lost = ~np.isfinite(found).all(axis=0)
        if lost.all():
            return np.full(count, -_FAR)
        found = found[:, ~lost]
        shares = weights[~lost] / (weights[~lost].sum() or 1.0)
        sizes = np.r_[
            np.ones(len(margins)), self._sizes.of_rows(rows), self._sizes.of_variables(recourse)
        ]
        not_negative = np.tile([[0.0], [np.inf]], len(margins))
        lower, upper = np.c_[not_negative, bounds_of(rows), bounds_of(recourse)][:, :, None]
        spreads = np.abs(found - (found @ shares)[:, None]) @ shares
        resolution = resolution_of(self.model)
        pairs = zip(sizes.tolist(), spreads.tolist(), strict=True)
        sizes = np.array([judging_size(size, spread, resolution) for size, spread in pairs])
        spreads += _LEAST_SPREAD * sizes
        slacks = np.minimum(found - lower, upper - found)
        # What rests on its bound holds, and says nothing of how to stay inside.
        slacks[np.abs(slacks) <= _NONE * sizes[:, None]] = np.inf
        slack = np.empty(count)
        slack[~lost] = (slacks / spreads[:, None]).min(axis=0, initial=_FAR)
        # A point that is lost is taken to be as bad as the worst of the others.
        slack[lost] = min(slack[~lost].min(), -1.0)
        return slack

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

    def _elastic(self, enforced: Sequence[Term]) -> PointModel:
        model = self.model
        size = self._sizes.cost
        relaxed = elastic(model, self._rows.rows, self._sizes, at_each_point=True)
        relaxed.cost = model.cost + relaxed.add_setting("penalty", _PENALTY * size) * relaxed.cost
        relaxed.cost_size = size
        return complying(relaxed, enforced, ON_A_CONDITION * size) if enforced else relaxed
