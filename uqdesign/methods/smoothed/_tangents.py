"""A linear model of the slacks, from their tangents at the last few trials.

One tangent is not enough in two cases. A hidden slack has none, so the search would walk into it
again and again. And a slack may have a kink, as where a control law just follows a demand, which
takes a tangent from each side.
"""

from typing import NamedTuple

import numpy as np

from uqdesign.methods.smoothed._trial import Trial
from uqdesign.support import Array

# Each slack keeps this many tangents more than there are coordinates, which can pin a corner down.
_SPARE_TANGENTS = 5
# Each cut has this much to spare, or round-off could set an equation's two sides at odds.
_SPARE = 1e-10


class _Tangent(NamedTuple):
    x: Array
    slack: float
    slopes: Array


class Cuts(NamedTuple):
    """The constraints slack + slopes·change ≥ 0, on a change in the coordinates."""

    owners: Array
    """The position among a trial's slacks of the one that each stands for."""
    slack: Array
    slopes: Array
    distances: Array
    """How far off each tangent was taken."""

    def predicted(self, change: Array, count: int) -> Array:
        """Each of the `count` slacks after this change. Infinite for one that has no tangent."""
        least = np.full(count, np.inf)
        np.minimum.at(least, self.owners, self.slack + self.slopes @ change)
        return least

    def shifted(self, amounts: Array) -> "Cuts":
        """With each slack raised by its amount."""
        return self._replace(slack=self.slack + amounts[self.owners])


class Tangents:
    def __init__(self, count: int) -> None:
        self._of_slack: list[list[_Tangent]] = [[] for _ in range(count)]

    def add(self, x: Array, trial: Trial, slopes: Array) -> None:
        kept = len(x) + _SPARE_TANGENTS
        for k in np.flatnonzero(~trial.is_hidden):
            # An equal slope makes the older tangent needless.
            others = [old for old in self._of_slack[k] if not np.allclose(old.slopes, slopes[k])]
            self._of_slack[k] = [*others, _Tangent(x, trial.slack[k], slopes[k])][-kept:]

    def forget(self, slacks: Array) -> None:
        for k in slacks:
            self._of_slack[k] = []

    def cuts_at(self, x: Array, trial: Trial) -> Cuts:
        """No cut claims less slack at x than there is.

        Where a slack is not concave, a tangent may. That is then raised by twice its error, as in a
        bundle method, so that it limits only a long step.
        """
        owners = np.repeat(np.arange(len(self._of_slack)), list(map(len, self._of_slack)))
        tangents = [tangent for each in self._of_slack for tangent in each]
        slopes = np.reshape([tangent.slopes for tangent in tangents], (-1, len(x)))
        offsets = x - np.reshape([tangent.x for tangent in tangents], (-1, len(x)))
        at_x = np.array([tangent.slack for tangent in tangents]) + (slopes * offsets).sum(axis=1)
        true = trial.slack[owners]
        slack = np.where(trial.is_hidden[owners], np.maximum(at_x, 0), true + np.abs(at_x - true))
        return Cuts(owners, slack + _SPARE, slopes, np.abs(offsets).max(axis=1))
