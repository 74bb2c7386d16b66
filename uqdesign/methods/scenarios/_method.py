"""The method of a binary for each row of a table, or for each value of discrete parameters."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from uqdesign.criteria import (
    SUM_ROUND_OFF,
    Limit,
    Scale,
    probabilities_among,
    stated_operability,
    statistics_among,
    with_limits,
)
from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.methods._method import Candidate, Ladder, Method, Options
from uqdesign.methods._rules import FEWEST_POINTS
from uqdesign.methods.extensive import Exploration
from uqdesign.methods.scenarios._design_bounds import with_hindsight
from uqdesign.methods.scenarios._operable import under_operable
from uqdesign.methods.scenarios._subsets import Table
from uqdesign.model import names_of
from uqdesign.model.expressions import Program
from uqdesign.problem import Task, assemble
from uqdesign.rules import Cubature, Points, Rule, every_value, is_discrete
from uqdesign.solvers import Status
from uqdesign.solvers.compiled import is_convex
from uqdesign.solvers.linear import USUAL_GAP
from uqdesign.support import Array, OutOfTimeError, check_time, held_warnings, stage
from uqdesign.uncertainty import Scenarios

# Discrete parameters with more values than this, taken together, are left to a search.
_MOST_VALUES = 500
# Their tails are cut off at this share of the least probability of failing that is allowed.
_SHARE_CUT_OFF = 1e-2
# No more is cut off than this, so that the constraints hold as often as a search would have them.
_MOST_CUT_OFF = 1e-4
# To price a limit, it is first allowed this share more failures, and at least one more row.
_FIRST_STEP = 0.5
# If that saves nothing, it is allowed this many times more, and at least any one row.
_SECOND_STEP = 3.0
# The highest probability that can be had is found to within this, or half of the lightest row.
_PRECISION = 1e-4
_NO_PROOF_UNDER_OPERABLE = (
    "Under Operable, a proof needs a convex model, a cost that the design alone sets, and no other "
    "limit. Give the constraints that may fail to a Chance instead."
)
_MAY_HAVE_MISSED = (
    "That is with every row operated that can be. The search for rows that Operable may leave out "
    "found no design either, but it may have missed one that leaves some out."
)


class ScenarioBinaries(Method):
    def __init__(self, task: Task, options: Options) -> None:
        super().__init__(task, options)
        self._exploration = Exploration(options.seed, options.proves)

    def refusal(self) -> str | None:
        task, rule = self.task, self.options.rule
        if self.options.proves and stated_operability(self.limits) and self._has_a_choice_of_rows:
            return _NO_PROOF_UNDER_OPERABLE
        if isinstance(task.inputs, Scenarios):
            return None
        # These make steps, on which a search for a probability has no slopes to follow.
        has_steps = is_discrete(task.inputs) or any(v.integer for v in task.model.operating)
        is_better = self.options.proves or (has_steps and self._suits_binaries)
        if is_better and not isinstance(rule, Cubature):
            if rule is None and self._every_value is not None:
                return None
            points = task.points(rule) if rule is not None else None
            if points and len(points) >= FEWEST_POINTS and len(points.merged()) <= _MOST_VALUES:
                return None
        return "A binary for each point needs a table of scenarios, with no noisy sensor."

    def ladder(self) -> Ladder:
        return super().ladder() if self._every_value is None else Ladder([self._every_value])

    def solve(
        self, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
    ) -> Candidate:
        if not isinstance(self.task.inputs, Scenarios):
            points = points.merged()
        table = Table(self.task, limits, rule, points, self.options.mip_gap, self._exploration)
        operability = stated_operability(limits)
        possible = np.ones(len(points), bool)
        if operability:
            optimiser = table.optimiser(possible)
            # Relaxed, a nonlinear model's rows are solved in a batch.
            model = self.task.model if self.task.model.is_linear else self.task.model.relaxed()
            alone = with_hindsight(optimiser, model, 0.0, optimiser.parameters)
            possible = (alone.status != Status.INFEASIBLE) | points.is_required
        most = points.weights[possible].sum()
        if most < (operability or 1.0) - SUM_ROUND_OFF:
            raise InfeasibleError(f"No design operates more than {most:.4g} of the scenarios.")
        try:
            if operability:
                return under_operable(table, possible, 1 - operability)
            return table.solved(possible).candidate
        except InfeasibleError as error:
            reason = _highest_probability(table, possible) or error
            if operability:
                reason = InfeasibleError(f"{reason} {_MAY_HAVE_MISSED}")
            raise reason from None

    def reported(self, candidate: Candidate) -> Candidate:
        """With the price of each limit on a probability, by relaxing it until the optimum moves."""
        draft = candidate.draft
        limits = [standing.imposed for standing in candidate.standings]
        records = list(draft.record.limits)
        with contextlib.suppress(OutOfTimeError), held_warnings(), stage("Pricing the limits"):
            for k, limit in probabilities_among(limits).items():
                # A chance has a price already unless it is slack, but that one is an average.
                may_bind = records[k].price or not limit.margins(self.task.model)
                if may_bind and not candidate.cut_short:
                    price = self._saving_by_relaxing(candidate, limits, k) or records[k].price
                    records[k] = replace(records[k], price=price)
        record = replace(draft.record, limits=tuple(records))
        return replace(candidate, draft=assemble(self.task, draft.rule, draft.points, record))

    def _saving_by_relaxing(self, candidate: Candidate, limits: Sequence[Limit], k: int) -> float:
        """For each unit of probability that is given up. Zero if no step saves anything."""
        draft, reached = candidate.draft, candidate.standings[k].reached
        weights = draft.points.weights
        first = max(_FIRST_STEP * (1 - reached), weights[weights > 0].min())
        second = max(_SECOND_STEP * (1 - reached), weights.max())
        half = reached / 2
        for step in sorted({min(first, half), min(second, half), half}):
            check_time()
            relaxed = list(limits)
            relaxed[k] = limits[k].moved_to(reached - step)
            with contextlib.suppress(SolveError):
                other = self.solve(relaxed, draft.rule, draft.points, patient=False)
                saving = self.task.model.sense * (draft.objective - other.draft.objective)
                given_up = reached - other.standings[k].reached
                if saving > USUAL_GAP * abs(draft.objective) and given_up > 0:
                    return saving / given_up
        return 0.0

    @property
    def _has_a_choice_of_rows(self) -> bool:
        """Whether the rows that Operable leaves out are found by a local search."""
        model = self.task.model
        varying = set(names_of(model.parameters + model.operating))
        has_operating_cost = Program.of(model.graph, [model.cost]).degrees(varying)[0] > 0
        is_alone = len(self.limits) == 1 and not self.task.specification.boxes
        return has_operating_cost or not (
            is_alone and is_convex(model, self.task.inputs.centre()[None])
        )

    @property
    def _suits_binaries(self) -> bool:
        """On a nonlinear limit or constraints that are not convex, a search does better."""
        model = self.task.model
        statistics = list(statistics_among(self.limits).values())
        bare = model.copy(rows=[], cost=0.0, outputs=dict.fromkeys(model.outputs, 0.0))
        limited = with_limits(bare, statistics, [Scale(0.0, 1.0, 1.0)] * len(statistics))
        nominal = self.task.inputs.centre()[None]
        return limited.is_linear and is_convex(model.copy(cost=0.0), nominal)

    @cached_property
    def _every_value(self) -> Rule | None:
        """The rule of discrete parameters that have few enough values."""
        rarest = min((limit.allowed for limit in self.limits), default=1.0)
        most = min(self.options.max_points or _MOST_VALUES, _MOST_VALUES)
        return every_value(self.task.inputs, min(_SHARE_CUT_OFF * rarest, _MOST_CUT_OFF), most)


def _highest_probability(table: Table, kept: Array) -> InfeasibleError | None:
    """The error for the first chance that would do at a lower probability, by bisection."""
    limits = table.limits
    precision = max(table.points.weights.min() / 2, _PRECISION)
    for k, limit in probabilities_among(limits).items():
        if not limit.margins(table.task.model):
            continue
        low, high = 0.0, limit.bound
        best = 0.0
        while high - low > precision:
            middle = (low + high) / 2
            lowered = replace(table, limits=[*limits[:k], limit.moved_to(middle), *limits[k + 1 :]])
            try:
                best = lowered.solved(kept).candidate.standings[k].reached
                low = max(middle, best)
            except InfeasibleError:
                high = middle
        if best:
            return InfeasibleError(f"No design meets {limit.label}. {limit.out_of_reach(best)}")
    return None
