"""Newton's method on the optimality conditions, for thousands of samples at once.

Both methods here solve one kind of linear system, (H + JᵀDJ + εI)·dx = −∇L − JᵀD·r. A row that
is active has D = 1/δ; an inactive one has 0; the interior-point method passes from one to the
other. So one sparse factorisation, worked out symbolically, serves every active set, degenerate
ones included. Its pivots are all positive exactly when no direction along the active rows has
curvature below −ε, which is the second-order test. δ and ε slow the steps a little, but the
residuals that decide acceptance are the true ones.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from uqdesign.model import Row
from uqdesign.solvers.compiled._tape import Tape
from uqdesign.solvers.compiled._translation import Symbolic
from uqdesign.support import Array

TOLERANCE = 1e-9
_DELTA = 1e-9
_EPSILON = 1e-6
_NEWTON_STEPS = 10
_INTERIOR_STEPS = 60
_MOST_FACTORISATION_WORK = 1_000_000


class Iterates(NamedTuple):
    """A column a sample: scaled variables, then multipliers of equalities and of inequalities."""

    states: Array
    accepted: Array


class Program(NamedTuple):
    """Minimise the cost over the variables. Bounds are two rows, the lower and the upper."""

    variables: Any
    parameters: Any
    cost: Any
    bodies: Any
    variable_bounds: Array
    row_bounds: Array

    @classmethod
    def of(cls, symbolic: Symbolic, rows: list[Row]) -> "Program":
        return cls(
            *(symbolic.operating, symbolic.parameters, symbolic.cost, symbolic.bodies(rows)),
            *(symbolic.variable_bounds(symbolic.model.operating), symbolic.row_bounds(rows)),
        )


class BatchSolver:
    def __init__(self, program: Program) -> None:
        self._x, self._parameters, self._cost = program[:3]
        self.size = self._x.numel()
        self._lower, self._upper = program.variable_bounds
        bodies = ca.vertcat(program.bodies, self._x)
        lower, upper = np.hstack([program.row_bounds, program.variable_bounds])
        equal = np.flatnonzero(lower == upper)
        above = np.flatnonzero(np.isfinite(upper) & (lower < upper))
        below = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        # For each multiplier, the index of its row or, past the rows, of its variable.
        self._sources = np.r_[equal, above, below]
        self._first_lower, self._bounded = len(equal) + len(above), len(lower)
        self._equalities = len(equal)
        rows = [bodies[int(k)] - upper[k] for k in np.r_[equal, above]]
        self._rows = ca.vertcat(ca.SX(0, 1), *rows, *(lower[k] - bodies[int(k)] for k in below))
        self._multipliers = ca.SX.sym("multipliers", len(self._sources))
        self._is_bound = self._sources[len(equal) :] >= program.bodies.numel()
        self._jacobian = ca.jacobian(self._rows, self._x)
        lagrangian = self._cost + ca.dot(self._multipliers, self._rows)
        self._hessian = ca.hessian(lagrangian, self._x)[0]

    @cached_property
    def is_affordable(self) -> bool:
        """Whether the symbolic factorisation is small enough to pay."""
        jacobian = self._jacobian.sparsity()
        if (np.diff(jacobian.T.colind()) ** 3).sum() > 3 * _MOST_FACTORISATION_WORK:
            return False
        pattern = ca.mtimes(jacobian.T, jacobian) + self._hessian.sparsity()
        factor, _ = (pattern + ca.Sparsity.diag(self.size)).ldl(True)
        return bool((np.diff(factor.T.colind()) ** 2).sum() <= _MOST_FACTORISATION_WORK)

    def guessed_states(self, parameters: Array, x: Array) -> Array:
        """States for variables that are thought optimal: rows at their bounds count as active."""
        multipliers = np.zeros((len(self._sources), x.shape[1]))
        slack = -self._row_values(x, parameters)[self._equalities : -1]
        multipliers[self._equalities :] = np.where(slack < 1e-6, 1e-5, 0.0)
        return np.vstack([x, multipliers])

    def signed_multipliers(self, states: Array) -> Array:
        """One for each row and then each variable: positive at an upper bound, else negative."""
        signed = np.zeros((self._bounded, states.shape[1]))
        multipliers, split = states[self.size :], self._first_lower
        signed[self._sources[:split]] = multipliers[:split]
        signed[self._sources[split:]] -= multipliers[split:]
        return signed

    def solve(self, parameters: Array, states: Array) -> Iterates:
        """Try the start's active set first, and the interior-point method where that fails."""
        found, accepted = self.newton(parameters, states)
        rest = np.flatnonzero(~accepted)
        if len(rest):
            found[:, rest], accepted[rest] = self.interior(
                parameters[:, rest], states[: self.size, rest]
            )
        return Iterates(found, accepted)

    def newton(self, parameters: Array, states: Array) -> Iterates:
        """Primal-dual active-set steps. This is the only place where a sample is accepted."""
        found, accepted = np.empty_like(states), np.zeros(states.shape[1], dtype=bool)
        live = np.arange(states.shape[1])
        for step in range(_NEWTON_STEPS):
            if not len(live):
                break
            result = self._newton_step(states, parameters)
            following, (error, curved, cost) = result[:-3], result[-3:]
            converged = (error < TOLERANCE**2) & (step > 0)
            passed = converged & (curved == 1) & np.isfinite(cost)
            if passed.any():
                found[:, live[passed]] = states.compress(passed, axis=1)
                accepted[live[passed]] = True
            going = ~converged & np.isfinite(error)
            if going.all():
                states = following
            else:
                states, parameters = following.compress(going, 1), parameters.compress(going, 1)
                live = live[going]
        return Iterates(found, accepted)

    def interior(self, parameters: Array, x: Array) -> Iterates:
        """Follow the central path until the active set is plain, then finish by `newton`."""
        count, width = x.shape[1], self.size + len(self._sources)
        margin = np.minimum(1e-2, (self._upper - self._lower) / 4)[:, None]
        x = np.clip(x, self._lower[:, None] + margin, self._upper[:, None] - margin)
        slacks = -self._row_values(x, parameters)[self._equalities : -1]
        slacks[~self._is_bound] = np.maximum(slacks[~self._is_bound], 1e-1)
        equalities = np.zeros((self._equalities, count))
        # Each sample also carries its barrier parameter and its regularisation.
        controls = np.tile([[1e-2], [_EPSILON]], count)
        states = np.vstack([x, equalities, 1e-2 / slacks, slacks, controls])
        ends, live, at = np.full((width, count), np.nan), np.arange(count), parameters
        for _ in range(_INTERIOR_STEPS):
            result = self._interior_step(states, at)
            states, (error, largest) = result[:-2], result[-2:]
            near = error < 1e-15
            if near.any():
                end = states[:, near]
                multipliers = end[self.size + self._equalities : width]
                multipliers[multipliers < end[width:-2]] = 0.0
                ends[:, live[near]] = end[:width]
            going = ~near & np.isfinite(error) & (largest < 1e16)
            if not going.all():
                states, at, live = states.compress(going, 1), at.compress(going, 1), live[going]
            if not len(live):
                break
        return self.newton(parameters, ends)

    @cached_property
    def _row_values(self) -> Tape:
        return Tape([self._x, self._parameters], [self._rows, self._cost])

    def _direction(self, multipliers: Any, weights: Any, residuals: Any, shift: Any) -> list[Any]:
        """∇L, the step in x, the step in the rows, and whether every pivot is positive."""
        jacobian = self._jacobian
        hessian = ca.substitute(self._hessian, self._multipliers, multipliers)
        gradient = ca.gradient(self._cost, self._x) + ca.mtimes(jacobian.T, multipliers)
        weighted = ca.mtimes(ca.diag(weights), jacobian)
        matrix = hessian + ca.mtimes(jacobian.T, weighted) + shift * ca.SX.eye(self.size)
        pivots, factor, order = ca.ldl(ca.triu2symm(ca.triu(matrix)), True)
        step = ca.ldl_solve(-(gradient + ca.mtimes(weighted.T, residuals)), pivots, factor, order)
        curved = ca.logic_and(ca.mmin(pivots) > 0, ca.sum1(pivots) > 0)
        return [gradient, step, ca.mtimes(jacobian, step), curved]

    def _split(self, by_row: Any) -> list[Any]:
        return ca.vertsplit(ca.densify(by_row), [0, self._equalities, len(self._sources)])

    @cached_property
    def _newton_step(self) -> Tape:
        (y, z), (h, g) = self._split(self._multipliers), self._split(self._rows)
        active = z + g > TOLERANCE
        kept = active * z
        weights = ca.vertcat(ca.DM.ones(self._equalities), active) / _DELTA
        gradient, step, change, curved = self._direction(
            ca.vertcat(y, kept), weights, self._rows, _EPSILON
        )
        h_next, g_next = self._split(self._rows + change)
        # A row that the step would break gets a positive multiplier, and so becomes active.
        z_next = kept + active * g_next / _DELTA + (1 - active) * ca.fmax(g_next, 0)
        x_next = ca.vertcat(*map(_clipped, ca.vertsplit(self._x + step), self._lower, self._upper))
        # Stationarity, feasibility, complementarity and the multipliers' signs.
        residuals = ca.vertcat(gradient, h, ca.fmax(g, -active * g), ca.fmin(kept, 0))
        return Tape(
            [self._x, self._multipliers, self._parameters],
            [
                *(x_next, y + h_next / _DELTA, z_next),
                *(ca.sumsqr(residuals), curved, self._cost + ca.sum1(g)),
            ],
        )

    @cached_property
    def _interior_step(self) -> Tape:
        (y, z), (h, g) = self._split(self._multipliers), self._split(self._rows)
        s, barrier, shift = ca.SX.sym("slacks", z.numel()), ca.SX.sym("mu"), ca.SX.sym("shift")
        weights = ca.vertcat(ca.DM.ones(self._equalities) / _DELTA, z / (s + _DELTA * z))
        residuals = ca.vertcat(h, g + barrier / z)
        gradient, dx, change, curved = self._direction(self._multipliers, weights, residuals, shift)
        dy, dz = self._split(weights * (residuals + change))
        ds = (barrier - s * dz) / z - s
        # Stay inside the bounds, and within a trust region where the model is not linear.
        reach = ca.mmax(ca.fabs(dx) / (1 + ca.fabs(self._x))) if self._hessian.nnz() else 0
        primal = curved / ca.mmax(ca.vertcat(1, reach, -ds / s / 0.995))
        dual = curved / ca.mmax(ca.vertcat(1, reach, -dz / z / 0.995))
        s_next, z_next = s + primal * ds, z + dual * dz
        gap = ca.dot(s_next, z_next) / max(z.numel(), 1)
        centring = ca.fmax((1 - ca.fmin(primal, dual)) ** 2, 0.03)
        infeasibility = ca.sumsqr(ca.vertcat(gradient, h, g + s))
        # The barrier must not run ahead of the residuals, or the iterates stick to the bounds.
        floor = ca.fmin(barrier, 1e-3 * (1 - ca.fmin(primal, dual)) * ca.sqrt(infeasibility))
        return Tape(
            [self._x, self._multipliers, s, barrier, shift, self._parameters],
            [
                *(self._x + primal * dx, y + primal * dy, z_next, s_next),
                ca.fmax(ca.fmax(centring * gap, floor), 1e-11),
                ca.if_else(curved, ca.fmax(shift / 10, _EPSILON), ca.fmax(shift * 10, 1e-3)),
                *(infeasibility + 1e4 * gap**2, ca.sumsqr(self._multipliers)),
            ],
        )


def _clipped(value: Any, lower: float, upper: float) -> Any:
    value = ca.fmax(value, lower) if np.isfinite(lower) else value
    return ca.fmin(value, upper) if np.isfinite(upper) else value
