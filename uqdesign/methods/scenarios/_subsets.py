"""Solves on some of the rows, and reports on all of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Limit, probabilities_among
from uqdesign.methods._method import Candidate, Standing
from uqdesign.methods.extensive import Exploration, Instance, Optimum, Priced
from uqdesign.methods.scenarios._chances import optimum_under_chances, prices_of_chances
from uqdesign.methods.smoothed import Trials
from uqdesign.model import Values, as_matrix, as_values, names_of
from uqdesign.problem import OPERATED, LimitRecord, Solution, SolveRecord, Task, assemble
from uqdesign.rules import Points, Rule
from uqdesign.solvers import Optimiser, Search
from uqdesign.support import Array, locally, overtime, stage


class Subset(NamedTuple):
    """A solve on the rows that are `kept`."""

    kept: Array
    optimum: Optimum
    candidate: Candidate

    @property
    def cost(self) -> float:
        draft = self.candidate.draft
        return draft.task.model.sense * draft.objective

    @property
    def rank(self) -> tuple[bool, float]:
        """Rows that were left out still run where they can, which may spoil a limit."""
        draft = self.candidate.draft
        misses = any(
            imposed.is_missed_at(draft.at_points(imposed.output), scale)
            for imposed, _, _, scale in self.candidate.standings
        )
        return misses, self.cost


@dataclass(frozen=True)
class Table:
    task: Task
    limits: Sequence[Limit]
    rule: Rule
    points: Points
    mip_gap: float | None
    exploration: Exploration

    def optimiser(self, kept: Array) -> Optimiser:
        weights = self.points.weights[kept]
        parameters = self.points.values.to_numpy()[kept]
        search = Search(self.mip_gap)
        return Optimiser(self.task.solver, parameters, weights / weights.sum(), search=search)

    def limits_on(self, kept: Array) -> list[Limit]:
        """A row that is left out fails every chance, so the others must make up for it."""
        share = self.points.weights[kept].sum()
        conditional = list(self.limits)
        for k, limit in probabilities_among(self.limits).items():
            conditional[k] = limit.moved_to(min(limit.bound / share, 1.0))
        return conditional

    def solved(self, kept: Array, at_most: Mapping[str, float] = {}) -> Subset:
        """With some design variables `at_most` these values."""
        model = self.task.model.copy()
        for j, variable in enumerate(model.first_stage):
            if variable.name in at_most:
                upper = (
                    np.floor(at_most[variable.name]) if variable.integer else at_most[variable.name]
                )
                model.first_stage[j] = replace(variable, upper=max(float(upper), variable.lower))
        labels = list(self.points.values.index[kept])
        with stage(f"Solving on {kept.sum():,} scenarios"):
            instance = Instance(self.optimiser(kept), model, self.limits_on(kept), labels)
            found = optimum_under_chances(instance, self.exploration)
        optimum = found.optimum
        priced = Priced(optimum)
        prices = np.add(priced.prices, prices_of_chances(found)).tolist()
        with overtime(), locally():
            draft = self._draft(priced, prices, kept)
        standings = [
            Standing(limit, limit.measure.at(draft.at_points(limit.output)), price > 0, scale)
            for limit, price, scale in zip(self.limits, priced.prices, optimum.scales, strict=True)
        ]
        return Subset(kept, optimum, optimum.as_candidate(draft, standings))

    def _draft(self, priced: Priced, prices: Sequence[float], kept: Array) -> Solution:
        task, model, points = self.task, self.task.model, self.points
        optimum = priced.optimum
        found = optimum.outcome.values
        design = {v.name: found[v.name] for v in model.first_stage}
        # Other rows than these get the prices at which operation would comply as often.
        trials = Trials(model, task.solver, self.limits, found, points)
        trial = trials.tried(design, priced.lagrangian_terms, self.limits, points)
        recourse = np.full((len(points), len(model.recourse)), np.nan)
        recourse[kept] = as_matrix(model.recourse, found, int(kept.sum()))

        def values_with(operated: Array) -> Values:
            return design | as_values(model.recourse, recourse.copy()) | {OPERATED: 1.0 * operated}

        limit_records = [
            LimitRecord(limit.bound, price, scale.size, True, limit.imposed_z)
            for limit, price, scale in zip(self.limits, prices, optimum.scales, strict=True)
        ]
        record = SolveRecord(
            values=values_with(kept),
            fix=task.fix,
            limits=tuple(limit_records),
            lagrangian_terms=priced.lagrangian_terms,
            solver=optimum.outcome.solver,
            compliance=trials.compliance(trial),
        )
        draft = assemble(task, self.rule, points, record)
        if kept.all():
            return draft
        # The plant runs whenever it can, left out or not.
        rest = draft.operating_policy.run(points.values.to_numpy()[~kept], names_of(model.recourse))
        recourse[~kept] = rest.values[:-1].T
        operated = kept.copy()
        operated[~kept] = rest.operated
        return assemble(task, self.rule, points, replace(record, values=values_with(operated)))
