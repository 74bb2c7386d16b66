"""The probabilities of one design, smooth enough to optimise.

Whether a point can comply is a step in the design, so it is smoothed. Only the violation is known,
and not the slack at a point that has none. So the kernel is one-sided, with no first-order bias.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.criteria import LEAST_PROBABILITY
from uqdesign.operation import fines
from uqdesign.support import Array

# In sizes: a larger miss, or an infinite one, counts as this.
FARTHEST_MISS = 1e6
# The kernel's width, as a share of a typical violation.
_WIDTH = 0.15
# The same for a quantile of signed margins, in normal scores.
_SCORE_WIDTH = 0.08
# The least spread of those margins, which may have none.
_LEAST_SPREAD = 1e-3
# They find one price to a part in 1e12. Several prices get half as many each.
_BISECTIONS = 40
# Prices affect one another, so each is found this many times in turn.
_SWEEPS = 3
# A price that always complies is this many times any cost of complying, and so can be saved.
_ALWAYS = 1e3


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
    inoperable: float
    """The probability that the plant cannot be operated."""
    failing: Array
    """For each chance, the probability that it fails."""
    unavoidable: Array
    """The same if operation complied wherever it could."""
    prices: Array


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
    modes: Sequence[Mode], weights: Array, operable: Array, allowed: Array
) -> SmoothedChances:
    """At the least prices under which each chance fails no more than is allowed, if there are any.

    The first mode is the free one. `operable` is each point's smoothed share.
    """
    free = modes[0]
    count = len(allowed)
    inoperable = float(weights @ (1 - operable))
    shares = np.zeros((len(modes), len(weights)))
    shares[0] = weights * operable
    if len(modes) == 1:
        missed = [shares[0] @ smooth_step(misses, weights) for misses in free.misses]
        failing = inoperable + np.array(missed)
        return SmoothedChances(shares, inoperable, failing, failing, np.zeros(count))
    # Only the points that miss something in free operation have a choice to make.
    choosing = np.flatnonzero(free.misses.any(axis=0))
    choice = _Choice(modes, choosing, weights, shares[0, choosing], inoperable)
    highest = 2 * max(choice.largest_extra_cost(), 1e-12)
    prices = np.full(count, _ALWAYS * highest)
    _, unavoidable = choice.at(prices)
    for _ in range(_SWEEPS if count > 1 else 1):
        for k in np.flatnonzero(unavoidable < allowed):
            low, high = 0.0, highest
            for _ in range(_BISECTIONS // min(count, 2)):
                prices[k] = (low + high) / 2
                if choice.at(prices)[1][k] <= allowed[k]:
                    high = prices[k]
                else:
                    low = prices[k]
            prices[k] = high
    shares[:, choosing], failing = choice.at(prices)
    return SmoothedChances(shares, inoperable, failing, unavoidable, prices)


class _Choice:
    """Which mode some points take: the cheapest, with its fines, of those that they are able to."""

    def __init__(
        self, modes: Sequence[Mode], points: Array, weights: Array, mass: Array, inoperable: float
    ) -> None:
        self._mass = mass
        self._inoperable = inoperable
        self._costs = np.array([mode.cost[points] for mode in modes])
        self._fines = np.array([fines(mode.misses[:, points]) for mode in modes])
        self._able = np.ones_like(self._costs)
        for m, (enforced, _, misses) in enumerate(modes[1:], 1):
            tried = np.isfinite(self._costs[m])
            worst_miss = np.where(tried, misses[list(enforced)][:, points].max(axis=0), 0.0)
            self._able[m] = tried * (1 - smooth_step(worst_miss, weights[points]))
            self._fines[m, list(enforced)] = 0.0

    def largest_extra_cost(self) -> float:
        with np.errstate(invalid="ignore"):
            extras = self._costs[1:] - self._costs[0]
        return float(extras[np.isfinite(extras)].max(initial=0.0))

    def at(self, prices: Array) -> tuple[Array, Array]:
        """The probability of each mode at each point, and that each chance fails."""
        order = np.argsort(self._costs + prices @ self._fines, axis=0, kind="stable")
        taken = np.take_along_axis(self._able, order, axis=0)
        # Each mode gets what the cheaper ones were not able to take.
        taken[1:] *= np.cumprod(1 - taken, axis=0)[:-1]
        shares = np.empty_like(taken)
        np.put_along_axis(shares, order, taken * self._mass, axis=0)
        return shares, self._inoperable + np.einsum("mi,mki->k", shares, self._fines > 0)


def slack_by_probability(fails: float, allowed: float, depths: Array, weights: Array) -> float:
    """In normal scores, which move about linearly with a design.

    Where nearly every point fails the score is flat, so the depth of the failures leads the way.
    """
    allowed = max(allowed, LEAST_PROBABILITY)
    score = ndtri(allowed) - ndtri(np.clip(fails, allowed / 1000, 0.99))
    depth = weights @ np.minimum(depths, FARTHEST_MISS)
    return float(score - max(fails - max(allowed, 0.5), 0.0) * math.log1p(100 * depth))


def slack_by_margins(margins: Array, allowed: float, weights: Array) -> float:
    """The same from signed margins. Their quantile has a slope however safe they are."""
    margins = np.clip(np.nan_to_num(margins, nan=-1e3), -FARTHEST_MISS, FARTHEST_MISS)
    order = np.argsort(margins)
    logs = np.log(np.maximum(np.cumsum(weights[order]), 1e-300))

    def smoothed_quantile(share: float) -> float:
        share = max(share, LEAST_PROBABILITY)
        width = _SCORE_WIDTH * max(-ndtri(share), 1.0)
        steps = ndtr((logs - math.log(share)) / width)
        return float(margins[order] @ np.diff(steps, prepend=0.0) / steps[-1])

    spread = smoothed_quantile(0.5) - smoothed_quantile(float(ndtr(-1)))
    slack = smoothed_quantile(allowed) / max(spread, _LEAST_SPREAD)
    # Where many points fail, they widen that spread, which must not pass for slack.
    fails = min(float(weights @ (margins < 0)), 0.99)
    if fails > allowed:
        return min(slack, ndtri(max(allowed, LEAST_PROBABILITY)) - ndtri(fails) + 1)
    return slack
