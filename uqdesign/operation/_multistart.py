"""Looks for better operation from random starts, where the optimum that was found may be local."""

import numpy as np

from uqdesign.model import as_values, bounds_of
from uqdesign.operation._policy import MultistartResult
from uqdesign.operation._sample_cost import cost_of_calls
from uqdesign.operation._tiers import Operator
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import Array

# Where starts are batched, one sample in this many is checked.
_ONE_IN_BATCHED = 1000
# Fewer batched samples than this would save no time.
_FEWEST_BATCHED = 16
# A batched start costs next to nothing, so each sample gets several.
_BATCHED_STARTS = 3
# Otherwise a start costs about this many calls of a solver.
_CALLS_A_START = 10
# Then one sample in this many is checked, which adds about half to the validation.
_ONE_IN_BY_CALLS = 20
# The estimated time that those calls may take.
_SECONDS = 4
# However expensive they are, this many are made.
_FEWEST_BY_CALLS = 2
# A valley that this many samples do not find is too rare to matter.
_MOST_CHECKED = 64
# Of its size: how far from its value a variable without two bounds may start.
_REACH = 3.0
# Of the cost's size and its magnitude: a smaller gain is round-off.
_GAIN = 1e-5


def multistart(
    operator: Operator, parameters: Array, random: np.random.Generator
) -> MultistartResult:
    """Operate the first few of these samples again from random starts."""
    model = operator.model
    total = len(parameters)
    batched = operator.in_batches and not model.is_large
    if batched:
        checked = np.clip(total // _ONE_IN_BATCHED, _FEWEST_BATCHED, _MOST_CHECKED)
    else:
        affordable = int(1e6 * _SECONDS / (_CALLS_A_START * cost_of_calls(model).a_sample))
        wanted = min(total // _ONE_IN_BY_CALLS, affordable)
        checked = np.clip(wanted, _FEWEST_BY_CALLS, _MOST_CHECKED)
    parameters = parameters[:checked]
    if operator.explicit is not None or is_convex(model, parameters):
        return MultistartResult()
    found = operator.operate(parameters, of=total).values.T
    tries = _BATCHED_STARTS if batched else 1
    repeated = np.tile(parameters, (tries, 1))
    starts = _random_starts(operator, np.tile(found, (tries, 1)), random)
    restarted = operator.from_afar(repeated, starts, total)
    best = _costs(operator, repeated, restarted).reshape(tries, -1).min(axis=0)
    with np.errstate(invalid="ignore"):
        gains = _costs(operator, parameters, found) - best
        better = gains > _GAIN * (operator.sizes.cost + np.abs(best))
    largest = gains[better & np.isfinite(gains)].max(initial=0.0)
    return MultistartResult(len(parameters), int(better.sum()), float(largest))


def _random_starts(operator: Operator, found: Array, random: np.random.Generator) -> Array:
    """Anywhere between a variable's bounds or, if it lacks one, near the value that was found."""
    reach = _REACH * operator.sizes.of_variables(operator.recourse)
    lower, upper = bounds_of(operator.recourse)
    centres = np.where(np.isnan(found), [variable.start for variable in operator.recourse], found)
    boxed = np.isfinite(upper - lower)
    low = np.where(boxed, lower, np.maximum(centres - reach, lower))
    high = np.where(boxed, upper, np.minimum(centres + reach, upper))
    return random.uniform(low, high)


def _costs(operator: Operator, parameters: Array, recourse: Array) -> Array:
    """Infinite where there is no operation."""
    model = operator.model
    values = as_values(operator.recourse, recourse) | model.parameter_values(parameters)
    costs = model.evaluate([model.cost], model.completed(values), len(parameters))[0]
    return np.where(np.isnan(costs) | np.isnan(recourse).any(axis=1), np.inf, costs)
