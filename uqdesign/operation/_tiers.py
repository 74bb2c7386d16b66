"""The operating solve: the cheapest tier that can vouch for a sample settles it.

1. Explicit formulas, where the plant has no freedom.
2. Batched Newton steps from the nearest solved point, then a batched interior-point method.
3. The library solver, a sample at a time, for whatever is left.

A linear model that is large, or has integers, takes HiGHS from a kept basis in place of the second.
"""

import math
from collections import Counter
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, as_values
from uqdesign.model.scaling import Sizes, measured_sizes
from uqdesign.operation._formulas import Explicit
from uqdesign.operation._policy import SampleCost
from uqdesign.operation._record import Operation, Tick, Tier
from uqdesign.operation._sample_cost import (
    cost_of_calls,
    cost_of_formulas,
    cost_of_simplex,
    costs_of_batches,
)
from uqdesign.operation._simplex import Simplex
from uqdesign.operation._single_sample import SingleSampleSolver
from uqdesign.solvers import Effort, Solver, Status, from_an_optimum
from uqdesign.solvers.compiled import untranslatable
from uqdesign.solvers.compiled.batches import Anchors, BatchSolver, Cost, columns
from uqdesign.support import Array, OutOfTimeError, check_time, overtime, time_left

# The library checks this many of the samples that a batch finds inoperable: the mildest, the
# median and the worst.
_AUDITS = 3
# Where no solved point is near enough to start from, the library solves this many samples first.
_NEW_ANCHORS = 6
# In microseconds: a sample that takes less is fast.
_FAST = 1000
# A scout costs some three samples, and saves each of its neighbours a little.
_SAMPLES_A_SCOUT = 40
# A large model tries this many samples, to count how many the batches leave to the library.
_TRIAL_SAMPLES = 32
# A search solves its points about this often, which decides what is worth compiling.
_REPEATS = 100
# It walks to its hard points from at most this many others.
_MOST_ANCHORS = 256
# Where the library disagrees on only the mildest, it takes one in this many of the mildest too.
_ONE_IN_MILDEST = 32
# In variables and rows: a larger linear model is solved sooner by HiGHS than in a batch.
_MOST_IN_LINEAR_BATCH = 150


class Operator:
    """Minimises a model's cost over its operating variables, at any parameter values.

    `solved` holds the parameters and variables at points where the optimum is known. `scouts`
    are more parameter values, solved once so that every sample has a start close by. If
    `solved_is_optimal`, the solved values are optima of this very model, and need no second solve.
    """

    def __init__(
        self,
        model: PointModel,
        solver: Solver,
        solved: Values,
        scouts: Array | None = None,
        solved_is_optimal: bool = False,
    ) -> None:
        self.model = model
        self.recourse = model.recourse
        self._solver = solver
        self._solved = model.completed(solved)
        self._scouts = scouts
        self._solved_is_optimal = solved_is_optimal
        self._anchors: dict[tuple[bool, int], Anchors] = {}

    @cached_property
    def sizes(self) -> Sizes:
        return measured_sizes(self.model, self._solved)

    @cached_property
    def explicit(self) -> Explicit | None:
        """The first tier, where the plant has no freedom."""
        return Explicit.of(self.model) if self._solver.compiled or not self.recourse else None

    @property
    def in_batches(self) -> bool:
        return self._solver.compiled and not self.model.has_integers and not self.by_simplex

    @cached_property
    def by_simplex(self) -> bool:
        model = self.model
        suits = model.has_integers or len(model.operating) + len(model.rows) > _MOST_IN_LINEAR_BATCH
        return self._solver.compiled and suits and model.is_linear and not untranslatable(model)

    @property
    def is_fast(self) -> bool:
        """Whether a sample takes microseconds rather than milliseconds."""
        return not self.by_simplex and min(cost.a_sample for cost in self.costs) < _FAST

    def samples_within(self, seconds: float) -> int:
        return SampleCost(self.costs).samples_within(seconds)

    def operate(self, parameters: Array, start: Values | None = None, of: int = 0) -> Operation:
        """The recourse variables at each row of parameters. Raises OutOfTimeError.

        `of` is the number of samples that these are a part of, which decides what is worth
        compiling.
        """
        result = self.operate_while_time_lasts(parameters, start, of=of)
        if len(result) < len(parameters):
            raise OutOfTimeError
        return result

    def operate_while_time_lasts(
        self, parameters: Array, start: Values | None = None, tick: Tick = int, of: int = 0
    ) -> Operation:
        """The same, or only the first rows if time runs out. `tick` hears of each solver call."""
        result = Operation.blank(len(self.recourse), len(parameters))
        rest = np.arange(len(parameters))
        if self.explicit is not None:
            rest = self.explicit.operate(parameters, self.sizes, result)
        elif self.by_simplex:
            known = [self._known.get(row.tobytes()) for row in parameters]
            result, rest = self._simplex.operate(parameters, known, result, tick)
        elif self.in_batches:
            planned = max(of, len(parameters))
            rest = self._by_batch(parameters, start, result, planned)
            rest = self._from_new_anchors(parameters, rest, result, planned)
        for sample in rest.tolist():
            if sample and not time_left():
                # Later samples can be left out only if none has had its blockers counted.
                if Status.INFEASIBLE not in result.status[sample:]:
                    result = result.before(sample)
                    break
                with overtime():
                    check_time()
            near = None
            if start:
                near = {name: np.take(v, [sample], mode="clip") for name, v in start.items()}
            self._by_library(parameters, sample, near, result)
            tick(1)
        if not result.operated.all():
            result.values[:, ~result.operated] = np.nan
        return result

    def _by_batch(
        self, parameters: Array, start: Values | None, result: Operation, planned: int
    ) -> Array:
        """Settle what the batched methods can, and return the rest."""
        batch = BatchSolver(self.model, self.sizes, planned)
        given = parameters.T.copy()
        if start is None:
            found, accepted = self._anchors_for(batch, planned).solve(
                batch, given, self.model.is_large
            )
        else:
            guesses = batch.guessed(given, self._scaled(start, len(parameters)))
            found, accepted, _ = batch.newton(given, guesses)
        result.settle(accepted, Status.OPTIMAL, Tier.NEWTON)
        rest = np.flatnonzero(~accepted)
        # A flowsheet does not survive the interior-point method's move away from its bounds.
        if len(rest) and not self.model.is_large:
            again, accepted, _ = batch.interior(columns(given, rest), found[rest].x)
            found[rest[accepted]] = again[accepted]
            result.settle(rest[accepted], Status.OPTIMAL, Tier.INTERIOR_POINT)
            rest = rest[~accepted]
        np.multiply(
            found.x[self._is_recourse], self._scale[self._is_recourse, None], out=result.values
        )
        if len(rest) <= _AUDITS or self.model.is_large:
            return rest
        return self._without_inoperable(parameters, rest, result, planned / len(parameters))

    def _from_new_anchors(
        self, parameters: Array, rest: Array, result: Operation, planned: int
    ) -> Array:
        """Samples that no anchor serves are often alike, so a few, once solved, serve the rest."""
        while len(rest) > 3 * _NEW_ANCHORS and time_left():
            first, rest = np.split(rest, [_NEW_ANCHORS])
            for sample in first:
                self._by_library(parameters, sample, None, result)
            first = first[result.operated[first]]
            if not len(first):
                break
            batch = BatchSolver(self.model, self.sizes, planned)
            anchors = self._anchors_at(parameters[first], result.values[:, first].T, batch)
            found, accepted = anchors.solve(batch, parameters[rest].T.copy(), persist=True)
            result.values[:, rest[accepted]] = self._unscaled(found.x[:, accepted]).T
            result.settle(rest[accepted], Status.OPTIMAL, Tier.NEWTON)
            rest = rest[~accepted]
            if accepted.sum() < _NEW_ANCHORS:
                break
        return rest

    def starts(self, parameters: Array, solver_calls: int = 0) -> tuple[Values, Array]:
        """The operation at each point or as far towards it as a walk goes, and which are solved."""
        model = self.model
        given = parameters.T.copy()
        if self.explicit is not None:
            operation = Operation.blank(len(self.recourse), len(parameters))
            self.explicit.operate(parameters, self.sizes, operation)
            return as_values(self.recourse, operation.values.T), operation.operated
        if self.by_simplex:
            with overtime():
                operation = self.operate(parameters)
            return as_values(self.recourse, operation.values.T), operation.operated
        found = self._solved_points.near(given)
        solved = np.zeros(len(parameters), bool)
        if self.in_batches:
            batch = BatchSolver(model, self.sizes, len(parameters))
            found, solved = self._anchors_for(batch, 0).solve(batch, given, persist=True)
        matrix = self._unscaled(found.x)
        for k in np.flatnonzero(~solved)[:solver_calls]:
            if time_left():
                again = self._attempt(parameters[[k]], matrix[[k]], from_an_optimum(model))
                solved[k] = np.isfinite(again).all()
                if solved[k]:
                    matrix[k] = again
        return as_values(self.recourse, matrix), solved

    def by_newton(self, parameters: Array, start: Values) -> Array:
        """From a start at each sample, or else by a walk from those that solves. NaN if neither."""
        batch = BatchSolver(self.model, self.sizes, _REPEATS * len(parameters))
        given = parameters.T.copy()
        x = self._scaled(start, len(parameters))
        found, solved, _ = batch.newton(given, batch.guessed(given, x))
        rest = np.flatnonzero(~solved)
        done = np.flatnonzero(solved)
        if len(rest) and len(done):
            done = done[:: math.ceil(len(done) / _MOST_ANCHORS)]
            anchors = Anchors(columns(given, done), found[done])
            found[rest], solved[rest] = anchors.solve(batch, columns(given, rest), persist=True)
        return np.where(solved[:, None], self._unscaled(found.x), np.nan)

    def from_afar(self, parameters: Array, starts: Array, of: int) -> Array:
        """One try at each sample from a start that may be poor, a row each. NaN where it fails."""
        model = self.model
        if not self.in_batches or model.is_large:
            effort = Effort.SHIFTING if model.is_large else Effort.NEAR
            ends = []
            for point, start in zip(parameters[:, None], starts[:, None], strict=True):
                check_time()
                ends.append(self._attempt(point, start, effort))
            return np.array(ends)
        x = self._scaled(
            as_values(self.recourse, starts) | model.parameter_values(parameters), len(starts)
        )
        found, accepted, _ = BatchSolver(model, self.sizes, of).interior(parameters.T.copy(), x)
        return np.where(accepted[:, None], self._unscaled(found.x), np.nan)

    def _attempt(self, point: Array, start: Array, effort: Effort) -> Array:
        outcome = self._single_sample.attempt(effort, point, as_values(self.recourse, start))
        return (
            as_matrix(self.recourse, outcome.values, 1)[0] if outcome.optimal else start[0] * np.nan
        )

    def _without_inoperable(
        self, parameters: Array, rest: Array, result: Operation, chunks: float
    ) -> Array:
        """Settle the samples whose least violation is plainly positive, if the library agrees."""
        start = as_values(self.recourse, result.values[:, rest].T)
        search = self._single_sample.inoperability
        violation, involved = search.in_batch(parameters[rest], start, chunks * len(rest))
        ranked = np.argsort(violation, kind="stable")[np.count_nonzero(violation <= 0) :]
        settled = np.zeros(len(rest), bool)
        while len(ranked) > _AUDITS:
            audited = ranked[np.linspace(0, len(ranked) - 1, _AUDITS).astype(int)]
            for sample in rest[audited[~settled[audited]]]:
                self._by_library(parameters, sample, None, result)
            settled[audited] = True
            agrees = result.status[rest[audited]] == Status.INFEASIBLE
            if agrees.all():
                trusted = ranked[~settled[ranked]]
                result.settle(rest[trusted], Status.INFEASIBLE, Tier.INTERIOR_POINT)
                result.blame(search.names, involved[:, trusted])
                settled[trusted] = True
                break
            if not agrees[1:].all():
                break
            # Only the mildest was wrong. The library takes its like, and the rest are tried again.
            ranked = ranked[1 + len(ranked) // _ONE_IN_MILDEST :]
        return rest[~settled]

    def _by_library(
        self, parameters: Array, sample: int, start: Values | None, result: Operation
    ) -> None:
        point = parameters[[sample]]
        known = self._known.get(point.tobytes())
        if known is not None:
            result.values[:, sample] = known
            result.settle(sample, Status.OPTIMAL, Tier.LIBRARY)
            return
        if not start:
            nearest = self._solved_points.near(point.T)
            start = as_values(self.model.operating, nearest.x.T * self._scale)
        outcome, involved = self._single_sample.solve(point, start)
        if involved is not None:
            result.blame(self._single_sample.inoperability.names, involved)
        if outcome.optimal:
            result.values[:, sample] = as_matrix(self.recourse, outcome.values, 1)[0]
        result.settle(sample, min(outcome.status, Status.FAILED), Tier.LIBRARY)

    def _anchors_for(self, batch: BatchSolver, planned: int) -> Anchors:
        """With as many scouts as that many samples repay."""
        scouts = np.empty((0, 0)) if self._scouts is None else self._scouts
        if not batch.is_taped:
            scouts = scouts[: planned // _SAMPLES_A_SCOUT]
        key = batch.is_taped, len(scouts)
        if key not in self._anchors:
            anchors = self._first_anchors(batch)
            if len(scouts):
                anchors = anchors.joined_by(batch, scouts.T.copy())
            self._anchors[key] = anchors
        return self._anchors[key]

    def _first_anchors(self, batch: BatchSolver) -> Anchors:
        """The solved points may be optima of another cost, too far off for Newton steps."""
        anchors, holding = self._solved_points.with_multipliers(batch)
        if holding.mean() > 0.5 or self.model.is_large:
            return anchors
        parameters = anchors.parameters.T[~holding][:_NEW_ANCHORS]
        result = Operation.blank(len(self.recourse), len(parameters))
        for sample in range(len(parameters)):
            self._by_library(parameters, sample, None, result)
        done = result.operated
        if not done.any():
            return anchors
        first = self._anchors_at(parameters[done], result.values[:, done].T, batch)
        return first.joined_by(batch, anchors.parameters, persist=True)

    def _anchors_at(self, parameters: Array, recourse: Array, batch: BatchSolver) -> Anchors:
        values = as_values(self.recourse, recourse) | self.model.parameter_values(parameters)
        optima = Anchors.spread_over(parameters.T, self._scaled(values, len(recourse)))
        return optima.with_multipliers(batch)[0]

    @cached_property
    def costs(self) -> list[Cost]:
        if self.explicit is not None:
            return [cost_of_formulas(self.explicit)]
        if self.by_simplex:
            return [cost_of_simplex(self.model)]
        if not self.in_batches:
            return [cost_of_calls(self.model)]
        hard_share = 0.0
        if self.model.is_large and self._scouts is not None:
            hard_share = 1 - self.starts(self._scouts[:_TRIAL_SAMPLES])[1].mean()
        return costs_of_batches(self.model, hard_share)

    @cached_property
    def _is_recourse(self) -> Array:
        return np.array([variable.formula is None for variable in self.model.operating], bool)

    def _scaled(self, values: Values, count: int) -> Array:
        matrix = as_matrix(self.model.operating, self.model.completed(values), count)
        return matrix.T / self._scale[:, None]

    def _unscaled(self, x: Array) -> Array:
        """The recourse variables, a row a sample."""
        return (x.T * self._scale)[:, self._is_recourse]

    @cached_property
    def _scale(self) -> Array:
        return self.sizes.of_variables(self.model.operating)

    @cached_property
    def _solved_points(self) -> Anchors:
        count = len(self._solved[self.model.parameters[0].name])
        parameters = as_matrix(self.model.parameters, self._solved, count)
        return Anchors.spread_over(parameters.T, self._scaled(self._solved, count))

    def operations_by_point(self) -> dict[bytes, Array]:
        """The operation at each solved point, unless it occurs twice, perhaps in two ways."""
        count = len(self._solved[self.model.parameters[0].name])
        keys = [row.tobytes() for row in as_matrix(self.model.parameters, self._solved, count)]
        recourse = as_matrix(self.recourse, self._solved, count)
        occurrences = Counter(keys)
        return {key: row for key, row in zip(keys, recourse, strict=True) if occurrences[key] == 1}

    @cached_property
    def _known(self) -> dict[bytes, Array]:
        expensive = self.by_simplex or self.model.has_integers
        return self.operations_by_point() if self._solved_is_optimal and expensive else {}

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self.model, self._solved, self._solver)

    @cached_property
    def _single_sample(self) -> SingleSampleSolver:
        return SingleSampleSolver(self.model, self.sizes, self._solver)
