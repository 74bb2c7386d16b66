"""The objective and the slacks as functions of the search's coordinates, with their slopes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Limit
from uqdesign.methods.smoothed._position import Coordinates
from uqdesign.methods.smoothed._trial import Trial
from uqdesign.methods.smoothed._trials import Trials
from uqdesign.rules import Points
from uqdesign.support import Array, check_time, figure, show_progress

# Of the cost's unit: a smaller gain is none.
NO_GAIN = 2e-5
# In the coordinates: the step along each point's tangent, which has no solver's noise in it.
_TANGENT_STEP = 1e-6
# The step between real trials, where there are no tangents. It must reach across their noise.
_TRIAL_STEP = 5e-3


class Slopes(NamedTuple):
    """With a column for each coordinate."""

    objective: Array
    slack: Array


class Landscape:
    def __init__(
        self, trials: Trials, coordinates: Coordinates, limits: Sequence[Limit], points: Points
    ) -> None:
        self.trials = trials
        self.coordinates = coordinates
        self.limits = limits
        self._points = points
        self._spreads: list[Array] = []
        self._trials_at: dict[bytes, tuple[Trial, Array]] = {}
        self._slopes_at: dict[bytes, Slopes] = {}

    def at(self, x: Array) -> Trial:
        key = x.tobytes()
        if key not in self._trials_at:
            check_time()
            position = self.coordinates.decoded(x)
            trial = self.trials.tried(
                position.design,
                position.lagrangian_terms,
                self.limits,
                self._points,
                self.coordinates.integers_move,
                self._spreads,
            )
            self._spreads = trial.operated.spreads
            self._trials_at[key] = trial, x.copy()
            objective = figure(self.trials.model.sense * trial.objective)
            show_progress(f"trial {len(self._trials_at)}, objective {objective}")
        return self._trials_at[key][0]

    def design_slack_at(self, x: Array) -> Array:
        """In the constraints on the design alone, which takes no trial."""
        return self.trials.design_slack(self.coordinates.decoded(x).design)[:, 0]

    def best_seen(self, mendable: bool = False) -> Array:
        """If they are `mendable`, constraints on the design count as any other."""

        def rank(pair: tuple[Trial, Array]) -> tuple[bool, float, float]:
            trial = pair[0]
            is_broken, violation, objective = trial.rank
            # A shortfall that is as good as none must not pass for a saving.
            cost = objective / self.coordinates.cost_unit + trial.shortfall
            return is_broken and not mendable, violation, cost

        return min(self._trials_at.values(), key=rank)[1]

    def forget_all_but(self, x: Array) -> None:
        """A trial holds every point's operation, so only this one and the best are kept."""
        kept = [each.tobytes() for each in (x, self.best_seen(), self.best_seen(mendable=True))]
        self._trials_at = {key: self._trials_at[key] for key in kept}

    def slopes_at(self, x: Array) -> Slopes:
        key = x.tobytes()
        if key not in self._slopes_at:
            has_slopes = self.at(x).operated.relaxed.has_slopes
            columns = self._along_tangents(x) if has_slopes else self._by_trials(x)
            self._slopes_at[key] = Slopes(columns[0], columns[1:])
        return self._slopes_at[key]

    def _along_tangents(self, x: Array) -> Array:
        """Each point's operation moves along its tangent, and the figures are worked out anew."""
        trial = self.at(x)
        here = trial.figures
        columns = np.empty((1 + len(trial.slack), len(x)))
        if not len(x):
            return columns
        tangents = trial.operated.slopes(*self.coordinates.directions())
        designs = self.coordinates.designs_about(x, _TANGENT_STEP)
        design_slack = self.trials.design_slack(designs, len(x))
        for j in range(len(x)):
            moved = trial.operated.observed.moved(tangents, j, _TANGENT_STEP)
            there = trial.judge.figures(moved, here)
            slack = here.slack + there.slack_gained_on(here)
            columns[:, j] = np.r_[there.objective, slack, design_slack[:, j]]
        return (columns - np.r_[trial.objective, trial.slack][:, None]) / _TANGENT_STEP

    def _by_trials(self, x: Array) -> Array:
        columns = np.empty((1 + len(self.at(x).slack), len(x)))
        for j, step in enumerate(_TRIAL_STEP * np.eye(len(x))):
            high, low = np.clip([x + step, x - step], *self.coordinates.bounds.T)
            up, down = self.at(high), self.at(low)
            change = np.r_[up.objective - down.objective, up.slack - down.slack]
            columns[:, j] = change / (high[j] - low[j])
        return columns
