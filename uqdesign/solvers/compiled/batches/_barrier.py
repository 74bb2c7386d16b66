"""An interior-point method with a filter line search, for one sample at a time.

That sample is a hard one of a flowsheet, or a whole design problem.

It follows the method that Ipopt implements (Wächter and Biegler, 2006), and has its constants. It
has no restoration phase: where that would be needed it gives up, and Ipopt takes over.

The equalities are h = 0. The inequalities are g + s = 0, with slacks s > 0 and multipliers z > 0.
For a falling barrier μ, it takes Newton steps on the problem of minimising cost − μ·Σ log s.
"""

import math
from typing import NamedTuple

import numpy as np

from uqdesign.solvers.compiled.batches._newton import estimated_multipliers, is_stationary
from uqdesign.solvers.compiled.batches._system import (
    DELTA,
    EPSILON,
    Direction,
    Iterates,
    KktInput,
    Stepper,
)
from uqdesign.support import Array, show_progress, spend, time_left

# Ipopt is allowed about as many from a fair start.
_MOST_STEPS = 120
# A barrier problem is solved once its error is within this many times μ.
_SOLVED = 10.0
# μ then falls to this share of itself or, if that is less, to its power of 1.5.
_BARRIER_FALL = 0.2
# It ends a tenth of the optimality test's tolerance.
_LEAST_BARRIER = 1e-10
# Round-off keeps the gradient of a stiff model near this, so μ does not wait for a smaller one.
_GRADIENT_AT_ROUND_OFF = 1e-7
# Multipliers that are on average larger than this scale the gradient's error down.
_LARGE_MULTIPLIER = 100.0
# A step goes at most this share of the way to a bound, or 1 − μ if that is more.
_TO_THE_BOUNDARY = 0.99
# A multiplier stays within this factor of μ/s.
_MULTIPLIER_RANGE = 1e10
# Where the matrix is not definite, its shift is first raised to this.
_FIRST_SHIFT = 1e-4
# It then rises by this factor at a time.
_SHIFT_RISE = 10.0
# The next step tries first what sufficed for the last one, divided by this.
_SHIFT_FALL = 3.0
# A matrix that this does not make definite holds a NaN or an infinity.
_LARGEST_SHIFT = 1e10
# After this many halvings of a step, only a restoration phase could go on.
_MOST_HALVINGS = 16
# No point is accepted whose violation is this many times the start's.
_MOST_VIOLATION = 1e4
# Under this violation, a step that promises much must really lower the barrier cost.
_NEARLY_FEASIBLE = 1e-4
# It promises much if length·|slope|^2.3 exceeds violation^1.1.
_SLOPE_POWER = 2.3
_VIOLATION_POWER = 1.1
# It must then achieve this share of its promise (Armijo's condition).
_OF_THE_PROMISE = 1e-8
# Any other step must cut the violation by this share.
_LESS_VIOLATION = 1e-5
# Or else it must cut the barrier cost by this, times the violation.
_LESS_COST = 1e-8
# Residuals of this much each, and this relative rise in the cost, are round-off.
_ROUND_OFF = 1e-9


class Start(NamedTuple):
    """How far the start is trusted."""

    barrier: float
    margin: float
    """How far inside its bounds each variable and slack is moved."""


class _Point(NamedTuple):
    x: Array
    slacks: Array
    residuals: Array
    cost: float
    violation: float
    """The sum of |h| and |g + s|."""

    def barrier_cost(self, barrier: float) -> float:
        return self.cost - barrier * float(np.log(self.slacks).sum())


class _Step(NamedTuple):
    direction: Direction
    multipliers: Array
    slacks: Array


class BarrierMethod:
    def __init__(self, stepper: Stepper, parameters: Array, x: Array, start: Start) -> None:
        self._stepper = stepper
        self._parameters = parameters
        constraints = stepper.constraints
        self._equalities = equalities = constraints.equalities
        self._barrier = start.barrier
        lower, upper = constraints.variable_bounds
        margins = start.margin * np.minimum(np.maximum(np.abs(x), 1.0), upper - lower)
        x = np.clip(x, lower + margins, upper - margins)
        slacks = -stepper.residuals(x, self._parameters)[0][equalities:]
        of_rows = constraints.sources[equalities:] < constraints.rows
        slacks[of_rows] = np.maximum(slacks[of_rows], start.margin)
        self._here = self._point(x, slacks)
        multipliers = np.vstack([np.zeros((equalities, 1)), np.minimum(start.barrier / slacks, 1)])
        is_equality = np.arange(len(multipliers))[:, None] < equalities
        self._multipliers = estimated_multipliers(
            stepper, self._parameters, x, is_equality, multipliers
        )
        self._most_violation = _MOST_VIOLATION * max(self._here.violation, 1.0)
        self._filter: list[tuple[float, float]] = []
        """Pairs of a violation and a barrier cost. A new point must beat each in one of the two."""
        self._shift = EPSILON
        self._last_raised_shift = 0.0

    @property
    def iterates(self) -> Iterates:
        return Iterates(self._here.x, self._multipliers)

    def converge(self) -> bool:
        """Step until the iterates pass the optimality test, and return whether they did."""
        least_error = math.inf
        for number in range(_MOST_STEPS):
            show_progress(f"interior-point step {number + 1}")
            step = self._step_with_the_right_inertia() if time_left() else None
            if step is None:
                return False
            primal, dual = self._errors(step.direction)
            products = self._here.slacks * self._multipliers[self._equalities :]
            gap = float(products.max(initial=0.0))
            error = max(primal, dual, gap)
            has_stalled = error > least_error / 2 and self._barrier <= _LEAST_BARRIER
            least_error = min(error, least_error)
            if self._shift == EPSILON and is_stationary(primal, max(dual, gap), has_stalled):
                return True
            if self._lower_the_barrier(primal, dual, products):
                step = self._step(self._centred_residuals())
            if not self._advance(step):
                return False
        return False

    def _errors(self, direction: Direction) -> tuple[float, float]:
        """Return the largest residual of a constraint, and of the Lagrangian's gradient."""
        primal = np.abs(self._missed(self._here.residuals, self._here.slacks)).max(initial=0.0)
        typical = np.abs(self._multipliers).sum() / max(len(self._multipliers), 1)
        dual = np.abs(direction.gradient).max() / max(typical / _LARGE_MULTIPLIER, 1.0)
        return float(primal), float(dual)

    def _lower_the_barrier(self, primal: float, dual: float, products: Array) -> bool:
        """Do so if its problem is solved, and return whether it was."""
        barrier = self._barrier
        off_centre = np.abs(products - barrier).max(initial=0.0)
        is_solved = max(primal, off_centre) < _SOLVED * barrier
        is_solved &= dual < max(_SOLVED * barrier, _GRADIENT_AT_ROUND_OFF)
        if not is_solved or barrier <= _LEAST_BARRIER:
            return False
        self._barrier = max(min(_BARRIER_FALL * barrier, barrier**1.5), _LEAST_BARRIER)
        self._filter = []
        return True

    # The Newton step.

    def _step_with_the_right_inertia(self) -> _Step | None:
        """Shift the matrix until it is definite, so that the step goes downhill."""
        self._shift = EPSILON
        centred = self._centred_residuals()
        while self._shift < _LARGEST_SHIFT:
            step = self._step(centred)
            if step.direction.definite[0]:
                if self._shift > EPSILON:
                    self._last_raised_shift = self._shift
                return step
            if self._shift == EPSILON:
                self._shift = max(self._last_raised_shift / _SHIFT_FALL, _FIRST_SHIFT)
            else:
                self._shift *= _SHIFT_RISE
        return None

    def _centred_residuals(self) -> Array:
        """Return h, and g + μ/z, which is what is left of an inequality once s is eliminated."""
        centred = self._here.residuals.copy()
        centred[self._equalities :] += self._barrier / self._multipliers[self._equalities :]
        return centred

    def _step(self, centred: Array) -> _Step:
        slacks, multipliers = self._here.slacks, self._multipliers
        z = multipliers[self._equalities :]
        weights = np.full(multipliers.shape, 1 / DELTA)
        weights[self._equalities :] = z / (slacks + DELTA * z)
        shift = np.full((1, 1), self._shift)
        kkt = KktInput(self._here.x, self._parameters, multipliers, weights, centred, shift)
        spend(self._stepper.microseconds_alone)
        direction = self._stepper.direction(kkt)
        gained = weights * (centred + direction.change)
        of_slacks = (self._barrier - slacks * gained[self._equalities :]) / z - slacks
        return _Step(direction, gained, of_slacks)

    # The line search.

    def _advance(self, step: _Step) -> bool:
        """Move to the first point along the step that the filter accepts, if there is one."""
        here, direction = self._here, step.direction
        # The cost's slope is the Lagrangian's, less what the constraints add to that.
        slope = float(np.vdot(direction.gradient, direction.step))
        slope -= float(np.vdot(self._multipliers, direction.change))
        slope -= self._barrier * float((step.slacks / here.slacks).sum())
        length = self._longest(here.slacks, step.slacks)
        for halvings in range(_MOST_HALVINGS):
            trial = self._along(step, length)
            if self._accepts(trial, length, slope):
                self._move_to(trial, step, length)
                return True
            if not halvings and math.isfinite(trial.violation):
                # A second-order correction aims at the constraints as they turned out to curve.
                curving = (trial.residuals - here.residuals) / length - direction.change
                corrected = self._step(self._centred_residuals() + curving)
                corrected_length = self._longest(here.slacks, corrected.slacks)
                trial = self._along(corrected, corrected_length)
                if self._accepts(trial, length, slope):
                    self._move_to(trial, corrected, corrected_length)
                    return True
            length /= 2
        return False

    def _accepts(self, trial: _Point, length: float, slope: float) -> bool:
        """A point that is accepted for being more feasible puts the present one in the filter."""
        violation, cost = self._here.violation, self._here.barrier_cost(self._barrier)
        new_violation, new_cost = trial.violation, trial.barrier_cost(self._barrier)
        if not (new_violation < self._most_violation and math.isfinite(new_cost)):
            return False
        if any(new_violation >= past and new_cost >= past_cost for past, past_cost in self._filter):
            return False
        noise = _SOLVED * _ROUND_OFF * math.sqrt(len(trial.residuals))
        if max(violation, new_violation) <= noise and new_cost < cost + _ROUND_OFF * (
            1 + abs(cost)
        ):
            return True
        promises_much = (
            slope < 0 and length * np.power(-slope, _SLOPE_POWER) > violation**_VIOLATION_POWER
        )
        if violation < _NEARLY_FEASIBLE and promises_much:
            return new_cost <= cost + _OF_THE_PROMISE * length * slope
        to_beat = (1 - _LESS_VIOLATION) * violation, cost - _LESS_COST * violation
        if new_violation < to_beat[0] or new_cost < to_beat[1]:
            self._filter.append(to_beat)
            return True
        return False

    def _move_to(self, point: _Point, step: _Step, length: float) -> None:
        """The inequalities' multipliers take a step of their own length."""
        y, z = np.vsplit(self._multipliers, [self._equalities])
        dy, dz = np.vsplit(step.multipliers, [self._equalities])
        central = self._barrier / point.slacks
        z = z + self._longest(z, dz) * dz
        z = np.clip(z, central / _MULTIPLIER_RANGE, central * _MULTIPLIER_RANGE)
        self._multipliers = np.vstack([y + length * dy, z])
        self._here = point

    def _longest(self, positive: Array, move: Array) -> float:
        """Return the share of a step, at most 1, that keeps these values clear of zero."""
        overshoot = float((-move / positive).max(initial=0.0))
        return 1 / max(overshoot / max(_TO_THE_BOUNDARY, 1 - self._barrier), 1.0)

    def _along(self, step: _Step, length: float) -> _Point:
        here = self._here
        return self._point(
            here.x + length * step.direction.step, here.slacks + length * step.slacks
        )

    def _point(self, x: Array, slacks: Array) -> _Point:
        residuals, cost = self._stepper.residuals(x, self._parameters)
        violation = float(np.abs(self._missed(residuals, slacks)).sum())
        return _Point(x, slacks, residuals, float(cost[0]), violation)

    def _missed(self, residuals: Array, slacks: Array) -> Array:
        """Return h and g + s."""
        missed = residuals.copy()
        missed[self._equalities :] += slacks
        return missed
