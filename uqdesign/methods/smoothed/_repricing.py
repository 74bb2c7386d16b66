"""Sets the price of a Lagrangian term where no slope can: where operation does not respond to it.

A linear plant ignores a price that is too low, and is at its bounds under one that is too high. A
descent then meets the limit by the design alone. What that costs at the margin is the price that
operation should pay, so the descent is repeated under that one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from uqdesign.criteria import Limit, statistics_among
from uqdesign.methods.smoothed._descent import FAR, Found, descended
from uqdesign.methods.smoothed._landscape import Landscape
from uqdesign.methods.smoothed._position import LEAST_FACTOR, Coordinates, Position, priced_term
from uqdesign.methods.smoothed._prices import prices_of_statistics
from uqdesign.methods.smoothed._trial import HOLDS
from uqdesign.methods.smoothed._trials import Trials
from uqdesign.rules import Points
from uqdesign.support import Array, OutOfTimeError, overtime

# Enough to bracket a price, and to bisect down to the range in which operation responds.
_MOST_DESCENTS = 8
# Prices within this factor of each other are as good as the same.
_SAME = 1.1
# Where a limit is missed, its price grows by this factor.
_GROWTH = 8.0
# It stops at this many times the cost's size for a unit of the limit.
_HIGHEST = 60.0
# A slack with a smaller slope in a term's coordinates does not respond to it.
_NO_RESPONSE = 1e-3


def local_optimum(
    trials: Trials,
    start: Position,
    bounds: Array,
    limits: Sequence[Limit],
    points: Points,
    radius: float,
) -> Found:
    """Within these bounds on the first-stage variables."""

    def descent(position: Position, radius: float) -> Found:
        coordinates = Coordinates(trials, _within_constraints(trials, position, bounds), bounds)
        return descended(Landscape(trials, coordinates, limits, points), radius)

    best = descent(start, radius)
    unsaturated = _with_unsaturated_laws(trials, start)
    if not (best.trial.is_feasible or best.cut_short) and unsaturated.design != start.design:
        best = min(best, descent(unsaturated, FAR), key=lambda found: found.trial.rank)
    last = best
    if not trials.has_freedom or not statistics_among(limits):
        return best
    brackets: dict[int, _Bracket] = defaultdict(_Bracket)
    try:
        for _ in range(_MOST_DESCENTS):
            position = None if last.cut_short else _repriced(last, brackets)
            if position is None:
                break
            last = descent(position, FAR)
            best = min(best, last, key=lambda found: found.trial.rank)
    except OutOfTimeError:
        return best._replace(cut_short=True)
    return best._replace(cut_short=last.cut_short)


def _within_constraints(trials: Trials, position: Position, bounds: Array) -> Position:
    """Moved onto the constraints on the design, which new whole numbers often break.

    A descent would spend trials on that, and can stall at a size of zero under a power law.
    """
    coordinates = Coordinates(trials, position, bounds)
    design = coordinates.decoded(coordinates.start).design
    if (trials.design_slack(design) >= -HOLDS).all():
        return position
    with overtime():
        return coordinates.decoded(coordinates.projected(coordinates.start))


def _with_unsaturated_laws(trials: Trials, position: Position) -> Position:
    """Each control at the middle of its range. Where a law is clipped, its gains have no slope."""
    design = dict(position.design)
    for law in trials.model.laws:
        middle = (law.control.lower + law.control.upper) / 2
        if law.signals and math.isfinite(middle):
            design |= {law.intercept: middle} | dict.fromkeys(law.gains, 0.0)
    return position._replace(design=design)


class _Bracket:
    """The prices of one limit that are known to be too low and too high."""

    def __init__(self) -> None:
        self.low = -math.inf
        self.high = math.inf
        self._last = 0.0

    def next_price(self, price: float, wanted: float) -> float:
        """After operation paid `price`, and the design paid `wanted`."""
        # A descent may drift from the price that it began with, and that one failed too.
        if wanted > _SAME * price:
            self.low = max(self.low, price, self._last or 0.0)
        elif wanted < price / _SAME:
            self.high = min(self.high, price, self._last or math.inf)
        else:
            return price
        if self.high < _SAME * self.low:
            return price
        if self.low * _SAME < wanted < self.high / _SAME:
            self._last = wanted
        elif math.isinf(self.high):
            self._last = _GROWTH * self.low
        else:
            self._last = math.sqrt(self.low * self.high) if self.low > 0 else self.high / _GROWTH
        return self._last


def _repriced(found: Found, brackets: dict[int, _Bracket]) -> Position | None:
    """None if every price is as good as can be told."""
    trial, position = found.trial, found.position
    trials = found.landscape.trials
    terms = dict(position.terms)
    for k, wanted in prices_of_statistics(found).items():
        limit = trial.judge.limits[k]
        price = terms[k].price if k in terms else 0.0
        if trial.judged_slack[k] < -HOLDS:
            usual = trials.sizes.cost / limit.unit(trials.scales[k])
            wanted = min(max(_GROWTH * price, usual), _HIGHEST * usual)
        elif _responds(found, k):
            continue
        new_price = brackets[k].next_price(price, wanted)
        if new_price == price:
            continue
        terms.pop(k, None)
        if new_price:
            term = priced_term(trials, k, limit, new_price, trial.output_under(k), {})
            terms[k] = term.curved() if price else term
    return None if terms == position.terms else Position(position.design, terms)


def _responds(found: Found, k: int) -> bool:
    """Whether the descent itself has been able to set the term of the limit at position k."""
    place = found.landscape.coordinates.of_terms.get(k)
    if place is None or found.x[place][0] < 2 * LEAST_FACTOR:
        return False
    return bool(np.abs(found.landscape.slopes_at(found.x).slack[k, place]).max() > _NO_RESPONSE)
