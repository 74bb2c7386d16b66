"""The policy of a plant that decides in stages, and cannot see ahead.

At each stage it holds the past, solves again on a few paths of what may still come, and commits
that stage's decisions alone.
"""

from collections import Counter
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from uqdesign.criteria import NO_SPREAD, with_lagrangian_terms
from uqdesign.model import PointModel, Staging, Unrolled, Values, as_matrix, as_values, names_of
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation._futures import futures_of
from uqdesign.operation._model_policy import ModelPolicy
from uqdesign.operation._plant_policy import PlantPolicy
from uqdesign.operation._policy import Policy, SampleCost
from uqdesign.operation._record import Operation, Tick
from uqdesign.operation._tiers import Operator
from uqdesign.solvers import Solver, Status
from uqdesign.support import Array
from uqdesign.uncertainty import Inputs

# A look ahead has as many paths as have this many variables in all: continuous, and integer.
_MOST_VARIABLES, _MOST_INTEGERS = 700, 64
# It has at least this many all the same.
_FEWEST_PATHS = 8
# So many of the solved paths give it its starts and scales.
_STARTS = 16
# In the cost's sizes: the price of missing a row by its size, on a path that may not come.
_FINE = 100.0
# The samples in a chunk: where they share their work, and where each takes solver calls.
_CHUNKS = (256, 16)


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedPolicy(PlantPolicy):
    informed: ModelPolicy
    """The same plant, if it knew everything from the start."""
    staging: Staging
    inputs: Inputs
    recalls_solved: bool
    """Whether the solved paths are an exact tree, whose decisions stand wherever it is followed."""

    round_off = NO_SPREAD

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def cost(self) -> SampleCost:
        operators = [each.operator for each in self._lookaheads]
        in_bulk = all(
            o.in_batches or (o.by_simplex and not o.model.has_integers) for o in operators
        )
        microseconds = sum(operator.microseconds for operator in operators) or 1.0
        return SampleCost(microseconds, in_bulk=in_bulk, is_large=True, is_rationed=True)

    def with_foresight(self) -> Policy:
        return replace(self.informed, lagrangian_terms=(), solved_is_optimal=False)

    def run_while_time_lasts(self, parameters: Array, keep: list[str]) -> Operation:
        return self.run_in_chunks(parameters, keep, _CHUNKS[self.model.has_integers])

    def run_chunk(self, parameters: Array, tick: Tick, keep: list[str], of: int) -> Operation:
        model, count = self.model, len(parameters)
        values = {variable.name: np.full(count, np.nan) for variable in model.recourse}
        result = Operation.blank(len(model.recourse), count)
        result.status[:], result.tier[:] = Status.OPTIMAL, 0
        for lookahead in self._lookaheads:
            open_ = result.operated & ~self._recalled(lookahead, parameters, values)
            samples = np.flatnonzero(open_)
            if len(samples):
                past = {name: column[samples] for name, column in values.items()}
                decided = lookahead.decide(parameters[samples], past, of)
                for name, column in zip(lookahead.names, decided.values, strict=True):
                    values[name][samples] = column
                result.status[samples] = decided.status
                result.tier[samples] = np.maximum(result.tier[samples], decided.tier)
                result.blockers += decided.blockers
        result.values = as_matrix(model.recourse, values, count).T
        # What was decided before a dead end still stands.
        return self.reported(parameters, result, keep, standing=names_of(model.recourse))

    def _recalled(self, lookahead: "_Lookahead", parameters: Array, values: Values) -> Array:
        """Give the samples that are still on the tree its decisions, and return which they are."""
        if not self.recalls_solved:
            return np.zeros(len(parameters), bool)
        known = self.staging.of_each(self.model.parameters) <= lookahead.now
        solved = as_matrix(self.model.parameters, self.solved, self._paths)
        paths = {row.tobytes(): k for k, row in enumerate(solved[:, known] + 0.0)}
        found = np.array([paths.get(row.tobytes(), -1) for row in parameters[:, known] + 0.0])
        for name in lookahead.names:
            values[name][found >= 0] = self.solved[name][found[found >= 0]]
        return found >= 0

    @property
    def _paths(self) -> int:
        return len(self.solved[self.model.parameters[0].name])

    @cached_property
    def _lookaheads(self) -> list["_Lookahead"]:
        """A stage that decides nothing needs one only to find that a constraint has been missed."""
        model = with_lagrangian_terms(self.model, self.informed.lagrangian_terms)
        chosen = np.linspace(0, self._paths - 1, min(_STARTS, self._paths)).astype(int)
        solved = {name: np.asarray(column)[chosen] for name, column in self.solved.items()}
        stages = {*self.staging.of_each(model.recourse), *self.staging.of_rows(model)} - {0}
        given = self.staging, self.inputs, self.informed.solver, solved
        return [_Lookahead(model, int(stage), *given) for stage in sorted(stages)]


class _Lookahead:
    def __init__(
        self,
        model: PointModel,
        now: int,
        staging: Staging,
        inputs: Inputs,
        solver: Solver,
        solved: Values,
    ) -> None:
        self.now = now
        self.names = [
            v.name for v in model.recourse if staging.stages.get(v.name, staging.last) == now
        ]
        self._model = model
        self._solver = solver
        self._solved = model.completed(solved)
        ahead = [
            v
            for v, at in zip(model.operating, staging.of_each(model.operating), strict=True)
            if at > now
        ]
        most = _MOST_VARIABLES // max(len(ahead), 1)
        most = (
            min(most, _MOST_INTEGERS // sum(v.integer for v in ahead))
            if any(v.integer for v in ahead)
            else most
        )
        learnt = staging.of_each(model.parameters)
        self._futures = futures_of(inputs, learnt, now, staging.last, max(most, _FEWEST_PATHS))
        paths = self._futures.nodes.shape[1]
        self._tree = Unrolled(model, staging, self._futures.nodes, np.full(paths, 1 / paths), now)

    @cached_property
    def operator(self) -> Operator:
        return self._operator_of(self._tree.model)

    def decide(self, parameters: Array, past: Values, of: int) -> Operation:
        """A row for each of this stage's variables.

        If some path that may never come is a dead end, the plant does the best it can for that one.
        """
        rows = self._rows(parameters, past)
        decided = self._decided(self.operator, rows, of)
        lost = np.flatnonzero(~decided.operated)
        if len(lost) and self._tree.ahead:
            second = self._decided(self._elastic, rows[lost], 0)
            decided.values[:, lost], decided.status[lost] = second.values, second.status
            decided.blockers = second.blockers
        return decided

    def _decided(self, operator: Operator, rows: Array, of: int) -> Operation:
        operation = operator.operate(rows, of=of)
        position = {name: k for k, name in enumerate(names_of(operator.recourse))}
        operation.values = operation.values[[position[name] for name in self.names]]
        operation.blockers = Counter({n: k for n, k in operation.blockers.items() if "@" not in n})
        return operation

    def _rows(self, parameters: Array, past: Values) -> Array:
        paths = np.moveaxis(self._futures.paths(parameters), 2, 0)
        by_path = dict(zip(names_of(self._model.parameters), paths, strict=True))
        by_path |= {name: column[:, None] for name, column in past.items()}
        return self._tree.gathered(self._tree.model.parameters, by_path)

    @cached_property
    def _elastic(self) -> Operator:
        sizes, rows = measured_sizes(self._model, self._solved), self._model.rows
        prices = (_FINE * sizes.cost / sizes.of_rows(rows)).tolist()
        return self._operator_of(self._tree.elastic(dict(zip(names_of(rows), prices, strict=True))))

    def _operator_of(self, model: PointModel) -> Operator:
        """Each copy of a variable starts where its original was on a solved path."""
        original, solved, tree = self._model, self._solved, self._tree
        count = len(solved[original.parameters[0].name])
        past = {v.name: np.broadcast_to(solved[v.name], count) for v in original.recourse}
        rows = self._rows(as_matrix(original.parameters, solved, count), past)
        starts = {v.name: np.full(count, v.start) for v in model.recourse}
        starts |= {v.name: past[tree.origins[v.name][0]] for v in tree.model.recourse}
        return Operator(model, self._solver, starts | as_values(model.parameters, rows))
