"""A case is one problem of the matrix: its criteria, kind of model, kind of input and law."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import uqdesign as uq

from .criteria import CRITERIA, Criterion, Limit, feasibility
from .inputs import INPUTS, Days, Input
from .operation import Operation
from .plant import MODELS, PLOT, Model

# The signals that the backup follows. With None it has no law, and knows the demand.
LAWS = {
    "free": None,
    "constant": [],
    "linear": ["demand"],
}

# The fewest Sobol points that are exact for the discrete input.
RULE_POINTS = 16
# Slices of a continuous input. Their error in a probability is under the search's own.
SLICES = 1000
# Where each takes a solver call, the slices are as few as the samples of a validation.
SLOW_SLICES = 40


@dataclass(frozen=True)
class Case:
    criteria_names: tuple[str, ...]
    model_name: str
    input_name: str
    law_name: str
    plot: float = PLOT

    def __str__(self) -> str:
        criteria = "+".join(self.criteria_names) or "none"
        return "/".join([criteria, self.model_name, self.input_name, self.law_name])

    @property
    def criteria(self) -> list[Criterion]:
        return [CRITERIA[name] for name in self.criteria_names]

    @property
    def model(self) -> Model:
        return replace(MODELS[self.model_name], plot=self.plot)

    @property
    def input(self) -> Input:
        return INPUTS[self.input_name]

    @property
    def signals(self) -> list[str] | None:
        return LAWS[self.law_name]

    @property
    def has_law(self) -> bool:
        return self.signals is not None

    @property
    def skips(self) -> float:
        return max((criterion.skips for criterion in self.criteria), default=0.0)

    @property
    def stops(self) -> bool:
        return any(criterion.stops for criterion in self.criteria)

    @property
    def states_probability(self) -> bool:
        return any(criterion.states_probability for criterion in self.criteria)

    @property
    def is_searched(self) -> bool:
        """Whether `solve` designs for a probability on a distribution, which is approximate."""
        return self.states_probability and not self.input.is_table

    @property
    def is_slow(self) -> bool:
        """Whether each sample takes a solver call."""
        return self.model.integer_operation

    @property
    def rule(self) -> Any:
        """None for a table, and for a search that can afford to choose its own points."""
        if self.input.is_table or (self.is_searched and not self.is_slow):
            return None
        return uq.Sobol(RULE_POINTS)

    def problem(self) -> uq.Problem:
        return uq.Problem(
            self.model.build(),
            self.input.uncertainty,
            design=self.model.design,
            criteria=[criterion.stated for criterion in self.criteria],
            outputs=["reserve", "backup"],
            controls={"backup": self.signals} if self.has_law else None,
        )

    def true_days(self) -> Days:
        return self.input.truth(SLICES)

    def affordable_days(self) -> Days:
        """The truth, on as many days as uqdesign can be asked to operate."""
        return self.input.truth(SLOW_SLICES if self.is_slow else SLICES)

    def solved_days(self) -> Days:
        """The days over which `solve` promises its optimum."""
        return self.days_of(self.rule)

    def days_of(self, rule: Any) -> Days:
        """A rule's points or, with no rule, the truth."""
        if rule is None:
            return self.true_days()
        points = rule.points(self.input.uncertainty)
        return Days(points.values["demand"].to_numpy(float), np.asarray(points.weights))

    def validated_limits(self) -> list[Limit]:
        return [criterion.limit for criterion in self.criteria if criterion.limit is not None]

    def solved_limits(self) -> list[Limit]:
        limits = [criterion.approximation or criterion.limit for criterion in self.criteria]
        return [limit for limit in limits if limit is not None]

    def hard_limits(self) -> list[Limit]:
        """The plant must run on every day, unless a criterion says how often."""
        return [] if self.stops else [feasibility(1.0)]

    def cost(self, operation: Operation) -> np.ndarray:
        """The twin of `Solution.objective`, as a cost."""
        costs = self.model.cost(operation.capacity, operation.backup)
        for criterion in self.criteria:
            if criterion.loss is not None:
                costs = costs + criterion.loss(operation)
        for criterion in self.criteria:
            if criterion.risk is not None:
                return criterion.risk(operation, costs)
        return operation.mean(costs)
