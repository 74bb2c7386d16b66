"""What a design through a simulator leaves: the surrogate, and the course of the study."""

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from uqdesign.operation import ModelPolicy, PlantPolicy
from uqdesign.problem._plan import Plan
from uqdesign.problem._sources import PlantKind
from uqdesign.simulators import Emulator, Fit, Goal, SimulatorPolicy, Space
from uqdesign.support import Block, figure, listing, plural

if TYPE_CHECKING:
    from uqdesign.problem._solution import Solution
    from uqdesign.problem._task import Task

# The fields that are tables.
_TABLES = "history", "forecasts", "landscape"


@dataclass(frozen=True, eq=False)
class SimulatedPlan(Plan):
    outputs: list[str]
    space: Space
    fits: dict[str, Fit]
    cost_size: float
    most_price: float
    runs: int
    crashed: int
    regret: float
    """How much better the true optimum is expected to be."""
    is_settled: bool
    """Whether it stopped because more runs would not pay."""
    history: pd.DataFrame
    """A row a round: the `runs` so far, the best design's `objective`, and its `regret`."""
    forecasts: pd.DataFrame
    """A row for each `output` of each run that a fit chose: its `forecast` and `real` value."""
    landscape: pd.DataFrame
    """On a grid of one or two design variables: those, the objective, and each limit's margin."""

    key = "surrogate"
    plants = PlantKind.SIMULATOR

    @property
    def error(self) -> float:
        return 2 * self.regret

    def policy(self, task: "Task", plain: ModelPolicy) -> SimulatorPolicy:
        limits = [limit.as_probability() for limit in task.limits]
        goal = Goal.of(task.model, task.specification.losses, limits)
        adapting = [self.space.names.index(name) for name in task.adapting_controls]
        return SimulatorPolicy(
            **{field.name: getattr(plain, field.name) for field in fields(PlantPolicy)},
            simulator=task.problem.model,
            emulator=Emulator(self.space, goal, self.fits, np.array(adapting, int), self.cost_size),
            decided=plain.model.pinned,
            lagrangian_terms=plain.lagrangian_terms,
            most_price=self.most_price,
        )

    def standing(self, solution: "Solution") -> str:
        runs = plural(self.runs, "run")
        if self.crashed:
            runs += f", of which {self.crashed:,} failed"
        regret = figure(self.regret, 2)
        if solution.objective:
            regret += f", or {figure(100 * self.regret / abs(solution.objective), 2)} %"
        outlook = "would not pay" if self.is_settled else "would lower it"
        verb = "Evaluated" if solution.task.given else "The best design"
        return (
            f"{verb} on a surrogate of {runs}. Its expected regret, which is how much better the "
            f"true optimum may be, is about {regret}, and more runs {outlook}. These figures are "
            "the surrogate's: validate tests them with real runs."
        )

    def operation(self, solution: "Solution") -> list[Block]:
        if not solution.adapting:
            return []
        return [
            f"The surrogate sets {listing(solution.adapting)} for each case, with perfect "
            "information about the parameters, and keeps a margin for its own error."
        ]

    def disagreement(self, solution: "Solution") -> str:
        return (
            f"The objective that the surrogate predicted, {figure(solution.objective)}, lies "
            "outside the interval of the real runs. Design with more runs."
        )

    def on_inoperable(self, solution: "Solution") -> str:
        if not solution.adapting:
            return ""
        return "The surrogate set the controls, so a design on more runs may operate some of them."

    def as_json(self) -> dict[str, Any]:
        saved = dict(vars(self))
        saved["space"] = {
            field.name: np.asarray(getattr(self.space, field.name)).tolist()
            for field in fields(Space)
        }
        saved["fits"] = {name: fit.as_json() for name, fit in self.fits.items()}
        saved["most_price"] = self.most_price if math.isfinite(self.most_price) else None
        for name in _TABLES:
            saved[name] = saved[name].to_dict("split", index=False)
        return saved

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        given = {field.name: saved[field.name] for field in fields(cls)}
        space = saved["space"]
        arrays = (np.array(space[name]) for name in ("low", "high", "in_logs", "steps"))
        given["space"] = Space(space["names"], space["variables"], *arrays)
        given["fits"] = {name: Fit.from_json(fit) for name, fit in saved["fits"].items()}
        given["most_price"] = math.inf if saved["most_price"] is None else saved["most_price"]
        for name in _TABLES:
            given[name] = pd.DataFrame(**saved[name])
        return cls(**given)
