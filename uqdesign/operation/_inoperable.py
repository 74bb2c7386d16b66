"""Tells an inoperable sample from a solver's failure, and finds the constraints that block it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, as_values
from uqdesign.model.scaling import Sizes
from uqdesign.solvers import (
    VIOLATED,
    Conflicts,
    Effort,
    Prepared,
    Search,
    Solver,
    Status,
    elastic,
    nudged,
)
from uqdesign.solvers.compiled.batches import BatchSolver
from uqdesign.solvers.linear import Resolver
from uqdesign.support import Array

# The weight of a pull towards zero: too slight to move a least violation that lies near.
_PULL = 1e-6
# A batch calls a sample inoperable only at a violation well clear of the library's threshold.
_PLAINLY_VIOLATED = 10 * VIOLATED
# Other starts put each variable that has two bounds at these shares of the way between them.
_OTHER_STARTS = (0.1, 0.9)


class LeastViolation(NamedTuple):
    values: Values
    violated: bool
    involved: Array


class Inoperability:
    """Minimises the violation of the user's constraints. Bounds stay in force."""

    def __init__(self, model: PointModel, sizes: Sizes, solver: Solver) -> None:
        self._bare = model.without_additions()
        self._solver = solver
        self._sizes = Sizes(sizes.variables, sizes.rows, 1.0)
        self._model = elastic(self._bare, self._bare.rows, sizes, at_each_point=True)
        self._conflicts = Conflicts(self._bare, sizes)
        self._resolver: Resolver | None = None
        self._effort = Effort.CLOSE if model.is_large else Effort.FAR
        self.names = self._conflicts.names

    @cached_property
    def other_starts(self) -> list[Values]:
        """A verdict on nonlinear constraints is local, so it is tried from here too."""
        if self._bare.is_linear:
            return []
        boxed = [v for v in self._bare.operating if np.isfinite(v.upper - v.lower)]
        shares = _OTHER_STARTS if boxed else (0.0,)
        return [{v.name: v.lower + share * (v.upper - v.lower) for v in boxed} for share in shares]

    def by_library(self, point: Array, start: Values) -> LeastViolation | None:
        start = self._model.completed(start | self._model.parameter_values(point))
        start = nudged(self._model, start, self._sizes, self._effort)
        outcome = self._prepared.solve(point, start)
        if not outcome.optimal and self._solver.compiled:
            outcome = self._last_resort.solve(point, start)
        if not outcome.optimal:
            return None
        multipliers = self._conflicts.multipliers(outcome, 1)
        violation, involved = self._violation(outcome.values, multipliers)
        return LeastViolation(outcome.values, bool(violation[0] > VIOLATED), involved)

    def in_batch(self, parameters: Array, start: Values) -> tuple[Array, Array]:
        """Each sample's least violation (zero unless plainly positive), and the names in it."""
        batch = BatchSolver(self._model, self._sizes)
        violation, involved = self._from(batch, parameters, start)
        lost = np.flatnonzero(np.isnan(violation))
        if len(lost):
            pulled = BatchSolver(self._pulled, self._sizes)
            again = self._from(pulled, parameters[lost], _at(start, lost))
            violation[lost], involved[:, lost] = again
        for other_start in filter(None, self.other_starts):
            suspects = np.flatnonzero(violation > 0)
            if len(suspects):
                again = self._from(batch, parameters[suspects], _at(start, suspects) | other_start)
                violation[suspects[again[0] <= _PLAINLY_VIOLATED]] = 0
        return np.where(violation > _PLAINLY_VIOLATED, violation, 0.0), involved

    def by_simplex(self, parameters: Array, central: Array) -> tuple[Array, Array]:
        """The same for a linear model, starting from the basis at the `central` parameters."""
        model = self._model
        count = len(parameters)
        self._resolver = self._resolver or Resolver(model, self._sizes, central)
        matrix = np.zeros((count, len(model.operating)))
        multipliers = np.zeros((count, len(model.rows)))
        solved = np.zeros(count, bool)
        for k, answer in enumerate(self._resolver.solve(parameters, multipliers=True)):
            if answer.status is Status.OPTIMAL and len(answer.row_multipliers):
                solved[k] = True
                matrix[k] = answer.variables
                multipliers[k] = answer.row_multipliers
        values = as_values(model.operating, matrix) | model.parameter_values(parameters)
        violation, involved = self._violation(
            values, (multipliers * self._sizes.of_rows(model.rows)).T
        )
        return np.where(solved & (violation > _PLAINLY_VIOLATED), violation, 0.0), involved

    def _from(self, batch: BatchSolver, parameters: Array, start: Values) -> tuple[Array, Array]:
        """The violation is NaN where the search failed."""
        model = self._model
        given = model.parameter_values(parameters)
        scale = self._sizes.of_variables(model.operating)
        first = as_matrix(model.operating, model.completed(start | given), len(parameters)) / scale
        found = batch.interior(parameters.T.copy(), first.T).iterates
        multipliers = np.abs(batch.signed_multipliers(found))
        values = as_values(model.operating, found.x.T * scale) | given
        violation, involved = self._violation(values, multipliers[: len(model.rows)])
        # A least violation is often degenerate, and Newton steps then cannot polish the path's end.
        return np.where(found.are_finite, violation, np.nan), involved

    def _violation(self, values: Values, multipliers: Array) -> tuple[Array, Array]:
        violations, involved = self._conflicts.find(values, multipliers)
        return violations.max(axis=0, initial=0.0), involved

    @cached_property
    def _prepared(self) -> Prepared:
        return self._solver.prepare(self._model, np.ones(1), self._sizes, self._effort, Search())

    @cached_property
    def _last_resort(self) -> Prepared:
        return self._solver.prepare(self._pulled, np.ones(1), self._sizes, Effort.FAR, Search())

    @cached_property
    def _pulled(self) -> PointModel:
        """The least violation may lie at infinity. A slight pull keeps it near."""
        model = self._model.copy()
        recourse = self._bare.operating
        model.cost += _PULL * model.graph.total(
            (model.graph.symbol(v.name) / model.add_setting(f"size of {v.name}", size)) ** 2
            for v, size in zip(recourse, self._sizes.of_variables(recourse).tolist(), strict=True)
        )
        return model


def _at(values: Values, samples: Array) -> Values:
    return {name: column[samples] for name, column in values.items()}
