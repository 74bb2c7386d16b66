"""The objective and the probabilities of one design, smooth enough to optimise.

Whether a point can comply is a step in the design, so it is smoothed. Only the violation is known,
and not the room at a point that has none. So the kernel is one-sided, with no first-order bias.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.operation import fines
from uqdesign.support import Array

# The kernel's width, as a share of a typical violation.
_WIDTH = 0.15
# The same for a quantile, in normal scores; and the least spread of a scaled margin.
_SCORE_WIDTH, _LEAST_SPREAD = 0.08, 1e-3
_BISECTIONS, _SWEEPS = 40, 3
# Finite, so that it can be saved, and past any cost of complying by this factor.
_ALWAYS = 1e3


class Mode(NamedTuple):
    """At every point. Where a mode was not worth trying, its cost is infinite."""

    enforced: tuple[int, ...]
    cost: Array
    """With any steering, as operation sees it."""
    misses: Array
    """A row a chance."""


class Weighed(NamedTuple):
    shares: Array
    """The probability of each mode, a row each, at each point."""
    failing: Array
    """For each chance, the probability that it fails."""
    unavoidable: Array
    """The same if operation complied wherever it could."""
    prices: Array


def smooth_step(violations: Array, weights: Array) -> Array:
    """Near 1 where there is a violation, and 0 where there is none."""
    violations = np.minimum(violations, 1e6)
    if not (roots := weights @ np.sqrt(violations)) > 0:
        return np.zeros(len(weights))
    u = np.minimum(violations / (_WIDTH * (weights @ violations / roots) ** 2), 50.0)
    return 1 - (1 + u - u**2) * np.exp(-u)


def weighed(modes: Sequence[Mode], weights: Array, operable: Array, allowed: Array) -> Weighed:
    """At the least prices under which each chance fails no more than is allowed, if there are any.

    The first mode is the free one. `operable` is each point's smoothed share.
    """
    free, count = modes[0], len(allowed)
    shares, lost = np.zeros((len(modes), len(weights))), weights @ (1 - operable)
    shares[0] = weights * operable
    if len(modes) == 1:
        failing = lost + np.array([shares[0] @ smooth_step(row, weights) for row in free.misses])
        return Weighed(shares, failing, failing, np.zeros(count))
    open_ = np.flatnonzero(free.misses.any(axis=0))
    costs = np.array([mode.cost[open_] for mode in modes])
    fined = np.array([fines(mode.misses[:, open_]) for mode in modes])
    able = np.ones_like(costs)
    for m, (enforced, _, misses) in enumerate(modes[1:], 1):
        tried = np.isfinite(costs[m])
        able[m] = tried * (
            1 - smooth_step(misses[list(enforced)][:, open_].max(axis=0) * tried, weights[open_])
        )
        fined[m, list(enforced)] = 0.0
    mass = shares[0, open_]

    def taken(prices: Array) -> tuple[Array, Array]:
        order = np.argsort(costs + prices @ fined, axis=0, kind="stable")
        ranked = np.take_along_axis(able, order, axis=0)
        ranked[1:] *= np.cumprod(1 - ranked, axis=0)[:-1]
        found = np.empty_like(ranked)
        np.put_along_axis(found, order, ranked * mass, axis=0)
        return found, lost + np.einsum("mi,mki->k", found, fined > 0)

    with np.errstate(invalid="ignore"):
        extras = costs[1:] - costs[0]
    dearest = 2 * max(float(extras[np.isfinite(extras)].max(initial=0.0)), 1e-12)
    prices = np.full(count, _ALWAYS * dearest)
    unavoidable = taken(prices)[1]
    for k in [*np.flatnonzero(unavoidable < allowed)] * (_SWEEPS if count > 1 else 1):
        low, high = 0.0, dearest
        for _ in range(_BISECTIONS // min(count, 2)):
            prices[k] = (low + high) / 2
            low, high = (low, prices[k]) if taken(prices)[1][k] <= allowed[k] else (prices[k], high)
        prices[k] = high
    shares[:, open_], failing = taken(prices)
    return Weighed(shares, failing, unavoidable, prices)


def room_by_probability(fails: float, allowed: float, depths: Array, weights: Array) -> float:
    """In normal scores, which move about linearly with a design. Where all fails, depth leads."""
    allowed = max(allowed, 1e-15)
    score = ndtri(allowed) - ndtri(np.clip(fails, allowed / 1000, 0.99))
    depth = weights @ np.minimum(depths, 1e6)
    return float(score - max(fails - max(allowed, 0.5), 0.0) * math.log1p(100 * depth))


def room_by_margins(margins: Array, allowed: float, weights: Array) -> float:
    """The same from signed margins. Their quantile has a slope however safe they are."""
    margins = np.clip(np.nan_to_num(margins, nan=-1e3), -1e6, 1e6)
    order = np.argsort(margins)
    logs = np.log(np.maximum(np.cumsum(weights[order]), 1e-300))

    def smoothed(share: float) -> float:
        width = _SCORE_WIDTH * max(-ndtri(share := max(share, 1e-15)), 1.0)
        steps = ndtr((logs - math.log(share)) / width)
        return float(margins[order] @ np.diff(steps, prepend=0.0) / steps[-1])

    room = smoothed(allowed) / max(smoothed(0.5) - smoothed(float(ndtr(-1))), _LEAST_SPREAD)
    # Where many points fail, they widen that spread, which must not pass for room.
    fails = min(float(weights @ (margins < 0)), 0.99)
    return min(room, ndtri(max(allowed, 1e-15)) - ndtri(fails) + 1) if fails > allowed else room
