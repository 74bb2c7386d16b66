"""The fits together, as a plant: what some designs would do at some samples."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import LagrangianTerm
from uqdesign.operation import OPERABILITY
from uqdesign.simulators._classifiers import CRASHES
from uqdesign.simulators._controls import ControlProblem, Operated
from uqdesign.simulators._fits import Fit
from uqdesign.simulators._goal import Goal, Margin
from uqdesign.simulators._space import Space
from uqdesign.statistics import shares_between
from uqdesign.support import Array

# The steps that set the controls: from scratch, and from those of a design nearby.
_STEPS, _STEPS_FROM_NEARBY = 14, 6
# They start from the best of so many settings.
_STARTS = 8
# In the cost's sizes, on a miss of one score: for a chance's condition, and for a constraint.
_PENALTIES = (100.0, 1000.0)
# In scores: a margin that is missed by less is kept.
_KEPT = 1e-5
# In the cost's sizes: more than complying can cost, and the round-off in what it does cost.
_DEAREST, _SAME_PRICE = 1e6, 1e-3


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted values of the parameters, with any sensors' errors after them."""

    parameters: Array
    weights: Array
    factors: dict[str, tuple[Fit, Array]] = field(default_factory=dict)
    """By quantity, their part of its fit's kernel, which serves every design."""


class Settings(NamedTuple):
    """What is decided up front, for each of several designs."""

    variables: Array
    """By design, sample and variable. With no control law, one sample stands for all."""
    terms: Sequence[LagrangianTerm] = ()
    steering: Array | None = None
    """By design and term: a factor on it, and a shift of its centre."""
    skippable: float = 0.0
    """The probability with which the controls may give up a chance, where it is dearest."""
    most_price: float | None = None
    """In place of that: what they pay at most to comply."""


class Event(NamedTuple):
    """Being operable, or that and meeting a chance's conditions."""

    margins: Array
    """In scores: the least margin, with any controls set to make it greatest."""
    shares: dict[str, Array]
    """How much of it each quantity's score makes."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """Its arrays have a row for each design and a column for each sample."""

    variables: Array
    """As features. Its second axis may have one sample for all."""
    parameters: Array
    scores: dict[str, Array]
    events: dict[int, Event]
    multipliers: dict[str, Array] = field(default_factory=dict)
    """By quantity, what the controls pay to keep its margins by one more score."""
    most_price: float = math.inf
    """What they pay at most to comply, for the first design."""
    operations: tuple[Operated, ...] = ()

    def features(self, samples: Array) -> Array:
        """The surrogate's inputs at these samples of each design, a row each."""
        designs = np.arange(len(samples))[:, None]
        variables = self.variables[designs, samples % self.variables.shape[1]]
        return np.concatenate([variables, self.parameters[samples]], axis=2).reshape(
            samples.size, -1
        )


@dataclass(frozen=True, eq=False)
class Emulator:
    space: Space
    goal: Goal
    fits: Mapping[str, Fit]
    adapting: Array
    """The positions of the variables that adapt to each sample."""
    cost_size: float

    @cached_property
    def constraints(self) -> list[Margin]:
        crashes = [Margin(CRASHES, 1.0, 0.0)] if CRASHES in self.fits else []
        return [*self.goal.constraints, *crashes]

    @cached_property
    def events(self) -> dict[int, list[Margin]]:
        """The margins of each that can fail."""
        conditions = {OPERABILITY: [], **self.goal.chances}
        events = {key: [*self.constraints, *margins] for key, margins in conditions.items()}
        return {key: margins for key, margins in events.items() if margins}

    def margin(self, margin: Margin, scores: Mapping[str, Array]) -> Array:
        edge = self.fits[margin.quantity].score_of(margin.edge)
        return margin.sign * (scores[margin.quantity] - edge)

    def predict(
        self,
        settings: Settings,
        sample: Sample,
        is_cautious: bool = False,
        nearby: Prediction | None = None,
        steps: int | None = None,
        has_events: bool = True,
    ) -> Prediction:
        """Any controls take so many `steps` from those of one design `nearby`, if there is one."""
        variables = self.space.of_variables.features(settings.variables)
        count = len(self.space.names) - self.space.variables
        parameters = self.space.of_parameters.features(sample.parameters[:, :count])
        if len(self.adapting):
            problem = _Adapting(self, settings, sample.weights, is_cautious, has_events)
            return problem.predicted(variables, parameters, nearby, steps or _STEPS_FROM_NEARBY)
        scores = {name: self._scores(name, variables, parameters, sample) for name in self.fits}
        events = {key: self._least(margins, scores) for key, margins in self.events.items()}
        return Prediction(variables, parameters, scores, events)

    def _scores(self, name: str, variables: Array, parameters: Array, sample: Sample) -> Array:
        fit, split = self.fits[name], self.space.variables
        process = fit.process
        if name not in sample.factors or sample.factors[name][0] is not fit:
            sample.factors[name] = fit, process.factor(parameters, slice(split, None))
        of_samples = sample.factors[name][1]
        if variables.shape[1] == 1:
            return process.predict_pairs(process.factor(variables[:, 0], slice(split)), of_samples)
        ones = np.ones((1, of_samples.shape[1]))
        products = (process.factor(each, slice(split)) * of_samples for each in variables)
        return np.array([process.predict_pairs(ones, product)[0] for product in products])

    def _least(self, margins: list[Margin], scores: Mapping[str, Array]) -> Event:
        kept = np.array([self.margin(margin, scores) for margin in margins])
        least = kept.min(axis=0)
        return Event(least, _by_quantity(margins, kept == least))


@dataclass(frozen=True)
class _Adapting:
    """The controls keep every chance where they can. They may skip a lone one where it is dear."""

    emulator: Emulator
    settings: Settings
    weights: Array
    is_cautious: bool
    has_events: bool

    def predicted(
        self, variables: Array, parameters: Array, nearby: Prediction | None, steps: int
    ) -> Prediction:
        emulator = self.emulator
        shape = len(variables), len(parameters)
        parts = (
            np.broadcast_to(each, (*shape, each.shape[-1])) for each in (variables, parameters)
        )
        features = np.concatenate(list(parts), axis=2).reshape(shape[0] * shape[1], -1)
        problems = [self._problem(emulator.goal.conditions)]
        if sum(map(bool, emulator.goal.chances.values())) == 1:
            problems.append(self._problem([]))
        operations: list[Operated] = []
        start: Operated | None
        for k, problem in enumerate(problems):
            if nearby is not None:
                start = nearby.operations[k]
            else:
                start = operations[0] if operations else None
            operations.append(self._operated(problem, features, start, steps if nearby else _STEPS))

        complying, free = operations[0], operations[-1]
        shares, most_price = np.ones(shape), math.inf
        if len(problems) > 1:
            shares, most_price = self._compliance(problems[0], complying, free, shape)

        def chosen(first: Array, second: Array) -> Array:
            mixed = second + shares.reshape(-1, 1) * (first - second)
            return mixed.reshape(*shape, -1)

        scores = np.moveaxis(chosen(complying.scores, free.scores), 2, 0)
        unpriced = np.zeros(complying.multipliers.shape)
        unpriced[:, : free.multipliers.shape[1]] = free.multipliers
        # A margin that is missed has its penalty for a multiplier, which no run would lower.
        paid = np.where(complying.margins > -_KEPT, complying.multipliers, 0.0)
        multipliers = chosen(paid, np.where(complying.margins > -_KEPT, unpriced, 0.0))
        margins = problems[0].margins
        return Prediction(
            variables=chosen(complying.features, free.features)[:, :, : emulator.space.variables],
            parameters=parameters,
            scores=dict(zip(emulator.fits, scores, strict=True)),
            events=self._events(problems[0], complying, shape) if self.has_events else {},
            multipliers=_by_quantity(margins, emulator.cost_size * np.moveaxis(multipliers, 2, 0)),
            most_price=most_price,
            operations=tuple(operations),
        )

    @cached_property
    def _steering(self) -> Array:
        steering = self.settings.steering
        if steering is None:
            steering = np.tile([1.0, 0.0], (1, len(self.settings.terms), 1))
        return np.repeat(steering, len(self.weights), axis=0)

    def _problem(self, conditions: list[Margin]) -> ControlProblem:
        emulator = self.emulator
        constraints = emulator.constraints
        return ControlProblem(
            emulator.goal,
            emulator.fits,
            emulator.adapting,
            emulator.cost_size,
            [*constraints, *conditions],
            np.repeat(_PENALTIES[::-1], [len(constraints), len(conditions)]),
            self.settings.terms,
            self.is_cautious,
        )

    def _operated(
        self, problem: ControlProblem, features: Array, start: Operated | None, steps: int
    ) -> Operated:
        columns, features = problem.columns, features.copy()
        if start is None:
            features[:, columns] = self._best_start(problem, features)
            return problem.solved(features, self._steering, steps)
        copies = len(features) // len(start.features), 1
        features[:, columns] = np.tile(start.features[:, columns], copies)
        multipliers = np.tile(start.multipliers[:, : len(problem.margins)], copies)
        return problem.solved(features, self._steering, steps, multipliers)

    def _best_start(self, problem: ControlProblem, features: Array) -> Array:
        from scipy.stats import qmc

        corners = qmc.Sobol(len(problem.columns), scramble=False).random(_STARTS)
        starts = 2 * corners - 1 + 1 / _STARTS
        merits = []
        for start in starts:
            features[:, problem.columns] = start
            merits.append(problem.merit(features, self._steering))
        return starts[np.argmin(merits, axis=0)]

    def _compliance(
        self, problem: ControlProblem, complying: Operated, free: Operated, shape: tuple[int, int]
    ) -> tuple[Array, float]:
        """How much of each sample complies, and the most that one pays for it."""
        costs = [problem.cost(each.scores, self._steering) for each in (complying, free)]
        missed = np.maximum(-complying.margins.min(axis=1) - _KEPT, 0)
        # One that cannot comply is the dearest of all.
        extra = np.where(missed > 0, (2 + missed) * _DEAREST, costs[0] - costs[1]).reshape(shape)
        if self.settings.most_price is not None:
            return 1.0 * (extra <= self.settings.most_price), self.settings.most_price
        kept = shares_between(extra, self.weights, 0.0, 1 - self.settings.skippable)
        shares = kept * (1 - self.settings.skippable) / np.maximum(self.weights, 1e-300)
        dearest = max(float(extra[0][kept[0] > 0].max()), 0.0)
        return shares, min(dearest + _SAME_PRICE, _DEAREST)

    def _events(
        self, problem: ControlProblem, operated: Operated, shape: tuple[int, int]
    ) -> dict[int, Event]:
        found: dict[tuple[Margin, ...], Event] = {}
        for margins in map(tuple, self.emulator.events.values()):
            if margins not in found:
                widest, shares = problem.widest(operated, list(map(problem.margins.index, margins)))
                by_margin = shares.T.reshape(len(margins), *shape)
                found[margins] = Event(widest.reshape(shape), _by_quantity(margins, by_margin))
        return {key: found[tuple(margins)] for key, margins in self.emulator.events.items()}


def _by_quantity(margins: Sequence[Margin], arrays: Array) -> dict[str, Array]:
    """The sums of an array for each margin."""
    sums: dict[str, Array] = {}
    for margin, array in zip(margins, arrays, strict=True):
        sums[margin.quantity] = sums.get(margin.quantity, 0.0) + array
    return sums
