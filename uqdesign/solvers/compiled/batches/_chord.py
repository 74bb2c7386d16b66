"""Steps with the factors of one solved point, which bring its neighbours near their own optima.

Such a step costs a tenth of a factorisation. It proves nothing: Newton steps still have to follow.
"""

import numpy as np

from uqdesign.solvers.compiled.batches._factored import FactoredSystem, Factors
from uqdesign.solvers.compiled.batches._newton import active_set
from uqdesign.solvers.compiled.batches._system import (
    DELTA,
    EPSILON,
    Iterates,
    Question,
    Stepper,
    columns,
)
from uqdesign.support import Array

# A sample goes on while each step is at most this share of the last, and longer than the second
# figure, below which round-off takes over.
_CONTRACTION, _SETTLED = 0.7, 1e-11
_MOST_STEPS = 25


def drawn_near(
    stepper: Stepper, system: FactoredSystem, origin: Array, anchor: Iterates, parameters: Array
) -> Iterates:
    """From the `anchor`, the optimum at the `origin`, under its active set."""
    constants, constraints = stepper.constants, stepper.constraints
    residuals = stepper.residuals(anchor.x, origin)[0]
    active = active_set(constraints, anchor.multipliers, residuals)
    kept, weights = anchor.multipliers * active, active / DELTA
    question = Question(anchor.x, origin, kept, weights, residuals, np.full((1, 1), EPSILON))
    factors, live = Factors(system, constants, question), np.arange(parameters.shape[1])
    found = Iterates(anchor.x, kept)[np.zeros(len(live), int)]
    now, last = found.copy(), np.full(len(live), np.inf)
    for taken in range(_MOST_STEPS):
        at = columns(parameters, live)
        residuals = stepper.residuals(now.x, at)[0]
        direction = factors.direction(system.slopes(constants, at, now).gradient, residuals)
        length = abs(direction.step).max(axis=0)
        # A step is trusted once the next has proved shorter.
        nearer = length < _CONTRACTION * last
        found[live[nearer]] = now[nearer]
        gained = (residuals + direction.change) * weights
        now = Iterates(now.x + direction.step, now.multipliers + gained)
        # Under the wrong active set, further steps would be wasted.
        wrong = (residuals * ~active).max(axis=0, initial=0) > 10 * length
        going = nearer & (length > _SETTLED) & ~(wrong & (taken > 0))
        live, now, last = live[going], now[going], length[going]
        if not len(live):
            break
    return Iterates(np.clip(found.x, *constraints.variable_bounds), found.multipliers)
