"""The operating solve of one sample by the library solver, which has the last word."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values
from uqdesign.model.scaling import Sizes
from uqdesign.operation._inoperable import Inoperability, LeastViolation
from uqdesign.solvers import (
    Effort,
    Outcome,
    Prepared,
    Search,
    Solver,
    Status,
    from_an_optimum,
    nudged,
    solved_off_zero,
)
from uqdesign.support import Array, check_time, overtime, uninterrupted


class SingleSampleSolver:
    def __init__(self, model: PointModel, sizes: Sizes, solver: Solver) -> None:
        self._model = model
        self._sizes = sizes
        self._solver = solver
        self._prepared: dict[Effort, Prepared] = {}

    @cached_property
    def inoperability(self) -> Inoperability:
        return Inoperability(self._model, self._sizes, self._solver)

    def solve(self, point: Array, start: Values) -> tuple[Outcome, Array | None]:
        """The outcome and, for an inoperable sample, which of `inoperability.names` block it.

        Raises OutOfTimeError where a search over integers outlasts even the overtime.
        """
        with overtime() if self._model.has_integers else uninterrupted():
            outcome, involved = self._solve(point, start)
            if not outcome.optimal:
                check_time()
        return outcome, involved

    def _solve(self, point: Array, start: Values) -> tuple[Outcome, Array | None]:
        outcome = self.attempt(from_an_optimum(self._model), point, start)
        if outcome.status in (Status.OPTIMAL, Status.UNBOUNDED):
            return outcome, None
        check_time()
        if self._model.is_large:
            again = self.attempt(Effort.SHIFTING, point, start)
            if again.optimal:
                return again, None
        least = self.inoperability.by_library(point, start)
        for again in self._retries(point, start, least):
            if again.optimal:
                return again, None
            if again.status is not Status.FAILED:
                outcome = again
        if least is not None and least.violated:
            return replace(outcome, status=Status.INFEASIBLE), least.involved
        return outcome, None

    def _retries(
        self, point: Array, start: Values, least: LeastViolation | None
    ) -> Iterator[Outcome]:
        if least is not None and least.violated:
            for other_start in self.inoperability.other_starts:
                yield self.attempt(Effort.NEAR, point, least.values | other_start)
            return
        yield self.attempt(Effort.LAST_RESORT, point, least.values if least else start)

        def once_more(lifted: PointModel) -> Outcome:
            return SingleSampleSolver(lifted, self._sizes, self._solver).attempt(
                Effort.FAR, point, start
            )

        off_zero = solved_off_zero(self._model, self._sizes, once_more)
        if off_zero is not None:
            yield off_zero

    def attempt(self, effort: Effort, point: Array, start: Values) -> Outcome:
        """One call of the solver."""
        model = self._model
        if effort not in self._prepared:
            self._prepared[effort] = self._solver.prepare(
                model, np.ones(1), self._sizes, effort, Search()
            )
        start = model.completed(start | model.parameter_values(point))
        return self._prepared[effort].solve(point, nudged(model, start, self._sizes, effort))
