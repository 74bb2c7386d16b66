"""Operation of a linear model by HiGHS, whose verdict on a sample is global."""

from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix
from uqdesign.model.scaling import Sizes, measured_sizes
from uqdesign.operation._inoperable import Inoperability
from uqdesign.operation._record import Operation, Tick, Tier
from uqdesign.solvers import Solver, Status
from uqdesign.solvers.linear import Resolver
from uqdesign.support import Array, time_left


class Simplex:
    """`solved` has the parameters and variables at points like those to come."""

    def __init__(self, model: PointModel, solved: Values, solver: Solver) -> None:
        self._model = model
        self._solved = solved
        self._solver = solver
        count = len(solved[model.parameters[0].name])
        self._central = as_matrix(model.parameters, solved, count).mean(axis=0)
        self._is_recourse = np.array(
            [variable.formula is None for variable in model.operating], bool
        )

    def operate(
        self, parameters: Array, known: list[Array | None], result: Operation, tick: Tick
    ) -> tuple[Operation, Array]:
        """The result, for as many samples as time allows, and those left for the library solver."""
        fresh = parameters[[values is None for values in known]]
        answers = self._resolver.solve(fresh) if len(fresh) else iter(())
        for sample, values in enumerate(known):
            status = Status.OPTIMAL
            if values is None:
                answer = next(answers)
                status = answer.status
                if status is Status.OPTIMAL:
                    values = answer.variables[self._is_recourse]
            result.values[:, sample] = np.nan if values is None else values
            result.settle(sample, min(status, Status.FAILED), Tier.LIBRARY)
            tick(1)
            if not time_left():
                result = result.part(slice(sample + 1))
                break
        suspects = np.flatnonzero(result.status == Status.INFEASIBLE)
        if len(suspects):
            violation, involved = self._inoperability.by_simplex(
                parameters[suspects], self._central
            )
            result.blame(self._inoperability.names, involved[:, violation > 0])
            result.status[suspects[violation == 0]] = Status.FAILED
        return result, np.flatnonzero(result.status == Status.FAILED)

    @cached_property
    def _sizes(self) -> Sizes:
        return measured_sizes(self._model, self._solved)

    @cached_property
    def _resolver(self) -> Resolver:
        return Resolver(self._model, self._sizes, self._central)

    @cached_property
    def _inoperability(self) -> Inoperability:
        return Inoperability(self._model, self._sizes, self._solver)
