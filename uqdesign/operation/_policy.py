"""The operating policy: a fixed design, its steering terms, and what it reports at each sample."""

import contextlib
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.criteria import LagrangianTerm, with_lagrangian_terms
from uqdesign.model import PointModel, Values, as_values, outside_domains
from uqdesign.operation._choosing import Chooser, Requirement
from uqdesign.operation._record import Operation, Tick
from uqdesign.operation._relaxed import ON_A_CONDITION
from uqdesign.operation._tiers import Operator
from uqdesign.solvers import Solver, Status
from uqdesign.support import Array, OutOfTimeError, map_chunks, time_left

_STATUS_NAMES = ["optimal", "infeasible", "failed"]
# A chunk is to take about this many seconds, so that progress shows and workers share evenly.
_CHUNK_SECONDS, _SMALLEST_CHUNK, _LIBRARY_CHUNK, _SIMPLEX_CHUNK = 5, 8, 32, 256
# A fast one has about this many values, within these numbers of samples: enough that its few hard
# samples pay for each numpy call. Formulas have no such samples, and do best within the cache.
_CHUNK_VALUES, _FAST_CHUNKS, _FORMULA_CHUNK = 1_000_000, (2048, 50_000), 16_384
# A larger linear model takes longer to simplify than HiGHS would gain.
_MOST_SIMPLIFIED = 1000


def operating_model(model: PointModel, design: Mapping[str, float]) -> PointModel:
    """The model with its design given, less the rows that the design alone settles.

    Integers and zeros go in as numbers, since they switch whole parts of a model off.
    """
    switches = {
        v.name: design[v.name] for v in model.first_stage if v.integer or design[v.name] == 0
    }
    if len(model.operating) > _MOST_SIMPLIFIED and model.is_linear:
        switches = {}
    return model.without_first_stage_rows().with_pinned(switches).with_given(design)


@dataclass(frozen=True, eq=False)
class Policy:
    model: PointModel
    """The operating model. Its cost is the objective with the losses, and without steering."""
    steering: tuple[LagrangianTerm, ...]
    backend: Solver
    solved: Values
    """The parameters and operating variables at the rule's points."""
    scouts: Array
    design: tuple[str, ...]
    judged: tuple[str, ...]
    """The outputs under a criterion: a sample where one has no value has failed."""
    settled: bool
    """Whether `solved` is what this policy does at those points."""
    requirements: tuple[Requirement, ...] = ()
    penalty: float = 0.0
    """On missing one of them by its size, when trying to comply."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def operator(self) -> Operator:
        model = with_lagrangian_terms(self.model, self.steering)
        return self._operator_of(model, self.settled and not self.requirements)

    def _operator_of(self, model: PointModel, settled: bool = False) -> Operator:
        return Operator(model, self.backend, self.solved, self.scouts, settled)

    @cached_property
    def _chooser(self) -> Chooser | None:
        if not self.requirements or self.operator.explicit is not None:
            return None
        # The penalty must not set the scale to which the cost is minimised.
        return Chooser(
            self.operator,
            self.requirements,
            self.penalty,
            lambda model: self._operator_of(model.copy(cost_size=self.penalty / ON_A_CONDITION)),
        )

    @cached_property
    def _recalled(self) -> dict[bytes, Array]:
        return self._operator_of(self.model).operations_by_point() if self.settled else {}

    @cached_property
    def columns(self) -> list[str]:
        """What is reported at each sample. An `Operation` has these rows, and then the cost."""
        model = self.model
        own = [variable.name for variable in model.operating if not variable.internal]
        names = [*(p.name for p in model.parameters), *self.design, *own, *model.outputs]
        return list(dict.fromkeys(names))

    def run(
        self, parameters: Array, executor: Executor | None = None, keep: list[str] | None = None
    ) -> Operation:
        """Operate at each row of parameters, reporting all the columns or those in `keep`."""
        result = self.run_while_time_lasts(parameters, executor, keep)
        if len(result.status) < len(parameters):
            raise OutOfTimeError
        return result

    def run_while_time_lasts(
        self, parameters: Array, executor: Executor | None = None, keep: list[str] | None = None
    ) -> Operation:
        """The same, or for as many of the first rows as the time limit allows.

        The chunks depend on the model alone, so the result does not depend on the executor.
        """
        keep, done = self.columns if keep is None else keep, 0
        result, early = Operation.blank(len(keep) + 1, len(parameters)), {}
        chunks = map_chunks(
            self, "run_chunk", parameters, self._chunk, executor, keep, len(parameters)
        )
        with contextlib.closing(chunks):
            for rows, part in chunks:
                early[rows.start] = part
                while done in early:
                    done = result.put(done, early.pop(done))
                if done and not time_left():
                    break
        return replace(result.part(slice(done)), blockers=result.blockers)

    @property
    def _chunk(self) -> int:
        operator = self.operator
        if operator.is_fast:
            size = int(np.clip(_CHUNK_VALUES // (len(self.model.operating) + 1), *_FAST_CHUNKS))
            return min(size, _FORMULA_CHUNK) if operator.explicit else size
        most = _FAST_CHUNKS[0] if operator.in_batches else _LIBRARY_CHUNK
        most = _SIMPLEX_CHUNK if operator.by_simplex and not self.model.has_integers else most
        return int(np.clip(operator.samples_within(_CHUNK_SECONDS), _SMALLEST_CHUNK, most))

    def outside_domains(self, parameters: Array) -> str:
        weights = np.full(len(parameters), 1 / max(len(parameters), 1))
        return outside_domains(self.model, self.model.parameter_values(parameters), weights)

    def report(self, values: Values, count: int, keep: list[str]) -> Array:
        """The rows of an `Operation`, from the parameters and operating variables."""
        model, table = self.model, np.empty((len(keep) + 1, count))
        values, computed = model.completed(model.pinned | values), []
        for control in (law.control for law in model.laws):  # Against round-off.
            values[control.name] = np.clip(values[control.name], control.lower, control.upper)
        for k, name in enumerate(keep):
            if name in values:
                table[k] = values[name]
            else:
                computed.append(k)
        terms = [*(model.outputs[keep[k]] for k in computed), model.cost]
        table[[*computed, -1]] = model.evaluate(terms, values, count)
        return table

    def frame(self, operation: Operation, columns: list[str], index: Any = None) -> pd.DataFrame:
        names = ["status (model)" if name == "status" else name for name in columns]
        frame = pd.DataFrame(operation.values[:-1].T, index=index, columns=names, copy=False)
        frame["status"] = pd.Categorical.from_codes(operation.status, _STATUS_NAMES)
        return frame

    def run_chunk(self, parameters: Array, tick: Tick, keep: list[str], of: int) -> Operation:
        operation = self.operator.operate(parameters, tick=tick, of=of)
        parameters = parameters[: len(operation.status)]
        if self._chooser is not None:
            self._chooser.improve(parameters, operation, of)
            for sample, row in enumerate(parameters if self._recalled else ()):
                operation.values[:, sample] = self._recalled.get(
                    row.tobytes(), operation.values[:, sample]
                )
        given = self.model.parameter_values(parameters)
        values = given | as_values(self.operator.recourse, operation.values.T)
        names = list(dict.fromkeys([*keep, *self.judged]))
        table = self.report(values, len(parameters), names)
        defined = np.isfinite(table[[*map(names.index, self.judged), -1]]).all(axis=0)
        operation.status[operation.operated & ~defined] = Status.FAILED
        if not operation.operated.all():
            known = given | self.model.pinned
            found = [k for k, name in enumerate(names) if name not in known]
            table[np.ix_(np.array([*found, -1]), ~operation.operated)] = np.nan
        operation.values = table if names == keep else table[[*range(len(keep)), -1]]
        return operation
