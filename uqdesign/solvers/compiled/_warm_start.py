"""A start for a design problem of many points that is, as a rule, already its optimum.

Ipopt's work grows faster than the points, since every point that meets a bound cuts the step of
all the others. But for given shared variables and multipliers of the averaged rows, the points
are independent and the batch solver settles them at once. What is left is a handful of equations
in those shared unknowns, started from the optimum over a few points. Ipopt then has the last word.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from uqdesign.solvers.compiled._anchors import Anchors
from uqdesign.solvers.compiled._batch import BatchSolver, Program
from uqdesign.solvers.compiled._tape import Tape
from uqdesign.solvers.compiled._translation import Symbolic
from uqdesign.support import Array

_SOLVED = 1e-10
_NEAR = 1e-2
COARSE_POINTS = 48
_ROUNDS = 4
_MOST_MISSTEPS = 3
_MOST_UNKNOWNS = 100
_MOST_MOVE = 1.0


class PrimalDual(NamedTuple):
    """Scaled values, a row a point and its shared entries first. Multipliers are Ipopt's."""

    variables: Array
    bound_multipliers: Array
    row_multipliers: Array


class _Stop(Exception):
    """The equations are solved, or a trial design has left the region where this method holds."""


def warm_start(
    symbolic: Symbolic,
    parameters: Array,
    weights: Array,
    solve: Callable[[Array, Array], PrimalDual | None],
) -> PrimalDual | None:
    """The start, or None where this way fails. `solve` optimises over some points and weights."""
    from scipy.optimize import root

    conditions = _Conditions(symbolic, parameters, weights)
    if conditions.size > _MOST_UNKNOWNS or not conditions.batch.is_affordable:
        return None
    random, hard = np.random.default_rng(0), np.empty(0, dtype=int)
    for attempt in range(_ROUNDS):
        count = max(min(COARSE_POINTS * 4**attempt, len(weights) // 10), COARSE_POINTS)
        few = np.r_[random.choice(len(weights), count, p=weights / weights.sum()), hard]
        shares = np.r_[np.full(count, 1 / count), weights[hard]]
        if (coarse := solve(few, shares / shares.sum())) is None:
            return None
        conditions.restart(parameters[few], coarse)
        # Shifted to one, since the library's finite differences are relative to the value.
        shift, size = conditions.start - 1, len(conditions.start)
        options = {"eps": 1e-10, "factor": 0.1, "xtol": 1e-10, "maxfev": 4 * size + 60}
        with contextlib.suppress(_Stop):
            conditions(conditions.start)
            root(lambda u, shift: conditions(u + shift), np.ones(size), (shift,), options=options)
        # An optimum can sit on a kink, where the residuals jump and have no root. Near will do.
        if conditions.error < _NEAR:
            return conditions.best() if conditions.went_downhill() else None
        if not len(conditions.unsolved):
            return None
        # The coarse design did not allow for these points. The next one will, and is finer.
        hard = np.union1d(hard, conditions.unsolved[:COARSE_POINTS])
    return None


class _Conditions:
    """The optimality conditions in the shared unknowns, under the coarse optimum's active set."""

    def __init__(self, symbolic: Symbolic, parameters: Array, weights: Array) -> None:
        model, self._weights = symbolic.model, weights
        each, once = model.split_rows()
        self._shared, self._each = len(model.shared), len(each)
        prices, once_bodies = ca.SX.sym("prices", len(once)), symbolic.bodies(once)
        given = ca.vertcat(symbolic.parameters, symbolic.shared, prices)
        program = Program.of(symbolic, each)
        cost = program.cost + ca.dot(prices, once_bodies)
        self.batch = BatchSolver(program._replace(parameters=given, cost=cost))
        multipliers = ca.SX.sym("multipliers", len(each))
        slope = ca.gradient(cost + ca.dot(multipliers, program.bodies), symbolic.shared)
        self._terms = Tape([program.variables, multipliers, given], [slope, once_bodies, cost])
        self._parameters, self._once_bounds = parameters.T, symbolic.row_bounds(once)
        self.size = self._shared + len(once)

    def restart(self, points: Array, coarse: PrimalDual) -> None:
        """Begin from the optimum over these few points."""
        count, shared, (lower, upper) = len(points), self._shared, self._once_bounds
        bound = coarse.bound_multipliers[0, :shared] / count
        price = coarse.row_multipliers[0, : len(lower)] / count
        self._free = np.r_[np.abs(bound) < 1e-7, (np.abs(price) > 1e-7) | (lower == upper)]
        self._common = np.r_[coarse.variables[0, :shared], np.where(self._free[shared:], price, 0)]
        self._targets = np.r_[np.zeros(shared), np.where(price > 0, upper, lower)]
        self.start = self._common[self._free]
        self.error, self._residuals, self.unsolved = np.inf, np.empty(0), np.empty(0, dtype=int)
        anchors = Anchors(self._given(points.T), coarse.variables[:, shared:].T)
        self._states = anchors.solved(self.batch, None).states_near(self._given(self._parameters))
        self._first_states, self._missteps = self._states, 0

    def _given(self, parameters: Array) -> Array:
        return np.vstack([parameters, np.tile(self._common[:, None], parameters.shape[1])])

    def __call__(self, unknowns: Array) -> Array:
        if len(self._residuals) and np.allclose(unknowns, self._common[self._free], 0, 1e-15):
            return self._residuals
        if (np.abs(unknowns - self.start) > _MOST_MOVE * (1 + np.abs(self.start))).any():
            raise _Stop
        self._common[self._free] = unknowns
        given = self._given(self._parameters)
        states, accepted = self.batch.solve(given, self._states)
        if not accepted.all():
            self.unsolved, self._missteps = np.flatnonzero(~accepted), self._missteps + 1
            if not len(self._residuals) or self._missteps > _MOST_MISSTEPS:
                raise _Stop
            # A worse residual makes the library take a shorter step.
            self._residuals = 2 * self._residuals
            return self._residuals
        self._states = states
        multipliers, x = (
            self.batch.signed_multipliers(self._states),
            self._states[: self.batch.size],
        )
        averages = self._terms(x, multipliers[: self._each], given) @ self._weights
        self._residuals = (averages[:-1] - self._targets)[self._free]
        if (error := np.abs(self._residuals).max(initial=0.0)) < self.error:
            self.error, self._best = error, (self._common.copy(), x, multipliers, averages)
        if error < _SOLVED:
            raise _Stop
        return self._residuals

    def went_downhill(self) -> bool:
        """Whether the best trial beats the start at its own prices, as a maximum would not."""
        common, _, _, averages = self._best
        self._common[self._free] = self.start
        self._common[self._shared :] = common[self._shared :]
        given = self._given(self._parameters)
        states, accepted = self.batch.solve(given, self._first_states)
        unused = np.zeros((self._each, len(self._weights)))
        cost = self._terms(states[: self.batch.size], unused, given)[-1] @ self._weights
        return not accepted.all() or bool(averages[-1] <= cost + 1e-9)

    def best(self) -> PrimalDual:
        """Everything at the trial with the least residuals."""
        common, x, multipliers, averages = self._best
        count, shared = len(self._weights), self._shared
        own = (multipliers * count * self._weights).T

        def after(first: Array, by_point: Array) -> Array:
            return np.hstack([np.tile(first, (count, 1)), by_point])

        pressing = np.where(self._free[:shared], 0.0, -count * averages[:shared])
        return PrimalDual(
            after(common[:shared], x.T),
            after(pressing, own[:, self._each :]),
            after(count * common[shared:], own[:, : self._each]),
        )
