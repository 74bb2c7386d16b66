"""The operating solve: the cheapest tier that can vouch for a sample settles it.

1. Explicit formulas, where the plant has no freedom.
2. Batched Newton steps from the nearest solved point, then an interior-point method.
3. The library solver, a sample at a time, for whatever is left.

A linear model that is large, or has integers, takes HiGHS from a kept basis in place of the second.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from uqdesign.model import PointModel, Values, as_matrix, as_values
from uqdesign.model.scaling import Sizes, measured_sizes
from uqdesign.operation._batched import BatchedPlant
from uqdesign.operation._formulas import Explicit
from uqdesign.operation._record import Operation, Tick, Tier
from uqdesign.operation._sample_cost import (
    cost_of_a_hard_sample,
    cost_of_a_line_search,
    cost_of_batches,
    cost_of_calls,
    cost_of_formulas,
    cost_of_interior_points,
    cost_of_simplex,
)
from uqdesign.operation._simplex import Simplex
from uqdesign.operation._single_sample import SingleSampleSolver
from uqdesign.solvers import Effort, Solver, Status, from_an_optimum
from uqdesign.solvers.compiled import untranslatable
from uqdesign.solvers.compiled.batches import Anchors, columns
from uqdesign.support import (
    Array,
    OutOfTimeError,
    check_time,
    overtime,
    spend,
    time_left,
    uninterrupted,
)

# The library checks this many of the samples that a batch finds inoperable: the mildest, the
# median and the worst.
_AUDITS = 3
# Where no solved point is near enough to start from, the library solves this many samples first.
_NEW_ANCHORS = 6
# In microseconds: a sample that takes less is fast.
_FAST = 300
# A scout costs some three samples, and saves each of its neighbours a little.
_SAMPLES_A_SCOUT = 40
# A valley that is known by one point is mapped by this many scouts.
_SCOUTS_IN_A_VALLEY = 64
# A large model tries this many samples, to count how many the batches leave to the library.
_TRIAL_SAMPLES = 32
# A large model tries the batched interior-point method on this many hard samples first.
_PROBES = 16
# It gets the rest if it settles this share of those.
_MOST_OF_THEM = 0.75
# Where the library disagrees on only the mildest, it takes one in this many of the mildest too.
_ONE_IN_MILDEST = 32
# In variables and rows: a larger linear model is solved sooner by HiGHS than in a batch.
_MOST_IN_LINEAR_BATCH = 150


class Operator:
    """Minimises a model's cost over its operating variables, at any parameter values.

    `solved` holds the parameters and variables at points where the optimum is known. `scouts`
    are more parameter values, solved once so that every sample has a start close by. If
    `solved_is_optimal`, the solved values are optima of this very model, and need no second solve.
    `is_rough` is for a search, as in `BatchedPlant`.
    """

    def __init__(
        self,
        model: PointModel,
        solver: Solver,
        solved: Values,
        scouts: Array | None = None,
        solved_is_optimal: bool = False,
        is_rough: bool = False,
    ) -> None:
        self.model = model
        self.recourse = model.recourse
        self.solver = solver
        self._solved = model.completed(solved)
        self._scouts = scouts
        self._solved_is_optimal = solved_is_optimal
        self._is_rough = is_rough
        self._anchors: dict[int, Anchors] = {}

    @classmethod
    def for_starts(
        cls, model: PointModel, solver: Solver, parameters: Array, starts: Array
    ) -> "Operator":
        """One that is scaled for these starts. An optimum's zeros would not suit another valley."""
        values = as_values(model.recourse, starts) | model.parameter_values(parameters)
        return cls(model, solver, values)

    @cached_property
    def sizes(self) -> Sizes:
        return measured_sizes(self.model, self._solved)

    @cached_property
    def explicit(self) -> Explicit | None:
        """The first tier, where the plant has no freedom."""
        return Explicit.of(self.model) if self.solver.compiled or not self.recourse else None

    @property
    def in_batches(self) -> bool:
        if not self.solver.compiled or self.model.has_integers or self.by_simplex:
            return False
        return self.batched.has_kernel

    @cached_property
    def batched(self) -> BatchedPlant:
        return BatchedPlant(self.model, self.sizes, self._is_rough)

    @cached_property
    def by_simplex(self) -> bool:
        model = self.model
        suits = model.has_integers or len(model.operating) + len(model.rows) > _MOST_IN_LINEAR_BATCH
        return self.solver.compiled and suits and model.is_linear and not untranslatable(model)

    @property
    def is_fast(self) -> bool:
        """Whether a sample takes well under a millisecond."""
        return self.microseconds < _FAST

    def operate(self, parameters: Array, start: Values | None = None, of: int = 0) -> Operation:
        """The recourse variables at each row of parameters. Raises OutOfTimeError.

        `of` is the number of samples that these are a part of, which decides how many scouts they
        repay.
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
            rest = self._from_new_anchors(parameters, rest, result)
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
        batch = self.batched.solver
        given = parameters.T.copy()
        if start is None:
            found, accepted = self._anchors_for(planned).solve(batch, given, self.model.is_large)
        else:
            guesses = batch.guessed(given, self.batched.x_of_values(start, len(parameters)))
            found, accepted, _ = batch.newton(given, guesses)
        result.settle(accepted, Status.OPTIMAL, Tier.NEWTON)
        result.values = self.batched.recourse_of(found.x).T
        rest = np.flatnonzero(~accepted)

        def by(method: Callable[[Array, Array], tuple[Array, Array]], rest: Array) -> Array:
            x, solved = method(columns(given, rest), columns(found.x, rest))
            result.values[:, rest[solved]] = self.batched.recourse_of(x[:, solved]).T
            result.settle(rest[solved], Status.OPTIMAL, Tier.INTERIOR_POINT)
            return rest[~solved]

        is_large = self.model.is_large
        together = len(rest) > _PROBES if is_large else len(rest) > 0
        if together and (not is_large or self._survives(given[:, rest], found.x[:, rest])):
            rest = by(self.batched.by_interior_point, rest)
            if len(rest) > _AUDITS:
                rest = self._without_inoperable(parameters, rest, result)
        return by(self.batched.by_line_search, rest) if is_large and len(rest) else rest

    def _survives(self, given: Array, x: Array) -> bool:
        """Whether the batched interior-point method settles most of the first few hard samples.

        It has no line search, which some large models need.
        """
        given, x = given[:, :_PROBES], x[:, :_PROBES]
        settled = self.batched.by_interior_point(given, x)[1]
        if settled.mean() < _MOST_OF_THEM:
            start = as_values(self.recourse, self.batched.recourse_of(x[:, ~settled]))
            search = self._single_sample.inoperability
            settled[~settled] = search.in_batch(given.T[~settled], start)[0] > 0
        return bool(settled.mean() >= _MOST_OF_THEM)

    def _from_new_anchors(self, parameters: Array, rest: Array, result: Operation) -> Array:
        """Samples that no anchor serves are often alike, so a few, once solved, serve the rest."""
        while len(rest) > 3 * _NEW_ANCHORS and time_left():
            first, rest = np.split(rest, [_NEW_ANCHORS])
            for sample in first:
                self._by_library(parameters, sample, None, result)
            first = first[result.operated[first]]
            if not len(first):
                break
            anchors = self.batched.anchors_at(parameters[first], result.values[:, first].T)
            found, accepted = anchors.solve(
                self.batched.solver, parameters[rest].T.copy(), persist=True
            )
            result.values[:, rest[accepted]] = self.batched.recourse_of(found.x[:, accepted]).T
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
            found, solved = self._anchors_for(0).solve(self.batched.solver, given, persist=True)
            rest = np.flatnonzero(~solved)
            if model.is_large and solver_calls:
                x = found.x[:, rest]
                found.x[:, rest], solved[rest] = self.batched.by_line_search(given[:, rest], x)
        matrix = self.batched.recourse_of(found.x)
        for k in np.flatnonzero(~solved)[:solver_calls]:
            if time_left():
                again = self._attempt(parameters[[k]], matrix[[k]], from_an_optimum(model))
                solved[k] = np.isfinite(again).all()
                if solved[k]:
                    matrix[k] = again
        return as_values(self.recourse, matrix), solved

    def from_point(self, values: Mapping[str, float], scouts: Array) -> "Operator":
        """An operator that knows only the optimum in these values."""
        solved = {name: np.array([value]) for name, value in values.items()}
        return Operator(self.model, self.solver, solved, scouts)

    def nearby(self, parameters: Array) -> Array:
        """The optimum in the valley of the solved points, with no recovery. NaN where it fails."""
        if not self.in_batches:
            starts = self.batched.recourse_of(self._solved_points.near(parameters.T).x)
            return self.by_calls(parameters, starts)
        anchors = self._anchors_for(_SAMPLES_A_SCOUT * _SCOUTS_IN_A_VALLEY)
        found, accepted = anchors.solve(self.batched.solver, parameters.T.copy(), persist=False)
        return np.where(accepted[:, None], self.batched.recourse_of(found.x), np.nan)

    def by_newton(self, parameters: Array, start: Values) -> Array:
        """From a start at each sample, or else by a walk from those that solves. NaN if neither."""
        if self.batched.has_kernel:
            return self.batched.by_newton(parameters, start)
        return self.by_calls(parameters, as_matrix(self.recourse, start, len(parameters)))

    def from_afar(self, parameters: Array, starts: Array) -> Array:
        """One try at each sample from a start that may be poor, a row each. NaN where it fails."""
        if not self.in_batches:
            return self.by_calls(parameters, starts)
        batched = self.batched
        given, x = parameters.T.copy(), batched.x_of(parameters, starts)
        together = not self.model.is_large or (len(starts) > _PROBES and self._survives(given, x))
        x, solved = (batched.by_interior_point if together else batched.by_line_search)(given, x)
        return np.where(solved[:, None], batched.recourse_of(x), np.nan)

    def by_calls(self, parameters: Array, starts: Array) -> Array:
        """The same, with one call of the library solver for each."""
        effort = Effort.SHIFTING if self.model.is_large else Effort.NEAR
        ends = np.empty(starts.shape)
        for k in range(len(parameters)):
            check_time()
            ends[k] = self._attempt(parameters[[k]], starts[[k]], effort)
        return ends

    def _attempt(self, point: Array, start: Array, effort: Effort) -> Array:
        outcome = self._single_sample.attempt(effort, point, as_values(self.recourse, start))
        if not outcome.optimal:
            return np.full(len(self.recourse), np.nan)
        return as_matrix(self.recourse, outcome.values, 1)[0]

    def _without_inoperable(self, parameters: Array, rest: Array, result: Operation) -> Array:
        """Settle the samples whose least violation is plainly positive, if the library agrees."""
        start = as_values(self.recourse, result.values[:, rest].T)
        search = self._single_sample.inoperability
        violation, involved = search.in_batch(parameters[rest], start)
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
            start = as_values(self.recourse, self.batched.recourse_of(nearest.x))
        spend(self._hard_sample_cost)
        outcome, involved = self._single_sample.solve(point, start)
        if involved is not None:
            result.blame(self._single_sample.inoperability.names, involved)
        if outcome.optimal:
            result.values[:, sample] = as_matrix(self.recourse, outcome.values, 1)[0]
        result.settle(sample, min(outcome.status, Status.FAILED), Tier.LIBRARY)

    def _anchors_for(self, planned: int) -> Anchors:
        """With as many scouts as that many samples repay."""
        scouts = np.empty((0, 0)) if self._scouts is None else self._scouts
        scouts = scouts[: planned // _SAMPLES_A_SCOUT]
        if len(scouts) not in self._anchors:
            anchors = self._first_anchors
            if len(scouts):
                anchors = anchors.joined_by(self.batched.solver, scouts.T.copy())
                anchors.fit_starts(self.batched.solver)
            self._anchors[len(scouts)] = anchors
        return self._anchors[len(scouts)]

    @cached_property
    def _first_anchors(self) -> Anchors:
        """The solved points may be optima of another cost, too far off for Newton steps."""
        anchors, holding = self._solved_points.with_multipliers(self.batched.solver)
        if holding.mean() > 0.5 or self.model.is_large:
            return anchors
        parameters = anchors.parameters.T[~holding][:_NEW_ANCHORS]
        result = Operation.blank(len(self.recourse), len(parameters))
        for sample in range(len(parameters)):
            self._by_library(parameters, sample, None, result)
        done = result.operated
        if not done.any():
            return anchors
        first = self.batched.anchors_at(parameters[done], result.values[:, done].T)
        return first.joined_by(self.batched.solver, anchors.parameters, persist=True)

    @cached_property
    def microseconds(self) -> float:
        """The estimated time of a sample."""
        if self.explicit is not None:
            return cost_of_formulas(self.explicit)
        if self.by_simplex:
            return cost_of_simplex(self.model)
        if not self.in_batches:
            return cost_of_calls(self.model)
        a_step = self.batched.solver.microseconds
        cost = cost_of_batches(a_step)
        if self.model.is_large and self._scouts is not None:
            trial = self._scouts[:_TRIAL_SAMPLES].T.copy()
            found, solved = self._anchors_for(0).solve(self.batched.solver, trial, persist=True)
            hard = trial[:, ~solved], found.x[:, ~solved]
            if solved.all() or self._survives(*hard):
                return float(cost + np.mean(~solved) * cost_of_interior_points(a_step))
            with uninterrupted():
                _, rescued = self.batched.by_line_search(*hard)
            a_search = cost_of_a_line_search(self.batched.solver.microseconds_alone)
            cost += np.count_nonzero(~solved) * a_search / len(solved)
            cost += np.count_nonzero(~rescued) * self._hard_sample_cost / len(solved)
        return float(cost)

    @cached_property
    def _hard_sample_cost(self) -> float:
        return cost_of_a_hard_sample(self.model) if self.in_batches else 0.0

    @cached_property
    def _solved_points(self) -> Anchors:
        count = len(self._solved[self.model.parameters[0].name])
        parameters = as_matrix(self.model.parameters, self._solved, count)
        return Anchors.spread_over(parameters.T, self.batched.x_of_values(self._solved, count))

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
        return Simplex(self.model, self._solved, self.solver)

    @cached_property
    def _single_sample(self) -> SingleSampleSolver:
        return SingleSampleSolver(self.model, self.sizes, self.solver)
