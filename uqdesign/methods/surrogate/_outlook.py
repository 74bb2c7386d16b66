"""The objective and the limits at any positions, by the surrogate, and how wrong each may be.

Row 0 is the objective, as a cost. Each other row is a margin that must not be negative: one for
each limit, and then one for each constraint on the design alone.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from uqdesign.criteria import AtOptimum, LagrangianTerm, Limit, Scale, Weighted, statistics_among
from uqdesign.methods.surrogate._coordinates import Coordinates
from uqdesign.model import PointModel
from uqdesign.model.expressions import Term
from uqdesign.operation import OPERABILITY
from uqdesign.simulators import Emulator, Prediction, Sample, Settings, planned_variables
from uqdesign.statistics import moments, shares_between
from uqdesign.support import Array

# A quantile is smoothed by taking the mean between these multiples of its probability.
_BAND = (0.7, 1.33)
# On a table, the band is only this wide, so that the count is exact.
_HAIR = 1e-9
# A sample fades from the conditional statistics within this share of the margin's spread.
_FADING = 0.05
# In scores: on a table, a row that misses by less is one that the descent holds on the edge.
_ON_THE_EDGE = 2e-3
# Of the failures that a lone chance allows, the controls may choose this share.
_SKIPPABLE = 0.95
# In scores: the step of the differences that give a sample's influence.
_DIFFERENCE = 1e-5
# The errors by which the controls keep each margin, and so pay for.
_ERRORS_TO_SPARE = 3.0
# Against a linear cost, a price on a mean would throw a control from one bound to the other. So the
# price falls by twice this share for each score that the output gains.
_TIE_BREAK = 0.05


class Outlook(NamedTuple):
    rows: Array
    """A column for each position."""
    prediction: Prediction
    sample: Sample
    weights: Array
    """Of the samples, given that the plant can be operated."""


class Influence(NamedTuple):
    """How much a row moves with a quantity's score at each sample, for each position."""

    row: int
    quantity: str
    weights: Array
    on_an_edge: bool = False
    """Whether only the samples at a quantile have any."""


@dataclass(frozen=True, eq=False)
class Forecaster:
    model: PointModel
    limits: Sequence[Limit]
    coordinates: Coordinates
    emulator: Emulator
    is_on_a_table: bool

    def at(
        self,
        positions: Array,
        sample: Sample,
        is_cautious: bool = False,
        nearby: Prediction | None = None,
        steps: int | None = None,
    ) -> Outlook:
        emulator, coordinates = self.emulator, self.coordinates
        designs = coordinates.values(positions)
        names = emulator.space.of_variables.names
        variables = planned_variables(self.model, names, designs, sample.parameters)
        settings = Settings(variables, self.terms, self.steering(positions), self._skippable)
        prediction = emulator.predict(settings, sample, is_cautious, nearby, steps)
        weights = self._given_operation(prediction, sample.weights, len(positions))
        costs = self._costs(prediction)
        rows = [np.array(list(map(self.model.aversion.of, costs, weights)))]
        for k, limit in enumerate(self.limits):
            if k in self.statistics:
                values = self.values_of(limit.output, prediction)
                reached = np.array(list(map(limit.measure.of, values, weights)))
                rows.append(limit.side * (limit.bound - reached) / self.unit_of(limit))
            elif k in prediction.events:
                rows.append(self.quantiles(prediction.events[k].margins, sample, limit.allowed))
            else:
                rows.append(np.ones(len(positions)))
        return Outlook(
            np.vstack([*rows, *self._on_the_design(designs)]), prediction, sample, weights
        )

    def steering(self, positions: Array) -> Array:
        """By position and term: a factor on it, and a shift of its centre."""
        steering = self.coordinates.steering(positions)
        for k, term in enumerate(self.terms):
            centres = self.emulator.fits[term.output].value_of(steering[:, k, 1])
            steering[:, k, 1] = centres - term.centre
        return steering

    @cached_property
    def terms(self) -> list[LagrangianTerm]:
        """For any adapting controls: one for each limit on a statistic, at its natural price."""
        emulator, terms = self.emulator, []
        for limit in self.statistics.values() if len(emulator.adapting) else ():
            values = emulator.fits[limit.output].value_of(np.array([-0.5, 0.5]))
            term = self.term_of(limit, values, np.full(2, 0.5))
            curvature = term.curvature + _TIE_BREAK * abs(term.slope) / np.ptp(values)
            natural_price = emulator.cost_size / self.unit_of(limit)
            terms.append(replace(term, curvature=curvature).scaled(natural_price, 0.0))
        return terms

    def errors(self, outlook: Outlook, draws: int) -> Array:
        """A bound on each row's error: the surrogate's, averaged over where that row looks."""
        errors = np.full(outlook.rows.shape, 1e-12)
        for row, quantity, weights, _ in self.influences(outlook):
            samples, total = drawn(weights, draws)
            at_samples = self.emulator.fits[quantity].error(outlook.prediction.features(samples))
            errors[row] += total * at_samples.reshape(samples.shape).mean(axis=1)
        return errors

    def influences(self, outlook: Outlook) -> Iterator[Influence]:
        goal, prediction, weights = self.emulator.goal, outlook.prediction, outlook.weights
        for name in goal.priced:
            now, next_to = (goal.cost_of(name, v) for v in self._nudged(name, prediction))
            yield Influence(0, name, weights * (next_to - now) / _DIFFERENCE)
        # The tails are as hard to operate as the centre, however light they are.
        evened = np.sqrt(outlook.sample.weights) / np.sqrt(outlook.sample.weights).sum()
        for name, multipliers in prediction.multipliers.items():
            yield Influence(0, name, _ERRORS_TO_SPARE * evened * multipliers)
        for k, limit in enumerate(self.limits):
            if k in self.statistics:
                slopes = [
                    np.diff(self.term_of(limit, now, w).at(np.array([now, next_to])), axis=0)[0]
                    for now, next_to, w in zip(
                        *self._nudged(limit.output, prediction), weights, strict=True
                    )
                ]
                scale = _DIFFERENCE * self.unit_of(limit)
                yield Influence(k + 1, limit.output, weights * np.array(slopes) / scale)
            elif k in prediction.events:
                margins, shares = prediction.events[k]
                band = self._band(margins, outlook.sample, limit.allowed)
                for name, share in shares.items():
                    yield Influence(k + 1, name, band * share, on_an_edge=True)

    @cached_property
    def statistics(self) -> dict[int, Limit]:
        return statistics_among(self.limits)

    def values_of(self, output: str, prediction: Prediction) -> Array:
        return self.emulator.fits[output].value_of(prediction.scores[output])

    def unit_of(self, limit: Limit) -> float:
        """The change in a statistic that moves its row by one."""
        low, high = self.emulator.fits[limit.output].value_of(np.array([-0.5, 0.5]))
        return limit.yardstick(float(high - low))

    def term_of(self, limit: Limit, values: Array, weights: Array) -> LagrangianTerm:
        """Each sample's influence on a limit's statistic."""
        mean, std, _ = moments(values, weights)
        scale = Scale(mean, max(abs(mean), std) or 1.0, std)
        at = AtOptimum("", scale, 1.0, Weighted(values, weights), {}, self.emulator.cost_size)
        return limit.lagrangian_term(at)

    def quantiles(self, margins: Array, sample: Sample, probability: float) -> Array:
        return (self._band(margins, sample, probability) * margins).sum(axis=1)

    def _band(self, margins: Array, sample: Sample, probability: float) -> Array:
        low, high = _BAND[0] * probability, _BAND[1] * probability
        if self.is_on_a_table or not probability:
            low, high = probability + _HAIR, probability + 2 * _HAIR
        elif high > 1:
            low, high = 2 * probability - 1, 1.0
        return shares_between(margins, sample.weights, min(low, 1 - 2 * _HAIR), min(high, 1.0))

    @cached_property
    def _skippable(self) -> float:
        chances = [k for k, margins in self.emulator.goal.chances.items() if margins]
        return _SKIPPABLE * min((self.limits[k].allowed for k in chances), default=0.0)

    def _given_operation(self, prediction: Prediction, weights: Array, count: int) -> Array:
        if OPERABILITY not in prediction.events:
            return np.broadcast_to(weights, (count, len(weights)))
        margins = prediction.events[OPERABILITY].margins
        width = _FADING * margins.std(axis=1, keepdims=True) + _HAIR
        operated = margins > -_ON_THE_EDGE if self.is_on_a_table else expit(margins / width)
        faded = weights * (operated + _HAIR)
        return faded / faded.sum(axis=1, keepdims=True)

    def _costs(self, prediction: Prediction) -> Array:
        goal = self.emulator.goal
        return np.sum([goal.cost_of(n, self.values_of(n, prediction)) for n in goal.priced], axis=0)

    def _nudged(self, name: str, prediction: Prediction) -> tuple[Array, Array]:
        fit, scores = self.emulator.fits[name], prediction.scores[name]
        return fit.value_of(scores), fit.value_of(scores + _DIFFERENCE)

    def _on_the_design(self, designs: list[dict[str, float]]) -> Array:
        model = self.model
        if not self._design_rows:
            return np.empty((0, len(designs)))
        values = {name: np.array([design[name] for design in designs]) for name in designs[0]}
        widest = max((v.upper - v.lower for v in model.first_stage if not v.internal), default=1)
        return -model.evaluate(self._design_rows, values, len(designs)) / (widest or 1.0)

    @cached_property
    def _design_rows(self) -> list[Term]:
        return list(itertools.compress(self.model.bodies, self.model.stands_once()))


def drawn(weights: Array, count: int) -> tuple[Array, Array]:
    """For each row, samples in proportion to the weights' sizes, and the sum of those."""
    reached = np.cumsum(np.abs(weights), axis=1)
    # Even steps would keep time with a Sobol sequence, and pick the same few values.
    levels = np.random.default_rng(0).random(count)
    return np.array([np.searchsorted(row, levels * row[-1]) for row in reached]), reached[:, -1]
