"""Turns a trial into a solution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from scipy.special import ndtri

from uqdesign.criteria import NO_SPREAD, Limit, Probable
from uqdesign.design._assembly import OPERATED, assemble
from uqdesign.design._problem import limits_of
from uqdesign.design._record import LimitRecord, SolveRecord
from uqdesign.design._solution import Solution, predicted
from uqdesign.design._task import Task
from uqdesign.design.chances._trial import Trial, Trials
from uqdesign.model import Values, names_of
from uqdesign.operation import Policy
from uqdesign.rules import Points
from uqdesign.statistics import moments

_SOLVER = "a search over the design"


class Tried(NamedTuple):
    """A trial of the task, under the limits as they were imposed."""

    task: Task
    trials: Trials
    trial: Trial
    imposed: Sequence[Limit]

    def draft(self, points: Points) -> Solution:
        """Enough to have the policy. The points are those of the trial."""
        return self._assembled(None, points, self.trial.values, [0.0] * len(self.imposed))

    def solution(self, policy: Policy, rule: Any, points: Points, prices: list[float]) -> Solution:
        own = names_of(self.task.model.recourse)
        operation = policy.run(points.values.to_numpy(), keep=own)
        values = dict(zip(own, operation.values, strict=False))
        values[OPERATED] = operation.operated.astype(float)
        first = self._assembled(rule, points, values, prices)
        return self._assembled(rule, points, values, prices, first)

    def _assembled(
        self,
        rule: Any,
        points: Points,
        values: Values,
        prices: list[float],
        first: Solution | None = None,
    ) -> Solution:
        task, trials, trial, imposed = self
        records = []
        for limit, used, price, scale in zip(
            limits_of(task.problem), imposed, prices, trials.scales, strict=False
        ):
            if isinstance(used, Probable) and not isinstance(limit, Probable):
                records.append(_as_a_quantile(limit, used, price, scale.size, first))
            else:
                bound = limit.bound if isinstance(used, Probable) else used.bound
                records.append(LimitRecord(bound, price, scale.size, True, used.imposed_z))
        names = *names_of(task.model.recourse), OPERATED
        values = trial.design | {name: values[name] for name in names if name in values}
        optimum = SolveRecord(
            values, task.fix, tuple(records), trial.steering, _SOLVER, convex=False
        )
        optimum = replace(optimum, compliance=trials.compliance(trial))
        return assemble(task.problem, task.whole, task.model, rule, points, optimum, task.backend)


def _as_a_quantile(
    limit: Limit, used: Limit, price: float, size: float, draft: Solution | None
) -> LimitRecord:
    """Its z is where μ ± zσ lies on the limit, and its price is in the output's units."""
    z = abs(float(ndtri(used.bound)))
    if (
        draft is None
        or not price
        or not (found := moments(*predicted(draft, limit.output))).std > NO_SPREAD * size
    ):
        return LimitRecord(limit.bound, price / size, size, True, z)
    density = math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) / found.std
    return LimitRecord(
        limit.bound, price * density, size, True, abs(limit.bound - found.mean) / found.std
    )
