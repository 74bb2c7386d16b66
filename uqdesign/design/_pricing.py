"""From the optimum's multipliers to the operating policy that it implies.

Re-optimising the cost alone at new parameters would ignore the limits. So each limit that binds
adds its steering terms, and the rule's own points are replayed to check that they come back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from uqdesign.criteria import (
    Limit,
    Scale,
    Solved,
    Steering,
    Weighted,
    limit_key,
    steered,
    with_limits,
)
from uqdesign.model import PointModel, Values, as_values
from uqdesign.model.scaling import measured_sizes, uneven
from uqdesign.operation import Operator, operating_model
from uqdesign.solvers import Optimiser, Outcome
from uqdesign.statistics import moments
from uqdesign.support import Array

# A limit binds within this many of its units, at a multiplier above this share of the cost's size.
_BINDING, _LEAST_PRICE = 1e-3, 1e-8
# Of the cost at stake, over the output's size: the slightest preference, which shows up a tie.
_TILT = 1e-5
# In the same units: the curvatures that break a tie. The weaker is tried if the first costs more
# than the last figure.
_TIE_BREAKS, _FREE_OF_CHARGE = (1e-3, 1e-5), 1e-6
# Of the cost's size: the least that is taken to be at stake, or a tilt would be round-off.
_LEAST_STAKE = 1e-4
# Of the output's spread: how far off a replay may be, as it is and under a tilt.
_REPRODUCED, _UNMOVED = 1e-3, 0.05
# Of the output's size: added to that spread, which may be zero.
_SPREAD_FLOOR = 0.02
# A policy that operates a smaller share of the rule's own points reproduces nothing.
_LEAST_OPERATED = 0.9
# Where a point takes milliseconds, a sample of them is replayed.
_MOST_REPLAYED_SLOWLY = 64
# Of an average weight: a lighter point's variables are not settled by the solver's tolerance.
_LIGHT_POINT = 1e-3


@dataclass(frozen=True)
class Design:
    """An optimum of `model` under `limits`."""

    optimiser: Optimiser
    model: PointModel
    limits: Sequence[Limit]
    scales: Sequence[Scale]
    outcome: Outcome

    @property
    def limited(self) -> PointModel:
        return with_limits(self.model, self.limits, self.scales)


@dataclass(frozen=True)
class Priced:
    """An optimum with its prices and the policy that follows from them."""

    design: Design
    tie_breaks: tuple[Steering, ...] = ()

    @cached_property
    def prices(self) -> list[float]:
        """What it would cost to tighten each limit by one unit."""
        design, prices = self.design, []
        for k, (limit, scale) in enumerate(zip(design.limits, design.scales, strict=True)):
            multiplier = float(np.max(design.outcome.multipliers.get(limit_key(k), 0.0)))
            reached = limit.measure(self._outputs[limit.output], design.optimiser.weights)
            slack = limit.side * (limit.bound - reached) / limit.unit(scale)
            binds = slack < _BINDING and multiplier > _LEAST_PRICE * self._cost_size
            prices.append(multiplier / limit.unit(scale) if binds else 0.0)
        return prices

    @cached_property
    def steering(self) -> tuple[Steering, ...]:
        design, terms = self.design, []
        for k, (limit, price) in enumerate(zip(design.limits, self.prices, strict=True)):
            if price:
                at_points = Weighted(self._outputs[limit.output], design.optimiser.weights)
                values, scale = design.outcome.values, design.scales[k]
                solved = Solved(limit_key(k), scale, price, at_points, values, self._cost_size)
                terms.append(limit.steering(solved))
        return (*terms, *self.tie_breaks)

    @cached_property
    def astray(self) -> set[str]:
        """The limited outputs that the policy does not reproduce, or that it leaves tied."""
        if not self.design.limits or self.operator.explicit is not None:
            return set()
        astray = self._differing(self.operator, _REPRODUCED)
        decided = {term.output for term in self.steering if term.decides_output}
        # A tie shows when the slightest preference moves the output. Each output has its own
        # preference, so that no two of them cancel.
        tilts = [
            Steering(name, 0.0, _TILT * share * self._stakes[name] / size)
            for share, (name, size) in zip(
                uneven(len(self._sizes)), self._sizes.items(), strict=True
            )
            if name not in decided
        ]
        for sign in (1, -1) if tilts and not astray else ():
            tilted = [replace(tilt, slope=sign * tilt.slope) for tilt in tilts]
            astray |= self._differing(self._operator_under([*self.steering, *tilted]), _UNMOVED)
        return astray

    def values(self) -> Values:
        """The optimum. At a point too light to sway the solver, the policy's own answer."""
        design, values = self.design, dict(self.design.outcome.values)
        weights = design.optimiser.weights
        light = np.flatnonzero(weights * len(weights) < _LIGHT_POINT)
        if len(light) and not self.astray and self.operator.explicit is None:
            replayed, operated = self._replay(self.operator, light)
            for variable in self.operator.own:
                values[variable.name] = column = np.array(values[variable.name])
                column[light[operated]] = replayed[variable.name][operated]
        return values

    def with_ties_broken(self) -> "Priced":
        """Solve again with a small convex term that design and operation share, if that helps."""
        design, best = self.design, self
        optimiser, weights = design.optimiser, design.optimiser.weights
        optimum = optimiser.expected(design.model, design.outcome.values)
        for strength in _TIE_BREAKS if self.astray else ():
            terms = tuple(
                Steering(
                    name,
                    moments(self._outputs[name], weights).mean,
                    curvature=strength * self._stakes[name] / size**2,
                )
                for name, size in self._sizes.items()
            )
            model = steered(design.limited, terms)
            # Scaled so that the small terms are not lost in the solver's tolerance.
            model.cost_size = min(self._stakes.values())
            outcome = optimiser.solve_with_integers_held(model, design.outcome.values)
            if not outcome.optimal:
                break
            candidate = Priced(replace(design, outcome=outcome), terms)
            if candidate.astray:
                break
            best = candidate
            extra = optimiser.expected(design.model, outcome.values) - optimum
            if extra <= _FREE_OF_CHARGE * min(self._stakes.values()):
                break
        return best

    @cached_property
    def _cost_size(self) -> float:
        return measured_sizes(self.design.model, self.design.outcome.values).cost

    @cached_property
    def _stakes(self) -> dict[str, float]:
        """The cost that rides on each limited output: by its price, where it has one."""
        stakes = dict.fromkeys(self._sizes, self._cost_size)
        for limit, price in zip(self.design.limits, self.prices, strict=True):
            if price:
                stake = price * limit.yardstick(self._sizes[limit.output])
                stake = max(stake, _LEAST_STAKE * self._cost_size)
                stakes[limit.output] = min(stakes[limit.output], stake)
        return stakes

    @cached_property
    def _sizes(self) -> dict[str, float]:
        pairs = zip(self.design.limits, self.design.scales, strict=True)
        return {limit.output: scale.size for limit, scale in pairs}

    @cached_property
    def _outputs(self) -> dict[str, Array]:
        return self._limited_outputs(self.design.model, self.design.outcome.values)

    def _limited_outputs(self, model: PointModel, values: Values) -> dict[str, Array]:
        count = len(values[model.parameters[0].name])
        return {name: model.output_at(name, values, count) for name in self._sizes}

    @cached_property
    def operator(self) -> Operator:
        return self._operator_under(list(self.steering))

    def _operator_under(self, steering: list[Steering]) -> Operator:
        backend, values = self.design.optimiser.backend, self.design.outcome.values
        return Operator(steered(self._operating, steering), backend, values)

    @cached_property
    def _operating(self) -> PointModel:
        return operating_model(self.design.model, self.design.outcome.values)

    def _replay(self, operator: Operator, points: Array) -> tuple[Values, Array]:
        solved, parameters = self.design.outcome.values, self.design.optimiser.parameters[points]
        given = operator.model.parameter_values(parameters)
        start = {variable.name: solved[variable.name][points] for variable in operator.own}
        operation = operator.operate(parameters, start | given)
        return as_values(operator.own, operation.values.T) | given, operation.operated

    def _differing(self, operator: Operator, fraction: float) -> set[str]:
        """The outputs whose replay is off by more than this fraction of their spread."""
        weights = self.design.optimiser.weights
        points = np.flatnonzero(weights * len(weights) >= _LIGHT_POINT)
        if len(points) > _MOST_REPLAYED_SLOWLY and not operator.is_fast:
            points = np.random.default_rng(0).permutation(points)[:_MOST_REPLAYED_SLOWLY]
        values, operated = self._replay(operator, points)
        if operated.mean() < _LEAST_OPERATED:
            return set(self._sizes)
        differing = set()
        for name, replayed in self._limited_outputs(operator.model, values).items():
            errors = (replayed - self._outputs[name][points])[operated]
            error = np.sqrt(np.average(errors**2, weights=weights[points][operated]))
            spread = moments(self._outputs[name], weights).std
            if not error <= fraction * (spread + _SPREAD_FLOOR * self._sizes[name]):
                differing.add(name)
        return differing
