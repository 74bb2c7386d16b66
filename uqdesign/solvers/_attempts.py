"""Solves one single-level problem: scaling, retries and the re-solve with integers held."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from uqdesign.model import HOLDS, PointModel, Values
from uqdesign.model.scaling import Sizes, measured_sizes, rounded_sizes, stated_sizes
from uqdesign.solvers._roots import solved_off_zero
from uqdesign.solvers._solver import (
    Effort,
    Outcome,
    Search,
    Solver,
    Status,
    broken_row,
    expected_cost,
    nudged,
    without_a_solver,
)
from uqdesign.solvers._structured import Structured, refined
from uqdesign.support import Array, OutOfTimeError, overtime, show_progress, time_left

# Sizes that the answer shows to be off by this factor have made the tolerances wrong by as much.
_RESCALE_RATIO = 300.0
# A linear model's vertex is exact however it is scaled, so its variables may outgrow theirs more.
_LINEAR_RESCALE_RATIO = 1e7
# A variable that outgrows its size this many times in a row is running away.
_RESCALINGS = 3
# Of an average weight. With less, nothing would keep a point's variables from running away.
_LEAST_WEIGHT = 1e-9


class CutShortError(OutOfTimeError):
    """`last` has the values at which the solver stopped, if any. They are not feasible."""

    def __init__(self, last: Values) -> None:
        super().__init__({})
        self.last = last


def from_an_optimum(model: PointModel) -> Effort:
    """The effort for a start that is the optimum of a problem much like this one."""
    return Effort.CLOSE if model.is_large else Effort.NEAR


class Optimiser:
    """Solves models over one set of weighted points."""

    def __init__(
        self,
        solver: Solver,
        parameters: Array,
        weights: Array,
        patient: bool = True,
        search: Search | None = None,
    ) -> None:
        self.solver = solver
        self.parameters = parameters
        self.weights = weights
        self.patient = patient
        self.search = search or Search()

    def impatient(self) -> "Optimiser":
        return Optimiser(self.solver, self.parameters, self.weights, False, self.search)

    def holding_integers(self) -> "Optimiser":
        """An impatient one that keeps them at their start."""
        search = self.search._replace(hold_integers=True)
        return Optimiser(self.solver, self.parameters, self.weights, False, search)

    def at(self, point: Array, search: Search) -> "Optimiser":
        """An impatient one for this one row of parameters."""
        return Optimiser(self.solver, point, np.ones(1), False, search)

    def with_even_weights(self) -> "Optimiser":
        even = np.full(len(self.weights), 1 / len(self.weights))
        return Optimiser(self.solver, self.parameters, even, self.patient, self.search)

    def with_more_parameters(self, columns: Array) -> "Optimiser":
        parameters = np.c_[self.parameters, columns]
        return Optimiser(self.solver, parameters, self.weights, self.patient, self.search)

    def solve(
        self, model: PointModel, start: Values, effort: Effort | None = None, retry: bool = True
    ) -> Outcome:
        """Return the first feasible outcome of a series of attempts, or the most telling failure.

        By default, the start is taken for the optimum of a problem much like this one.
        """
        effort = from_an_optimum(model) if effort is None else effort
        start = self.completed(model, start)
        if not model.variables:
            return without_a_solver(model, start, self.weights)
        measured = self._sizes(model, start)
        failures = []
        for sizes, attempt in self._attempts(model, measured, effort):
            outcome = self._run(model, nudged(model, start, sizes, attempt), sizes, attempt)
            if outcome.feasible:
                return self._polished(model, outcome, sizes)
            if outcome.status is Status.CUT_SHORT or not time_left():
                raise CutShortError(outcome.values)
            failures.append(outcome)
            if not retry:
                return outcome

        def once_more(lifted: PointModel) -> Outcome:
            outcome = self._run(
                lifted, nudged(lifted, start, measured, Effort.FAR), measured, Effort.FAR
            )
            return self._polished(lifted, outcome, measured) if outcome.optimal else outcome

        if self.patient:
            off_zero = solved_off_zero(model, measured, once_more)
            if off_zero:
                return off_zero
        return next((o for o in failures if o.status is not Status.FAILED), failures[0])

    def solve_with_integers_held(
        self, model: PointModel, start: Values, effort: Effort | None = None
    ) -> Outcome:
        start = self.completed(model, start)
        effort = effort or from_an_optimum(model)
        return self._run(model, start, self._sizes(model, start), effort, hold=True)

    def completed(self, model: PointModel, values: Values) -> Values:
        return model.completed(values | model.parameter_values(self.parameters))

    def expected(self, model: PointModel, values: Values) -> float:
        """The objective as a cost, with each slack at its exact value."""
        return expected_cost(model, values | model.parameter_values(self.parameters), self.weights)

    def _sizes(self, model: PointModel, values: Values) -> Sizes:
        sizes = measured_sizes(model, values, guessed=True)
        return rounded_sizes(sizes, guessed=True) if model.is_linear else sizes

    def _attempts(
        self, model: PointModel, sizes: Sizes, effort: Effort
    ) -> Iterator[tuple[Sizes, Effort]]:
        """Yield the scalings and efforts to try, starting with those that were asked for."""
        yield sizes, effort
        is_searched = model.has_integers and not self.search.hold_integers
        if self.solver.compiled and not model.is_linear and not is_searched:
            others = [Effort.CLOSE, Effort.SHIFTING] if effort < Effort.NEAR else []
            for other in [*others, Effort.FAR]:
                if other is not effort:
                    yield sizes, other
        if self.patient:
            yield stated_sizes(model), Effort.LAST_RESORT

    def _run(
        self, model: PointModel, start: Values, sizes: Sizes, effort: Effort, hold: bool = False
    ) -> Outcome:
        show_progress("setting the solver up")
        weights = np.maximum(self.weights, _LEAST_WEIGHT / len(self.weights))
        search = self.search._replace(hold_integers=True) if hold else self.search
        problem = Structured(self.solver, model, weights, sizes, effort, search)
        return problem.solve(self.parameters, start)

    def _polished(self, model: PointModel, outcome: Outcome, sizes: Sizes) -> Outcome:
        """Return the outcome, solved again while it shows that the scaling was off.

        Bad scaling makes the tolerances wrong. A variable that keeps outgrowing its size makes the
        outcome UNBOUNDED. With integers, a last solve with them held supplies the multipliers.
        """
        for _ in range(_RESCALINGS):
            found = measured_sizes(model, outcome.values)
            growth = found.of_variables(model.variables) / sizes.of_variables(model.variables)
            loose = growth.min() < 1 / _RESCALE_RATIO
            most_growth = _RESCALE_RATIO
            if model.is_linear:
                # A vertex is exact, however it was scaled, as long as it is feasible.
                loose = bool(broken_row(model, outcome.values, self.weights, found, HOLDS))
                found = rounded_sizes(found)
                most_growth = _LINEAR_RESCALE_RATIO
            loose |= sizes.cost > _RESCALE_RATIO * found.cost
            if not outcome.optimal or (not loose and growth.max() < most_growth):
                break
            again = self._run(model, outcome.values, found, from_an_optimum(model))
            if again.status is Status.UNBOUNDED:
                return again
            if again.status is Status.CUT_SHORT:
                outcome = replace(outcome, status=Status.CUT_SHORT, gap=math.inf)
            if not again.optimal:
                break
            outcome, sizes = again, found
        else:
            if growth.max() >= most_growth:
                runaway = model.variables[int(growth.argmax())].name
                return Outcome(Status.UNBOUNDED, f"{runaway} grows without limit", outcome.solver)
        if model.has_integers and not outcome.multipliers:
            # Only a continuous problem has multipliers.
            with overtime():
                held = self._run(model, outcome.values, sizes, Effort.NEAR, hold=True)
            return refined(outcome, held, model, self.weights, sizes)
        return outcome
