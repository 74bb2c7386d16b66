"""The policy of a Pyomo plant: at each sample, minimise the cost and the Lagrangian terms."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from uqdesign.criteria import NO_SPREAD, LagrangianTerm, resolution_of, with_lagrangian_terms
from uqdesign.model import (
    PointModel,
    names_of,
    without_inactive_parts,
)
from uqdesign.model.expressions import Program, summands
from uqdesign.operation._choosing import Chooser, Requirement
from uqdesign.operation._plant_policy import PlantPolicy
from uqdesign.operation._policy import MultistartResult, SampleCost, Valley
from uqdesign.operation._record import Operation, Tick
from uqdesign.operation._relaxed import ON_A_CONDITION, Relaxed
from uqdesign.operation._tiers import Operator
from uqdesign.operation._valleys import Valleys
from uqdesign.solvers import Solver
from uqdesign.solvers.linear import Corners, violated_corners
from uqdesign.statistics import ROUND_OFF
from uqdesign.support import Array, OutOfTimeError

# A slow chunk is to take about this many seconds, so that progress shows and workers share evenly.
_CHUNK_SECONDS = 5
# It has at least this many samples, so that sending it to a worker pays.
_SMALLEST_CHUNK = 8
# The most samples in a chunk where each takes a solver call.
_SOLVER_CALL_CHUNK = 32
# The same where each is a restart of the simplex method.
_SIMPLEX_CHUNK = 256
# The same for slow batches. A fast batch has at least this many.
_BATCH_CHUNK = 2048
# A fast chunk has about this many values: enough that its few hard samples pay for each numpy call.
_CHUNK_VALUES = 1_000_000
# More samples than this gain nothing further.
_LARGEST_CHUNK = 50_000
# Formulas have no hard samples, and do best within the processor's cache.
_FORMULA_CHUNK = 16_384
# Each worker compiles the policy anew, which takes longer than fewer samples do.
_FEWEST_TO_SEND = 65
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
    has_disjuncts = any(row.source for row in model.rows)
    switched = model.without_first_stage_rows().with_pinned(switches, zeros_vanish=has_disjuncts)
    return without_inactive_parts(switched).with_given(design)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelPolicy(PlantPolicy):
    lagrangian_terms: tuple[LagrangianTerm, ...]
    solver: Solver
    scouts: Array
    """More parameter values, which are solved once to serve as starts."""
    solved_is_optimal: bool
    """Whether `solved` is known to be the best free operation, and so needs no second solve."""
    recalls_solved: bool
    """Whether to keep to `solved` regardless: on a table, the solve chose which rows comply."""
    valleys: tuple[Valley, ...] = ()
    """Each sample is also operated from each of these."""
    requirements: tuple[Requirement, ...] = ()
    penalty: float = 0.0
    """On missing one of them by its size, when trying to comply."""

    measures_violations = True

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has compiled."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def round_off(self) -> float:
        return NO_SPREAD if self.operator.explicit is None else ROUND_OFF

    @cached_property
    def resolution(self) -> float:
        return resolution_of(self.model)

    @cached_property
    def cost(self) -> SampleCost:
        operator = self.operator
        by_restarts = operator.by_simplex and not self.model.has_integers
        return SampleCost(
            microseconds=operator.microseconds,
            is_fast=operator.is_fast,
            in_bulk=operator.explicit is not None or operator.in_batches or by_restarts,
            is_large=self.model.is_large,
            is_rationed=self.model.is_large or operator.by_simplex,
            fewest_to_send=_FEWEST_TO_SEND,
        )

    def run_while_time_lasts(self, parameters: Array, keep: list[str]) -> Operation:
        return self.run_in_chunks(parameters, keep, self._chunk_size())

    def run_chunk(self, parameters: Array, tick: Tick, keep: list[str], of: int) -> Operation:
        """Operate at some of `of` samples in all. It may be called on a worker."""
        operation = self.operator.operate_while_time_lasts(parameters, tick=tick, of=of)
        if not len(operation):
            raise OutOfTimeError
        parameters = parameters[: len(operation)]
        self._valleys.improve(parameters, operation)
        if self._chooser is not None:
            self._chooser.improve(parameters, operation, of)
        if self.recalls_solved:
            self._recall(parameters, operation)
        return self.reported(parameters, operation, keep)

    def violations(self, parameters: Array) -> Array:
        return self._relaxed.violations(parameters)

    def rough_violations(self, parameters: Array) -> Array:
        found = self._relaxed.rough_violations(parameters)
        lost = np.isnan(found)
        if lost.any():
            _, operable = self.operator.starts(parameters[lost])
            found[lost] = np.where(operable, 0.0, np.nan)
        return found

    def violated_corners(self, low: Array, high: Array) -> Corners | None:
        return violated_corners(self.model, self.operator.sizes, low, high)

    def multistart(
        self, parameters: Array, random: np.random.Generator, microseconds: float
    ) -> MultistartResult:
        if self.model.is_linear:
            return MultistartResult()
        return self._valleys.searched(parameters, random, microseconds)

    def given_cost(self, parameters: Array) -> Array:
        model = self.model
        parts = summands(model.graph, model.cost)
        decisions = {*names_of(model.operating), *model.pinned}
        degrees = Program.of(model.graph, [term for _, term in parts]).degrees(decisions)
        given = model.graph.total(
            factor * term
            for (factor, term), degree in zip(parts, degrees, strict=True)
            if not degree
        )
        return model.evaluate([given], model.parameter_values(parameters), len(parameters))[0]

    @cached_property
    def operator(self) -> Operator:
        """It operates freely, with no regard to any chance."""
        model = with_lagrangian_terms(self.model, self.lagrangian_terms)
        return self._operator_of(model, self.solved_is_optimal)

    def _operator_of(self, model: PointModel, solved_is_optimal: bool = False) -> Operator:
        return Operator(model, self.solver, self.solved, self.scouts, solved_is_optimal)

    @cached_property
    def _valleys(self) -> Valleys:
        return Valleys(self.operator, self.valleys, self.scouts)

    @cached_property
    def _chooser(self) -> Chooser | None:
        if not self.requirements or self.operator.explicit is not None:
            return None

        def operator_of(model: PointModel) -> Operator:
            # The penalty must not set the scale to which the cost is minimised.
            return self._operator_of(model.copy(cost_size=self.penalty / ON_A_CONDITION))

        return Chooser(self.operator, self.requirements, self.penalty, operator_of)

    @cached_property
    def _relaxed(self) -> Relaxed:
        return Relaxed.about(self.model, self.solved, self.solver)

    @cached_property
    def _solved_operations(self) -> dict[bytes, Array]:
        return self._operator_of(self.model).operations_by_point()

    def _recall(self, parameters: Array, operation: Operation) -> None:
        for sample, row in enumerate(parameters):
            solved = self._solved_operations.get(row.tobytes())
            if solved is not None:
                operation.values[:, sample] = solved

    def _chunk_size(self) -> int:
        operator = self.operator
        if operator.is_fast:
            size = _CHUNK_VALUES // (len(self.model.operating) + 1)
            most = _FORMULA_CHUNK if operator.explicit else _LARGEST_CHUNK
            return int(np.clip(size, _BATCH_CHUNK, most))
        if operator.in_batches:
            most = _BATCH_CHUNK
        elif operator.by_simplex and not self.model.has_integers:
            most = _SIMPLEX_CHUNK
        else:
            most = _SOLVER_CALL_CHUNK
        return int(np.clip(self.cost.samples_within(_CHUNK_SECONDS), _SMALLEST_CHUNK, most))
