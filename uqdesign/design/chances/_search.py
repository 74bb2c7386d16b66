"""Optimises the design, and the steering of the other limits, by trials alone.

A trial's figures have small kinks and flat stretches, on which finite differences fail. COBYQA's
trust region steps over them. Where operation has no freedom there are none, and SLSQP is quicker.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize, nnls

from uqdesign.criteria import LagrangianTerm, Limit, Probable
from uqdesign.design.chances._trial import ROOM_IN_A_UNIT, Trial, Trials
from uqdesign.model import bounds_of, names_of
from uqdesign.rules import Points
from uqdesign.support import Array, OutOfTimeError, figure, show_progress, time_left, untimed

# In units of each variable's magnitude: the trust region's first and last radius, from afar and
# from near by; and the step that finds the prices.
_FAR, _NEAR, _STEP = (0.25, 2e-3), (0.02, 2e-4), 5e-3
_SLSQP = {"eps": 1e-3, "ftol": 1e-5}
_TRIALS_A_VARIABLE, _MOST_NEIGHBOURS, _MOST_BOXES = 60, 60, 12
# SLSQP has stalled on the kinks if so many steps gain less than this share of the cost's size.
_PATIENCE, _NO_GAIN = 5, 2e-5
# Of a trial's room: a smaller shortfall is none, and a limit with less room than the second binds.
_HOLDS, _BINDS = 2e-3, 0.03


class _StalledError(Exception):
    pass


class DesignSearch:
    """`terms` steer the limits that are not on a probability, each at a price that is a guess."""

    def __init__(
        self,
        trials: Trials,
        points: Points,
        design: dict[str, float],
        terms: Sequence[tuple[LagrangianTerm, float, float]],
    ) -> None:
        self.trials, self.points, self._terms = trials, points, terms
        shared = trials.model.first_stage
        self._free = [v for v in shared if not v.integer and v.lower < v.upper]
        self._whole = [v for v in shared if v.integer]
        self._design = {v.name: float(design[v.name]) for v in shared}
        start = np.array([design[v.name] for v in self._free])
        self._units = np.minimum(
            np.maximum(np.abs(start), trials.sizes.of_variables(self._free)),
            np.ptp(bounds_of(self._free), axis=0),
        )
        steering = [[0.0, np.inf], [-np.inf, np.inf]] * len(terms)
        self._bounds = np.r_[(bounds_of(self._free) / self._units).T, np.reshape(steering, (-1, 2))]
        self._x = np.r_[start / self._units, np.ravel([(first, 0.0) for _, first, _ in terms])]
        self._near, self.cut_short = False, False
        self._where: dict[int, tuple[Trial, Array]] = {}

    def best(self, limits: Sequence[Limit]) -> Trial:
        """The cheapest trial that meets the limits or, if none does, the nearest to that."""
        found, self._x = self._continuous(
            limits, self._design, self._x, _NEAR if self._near else _FAR
        )
        tried = {tuple(self._design[v.name] for v in self._whole)}
        moves = [{v.name: step} for v in self._whole for step in (-1, 1)]
        moves += [{a.name: 1, b.name: -1} for a, b in itertools.permutations(self._whole, 2)]
        waiting = list(moves)
        while waiting and len(tried) < _MOST_NEIGHBOURS and time_left():
            move = waiting.pop(0)
            design = self._design | {name: self._design[name] + step for name, step in move.items()}
            key = tuple(design[v.name] for v in self._whole)
            if key in tried or not all(v.lower <= design[v.name] <= v.upper for v in self._whole):
                continue
            tried.add(key)
            other, x = self._continuous(limits, design, self._x, _FAR)
            if _rank(other) < _rank(found):
                found, self._x, self._design = other, x, design
                waiting = [{name: 2 * step for name, step in move.items()}, move, *moves]
        self._near, self._where[id(found)] = True, (found, self._x)
        return found

    def return_to(self, trial: Trial) -> None:
        self._x, self._design = self._where[id(trial)][1], trial.design

    def prices(self, limits: Sequence[Limit], found: Trial) -> list[float]:
        """What it would cost to tighten each limit by one unit, by the optimality conditions."""
        slopes, binding = [], np.flatnonzero(found.room < _BINDS)
        for j, (low, high) in enumerate(self._bounds):
            if low + _STEP < self._x[j] < high - _STEP and len(binding):
                step = _STEP * np.eye(len(self._x))[j]
                up, down = (self._trial(limits, self._design, self._x + s) for s in (step, -step))
                slopes.append(np.r_[up.objective - down.objective, (up.room - down.room)[binding]])
        multipliers = np.zeros(len(found.room))
        if slopes and len(binding):
            multipliers[binding] = nnls(np.array(slopes)[:, 1:], np.array(slopes)[:, 0])[0]
        # What a probability's room loses as its limit rises.
        shifts = np.array([isinstance(c, Probable) * c.allowed / 10 for c in limits])
        tighter = [c.moved_to(c.bound + s) if s else c for c, s in zip(limits, shifts, strict=True)]
        losses, prices = found.room - self._trial(tighter, self._design, self._x).room, []
        for k, limit in enumerate(limits):
            if isinstance(limit, Probable):
                on_it = found.room[k] > 0 and found.reached[k] < limit.bound + shifts[k]
                by_design = multipliers[k] * max(losses[k], 0.0) / (shifts[k] or math.inf)
                prices.append(found.prices.get(k, 0.0) * on_it + by_design)
            else:
                prices.append(ROOM_IN_A_UNIT * multipliers[k] / limit.unit(self.trials.scales[k]))
        return prices

    def _continuous(
        self,
        limits: Sequence[Limit],
        design: dict[str, float],
        x: Array,
        radii: tuple[float, float],
    ) -> tuple[Trial, Array]:
        seen: dict[bytes, tuple[Trial, Array]] = {}

        def at(x: Array) -> Trial:
            if (key := x.tobytes()) not in seen:
                if seen and not time_left():
                    raise OutOfTimeError
                seen[key] = self._trial(limits, design, x), x.copy()
                objective = figure(self.trials.model.sense * seen[key][0].objective)
                show_progress(f"trial {len(seen)}, objective {objective}")
            return seen[key][0]

        level, unit = at(x).objective, self.trials.sizes.cost
        if not len(x):
            return at(x), x
        search = partial(
            minimize,
            lambda x: (at(x).objective - level) / unit,
            bounds=self._bounds,
            constraints=NonlinearConstraint(lambda x: at(x).room, 0, np.inf),
        )
        try:
            if not self.trials.has_freedom(design):
                x = self._by_slopes(search, at, np.clip(x, *self._bounds.T), radii[0])
                if meets(at(x)):
                    return at(x), x
            options = {"initial_tr_radius": radii[0], "final_tr_radius": radii[1]}
            options |= {"feasibility_tol": _HOLDS / 10, "maxfev": _TRIALS_A_VARIABLE * (len(x) + 1)}
            last = search(x, method="COBYQA", options=options).x
        except OutOfTimeError:
            self.cut_short, last = True, x
        if meets(at(last)) and not self.cut_short:
            return at(last), last
        return min(seen.values(), key=lambda pair: _rank(pair[0]))

    def _by_slopes(
        self, search: Callable[..., Any], at: Callable[[Array], Trial], x: Array, radius: float
    ) -> Array:
        """SLSQP in a box that follows it. A long step could reach designs that never operate."""
        path = [x]

        def merit(x: Array) -> float:
            return at(x).objective / self.trials.sizes.cost + np.maximum(-at(x).room, 0).sum()

        def watch(x: Array) -> None:
            path.append(x.copy())
            merits = np.minimum.accumulate([merit(each) for each in path])
            if len(path) > _PATIENCE and merits[-1 - _PATIENCE] - merits[-1] < _NO_GAIN:
                raise _StalledError

        for _ in range(_MOST_BOXES):
            path[:], box = [x], np.clip([x - radius, x + radius], *self._bounds.T).T
            with contextlib.suppress(_StalledError):
                options = _SLSQP | {"maxiter": 40 + 4 * len(x)}
                end = search(x, method="SLSQP", bounds=box, options=options, callback=watch)
                path.append(end.x)
            x = min(path, key=lambda x: (_rank(at(x))[0], merit(x)))
            if np.abs(x - path[0]).max() < 0.99 * radius:
                break
            radius *= 2
        return x

    def _trial(self, limits: Sequence[Limit], design: dict[str, float], x: Array) -> Trial:
        values, steering = np.split(np.clip(x, *self._bounds.T), [len(self._free)])
        values = np.clip(values * self._units, *bounds_of(self._free))
        terms = tuple(
            term.scaled(factor, shift * spread)
            for (term, _, spread), (factor, shift) in zip(
                self._terms, steering.reshape(-1, 2).tolist(), strict=True
            )
            if factor > 0
        )
        with untimed():
            return self.trials.tried(
                design | dict(zip(names_of(self._free), values.tolist(), strict=True)),
                terms,
                limits,
                self.points,
            )


def meets(trial: Trial) -> bool:
    return bool((trial.room > -_HOLDS).all())


def _rank(trial: Trial) -> tuple[float, float]:
    return 0.0 if meets(trial) else float(np.maximum(-trial.room, 0).sum()), trial.objective
