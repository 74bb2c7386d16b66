"""The operating solve: the cheapest tier that can vouch for a sample settles it.

1. Explicit formulas, where the plant has no freedom.
2. Batched Newton steps from the nearest solved point, then a batched interior-point method.
3. The library solver, a sample at a time, for whatever is left.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from uqdesign._arrays import Array
from uqdesign.formulation._point import PointModel, Values, Variable, as_matrix, as_values
from uqdesign.formulation._roots import back_to_zero, off_zero
from uqdesign.formulation._sizes import measured_sizes
from uqdesign.formulation._variants import without_slacks
from uqdesign.solvers._anchors import Anchors
from uqdesign.solvers._backend import Backend, Effort, Outcome, Prepared, Status, nudged
from uqdesign.solvers._batch import BatchSolver, Program
from uqdesign.solvers._curvature import is_linear
from uqdesign.solvers._explicit import explicit_formulas
from uqdesign.solvers._inoperable import Inoperability, LeastViolation
from uqdesign.solvers._operation import Operation, Tier
from uqdesign.solvers._translation import Symbolic, UntranslatableError

_HOLDS = 1e-7
_AUDITS = 2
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

    @cached_property
    def formulas(self) -> list[tuple[Variable, Any]] | None:
        return explicit_formulas(self.model) if self._backend.compiled or not self.own else None

    @property
    def is_fast(self) -> bool:
        """Whether samples are solved in batches rather than by a solver call each."""
        return self.formulas is not None or self._batch is not None

    def operate(
        self, parameters: Array, start: Values | None = None, tick: Tick = int
    ) -> Operation:
        """The variables in `own` at each row of parameters. `tick` hears of each solver call."""
        result = Operation.blank(len(self.own), len(parameters))
        if self.formulas is not None:
            rest = self._by_formulas(parameters, result)
        elif self._batch is not None:
            rest = self._in_batches(self._batch, parameters, start, result)
        else:
            rest = np.arange(len(parameters))
        for sample in rest:
            near = (
                None
                if start is None
                else {k: np.take(v, [sample], mode="clip") for k, v in start.items()}
            )
            self._by_library(parameters, sample, near, result)
            tick(1)
        if not result.operated.all():
            result.values[:, ~result.operated] = np.nan
        return result

    def _by_formulas(self, parameters: Array, result: Operation) -> Array:
        model, count = self.model, len(parameters)
        at = model.at(model.parameter_values(parameters))
        defined, names, broken = np.ones(count, dtype=bool), [], []
        position = {variable.name: j for j, variable in enumerate(self.own)}
        for variable, formula in self.formulas or []:
            value = result.values[position[variable.name]]
            value[:] = at(formula)
            at.values[id(variable.symbol)] = value
            defined &= np.isfinite(value)
            margin = _HOLDS * self.sizes.variables[variable.name]
            for side, sign, bound in (("lower", -1, variable.lower), ("upper", 1, variable.upper)):
                if np.isfinite(bound):
                    names.append(f"{side} bound of {variable.name}")
                    broken.append(sign * (value - bound) > margin)
        for row in self._checked_rows:
            body = np.broadcast_to(at(row.body), count)
            defined &= np.isfinite(body)
            names.append(row.name)
            broken.append(row.violation(body) > _HOLDS * self.sizes.rows[row.name])
        involved = np.reshape(broken, (len(names), count)).astype(bool)
        blocked = involved.any(axis=0)
        result.settle(slice(None), Status.OPTIMAL, Tier.EXPLICIT)
        result.status[~defined] = Status.FAILED
        result.status[blocked] = Status.INFEASIBLE
        result.blame(names, involved)
        # A coefficient of zero leaves its variable free, which takes a solver.
        return np.flatnonzero(~defined & ~blocked & bool(self.own))

    @cached_property
    def _checked_rows(self) -> list[Any]:
        """The user's rows, less the equations where each of them has become a formula."""
        rows = [row for row in self.model.rows if not row.internal]
        square = sum(row.is_equality for row in rows) == len(self.own)
        return [row for row in rows if not (square and row.is_equality)]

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
        return (
            self._without_inoperable(parameters, rest, result) if len(rest) > 2 * _AUDITS else rest
        )

    def _without_inoperable(self, parameters: Array, rest: Array, result: Operation) -> Array:
        """Settle the samples whose least violation is plainly positive, if the library agrees."""
        start = as_values(self.own, result.values[:, rest].T)
        violation, involved = self._inoperability.in_batch(parameters[rest], start)
        suspects = np.flatnonzero(violation > 0)
        if len(suspects) <= 2 * _AUDITS:
            return rest
        ranked = suspects[np.argsort(violation[suspects], kind="stable")]
        audited = ranked[np.linspace(0, len(ranked) - 1, _AUDITS + 1).astype(int)]
        for sample in rest[audited]:
            self._by_library(parameters, sample, None, result)
        if (result.status[rest[audited]] == Status.OPTIMAL).any():
            return np.delete(rest, audited)
        trusted = np.setdiff1d(suspects, audited)
        result.settle(rest[trusted], Status.INFEASIBLE, Tier.INTERIOR_POINT)
        result.blame(self._inoperability.names, involved[:, trusted])
        return np.delete(rest, suspects)

    def _by_library(
        self, parameters: Array, sample: int, start: Values | None, result: Operation
    ) -> None:
        point = parameters[[sample]]
        if start is None:
            nearest = self._solved_points.states_near(point.T)
            start = as_values(self.model.operating, nearest.T * self._scale)
        outcome = self._solve_one(self._near, point, start)
        if outcome.status not in (Status.OPTIMAL, Status.UNBOUNDED):
            least = self._inoperability.by_library(point, start)
            for again in self._retries(point, start, least):
                outcome = outcome if again.status is Status.FAILED else again
                if outcome.optimal:
                    break
            if least is not None and least.violated and not outcome.optimal:
                outcome = Outcome(Status.INFEASIBLE, outcome.message)
                result.blame(self._inoperability.names, least.involved)
        if outcome.optimal:
            result.values[:, sample] = as_matrix(self.own, outcome.values, 1)[0]
        result.settle(sample, min(outcome.status, Status.FAILED), Tier.LIBRARY)

    def _retries(
        self, point: Array, start: Values, least: LeastViolation | None
    ) -> Iterator[Outcome]:
        """A verdict on nonlinear constraints is local, so look elsewhere before believing it."""
        if least is None or not least.violated:
            yield self._solve_one(self._far, point, least.values if least else start)
            if (lifted := off_zero(self.model, self.sizes)) is not None:
                solver = self._backend.prepare(lifted, np.ones(1), self.sizes, Effort.FAR)
                outcome = self._solve_one(solver, point, start)
                yield (
                    replace(outcome, values=back_to_zero(self.model, lifted, outcome.values))
                    if outcome.optimal
                    else outcome
                )
        elif not self._has_linear_rows:
            boxed = [v for v in self.own if np.isfinite(v.upper - v.lower)]
            for share in (0.1, 0.9) if boxed else (0.0,):
                corner = {v.name: v.lower + share * (v.upper - v.lower) for v in boxed}
                yield self._solve_one(self._near, point, least.values | corner)

    @cached_property
    def _has_linear_rows(self) -> bool:
        try:
            return is_linear(Symbolic(without_slacks(self.model), self.sizes))
        except UntranslatableError:
            return False

    def _solve_one(self, solver: Prepared, point: Array, start: Values) -> Outcome:
        start = self.model.completed(start | self.model.parameter_values(point))
        return solver.solve(point, nudged(self.model, start, self.sizes))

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

    @cached_property
    def _inoperability(self) -> Inoperability:
        return Inoperability(self.model, self.sizes, self._backend)

    @cached_property
    def _near(self) -> Prepared:
        return self._backend.prepare(self.model, np.ones(1), self.sizes, Effort.NEAR)

    @cached_property
    def _far(self) -> Prepared:
        return self._backend.prepare(self.model, np.ones(1), self.sizes, Effort.LAST_RESORT)
