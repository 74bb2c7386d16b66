"""Solved points, from the nearest of which each new sample starts."""

import numpy as np

from uqdesign.solvers.compiled._batch import BatchSolver
from uqdesign.support import Array

_MOST = 128


class Anchors:
    """Parameters and states, a column an anchor."""

    def __init__(self, parameters: Array, states: Array) -> None:
        self._parameters, self._states = parameters, states
        self._centre = parameters.mean(axis=1, keepdims=True)
        spread = parameters.std(axis=1, keepdims=True)
        self._spread = np.where(spread > 1e-12 * np.abs(self._centre), spread, np.inf)
        standard = (parameters - self._centre) / self._spread
        # The nearest anchor a has the largest a·p − a·a/2.
        self._planes = np.vstack([standard, -(standard**2).sum(axis=0) / 2]).astype(np.float32)

    @classmethod
    def spread_over(cls, parameters: Array, states: Array) -> "Anchors":
        """Some of these points: searching more would cost more than the better starts save."""
        count = parameters.shape[1]
        chosen = np.sort(np.random.default_rng(0).permutation(count)[:_MOST])
        return cls(parameters[:, chosen], states[:, chosen])

    def states_near(self, parameters: Array) -> Array:
        standard = np.ones((len(self._planes), parameters.shape[1]), dtype=np.float32)
        standard[:-1] = (parameters - self._centre) / self._spread
        blocks = np.split(standard.T, range(1024, standard.shape[1], 1024))
        nearest = np.concatenate([(block @ self._planes).argmax(axis=1) for block in blocks])
        return self._states.take(nearest, axis=1)

    def solved(self, batch: BatchSolver, scouts: Array | None) -> "Anchors":
        """These anchors with their multipliers, joined by the scouts that can be solved."""
        guesses = batch.guessed_states(self._parameters, self._states)
        states, accepted = batch.solve(self._parameters, guesses)
        anchors = Anchors(self._parameters, np.where(accepted, states, guesses))
        if scouts is None:
            return anchors
        more = np.ascontiguousarray(scouts.T)
        states, accepted = batch.solve(more, anchors.states_near(more))
        return Anchors(
            np.hstack([self._parameters, more[:, accepted]]),
            np.hstack([anchors._states, states[:, accepted]]),
        )
