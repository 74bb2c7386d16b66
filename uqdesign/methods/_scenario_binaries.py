"""Limits on a probability on a table of scenarios, where each row either complies or does not.

A chance has a binary at each row, which is exact. The rows that `Operable` lets go are left out
one by one, each time the one that saves most, which is not.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import SUM_ROUND_OFF, Limit, probabilities_among, stated_operability
from uqdesign.errors import InfeasibleError
from uqdesign.methods._method import Candidate, Method, Standing
from uqdesign.methods.extensive import Optimum, Priced, optimum_of
from uqdesign.methods.smoothed import Trials
from uqdesign.model import Values, as_matrix, as_values, names_of
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import Operator
from uqdesign.problem import OPERATED, LimitRecord, Solution, SolveRecord, assemble
from uqdesign.rules import Points, Rule
from uqdesign.solvers import Optimiser, Search, Status
from uqdesign.support import Array, OutOfTimeError, check_time, locally, overtime, stage
from uqdesign.uncertainty import Scenarios

# The rows that press hardest on the design, among which the best to leave out is sought.
_ROWS_TRIED = 3
# The highest probability that can be had is found to within this, or half of the lightest row.
_PRECISION = 1e-4
_STARTS_FROM_ALL = (
    "That is with every row operated that can be. The search for rows that Operable may leave out "
    "starts from such a design, so it may have missed one that leaves some out."
)


class _Subset(NamedTuple):
    """A solve on the rows that are `kept`."""

    kept: Array
    optimum: Optimum
    candidate: Candidate

    @property
    def rank(self) -> tuple[bool, float]:
        """Rows that were left out still run where they can, which may spoil a limit."""
        draft = self.candidate.draft
        misses = any(
            imposed.is_missed_at(draft.at_points(imposed.output), scale)
            for imposed, _, _, scale in self.candidate.standings
        )
        return misses, draft.task.model.sense * draft.objective


class ScenarioBinaries(Method):
    def refusal(self) -> str | None:
        if not isinstance(self.task.inputs, Scenarios):
            return "A binary for each point needs a table of scenarios, with no noisy sensor."
        return None

    def solve(
        self, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
    ) -> Candidate:
        operability = stated_operability(limits)
        kept = np.ones(len(points), bool)
        if operability:
            kept = self._operable_at_all(points) | points.is_required
        if points.weights[kept].sum() < (operability or 1.0) - SUM_ROUND_OFF:
            raise InfeasibleError(
                f"No design operates more than {points.weights[kept].sum():.4g} of the scenarios."
            )
        try:
            first = self._solved(limits, rule, points, kept)
        except InfeasibleError as error:
            reason = self._highest_probability(limits, rule, points, kept) or error
            if operability:
                reason = InfeasibleError(f"{reason} {_STARTS_FROM_ALL}")
            raise reason from None
        if not operability:
            return first.candidate
        return self._with_rows_left_out(first, limits, 1 - operability + SUM_ROUND_OFF)

    def _operable_at_all(self, points: Points) -> Array:
        """Whether each row can be operated under a design of its own."""
        model = self.task.model.with_hindsight().copy(cost=0.0)
        parameters = points.values.to_numpy()
        start = as_matrix(model.recourse, model.completed({}), len(parameters))
        values = as_values(model.recourse, start) | model.parameter_values(parameters)
        operation = Operator(model, self.task.solver, values).operate(parameters)
        return operation.status != Status.INFEASIBLE

    def _with_rows_left_out(
        self, first: _Subset, limits: Sequence[Limit], allowed: float
    ) -> Candidate:
        """The best design as rows are left out, until they have the `allowed` probability."""
        best = last = first
        try:
            while not last.candidate.cut_short:
                options = self._each_with_one_less(last, limits, allowed)
                if not options:
                    return best.candidate
                last = min(options, key=lambda option: option.rank)
                best = min(best, last, key=lambda option: option.rank)
        except OutOfTimeError:
            pass
        left_out = first.candidate.draft.points.weights[~last.kept].sum()
        note = (
            f"The search had left out rows with a probability of {left_out:.3g}, of the "
            f"{allowed:.3g} that Operable allows."
        )
        return replace(best.candidate, cut_short=True, notes=(*best.candidate.notes, note))

    def _each_with_one_less(
        self, last: _Subset, limits: Sequence[Limit], allowed: float
    ) -> list[_Subset]:
        model = self.task.model
        rule, points = last.candidate.draft.rule, last.candidate.draft.points
        spare = allowed - points.weights[~last.kept].sum()
        may_go = last.kept & ~points.is_required & (points.weights <= spare)
        outcome = last.optimum.outcome
        sizes = measured_sizes(model, outcome.values).of_rows(model.rows)
        pressure = np.zeros(len(points))
        for row, size in zip(model.rows, sizes, strict=True):
            pressure[last.kept] += size * outcome.multipliers.get(row.name, 0.0)
        by_pressure = np.argsort(-pressure, kind="stable")
        options = []
        for row_number in by_pressure[may_go[by_pressure]][:_ROWS_TRIED]:
            check_time()
            kept = last.kept.copy()
            kept[row_number] = False
            with contextlib.suppress(InfeasibleError):
                options.append(self._solved(limits, rule, points, kept))
        return options

    def _solved(self, limits: Sequence[Limit], rule: Rule, points: Points, kept: Array) -> _Subset:
        task = self.task
        share = points.weights[kept].sum()
        # A row that is left out fails every chance, so the others must make up for it.
        conditional = list(limits)
        for k, limit in probabilities_among(limits).items():
            conditional[k] = limit.moved_to(min(limit.bound / share, 1.0))
        optimiser = Optimiser(
            task.solver,
            points.values.to_numpy()[kept],
            points.weights[kept] / share,
            search=Search(self.options.mip_gap),
        )
        with stage(f"Solving on {kept.sum():,} scenarios"):
            optimum = optimum_of(
                optimiser, task.model, conditional, list(points.values.index[kept])
            )
        priced = Priced(optimum)
        with overtime(), locally():
            draft = self._draft(priced, limits, rule, points, kept)
        standings = [
            Standing(limit, limit.measure.at(draft.at_points(limit.output)), price > 0, scale)
            for limit, price, scale in zip(limits, priced.prices, optimum.scales, strict=True)
        ]
        candidate = optimum.as_candidate(draft, standings)
        if stated_operability(limits):
            candidate = replace(candidate, convex=False)
        return _Subset(kept, optimum, candidate)

    def _draft(
        self, priced: Priced, limits: Sequence[Limit], rule: Rule, points: Points, kept: Array
    ) -> Solution:
        task, model = self.task, self.task.model
        optimum = priced.optimum
        found = optimum.outcome.values
        design = {v.name: found[v.name] for v in model.first_stage}
        # Other rows than these get the prices at which operation would comply as often.
        trials = Trials(model, task.solver, limits, found, points)
        trial = trials.tried(design, priced.lagrangian_terms, limits, points)
        recourse = np.full((len(points), len(model.recourse)), np.nan)
        recourse[kept] = as_matrix(model.recourse, found, int(kept.sum()))

        def values_with(operated: Array) -> Values:
            return design | as_values(model.recourse, recourse.copy()) | {OPERATED: 1.0 * operated}

        limit_records = [
            LimitRecord(limit.bound, price, scale.size, True, limit.imposed_z)
            for limit, price, scale in zip(limits, priced.prices, optimum.scales, strict=True)
        ]
        record = SolveRecord(
            values=values_with(kept),
            fix=task.fix,
            limits=tuple(limit_records),
            lagrangian_terms=priced.lagrangian_terms,
            solver=optimum.outcome.solver,
            compliance=trials.compliance(trial),
        )
        draft = assemble(task, rule, points, record)
        if kept.all():
            return draft
        # The plant runs whenever it can, left out or not.
        rest = draft.operating_policy.run(points.values.to_numpy()[~kept], names_of(model.recourse))
        recourse[~kept] = rest.values[:-1].T
        operated = kept.copy()
        operated[~kept] = rest.operated
        return assemble(task, rule, points, replace(record, values=values_with(operated)))

    def _highest_probability(
        self, limits: Sequence[Limit], rule: Rule, points: Points, kept: Array
    ) -> InfeasibleError | None:
        """The error for the first chance that would do at a lower probability, by bisection."""
        precision = max(points.weights.min() / 2, _PRECISION)
        for k, limit in probabilities_among(limits).items():
            if not limit.margins(self.task.model):
                continue
            low, high = 0.0, limit.bound
            best = 0.0
            while high - low > precision:
                middle = (low + high) / 2
                lowered = [*limits[:k], limit.moved_to(middle), *limits[k + 1 :]]
                try:
                    best = self._solved(lowered, rule, points, kept).candidate.standings[k].reached
                    low = max(middle, best)
                except InfeasibleError:
                    high = middle
            if best:
                return InfeasibleError(f"No design meets {limit.label}. {limit.out_of_reach(best)}")
        return None
