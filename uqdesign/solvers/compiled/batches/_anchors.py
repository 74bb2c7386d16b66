"""Solved points, from the nearest of which each new sample starts."""

import numpy as np

from uqdesign.solvers.compiled.batches._solver import BatchSolver
from uqdesign.solvers.compiled.batches._system import Iterates, columns
from uqdesign.statistics import ROUND_OFF
from uqdesign.support import Array

# Searching more of the rule's points would cost more than the better starts save.
_MOST_ANCHORS = 128
# Samples are compared with the anchors this many at a time, to stay in the processor's cache.
_SAMPLES_PER_BLOCK = 1024
# Nearly all walks that arrive at all take no more strides than this.
_SHORT_WALK_STRIDES = 4
# A walk may take this many strides where the caller asks to persist.
_LONG_WALK_STRIDES = 16


class Anchors:
    """Parameter values and the optima there, with one column per anchor."""

    def __init__(self, parameters: Array, iterates: Iterates) -> None:
        self.parameters = parameters
        self.iterates = iterates
        self._centre = parameters.mean(axis=1, keepdims=True)
        spread = parameters.std(axis=1, keepdims=True)
        # An infinite spread leaves a parameter that does not vary out of the distances.
        self._spread = np.where(spread > ROUND_OFF * np.abs(self._centre), spread, np.inf)
        standard = (parameters - self._centre) / self._spread
        # The anchor a nearest to p has the largest a·p − a·a/2, which is one matrix product.
        self._planes = np.vstack([standard, -(standard**2).sum(axis=0) / 2]).astype(np.float32)

    @classmethod
    def spread_over(cls, parameters: Array, x: Array) -> "Anchors":
        """Return anchors at a random choice of these optima, as yet without multipliers."""
        shuffled = np.random.default_rng(0).permutation(parameters.shape[1])
        chosen = np.sort(shuffled[:_MOST_ANCHORS])
        optima = Iterates(x, multipliers=x[:0])
        return cls(columns(parameters, chosen), optima[chosen])

    def near(self, parameters: Array) -> Iterates:
        """Return the optimum at each sample's nearest anchor."""
        return self.iterates[self.nearest(parameters)]

    def nearest(self, parameters: Array) -> Array:
        """Return the index of each sample's nearest anchor, measured in standard deviations."""
        standard = np.ones((len(self._planes), parameters.shape[1]), dtype=np.float32)
        standard[:-1] = (parameters - self._centre) / self._spread
        blocks = np.split(
            standard.T, range(_SAMPLES_PER_BLOCK, standard.shape[1], _SAMPLES_PER_BLOCK)
        )
        return np.concatenate([(block @ self._planes).argmax(axis=1) for block in blocks])

    def with_multipliers(self, batch: BatchSolver) -> tuple["Anchors", Array]:
        """Return these anchors with multipliers, and a mask of those that Newton steps confirm."""
        guesses = batch.guessed(self.parameters, self.iterates.x)
        found, accepted, _ = batch.newton(self.parameters, guesses)
        return Anchors(self.parameters, found), accepted

    def solve(self, batch: BatchSolver, parameters: Array, persist: bool) -> tuple[Iterates, Array]:
        """Return iterates for these samples, and a mask of those that are solved.

        Each sample takes Newton steps from its nearest anchor. If those stray, it walks from that
        anchor by continuation (`BatchSolver.walk`). With `persist`, every sample that fails does
        so, and may take more strides.
        """
        nearest = self.nearest(parameters)
        found, accepted, strayed = batch.from_optima(
            self.parameters, self.iterates, nearest, parameters
        )
        if persist:
            far = np.flatnonzero(~accepted)
            most_strides = _LONG_WALK_STRIDES
        else:
            far = np.flatnonzero(strayed)
            most_strides = _SHORT_WALK_STRIDES
        if len(far):
            origins = columns(self.parameters, nearest[far])
            targets = columns(parameters, far)
            found[far], accepted[far] = batch.walk(origins, found[far], targets, most_strides)
        return found, accepted

    def joined_by(self, batch: BatchSolver, scouts: Array, persist: bool = False) -> "Anchors":
        """Return these anchors, plus one at each parameter value in `scouts` that can be solved."""
        found, accepted = self.solve(batch, scouts, persist)
        parameters = np.hstack([self.parameters, scouts[:, accepted]])
        return Anchors(parameters, self.iterates.followed_by(found[accepted]))
