"""A start for a design problem of many points that is, as a rule, already its optimum.

Ipopt's work grows faster than the points, since every point that meets a bound cuts the step of
all the others. But for given shared variables, and prices on the rows that stand once, the points
are independent and the batch solver settles them together. What is left is a handful of equations
in those common unknowns, started from the optimum over a few points. Ipopt then has the last word.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from uqdesign.model import PointModel, bounds_of, names_of
from uqdesign.model.scaling import Sizes
from uqdesign.solvers.compiled._functions import PointFunctions, constants
from uqdesign.solvers.compiled._translation import picked
from uqdesign.solvers.compiled.batches import (
    Anchors,
    BatchSolver,
    Iterates,
    Symbols,
    Tape,
    taped_cost,
)
from uqdesign.support import Array, time_left

# The coarse problem has this many points at first. It pays from four times as many.
_COARSE_POINTS = 48
_FEWEST_POINTS = 4 * _COARSE_POINTS
# Each further coarse problem is this much larger, up to this share of the points.
_GROWTH, _LARGEST_SHARE, _MOST_COARSE_PROBLEMS = 4, 0.1, 4
# The root search takes a batch of solves for each unknown.
_MOST_UNKNOWNS = 100
# And about this many batches in all, which decides whether they are taped.
_TRIALS = 20
# Scaled residuals. An optimum can sit on a kink, where they jump and have no root: near will do.
_SOLVED, _NEAR = 1e-10, 1e-2
# A scaled multiplier above this shows an active bound or row.
_ACTIVE = 1e-7
# The search ends at a trial this far from the start, relative to one and its magnitude, or after
# this many trials that some point cannot operate. The coarse optimum's active set is then doubtful.
_MOST_MOVE, _MOST_MISSTEPS = 1.0, 3
# Of the scaled cost: round-off.
_LEVEL = 1e-9


class PrimalDual(NamedTuple):
    """Scaled values, a row a point and its shared entries first. Multipliers are Ipopt's."""

    variables: Array
    bound_multipliers: Array
    row_multipliers: Array


class _RootGuess(NamedTuple):
    """The points, operated for given common unknowns: the shared variables, then the prices."""

    common: Array
    iterates: Iterates
    unsolved: Array
    multipliers: Array
    """Of the rows at each point, and then of the operating variables' bounds."""
    conditions: Array
    """The Lagrangian's average slope in each shared variable, then each priced row's average."""
    cost: float
    """With the priced rows."""


def warm_start(
    model: PointModel,
    sizes: Sizes,
    parameters: Array,
    weights: Array,
    solve: Callable[[Array, Array], PrimalDual | None],
) -> PrimalDual | None:
    """The start, or None where this way fails. `solve` optimises over some points and weights."""
    if len(weights) < _FEWEST_POINTS or not model.operating:
        return None
    points = _Points(model, sizes, parameters, weights)
    if points.unknowns > _MOST_UNKNOWNS or math.isinf(taped_cost(points.priced).set_up):
        return None
    random, hard = np.random.default_rng(0), np.empty(0, dtype=int)
    for attempt in range(_MOST_COARSE_PROBLEMS):
        largest = max(int(_LARGEST_SHARE * len(weights)), _COARSE_POINTS)
        count = min(_COARSE_POINTS * _GROWTH**attempt, largest)
        few = np.r_[random.choice(len(weights), count, p=weights / weights.sum()), hard]
        shares = np.r_[np.full(count, 1 / count), weights[hard]]
        if (coarse := solve(few, shares / shares.sum())) is None:
            return None
        search = _Search(points, few, coarse)
        if search.error < _NEAR:
            return search.start_for_ipopt() if search.went_downhill() else None
        if not len(search.unsolved):
            return None
        # The coarse design did not allow for these points. The next one will, and is finer.
        hard = np.union1d(hard, search.unsolved[:_COARSE_POINTS])
    return None


class _Points:
    """Operates every point for given common unknowns."""

    def __init__(self, model: PointModel, sizes: Sizes, parameters: Array, weights: Array) -> None:
        self.parameters, self.weights = np.ascontiguousarray(parameters.T), weights
        self.first_stage, self.once, self._sizes = (
            len(model.first_stage),
            model.stands_once(),
            sizes,
        )
        summed = list(itertools.compress(model.rows, self.once))
        self.unknowns = self.first_stage + len(summed)
        self.once_bounds = bounds_of(summed) / sizes.of_rows(summed)
        self._names = names_of(model.first_stage) + [f"price of {row.name}" for row in summed]
        self._units = np.r_[
            sizes.of_variables(model.first_stage), sizes.cost / sizes.of_rows(summed)
        ]
        self.priced = model.without_first_stage_rows().with_given(dict.fromkeys(self._names, 0.0))
        for name, row in zip(self._names[self.first_stage :], summed, strict=True):
            self.priced.cost += self.priced.add_setting(name, 0.0) * row.body
        self._whole, self._constants = model, constants(model, sizes)

    def batch(self, common: Array) -> BatchSolver:
        settings = self.priced.settings | dict(zip(self._names, common * self._units, strict=True))
        return BatchSolver(
            self.priced.copy(settings=settings), self._sizes, _TRIALS * len(self.weights)
        )

    def trial(self, common: Array, start: Iterates) -> _RootGuess:
        batch, count, (design, prices) = self.batch(common), len(self.weights), self.split(common)
        iterates, accepted, _ = batch.solve(self.parameters, start)
        multipliers = batch.signed_multipliers(iterates)
        by_row = self.by_row(prices, multipliers)
        x = np.vstack([np.tile(design[:, None], count), iterates.x])
        found = self._tape(self._constants, x=x, parameters=self.parameters, multipliers=by_row)
        slopes, summed, cost = (found[name] @ self.weights for name in ("slopes", "summed", "cost"))
        priced = float(cost[0] + prices @ summed)
        unsolved = np.flatnonzero(~accepted)
        return _RootGuess(common, iterates, unsolved, multipliers, np.r_[slopes, summed], priced)

    def split(self, common: Array) -> list[Array]:
        return np.split(common, [self.first_stage])

    def by_row(self, prices: Array, multipliers: Array) -> Array:
        """The multipliers of all the model's rows, a column a point."""
        whole = np.empty((len(self.once), len(self.weights)))
        whole[self.once], whole[~self.once] = prices[:, None], multipliers[: len(self.priced.rows)]
        return whole

    @cached_property
    def _tape(self) -> Tape:
        point = PointFunctions.of(self._whole)
        return self._whole.graph.keep((_conditions, point), lambda: _conditions(point))


def _conditions(point: PointFunctions) -> Tape:
    at, multipliers = Symbols(point), ca.SX.sym("multipliers", point.height)
    slopes = ca.gradient(at.cost + ca.dot(multipliers, at.bodies), at.x)
    outputs = {
        "slopes": picked(slopes, np.arange(point.first_stage)),
        "summed": picked(at.bodies, np.flatnonzero(point.once)),
        "cost": at.cost,
    }
    return Tape(at.inputs | {"multipliers": multipliers}, at.constants, outputs)


class _Done(Exception):
    """The only way to end the library's root search from within."""


class _Search:
    """Looks for a root of the conditions that the coarse optimum's active set leaves free."""

    def __init__(self, points: _Points, few: Array, coarse: PrimalDual) -> None:
        self._points, shared, (lower, upper) = points, points.first_stage, points.once_bounds
        prices = coarse.row_multipliers[0, points.once] / len(few)
        binding = (np.abs(prices) > _ACTIVE) | (lower == upper)
        self._free = np.r_[
            np.abs(coarse.bound_multipliers[0, :shared]) < _ACTIVE * len(few), binding
        ]
        self._targets = np.r_[np.zeros(shared), np.where(prices > 0, upper, lower)]
        common = np.r_[coarse.variables[0, :shared], prices * binding]
        anchors = Anchors.spread_over(points.parameters[:, few], coarse.variables[:, shared:].T)
        starts = anchors.with_multipliers(points.batch(common))[0].near(points.parameters)
        self._first = self._last = self._best = points.trial(common, starts)
        self.unsolved, self._missteps = self._first.unsolved, 0
        """The points that the last trial to fail could not operate."""
        if _SOLVED <= self.error < math.inf:
            self._run()

    @property
    def error(self) -> float:
        return math.inf if len(self._best.unsolved) else self._error_of(self._best)

    def went_downhill(self) -> bool:
        """Whether the best trial beats the first design at its own prices, as no maximum would."""
        points = self._points
        common = np.r_[points.split(self._first.common)[0], points.split(self._best.common)[1]]
        same = np.array_equal(common, self._first.common)
        first = self._first if same else points.trial(common, self._first.iterates)
        return len(first.unsolved) > 0 or self._best.cost <= first.cost + _LEVEL

    def start_for_ipopt(self) -> PrimalDual:
        points, best, count = self._points, self._best, len(self._points.weights)
        design, prices = points.split(best.common)
        own = best.multipliers * count * points.weights
        pressing = points.split(np.where(self._free, 0.0, -count * best.conditions))[0]
        return PrimalDual(
            np.hstack([np.tile(design, (count, 1)), best.iterates.x.T]),
            np.hstack([np.tile(pressing, (count, 1)), own[len(points.priced.rows) :].T]),
            points.by_row(count * prices, own).T,
        )

    def _run(self) -> None:
        from scipy.optimize import root

        # The unknowns start at one, since the library's differences are relative to their values.
        ones = np.ones(self._free.sum())
        options = {"eps": _SOLVED, "factor": 0.1, "xtol": _SOLVED, "maxfev": 4 * len(ones) + 60}
        with contextlib.suppress(_Done):
            root(lambda unknowns: self._residuals_after(unknowns - 1), ones, options=options)

    def _residuals_after(self, move: Array) -> Array:
        common = self._first.common.copy()
        if not time_left():
            raise _Done
        if (np.abs(move) > _MOST_MOVE * (1 + np.abs(common[self._free]))).any():
            raise _Done
        common[self._free] += move
        if np.array_equal(common, self._last.common):
            return self._residuals(self._last)
        trial = self._points.trial(common, self._last.iterates)
        if len(trial.unsolved):
            self.unsolved, self._missteps = trial.unsolved, self._missteps + 1
            if self._missteps > _MOST_MISSTEPS:
                raise _Done
            # Worse residuals make the library take a shorter step.
            return 2**self._missteps * self._residuals(self._last)
        self._last, self._best = trial, min(self._best, trial, key=self._error_of)
        if self.error < _SOLVED:
            raise _Done
        return self._residuals(trial)

    def _residuals(self, trial: _RootGuess) -> Array:
        return (trial.conditions - self._targets)[self._free]

    def _error_of(self, trial: _RootGuess) -> float:
        return float(np.abs(self._residuals(trial)).max(initial=0.0))
