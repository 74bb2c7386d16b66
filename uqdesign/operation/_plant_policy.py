"""What the policies of all solutions share: a model of one point, by which to report."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values, as_values, names_of, outside_domains
from uqdesign.model.expressions import Program
from uqdesign.operation._policy import Policy
from uqdesign.operation._record import Operation
from uqdesign.solvers import Status
from uqdesign.statistics import Aversion
from uqdesign.support import Array, OutOfTimeError, current_executor, map_chunks, time_left


@dataclass(frozen=True, eq=False, kw_only=True)
class PlantPolicy(Policy):
    model: PointModel
    """The operating model. Its cost has the losses, and not the Lagrangian terms."""
    solved: Values
    """The parameters and operating variables at the rule's points."""
    design: tuple[str, ...]
    judged: tuple[str, ...]
    broken: Mapping[str, float]
    """By how much the design misses each constraint on the design alone."""

    @property
    def sense(self) -> int:
        return self.model.sense

    @property
    def aversion(self) -> Aversion:
        return self.model.aversion

    @property
    def objective(self) -> str | None:
        return self.model.objective

    @cached_property
    def columns(self) -> list[str]:
        model = self.model
        operating = [variable.name for variable in model.operating if not variable.internal]
        names = [*names_of(model.parameters), *self.design, *operating, *model.outputs]
        return list(dict.fromkeys(names))

    def run_in_chunks(self, parameters: Array, keep: list[str], size: int) -> Operation:
        """By `run_chunk`. The chunks are fixed, so the result does not depend on the executor."""
        result = Operation.blank(len(keep) + 1, len(parameters))
        done = 0
        out_of_turn: dict[int, Operation] = {}
        executor = current_executor()
        chunks = map_chunks(self, "run_chunk", parameters, size, executor, keep, len(parameters))
        with contextlib.closing(chunks), contextlib.suppress(OutOfTimeError):
            for rows, part in chunks:
                out_of_turn[rows.start] = part
                while done in out_of_turn:
                    done = result.put(done, out_of_turn.pop(done))
                if done and not time_left():
                    break
        return result.before(done)

    def reported(
        self, parameters: Array, operation: Operation, keep: list[str], standing: Sequence[str] = ()
    ) -> Operation:
        """With the columns to `keep` in place of the operating variables.

        Where it was not operated, only what is `standing` has a value.
        """
        given = self.model.parameter_values(parameters)
        values = given | as_values(self.model.recourse, operation.values.T)
        names = list(dict.fromkeys([*keep, *self.judged]))
        table = self.report(values, len(parameters), names)
        defined = np.isfinite(table[[*map(names.index, self.judged), -1]]).all(axis=0)
        operation.status[operation.operated & ~defined] = Status.FAILED
        if not operation.operated.all():
            known = {*given, *self.model.pinned, *standing}
            unknown = [k for k, name in enumerate(names) if name not in known]
            table[np.ix_(np.array([*unknown, -1]), ~operation.operated)] = np.nan
        operation.values = table if names == keep else table[[*range(len(keep)), -1]]
        return operation

    def report(self, values: Values, count: int, keep: list[str]) -> Array:
        """The rows of an `Operation`, from the parameters and operating variables."""
        model = self.model
        values = model.completed(model.pinned | values)
        for law in model.laws:
            # Round-off may leave a saturated control just past its bound.
            control = law.control
            values[control.name] = np.clip(values[control.name], control.lower, control.upper)
        table = np.empty((len(keep) + 1, count))
        computed = []
        for k, name in enumerate(keep):
            if name in values:
                table[k] = values[name]
            else:
                computed.append(k)
        terms = [*(model.outputs[keep[k]] for k in computed), model.cost]
        table[[*computed, -1]] = model.evaluate(terms, values, count)
        return table

    def broken_constraints(self) -> Mapping[str, float]:
        return self.broken

    def outside_domains(self, parameters: Array) -> str:
        weights = np.full(len(parameters), 1 / max(len(parameters), 1))
        return outside_domains(self.model, self.model.parameter_values(parameters), weights)

    def can_vary(self, output: str) -> bool:
        model = self.model
        used = Program.of(model.graph, [model.outputs[output]]).symbols
        return not set(used).isdisjoint(names_of(model.parameters + model.operating))
