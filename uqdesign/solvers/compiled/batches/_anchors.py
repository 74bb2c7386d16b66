"""Solved points, from the nearest of which each new sample starts."""

import numpy as np

from uqdesign.solvers.compiled.batches._newton import Batch
from uqdesign.solvers.compiled.batches._polynomial import PolynomialStarts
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
# Where many samples would walk, this many go first.
_FIRST_WALKERS = 32
# If fewer of those arrive, the rest are likely to be inoperable too, and do not set out.
_FEWEST_ARRIVALS = 4
# In sizes of a variable: a polynomial's start that lies further from the nearest anchor is an
# extrapolation, and could be in another valley.
_FURTHEST_START = 1.0


class Anchors:
    """Parameter values and the optima there, with one column per anchor."""

    def __init__(self, parameters: Array, iterates: Iterates) -> None:
        self.parameters = parameters
        self.iterates = iterates
        self._centre = parameters.mean(axis=1, keepdims=True)
        spread = parameters.std(axis=1, keepdims=True)
        # An infinite spread leaves a parameter that does not vary out of the distances.
        self._spread = np.where(spread > ROUND_OFF * np.abs(self._centre), spread, np.inf)
        self._polynomial: PolynomialStarts | None = None
        standard = self._scores(parameters)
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
        standard[:-1] = self._scores(parameters)
        blocks = np.split(
            standard.T, range(_SAMPLES_PER_BLOCK, standard.shape[1], _SAMPLES_PER_BLOCK)
        )
        return np.concatenate([(block @ self._planes).argmax(axis=1) for block in blocks])

    def _scores(self, parameters: Array) -> Array:
        return (parameters - self._centre) / self._spread

    def fit_starts(self, batch: BatchSolver) -> None:
        """From now on, start samples from a polynomial, if that beats the nearest anchor."""
        x = self.iterates.x
        scores = self._scores(self.parameters)
        closeness = scores.T @ self._planes[:-1] + self._planes[-1]
        np.fill_diagonal(closeness, -np.inf)
        from_neighbours = x - columns(x, closeness.argmax(axis=1))
        polynomial = PolynomialStarts(scores, self.iterates, batch.constraints)
        if polynomial.beat(from_neighbours):
            self._polynomial = polynomial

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
        found, accepted, strayed = self._by_newton(batch, parameters, self.iterates[nearest])
        if persist:
            far = np.flatnonzero(~accepted)
            most_strides = _LONG_WALK_STRIDES
        else:
            far = np.flatnonzero(strayed)
            most_strides = _SHORT_WALK_STRIDES
        for group in np.split(far, [_FIRST_WALKERS]) if len(far) > 2 * _FIRST_WALKERS else [far]:
            if len(group):
                origins = columns(self.parameters, nearest[group])
                targets = columns(parameters, group)
                walked = batch.walk(origins, found[group], targets, most_strides)
                found[group], accepted[group] = walked
            if accepted[group].sum() < _FEWEST_ARRIVALS:
                break
        return found, accepted

    def _by_newton(self, batch: BatchSolver, parameters: Array, nearest: Iterates) -> Batch:
        """From the polynomial if there is one, and from the `nearest` optima where that fails."""
        if self._polynomial is None:
            return batch.newton(parameters, nearest)
        start = self._polynomial(self._scores(parameters))
        is_far = np.abs(start.x - nearest.x).max(axis=0, initial=0.0) > _FURTHEST_START
        start[is_far] = nearest[is_far]
        found, accepted, strayed = batch.newton(parameters, start)
        rest = np.flatnonzero(~accepted & ~is_far)
        if len(rest):
            again = batch.newton(columns(parameters, rest), nearest[rest])
            found[rest], accepted[rest], strayed[rest] = again
        return Batch(found, accepted, strayed)

    def joined_by(self, batch: BatchSolver, scouts: Array, persist: bool = False) -> "Anchors":
        """Return these anchors, plus one at each parameter value in `scouts` that can be solved."""
        found, accepted = self.solve(batch, scouts, persist)
        parameters = np.hstack([self.parameters, scouts[:, accepted]])
        return Anchors(parameters, Iterates.joined([self.iterates, found[accepted]]))
