"""Tells an inoperable sample from a solver's failure, and finds the constraints that block it."""

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, as_values
from uqdesign.model.scaling import Sizes
from uqdesign.solvers import (
    VIOLATED,
    Backend,
    Conflicts,
    Effort,
    Prepared,
    elastic,
    nudged,
    without_slacks,
)
from uqdesign.solvers.compiled import BatchSolver, Program, Symbolic, UntranslatableError, is_linear
from uqdesign.support import Array

_PULL = 1e-6


class LeastViolation(NamedTuple):
    values: Values
    violated: bool
    involved: Array


class Inoperability:
    """Minimises the violation of the user's constraints. Bounds stay in force."""

    def __init__(self, model: PointModel, sizes: Sizes, backend: Backend) -> None:
        self._bare, self._backend = without_slacks(model), backend
        self._sizes = Sizes(sizes.variables, sizes.rows, 1.0)
        self._model = elastic(self._bare, self._bare.rows, sizes, at_each_point=True)
        self._conflicts = Conflicts(self._bare, sizes)
        self.names = self._conflicts.names

    @cached_property
    def other_starts(self) -> list[Values]:
        """A verdict on nonlinear constraints is local, so it is tried from here too."""
        with contextlib.suppress(UntranslatableError):
            if is_linear(Symbolic(self._bare, self._sizes)):
                return []
        boxed = [v for v in self._bare.operating if np.isfinite(v.upper - v.lower)]
        shares = (0.1, 0.9) if boxed else (0.0,)
        return [{v.name: v.lower + share * (v.upper - v.lower) for v in boxed} for share in shares]

    def by_library(self, point: Array, start: Values) -> LeastViolation | None:
        start = self._model.completed(start | self._model.parameter_values(point))
        start = nudged(self._model, start, self._sizes)
        outcome = self._solver.solve(point, start)
        if not outcome.optimal and self._backend.compiled:
            outcome = self._last_resort.solve(point, start)
        if not outcome.optimal:
            return None
        multipliers = self._conflicts.multipliers(outcome, 1)
        violation, involved = self._findings(outcome.values, multipliers)
        return LeastViolation(outcome.values, bool(violation[0] > VIOLATED), involved)

    def in_batch(self, parameters: Array, start: Values) -> tuple[Array, Array]:
        """Each sample's least violation (zero unless plainly positive), and the names in it."""
        violation, involved = self._from(parameters, start)
        for elsewhere in filter(None, self.other_starts):
            suspects = np.flatnonzero(violation > 0)
            if len(suspects):
                moved = {name: values[suspects] for name, values in start.items()} | elsewhere
                violation[suspects[self._from(parameters[suspects], moved)[0] <= 10 * VIOLATED]] = 0
        return np.where(violation > 10 * VIOLATED, violation, 0.0), involved

    def _from(self, parameters: Array, start: Values) -> tuple[Array, Array]:
        """The violation is NaN where the search failed."""
        model, batch, count = self._model, self._batch, len(parameters)
        if not batch.is_affordable:
            return np.zeros(count), np.zeros((len(self.names), count), dtype=bool)
        given = model.parameter_values(parameters)
        scale = self._sizes.of_variables(model.operating)
        first = as_matrix(model.operating, model.completed(start | given), count) / scale
        states, accepted = batch.interior(np.ascontiguousarray(parameters.T), first.T)
        states[:, ~accepted] = 0.0
        multipliers = np.abs(batch.signed_multipliers(states))
        values = as_values(model.operating, states[: batch.size].T * scale) | given
        violation, involved = self._findings(values, multipliers[: len(model.rows)])
        return np.where(accepted, violation, np.nan), involved

    def _findings(self, values: Values, multipliers: Array) -> tuple[Array, Array]:
        violations, involved = self._conflicts.find(values, multipliers)
        return violations.max(axis=0, initial=0.0), involved

    @cached_property
    def _solver(self) -> Prepared:
        return self._backend.prepare(self._model, np.ones(1), self._sizes, Effort.FAR)

    @cached_property
    def _last_resort(self) -> Prepared:
        """The least violation may lie at infinity. A slight pull keeps it near."""
        own = self._bare.operating
        pull = sum(
            (v.symbol / size) ** 2
            for v, size in zip(own, self._sizes.of_variables(own).tolist(), strict=True)
        )
        model = self._model.copy(cost=self._model.cost + _PULL * pull)
        return self._backend.prepare(model, np.ones(1), self._sizes, Effort.FAR)

    @cached_property
    def _batch(self) -> BatchSolver:
        return BatchSolver(Program.of(Symbolic(self._model, self._sizes), self._model.rows))
