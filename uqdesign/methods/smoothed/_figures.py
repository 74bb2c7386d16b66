"""From what operation does at each point to the objective, and the slack in each limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import (
    Limit,
    Scale,
    Weighted,
    probabilities_among,
    statistics_among,
)
from uqdesign.methods.smoothed._operated import Observed
from uqdesign.methods.smoothed._quantiles import (
    HIDDEN,
    INSIDE,
    INSIDE_A_SPREAD,
    Slack,
    slack_by_margins,
    slack_by_violations,
)
from uqdesign.methods.smoothed._smoothing import (
    Mode,
    SmoothedChances,
    smooth_step,
    smoothed_chances,
)
from uqdesign.statistics import Aversion
from uqdesign.support import Array

# A probability's slack is judged in normal scores, and a statistic's in these parts of its unit.
SLACK_IN_A_UNIT = 10
# That of a constraint is in these parts of its size, or of its spread, since it is hard.
SLACK_IN_A_SIZE = 100
# A statistic with less slack than this binds.
_BINDS = 0.01
# So does a probability that uses this share of the failures that it is allowed.
_BINDING_SHARE = 0.9
# An inoperable point keeps this share of its weight, so that a mean exists even if all are so.
_LEAST_SHARE = 1e-9


class Figures(NamedTuple):
    objective: float
    reached: Array
    """Each limit's statistic or probability."""
    binds: Array
    slack: Array
    """How far inside each limit the design is, and then how far from inoperable each point is that
    has no weight, and so must be operable."""
    smoothed_slack: Array
    """It has the slopes to go by."""
    units: Array
    """By which to judge each slack."""
    is_hidden: Array
    """Where the slack is known only not to be negative."""
    chances: SmoothedChances

    def slack_gained_on(self, other: "Figures") -> Array:
        """By the smoothed slacks. Where either is hidden, nothing."""
        gained = self.smoothed_slack - other.smoothed_slack
        return np.where(self.is_hidden | other.is_hidden, 0.0, gained)


@dataclass(frozen=True)
class Judge:
    """Works the figures out. `chances` are the positions of the limits that have conditions."""

    limits: Sequence[Limit]
    scales: Sequence[Scale]
    chances: Sequence[int]
    modes: Sequence[tuple[int, ...]]
    weights: Array
    aversion: Aversion

    def figures(self, observed: Observed, near: Figures | None = None) -> Figures:
        """`near` has the figures a short step away."""
        limits, weights = self.limits, self.weights
        statistics = statistics_among(limits)
        # A mean cost is stationary in the chances' prices, so a short step need not find them anew.
        is_a_mean = not self.aversion.weight
        held = near.chances if near and is_a_mean and not statistics else None
        chances = self.smoothed(observed, held)
        allowed = np.array([limits[k].allowed for k in self.chances])
        left_over = (chances.prices * (chances.failing - allowed)) @ chances.is_chosen
        costs = over_modes(observed.costs, chances.shares, signed=is_a_mean)

        reached = np.empty(len(limits))
        binds = np.empty(len(limits), bool)
        slacks = {}
        for outputs, (k, limit) in zip(observed.outputs, statistics.items(), strict=True):
            reached[k] = limit.measure.of(*over_modes(outputs, chances.shares))
            inside = limit.side * (limit.bound - reached[k]) / limit.unit(self.scales[k])
            slacks[k] = _plain(SLACK_IN_A_UNIT * inside)
            binds[k] = slacks[k].value < _BINDS
        for j, (k, limit) in enumerate(probabilities_among(limits).items()):
            reached[k], slacks[k] = self._probability(j, k, observed, chances)
            binds[k] = 1 - reached[k] > _BINDING_SHARE * limit.allowed

        in_order = [slacks[k] for k in range(len(limits))]
        for point in np.flatnonzero(weights == 0).tolist():
            in_order.append(_slack_of_a_point(observed, point))
        slack, smoothed, units, is_hidden = np.reshape(in_order, (-1, len(Slack._fields))).T
        objective = float(self.aversion.of(*costs) + left_over)
        return Figures(objective, reached, binds, slack, smoothed, units, is_hidden > 0, chances)

    def smoothed(
        self, observed: Observed, held: SmoothedChances | None = None, sharp: bool = False
    ) -> SmoothedChances:
        modes = list(map(Mode, self.modes, observed.totals, observed.misses))
        operable = 1 - (1 - _LEAST_SHARE) * smooth_step(observed.violations, self.weights)
        allowed = np.array([self.limits[k].allowed for k in self.chances])
        return smoothed_chances(modes, self.weights, operable, allowed, held, sharp)

    def _probability(
        self, j: int, k: int, observed: Observed, chances: SmoothedChances
    ) -> tuple[float, Slack]:
        """What the j-th limit on a probability, at position k, has reached, and its slack."""
        allowed = self.limits[k].allowed
        chance = self.chances.index(k) if k in self.chances else None
        if len(observed.margins):
            fails = observed.margins[j] < 0
            slack = slack_by_margins(observed.margins[j], allowed, self.weights)
        else:
            depths = observed.violations
            if chance is not None:
                misses = observed.misses[:, chance].min(axis=0)
                # Where it gives way to another chance, the last mode says how far apart they are.
                gives_way = chances.given_up[chance] & (misses == 0)
                depths = depths + np.where(gives_way, observed.misses[-1].max(axis=0), misses)
            fails = depths > 0
            *in_sizes, is_hidden = slack_by_violations(depths, allowed, self.weights)
            value, smoothed, unit = SLACK_IN_A_SIZE * np.array(in_sizes)
            slack = Slack(value, smoothed, unit, is_hidden)
        if chance is not None and chances.is_chosen[chance]:
            return 1 - chances.failing[chance], slack
        is_on_the_limit = not slack.is_hidden and abs(slack.value) < _BINDS * slack.unit
        failing = self.weights @ fails
        # Where the smoothed slack and the count disagree, back-off must go by what the search saw.
        if is_on_the_limit or (slack.value >= 0 and failing > allowed):
            failing = allowed
        return float(1 - failing), slack


def _plain(value: float) -> Slack:
    return Slack(value, value)


def _slack_of_a_point(observed: Observed, point: int) -> Slack:
    if len(observed.margins):
        return _plain(SLACK_IN_A_SIZE * (observed.margins[-1, point] - INSIDE_A_SPREAD))
    violation = observed.violations[point]
    return _plain(-SLACK_IN_A_SIZE * (violation + INSIDE)) if violation else HIDDEN


def over_modes(values: Array, shares: Array, signed: bool = False) -> Weighted:
    """Values in each mode at each point, with their probabilities given operability.

    Smoothing makes a few shares negative. Only a mean can take those, and then they are `signed`.
    """
    used = (shares != 0) & np.isfinite(values)
    shares = shares[used]
    if not signed or shares.sum() < np.abs(shares).sum() / 2:
        shares = np.maximum(shares, _LEAST_SHARE * np.abs(shares))
    if shares.sum() > 0:
        return Weighted(values[used], shares / shares.sum())
    return Weighted(np.zeros(1), np.ones(1))
