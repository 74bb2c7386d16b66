"""Steps with factors that were made earlier, which bring samples near their optima.

Such a step costs a fifth of a factorisation. It proves nothing: Newton steps still have to follow.
"""

import numpy as np

from uqdesign.solvers.compiled.batches._factored import FactoredSystem, Factors
from uqdesign.solvers.compiled.batches._newton import active_set
from uqdesign.solvers.compiled.batches._system import (
    DELTA,
    EPSILON,
    Iterates,
    KktInput,
    Stepper,
    columns,
)
from uqdesign.support import Array

# A sample goes on while each step is at most this share of the last, and some residual is above
# the second figure, which is a little under what Newton's test accepts.
_CONTRACTION, _SETTLED = 0.7, 3e-10
_MOST_STEPS, _MOST_ACTIVE_SETS = 25, 3
# A constraint that is broken by this many times the step's length will have to become active.
_SURELY_BROKEN = 3
# An anchor's factors are worth making for this many samples.
_FEWEST_TO_SHARE = 2


def drawn_near(
    stepper: Stepper,
    system: FactoredSystem,
    origins: Array,
    optima: Iterates,
    nearest: Array,
    parameters: Array,
) -> Iterates:
    """With the `nearest` optimum's factors and, where its active set is wrong, with their own."""
    found, wrong = optima[nearest], np.zeros(len(nearest), bool)
    for k in np.flatnonzero(np.bincount(nearest) >= _FEWEST_TO_SHARE):
        group, anchor = np.flatnonzero(nearest == k), slice(k, k + 1)
        chord = _Chord(stepper, system, origins[:, anchor], optima[anchor])
        found[group], wrong[group] = chord.followed(found[group], columns(parameters, group))
    for _ in range(_MOST_ACTIVE_SETS):
        others = np.flatnonzero(wrong)
        for start in range(0, len(others), system.group):
            group = others[start : start + system.group]
            own = columns(parameters, group)
            chord = _Chord(stepper, system, own, found[group])
            found[group], wrong[group] = chord.followed(found[group], own)
    return found


class _Chord:
    """The factors at one point, for any samples, or at several, for those samples themselves."""

    def __init__(
        self, stepper: Stepper, system: FactoredSystem, parameters: Array, at: Iterates
    ) -> None:
        self._stepper, self._system = stepper, system
        residuals = stepper.residuals(at.x, parameters)[0]
        self._active = active = active_set(stepper.constraints, at.multipliers, residuals)
        shift = np.full((1, active.shape[1]), EPSILON)
        question = KktInput(
            at.x, parameters, at.multipliers * active, active / DELTA, residuals, shift
        )
        self._factors = Factors(system, stepper.constants, question)

    def followed(self, start: Iterates, parameters: Array) -> tuple[Iterates, Array]:
        """The last iterates that could be trusted, and whether they need another active set."""
        stepper, active, count = self._stepper, self._active, parameters.shape[1]
        found, now = start.copy(), Iterates(start.x, start.multipliers * active)
        live, last, wrong = np.arange(count), np.full(count, np.inf), np.zeros(count, bool)
        for _ in range(_MOST_STEPS):
            at = columns(parameters, live)
            residuals = stepper.residuals(now.x, at)[0]
            gradient = self._system.slopes(stepper.constants, at, now).gradient
            direction = self._factors.direction(gradient, residuals)
            length = abs(direction.step).max(axis=0)
            # A step is trusted once the next has proved shorter.
            nearer = length < _CONTRACTION * last
            found[live[nearer]] = now[nearer]
            changed = active_set(stepper.constraints, now.multipliers, residuals) != active
            broken = (changed * abs(now.multipliers + residuals)).max(axis=0, initial=0)
            wrong[live[nearer]] = (broken > _SURELY_BROKEN * length)[nearer]
            error = np.maximum(
                abs(gradient).max(axis=0), abs(residuals * active).max(axis=0, initial=0)
            )
            going = nearer & (error > _SETTLED) & ~wrong[live]
            if not going.any():
                break
            gained = (residuals + direction.change) * active / DELTA
            now, last = Iterates(now.x + direction.step, now.multipliers + gained), length * going
            if active.shape[1] == 1:
                live, now, last = live[going], now[going], last[going]
        return found, wrong
