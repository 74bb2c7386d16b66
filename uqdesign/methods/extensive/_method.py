"""The extensive form: one optimisation problem over the design and the operation at every point."""

from collections.abc import Sequence
from dataclasses import replace

from uqdesign.criteria import Limit, probabilities_among
from uqdesign.methods._method import Candidate, Method, Standing
from uqdesign.methods.extensive._attempts import free_optimum
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._policy_recovery import recovered_policy
from uqdesign.methods.extensive._under_laws import optimum_under_laws
from uqdesign.model import PointModel
from uqdesign.problem import LimitRecord, SolveRecord, assemble
from uqdesign.rules import Points, Rule
from uqdesign.solvers import Optimiser, Search
from uqdesign.support import listing, plural, stage


class ExtensiveForm(Method):
    def refusal(self) -> str | None:
        labels = [limit.label for limit in probabilities_among(self.limits).values()]
        if labels:
            return f"The extensive form cannot count the failures of {listing(labels)}."
        return None

    def solve(
        self, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
    ) -> Candidate:
        task, model = self.task, self.task.model
        search = Search(self.options.mip_gap)
        optimiser = Optimiser(
            task.solver, points.values.to_numpy(), points.weights, patient, search
        )
        with stage(f"Solving on {plural(len(points), 'point')}"):
            optimum = optimum_of(optimiser, model, limits, list(points.values.index))
            policy = recovered_policy(optimum)
        rows = list(zip(limits, policy.prices, optimum.scales, strict=True))
        limit_records = [
            LimitRecord(
                limit.bound, price, scale.size, limit.output not in policy.astray, limit.imposed_z
            )
            for limit, price, scale in rows
        ]
        record = SolveRecord(
            values={v.name: policy.values[v.name] for v in model.variables if v.formula is None},
            fix=task.fix,
            limits=tuple(limit_records),
            lagrangian_terms=policy.lagrangian_terms,
            solver=optimum.outcome.solver,
        )
        draft = assemble(task, rule, points, record)
        standings = [
            Standing(limit, reached, price != 0, scale)
            for (limit, price, scale), reached in zip(rows, draft.limits["reached"], strict=True)
        ]
        candidate = optimum.as_candidate(draft, standings)
        if policy.astray and (policy.cut_short or candidate.cut_short):
            note = (
                "The time limit passed before a policy was found that reproduces "
                f"{listing(sorted(policy.astray))}. Validation will leave its limits undecided."
            )
            return replace(candidate, cut_short=True, notes=(*candidate.notes, note))
        return candidate


def optimum_of(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], labels: Sequence[object]
) -> Optimum:
    """The optimum on the optimiser's points, which `labels` name in messages."""
    if model.laws:
        return optimum_under_laws(optimiser, model, limits, labels)
    return free_optimum(optimiser, model, limits, labels)
