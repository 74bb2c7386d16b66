"""From the optimum's multipliers to the operating policy that it implies.

Re-optimising the cost alone at new parameters would ignore the limits. So each limit that binds
adds its Lagrangian term, and the rule's own points are replayed to check that they come back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from uqdesign.criteria import (
    AtOptimum,
    LagrangianTerm,
    Weighted,
    limit_key,
    risk_terms,
    with_lagrangian_terms,
)
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.model import PointModel, Values, as_values
from uqdesign.model.scaling import measured_sizes, uneven
from uqdesign.operation import Operator, operating_model
from uqdesign.statistics import moments
from uqdesign.support import Array

# A limit can bind only within this many of its units.
_BINDING = 1e-3
# Of the cost's size: a smaller multiplier is round-off.
_LEAST_PRICE = 1e-8
# Of the cost at stake, over the output's size: the slightest preference, which shows up a tie.
_TILT = 1e-5
# Of the cost's size: the least that is taken to be at stake, or a tilt would be round-off.
_LEAST_STAKE = 1e-4
# Of the output's spread: how far off a replay may be.
_REPRODUCED = 1e-3
# The same under a tilt. A tie moves the output by much more.
_UNMOVED = 0.05
# Of the output's size: added to that spread, which may be zero.
_SPREAD_FLOOR = 0.02
# A policy that operates a smaller share of the rule's own points reproduces nothing.
_LEAST_OPERATED = 0.9
# Of an average weight: a lighter point's variables are not settled by the solver's tolerance.
_LIGHT_POINT = 1e-3


@dataclass(frozen=True)
class Priced:
    """An optimum with its prices and the policy that follows from them."""

    optimum: Optimum
    tie_breaks: tuple[LagrangianTerm, ...] = ()

    @cached_property
    def prices(self) -> list[float]:
        """What it would cost to tighten each limit by one unit."""
        optimum = self.optimum
        prices = []
        for k, (limit, scale) in enumerate(zip(optimum.limits, optimum.scales, strict=True)):
            multiplier = float(np.max(optimum.outcome.multipliers.get(limit_key(k), 0.0)))
            reached = limit.measure.of(self.outputs[limit.output], optimum.optimiser.weights)
            slack = limit.side * (limit.bound - reached) / limit.unit(scale)
            binds = slack < _BINDING and multiplier > _LEAST_PRICE * self.cost_size
            prices.append(multiplier / limit.unit(scale) if binds else 0.0)
        return prices

    @cached_property
    def lagrangian_terms(self) -> tuple[LagrangianTerm, ...]:
        return self.terms_at(self.prices, self.tie_breaks)

    def terms_at(
        self, prices: Sequence[float], more: Sequence[LagrangianTerm] = ()
    ) -> tuple[LagrangianTerm, ...]:
        """The Lagrangian terms of the limits at these prices, followed by `more`."""
        optimum = self.optimum
        values = optimum.outcome.values
        terms = []
        for k, (limit, price) in enumerate(zip(optimum.limits, prices, strict=True)):
            if price:
                at_points = Weighted(self.outputs[limit.output], optimum.optimiser.weights)
                scale = optimum.scales[k]
                stands = AtOptimum(limit_key(k), scale, price, at_points, values, self.cost_size)
                terms.append(limit.lagrangian_term(stands))
        if not terms and not more:
            return ()
        return (*risk_terms(optimum.model, values), *terms, *more)

    @cached_property
    def astray(self) -> set[str]:
        """The limited outputs that the policy does not reproduce, or that it leaves tied."""
        if not self.optimum.limits or self.operator.explicit is not None:
            return set()
        return self._differing(self.operator, _REPRODUCED) or self._tied()

    def _tied(self) -> set[str]:
        """A tie shows when the slightest preference, one way or the other, moves the output."""
        decided = {term.output for term in self.lagrangian_terms if term.decides_output}
        # Each output has a preference of its own, so that no two of them cancel.
        tilts = [
            LagrangianTerm(name, 0.0, _TILT * share * self.stakes[name] / size)
            for share, (name, size) in zip(uneven(len(self.sizes)), self.sizes.items(), strict=True)
            if name not in decided
        ]
        tied: set[str] = set()
        if tilts:
            for sign in (1, -1):
                tilted = [replace(tilt, slope=sign * tilt.slope) for tilt in tilts]
                operator = self.operator_under([*self.lagrangian_terms, *tilted])
                tied |= self._differing(operator, _UNMOVED)
        return tied

    def values(self) -> Values:
        """The optimum. At a point too light to sway the solver, the policy's own answer."""
        values = dict(self.optimum.outcome.values)
        light = np.flatnonzero(self._is_light)
        if len(light) and not self.astray and self.operator.explicit is None:
            replayed, operated = self.replay(self.operator, light)
            for variable in self.operator.recourse:
                column = np.array(values[variable.name])
                column[light[operated]] = replayed[variable.name][operated]
                values[variable.name] = column
        return values

    @cached_property
    def _is_light(self) -> Array:
        model = self.optimum.model
        weights = self.optimum.optimiser.weights
        tail, weight = model.aversion
        costs = model.evaluate([model.cost], self.optimum.outcome.values, len(weights))[0]
        in_tail = costs >= model.aversion.threshold(costs, weights)
        return weights * len(weights) * (1 - weight + in_tail * weight / tail) < _LIGHT_POINT

    @cached_property
    def cost_size(self) -> float:
        return measured_sizes(self.optimum.model, self.optimum.outcome.values).cost

    @cached_property
    def stakes(self) -> dict[str, float]:
        """The cost that rides on each limited output: by its price, where it has one."""
        stakes = dict.fromkeys(self.sizes, self.cost_size)
        for limit, price in zip(self.optimum.limits, self.prices, strict=True):
            if price:
                stake = price * limit.yardstick(self.sizes[limit.output])
                stake = max(stake, _LEAST_STAKE * self.cost_size)
                stakes[limit.output] = min(stakes[limit.output], stake)
        return stakes

    @cached_property
    def sizes(self) -> dict[str, float]:
        """Of each limited output."""
        pairs = zip(self.optimum.limits, self.optimum.scales, strict=True)
        return {limit.output: scale.size for limit, scale in pairs}

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """Each limited output at the optimum."""
        return self._limited_outputs(self.optimum.model, self.optimum.outcome.values)

    def _limited_outputs(self, model: PointModel, values: Values) -> dict[str, Array]:
        count = len(values[model.parameters[0].name])
        return {name: model.output_at(name, values, count) for name in self.sizes}

    @cached_property
    def operator(self) -> Operator:
        return self.operator_under(self.lagrangian_terms)

    def operator_under(self, terms: Sequence[LagrangianTerm]) -> Operator:
        model = with_lagrangian_terms(self._operating, terms)
        return Operator(model, self.optimum.optimiser.solver, self.optimum.outcome.values)

    @cached_property
    def _operating(self) -> PointModel:
        return operating_model(self.optimum.model, self.optimum.outcome.values)

    def replay(self, operator: Operator, points: Array) -> tuple[Values, Array]:
        """What the operator does at some of the rule's points, and which of them it operates."""
        solved = self.optimum.outcome.values
        parameters = self.optimum.optimiser.parameters[points]
        given = operator.model.parameter_values(parameters)
        start = {variable.name: solved[variable.name][points] for variable in operator.recourse}
        operation = operator.operate(parameters, start | given)
        return as_values(operator.recourse, operation.values.T) | given, operation.operated

    def _differing(self, operator: Operator, fraction: float) -> set[str]:
        """The outputs whose replay is off by more than this fraction of their spread."""
        weights = self.optimum.optimiser.weights
        points = np.flatnonzero(~self._is_light)
        values, operated = self.replay(operator, points)
        if operated.mean() < _LEAST_OPERATED:
            return set(self.sizes)
        differing = set()
        for name, replayed in self._limited_outputs(operator.model, values).items():
            errors = (replayed - self.outputs[name][points])[operated]
            error = np.sqrt(np.average(errors**2, weights=weights[points][operated]))
            spread = moments(self.outputs[name], weights).std
            if not error <= fraction * (spread + _SPREAD_FLOOR * self.sizes[name]):
                differing.add(name)
        return differing
