"""The rounds of a study: fit, find the best design, and run where its doubt costs most."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Limit, statistics_among
from uqdesign.methods.surrogate._coordinates import Coordinates
from uqdesign.methods.surrogate._next_runs import (
    Chooser,
    chances_of_binding,
    rivals,
    row_prices,
    screened,
)
from uqdesign.methods.surrogate._outlook import Forecaster
from uqdesign.methods.surrogate._runs import Runs
from uqdesign.methods.surrogate._search import Descent, Peak, merits
from uqdesign.problem import Task
from uqdesign.simulators import Emulator, Sample
from uqdesign.support import Array, assignments, figure, on_small_matrices, show_progress, time_left

# The runs in a batch: with few inputs, and with more than `_FEW_INPUTS`.
_BATCHES, _FEW_INPUTS = (4, 8), 8
# A long study takes larger batches: this share of its runs so far.
_SHARE_IN_A_BATCH = 0.08
# The positions that are screened in a round: without adapting controls, and with them.
_SCREENED = (128, 16)
# Where a descent is dear, only one round in this many also starts from the best of those.
_ROUNDS_FOR_A_NEW_START = 3
# With more coordinates than this, a descent is dear.
_FEW_COORDINATES = 5
# A start's prices and centres are scanned at these multiples of each of these distances.
_SCAN, _SCANS = np.array([0, *np.linspace(-1, 1, 12)]), (1.0, 0.15)
# In the cube: a position further than this from the best is another design.
_ANOTHER = 0.02
# Of the objective: a smaller regret is not worth more runs.
_LEAST_REGRET = 1e-3
# In the cost's sizes: what the objective counts as there, so that no offset matters much.
_OBJECTIVE_WITHIN = (0.1, 10.0)
# It must stay so small for this many rounds, in each of which new runs have tested it.
_CALM_ROUNDS = 3


class Round(NamedTuple):
    runs: int
    objective: float
    regret: float


class Study:
    """Designs are screened on the `coarse` sample, and descended on the `fine` one."""

    forecaster: Forecaster
    peak: Peak
    _surest: Array
    """The best position once its doubt counts against it."""

    def __init__(
        self,
        task: Task,
        limits: Sequence[Limit],
        runs: Runs,
        samples: tuple[Sample, Sample],
        is_on_a_table: bool,
        random: np.random.Generator,
    ) -> None:
        self.runs = runs
        self.rounds: list[Round] = []
        self.coarse, self.fine = samples
        self.hope = 0.0
        """The most that any rival is expected to improve on the best design."""
        self._doubt = 0.0
        self.is_settled = False
        self._task = task
        self._limits = limits
        self._is_on_a_table = is_on_a_table
        self._random = random
        self._adapts = bool(task.adapting_controls)
        steered = len(statistics_among(limits)) if self._adapts else 0
        self._coordinates = Coordinates(task.model, runs.space, steered)
        self._inputs = int(np.isnan(runs.pinned).sum()) + len(task.problem.inputs.names)

    def carry_out(self) -> None:
        runs, calm = self.runs, 0
        self._first_runs()
        while True:
            others = self._next_round(runs.fitted())
            scale = np.clip(abs(self.rounds[-1].objective), *self._objective_within())
            calm = calm + 1 if self._doubt < _LEAST_REGRET * scale else 0
            self.is_settled = calm >= _CALM_ROUNDS or (calm > 0 and not runs.left)
            if self.is_settled or not runs.left or not time_left():
                return
            others = others[: min(self._batch, runs.left) // 2]
            chooser = Chooser(self.forecaster, self.peak, runs.pinned, self._random)
            if not runs.add(chooser.runs(min(self._batch, runs.left), others), len(others)):
                # Every run that could matter has been made, as on a short table.
                self.is_settled = bool(time_left())
                return

    def _merit_in_doubt(self, peak: Peak) -> float:
        return peak.merit + self._doubt_at(peak) / self.forecaster.emulator.cost_size

    def _doubt_at(self, peak: Peak) -> float:
        """The price of each row's error, where it may bind, and of what any controls spare."""
        errors = self.forecaster.errors(peak.outlook, draws=16)[:, 0]
        prices = row_prices(peak, self.forecaster.emulator.cost_size)
        binding = chances_of_binding(peak.outlook.rows[:, 0], errors)
        fits, (_, prediction, _, weights) = self.forecaster.emulator.fits, peak.outlook
        paid = prediction.multipliers.items()
        for_misses = sum(fits[name].recent_miss * np.vdot(weights, each) for name, each in paid)
        return float(prices @ (binding * errors) + for_misses)

    @property
    def _batch(self) -> int:
        usual = _BATCHES[self._inputs > _FEW_INPUTS]
        return usual * max(round(_SHARE_IN_A_BATCH * len(self.runs.used) / usual), 1)

    def _objective_within(self) -> Array:
        return self.forecaster.emulator.cost_size * np.array(_OBJECTIVE_WITHIN)

    def _first_runs(self) -> None:
        runs = self.runs
        wanted = min(2 * self._inputs + 2, runs.most // 2)
        # Runs of one design say little of any other.
        free = [name for name in runs.space.of_variables.names if name not in self._task.fix]
        known = len({tuple(run.inputs[name] for name in free) for run in runs.used})
        count = min(wanted - (known if free else len(runs.used)), runs.left)
        show_progress("the first runs")
        if count > 0:
            runs.spread_out(count, self._random)
        enough = min(self._inputs + 2, runs.most // 2)
        while len(runs.succeeded) < enough and runs.left:
            if not runs.spread_out(min(self._batch, runs.left), self._random):
                return

    @on_small_matrices()
    def _next_round(self, emulator: Emulator) -> list[Array]:
        """Find the best position on these fits, and return its rivals."""
        forecaster = self.forecaster = Forecaster(
            self._task.model, self._limits, self._coordinates, emulator, self._is_on_a_table
        )
        descent = Descent(forecaster, self.fine)
        others: list[Array] = []
        cheapest = -np.inf
        if not self._coordinates.size:
            self.peak = descent.peak_from(np.empty(0))
        else:
            positions = self._coordinates.spread_out(_SCREENED[self._adapts], self._random)
            screening = screened(forecaster, positions, self.coarse)
            cheapest = (screening.rows[0] - screening.errors[0]).min()
            ranked = positions[np.argsort(merits(screening.rows, emulator.cost_size))]
            peaks = [descent.best_from(self._steered(start)) for start in self._starts(ranked)]
            surest = min(peaks, key=self._merit_in_doubt)
            self._surest = surest.position
            # A hopeful design is worth runs, but is not delivered without any.
            is_last = not (self.runs.left and time_left())
            self.peak = surest if is_last else min(peaks, key=lambda peak: peak.merit)
            others, self.hope = rivals(
                forecaster, self.peak, screening, self.coarse, self._batch // 2, self._random
            )
        objective = self._task.model.sense * float(self.peak.outlook.rows[0, 0])
        self._doubt = self._doubt_at(self.peak) + self.hope
        # A limit in doubt is worth runs even where it costs nothing, but makes no regret.
        at_stake = max(self.peak.outlook.rows[0, 0] - cheapest, 0.0) + self.hope
        own_error = forecaster.errors(self.peak.outlook, draws=16)[0, 0]
        regret = float(min(self._doubt, at_stake + own_error))
        self.rounds.append(Round(len(self.runs.used), objective, regret))
        values = self._coordinates.values(self.peak.position[None])[0]
        design = assignments(
            {name: values[name] for name in self._task.design if name in values}, 4
        )
        best = f"{figure(objective)} +/- {figure(self.rounds[-1].regret, 2)}"
        where = f" at {design}" if design else ""
        show_progress(f"{len(self.runs.used)} of {self.runs.most} runs, best {best}{where}")
        return others

    def _starts(self, ranked: Array) -> list[Array]:
        if not self.rounds:
            return list(ranked[: 1 if self._adapts else 3])
        is_dear = self._adapts or self._coordinates.size > _FEW_COORDINATES
        starts = [self.peak.position]
        if np.abs(self._surest - self.peak.position).max() > _ANOTHER:
            starts.append(self._surest)
        if is_dear and len(self.rounds) % _ROUNDS_FOR_A_NEW_START:
            return starts
        return [*starts, ranked[0]]

    def _steered(self, position: Array) -> Array:
        """Controls respond to a narrow range of prices, outside which a descent sees no slope."""
        cost_size = self.forecaster.emulator.cost_size
        for reach, k in itertools.product(_SCANS, self._coordinates.steerers[::-1]):
            line = np.tile(position, (len(_SCAN), 1))
            line[:, k] = np.clip(position[k] + reach * _SCAN, -1, 1)
            position = line[merits(self.forecaster.at(line, self.coarse).rows, cost_size).argmin()]
        return position
