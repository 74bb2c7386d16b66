"""The optimum under chances, with a binary only at the rows that could fail.

The problem is first solved without the chances. Rows that then fail are *watched*: each gets a
binary that may excuse it. The other rows go unchecked, so every solve is a relaxation, and the
first whose unwatched rows all comply is the optimum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import (
    ON_THE_LIMIT,
    SUM_ROUND_OFF,
    Limit,
    least_margin,
    limit_key,
    probabilities_among,
    watch_parameter,
)
from uqdesign.errors import SolveError
from uqdesign.methods.extensive import Exploration, Instance, Optimum, optimum_of
from uqdesign.methods.scenarios._design_bounds import with_implied_bounds
from uqdesign.model import PointModel, Variable
from uqdesign.solvers import Optimiser
from uqdesign.support import Array, OutOfTimeError, held_warnings, stage, warn, within_share

# Of the time that is left, for a relaxation. Its design is of no use unless it is the last.
_RELAXATION_SHARE = 0.4
# If more than this share of the rows is watched, leaving the rest out saves too little.
_MOST_WATCHED = 0.5
# Of the cost: a smaller rise is round-off.
_FREE_OF_CHARGE = 1e-7


class UnderChances(NamedTuple):
    optimum: Optimum
    without: Optimum | None
    """The optimum without the chances, if there is one."""


def optimum_under_chances(instance: Instance, exploration: Exploration) -> UnderChances:
    optimiser, model, limits = instance.optimiser, instance.model, instance.limits
    chances = {
        k: limit
        for k, limit in probabilities_among(limits).items()
        if limit.margins(model) and limit.allowed
    }
    if not chances:
        return UnderChances(optimum_of(instance, exploration), None)
    asking_nothing = [
        limit.moved_to(SUM_ROUND_OFF) if k in chances else limit for k, limit in enumerate(limits)
    ]
    with stage("without the chances"):
        found = without = _relaxation(replace(instance, limits=asking_nothing), exploration)
    watched = {k: np.zeros(len(instance.labels), bool) for k in chances}
    bounded = None
    while found is not None:
        failing = {k: failing_rows(found, k) for k in chances}
        missed = [
            k for k in chances if optimiser.weights @ failing[k] > limits[k].allowed + SUM_ROUND_OFF
        ]
        if not missed:
            return UnderChances(found, without)
        if not any((failing[k] & ~watched[k]).any() for k in missed):
            break
        watched = {k: watched[k] | failing[k] for k in chances}
        bounded = bounded or _bounded(optimiser, model, chances, watched)
        if np.mean(list(watched.values())) > _MOST_WATCHED:
            break
        found = _relaxation(_watching(replace(instance, model=bounded), watched), exploration)
    try:
        whole = optimum_of(replace(instance, model=bounded or model), exploration)
        return UnderChances(whole, without)
    except SolveError as error:
        if bounded is None or isinstance(error, OutOfTimeError):
            raise
    # The reason is to be given in the user's own bounds.
    return UnderChances(optimum_of(instance, exploration), without)


def prices_of_chances(found: UnderChances) -> Array:
    """What the chances cost, shared among those that bind, for each unit of probability gained."""
    optimum, without = found
    prices = np.zeros(len(optimum.limits))
    if without is None:
        return prices
    weights = optimum.optimiser.weights
    gains = {}
    for k, limit in probabilities_among(optimum.limits).items():
        fails = weights @ failing_rows(without, k)
        if fails > limit.allowed + SUM_ROUND_OFF:
            gains[k] = fails - weights @ failing_rows(optimum, k)
    extra_cost = optimum.cost - without.cost
    if extra_cost > _FREE_OF_CHARGE * abs(optimum.cost):
        for k, gain in gains.items():
            prices[k] = extra_cost / len(gains) / gain
    return prices


def failing_rows(optimum: Optimum, k: int) -> Array:
    """Those that miss a condition of the chance at position k."""
    model, size = optimum.model, optimum.scales[k].size
    margins = optimum.limits[k].margins(model)
    count = len(optimum.optimiser.weights)
    found = model.evaluate(list(margins.values()), optimum.outcome.values, count)
    least = np.array([least_margin(model, name, size) for name in margins])
    return ~(found >= least[:, None] - ON_THE_LIMIT / 10 * size).all(axis=0)


def _relaxation(instance: Instance, exploration: Exploration) -> Optimum | None:
    """None if it has no optimum. The whole problem then tells why, if it has none either."""
    hasty = replace(instance, optimiser=instance.optimiser.impatient())
    try:
        with within_share(_RELAXATION_SHARE), held_warnings() as caveats:
            found = optimum_of(hasty, exploration)
    except (SolveError, OutOfTimeError):
        return None
    if not found.outcome.optimal:
        return None
    for caveat in caveats:
        warn(caveat)
    return found


def _bounded(
    optimiser: Optimiser, model: PointModel, chances: dict[int, Limit], failing: dict[int, Array]
) -> PointModel:
    for k, limit in chances.items():
        margins = list(limit.margins(model).values())
        model = with_implied_bounds(optimiser, model, margins, limit.allowed, failing[k])
    return model


def _watching(instance: Instance, watched: dict[int, Array]) -> Instance:
    """With one more parameter for each chance, which is 1 at the rows that it watches."""
    added = [Variable(watch_parameter(limit_key(k)), start=1.0, internal=True) for k in watched]
    return replace(
        instance,
        optimiser=instance.optimiser.with_more_parameters(np.transpose(list(watched.values()))),
        model=replace(instance.model, parameters=instance.model.parameters + added),
    )
