"""What a design in stages leaves: how its tree was made, and what to do at each stage."""

from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from uqdesign.criteria import NO_SPREAD
from uqdesign.operation import ModelPolicy, PlantPolicy, StagedPolicy
from uqdesign.problem._plan import Plan
from uqdesign.problem._sources import PlantKind
from uqdesign.statistics import is_constant, quantile
from uqdesign.support import Block, abridged, figure, plural

if TYPE_CHECKING:
    from uqdesign.problem._solution import Solution
    from uqdesign.problem._task import Task

# More later decisions than this would bury the rest of the summary.
_MOST_DECISIONS = 12
# The same for the stages at which unlisted variables were put.
_MOST_STAGES = 4
# A parameter is low in this share of the cases, and high in as many.
_SHARE = 1 / 3


@dataclass(frozen=True)
class StagedPlan(Plan):
    is_exact: bool
    """Whether the points are all the paths that there are."""
    is_optimistic: bool
    """Whether some decisions on the tree see further ahead than the plant will."""

    key = "stages"
    plants = PlantKind.STAGES

    def policy(self, task: "Task", plain: ModelPolicy) -> StagedPolicy:
        return StagedPolicy(
            **{field.name: getattr(plain, field.name) for field in fields(PlantPolicy)},
            informed=plain,
            staging=task.staging,
            inputs=task.inputs,
            recalls_solved=self.is_exact,
        )

    def standing(self, solution: "Solution") -> None:
        return None

    def operation(self, solution: "Solution") -> list[Block]:
        stages = solution.problem.stages
        later = [name for stage in stages for name in stage.decide if name in solution.policy]
        blocks: list[Block] = [
            f"The design is decided now. The rest is decided in {plural(len(stages), 'stage')}, "
            "each by solving again on what has been learnt by then."
        ]
        varying = [n for n in later if not is_constant(solution.policy[n].to_numpy(), NO_SPREAD)]
        shown = later if len(later) <= _MOST_DECISIONS else varying[:_MOST_DECISIONS]
        if shown and not self.is_optimistic:
            rows = [_decision(solution, name) for name in shown]
            blocks.append(pd.DataFrame(rows, pd.Index(shown, name="later decision")))
        if solution.task.staging.unlisted:
            blocks.append(_on_unlisted(solution))
        return blocks

    def disagreement(self, solution: "Solution") -> str:
        reason = "It was known to be optimistic." if self.is_optimistic else _TWO_ERRORS
        return (
            f"The solution's objective, {figure(solution.objective)}, lies outside the interval of "
            f"this policy, which cannot see ahead. {reason}"
        )

    def on_inoperable(self, solution: "Solution") -> str:
        return "A sample counts as one if an earlier decision led to a dead end."

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(saved["is_exact"], saved["is_optimistic"])


_TWO_ERRORS = "A tree flatters its own branches, and the policy looks ahead on only a few paths."


def _decision(solution: "Solution", name: str) -> dict[str, Any]:
    """Its range, and its mean where the parameter that it follows most closely is low or high."""
    stages, weights = solution.task.staging.stages, solution.points.weights
    values = solution.policy[name].to_numpy()
    stage = stages.get(name, solution.task.staging.last)
    row: dict[str, Any] = {"stage": stage, "mean": weights @ values}
    row |= {"follows": "", "if that is low": np.nan, "if high": np.nan}
    widest = NO_SPREAD * np.abs(values).max()
    for parameter, seen in solution.points.values.items():
        if stages[parameter] <= stage:
            low = seen.to_numpy() <= quantile(seen.to_numpy(), _SHARE, weights)
            high = -seen.to_numpy() <= quantile(-seen.to_numpy(), _SHARE, weights)
            means = [np.average(values[part], weights=weights[part]) for part in (low, high)]
            if abs(means[1] - means[0]) > widest:
                widest = abs(means[1] - means[0])
                row |= {"follows": parameter, "if that is low": means[0], "if high": means[1]}
    return row


def _on_unlisted(solution: "Solution") -> str:
    staging = solution.task.staging
    by_stage: dict[int, list[str]] = {}
    for name in staging.unlisted:
        by_stage.setdefault(staging.stages[name], []).append(name)
    lines = [f"stage {stage}: {abridged(by_stage[stage], 8)}" for stage in sorted(by_stage)]
    if len(lines) > _MOST_STAGES:
        lines[_MOST_STAGES - 2 : -1] = ["…"]
    opening = (
        "A variable that no stage lists is decided as soon as equations determine it, or else last:"
    )
    return "\n  ".join([opening, *lines])
