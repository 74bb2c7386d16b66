"""The best setting of the adapting controls at each sample, on the surrogate.

It is sequential quadratic programming in a box that shrinks whenever a step turns back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import LagrangianTerm
from uqdesign.simulators._fits import Fit
from uqdesign.simulators._goal import Goal, Margin
from uqdesign.simulators._quadratic import least_within
from uqdesign.support import Array

# In features: the half-width of the first box, and the step at which a sample is done.
_RADIUS, _DONE = 0.5, 2e-4
# The box shrinks by these factors after a step that turns back, and after any other.
_SHRINKING = (0.4, 0.9)
# In scores: the step of the differences that give the cost's slope and curvature.
_DIFFERENCE = 2e-3
# In the cost's sizes: less curvature than this is raised to it.
_LEAST_CURVATURE = 1e-3
# A cautious operation keeps each margin by so many of its errors. With none, half of the samples on
# a limit would miss it.
_ERRORS_TO_SPARE = 3.0
# In scores: this much more costs next to nothing, and no fit of a few runs is surer than that.
_LEAST_SPARED = 1e-3
# From this step on, what is spared stays as it is, so that the steps can settle.
_LAST_TO_SPARE = 7
# In features: how far the controls may move to show how wide a margin could be.
_REACH = 0.3


class Operated(NamedTuple):
    """The first axis of each array runs over the samples."""

    features: Array
    scores: Array
    """A column for each fit."""
    margins: Array
    """In scores, less what is spared."""
    jacobians: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class ControlProblem:
    goal: Goal
    fits: Mapping[str, Fit]
    columns: Array
    """Those of the adapting controls among the features."""
    cost_size: float
    margins: Sequence[Margin]
    penalties: Array
    """On missing each margin by one score, in the cost's sizes."""
    terms: Sequence[LagrangianTerm]
    is_cautious: bool

    def solved(
        self, features: Array, steering: Array, steps: int, multipliers: Array | None = None
    ) -> Operated:
        """From the controls in these features.

        For each row and term, `steering` has a factor on it and a shift of its centre.
        """
        count, rows, size = len(features), len(self.margins), len(self.columns)
        state = Operated(
            features.copy(),
            np.empty((count, len(self.fits))),
            np.empty((count, rows)),
            np.empty((count, rows, size)),
            np.zeros((count, rows)) if multipliers is None else multipliers.copy(),
        )
        radius, last = np.full(count, _RADIUS), np.zeros((count, size))
        spared = np.zeros((count, rows))
        going = np.arange(count)
        for step in range(steps):
            if self.is_cautious and step <= _LAST_TO_SPARE:
                spared[going] = self._spared(state.features[going])
            moves = self._step(state, going, steering[going], radius[going], spared[going])
            turns_back = (moves * last[going]).sum(axis=1) < 0
            moved = np.abs(moves).max(axis=1)
            radius[going] = np.where(
                turns_back, _SHRINKING[0] * moved, _SHRINKING[1] * radius[going]
            )
            last[going] = moves
            going = going[moved > _DONE]
            if not len(going):
                break
        return state

    def merit(self, features: Array, steering: Array) -> Array:
        scores = np.column_stack([fit.process.predict(features) for fit in self.fits.values()])
        missed = np.maximum(-self._margins_of(scores), 0)
        return self.cost(scores, steering) + missed @ self.penalties

    def cost(self, scores: Array, steering: Array) -> Array:
        """With the Lagrangian terms, in the cost's sizes."""
        parts = zip(self.fits, scores.T, strict=True)
        return sum((self._cost_of(name, column, steering) for name, column in parts), np.zeros(1))

    def widest(self, operated: Operated, rows: list[int]) -> tuple[Array, Array]:
        """The most by which these margins could all be kept, and each one's share in that.

        It goes by their tangents, which is exact where it matters: when there is no room to spare.
        """
        margins, jacobians = operated.margins[:, rows], operated.jacobians[:, rows]
        count, size = len(margins), len(self.columns)
        least = margins.min(axis=1, keepdims=True)
        controls = operated.features[:, self.columns]
        # The last unknown is what the least margin gains.
        most_gain = _REACH * np.abs(jacobians).sum(axis=2).max(axis=1, keepdims=True) + 1
        low = np.c_[np.maximum(-1 - controls, -_REACH), -most_gain]
        high = np.c_[np.minimum(1 - controls, _REACH), most_gain]
        found = least_within(
            np.tile(np.r_[np.zeros(size), -1.0], (count, 1)),
            np.tile(_LEAST_CURVATURE * np.eye(size + 1), (count, 1, 1)),
            margins - least,
            np.concatenate([jacobians, -np.ones((count, len(rows), 1))], axis=2),
            np.full(len(rows), 2.0),
            np.array([low, high]),
        )
        return least[:, 0] + found.steps[:, -1], found.multipliers

    def _step(
        self, state: Operated, going: Array, steering: Array, radius: Array, spared: Array
    ) -> Array:
        """Move these samples, and leave in the state what the tangents predict for them there."""
        features = state.features[going]
        found = [fit.process.derivatives(features, self.columns) for fit in self.fits.values()]
        scores, slopes, bends = (np.stack(each, axis=1) for each in zip(*found, strict=True))

        # How the Lagrangian changes with each score.
        first, second = np.zeros(scores.shape), np.zeros(scores.shape)
        for k, name in enumerate(self.fits):
            near = scores[:, k] + _DIFFERENCE * np.array([[-1.0], [0.0], [1.0]])
            below, at, above = self._cost_of(name, near, steering)
            first[:, k] = (above - below) / (2 * _DIFFERENCE)
            second[:, k] = (above - 2 * at + below) / _DIFFERENCE**2
        gradients = np.einsum("ik,ikj->ij", first, slopes)
        lagrangian = first - state.multipliers[going] @ self._signs.T
        curvatures = np.einsum("ik,ikjl->ijl", lagrangian, bends)
        curvatures += (slopes.swapaxes(1, 2) * second[:, None, :]) @ slopes

        controls = features[:, self.columns]
        low, high = -1 - controls, 1 - controls
        box = np.array([np.maximum(low, -radius[:, None]), np.minimum(high, radius[:, None])])
        margins, jacobians = self._margins_of(scores) - spared, self._signs.T @ slopes
        moves, multipliers = least_within(
            gradients, _convexified(curvatures), margins, jacobians, self.penalties, box
        )
        state.features[np.ix_(going, self.columns)] += moves
        state.scores[going] = scores + np.einsum("ikj,ij->ik", slopes, moves)
        state.margins[going] = margins + np.einsum("ikj,ij->ik", jacobians, moves)
        state.jacobians[going], state.multipliers[going] = jacobians, multipliers
        return moves

    def _cost_of(self, name: str, scores: Array, steering: Array) -> Array:
        values = self.fits[name].value_of(scores)
        cost = self.goal.cost_of(name, values)
        for k, term in enumerate(self.terms):
            if term.output == name:
                factors, shifts = steering[:, k].T
                cost = cost + factors * term.at(values - shifts)
        return cost / self.cost_size

    @property
    def _signs(self) -> Array:
        """A row for each fit, and a column for each margin."""
        signs = [[m.sign * (m.quantity == name) for m in self.margins] for name in self.fits]
        return np.array(signs, float)

    def _margins_of(self, scores: Array) -> Array:
        edges = [m.sign * self.fits[m.quantity].score_of(m.edge) for m in self.margins]
        return scores @ self._signs - np.array(edges, float)

    def _spared(self, features: Array) -> Array:
        spared = {}
        for name in {margin.quantity for margin in self.margins}:
            fit = self.fits[name]
            errors = 1.0 if fit.is_a_classifier else _ERRORS_TO_SPARE
            spared[name] = errors * fit.error(features) + fit.recent_miss + _LEAST_SPARED
        columns = [spared[margin.quantity] for margin in self.margins]
        return np.reshape(columns, (len(columns), len(features))).T


def _convexified(curvatures: Array) -> Array:
    sizes, directions = np.linalg.eigh(curvatures)
    return (directions * np.maximum(sizes, _LEAST_CURVATURE)[:, None, :]) @ directions.swapaxes(
        1, 2
    )
