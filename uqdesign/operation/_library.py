"""The operating solve of one sample by the library solver, which has the last word."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values
from uqdesign.model.scaling import Sizes
from uqdesign.operation._inoperable import Inoperability, LeastViolation
from uqdesign.solvers import Backend, Effort, Outcome, Prepared, Status, nudged, solved_off_zero
from uqdesign.support import Array


class Library:
    def __init__(self, model: PointModel, sizes: Sizes, backend: Backend) -> None:
        self._model, self._sizes, self._backend = model, sizes, backend

    @cached_property
    def inoperability(self) -> Inoperability:
        return Inoperability(self._model, self._sizes, self._backend)

    def solve(self, point: Array, start: Values) -> tuple[Outcome, Array | None]:
        """The outcome and, for an inoperable sample, which of `inoperability.names` block it."""
        outcome = self._run(self._near, point, start)
        if outcome.status in (Status.OPTIMAL, Status.UNBOUNDED):
            return outcome, None
        least = self.inoperability.by_library(point, start)
        for again in self._retries(point, start, least):
            if again.optimal:
                return again, None
            outcome = outcome if again.status is Status.FAILED else again
        if least is not None and least.violated:
            return replace(outcome, status=Status.INFEASIBLE), least.involved
        return outcome, None

    def _retries(
        self, point: Array, start: Values, least: LeastViolation | None
    ) -> Iterator[Outcome]:
        if least is not None and least.violated:
            for elsewhere in self.inoperability.other_starts:
                yield self._run(self._near, point, least.values | elsewhere)
            return
        yield self._run(self._last_resort, point, least.values if least else start)

        def once_more(lifted: PointModel) -> Outcome:
            solver = self._backend.prepare(lifted, np.ones(1), self._sizes, Effort.FAR)
            return self._run(solver, point, start)

        if off_zero := solved_off_zero(self._model, self._sizes, once_more):
            yield off_zero

    def _run(self, solver: Prepared, point: Array, start: Values) -> Outcome:
        start = self._model.completed(start | self._model.parameter_values(point))
        return solver.solve(point, nudged(self._model, start, self._sizes))

    @cached_property
    def _near(self) -> Prepared:
        return self._backend.prepare(self._model, np.ones(1), self._sizes, Effort.NEAR)

    @cached_property
    def _last_resort(self) -> Prepared:
        return self._backend.prepare(self._model, np.ones(1), self._sizes, Effort.LAST_RESORT)
