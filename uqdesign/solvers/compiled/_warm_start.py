"""A start for a design problem of many points that is, as a rule, already its optimum.

Ipopt's work grows faster than the number of points, since every point that meets a bound cuts the
step of all the others. But once the first-stage variables are given, and the first-stage rows have
prices, the points are independent, and the batch solver can solve them all together.

Those variables and prices are the *common* unknowns. Their optimality conditions are a handful of
equations. A root search solves these, starting from the optimum of a *coarse* problem over a few of
the points. Ipopt then confirms the result.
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

# The first coarse problem has this many points.
_COARSE_POINTS = 48
# With fewer points than this, the coarse problem saves too little.
_FEWEST_POINTS = 4 * _COARSE_POINTS
# Where a coarse design cannot operate some points, the next coarse problem is this much larger.
_COARSE_GROWTH = 4
# A coarse problem grows to at most this share of the points, so that it stays cheap.
_LARGEST_COARSE_SHARE = 0.1
# After this many coarse problems, Ipopt is left to solve the extensive form from its own start.
_MOST_COARSE_PROBLEMS = 4
# The root search takes a batch of solves for each unknown, so more than this are too expensive.
_MOST_UNKNOWNS = 100
# The search takes about this many batches in all, which decides whether they are taped.
_EXPECTED_BATCHES = 20
# The search has found a root once no scaled residual is above this.
_SOLVED = 1e-10
# An optimum can sit on a kink, where the residuals jump and have no root. So a trial with no
# residual above this will do as a start.
_NEAR_ENOUGH = 1e-2
# A scaled multiplier above this shows an active bound or row.
_ACTIVE = 1e-7
# The search ends if it moves an unknown by more than this times (1 + its magnitude). So far from
# the coarse optimum, its active set is doubtful.
_MOST_MOVE = 1.0
# For the same reason it ends after more than this many trials that some point cannot operate.
_MOST_MISSTEPS = 3
# A rise in the scaled cost of no more than this is round-off.
_COST_ROUND_OFF = 1e-9
# The start is thought to be near the root, so MINPACK's first step is kept to its least advised.
_FIRST_STEP_FACTOR = 0.1
# The search may make this many trials for each unknown, which allows a few Jacobians.
_TRIALS_PER_UNKNOWN = 4
# It may make this many trials besides, for the steps themselves.
_EXTRA_TRIALS = 60


class PrimalDual(NamedTuple):
    """Scaled values, with one row per point and its first-stage entries first.

    The multipliers have Ipopt's signs and scale.
    """

    variables: Array
    bound_multipliers: Array
    row_multipliers: Array


class _RootGuess(NamedTuple):
    """The result of operating all the points at one value of the common unknowns."""

    common: Array
    """The first-stage variables, and then the prices of the first-stage rows."""
    iterates: Iterates
    unsolved: Array
    """The indices of the points that could not be operated."""
    multipliers: Array
    """Those of the rows at each point, and then those of the recourse variables' bounds."""
    conditions: Array
    """The Lagrangian's mean slope in each first-stage variable, and then each priced row's mean."""
    cost: float
    """The expected cost plus the Lagrangian terms of the priced rows."""


def warm_start(
    model: PointModel,
    sizes: Sizes,
    parameters: Array,
    weights: Array,
    solve: Callable[[Array, Array], PrimalDual | None],
) -> PrimalDual | None:
    """Return a start for Ipopt, or None where this method does not apply or fails.

    `solve` takes the indices of some points and their weights, and returns the optimum over them.
    """
    if len(weights) < _FEWEST_POINTS or not model.operating:
        return None
    points = _Points(model, sizes, parameters, weights)
    if points.unknowns > _MOST_UNKNOWNS or math.isinf(taped_cost(points.priced).set_up):
        return None
    random = np.random.default_rng(0)
    hard = np.empty(0, dtype=int)
    largest = max(int(_LARGEST_COARSE_SHARE * len(weights)), _COARSE_POINTS)
    for attempt in range(_MOST_COARSE_PROBLEMS):
        count = min(_COARSE_POINTS * _COARSE_GROWTH**attempt, largest)
        drawn = random.choice(len(weights), count, p=weights / weights.sum())
        few = np.r_[drawn, hard]
        shares = np.r_[np.full(count, 1 / count), weights[hard]]
        coarse = solve(few, shares / shares.sum())
        if coarse is None:
            return None
        search = _Search(points, few, coarse)
        if search.error < _NEAR_ENOUGH:
            return search.start_for_ipopt() if search.went_downhill() else None
        if not len(search.unsolved):
            return None
        # The coarse design did not allow for these points. The next one will, and is finer.
        hard = np.union1d(hard, search.unsolved[:_COARSE_POINTS])
    return None


class _Points:
    """Operates every point for given common unknowns."""

    def __init__(self, model: PointModel, sizes: Sizes, parameters: Array, weights: Array) -> None:
        self.parameters = np.ascontiguousarray(parameters.T)
        self.weights = weights
        self.first_stage = len(model.first_stage)
        self.once = model.stands_once()
        self._model = model
        self._sizes = sizes
        summed = list(itertools.compress(model.rows, self.once))
        self.unknowns = self.first_stage + len(summed)
        self.once_bounds = bounds_of(summed) / sizes.of_rows(summed)
        price_names = [f"price of {row.name}" for row in summed]
        self._names = names_of(model.first_stage) + price_names
        price_units = sizes.cost / sizes.of_rows(summed)
        self._units = np.r_[sizes.of_variables(model.first_stage), price_units]
        self.priced = model.without_first_stage_rows().with_given(dict.fromkeys(self._names, 0.0))
        """The model of one point, with the common unknowns as settings."""
        for name, row in zip(price_names, summed, strict=True):
            self.priced.cost += self.priced.add_setting(name, 0.0) * row.body
        self._constants = constants(model, sizes)

    def batch(self, common: Array) -> BatchSolver:
        given = dict(zip(self._names, common * self._units, strict=True))
        model = self.priced.copy(settings=self.priced.settings | given)
        return BatchSolver(model, self._sizes, _EXPECTED_BATCHES * len(self.weights))

    def trial(self, common: Array, start: Iterates) -> _RootGuess:
        """Operate every point from `start`, and evaluate the common unknowns' conditions."""
        batch = self.batch(common)
        design, prices = self.split(common)
        iterates, accepted, _ = batch.solve(self.parameters, start)
        multipliers = batch.signed_multipliers(iterates)
        by_row = self.by_row(prices, multipliers)
        x = np.vstack([np.tile(design[:, None], len(self.weights)), iterates.x])
        found = self._tape(self._constants, x=x, parameters=self.parameters, multipliers=by_row)
        slopes = found["slopes"] @ self.weights
        summed = found["summed"] @ self.weights
        cost = found["cost"] @ self.weights
        return _RootGuess(
            common=common,
            iterates=iterates,
            unsolved=np.flatnonzero(~accepted),
            multipliers=multipliers,
            conditions=np.r_[slopes, summed],
            cost=float(cost[0] + prices @ summed),
        )

    def split(self, common: Array) -> list[Array]:
        """Return the first-stage variables and the prices."""
        return np.split(common, [self.first_stage])

    def by_row(self, prices: Array, multipliers: Array) -> Array:
        """Return the multipliers of all the model's rows, with one column per point."""
        of_all_rows = np.empty((len(self.once), len(self.weights)))
        of_all_rows[self.once] = prices[:, None]
        of_all_rows[~self.once] = multipliers[: len(self.priced.rows)]
        return of_all_rows

    @cached_property
    def _tape(self) -> Tape:
        point = PointFunctions.of(self._model)
        return self._model.graph.keep((_conditions, point), lambda: _conditions(point))


def _conditions(point: PointFunctions) -> Tape:
    """Return a tape for each point's share of the common unknowns' conditions, and its cost."""
    at = Symbols(point)
    multipliers = ca.SX.sym("multipliers", point.height)
    slopes = ca.gradient(at.cost + ca.dot(multipliers, at.bodies), at.x)
    outputs = {
        "slopes": picked(slopes, np.arange(point.first_stage)),
        "summed": picked(at.bodies, np.flatnonzero(point.once)),
        "cost": at.cost,
    }
    return Tape(at.inputs | {"multipliers": multipliers}, at.constants, outputs)


class _Done(Exception):
    """Raised to end scipy's root search from within, for which it offers no other way."""


class _Search:
    """Solves the conditions of the common unknowns, by Powell's hybrid method from scipy.

    The coarse optimum's active set is kept. A first-stage variable that is on a bound there stays
    on it, and a row that has slack there keeps a price of zero. The other unknowns are *free*.
    """

    def __init__(self, points: _Points, few: Array, coarse: PrimalDual) -> None:
        self._points = points
        first_stage = points.first_stage
        lower, upper = points.once_bounds
        # The extensive form's objective, and so each multiplier, is times the number of points.
        prices = coarse.row_multipliers[0, points.once] / len(few)
        binding = (np.abs(prices) > _ACTIVE) | (lower == upper)
        off_bounds = np.abs(coarse.bound_multipliers[0, :first_stage]) < _ACTIVE * len(few)
        self._free = np.r_[off_bounds, binding]
        self._targets = np.r_[np.zeros(first_stage), np.where(prices > 0, upper, lower)]
        common = np.r_[coarse.variables[0, :first_stage], prices * binding]
        recourse = coarse.variables[:, first_stage:].T
        anchors = Anchors.spread_over(points.parameters[:, few], recourse)
        anchors, _ = anchors.with_multipliers(points.batch(common))
        self._first = points.trial(common, anchors.near(points.parameters))
        self._last = self._first
        self._best = self._first
        self._missteps = 0
        self.unsolved = self._first.unsolved
        """The points that the last trial to fail could not operate."""
        if _SOLVED <= self.error < math.inf:
            self._run()

    @property
    def error(self) -> float:
        """The best trial's largest residual, or infinity if it left a point unsolved."""
        return math.inf if len(self._best.unsolved) else self._error_of(self._best)

    def went_downhill(self) -> bool:
        """Whether the best trial costs no more than the first design does at the same prices.

        A root of the conditions may be a maximum, which fails this test.
        """
        points = self._points
        first_design, _ = points.split(self._first.common)
        _, best_prices = points.split(self._best.common)
        common = np.r_[first_design, best_prices]
        same = np.array_equal(common, self._first.common)
        first = self._first if same else points.trial(common, self._first.iterates)
        return len(first.unsolved) > 0 or self._best.cost <= first.cost + _COST_ROUND_OFF

    def start_for_ipopt(self) -> PrimalDual:
        """Return the best trial as variables and multipliers of the extensive form."""
        points = self._points
        best = self._best
        count = len(points.weights)
        design, prices = points.split(best.common)
        recourse_multipliers = best.multipliers * count * points.weights
        recourse_bound_multipliers = recourse_multipliers[len(points.priced.rows) :]
        # Where a first-stage variable is on a bound, that bound's multiplier balances its slope.
        design_bound_multipliers, _ = points.split(
            np.where(self._free, 0.0, -count * best.conditions)
        )
        return PrimalDual(
            np.hstack([np.tile(design, (count, 1)), best.iterates.x.T]),
            np.hstack(
                [np.tile(design_bound_multipliers, (count, 1)), recourse_bound_multipliers.T]
            ),
            points.by_row(count * prices, recourse_multipliers).T,
        )

    def _run(self) -> None:
        from scipy.optimize import root

        # The unknowns start at one, since scipy's finite differences are relative to their values.
        ones = np.ones(self._free.sum())
        options = {
            "eps": _SOLVED,
            "factor": _FIRST_STEP_FACTOR,
            "xtol": _SOLVED,
            "maxfev": _TRIALS_PER_UNKNOWN * len(ones) + _EXTRA_TRIALS,
        }
        with contextlib.suppress(_Done):
            root(lambda unknowns: self._residuals_after(unknowns - 1), ones, options=options)

    def _residuals_after(self, move: Array) -> Array:
        """Return the residuals when the free unknowns are moved this far from the first trial."""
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
            self.unsolved = trial.unsolved
            self._missteps += 1
            if self._missteps > _MOST_MISSTEPS:
                raise _Done
            # Worse residuals make scipy take a shorter step.
            return 2**self._missteps * self._residuals(self._last)
        self._last = trial
        self._best = min(self._best, trial, key=self._error_of)
        if self.error < _SOLVED:
            raise _Done
        return self._residuals(trial)

    def _residuals(self, trial: _RootGuess) -> Array:
        return (trial.conditions - self._targets)[self._free]

    def _error_of(self, trial: _RootGuess) -> float:
        return float(np.abs(self._residuals(trial)).max(initial=0.0))
