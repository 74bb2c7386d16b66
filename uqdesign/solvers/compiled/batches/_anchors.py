"""Solved points, from the nearest of which each new sample starts."""

import numpy as np

from uqdesign.solvers.compiled.batches._solver import BatchSolver
from uqdesign.solvers.compiled.batches._system import Iterates, columns
from uqdesign.statistics import ROUND_OFF
from uqdesign.support import Array

# Searching more of the rule's points would cost more than the better starts save.
_MOST = 128
# Samples are compared with the anchors this many at a time, to stay in the processor's cache.
_BLOCK = 1024
# In strides. Nearly all walks that arrive at all take no more than the short one.
_SHORT_WALK, _LONG_WALK = 4, 16


class Anchors:
    """Parameters and iterates, a column an anchor."""

    def __init__(self, parameters: Array, iterates: Iterates) -> None:
        self.parameters, self.iterates = parameters, iterates
        self._centre = parameters.mean(axis=1, keepdims=True)
        spread = parameters.std(axis=1, keepdims=True)
        self._spread = np.where(spread > ROUND_OFF * np.abs(self._centre), spread, np.inf)
        standard = (parameters - self._centre) / self._spread
        # The nearest anchor a has the largest a·p − a·a/2.
        self._planes = np.vstack([standard, -(standard**2).sum(axis=0) / 2]).astype(np.float32)

    @classmethod
    def spread_over(cls, parameters: Array, x: Array) -> "Anchors":
        """Some of these optima, as yet without multipliers."""
        chosen = np.sort(np.random.default_rng(0).permutation(parameters.shape[1])[:_MOST])
        return cls(columns(parameters, chosen), Iterates(x, x[:0])[chosen])

    def near(self, parameters: Array) -> Iterates:
        return self.iterates[self.nearest(parameters)]

    def nearest(self, parameters: Array) -> Array:
        standard = np.ones((len(self._planes), parameters.shape[1]), dtype=np.float32)
        standard[:-1] = (parameters - self._centre) / self._spread
        blocks = np.split(standard.T, range(_BLOCK, standard.shape[1], _BLOCK))
        return np.concatenate([(block @ self._planes).argmax(axis=1) for block in blocks])

    def with_multipliers(self, batch: BatchSolver) -> tuple["Anchors", Array]:
        """And which of them Newton steps confirm."""
        guesses = batch.guessed(self.parameters, self.iterates.x)
        found, accepted, _ = batch.newton(self.parameters, guesses)
        return Anchors(self.parameters, found), accepted

    def solve(self, batch: BatchSolver, parameters: Array, persist: bool) -> tuple[Iterates, Array]:
        """Newton steps from the nearest anchor, and which samples they solve.

        Where they stray or, to `persist`, wherever they fail, a walk from that anchor follows.
        """
        nearest = self.nearest(parameters)
        found, accepted, strayed = batch.from_optima(
            self.parameters, self.iterates, nearest, parameters
        )
        if len(far := np.flatnonzero(~accepted if persist else strayed)):
            origins = columns(self.parameters, nearest[far])
            found[far], accepted[far] = batch.walk(
                origins,
                found[far],
                columns(parameters, far),
                _LONG_WALK if persist else _SHORT_WALK,
            )
        return found, accepted

    def joined_by(self, batch: BatchSolver, scouts: Array, persist: bool = False) -> "Anchors":
        """These anchors, and those of some more parameter values that can be solved."""
        found, accepted = self.solve(batch, scouts, persist)
        parameters = np.hstack([self.parameters, scouts[:, accepted]])
        return Anchors(parameters, self.iterates.followed_by(found[accepted]))
