"""The extensive form: one optimisation problem over the design and the operation at every point."""

from collections.abc import Sequence
from dataclasses import replace

from uqdesign.criteria import Limit, probabilities_among
from uqdesign.methods._method import Candidate, Method, Options, Standing
from uqdesign.methods.extensive._exploration import Exploration
from uqdesign.methods.extensive._instance import Instance
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._policy_recovery import recovered_policy
from uqdesign.methods.extensive._proof import proved
from uqdesign.methods.extensive._under_laws import optimum_under_laws
from uqdesign.problem import LimitRecord, RunnerUp, SolveRecord, Task, assemble
from uqdesign.rules import Points, Rule
from uqdesign.solvers import Optimiser, Search
from uqdesign.support import listing, plural, stage, within_share

# Of the time that is left, for finding the design whose proof has been asked for.
_BEFORE_A_PROOF = 0.7


class ExtensiveForm(Method):
    def __init__(self, task: Task, options: Options) -> None:
        super().__init__(task, options)
        self._exploration = Exploration(options.seed, options.proves)

    def refusal(self) -> str | None:
        labels = [limit.label for limit in probabilities_among(self.limits).values()]
        if labels:
            return f"The extensive form cannot count the failures of {listing(labels)}."
        return None

    def solve(
        self, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
    ) -> Candidate:
        task, model = self.task, self.task.model
        with stage(f"Solving on {plural(len(points), 'point')}"):
            optimum = optimum_of(self._instance(limits, points, patient), self._exploration)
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
            valleys=optimum.valleys,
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

    def reported(self, candidate: Candidate) -> Candidate:
        """With the next best structures. Under laws, the search saw them only without those."""
        draft = candidate.draft
        if self.task.model.laws:
            return candidate
        limits = [standing.imposed for standing in candidate.standings]
        instance = self._instance(limits, draft.points, patient=False)
        runners_up = []
        for found in self._exploration.runners_up(instance, draft.record.values):
            values = found.model.pinned | found.outcome.values
            design = {name: float(values[name]) for name in self.task.design}
            runners_up.append(RunnerUp(found.model.sense * found.cost, design))
        return replace(candidate, runners_up=tuple(runners_up))

    def _instance(self, limits: Sequence[Limit], points: Points, patient: bool) -> Instance:
        task, search = self.task, Search(self.options.mip_gap)
        parameters = points.values.to_numpy()
        optimiser = Optimiser(task.solver, parameters, points.weights, patient, search)
        return Instance(optimiser, task.model, limits, list(points.values.index))


def optimum_of(instance: Instance, exploration: Exploration) -> Optimum:
    """The best optimum that is found, with a proof if the exploration is to give one."""
    with within_share(_BEFORE_A_PROOF if exploration.proves else 1.0):
        if instance.model.laws:
            found = optimum_under_laws(instance, exploration)
        else:
            found = exploration.best(instance)
    return exploration.remembering(proved(found)) if exploration.proves else found
