"""What one design came to at all the points, and how it stands against the limits."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria import (
    LEAST_PROBABILITY,
    LagrangianTerm,
    Weighted,
    probabilities_among,
    statistics_among,
)
from uqdesign.methods.smoothed._figures import SLACK_IN_A_SIZE, Figures, Judge, over_modes
from uqdesign.methods.smoothed._operated import Operated
from uqdesign.model import Values
from uqdesign.problem import OPERATED
from uqdesign.support import Array

# In its own unit: a smaller shortfall in a slack is none.
HOLDS = 2e-3
# A constraint on the design is hard, so it may fall short by only a ten-millionth of its size.
HOLDS_EXACTLY = 1e-7 * SLACK_IN_A_SIZE


class Trial(NamedTuple):
    design: dict[str, float]
    lagrangian_terms: tuple[LagrangianTerm, ...]
    operated: Operated
    judge: Judge
    figures: Figures
    design_slack: Array
    """How far inside each side of a constraint on the design alone it is."""

    @property
    def objective(self) -> float:
        return self.figures.objective

    @property
    def slack(self) -> Array:
        """In the limits, the points that must be operable, and the constraints on the design."""
        return np.r_[self.figures.slack, self.design_slack]

    @property
    def units(self) -> Array:
        return np.r_[self.figures.units, np.ones(len(self.design_slack))]

    @property
    def is_hidden(self) -> Array:
        return np.r_[self.figures.is_hidden, np.zeros(len(self.design_slack), bool)]

    @property
    def judged_slack(self) -> Array:
        return self.slack / self.units

    @property
    def shortfall(self) -> float:
        return float(np.maximum(-self.judged_slack, 0).sum())

    @property
    def scores_outside(self) -> float:
        """How far the probability that is missed most lies from its limit, in normal scores."""
        limits = probabilities_among(self.judge.limits)
        pairs = [(limit.bound, self.figures.reached[k]) for k, limit in limits.items()]
        if not pairs:
            return 0.0
        wanted, reached = ndtri(np.clip(pairs, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)).T
        return float((wanted - reached).max())

    @property
    def violation(self) -> float:
        """The shortfall in units that do not change from trial to trial."""
        return float(np.maximum(-self.slack, 0).sum())

    @property
    def meets_roughly(self) -> bool:
        return bool((self.judged_slack > -HOLDS).all())

    @property
    def breaks_design_constraints(self) -> bool:
        return bool((self.design_slack < -HOLDS_EXACTLY).any())

    @property
    def is_feasible(self) -> bool:
        return self.meets_roughly and not self.breaks_design_constraints

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Hard constraints come first, then the limits, and then the objective."""
        violation = 0.0 if self.meets_roughly else self.violation
        return self.breaks_design_constraints, violation, self.objective

    @property
    def compliance_prices(self) -> dict[int, float]:
        """For the limits that operation can comply with, by position: the most that it pays."""
        prices = self.judge.smoothed(self.operated.observed, sharp=True).prices
        return dict(zip(self.judge.chances, prices.tolist(), strict=True))

    @property
    def free_operation(self) -> Values:
        """With no regard to any chance."""
        return self.operated.operations[0]

    @property
    def chosen_operation(self) -> Values:
        """With each point in its likeliest mode."""
        operated = self.operated
        likeliest = self.figures.chances.shares.argmax(axis=0)
        points = np.arange(len(likeliest))
        values = {
            v.name: np.array([each[v.name] for each in operated.operations])[likeliest, points]
            for v in operated.relaxed.model.recourse
        }
        return values | {OPERATED: 1.0 * (operated.violations == 0)}

    def output_under(self, k: int) -> Weighted:
        """That of the limit on a statistic at position k, given operability."""
        position = list(statistics_among(self.judge.limits)).index(k)
        return over_modes(self.operated.observed.outputs[position], self.figures.chances.shares)
