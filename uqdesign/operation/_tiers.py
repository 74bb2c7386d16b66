"""The operating solve: the cheapest tier that can vouch for a sample settles it.

1. Explicit formulas, where the plant has no freedom.
2. Batched Newton steps from the nearest solved point, then a batched interior-point method.
3. The library solver, a sample at a time, for whatever is left.

A linear model that is large, or has integers, takes HiGHS from a kept basis in place of the second.
"""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, as_values
from uqdesign.model.scaling import Sizes, measured_sizes
from uqdesign.operation._formulas import Explicit
from uqdesign.operation._record import Operation, Tick, Tier
from uqdesign.operation._sample_cost import (
    cost_of_calls,
    cost_of_formulas,
    cost_of_simplex,
    costs_of_batches,
    samples_within,
)
from uqdesign.operation._simplex import Simplex
from uqdesign.operation._single_sample import SingleSampleSolver
from uqdesign.solvers import Effort, Solver, Status, from_an_optimum
from uqdesign.solvers.compiled import untranslatable
from uqdesign.solvers.compiled.batches import Anchors, BatchSolver, Cost, columns
from uqdesign.support import Array, time_left, untimed

# The library checks this many of the samples that a batch finds inoperable: the mildest, the
# median and the worst.
_AUDITS = 3
_NEW_ANCHORS = 6
# In microseconds a sample.
_FAST = 1000
# A scout costs some three samples, and saves each of its neighbours a little.
_SAMPLES_A_SCOUT = 40
# A large model tries this many samples, to count how many the batches leave to the library.
_TRIAL_SAMPLES = 32
# A search solves its points about this often, and walks to hard ones from so many others.
_REPEATS, _ANCHORS = 100, 256

# In variables and rows: a larger linear model is solved sooner by HiGHS than in a batch.
_MOST_IN_LINEAR_BATCH = 150


class Operator:
    """Minimises a model's cost over its operating variables, at any parameter values.

    `solved` holds the parameters and variables at points where the optimum is known. `scouts`
    are more parameter values, solved once so that every sample has a start close by. If
    `settled`, the solved values are optima of this very model, and need no second solve.
    """

    def __init__(
        self,
        model: PointModel,
        backend: Solver,
        solved: Values,
        scouts: Array | None = None,
        settled: bool = False,
    ) -> None:
        self.model, self._backend, self._scouts, self._settled = model, backend, scouts, settled
        self._solved, self.recourse = model.completed(solved), model.recourse
        self._anchors: dict[tuple[bool, int], Anchors] = {}

    @cached_property
    def sizes(self) -> Sizes:
        return measured_sizes(self.model, self._solved)

    @cached_property
    def explicit(self) -> Explicit | None:
        """The first tier, where the plant has no freedom."""
        return Explicit.of(self.model) if self._backend.compiled or not self.recourse else None

    @property
    def in_batches(self) -> bool:
        return self._backend.compiled and not self.model.has_integers and not self.by_simplex

    @cached_property
    def by_simplex(self) -> bool:
        model = self.model
        suits = model.has_integers or len(model.operating) + len(model.rows) > _MOST_IN_LINEAR_BATCH
        return self._backend.compiled and suits and model.is_linear and not untranslatable(model)

    @property
    def is_fast(self) -> bool:
        """Whether a sample takes microseconds rather than milliseconds."""
        return not self.by_simplex and min(cost.a_sample for cost in self._costs) < _FAST

    def samples_within(self, seconds: float) -> int:
        return samples_within(seconds, self._costs)

    def operate(
        self, parameters: Array, start: Values | None = None, tick: Tick = int, of: int = 0
    ) -> Operation:
        """The variables in `own` at each row of parameters.

        `tick` hears of each solver call. `of` is the number of samples that these are a part of,
        which decides what is worth compiling. If time runs out, only the first are returned.
        """
        result, rest = (
            Operation.blank(len(self.recourse), len(parameters)),
            np.arange(len(parameters)),
        )
        if self.explicit is not None:
            rest = self.explicit.operate(parameters, self.sizes, result)
        elif self.by_simplex:
            known = [self._known.get(row.tobytes()) for row in parameters]
            result, rest = self._simplex.operate(parameters, known, result, tick)
        elif self.in_batches:
            rest = self._by_batch(parameters, start, result, planned := max(of, len(parameters)))
            rest = self._from_the_library(parameters, rest, result, planned)
        for sample in rest.tolist():
            # Later samples can be left out only if none has had its blockers counted.
            if sample and not time_left() and Status.INFEASIBLE not in result.status[sample:]:
                result = replace(result.part(slice(sample)), blockers=result.blockers)
                break
            near = start and {name: np.take(v, [sample], mode="clip") for name, v in start.items()}
            self._by_library(parameters, sample, near, result)
            tick(1)
        if not result.operated.all():
            result.values[:, ~result.operated] = np.nan
        return result

    def _by_batch(
        self, parameters: Array, start: Values | None, result: Operation, planned: int
    ) -> Array:
        """Settle what the batched methods can, and return the rest."""
        batch, given = BatchSolver(self.model, self.sizes, planned), parameters.T.copy()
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
        np.multiply(found.x[self._is_own], self._scale[self._is_own, None], out=result.values)
        if len(rest) <= _AUDITS or self.model.is_large:
            return rest
        return self._without_inoperable(parameters, rest, result, planned / len(parameters))

    def _from_the_library(
        self, parameters: Array, rest: Array, result: Operation, planned: int
    ) -> Array:
        """Samples that no anchor serves are often alike, so a few, once solved, serve the rest."""
        while len(rest) > 3 * _NEW_ANCHORS and time_left():
            first, rest = np.split(rest, [_NEW_ANCHORS])
            for sample in first:
                self._by_library(parameters, sample, None, result)
            if not len(first := first[result.operated[first]]):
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
        model, given = self.model, parameters.T.copy()
        if self.explicit is not None:
            operation = Operation.blank(len(self.recourse), len(parameters))
            self.explicit.operate(parameters, self.sizes, operation)
            return as_values(self.recourse, operation.values.T), operation.operated
        if self.by_simplex:
            with untimed():
                operation = self.operate(parameters)
            return as_values(self.recourse, operation.values.T), operation.operated
        found, solved = self._solved_points.near(given), np.zeros(len(parameters), bool)
        if self.in_batches:
            batch = BatchSolver(model, self.sizes, len(parameters))
            found, solved = self._anchors_for(batch, 0).solve(batch, given, persist=True)
        matrix = self._unscaled(found.x)
        for k in np.flatnonzero(~solved)[:solver_calls]:
            if time_left():
                again = self._attempt(parameters[[k]], matrix[[k]], from_an_optimum(model))
                solved[k] = np.isfinite(again).all()
                matrix[k] = again if solved[k] else matrix[k]
        return as_values(self.recourse, matrix), solved

    def by_newton(self, parameters: Array, start: Values) -> Array:
        """From a start at each sample, or else by a walk from those that solves. NaN if neither."""
        batch, given = (
            BatchSolver(self.model, self.sizes, _REPEATS * len(parameters)),
            parameters.T.copy(),
        )
        x = self._scaled(start, len(parameters))
        found, solved, _ = batch.newton(given, batch.guessed(given, x))
        if len(rest := np.flatnonzero(~solved)) and len(done := np.flatnonzero(solved)):
            done = done[:: -(-len(done) // _ANCHORS)]
            anchors = Anchors(columns(given, done), found[done])
            found[rest], solved[rest] = anchors.solve(batch, columns(given, rest), persist=True)
        return np.where(solved[:, None], self._unscaled(found.x), np.nan)

    def from_afar(self, parameters: Array, starts: Array, of: int) -> Array:
        """One try at each sample from a start that may be poor, a row each. NaN where it fails."""
        model = self.model
        if not self.in_batches or model.is_large:
            pairs = zip(parameters[:, None], starts[:, None], strict=True)
            effort = Effort.SHIFTING if model.is_large else Effort.NEAR
            return np.array([self._attempt(point, start, effort) for point, start in pairs])
        x = self._scaled(
            as_values(self.recourse, starts) | model.parameter_values(parameters), len(starts)
        )
        found, accepted, _ = BatchSolver(model, self.sizes, of).interior(parameters.T.copy(), x)
        return np.where(accepted[:, None], self._unscaled(found.x), np.nan)

    def _attempt(self, point: Array, start: Array, effort: Effort) -> Array:
        outcome = self._library.attempt(effort, point, as_values(self.recourse, start))
        return (
            as_matrix(self.recourse, outcome.values, 1)[0] if outcome.optimal else start[0] * np.nan
        )

    def _without_inoperable(
        self, parameters: Array, rest: Array, result: Operation, chunks: float
    ) -> Array:
        """Settle the samples whose least violation is plainly positive, if the library agrees."""
        start, search = (
            as_values(self.recourse, result.values[:, rest].T),
            self._library.inoperability,
        )
        violation, involved = search.in_batch(parameters[rest], start, chunks * len(rest))
        ranked = np.argsort(violation, kind="stable")[np.count_nonzero(violation <= 0) :]
        settled = np.zeros(len(rest), bool)
        while len(ranked) > _AUDITS:
            audited = ranked[np.linspace(0, len(ranked) - 1, _AUDITS).astype(int)]
            for sample in rest[audited[~settled[audited]]]:
                self._by_library(parameters, sample, None, result)
            settled[audited], agrees = True, result.status[rest[audited]] == Status.INFEASIBLE
            if agrees.all():
                trusted = ranked[~settled[ranked]]
                result.settle(rest[trusted], Status.INFEASIBLE, Tier.INTERIOR_POINT)
                result.blame(search.names, involved[:, trusted])
                settled[trusted] = True
            # Where only the mildest was wrong, the library takes its like, and the rest are tried.
            ranked = ranked[1 + len(ranked) // 32 :] if agrees[1:].all() > agrees[0] else ranked[:0]
        return rest[~settled]

    def _by_library(
        self, parameters: Array, sample: int, start: Values | None, result: Operation
    ) -> None:
        point = parameters[[sample]]
        if (known := self._known.get(point.tobytes())) is not None:
            result.values[:, sample] = known
            return result.settle(sample, Status.OPTIMAL, Tier.LIBRARY)
        if not start:
            nearest = self._solved_points.near(point.T)
            start = as_values(self.model.operating, nearest.x.T * self._scale)
        with untimed():
            outcome, involved = self._library.solve(point, start)
        if involved is not None:
            result.blame(self._library.inoperability.names, involved)
        if outcome.optimal:
            result.values[:, sample] = as_matrix(self.recourse, outcome.values, 1)[0]
        result.settle(sample, min(outcome.status, Status.FAILED), Tier.LIBRARY)

    def _anchors_for(self, batch: BatchSolver, planned: int) -> Anchors:
        """With as many scouts as that many samples repay."""
        scouts = np.empty((0, 0)) if self._scouts is None else self._scouts
        scouts = scouts if batch.is_taped else scouts[: planned // _SAMPLES_A_SCOUT]
        if (key := (batch.is_taped, len(scouts))) not in self._anchors:
            anchors = self._first_anchors(batch)
            self._anchors[key] = (
                anchors.joined_by(batch, scouts.T.copy()) if len(scouts) else anchors
            )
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
        if not (done := result.operated).any():
            return anchors
        first = self._anchors_at(parameters[done], result.values[:, done].T, batch)
        return first.joined_by(batch, anchors.parameters, persist=True)

    def _anchors_at(self, parameters: Array, own: Array, batch: BatchSolver) -> Anchors:
        values = as_values(self.recourse, own) | self.model.parameter_values(parameters)
        optima = Anchors.spread_over(parameters.T, self._scaled(values, len(own)))
        return optima.with_multipliers(batch)[0]

    @cached_property
    def _costs(self) -> list[Cost]:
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
    def _is_own(self) -> Array:
        return np.array([variable.formula is None for variable in self.model.operating], bool)

    def _scaled(self, values: Values, count: int) -> Array:
        matrix = as_matrix(self.model.operating, self.model.completed(values), count)
        return matrix.T / self._scale[:, None]

    def _unscaled(self, x: Array) -> Array:
        """The variables in `own`, a row a sample."""
        return (x.T * self._scale)[:, self._is_own]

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
        points, own = (
            as_matrix(v, self._solved, count) for v in (self.model.parameters, self.recourse)
        )
        counts = Counter(keys := [row.tobytes() for row in points])
        return {key: row for key, row in zip(keys, own, strict=True) if counts[key] == 1}

    @cached_property
    def _known(self) -> dict[bytes, Array]:
        costly = self.by_simplex or self.model.has_integers
        return self.operations_by_point() if self._settled and costly else {}

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self.model, self._solved, self._backend)

    @cached_property
    def _library(self) -> SingleSampleSolver:
        return SingleSampleSolver(self.model, self.sizes, self._backend)
