"""The chord method: steps that reuse an earlier factorisation bring samples near their optima.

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

# A sample goes on while each step is at most this share of the last. Otherwise the factors are too
# far from its own to help.
_CONTRACTION = 0.7
# A sample stops once no residual is above this, which is a little under what Newton's test accepts.
_SETTLED = 3e-10
# One factorisation serves this many steps. Newton steps take over a sample that needs more.
_MOST_STEPS = 25
# A sample whose active set proves wrong gets new factors at most this often, as each is expensive.
_MOST_ACTIVE_SETS = 3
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
    """Return iterates near the samples' optima, by chord steps from the `nearest` of `optima`.

    `origins` are the parameter values of those optima. Samples that start from the same one share
    its factors. A sample whose active set proves different then gets factors of its own.
    """
    found = optima[nearest]
    wrong = np.zeros(len(nearest), bool)
    for k in np.flatnonzero(np.bincount(nearest) >= _FEWEST_TO_SHARE):
        group = np.flatnonzero(nearest == k)
        anchor = slice(k, k + 1)
        chord = _Chord(stepper, system, origins[:, anchor], optima[anchor])
        found[group], wrong[group] = chord.followed(found[group], columns(parameters, group))
    for _ in range(_MOST_ACTIVE_SETS):
        others = np.flatnonzero(wrong)
        for start in range(0, len(others), system.group):
            group = others[start : start + system.group]
            of_group = columns(parameters, group)
            chord = _Chord(stepper, system, of_group, found[group])
            found[group], wrong[group] = chord.followed(found[group], of_group)
    return found


class _Chord:
    """Steps with a fixed active set and fixed factors.

    Factors made at one point serve any number of samples. Factors made at several points serve just
    those samples, each with its own.
    """

    def __init__(
        self, stepper: Stepper, system: FactoredSystem, parameters: Array, at: Iterates
    ) -> None:
        self._stepper = stepper
        self._system = system
        residuals, _ = stepper.residuals(at.x, parameters)
        active = active_set(stepper.constraints, at.multipliers, residuals)
        self._active = active
        shift = np.full((1, active.shape[1]), EPSILON)
        kkt = KktInput(at.x, parameters, at.multipliers * active, active / DELTA, residuals, shift)
        self._factors = Factors(system, stepper.constants, kkt)

    def followed(self, start: Iterates, parameters: Array) -> tuple[Iterates, Array]:
        """Return the last trusted iterates, and a mask of those that need another active set."""
        stepper = self._stepper
        active = self._active
        count = parameters.shape[1]
        found = start.copy()
        now = Iterates(start.x, start.multipliers * active)
        live = np.arange(count)
        last_length = np.full(count, np.inf)
        wrong = np.zeros(count, bool)
        for _ in range(_MOST_STEPS):
            at = columns(parameters, live)
            residuals, _ = stepper.residuals(now.x, at)
            gradient = self._system.slopes(stepper.constants, at, now).gradient
            direction = self._factors.direction(gradient, residuals)
            length = abs(direction.step).max(axis=0)
            # A step is trusted once the next has proved shorter.
            nearer = length < _CONTRACTION * last_length
            found[live[nearer]] = now[nearer]
            changed = active_set(stepper.constraints, now.multipliers, residuals) != active
            broken = (changed * abs(now.multipliers + residuals)).max(axis=0, initial=0)
            wrong[live[nearer]] = (broken > _SURELY_BROKEN * length)[nearer]
            dual_error = abs(gradient).max(axis=0)
            primal_error = abs(residuals * active).max(axis=0, initial=0)
            going = nearer & (np.maximum(dual_error, primal_error) > _SETTLED) & ~wrong[live]
            if not going.any():
                break
            gained = (residuals + direction.change) * active / DELTA
            now = Iterates(now.x + direction.step, now.multipliers + gained)
            # A sample with factors of its own cannot be dropped from the batch. With a last length
            # of zero, none of its later steps is trusted.
            last_length = np.where(going, length, 0.0)
            if active.shape[1] == 1:
                live = live[going]
                now = now[going]
                last_length = last_length[going]
        return found, wrong
