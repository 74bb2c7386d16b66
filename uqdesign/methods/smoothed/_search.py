"""Optimises the design, and the Lagrangian terms of the other limits, by trials alone.

A trial's figures have small kinks and flat stretches, on which finite differences fail. COBYQA's
trust region steps over them. Where operation has no freedom there are none, and SLSQP is quicker.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize, nnls

from uqdesign.criteria import Limit, probabilities_among, statistics_among
from uqdesign.methods.smoothed._coordinates import Coordinates, TunableTerm
from uqdesign.methods.smoothed._trial import HOLDS, SLACK_IN_A_UNIT, Trial, Trials
from uqdesign.rules import Points
from uqdesign.support import Array, OutOfTimeError, check_time, figure, overtime, show_progress

# In each variable's magnitude: the trust region's first and last radius, from a poor start.
_FAR = (0.25, 2e-3)
# The same from the last search's optimum.
_NEAR = (0.02, 2e-4)
# In the same units: the step of the differences that give the prices.
_PRICING_STEP = 5e-3
# SLSQP's differences must reach across the smoothed figures' noise.
_SLSQP = {"eps": 1e-3, "ftol": 1e-5}
# COBYQA usually converges in some tens of trials for each variable.
_TRIALS_A_VARIABLE = 60
# Each choice of the whole numbers takes a search of its own, so only this many are tried.
_MOST_CHOICES = 60
# SLSQP's box doubles each time that the optimum lies on its edge, up to this many times.
_MOST_BOXES = 12
# SLSQP has stalled on the kinks if this many steps bring no gain.
_PATIENCE = 5
# Of the cost's size: a smaller gain is none.
_NO_GAIN = 2e-5
# A price that is too low to move operation is doubled at most this often.
_MOST_DOUBLINGS = 10
# It is high enough once its limit has this much slack.
_AMPLE_SLACK = 0.1
# Only what has less slack than this can have a price.
_MAY_BIND = 0.03
# Of the failures that a limit allows: the change by which its price is found.
_PROBABILITY_STEP = 0.1


class Found(NamedTuple):
    trial: Trial
    cut_short: bool
    notes: tuple[str, ...]
    """On the limits of its own that the search reached."""


class DesignSearch:
    """Each search starts where the last one ended."""

    def __init__(
        self, trials: Trials, design: dict[str, float], terms: Sequence[TunableTerm]
    ) -> None:
        self.trials = trials
        self._coordinates = Coordinates(trials, design, terms)
        self._integers = [v for v in trials.model.first_stage if v.integer]
        self._terms = terms
        self._first_design = design
        self._design = design
        self._x = self._coordinates.start
        self._radii = _FAR
        self._positions: dict[int, tuple[Trial, Array]] = {}

    @property
    def has_terms(self) -> bool:
        return bool(self._terms)

    def best(self, limits: Sequence[Limit], points: Points) -> Found:
        """The cheapest trial that meets the limits or, if none does, the nearest to that.

        Whole numbers take steps up and down, and swaps, for as long as one gains.
        """
        best = self._continuous(limits, points, self._design, self._radii)
        notes = best.notes
        cut_short = best.cut_short
        tried = {self._choice(self._design)}
        moves = [{v.name: step} for v in self._integers for step in (-1, 1)]
        moves += [{a.name: 1, b.name: -1} for a, b in itertools.permutations(self._integers, 2)]
        self._move_to(best.trial)
        waiting = list(moves)
        while waiting and not cut_short:
            move = waiting.pop(0)
            design = self._design | {name: self._design[name] + step for name, step in move.items()}
            in_bounds = all(v.lower <= design[v.name] <= v.upper for v in self._integers)
            if self._choice(design) in tried or not in_bounds:
                continue
            if len(tried) == _MOST_CHOICES:
                notes += (
                    f"The search stopped after {_MOST_CHOICES} choices of the whole numbers, with "
                    "neighbours of the best one still untried.",
                )
                break
            tried.add(self._choice(design))
            try:
                check_time()
                other = self._continuous(limits, points, design, _FAR)
            except OutOfTimeError:
                cut_short = True
                break
            cut_short = other.cut_short
            if rank(other.trial) < rank(best.trial):
                best = other
                self._move_to(best.trial)
                doubled = {name: 2 * step for name, step in move.items()}
                waiting = [doubled, move, *moves]
        self._radii = _NEAR
        return Found(best.trial, cut_short, notes)

    def with_stronger_terms(self, limits: Sequence[Limit], points: Points) -> "DesignSearch":
        """A new search from the first design, with prices at which operation meets the limits.

        Under a low price operation may not respond at all, and a search cannot leave that plateau.
        """
        terms = [tunable.curved() for tunable in self._terms]
        statistics = list(statistics_among(limits))
        for _ in range(_MOST_DOUBLINGS):
            check_time()
            at_full_price = tuple(tunable.term for tunable in terms)
            trial = self.trials.tried(self._first_design, at_full_price, limits, points)
            # The start has slack in a limit only because it builds for every point.
            is_weak = trial.limit_slack[statistics] < _AMPLE_SLACK
            if not is_weak.any():
                break
            terms = [
                each.doubled() if weak else each for each, weak in zip(terms, is_weak, strict=True)
            ]
        return DesignSearch(self.trials, self._first_design, terms)

    def prices(self, limits: Sequence[Limit], found: Trial, points: Points) -> list[float]:
        """What it would cost to tighten each limit by one unit, by the optimality conditions."""
        x = self._positions[id(found)][1]

        def tried(at: Array, under: Sequence[Limit]) -> Trial:
            check_time()
            return self.trials.tried(*self._coordinates.decoded(found.design, at), under, points)

        binding = np.flatnonzero(found.slack < _MAY_BIND)
        slopes = []
        for j, (low, high) in enumerate(self._coordinates.bounds):
            if len(binding) and low + _PRICING_STEP < x[j] < high - _PRICING_STEP:
                step = _PRICING_STEP * np.eye(len(x))[j]
                up, down = tried(x + step, limits), tried(x - step, limits)
                slopes.append(
                    np.r_[up.objective - down.objective, (up.slack - down.slack)[binding]]
                )
        multipliers = np.zeros(len(found.slack))
        if slopes:
            multipliers[binding] = nnls(np.array(slopes)[:, 1:], np.array(slopes)[:, 0])[0]
        prices = [0.0] * len(limits)
        for k, limit in statistics_among(limits).items():
            prices[k] = SLACK_IN_A_UNIT * multipliers[k] / limit.unit(self.trials.scales[k])
        for k, limit in probabilities_among(limits).items():
            shift = _PROBABILITY_STEP * limit.allowed
            if not shift:
                continue
            tighter = tried(x, [*limits[:k], limit.moved_to(limit.bound + shift), *limits[k + 1 :]])
            # This is negative where complying more often helps to meet another limit.
            by_slack = multipliers @ (found.slack - tighter.slack) / shift
            by_operation = 0.0
            if found.limit_slack[k] > 0 and found.reached[k] < limit.bound + shift:
                by_operation = found.prices.get(k, 0.0)
            if by_operation and found.lagrangian_terms:
                # What operation pays includes the other limits' terms, which are no real cost.
                by_operation = (tighter.objective - found.objective) / shift
            prices[k] = max(by_operation + by_slack, 0.0)
        return prices

    def _choice(self, design: dict[str, float]) -> tuple[float, ...]:
        return tuple(design[v.name] for v in self._integers)

    def _move_to(self, trial: Trial) -> None:
        self._design = trial.design
        self._x = self._positions[id(trial)][1]

    def _continuous(
        self,
        limits: Sequence[Limit],
        points: Points,
        design: dict[str, float],
        radii: tuple[float, float],
    ) -> Found:
        """The best with the whole numbers as they are in `design`."""
        search = _ContinuousSearch(self.trials, self._coordinates, limits, points, design, self._x)
        cut_short = False
        try:
            x = search.optimum(radii)
        except OutOfTimeError:
            cut_short = True
            x = search.best_seen()
        with contextlib.suppress(OutOfTimeError), overtime():
            x = search.within_design_constraints(x)
        trial = search.at(x)
        self._positions[id(trial)] = trial, x
        return Found(trial, cut_short, search.notes)


class _StalledError(Exception):
    pass


class _ContinuousSearch:
    def __init__(
        self,
        trials: Trials,
        coordinates: Coordinates,
        limits: Sequence[Limit],
        points: Points,
        design: dict[str, float],
        start: Array,
    ) -> None:
        self.notes: tuple[str, ...] = ()
        self._trials = trials
        self._coordinates = coordinates
        self._limits = limits
        self._points = points
        self._design = design
        self._start = start
        self._seen: dict[bytes, tuple[Trial, Array]] = {}
        # With no trial at all, there would be nothing to return.
        with overtime():
            self._level = self.at(start).objective

    def at(self, x: Array) -> Trial:
        key = x.tobytes()
        if key not in self._seen:
            check_time()
            design, terms = self._coordinates.decoded(self._design, x)
            trial = self._trials.tried(design, terms, self._limits, self._points)
            self._seen[key] = trial, x.copy()
            objective = figure(self._trials.model.sense * trial.objective)
            show_progress(f"trial {len(self._seen)}, objective {objective}")
        return self._seen[key][0]

    def best_seen(self) -> Array:
        """Constraints on the design count as any other here, since they can be mended."""
        return min(self._seen.values(), key=lambda pair: rank(pair[0])[1:])[1]

    def optimum(self, radii: tuple[float, float]) -> Array:
        x = self._start
        bounds = self._coordinates.bounds
        if not len(x):
            return x
        if not self._trials.has_freedom(self._design):
            x = self._by_slopes(np.clip(x, *bounds.T), radii[0])
            if self.at(x).meets_roughly:
                return x
        most_trials = _TRIALS_A_VARIABLE * (len(x) + 1)
        options = {
            "initial_tr_radius": radii[0],
            "final_tr_radius": radii[1],
            "feasibility_tol": HOLDS / 10,
            "maxfev": most_trials,
        }
        end = self._minimised(x, bounds, method="COBYQA", options=options)
        if end.nfev >= most_trials:
            self.notes = (f"The search stopped after {most_trials:,} trials, before it converged.",)
        return end.x if self.at(end.x).meets_roughly else self.best_seen()

    def within_design_constraints(self, x: Array) -> Array:
        """The optimisers trade every constraint against the others, but these ones are hard."""
        if not self.at(x).breaks_design_constraints:
            return x
        self.at(self._coordinates.projected(self._design, x))
        return min(self._seen.values(), key=lambda pair: rank(pair[0]))[1]

    def _minimised(self, start: Array, bounds: Array, **arguments: Any) -> Any:
        return minimize(
            lambda x: (self.at(x).objective - self._level) / self._coordinates.cost_unit,
            start,
            bounds=bounds,
            constraints=NonlinearConstraint(lambda x: self.at(x).slack, 0, np.inf),
            **arguments,
        )

    def _merit(self, x: Array) -> float:
        return self.at(x).objective / self._coordinates.cost_unit + self.at(x).shortfall

    def _by_slopes(self, x: Array, radius: float) -> Array:
        """SLSQP in a box that follows it. A long step could reach designs that never operate."""
        for _ in range(_MOST_BOXES):
            path = self._path_in_a_box(x, radius)
            x = min(path, key=lambda x: (rank(self.at(x))[1], self._merit(x)))
            if np.abs(x - path[0]).max() < 0.99 * radius:
                break
            radius *= 2
        return x

    def _path_in_a_box(self, start: Array, radius: float) -> list[Array]:
        path = [start]

        def watch(x: Array) -> None:
            path.append(x.copy())
            merits = np.minimum.accumulate([self._merit(each) for each in path])
            if len(path) > _PATIENCE and merits[-1 - _PATIENCE] - merits[-1] < _NO_GAIN:
                raise _StalledError

        box = np.clip([start - radius, start + radius], *self._coordinates.bounds.T).T
        options = _SLSQP | {"maxiter": 40 + 4 * len(start)}
        with contextlib.suppress(_StalledError):
            end = self._minimised(start, box, method="SLSQP", options=options, callback=watch)
            path.append(end.x)
        return path


def rank(trial: Trial) -> tuple[bool, float, float]:
    """Hard constraints come first, then the limits, and then the objective."""
    shortfall = 0.0 if trial.meets_roughly else trial.shortfall
    return trial.breaks_design_constraints, shortfall, trial.objective
