"""Finds a policy that does at the rule's points what the optimum does, where prices alone fail.

They fail at a tie, which a small term in the cost must break. With integer operation they also say
nothing of what the integers would do, so each price is searched for.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from uqdesign.criteria import ON_THE_LIMIT, LagrangianTerm, Limit, with_lagrangian_terms
from uqdesign.design._pricing import Design, Priced
from uqdesign.model import Values
from uqdesign.statistics import moments
from uqdesign.support import Array, OutOfTimeError, stage, time_left, untimed

# Of the cost at stake, over the output's size: the curvatures that break a tie. The weaker is tried
# if the first costs more than the last figure.
_CURVATURES, _FREE_OF_CHARGE = (1e-3, 1e-5), 1e-6
# In the same units: the slope that breaks one.
_SLOPE = 1e-4
# Limits affect one another, so each is settled in turn, up to this many times.
_SWEEPS = 4
# A price is bracketed in so many steps of this factor, and then found to the last figure.
_MOST_STEPS, _STEP, _PRECISION = 14, 8.0, 1e-3
# Whole numbers may have no price that gives their optimum exactly. It may cost as much more as
# this many points can account for.
_POINTS_APART = 2
# A linear model of more variables over all its points is not made quadratic.
_MOST_CURVED = 30_000


class Settled(NamedTuple):
    values: Values
    prices: Sequence[float]
    steering: tuple[LagrangianTerm, ...]
    astray: set[str]
    """The limited outputs that the policy does not reproduce."""

    @classmethod
    def by(cls, priced: Priced) -> "Settled":
        return cls(priced.values(), priced.prices, priced.steering, priced.astray)


def settled(design: Design) -> Settled:
    with untimed(), stage("checking the policy"):
        found = _with_a_policy(design)
    if (
        design.model.has_integers
        and design.outcome.optimal
        and time_left()
        and not all(found.prices)
    ):
        return found._replace(prices=_prices_by_relaxing(design, list(found.prices)))
    return found


def _prices_by_relaxing(design: Design, prices: list[float]) -> list[float]:
    """Integers leave room inside a limit that still binds. Its price is what relaxing it saves."""
    optimiser, model, solved = design.optimiser, design.model, design.outcome.values
    weights, priced = optimiser.weights, Priced(design)
    limits = [
        limit if price else limit.moved_to(limit.bound + limit.side * limit.unit(scale))
        for limit, scale, price in zip(design.limits, design.scales, prices, strict=True)
    ]
    relaxed = replace(design, limits=limits).limited
    try:
        with stage("relaxing the limits"):
            outcome = optimiser.solve(relaxed, solved, retry=False)
    except OutOfTimeError:
        return prices
    if not outcome.feasible:
        return prices
    saving = optimiser.expected(model, solved) - optimiser.expected(model, outcome.values)
    moves = {}
    for k, limit in enumerate(design.limits):
        reached = limit.measure(
            model.output_at(limit.output, outcome.values, len(weights)), weights
        )
        if not prices[k] and limit.side * (reached - limit.bound) > 0:
            moves[k] = abs(reached - limit.measure(priced.outputs[limit.output], weights))
    for k, move in moves.items() if saving > _FREE_OF_CHARGE * priced.cost_size else ():
        prices[k] = saving / len(moves) / move
    return prices


def _with_a_policy(design: Design) -> Settled:
    priced = Priced(design)
    if not priced.astray:
        return Settled.by(priced)
    trials, model = _Trials(priced), design.model
    integers, linear = priced.operator.model.has_integers, priced.operator.by_simplex
    curved = design.outcome.optimal and not (
        linear and len(model.operating) * len(design.optimiser.weights) > _MOST_CURVED
    )
    ways = [trials.with_kinks, *[trials.with_searched_prices] * integers]
    ways.insert(
        len(ways) if linear or integers else 0,
        partial(_with_curvature, priced) if curved else lambda: None,
    )
    nearest = None
    for way in ways:
        if (found := way()) and not found.astray:
            return found
        nearest = nearest or found
    return nearest or Settled.by(priced)


def _with_curvature(priced: Priced) -> Settled | None:
    """Solve again with a small convex term that design and operation share."""
    design, best, stake = priced.design, None, min(priced.stakes.values())
    optimiser, weights = design.optimiser, design.optimiser.weights
    optimum = optimiser.expected(design.model, design.outcome.values)
    for strength in _CURVATURES:
        terms = tuple(
            LagrangianTerm(
                name,
                moments(priced.outputs[name], weights).mean,
                curvature=strength * priced.stakes[name] / size**2,
            )
            for name, size in priced.sizes.items()
        )
        model = with_lagrangian_terms(design.limited, terms)
        # Scaled so that the small terms are not lost in the solver's tolerance.
        model.cost_size = stake
        outcome = optimiser.solve_with_integers_held(model, design.outcome.values)
        if (
            not outcome.optimal
            or (candidate := Priced(replace(design, outcome=outcome), terms)).astray
        ):
            break
        best = Settled.by(candidate)
        if optimiser.expected(design.model, outcome.values) - optimum <= _FREE_OF_CHARGE * stake:
            break
    return best


class _Trials:
    """Tries policies out on the rule's points. An output is NaN at a point that is not operated."""

    def __init__(self, priced: Priced) -> None:
        self._priced, self._design = priced, priced.design
        self._weights = priced.design.optimiser.weights
        self._points = np.arange(len(self._weights))

    def with_kinks(self) -> Settled | None:
        """Among equally good operations, take the one whose output is nearest to a centre."""
        priced, ties = self._priced, dict[str, LagrangianTerm]()
        for _ in range(_SWEEPS if len(priced.sizes) > 1 else 1):
            for name in priced.sizes:
                ties[name] = self._kink(name, [tie for other, tie in ties.items() if other != name])
            if found := self._judged(priced.prices, list(ties.values())):
                return None if found.astray else found
        return None

    def with_searched_prices(self) -> Settled | None:
        """The least price at which each limit holds."""
        prices = [0.0] * len(self._design.limits)
        for _ in range(_SWEEPS if len(prices) > 1 else 1):
            for k in range(len(prices)):
                prices[k] = self._least_price(k, prices)
            if found := self._judged(prices, [], _POINTS_APART):
                slight = [p <= self._slight_price(k) for k, p in enumerate(prices)]
                return found._replace(prices=np.where(slight, 0.0, prices).tolist())
        return None

    def _kink(self, name: str, others: list[LagrangianTerm]) -> LagrangianTerm:
        priced, design = self._priced, self._design
        slope, steering = (
            _SLOPE * priced.stakes[name] / priced.sizes[name],
            priced.steering_at(priced.prices, others),
        )
        own = [
            (p, limit)
            for p, limit in zip(priced.prices, design.limits, strict=True)
            if limit.output == name
        ]
        price, limit = max(own, key=lambda pair: pair[0])
        low, high = (
            self._output(name, [*steering, LagrangianTerm(name, 0.0, s)]) for s in (slope, -slope)
        )
        if not price and all(self._holds(each, low if limit.side > 0 else high) for _, each in own):
            return LagrangianTerm(name, 0.0, limit.side * slope)
        solved = priced.outputs[name]
        low, high = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
        reached = limit.measure(solved, self._weights)

        def miss(centre: float) -> float:
            return limit.measure(np.clip(centre, low, high), self._weights) - reached

        ends = float(solved.min()), float(solved.max())
        crosses = miss(ends[0]) * miss(ends[1]) < 0
        centre = (
            brentq(miss, *ends, xtol=1e-12 * priced.sizes[name])
            if crosses
            else min(ends, key=lambda end: abs(miss(end)))
        )
        return LagrangianTerm(name, centre, above=slope, below=slope)

    def _least_price(self, k: int, prices: list[float]) -> float:
        limit = self._design.limits[k]

        def at(price: float, points: Array) -> Array:
            steering = self._priced.steering_at([*prices[:k], price, *prices[k + 1 :]])
            return self._output(limit.output, steering, points)

        low = high = self._slight_price(k)
        unsafe = safe = at(low, self._points)
        for step in range(_MOST_STEPS):
            if self._holds(limit, safe):
                break
            low, high, unsafe = high, high * (_STEP if step else 1e-2 / _SLOPE), safe
            safe = at(high, self._points)
        while high > (1 + _PRECISION) * low:
            # A point that does the same at two prices does so at all between them.
            middle, outputs, open_ = (
                math.sqrt(low * high),
                safe.copy(),
                np.flatnonzero(safe != unsafe),
            )
            if not len(open_):
                break
            outputs[open_] = at(middle, open_)
            if self._holds(limit, outputs):
                high, safe = middle, outputs
            else:
                low, unsafe = middle, outputs
        return high

    def _slight_price(self, k: int) -> float:
        design = self._design
        return _SLOPE * self._priced.cost_size / design.limits[k].unit(design.scales[k])

    def _judged(
        self, prices: Sequence[float], ties: list[LagrangianTerm], apart: int = 0
    ) -> Settled | None:
        """None if it misses a limit. It is astray if it costs more than so many points explain."""
        priced, design, count = self._priced, self._design, len(self._weights)
        model, steering, solved = (
            design.model,
            priced.steering_at(prices, ties),
            design.outcome.values,
        )
        replayed, operated = priced.replay(priced.operator_under(steering), self._points)
        values = model.completed(solved | replayed)
        if not operated.all() or not all(
            self._holds(limit, model.output_at(limit.output, values, count))
            for limit in design.limits
        ):
            return None
        before, after = (model.evaluate([model.cost], each, count)[0] for each in (solved, values))
        extra = model.aversion.of(after, self._weights) - model.aversion.of(before, self._weights)
        if extra <= _FREE_OF_CHARGE * priced.cost_size:
            return Settled(values, prices, steering, set())
        explained = np.sort(self._weights * np.abs(after - before))[
            count - min(apart, count // 4) :
        ].sum()
        return Settled(
            solved,
            prices,
            steering,
            set() if extra <= explained * (1 + _PRECISION) else priced.astray,
        )

    def _holds(self, limit: Limit, outputs: Array) -> bool:
        unit = limit.unit(self._design.scales[self._design.limits.index(limit)])
        solved = limit.measure(self._priced.outputs[limit.output], self._weights)
        allowed = max(limit.side * (solved - limit.bound), 0.0) + ON_THE_LIMIT * unit / 10
        return (
            bool(np.isfinite(outputs).all())
            and limit.side * (limit.measure(outputs, self._weights) - limit.bound) <= allowed
        )

    def _output(
        self, name: str, steering: Sequence[LagrangianTerm], points: Array | None = None
    ) -> Array:
        points, operator = (
            self._points if points is None else points,
            self._priced.operator_under(steering),
        )
        values, operated = self._priced.replay(operator, points)
        return np.where(operated, operator.model.output_at(name, values, len(points)), np.nan)
