"""Tries one design, with one set of Lagrangian terms for the other limits, at all the points."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.criteria import (
    LEAST_PROBABILITY,
    LagrangianTerm,
    Limit,
    Weighted,
    judging_size,
    limit_key,
    output_scales,
    probabilities_among,
    resolution_of,
    scaled_margins,
    scales_of,
    statistics_among,
    with_lagrangian_terms,
)
from uqdesign.methods.smoothed._smoothing import (
    FARTHEST_MISS,
    Mode,
    SmoothedChances,
    slack_by_margins,
    slack_by_probability,
    smooth_step,
    smoothed_chances,
)
from uqdesign.model import PointModel, Values, as_matrix, as_values, bounds_of
from uqdesign.model.expressions import Term
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import (
    ON_A_CONDITION,
    Relaxed,
    cost_and_misses,
    modes_of,
    operating_model,
    penalty_size,
)
from uqdesign.problem import OPERATED, Compliance
from uqdesign.rules import Points
from uqdesign.solvers import Solver
from uqdesign.support import Array

# A probability's slack is in normal scores. That of a statistic is in these parts of its unit.
SLACK_IN_A_UNIT = 10
# That of a constraint is in these parts of its size, or of its spread, since it is hard.
_SLACK_IN_A_SIZE = 100
# A smaller shortfall in a slack is none.
HOLDS = 2e-3
# A constraint on the design is hard, so it may fall short by only a ten-millionth of its size.
_HOLDS_EXACTLY = 1e-7 * _SLACK_IN_A_SIZE
# A statistic with less slack than this binds.
_BINDS = 0.01
# So does a probability that uses this share of the failures that it is allowed.
_BINDING_SHARE = 0.9
# The violated points that are tried again without Lagrangian terms, to test the penalty.
_POINTS_FOR_PENALTY = 16
# If one of them is then operable, the penalty grows by this factor.
_PENALTY_GROWTH = 30.0
# It does so at most this often in a trial.
_MOST_GROWTHS = 4
# The points that show how widely each margin varies.
_POINTS_FOR_SPREADS = 32


class Trial(NamedTuple):
    design: dict[str, float]
    lagrangian_terms: tuple[LagrangianTerm, ...]
    objective: float
    reached: Array
    """Each limit's statistic or probability."""
    binds: Array
    limit_slack: Array
    """How far inside each limit the design could be."""
    point_slack: Array
    """How far from inoperable each point is that has no weight, and so must be operable."""
    design_slack: Array
    """How far inside each side of a constraint on the design alone it is."""
    prices: dict[int, float]
    """For the limits that operation can comply with, by position: the most that it pays."""
    free_operation: Values
    """With no regard to any chance."""
    chosen_operation: Values
    """With each point in its likeliest mode."""

    @property
    def slack(self) -> Array:
        return np.r_[self.limit_slack, self.point_slack, self.design_slack]

    @property
    def shortfall(self) -> float:
        return float(np.maximum(-self.slack, 0).sum())

    @property
    def meets_roughly(self) -> bool:
        return bool((self.slack > -HOLDS).all())

    @property
    def breaks_design_constraints(self) -> bool:
        return bool((self.design_slack < -_HOLDS_EXACTLY).any())

    @property
    def is_feasible(self) -> bool:
        return self.meets_roughly and not self.breaks_design_constraints


class _Operated(NamedTuple):
    """A design in every mode at every point. The first mode is the free one."""

    relaxed: Relaxed
    operations: list[Values]
    modes: list[Mode]
    violations: Array


class Trials:
    """`start` has a design, and operation under it, that set the scales with some `points`."""

    def __init__(
        self,
        model: PointModel,
        solver: Solver,
        limits: Sequence[Limit],
        start: Values,
        points: Points,
    ) -> None:
        self.model = model
        self.solver = solver
        start = model.completed(start)
        self.sizes = measured_sizes(model, start)
        self.scales = output_scales(model, limits, start)
        self._penalty_size = penalty_size(model, start, self.sizes)
        self.design_rows = list(itertools.compress(model.rows, model.stands_once()))
        self._middle = {v.name: float(np.median(start[v.name])) for v in model.recourse}
        self._last: dict[tuple[int, ...], Values] = {}
        self._margin_sizes = self._sizes_of_margins(limits, start, points)

    def has_freedom(self, design: dict[str, float]) -> bool:
        return not self._relaxed(design, ()).is_determined

    def compliance(self, trial: Trial) -> Compliance:
        prices = {limit_key(k): price for k, price in trial.prices.items()}
        penalty = ON_A_CONDITION * self._penalty_size
        return Compliance(prices, self._margin_sizes, penalty)

    def tried(
        self,
        design: dict[str, float],
        terms: tuple[LagrangianTerm, ...],
        limits: Sequence[Limit],
        points: Points,
    ) -> Trial:
        weights = points.weights
        parameters = points.values.to_numpy()
        relaxed, free, violations = self._freely(design, terms, parameters)
        margins = {
            k: scaled_margins(limit, relaxed.model, self._margin_sizes)
            for k, limit in probabilities_among(limits).items()
            if limit.margins(relaxed.model)
        }
        operated = self._in_every_mode(
            relaxed, free, violations, list(margins.values()), parameters
        )
        operable = 1 - smooth_step(operated.violations, weights)
        allowed = np.array([limits[k].allowed for k in margins])
        chances = smoothed_chances(operated.modes, weights, operable, allowed)

        plain = operating_model(self.model, design)
        is_a_mean = not plain.aversion.weight
        costs = _over_modes(plain, operated.operations, chances.shares, plain.cost, is_a_mean)
        # With the prices on what is left over, the objective does not jump as points change mode.
        left_over = (chances.prices * (chances.failing - allowed)) @ (chances.unavoidable < allowed)

        reached, slack = np.empty((2, len(limits)))
        binds = np.zeros(len(limits), bool)
        for k, limit in statistics_among(limits).items():
            output = plain.outputs[limit.output]
            found = _over_modes(plain, operated.operations, chances.shares, output, signed=False)
            reached[k] = limit.measure.of(*found)
            inside = limit.side * (limit.bound - reached[k]) / limit.unit(self.scales[k])
            slack[k] = SLACK_IN_A_UNIT * inside
            binds[k] = slack[k] < _BINDS
        for k, limit in probabilities_among(limits).items():
            reached[k], slack[k] = _probability(k, limit, margins, operated, chances, weights)
            binds[k] = 1 - reached[k] > _BINDING_SHARE * limit.allowed

        weightless = weights == 0
        point_slack = -_SLACK_IN_A_SIZE * operated.violations[weightless]
        if relaxed.is_determined and weightless.any():
            point_slack = _SLACK_IN_A_SIZE * relaxed.slack(free, weights)[weightless]
        return Trial(
            design=design,
            lagrangian_terms=terms,
            objective=float(plain.aversion.of(*costs) + left_over),
            reached=reached,
            binds=binds,
            limit_slack=slack,
            point_slack=point_slack,
            design_slack=self._design_slack(design),
            prices=dict(zip(margins, chances.prices.tolist(), strict=True)),
            free_operation=free,
            chosen_operation=self._likeliest(operated, chances),
        )

    def _sizes_of_margins(
        self, limits: Sequence[Limit], start: Values, points: Points
    ) -> dict[str, float]:
        """Each is small enough for round-off to be small against its spread in free operation."""
        margins = {
            name: term for limit in limits for name, term in limit.margins(self.model).items()
        }
        if not margins:
            return {}
        terms = list(margins.values())
        scales = scales_of(self.model, terms, [None] * len(terms), start)
        design = {v.name: float(start[v.name]) for v in self.model.first_stage}
        parameters = points.values.to_numpy()[:_POINTS_FOR_SPREADS]
        free, _ = self._relaxed(design, ()).operate(parameters, self._middle)
        resolution = resolution_of(self.model)
        sizes = {}
        found = self.model.evaluate(terms, free | design, len(parameters))
        for name, scale, values in zip(margins, scales, found, strict=True):
            values = values[np.isfinite(values)]
            sizes[name] = judging_size(scale.size, values.std() if len(values) else 0.0, resolution)
        return sizes

    def _design_slack(self, design: dict[str, float]) -> Array:
        rows = self.design_rows
        bodies = self.model.evaluate([row.body for row in rows], design, 1)[:, 0]
        lower, upper = bounds = bounds_of(rows)
        slack = _SLACK_IN_A_SIZE * np.array([bodies - lower, upper - bodies])
        slack /= self.sizes.of_rows(rows)
        # A constraint that cannot be evaluated is far from holding.
        return np.nan_to_num(slack[np.isfinite(bounds)], nan=-10.0 * _SLACK_IN_A_SIZE)

    def _relaxed(self, design: dict[str, float], terms: tuple[LagrangianTerm, ...]) -> Relaxed:
        model = with_lagrangian_terms(operating_model(self.model, design), terms)
        return Relaxed(model, replace(self.sizes, cost=self._penalty_size), self.solver)

    def _freely(
        self, design: dict[str, float], terms: tuple[LagrangianTerm, ...], parameters: Array
    ) -> tuple[Relaxed, Values, Array]:
        """The operation with no chance enforced, and each point's violation.

        A steep Lagrangian term can make it pay to break a constraint, which no plant can do. So the
        penalty grows until the points that it leaves violated are those that are inoperable.
        """
        everywhere = np.arange(len(parameters))
        for _ in range(_MOST_GROWTHS):
            relaxed = self._relaxed(design, terms)
            free, violations = self._in_mode(relaxed, (), [], parameters, everywhere, self._middle)
            if not terms or relaxed.is_determined or not violations.any():
                break
            violated = np.flatnonzero(violations)
            mildest = violated[np.argsort(violations[violated])[:_POINTS_FOR_PENALTY]]
            start = {v.name: free[v.name][mildest] for v in self.model.recourse}
            if self._relaxed(design, ()).operate(parameters[mildest], start)[1].all():
                break
            self._penalty_size *= _PENALTY_GROWTH
        return relaxed, free, violations

    def _in_every_mode(
        self,
        relaxed: Relaxed,
        free: Values,
        violations: Array,
        margins: list[list[Term]],
        parameters: Array,
    ) -> _Operated:
        """With each mode's chances enforced wherever free operation missed them."""
        model = relaxed.model
        count = len(parameters)
        free_mode = Mode((), *cost_and_misses(model, margins, free, count))
        found = _Operated(relaxed, [free], [free_mode], violations)
        if relaxed.is_determined:
            return found
        for mode in modes_of(len(margins)):
            missed = free_mode.misses[list(mode)].any(axis=0) & np.isfinite(free_mode.cost)
            values = free
            broken = np.zeros(count)
            if missed.any():
                enforced = [margin for k in mode for margin in margins[k]]
                values, broken[missed] = self._in_mode(
                    relaxed, mode, enforced, parameters, np.flatnonzero(missed), free
                )
            cost, misses = cost_and_misses(model, margins, values, count)
            # To comply by breaking a constraint is not to comply.
            misses[list(mode)] += np.where(violations == 0, broken, 0.0)
            misses = np.where(missed, np.minimum(misses, FARTHEST_MISS), free_mode.misses)
            found.operations.append(values)
            found.modes.append(Mode(mode, np.where(missed, cost, np.inf), misses))
        return found

    def _in_mode(
        self,
        relaxed: Relaxed,
        mode: tuple[int, ...],
        enforced: list[Term],
        parameters: Array,
        chosen: Array,
        fallback: Values,
    ) -> tuple[Values, Array]:
        """The values with the chosen points operated, and the violation at each of those.

        It starts from this mode's last operation, where it had one on as many points.
        """
        model = relaxed.model
        recourse = model.recourse
        count = len(parameters)
        last = self._last.get(mode, {})
        fits = all(np.size(last.get(v.name, ())) == count for v in recourse)
        matrix = as_matrix(recourse, last if fits else fallback, count)
        matrix = np.where(np.isfinite(matrix), matrix, as_matrix(recourse, self._middle, 1))
        start = as_values(recourse, matrix[chosen])
        values = relaxed.simulated(parameters[chosen], start)
        if values is None:
            values, violations = relaxed.operate(parameters[chosen], start, enforced)
        else:
            _, violations = relaxed.measured(parameters, as_matrix(recourse, values, count).T)
        matrix[chosen] = as_matrix(recourse, values, len(chosen))
        self._last[mode] = as_values(recourse, matrix)
        return model.completed(self._last[mode] | model.parameter_values(parameters)), violations

    def _likeliest(self, operated: _Operated, chances: SmoothedChances) -> Values:
        if len(operated.modes) == 1:
            return operated.operations[0] | {OPERATED: 1.0 * (operated.violations == 0)}
        likeliest = chances.shares.argmax(axis=0)
        points = np.arange(len(likeliest))
        values = {
            v.name: np.array([each[v.name] for each in operated.operations])[likeliest, points]
            for v in self.model.recourse
        }
        return values | {OPERATED: 1.0 * (operated.violations == 0)}


def _probability(
    k: int,
    limit: Limit,
    margins: dict[int, list[Term]],
    operated: _Operated,
    chances: SmoothedChances,
    weights: Array,
) -> tuple[float, float]:
    """What the limit on a probability at position k has reached, and its slack."""
    relaxed, violations = operated.relaxed, operated.violations
    if relaxed.is_determined:
        signed = relaxed.slack(operated.operations[0], weights, margins.get(k, ()))
        slack = slack_by_margins(signed, limit.allowed, weights)
        return float(ndtr(slack - ndtri(max(limit.allowed, LEAST_PROBABILITY)))), slack
    if k not in margins:
        fails = chances.inoperable
        return 1 - fails, slack_by_probability(fails, limit.allowed, violations, weights)
    j = list(margins).index(k)
    depths = violations + np.min([mode.misses[j] for mode in operated.modes], axis=0)
    slack = slack_by_probability(chances.unavoidable[j], limit.allowed, depths, weights)
    return 1 - chances.failing[j], slack


def _over_modes(
    model: PointModel, operations: list[Values], shares: Array, term: Term, signed: bool
) -> Weighted:
    """A term in each mode at each point, with its probability given operability.

    Smoothing makes a few shares negative. Only a mean can take those, and then they are `signed`.
    """
    count = shares.shape[1]
    values = np.vstack([model.evaluate([term], model.completed(o), count) for o in operations])
    used = (shares != 0) & np.isfinite(values)
    shares = shares[used] if signed else np.maximum(shares[used], 0)
    if shares.sum() > 1e-6:
        return Weighted(values[used], shares / shares.sum())
    return Weighted(np.zeros(1), np.ones(1))
