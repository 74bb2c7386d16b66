"""The limits' prices at a local optimum, by the optimality conditions."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from uqdesign.criteria import probabilities_among, statistics_among
from uqdesign.methods.smoothed._descent import Found
from uqdesign.methods.smoothed._figures import SLACK_IN_A_UNIT
from uqdesign.methods.smoothed._trial import HOLDS, Trial
from uqdesign.support import Array

# Only what has less slack than this can have a price.
_MAY_BIND = 0.03
# In the coordinates: this near to a bound, a variable is held by it.
_ON_A_BOUND = 1e-4
# Of the failures that a limit allows: the change by which its price is found.
_PROBABILITY_STEP = 0.05


def prices_at(found: Found) -> list[float]:
    """What it would cost to tighten each limit by one unit."""
    trial = found.trial
    multipliers = _multipliers(found)
    prices = dict(prices_of_statistics(found))
    for k in probabilities_among(trial.judge.limits):
        prices[k] = _price_of_a_probability(trial, k, multipliers)
    return [prices[k] for k in range(len(prices))]


def prices_of_statistics(found: Found) -> dict[int, float]:
    judge = found.trial.judge
    multipliers = _multipliers(found)
    return {
        k: SLACK_IN_A_UNIT * multipliers[k] / limit.unit(judge.scales[k])
        for k, limit in statistics_among(judge.limits).items()
    }


def prices_of_steps(trial: Trial, cheaper: Sequence[Trial]) -> list[float]:
    """Whole numbers leave slack inside a limit that still binds.

    Its price is the most that a cheaper design saves for each unit by which the limit's statistic
    moves. A saving is shared among the limits that such a design misses.
    """
    count = len(trial.judge.limits)
    prices = np.zeros(count)
    for other in cheaper:
        missed = other.judged_slack[:count] < -HOLDS
        saving = trial.objective - other.objective
        if saving > 0 and (other.judged_slack[count:] > -HOLDS).all():
            moves = np.abs(other.figures.reached - trial.figures.reached)
            missed &= moves > 0
            prices[missed] = np.maximum(prices[missed], saving / missed.sum() / moves[missed])
    return prices.tolist()


def _multipliers(found: Found) -> Array:
    """One for each slack: those that best account for the objective's slopes."""
    trial, x = found.trial, found.x
    multipliers = np.zeros(len(trial.slack))
    binding = np.flatnonzero(trial.judged_slack < _MAY_BIND)
    low, high = found.landscape.coordinates.bounds.T
    is_free = (x > low + _ON_A_BOUND) & (x < high - _ON_A_BOUND)
    if len(binding) and is_free.any():
        slopes = found.landscape.slopes_at(x)
        multipliers[binding] = nnls(slopes.slack[binding].T[is_free], slopes.objective[is_free])[0]
    return multipliers


def _price_of_a_probability(trial: Trial, k: int, multipliers: Array) -> float:
    """The change in the Lagrangian, with the design held and operation free to comply more."""
    limits = trial.judge.limits
    shift = min(_PROBABILITY_STEP * limits[k].allowed, limits[k].bound / 2)
    if not shift:
        return 0.0
    here = trial.figures
    change = 0.0
    for sign in (1, -1):
        moved = [*limits[:k], limits[k].moved_to(limits[k].bound + sign * shift), *limits[k + 1 :]]
        there = replace(trial.judge, limits=moved).figures(trial.operated.observed)
        gained = there.slack_gained_on(here)
        change += sign * (there.objective - multipliers[: len(gained)] @ gained)
    return max(change / (2 * shift), 0.0) if math.isfinite(change) else 0.0
