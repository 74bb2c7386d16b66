"""A model that is not convex may have several locally best ways to operate, each in a valley.

An operator stays in the valley of the nearest solved point. Random starts look for others. Each
that is best somewhere is remembered by one point in it, and every sample is then tried there too.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from uqdesign.model import Variable, as_values, bounds_of, names_of
from uqdesign.model.scaling import Sizes
from uqdesign.operation._policy import MultistartResult, Valley
from uqdesign.operation._record import Operation, Tier
from uqdesign.operation._sample_cost import cost_of_a_hard_sample
from uqdesign.operation._tiers import Operator
from uqdesign.solvers import Status
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import Array

# Where starts are batched, one sample in this many is checked.
_ONE_IN_BATCHED = 1000
# Fewer batched samples than this would save no time.
_FEWEST_BATCHED = 16
# On a fast model, a batched start costs next to nothing, so each sample gets several.
_BATCHED_STARTS = 3
# Nor does a batch cost less for having fewer starts than this.
_SMALLEST_BATCH = 96
# At most one sample in this many gets a start that takes a solver call.
_ONE_IN_BY_CALLS = 20
# This many may get one all the same.
_FEWEST_BY_CALLS = 2
# A valley that this many samples do not find is too rare to matter.
_MOST_CHECKED = 64
# Each valley costs every sample another solve.
_MOST_VALLEYS = 6
# Of its size: how far from its value a variable without two bounds may start.
_REACH = 3.0
# Of the cost's size and its magnitude: a smaller gain is round-off.
_GAIN = 1e-5


class Valleys:
    """Arrays of operations have a row for each sample, which is NaN where there is none."""

    def __init__(self, operator: Operator, valleys: Sequence[Valley], scouts: Array) -> None:
        self._operator = operator
        self._valleys = tuple(valleys)
        self._scouts = scouts

    def improve(self, parameters: Array, operation: Operation) -> None:
        """Move each sample to its best valley, in place."""
        if not self._valleys:
            return
        best = self.best(parameters, operation.values.T)
        operation.values = best.T
        is_operated = np.isfinite(best).all(axis=1)
        if (is_operated & ~operation.operated).any():
            operation.settle(is_operated & ~operation.operated, Status.OPTIMAL, Tier.NEWTON)
            operation.blockers = self._operator.operate(parameters[~is_operated]).blockers

    def best(self, parameters: Array, found: Array) -> Array:
        """These operations, with each replaced where some valley has a cheaper one."""
        for operator in self._operators:
            found = self._cheaper(parameters, found, operator.nearby(parameters))
        return found

    def searched(
        self, parameters: Array, random: np.random.Generator, microseconds: float
    ) -> MultistartResult:
        """Operate the first few of these samples from random starts, in about this much work.

        A sample counts as checked only if one of its starts led to an optimum.
        """
        operator = self._operator
        total = len(parameters)
        if operator.explicit is not None:
            return MultistartResult()
        most_calls = max(total // _ONE_IN_BY_CALLS, _FEWEST_BY_CALLS)
        calls = min(int(microseconds / cost_of_a_hard_sample(operator.model)), most_calls)
        checked = max(total // _ONE_IN_BATCHED, _FEWEST_BATCHED) if operator.in_batches else calls
        parameters = parameters[: min(checked, _MOST_CHECKED)]
        if not len(parameters) or is_convex(operator.model, parameters):
            return MultistartResult()

        found = self.best(parameters, operator.operate(parameters, of=total).values.T)
        restarts = self._restarts(parameters, found, random, calls)
        best = found
        for restarted in restarts:
            best = self._cheaper(parameters, best, restarted)
        before, after = self._costs(parameters, found), self._costs(parameters, best)
        costs = np.array([self._costs(parameters, restarted) for restarted in restarts])
        is_better = after < before
        is_contested = is_better | (np.isfinite(costs) & self._exceeds(costs, after)).any(axis=0)
        gains = before[is_better] - after[is_better]
        return MultistartResult(
            checked=int(np.isfinite(costs).any(axis=0).sum()),
            better=int(is_better.sum()),
            largest_gain=float(gains[np.isfinite(gains)].max(initial=0.0)),
            valleys=self._covering(parameters[is_contested], best[is_contested], bool(len(gains))),
        )

    def _restarts(
        self, parameters: Array, found: Array, random: np.random.Generator, calls: int
    ) -> Array:
        """The operations from each of some sets of starts."""
        operator = self._operator
        tries = 1
        if operator.in_batches and operator.is_fast:
            tries = max(_BATCHED_STARTS, _SMALLEST_BATCH // len(parameters))
        repeated = np.tile(parameters, (tries, 1))
        starts = random_starts(
            operator.recourse, operator.sizes, np.tile(found, (tries, 1)), random
        )
        if not operator.model.is_large:
            operator = Operator.for_starts(operator.model, operator.solver, repeated, starts)
        ends = np.full(starts.shape, np.nan)
        if operator.in_batches:
            ends = operator.batched.in_one_batch(repeated, starts)
        ends = ends.reshape(tries, *found.shape)
        lost = np.flatnonzero(np.isnan(ends).any(axis=2).all(axis=0))[:calls]
        if len(lost) and (operator.model.is_large or not operator.in_batches):
            # From a random start, a flowsheet as a rule needs Ipopt's restoration phase.
            ends[0, lost] = operator.by_calls(parameters[lost], starts[lost])
        return ends

    def _covering(self, parameters: Array, best: Array, is_needed: bool) -> tuple[Valley, ...]:
        """The known valleys, and as many more as it takes to reach these best operations."""
        model = self._operator.model
        names = names_of(model.parameters + model.recourse)
        valleys = self._valleys
        least = self._costs(parameters, best)
        reached = self.best(parameters, np.full(best.shape, np.nan))
        for k in range(len(parameters)):
            is_missed = self._exceeds(self._costs(parameters, reached), least)[k]
            if is_missed and len(valleys) < _MOST_VALLEYS:
                valley = dict(zip(names, np.r_[parameters[k], best[k]].tolist(), strict=True))
                valleys += (valley,)
                reached = Valleys(self._operator, [valley], self._scouts).best(parameters, reached)
        # One valley that is best everywhere is the one that the operator is in.
        return valleys if is_needed or len(valleys) > 1 else self._valleys

    @cached_property
    def _operators(self) -> list[Operator]:
        return [self._operator.from_point(valley, self._scouts) for valley in self._valleys]

    def _cheaper(self, parameters: Array, first: Array, second: Array) -> Array:
        is_dearer = self._exceeds(self._costs(parameters, first), self._costs(parameters, second))
        return np.where(is_dearer[:, None], second, first)

    def _exceeds(self, costs: Array, least: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return costs - least > _GAIN * (self._operator.sizes.cost + np.abs(least))

    def _costs(self, parameters: Array, recourse: Array) -> Array:
        """Infinite where there is no operation."""
        model = self._operator.model
        values = as_values(model.recourse, recourse) | model.parameter_values(parameters)
        costs = model.evaluate([model.cost], model.completed(values), len(parameters))[0]
        return np.where(np.isnan(costs) | np.isnan(recourse).any(axis=1), np.inf, costs)


def are_apart(first: float, second: float, cost_size: float) -> bool:
    """Whether two costs differ by more than round-off."""
    return abs(first - second) > _GAIN * (cost_size + abs(first))


def random_starts(
    variables: Sequence[Variable], sizes: Sizes, centres: Array, random: np.random.Generator
) -> Array:
    """A Latin hypercube: between the bounds. As they may be far, a third keep near the centres."""
    reach = _REACH * sizes.of_variables(variables)
    lower, upper = bounds_of(variables)
    centres = np.where(np.isnan(centres), [variable.start for variable in variables], centres)
    is_anywhere = np.isfinite(upper - lower) & (np.arange(len(centres)) % 3 < 2)[:, None]
    low = np.where(is_anywhere, lower, np.maximum(centres - reach, lower))
    high = np.where(is_anywhere, upper, np.minimum(centres + reach, upper))
    return low + (high - low) * qmc.LatinHypercube(len(variables), rng=random).random(len(centres))
