"""The runs of one study, and the surrogate that is fitted to them.

A study numbers its runs. If the log has one of that number, it is taken in place of a new one. So a
study that is resumed goes the same way, and pays for nothing again.
"""

from collections import defaultdict

import numpy as np
from scipy.special import ndtri

from uqdesign.errors import SolveError
from uqdesign.problem import Task
from uqdesign.simulators import (
    CRASHES,
    DESIGN,
    Emulator,
    Fit,
    Goal,
    Run,
    Space,
    better_at_the_edge,
    crash_classifier,
)
from uqdesign.support import Array, check_time, on_small_matrices, plural, time_left

# The first runs take the parameters at this many times their spread, up to this probability.
_FIRST_SPREAD, _FIRST_TAIL = 1.5, 0.005
# Every warp is tried afresh whenever the runs have grown by this factor.
_GROWTH = 1.45
# No fit is made to fewer runs that succeeded.
_FEWEST = 3
# A normal variable's standard deviation is this many median absolute deviations.
_DEVIATIONS = 1.48


class Runs:
    def __init__(self, task: Task, goal: Goal, study: str, most: int | None, more: int) -> None:
        """It may use the `most` runs in all or, if that is None, make so many `more`."""
        self._task = task
        self._goal = goal
        self._study = study
        self._simulator = task.problem.model
        self.space = Space.of(self._simulator, task.problem.inputs)
        earlier, self._logged = self._simulator.runs_for_a_fit(study)
        self.most = len(earlier) + more if most is None else most
        self.passed_over = max(len(earlier) - self.most, 0)
        self.used: list[Run] = earlier[self.passed_over :]
        self.forecasts: list[tuple[str, float, float]] = []
        self._asked = 0
        self._fits: dict[str, Fit] = {}
        """The last regression of each quantity."""
        self._fitted_afresh_at = 0
        self._misses: dict[str, list[tuple[float, float]]] = defaultdict(list)
        names = self.space.of_variables.names
        self.pinned = np.array([task.model.pinned.get(name, np.nan) for name in names], float)

    @property
    def left(self) -> int:
        return self.most - len(self.used)

    @property
    def succeeded(self) -> list[Run]:
        return [run for run in self.used if not run.error]

    def features_of(self, runs: list[Run]) -> Array:
        names = self.space.names
        return self.space.features(np.array([[run.inputs[n] for n in names] for run in runs]))

    def spread_out(self, count: int, random: np.random.Generator) -> int:
        """Run a Latin hypercube."""
        from scipy.stats import qmc

        inputs, space = self._task.problem.inputs, self.space.of_variables
        cube = qmc.LatinHypercube(space.variables + inputs.dimension, rng=random).random(count)
        variables = space.snapped(space.values(2 * cube[:, : space.variables] - 1))
        variables = np.where(np.isnan(self.pinned), variables, self.pinned)
        scores = ndtri(cube[:, space.variables :].clip(_FIRST_TAIL, 1 - _FIRST_TAIL))
        return self.add(np.c_[variables, inputs.from_scores(_FIRST_SPREAD * scores)])

    def add(self, rows: Array, tests_from: int = 0) -> int:
        """Run these, and return how many were new. The later ones test the last fits."""
        rows = rows[: self.left]
        numbers = range(self._asked, self._asked + len(rows))
        self._asked += len(rows)
        missing = [k for k, number in enumerate(numbers) if number not in self._logged]
        labels = [numbers[k] for k in missing]
        made = self._simulator.run(self.space.names, rows[missing], DESIGN, self._study, labels)
        self._logged |= dict(zip(labels, made, strict=False))
        before = len(self.used)
        for k, number in enumerate(numbers):
            run = self._logged.get(number)
            if run is not None and all(run.inputs != other.inputs for other in self.used):
                self.used.append(run)
                self._test_by(run, is_at_the_best=k >= tests_from)
        return len(self.used) - before

    @on_small_matrices()
    def fitted(self) -> Emulator:
        goal, runs = self._goal, self.succeeded
        if len(runs) < _FEWEST:
            check_time()
            raise SolveError(
                f"Only {len(runs)} of the simulator's {plural(len(self.used), 'run')} succeeded, "
                "which is too few to design on. Its table `runs` has their errors. Narrow the "
                "variables' ranges, or allow more runs."
            )
        afresh = len(runs) >= _GROWTH * self._fitted_afresh_at and bool(time_left())
        if afresh:
            self._fitted_afresh_at = len(runs)
        features = self.features_of(runs)
        costs, fits = np.zeros(len(runs)), {}
        for name in goal.quantities:
            values = np.array([goal.value_of(name, run.inputs | run.outputs) for run in runs])
            edge, only_the_edge = goal.edge_of(name), name not in goal.averaged
            fit = Fit.best(features, values, edge, only_the_edge, self._fits.get(name), afresh)
            fits[name] = self._fits[name] = fit.tested_by(self._misses[name])
            if only_the_edge and edge is not None:
                fits[name] = better_at_the_edge(fits[name], values, edge)
            costs += goal.cost_of(name, values)
        if len(runs) < len(self.used):
            succeeded = np.array([not run.error for run in self.used])
            fits[CRASHES] = crash_classifier(self.features_of(self.used), succeeded)
        # Later runs gather about the best design, so the first say most about the cost's range.
        costs = costs[: 2 * len(self.space.names) + 2]
        spread = _DEVIATIONS * np.median(np.abs(costs - np.median(costs))) or costs.std()
        adapting = [self.space.names.index(name) for name in self._task.adapting_controls]
        cost_size = float(spread or abs(costs[0]) or 1.0)
        return Emulator(self.space, goal, fits, np.array(adapting, int), cost_size)

    def _test_by(self, run: Run, is_at_the_best: bool) -> None:
        features = self.features_of([run])[0]
        for name in self._goal.quantities if self._fits and not run.error else ():
            fit, value = self._fits[name], self._goal.value_of(name, run.inputs | run.outputs)
            forecast = fit.value_of(fit.process.predict(features[None]))[0]
            self.forecasts.append((name, float(forecast), value))
            if is_at_the_best:
                self._misses[name].append(fit.miss_at(features, value))
