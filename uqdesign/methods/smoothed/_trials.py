"""Tries one design, with one set of Lagrangian terms for the other limits, at all the points."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from uqdesign.criteria import (
    LagrangianTerm,
    Limit,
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
from uqdesign.methods.smoothed._figures import SLACK_IN_A_SIZE, Judge
from uqdesign.methods.smoothed._operated import Operated, Wanted
from uqdesign.methods.smoothed._smoothing import FARTHEST_MISS, Mode
from uqdesign.methods.smoothed._trial import Trial
from uqdesign.model import PointModel, Values, as_matrix, as_values, bounds_of
from uqdesign.model.expressions import Term
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import (
    ON_A_CONDITION,
    Relaxed,
    cost_and_misses,
    modes_of,
    penalty_size,
)
from uqdesign.problem import Compliance
from uqdesign.rules import Points
from uqdesign.solvers import Solver
from uqdesign.support import Array

# A constraint on the design that cannot be evaluated is far from holding.
_UNDEFINED = -10.0 * SLACK_IN_A_SIZE
# The violated points that are tried again without Lagrangian terms, to test the penalty.
_POINTS_FOR_PENALTY = 16
# If one of them is then operable, the penalty grows by this factor.
_PENALTY_GROWTH = 30.0
# It does so at most this often in a trial.
_MOST_GROWTHS = 4
# The points that show how widely each margin varies.
_POINTS_FOR_SPREADS = 32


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
        self._start = start
        self._last: dict[tuple[tuple[int, ...], int], Values] = {}
        self._at_each_point = model.without_first_stage_rows()
        design = {v.name: float(start[v.name]) for v in model.first_stage}
        at_start = self._relaxed(self._operating(design, False), ())
        self.has_freedom = not at_start.is_determined
        self.is_linear = at_start.model.is_linear
        self._margin_sizes = self._sizes_of_margins(limits, start, at_start, points)

    def compliance(self, trial: Trial) -> Compliance:
        prices = {limit_key(k): price for k, price in trial.compliance_prices.items()}
        penalty = ON_A_CONDITION * self._penalty_size
        return Compliance(prices, self._margin_sizes, penalty)

    def tried(
        self,
        design: dict[str, float],
        terms: tuple[LagrangianTerm, ...],
        limits: Sequence[Limit],
        points: Points,
        integers_move: bool = False,
        spreads: Sequence[Array] = (),
    ) -> Trial:
        """If the `integers_move`, they may be fractional, and the trial has slopes in them too.

        `spreads` are those of an earlier trial that this one is to be compared with.
        """
        parameters = points.values.to_numpy()
        plain = self._operating(design, integers_move)
        relaxed, free, violations = self._freely(plain, terms, parameters)
        margins = {
            k: scaled_margins(limit, plain, self._margin_sizes)
            for k, limit in probabilities_among(limits).items()
        }
        outputs = [plain.outputs[limit.output] for limit in statistics_among(limits).values()]
        wanted = Wanted(plain.cost, outputs, list(margins.values()), points.weights)
        operations, modes = self._in_every_mode(
            relaxed, free, violations, wanted.chances, parameters
        )
        operated = Operated(relaxed, wanted, operations, modes, violations, list(spreads))
        judge = Judge(
            limits=limits,
            scales=self.scales,
            chances=[k for k in margins if margins[k]],
            modes=[mode.enforced for mode in modes],
            weights=points.weights,
            aversion=plain.aversion,
        )
        figures = judge.figures(operated.observed)
        return Trial(design, terms, operated, judge, figures, self.design_slack(design)[:, 0])

    def design_slack(self, designs: Values, count: int = 1, undefined: float = _UNDEFINED) -> Array:
        """A row for each side of a constraint on the design alone, and a column a design."""
        rows = self.design_rows
        bodies = self.model.evaluate([row.body for row in rows], designs, count)
        bounds = bounds_of(rows)
        lower, upper = bounds[:, :, None]
        slack = SLACK_IN_A_SIZE * np.array([bodies - lower, upper - bodies])
        slack /= self.sizes.of_rows(rows)[:, None]
        return np.nan_to_num(slack[np.isfinite(bounds)], nan=undefined)

    def _sizes_of_margins(
        self, limits: Sequence[Limit], start: Values, at_start: Relaxed, points: Points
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
        free, _ = at_start.operate(parameters, self._nearest_start(parameters))
        resolution = resolution_of(self.model)
        sizes = {}
        found = self.model.evaluate(terms, free | design, len(parameters))
        for name, scale, values in zip(margins, scales, found, strict=True):
            values = values[np.isfinite(values)]
            sizes[name] = judging_size(scale.size, values.std() if len(values) else 0.0, resolution)
        return sizes

    def _nearest_start(self, parameters: Array) -> Values:
        """For each of these points, the operation at the nearest one that the start solved."""
        model = self.model
        count = np.size(self._start[model.parameters[0].name])
        spreads = np.array([parameter.spread or 1.0 for parameter in model.parameters])
        solved = as_matrix(model.parameters, self._start, count) / spreads
        nearest = (parameters / spreads @ solved.T - (solved**2).sum(axis=1) / 2).argmax(axis=1)
        return as_values(model.recourse, as_matrix(model.recourse, self._start, count)[nearest])

    def _operating(self, design: dict[str, float], integers_move: bool) -> PointModel:
        """Whole numbers go in as numbers, since they switch whole parts of a model off."""
        model = self._at_each_point
        switches = {v.name: design[v.name] for v in model.first_stage if v.integer}
        return model.with_pinned({} if integers_move else switches).with_given(design)

    def _relaxed(self, plain: PointModel, terms: tuple[LagrangianTerm, ...]) -> Relaxed:
        model = with_lagrangian_terms(plain, terms)
        return Relaxed(model, replace(self.sizes, cost=self._penalty_size), self.solver)

    def _freely(
        self, plain: PointModel, terms: tuple[LagrangianTerm, ...], parameters: Array
    ) -> tuple[Relaxed, Values, Array]:
        """The operation with no chance enforced, and each point's violation.

        A steep Lagrangian term can make it pay to break a constraint, which no plant can do. So the
        penalty grows until the points that it leaves violated are those that are inoperable.
        """
        everywhere = np.arange(len(parameters))
        for _ in range(_MOST_GROWTHS):
            relaxed = self._relaxed(plain, terms)
            free, violations = self._in_mode(relaxed, (), [], parameters, everywhere, {})
            if not terms or relaxed.is_determined or not violations.any():
                break
            violated = np.flatnonzero(violations)
            mildest = violated[np.argsort(violations[violated])[:_POINTS_FOR_PENALTY]]
            start = {v.name: free[v.name][mildest] for v in self.model.recourse}
            if self._relaxed(plain, ()).operate(parameters[mildest], start)[1].all():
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
    ) -> tuple[list[Values], list[Mode]]:
        """With each mode's chances enforced wherever free operation missed them."""
        model = relaxed.model
        count = len(parameters)
        free_mode = Mode((), *cost_and_misses(model, margins, free, count))
        operations, modes = [free], [free_mode]
        if relaxed.is_determined:
            return operations, modes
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
            operations.append(values)
            modes.append(Mode(mode, np.where(missed, cost, np.inf), misses))
        return operations, modes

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
        known = self._last.get((mode, count)) or fallback
        matrix = as_matrix(recourse, known or self._nearest_start(parameters), count)
        lost = ~np.isfinite(matrix).all(axis=1)
        if lost.any():
            matrix[lost] = as_matrix(recourse, self._nearest_start(parameters[lost]), lost.sum())
        start = as_values(recourse, matrix[chosen])
        values = relaxed.simulated(parameters[chosen], start)
        if values is None:
            values, violations = relaxed.operate(parameters[chosen], start, enforced)
        else:
            _, violations = relaxed.measured(parameters, as_matrix(recourse, values, count).T)
        matrix[chosen] = as_matrix(recourse, values, len(chosen))
        values = self._last[mode, count] = as_values(recourse, matrix)
        return model.completed(values | model.parameter_values(parameters)), violations
