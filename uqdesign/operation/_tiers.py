"""The operating solve: the cheapest tier that can vouch for a sample settles it.

1. Explicit formulas, where the plant has no freedom.
2. Batched Newton steps from the nearest solved point, then a batched interior-point method.
3. The library solver, a sample at a time, for whatever is left.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, as_values
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation._formulas import Explicit, explicit_formulas
from uqdesign.operation._library import Library
from uqdesign.operation._record import Operation, Tier
from uqdesign.solvers import Backend, Status
from uqdesign.solvers.compiled import Anchors, BatchSolver, Program, Symbolic
from uqdesign.support import Array

_AUDITS = 3
Tick = Callable[[int], Any]


class Operator:
    """Minimises a model's cost over its operating variables, at any parameter values.

    `solved` holds the parameters and variables at points where the optimum is known. `scouts`
    are more parameter values, solved once so that every sample has a start close by.
    """

    def __init__(
        self, model: PointModel, backend: Backend, solved: Values, scouts: Array | None = None
    ) -> None:
        self.model, self._backend, self._scouts = model, backend, scouts
        self._solved = model.completed(solved)
        self.own = [variable for variable in model.operating if variable.excess_of is None]
        self.sizes = measured_sizes(model, self._solved)
        self._library = Library(model, self.sizes, backend)

    @cached_property
    def explicit(self) -> Explicit | None:
        """The first tier, where the plant has no freedom."""
        formulas = explicit_formulas(self.model) if self._backend.compiled or not self.own else None
        return None if formulas is None else Explicit(self.model, self.own, formulas, self.sizes)

    @property
    def is_fast(self) -> bool:
        """Whether samples are solved in batches rather than by a solver call each."""
        return self.explicit is not None or self._batch is not None

    def operate(
        self, parameters: Array, start: Values | None = None, tick: Tick = int
    ) -> Operation:
        """The variables in `own` at each row of parameters. `tick` hears of each solver call."""
        result = Operation.blank(len(self.own), len(parameters))
        if self.explicit is not None:
            rest = self.explicit.operate(parameters, result)
        elif self._batch is not None:
            rest = self._in_batches(self._batch, parameters, start, result)
        else:
            rest = np.arange(len(parameters))
        for sample in rest:
            near = start and {name: np.take(v, [sample], mode="clip") for name, v in start.items()}
            self._by_library(parameters, sample, near, result)
            tick(1)
        if not result.operated.all():
            result.values[:, ~result.operated] = np.nan
        return result

    def _in_batches(
        self, batch: BatchSolver, parameters: Array, start: Values | None, result: Operation
    ) -> Array:
        columns = np.ascontiguousarray(parameters.T)
        if start is None:
            starts = self._anchors.states_near(columns)
        else:
            starts = batch.guessed_states(columns, self._scaled(start, len(parameters)))
        states, accepted = batch.newton(columns, starts)
        result.settle(accepted, Status.OPTIMAL, Tier.NEWTON)
        rest = np.flatnonzero(~accepted)
        if len(rest):
            states[:, rest], accepted = batch.interior(columns[:, rest], starts[: batch.size, rest])
            result.settle(rest[accepted], Status.OPTIMAL, Tier.INTERIOR_POINT)
            rest = rest[~accepted]
        states[:, rest] = starts[:, rest]
        kept = [j for j, variable in enumerate(self.model.operating) if variable.excess_of is None]
        np.multiply(states[kept], self.sizes.of_variables(self.own)[:, None], out=result.values)
        return self._without_inoperable(parameters, rest, result) if len(rest) > _AUDITS else rest

    def _without_inoperable(self, parameters: Array, rest: Array, result: Operation) -> Array:
        """Settle the samples whose least violation is plainly positive, if the library agrees."""
        start = as_values(self.own, result.values[:, rest].T)
        violation, involved = self._library.inoperability.in_batch(parameters[rest], start)
        suspects = np.flatnonzero(violation > 0)
        if len(suspects) <= _AUDITS:
            return rest
        ranked = suspects[np.argsort(violation[suspects], kind="stable")]
        audited = ranked[np.linspace(0, len(ranked) - 1, _AUDITS).astype(int)]
        for sample in rest[audited]:
            self._by_library(parameters, sample, None, result)
        if (result.status[rest[audited]] != Status.INFEASIBLE).any():
            return np.delete(rest, audited)
        trusted = np.setdiff1d(suspects, audited)
        result.settle(rest[trusted], Status.INFEASIBLE, Tier.INTERIOR_POINT)
        result.blame(self._library.inoperability.names, involved[:, trusted])
        return np.delete(rest, suspects)

    def _by_library(
        self, parameters: Array, sample: int, start: Values | None, result: Operation
    ) -> None:
        point = parameters[[sample]]
        if not start:
            nearest = self._solved_points.states_near(point.T)
            start = as_values(self.model.operating, nearest.T * self._scale)
        outcome, involved = self._library.solve(point, start)
        if involved is not None:
            result.blame(self._library.inoperability.names, involved)
        if outcome.optimal:
            result.values[:, sample] = as_matrix(self.own, outcome.values, 1)[0]
        result.settle(sample, min(outcome.status, Status.FAILED), Tier.LIBRARY)

    @cached_property
    def _scale(self) -> Array:
        return self.sizes.of_variables(self.model.operating)

    def _scaled(self, values: Values, count: int) -> Array:
        matrix = as_matrix(self.model.operating, self.model.completed(values), count)
        return (matrix / self._scale).T

    @cached_property
    def _solved_points(self) -> Anchors:
        count = len(self._solved[self.model.parameters[0].name])
        parameters = as_matrix(self.model.parameters, self._solved, count)
        return Anchors.spread_over(parameters.T, self._scaled(self._solved, count))

    @cached_property
    def _anchors(self) -> Anchors:
        batch = self._batch
        return (
            self._solved_points
            if batch is None
            else self._solved_points.solved(batch, self._scouts)
        )

    @cached_property
    def _batch(self) -> BatchSolver | None:
        if not self._backend.compiled or self.model.has_integers:
            return None
        batch = BatchSolver(Program.of(Symbolic(self.model, self.sizes), self.model.rows))
        return batch if batch.is_affordable else None
