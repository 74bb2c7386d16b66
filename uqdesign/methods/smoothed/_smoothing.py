"""The probabilities of one design, smooth enough to optimise.

Whether a point can comply is a step in the design, so it is smoothed. Only the violation is known,
and not the slack at a point that has none. So the kernel is one-sided, with no first-order bias.
Whether it pays to comply is a step too, and is smoothed by a logistic function of the price.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from uqdesign.operation import fines
from uqdesign.support import Array

# In sizes: a larger miss, or an infinite one, counts as this.
FARTHEST_MISS = 1e6
# The kernel's width, as a share of a typical violation.
_WIDTH = 0.3
# The choice of a mode is blurred over about twice this share of its price.
_SOFT = 0.025
# A real policy's choice is as good as sharp.
_SHARP = 1e-9
# Relative: a price is found to within this.
_PRICE_TOLERANCE = 1e-10
# A sharp choice's price is raised by this share, to the side of its step on which points comply.
_PAST_THE_STEP = 1e-7
# Prices affect one another, so each is found this many times in turn.
_SWEEPS = 3
# A price that always complies is this many times any cost of complying, and so can be saved.
_ALWAYS = 2e3
# Of the cost: the price where complying is free, which must not be lost in round-off.
_LEAST_PRICE = 1e-9


class Mode(NamedTuple):
    """Operation at every point, with some chances enforced."""

    enforced: tuple[int, ...]
    cost: Array
    """With any Lagrangian terms. It is infinite where the mode was not worth trying."""
    misses: Array
    """A row a chance."""


class SmoothedChances(NamedTuple):
    shares: Array
    """The probability of each mode, a row each, at each point."""
    failing: Array
    """For each chance, the probability that it fails."""
    prices: Array
    is_chosen: Array
    """For each chance, whether operation has failures to spare, and so lets some happen."""
    given_up: Array
    """A row a chance: the points at which it fails even if operation complies wherever it can."""


def smooth_step(violations: Array, weights: Array) -> Array:
    """Near 1 where there is a violation, and 0 where there is none."""
    violations = np.minimum(violations, FARTHEST_MISS)
    mean_root = weights @ np.sqrt(violations)
    if not mean_root > 0:
        return np.zeros(len(weights))
    typical = (weights @ violations / mean_root) ** 2
    u = np.minimum(violations / (_WIDTH * typical), 50.0)
    return 1 - (1 + u - u**2) * np.exp(-u)


def smoothed_chances(
    modes: Sequence[Mode],
    weights: Array,
    operable: Array,
    allowed: Array,
    held: SmoothedChances | None = None,
    sharp: bool = False,
) -> SmoothedChances:
    """At the least prices under which each chance fails no more than is allowed, if there are any.

    The first mode is the free one, and `operable` is each point's smoothed share. The prices of
    `held` save a search for them. If `sharp`, each point takes one mode, as a real policy does.
    """
    free = modes[0]
    count = len(allowed)
    inoperable = float(weights @ (1 - operable))
    shares = np.zeros((len(modes), len(weights)))
    shares[0] = weights * operable
    given_up = free.misses > 0
    if len(modes) == 1:
        failing = inoperable + given_up @ shares[0]
        return SmoothedChances(shares, failing, np.zeros(count), np.zeros(count, bool), given_up)
    # Only the points that miss something in free operation have a choice to make.
    choosing = np.flatnonzero(given_up.any(axis=0))
    choice = _Choice(modes, choosing, weights, _SHARP if sharp else _SOFT)
    mass = shares[0, choosing]
    if held is None:
        least = _LEAST_PRICE * (np.abs(free.cost[np.isfinite(free.cost)]).max(initial=0.0) or 1.0)
        always = _ALWAYS * max(choice.largest_extra_cost(), least)
        prices = choice.least_prices(mass, allowed - inoperable, least, always)
        is_chosen = (prices > 2 * least) & (prices < always)
        prices *= 1 + sharp * _PAST_THE_STEP
        given_up[:, choosing] = choice.failures(choice.at(np.full(count, always))) > 0.5
    else:
        prices, is_chosen, given_up = held.prices, held.is_chosen, held.given_up
    taken = choice.at(prices)
    shares[:, choosing] = taken * mass
    failing = inoperable + choice.failures(taken) @ mass
    return SmoothedChances(shares, failing, prices, is_chosen, given_up)


class _Choice:
    """Which mode some points take: the cheapest, with its fines, of those that they are able to."""

    def __init__(
        self, modes: Sequence[Mode], points: Array, weights: Array, softness: float
    ) -> None:
        self._softness = softness
        costs = np.array([mode.cost[points] for mode in modes])
        self._fines = np.array([fines(mode.misses[:, points]) for mode in modes])
        self._able = np.ones_like(costs)
        is_tried = np.isfinite(costs)
        for m, (enforced, _, misses) in enumerate(modes[1:], 1):
            worst_miss = np.where(is_tried[m], misses[list(enforced)][:, points].max(axis=0), 0.0)
            self._able[m] = is_tried[m] * (1 - smooth_step(worst_miss, weights[points]))
            self._fines[m, list(enforced)] = 0.0
        self._extra_costs = np.subtract(
            costs, costs[0], out=np.zeros_like(costs), where=is_tried & is_tried[0]
        )

    def largest_extra_cost(self) -> float:
        return float(self._extra_costs.max(initial=0.0))

    def at(self, prices: Array) -> Array:
        """The probability that each point takes each mode."""
        fined = prices @ self._fines
        taken = self._able.copy()
        for a, b in itertools.combinations(range(len(taken)), 2):
            dearer = self._extra_costs[a] - self._extra_costs[b]
            more_fined = fined[a] - fined[b]
            width = self._softness * (np.abs(dearer) + np.abs(more_fined))
            prefers_b = expit((dearer + more_fined) / np.maximum(width, np.finfo(float).tiny))
            taken[a] *= 1 - self._able[b] * prefers_b
            taken[b] *= 1 - self._able[a] * (1 - prefers_b)
        return taken / taken.sum(axis=0)

    def failures(self, taken: Array) -> Array:
        """The probability that each chance, a row each, fails at each point."""
        return np.einsum("mi,mki->ki", taken, self._fines > 0)

    def least_prices(self, mass: Array, allowed: Array, least: float, always: float) -> Array:
        """At which the failures have the `allowed` mass. `always` where even that is too low."""
        prices = np.full(len(allowed), always)

        def excess(log_price: float, k: int) -> float:
            prices[k] = math.exp(log_price)
            return self.failures(self.at(prices))[k] @ mass - allowed[k]

        low, high = math.log(least), math.log(always)
        for _ in range(_SWEEPS if len(prices) > 1 else 1):
            for k in range(len(prices)):
                if excess(high, k) >= 0:
                    prices[k] = always
                elif excess(low, k) > 0:
                    prices[k] = math.exp(brentq(excess, low, high, (k,), _PRICE_TOLERANCE))
        return prices
