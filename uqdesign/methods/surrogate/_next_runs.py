"""Chooses the runs that do most to lower the regret.

An error costs the price of its row times its influence there. Each run is the one that removes most
of that cost, at the best design or at a rival that may yet beat it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from uqdesign.methods.surrogate._outlook import Forecaster, Outlook, drawn
from uqdesign.methods.surrogate._search import Peak
from uqdesign.simulators import CRASHES, Sample
from uqdesign.support import Array, on_small_matrices
from uqdesign.surrogates import Kriging

# In the cube: the nearest and the furthest that rivals are drawn from the best position.
_RIVALS_FROM = (0.02, 0.5)
# Rivals nearer than about this to one another would teach the same.
_APART = 0.2
# Of the cost's size: a rival that promises less is not worth a run.
_LEAST_PROMISE = 5e-4
# The samples for each influence: at the best position, and at a rival.
_TARGETS, _TARGETS_OF_A_RIVAL = 48, 16
# In features: runs scatter this far about the best design, so that they show its slopes.
_SCATTER = 0.04
# Each run is chosen from this many.
_CANDIDATES = 120
# A margin within this of its limit counts as binding, since the optimum may yet move.
_NEAR = 0.02
# A row that is less likely than this to bind gets no runs.
_LEAST_CHANCE = 1e-3


class Screening(NamedTuple):
    positions: Array
    rows: Array
    errors: Array


class _Targets(NamedTuple):
    """Where a quantity's error matters."""

    quantity: str
    features: Array
    parameters: Array
    stake: float
    """The cost of one score of error at each."""


def screened(forecaster: Forecaster, positions: Array, sample: Sample) -> Screening:
    outlook = forecaster.at(positions, sample)
    return Screening(positions, outlook.rows, forecaster.errors(outlook, draws=3))


def row_prices(peak: Peak, cost_size: float) -> Array:
    """What a unit of each row would cost to make up, were it binding."""
    steepness = np.linalg.norm(peak.slopes, axis=1)
    gain = max(steepness[0], _NEAR * cost_size)
    return np.r_[1.0, gain / np.maximum(steepness[1:], _NEAR)]


def chances_of_binding(rows: Array, errors: Array) -> Array:
    return np.r_[1.0, 2 * ndtr(-np.maximum(rows[1:] - _NEAR, 0) / (2 * errors[1:]))]


def rivals(
    forecaster: Forecaster,
    peak: Peak,
    screening: Screening,
    coarse: Sample,
    count: int,
    random: np.random.Generator,
) -> tuple[list[Array], float]:
    """The positions of most expected improvement on the best, and the greatest such improvement."""
    size, cost_size = len(screening.positions), forecaster.emulator.cost_size
    distances = np.r_[0.0, np.geomspace(*_RIVALS_FROM, size - 1)][:, None]
    around = peak.position + distances * random.standard_normal((size, len(peak.position)))
    near = screened(forecaster, forecaster.coordinates.snapped(around), coarse)
    positions = np.vstack([near.positions, screening.positions])
    rows, errors = np.c_[near.rows, screening.rows], np.c_[near.errors, screening.errors]
    # The coarse sample errs alike at all positions.
    exact = peak.outlook.rows
    rows = rows + (exact - rows[:, :1])
    log_feasible = log_ndtr(rows[1:] / errors[1:]).sum(axis=0)
    lead = np.clip((rows[0, 0] - rows[0]) / errors[0], -30, None)
    density = np.exp(-(np.minimum(lead, 30) ** 2) / 2) / np.sqrt(2 * np.pi)
    promise = errors[0] * (lead * ndtr(lead) + density) * np.exp(log_feasible)
    if (exact[1:] < -_NEAR / 2).any():
        # Nothing is known to be feasible, so that comes first.
        promise = cost_size * np.exp(log_feasible - log_feasible.max())
    promise[(positions == positions[0]).all(axis=1)] = 0.0
    most = float(promise.max())
    chosen: list[Array] = []
    while len(chosen) < count and promise.max() > _LEAST_PROMISE * cost_size:
        chosen.append(positions[promise.argmax()])
        promise = promise * -np.expm1(-((positions - chosen[-1]) ** 2).sum(axis=1) / _APART**2 / 2)
    return chosen, most


class Chooser:
    """`pinned` has the value of each variable that no run may move, and NaN for the others."""

    def __init__(
        self, forecaster: Forecaster, peak: Peak, pinned: Array, random: np.random.Generator
    ) -> None:
        self._forecaster = forecaster
        self._emulator = forecaster.emulator
        self._peak = peak
        self._pinned = pinned
        self._random = random
        self._prices = row_prices(peak, self._emulator.cost_size)
        self._chosen = np.empty((0, len(self._emulator.space.names)))

    @on_small_matrices()
    def runs(self, count: int, rivals: Sequence[Array]) -> Array:
        """One for each rival, and the rest for the best design. Each is a row of real values."""
        for position in rivals:
            outlook = self._forecaster.at(position[None], self._peak.outlook.sample)
            self._choose(self._targets(outlook, _TARGETS_OF_A_RIVAL, 0.0), 1)
        targets = self._targets(self._peak.outlook, _TARGETS, _SCATTER)
        self._choose(targets, count - len(self._chosen))
        return self._chosen

    def _targets(self, outlook: Outlook, count: int, scatter: float) -> list[_Targets]:
        space, prediction = self._emulator.space, outlook.prediction
        binding = chances_of_binding(outlook.rows[:, 0], self._forecaster.errors(outlook, 4)[:, 0])
        everywhere = prediction.features(np.arange(len(outlook.sample.weights))[None])
        found = []
        for row, quantity, weights, on_an_edge in self._forecaster.influences(outlook):
            total = float(np.abs(weights).sum())
            if binding[row] < _LEAST_CHANCE:
                continue
            if on_an_edge:
                weights = self._possibly_on_the_edge(outlook, row, quantity, weights, everywhere)
                total = max(total, float(weights.sum()))
            if not total > 0:
                continue
            samples = drawn(weights, count)[0][0]
            variables = everywhere[samples, : space.variables]
            variables = variables + scatter * self._random.standard_normal(variables.shape)
            values = space.of_variables.snapped(space.of_variables.values(variables))
            values = np.where(np.isnan(self._pinned), values, self._pinned)
            rows = np.c_[values, outlook.sample.parameters[samples]][:, : len(space.names)]
            stake = self._prices[row] * binding[row] * total / count
            found.append(_Targets(quantity, space.features(rows), rows, stake))
        return found

    def _possibly_on_the_edge(
        self, outlook: Outlook, row: int, quantity: str, band: Array, features: Array
    ) -> Array:
        """Weights for every sample at which this quantity could decide a row, given its error."""
        emulator, prediction = self._emulator, outlook.prediction
        margins, shares = prediction.events[row - 1]
        level, margins = outlook.rows[row, 0], margins[0]
        own = margins
        if not len(emulator.adapting):
            kept = [m for m in emulator.events[row - 1] if m.quantity == quantity]
            own = np.min([emulator.margin(m, prediction.scores)[0] for m in kept], axis=0)
        width = band[0] @ (margins - level) ** 2 / max(band.sum(), 1e-12)
        doubt = np.sqrt(emulator.fits[quantity].error(features) ** 2 + width)

        def density(of: Array) -> Array:
            return outlook.sample.weights * np.exp(
                -np.minimum(((of - level) / doubt) ** 2, 1e3) / 2
            )

        weights = density(own) / doubt
        if len(emulator.adapting):
            weights = weights * shares[quantity][0]
        return weights[None] / max((density(margins) / doubt).sum(), weights.sum())

    def _choose(self, targets: list[_Targets], count: int) -> None:
        """Greedily. Each run conditions the covariances for the next, whatever it will give."""
        if not targets:
            return
        space, fits = self._emulator.space, self._emulator.fits
        offered = np.vstack([each.parameters for each in targets])
        offered = np.unique(offered, axis=0)
        offered = offered[self._random.permutation(len(offered))[:_CANDIDATES]]
        rows, earlier = np.vstack([self._chosen, offered]), len(self._chosen)
        features, size = space.features(rows), len(rows)
        covariances = [
            fits[each.quantity].process.covariance(np.vstack([features, each.features]))
            for each in targets
        ]
        noises = [_noise_of_a_run(fits[each.quantity].process) for each in targets]
        worth = np.ones(size)
        if CRASHES in fits:
            # A crash teaches only the classifier.
            succeeds = ndtr(fits[CRASHES].process.predict(features) / fits[CRASHES].error(features))
            worth = np.minimum(3 * succeeds + 0.05, 1.0)
        taken: list[int] = []
        for step in range(min(earlier + count, size)):
            gains = np.zeros(size)
            for each, covariance, noise in zip(targets, covariances, noises, strict=True):
                variances = np.maximum(covariance.diagonal(), 0.0)
                removed = covariance[:size, size:] ** 2 / (variances[:size, None] + noise)
                left = np.sqrt(np.maximum(variances[size:] - removed, 0.0))
                saved = (np.sqrt(variances[size:]) - left).sum(axis=1)
                gains += each.stake * np.sqrt(fits[each.quantity].variance) * saved
            gains *= worth
            gains[taken] = -1.0
            k = step if step < earlier else int(gains.argmax())
            taken.append(k)
            for covariance, noise in zip(covariances, noises, strict=True):
                column = covariance[k].copy()
                covariance -= np.outer(column, column) / (max(column[k], 0.0) + noise)
        self._chosen = rows[taken]


def _noise_of_a_run(process: Kriging) -> float:
    """That of the runs which count most, which are those nearest to a limit."""
    return float(np.quantile(process.noises, 0.125)) / 2 + 1e-13
