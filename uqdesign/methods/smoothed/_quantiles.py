"""How far inside a limit on a probability a design is, by a quantile of its margins.

A probability is flat where nearly all points fail or nearly none, and steep between. A quantile of
the margins moves about linearly with the design, so a search converges on it in a few steps.

The plain quantile is as noisy as one point, so it is smoothed. Smoothing errs where the margins
have a step or a kink, so the result is kept between the plain quantiles on either side.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.criteria import LEAST_PROBABILITY
from uqdesign.methods.smoothed._smoothing import FARTHEST_MISS
from uqdesign.support import Array

# In normal scores: the kernel's width for a quantile of signed margins.
_SCORE_WIDTH = 0.15
# The least spread of those margins, which may have none.
_LEAST_SPREAD = 1e-3
# In normal scores: how far into the tail violations are fitted by a straight line.
_WINDOW = 0.7
# Of the probability: how far to either side those plain quantiles lie, at least and at most.
_APART = (0.1, 0.5)
# So many points with the same margin are no coincidence.
_ON_A_STEP = 4
# Of the mean violation: if the mildest is larger, no point is near the edge of failing.
_GAP = 0.5
# In sizes: a design stays this far inside, so that a solver's round-off cannot put it outside.
INSIDE = 1e-6
# The same in spreads, which are as a rule smaller.
INSIDE_A_SPREAD = 1e-5


class Slack(NamedTuple):
    value: float
    smoothed: float
    unit: float = 1.0
    """How much of it makes about one normal score."""
    is_hidden: bool = False
    """Whether the limit is met, and the points cannot tell by how much."""


HIDDEN = Slack(0.0, 0.0, is_hidden=True)


def slack_by_margins(margins: Array, allowed: float, weights: Array) -> Slack:
    """From signed margins."""
    allowed = max(allowed, LEAST_PROBABILITY)
    margins = np.clip(np.nan_to_num(margins, nan=-1e3), -FARTHEST_MISS, FARTHEST_MISS)
    order = np.argsort(margins)
    margins, tail = margins[order], np.cumsum(weights[order])
    width = _SCORE_WIDTH * max(-ndtri(allowed), 1.0)
    steps = ndtr((np.log(np.maximum(tail, 1e-300)) - math.log(allowed)) / width)
    smoothed = float(margins @ np.diff(steps, prepend=0.0) / steps[-1])
    shares = _shares_about(allowed, tail, margins)
    low, high = (margins[_first_beyond(tail, share)] for share in shares)
    scores_apart = np.ptp(ndtri(shares)) or 1.0
    unit = float(np.clip((high - low) / scores_apart, _LEAST_SPREAD, 1.0))
    return Slack(float(np.clip(smoothed, low, high)) - INSIDE_A_SPREAD, smoothed, unit)


def slack_by_violations(violations: Array, allowed: float, weights: Array) -> Slack:
    """From violations, which are zero at a point that has slack.

    So the quantile is smoothed by a line through the violations just beyond it, against their
    normal scores. Where fewer points fail than are allowed to, that line is extended.
    """
    allowed = max(allowed, LEAST_PROBABILITY)
    failing = np.flatnonzero((violations > 0) & (weights > 0))
    if not len(failing):
        return HIDDEN
    worst_first = failing[np.argsort(-violations[failing])]
    depths = np.minimum(violations[worst_first], FARTHEST_MISS)
    tail = np.minimum(np.cumsum(weights[worst_first]), 1.0)
    level = min(allowed, tail[-1])
    short = float(ndtri(allowed) - ndtri(level))
    mean = float(depths @ weights[worst_first] / tail[-1])
    is_met = tail[-1] <= allowed
    is_on_a_step = np.count_nonzero(depths == depths[-1]) >= _ON_A_STEP
    if is_met and (short > _WINDOW or depths[-1] > _GAP * mean or is_on_a_step):
        return HIDDEN

    # A least-squares line under a triangular kernel. These are its weights, integrated up to t.
    t = np.r_[1.0, np.clip((ndtri(level) - ndtri(tail)) / _WINDOW, 0, 1)]
    at_level = depths @ -np.diff(6 * t - 9 * t**2 + 4 * t**3)
    slope = depths @ -np.diff(-12 * t + 24 * t**2 - 12 * t**3) / _WINDOW
    smoothed = slope * short - at_level

    less, more = _shares_about(allowed, tail, depths)
    low = slope * (ndtri(less) - ndtri(level))
    if tail[-1] > less:
        low = -depths[_first_beyond(tail, less)] - INSIDE
    high = -depths[_first_beyond(tail, more)] - INSIDE if tail[-1] > more else math.inf
    typical = min(mean, depths[_first_beyond(tail, tail[-1] / 2)])
    unit = max(typical, 10 * INSIDE) * max(-ndtri(level), 1.0)
    return Slack(float(np.clip(smoothed, low, high)), smoothed, unit)


def _shares_about(allowed: float, tail: Array, values: Array) -> tuple[float, float]:
    """The fewer points fail, the noisier the plain quantiles are, and the further apart.

    Where several points have the quantile's very value, it lies on a step, and has no noise.
    """
    failures = _first_beyond(tail, allowed) + 1
    if np.count_nonzero(values == values[failures - 1]) >= _ON_A_STEP:
        return allowed, allowed
    apart = float(np.clip(2 / math.sqrt(failures), *_APART)) * min(allowed, 1 - allowed)
    return allowed - apart, allowed + apart


def _first_beyond(tail: Array, share: float) -> int:
    """The first point past this share, where `tail` has the probability up to each."""
    return min(int(np.searchsorted(tail, share, side="right")), len(tail) - 1)
