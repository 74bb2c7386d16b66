"""What may still come, given what is known at some stage: the paths that a decision looks ahead on.

They depend on nothing that is learnt later, which is why the policy cannot see ahead.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from uqdesign.rules import Copula
from uqdesign.support import Array, Stream, generator
from uqdesign.uncertainty import Inputs, Scenarios, Uncertainty

# The most paths: with one more stage to learn in, with two, and with more.
_MOST_PATHS = (32, 64, 16)
# With two stages to come, each branch of the first has this many of its own.
_SECOND_BRANCHES = 4
# The paths of a table are spread over the residuals of this many times as many similar rows.
_SIMILAR = 4
# A table beside distributions becomes a table of this many paths.
_DRAWN = 2048
# The ridge's penalty is whichever of these best forecasts each row from the others.
_PENALTIES = np.geomspace(1e-3, 1e2, 11)


class Futures(Protocol):
    nodes: Array
    """By stage and path. The paths are equally likely."""

    def paths(self, parameters: Array) -> Array:
        """By sample, path and parameter. Only the columns that are known are read."""


def futures_of(inputs: Inputs, stages: Array, now: int, last: int, most: int) -> Futures:
    """On at most so many paths. `stages` are those at which the parameters are learnt."""
    if isinstance(inputs, Uncertainty) or stages.max() <= now:
        return _Conditional(inputs, stages, now, last, most)
    table = inputs.unreduced if isinstance(inputs, Scenarios) else Scenarios(inputs.sample(_DRAWN))
    return _Recorded(table, stages, now, last, min(most, _MOST_PATHS[-1]))


def _nodes(stages: Array, now: int, last: int, paths: int, second: int = 1) -> Array:
    nodes = np.zeros((last + 1, paths), int)
    coming = np.unique(stages[stages > now]).tolist()
    for stage, together in zip(coming, (second, 1), strict=False):
        nodes[stage:] = np.arange(paths) // together
    return nodes


class _Conditional:
    """Each innovation takes the middles of equally likely slices, in an order of its own."""

    def __init__(self, inputs: Inputs, stages: Array, now: int, last: int, most: int) -> None:
        coming = len(np.unique(stages[stages > now]))
        count = min(most, _MOST_PATHS[min(coming, len(_MOST_PATHS)) - 1]) if coming else 1
        second = _SECOND_BRANCHES if count == _MOST_PATHS[1] else 1
        self.nodes = _nodes(stages, now, last, count, second)
        self._now, self._later = now, np.flatnonzero(stages > now)
        self._copula = (
            Copula(inputs, stages) if coming and isinstance(inputs, Uncertainty) else None
        )
        random = generator(0, Stream.POLICY, now)
        self._innovations = np.zeros((count, len(stages)))
        for j in self._later:
            nodes = self.nodes[stages[j]]
            slices = nodes.max() + 1
            order = random.permutation(slices)
            if slices > 1 + self.nodes[stages[j] - 1].max() > 1:
                # Each parent's own branches span the whole range.
                within = [random.permutation(second) for _ in range(slices // second)]
                ranks = np.repeat(random.permutation(slices // second), second)
                order = np.concatenate(within) * (slices // second) + ranks
            self._innovations[:, j] = ndtri((order[nodes] + 0.5) / slices)

    def paths(self, parameters: Array) -> Array:
        paths = np.repeat(parameters[:, None], len(self._innovations), axis=1)
        if self._copula is not None:
            known = self._copula.innovations(parameters, self._now)
            innovations = (known[:, None] if known.any() else 0.0) + self._innovations
            paths[:, :, self._later] = self._copula.values(innovations, self._later)
        return paths


class _Ridge(NamedTuple):
    slopes: Array
    forecasts: Array
    residuals: Array
    """Of each row, from the others."""


class _Recorded:
    """A ridge forecast, plus its residuals on rows whose forecast was much the same."""

    def __init__(self, table: Scenarios, stages: Array, now: int, last: int, count: int) -> None:
        possible = table.probabilities > 0
        self._rows = table.table.to_numpy()[possible]
        self._weights = table.probabilities[possible]
        self._count = min(count, len(self._rows))
        self.nodes = _nodes(stages, now, last, self._count)
        self._known, self._later = stages <= now, stages > now
        self._mean = self._weights @ self._rows
        spread = np.sqrt(self._weights @ (self._rows - self._mean) ** 2)
        self._spread = np.where(np.ptp(self._rows, axis=0) > 0, spread, 1.0)

    def paths(self, parameters: Array) -> Array:
        ridge, later = self._ridge, self._later
        known = self._standardised(parameters)[:, self._known]
        forecasts = np.einsum("ij,jk->ik", known, ridge.slopes)
        distances = (ridge.forecasts**2).sum(axis=1) - 2 * forecasts @ ridge.forecasts.T
        similar = np.argsort(distances, axis=1, kind="stable")[:, : _SIMILAR * self._count]
        order = np.argsort(ridge.residuals.sum(axis=1)[similar], axis=1, kind="stable")
        similar = np.take_along_axis(similar, order, axis=1)
        reached = np.cumsum(self._weights[similar], axis=1)
        levels = reached[:, -1:] * (np.arange(self._count) + 0.5) / self._count
        chosen = np.take_along_axis(similar, (reached[:, None] < levels[:, :, None]).sum(axis=2), 1)
        values = self._mean[later] + self._spread[later] * (
            forecasts[:, None] + ridge.residuals[chosen]
        )
        paths = np.repeat(parameters[:, None], self._count, axis=1)
        paths[:, :, later] = np.clip(values, self._rows.min(0)[later], self._rows.max(0)[later])
        return paths

    def _standardised(self, parameters: Array) -> Array:
        return (parameters - self._mean) / self._spread

    @cached_property
    def _ridge(self) -> _Ridge:
        scores, roots = self._standardised(self._rows), np.sqrt(self._weights)[:, None]
        known, later = scores[:, self._known], scores[:, self._later]
        left, sizes, right = np.linalg.svd(roots * known, full_matrices=False)
        fits = []
        for penalty in _PENALTIES:
            slopes = right.T * (sizes / (sizes**2 + penalty)) @ left.T @ (roots * later)
            leverage = left**2 @ (sizes**2 / (sizes**2 + penalty))
            forecasts = known @ slopes
            fits.append(_Ridge(slopes, forecasts, (later - forecasts) / (1 - leverage[:, None])))
        return min(fits, key=lambda fit: self._weights @ (fit.residuals**2).sum(axis=1))
