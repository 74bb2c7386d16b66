"""Finds a policy that does at the rule's points what the optimum does, where prices alone fail.

They fail at a tie, which a small term in the cost must break. With integer operation they also say
nothing of what the integers would do, so each price is searched for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from uqdesign.criteria import ON_THE_LIMIT, LagrangianTerm, Limit, with_lagrangian_terms
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._pricing import Priced
from uqdesign.model import Values
from uqdesign.statistics import moments
from uqdesign.support import Array, OutOfTimeError, check_time, overtime, stage, time_left

# Of the cost at stake, over the output's size: the curvatures that break a tie. The weaker is tried
# if the stronger is not free of charge.
_CURVATURES = (1e-3, 1e-5)
# In the same units: the slope that breaks one.
_SLOPE = 1e-4
# Of the cost: a smaller rise is round-off.
_FREE_OF_CHARGE = 1e-6
# Limits affect one another, so each is dealt with in turn, up to this many times.
_SWEEPS = 4
# The search for a price first leaps from the slightest one by this factor.
_FIRST_STEP = 100.0
# It then brackets the price in steps of this factor.
_STEP = 8.0
# This many of them span any price that a solver could resolve.
_MOST_STEPS = 14
# Relative: it then bisects to within this.
_PRECISION = 1e-3
# Of the cost: a price that is off by so little may raise it by this much.
_AS_GOOD = 2e-5
# Whole numbers may have no price that gives their optimum exactly. It may cost as much more as
# this many points can account for.
_POINTS_APART = 2
# A linear model of more variables over all its points is not made quadratic.
_MOST_CURVED = 30_000


class RecoveredPolicy(NamedTuple):
    values: Values
    prices: Sequence[float]
    lagrangian_terms: tuple[LagrangianTerm, ...]
    astray: set[str]
    """The limited outputs that the policy was not shown to reproduce."""
    cut_short: bool = False

    @classmethod
    def by(cls, priced: Priced) -> "RecoveredPolicy":
        return cls(priced.values(), priced.prices, priced.lagrangian_terms, priced.astray)


def recovered_policy(optimum: Optimum) -> RecoveredPolicy:
    priced = Priced(optimum)
    try:
        with overtime(), stage("checking the policy"):
            found = _reproducing(priced)
    except OutOfTimeError:
        values = optimum.outcome.values
        unchecked = set(priced.sizes)
        return RecoveredPolicy(values, priced.prices, priced.lagrangian_terms, unchecked, True)
    may_hide_a_price = optimum.model.has_integers and not all(found.prices)
    if may_hide_a_price and optimum.outcome.optimal and time_left():
        return found._replace(prices=_prices_by_relaxing(priced, list(found.prices)))
    return found


def _reproducing(priced: Priced) -> RecoveredPolicy:
    """The first way that reproduces the optimum or else the first that meets the limits."""
    if not priced.astray:
        return RecoveredPolicy.by(priced)
    nearest = None
    for way in _ways(priced):
        check_time()
        found = way()
        if found is not None and not found.astray:
            return found
        nearest = nearest or found
    return nearest or RecoveredPolicy.by(priced)


def _ways(priced: Priced) -> list[Callable[[], RecoveredPolicy | None]]:
    """In the order in which to try them."""
    optimum = priced.optimum
    has_integers = priced.operator.model.has_integers
    is_linear = priced.operator.by_simplex
    replays = _Replays(priced)
    ways: list[Callable[[], RecoveredPolicy | None]] = [replays.with_kinks]
    if has_integers:
        ways.append(replays.with_searched_prices)
    size = len(optimum.model.operating) * len(optimum.optimiser.weights)
    if not optimum.outcome.optimal or (is_linear and size > _MOST_CURVED):
        return ways
    # Curvature is the smoothest way, but it would take a linear model from the simplex method.
    curved = partial(_with_curvature, priced)
    return [*ways, curved] if is_linear or has_integers else [curved, *ways]


def _prices_by_relaxing(priced: Priced, prices: list[float]) -> list[float]:
    """Integers leave slack inside a limit that still binds. Its price is what relaxing it saves."""
    optimum = priced.optimum
    optimiser, model = optimum.optimiser, optimum.model
    weights = optimiser.weights
    solved = optimum.outcome.values
    relaxed = [
        limit if price else limit.moved_to(limit.bound + limit.side * limit.unit(scale))
        for limit, scale, price in zip(optimum.limits, optimum.scales, prices, strict=True)
    ]
    try:
        with stage("relaxing the limits"):
            outcome = optimiser.solve(replace(optimum, limits=relaxed).limited, solved, retry=False)
    except OutOfTimeError:
        return prices
    if not outcome.feasible:
        return prices
    saving = optimiser.expected(model, solved) - optimiser.expected(model, outcome.values)
    if saving <= _FREE_OF_CHARGE * priced.cost_size:
        return prices
    moves = {}
    for k, limit in enumerate(optimum.limits):
        outputs = model.output_at(limit.output, outcome.values, len(weights))
        reached = limit.measure.of(outputs, weights)
        if not prices[k] and limit.side * (reached - limit.bound) > 0:
            moves[k] = abs(reached - limit.measure.of(priced.outputs[limit.output], weights))
    for k, move in moves.items():
        prices[k] = saving / len(moves) / move
    return prices


def _with_curvature(priced: Priced) -> RecoveredPolicy | None:
    """Solve again with a small convex term that design and operation share."""
    optimum = priced.optimum
    optimiser = optimum.optimiser
    stake = min(priced.stakes.values())
    least_cost = optimiser.expected(optimum.model, optimum.outcome.values)
    best = None
    for strength in _CURVATURES:
        terms = tuple(
            LagrangianTerm(
                name,
                moments(priced.outputs[name], optimiser.weights).mean,
                curvature=strength * priced.stakes[name] / size**2,
            )
            for name, size in priced.sizes.items()
        )
        model = with_lagrangian_terms(optimum.limited, terms)
        # Scaled so that the small terms are not lost in the solver's tolerance.
        model.cost_size = stake
        outcome = optimiser.solve_with_integers_held(model, optimum.outcome.values)
        if not outcome.optimal:
            break
        curved = Priced(replace(optimum, outcome=outcome), terms)
        if curved.astray:
            break
        best = RecoveredPolicy.by(curved)
        extra_cost = optimiser.expected(optimum.model, outcome.values) - least_cost
        if extra_cost <= _FREE_OF_CHARGE * stake:
            break
    return best


class _Replays:
    """Tries policies out on the rule's points. An output is NaN at a point that is not operated."""

    def __init__(self, priced: Priced) -> None:
        self._priced = priced
        self._optimum = priced.optimum
        self._weights = priced.optimum.optimiser.weights
        self._points = np.arange(len(self._weights))

    def with_kinks(self) -> RecoveredPolicy | None:
        """Among equally good operations, take the one whose output is nearest to a target."""
        priced = self._priced
        ties: dict[str, LagrangianTerm] = {}
        for _ in range(_SWEEPS if len(priced.sizes) > 1 else 1):
            for name in priced.sizes:
                ties[name] = self._kink(name, [tie for other, tie in ties.items() if other != name])
            found = self._judged(priced.prices, list(ties.values()))
            if found is not None:
                return None if found.astray else found
        return None

    def with_searched_prices(self) -> RecoveredPolicy | None:
        """The least price at which each limit holds."""
        prices = [0.0] * len(self._optimum.limits)
        for _ in range(_SWEEPS if len(prices) > 1 else 1):
            for k in range(len(prices)):
                prices[k] = self._least_price(k, prices)
            found = self._judged(prices, [], _POINTS_APART)
            if found is not None:
                real = [p if p > self._slight_price(k) else 0.0 for k, p in enumerate(prices)]
                return found._replace(prices=real)
        return None

    def _kink(self, name: str, others: list[LagrangianTerm]) -> LagrangianTerm:
        """A slight pull towards the target at which the output's statistic is the optimum's."""
        priced = self._priced
        slope = _SLOPE * priced.stakes[name] / priced.sizes[name]
        terms = priced.terms_at(priced.prices, others)
        on_this_output = [
            (price, limit)
            for price, limit in zip(priced.prices, self._optimum.limits, strict=True)
            if limit.output == name
        ]
        price, limit = max(on_this_output, key=lambda pair: pair[0])
        # Between these, each point's operations are tied.
        low = self._output(name, [*terms, LagrangianTerm(name, 0.0, slope)], self._points)
        high = self._output(name, [*terms, LagrangianTerm(name, 0.0, -slope)], self._points)
        safest = low if limit.side > 0 else high
        if not price and all(self._holds(each, safest) for _, each in on_this_output):
            return LagrangianTerm(name, 0.0, limit.side * slope)
        low = np.nan_to_num(low, nan=-np.inf)
        high = np.nan_to_num(high, nan=np.inf)
        solved = priced.outputs[name]
        reached = limit.measure.of(solved, self._weights)

        def miss(target: float) -> float:
            return limit.measure.of(np.clip(target, low, high), self._weights) - reached

        ends = float(solved.min()), float(solved.max())
        if miss(ends[0]) * miss(ends[1]) < 0:
            target = brentq(miss, *ends, xtol=1e-12 * priced.sizes[name])
        else:
            target = min(ends, key=lambda end: abs(miss(end)))
        return LagrangianTerm(name, target, above=slope, below=slope)

    def _least_price(self, k: int, prices: list[float]) -> float:
        """For limit k, with the others at these prices, by bisection."""
        limit = self._optimum.limits[k]

        def output_at(price: float, points: Array) -> Array:
            terms = self._priced.terms_at([*prices[:k], price, *prices[k + 1 :]])
            return self._output(limit.output, terms, points)

        low = high = self._slight_price(k)
        at_low = at_high = output_at(low, self._points)
        for step in range(_MOST_STEPS):
            if self._holds(limit, at_high):
                break
            low, at_low = high, at_high
            high *= _STEP if step else _FIRST_STEP
            at_high = output_at(high, self._points)
        while high > (1 + _PRECISION) * low:
            # A point that does the same at two prices does so at all between them.
            undecided = np.flatnonzero(at_high != at_low)
            if not len(undecided):
                break
            middle = math.sqrt(low * high)
            at_middle = at_high.copy()
            at_middle[undecided] = output_at(middle, undecided)
            if self._holds(limit, at_middle):
                high, at_high = middle, at_middle
            else:
                low, at_low = middle, at_middle
        return high

    def _slight_price(self, k: int) -> float:
        unit = self._optimum.limits[k].unit(self._optimum.scales[k])
        return _SLOPE * self._priced.cost_size / unit

    def _judged(
        self, prices: Sequence[float], ties: list[LagrangianTerm], points_apart: int = 0
    ) -> RecoveredPolicy | None:
        """None if it misses a limit. It is astray if it costs more than so many points explain."""
        priced = self._priced
        model = self._optimum.model
        solved = self._optimum.outcome.values
        count = len(self._weights)
        terms = priced.terms_at(prices, ties)
        replayed, operated = priced.replay(priced.operator_under(terms), self._points)
        if not operated.all():
            return None
        values = model.completed(solved | replayed)
        for limit in self._optimum.limits:
            if not self._holds(limit, model.output_at(limit.output, values, count)):
                return None
        before = model.evaluate([model.cost], solved, count)[0]
        after = model.evaluate([model.cost], values, count)[0]
        extra = model.aversion.of(after, self._weights) - model.aversion.of(before, self._weights)
        if extra <= (_AS_GOOD if points_apart else _FREE_OF_CHARGE) * priced.cost_size:
            return RecoveredPolicy(values, prices, terms, set())
        largest_first = np.sort(self._weights * np.abs(after - before))[::-1]
        explained = largest_first[: min(points_apart, count // 4)].sum()
        astray = set() if extra <= explained * (1 + _PRECISION) else priced.astray
        return RecoveredPolicy(solved, prices, terms, astray)

    def _holds(self, limit: Limit, outputs: Array) -> bool:
        """Whether these outputs meet the limit as well as the optimum does."""
        if not np.isfinite(outputs).all():
            return False
        unit = limit.unit(self._optimum.scales[self._optimum.limits.index(limit)])
        solved = limit.measure.of(self._priced.outputs[limit.output], self._weights)
        allowed = max(limit.side * (solved - limit.bound), 0.0) + ON_THE_LIMIT * unit / 10
        return limit.side * (limit.measure.of(outputs, self._weights) - limit.bound) <= allowed

    def _output(self, name: str, terms: Sequence[LagrangianTerm], points: Array) -> Array:
        operator = self._priced.operator_under(terms)
        values, operated = self._priced.replay(operator, points)
        return np.where(operated, operator.model.output_at(name, values, len(points)), np.nan)
