"""Looks for better operation from other starts, where the optimum that was found may be local."""

from typing import NamedTuple

import numpy as np

from uqdesign.model import as_values, bounds_of
from uqdesign.operation._sample_cost import cost_of_calls
from uqdesign.operation._tiers import Operator
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import Array

# Where starts are batched, one sample in this many is checked, within these numbers.
_ONE_IN, _IN_BATCHES = 1000, (16, 64)
# Otherwise a start costs some ten calls of a solver. It is one in this many samples, within these
# numbers and these seconds.
_CALLS_A_START, _ONE_CALL_IN, _ONE_BY_ONE, _SECONDS = 10, 20, (2, 64), 4
# A batched start costs next to nothing, so each sample gets several.
_BATCHED_STARTS = 3
# Of its size: how far from its value a variable without two bounds may start.
_REACH = 3.0
# Of the cost's size and its magnitude: a smaller gain is round-off.
_GAIN = 1e-5


class MultistartResult(NamedTuple):
    checked: int = 0
    better: int = 0
    """How many of them another start operated more cheaply, or operated at all."""
    largest_gain: float = 0.0


def multistart(
    operator: Operator, parameters: Array, random: np.random.Generator
) -> MultistartResult:
    """Operate the first few of these samples again from random starts."""
    model, total = operator.model, len(parameters)
    batched = operator.in_batches and not model.is_large
    affordable = int(1e6 * _SECONDS / (_CALLS_A_START * cost_of_calls(model).a_sample))
    one_by_one = np.clip(min(total // _ONE_CALL_IN, affordable), *_ONE_BY_ONE)
    parameters = parameters[: np.clip(total // _ONE_IN, *_IN_BATCHES) if batched else one_by_one]
    if operator.explicit is not None or is_convex(model, parameters):
        return MultistartResult()
    found = operator.operate(parameters, of=total).values.T
    scale, (lower, upper) = (
        operator.sizes.of_variables(operator.recourse),
        bounds_of(operator.recourse),
    )
    centres = np.where(np.isnan(found), [variable.start for variable in operator.recourse], found)
    boxed = np.isfinite(upper - lower)
    low = np.where(boxed, lower, np.maximum(centres - _REACH * scale, lower))
    high = np.where(boxed, upper, np.minimum(centres + _REACH * scale, upper))
    tries = _BATCHED_STARTS if batched else 1
    starts = random.uniform(np.tile(low, (tries, 1)), np.tile(high, (tries, 1)))
    repeated = np.tile(parameters, (tries, 1))

    def costs(at: Array, matrix: Array) -> Array:
        values = model.completed(as_values(operator.recourse, matrix) | model.parameter_values(at))
        found = model.evaluate([model.cost], values, len(at))[0]
        return np.where(np.isnan(found) | np.isnan(matrix).any(axis=1), np.inf, found)

    first = costs(parameters, found)
    best = (
        costs(repeated, operator.from_afar(repeated, starts, total)).reshape(tries, -1).min(axis=0)
    )
    with np.errstate(invalid="ignore"):
        gains = first - best
        better = gains > _GAIN * (operator.sizes.cost + np.abs(best))
    largest = gains[better & np.isfinite(gains)].max(initial=0.0)
    return MultistartResult(len(parameters), int(better.sum()), float(largest))
