"""Monte Carlo evidence of whether a design meets its specification."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.criteria import Quantile
from uqdesign.design import Solution
from uqdesign.errors import InputError
from uqdesign.postoptimal.validation._evidence import Evidence
from uqdesign.postoptimal.validation._verdicts import MET, UNDECIDED, VIOLATED
from uqdesign.statistics import Estimate
from uqdesign.support import Block, Result, figure, listing, number, suggestion


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Result):
    """What happened when the design was operated at fresh samples. Intervals are 95 %.

    Attributes:
        objective: The expected objective, losses included.
        feasibility: The probability that the plant can be operated.
        moments: The mean, standard deviation and skewness of each output.
        criteria: A row for each limit, then one for `min_feasibility`, with its verdict.
        samples: A row a sample, as `Solution.operate` gives them. With a surrogate, rows whose
            `solved_for` is "tail" are not random: leave them out of any statistic of your own.
        infeasible: How many samples have no feasible operation.
        failed: At how many the solver gave up.
        blocking: For each constraint and bound, at how many infeasible samples it took part.
        tiers: How many samples each tier of the operating solve settled.
    """

    solution: Solution
    objective: Estimate
    feasibility: Estimate
    moments: pd.DataFrame
    criteria: pd.DataFrame
    samples: pd.DataFrame
    infeasible: int
    failed: int
    blocking: pd.Series
    tiers: pd.Series
    seed: int
    _evidence: Evidence
    _method: str

    @property
    def passed(self) -> bool:
        """Whether every criterion is shown to be met."""
        return bool((self.criteria["verdict"] == MET).all())

    @property
    def objective_agrees(self) -> bool:
        """Whether the solution's objective lies in the Monte Carlo interval.

        Where `solve` chose the rule, the integration error that it stated is allowed for.
        """
        predicted, found = self.solution.objective, self.objective
        slack = (self.solution.integration_error or 1e-6) * abs(predicted) + 1e-12
        return found.low - slack <= predicted <= found.high + slack

    def probability_below(self, output: Any, x: float) -> Estimate:
        """The probability that an output is below x.

        Samples that were not operated count as below. The interval allows for either side.
        """
        name = self._column(output)
        with_failures, without = (
            self._evidence.probability_below(name, number(x, "x"), side) for side in (True, False)
        )
        return Estimate(with_failures.value, without.low, with_failures.high)

    def _column(self, output: Any) -> str:
        name = self.solution._column(output)
        if name not in self.samples.columns:
            raise InputError(
                f"To save memory, this validation kept the outputs only, and not {name!r}. "
                + suggestion(name, self.solution.problem.outputs)
            )
        return name

    @property
    def _headline(self) -> str:
        if self.passed:
            return "PASSED: the design meets its specification."
        if (self.criteria["verdict"] == VIOLATED).any():
            return "FAILED: the design misses its specification."
        return "UNDECIDED: the evidence neither shows nor rules out the specification."

    def _findings(self) -> list[str]:
        """The verdict on each criterion, and each caveat, in plain words."""
        limits = [*self.solution.problem._limits, None]
        replayed = [record.replayed for record in self.solution._optimum.limits] + [True]
        rows = self.criteria.itertuples()
        return [*map(_finding, limits, rows, replayed, self._digits), *self._caveats()]

    def _caveats(self) -> list[str]:
        caveats = []
        if self.infeasible or self.failed:
            blockers = listing(self.blocking.index[:3])
            blocked = f" Most often blocking: {blockers}." if blockers else ""
            caveats.append(
                f"Samples with no feasible operation: {self.infeasible:,}; solver failures: "
                f"{self.failed:,}.{blocked} Both count against every probability limit. "
                "The objective and moments are conditional on feasible operation."
            )
        if self.infeasible and self.solution.optimality != "global" and not self.tiers["formulas"]:
            caveats[-1] += " The search for a feasible operation is local, and can miss one."
        if not self.objective_agrees:
            caveats.append(
                f"The objective that {self.solution.rule!r} predicted, "
                f"{figure(self.solution.objective)}, lies outside the Monte Carlo interval. The "
                "rule may be too coarse: solve with more points."
            )
        return caveats

    @property
    def _criteria_shown(self) -> pd.DataFrame:
        criteria = self.criteria.drop(columns="samples_to_decide")
        for column in criteria.columns[:5]:
            criteria[column] = [
                figure(value, digits)
                for value, digits in zip(criteria[column], self._digits, strict=True)
            ]
        return criteria

    @property
    def _digits(self) -> list[int]:
        """For each criterion, enough digits to tell its value from its limit."""
        rows = self.criteria
        with np.errstate(all="ignore"):
            needed = np.log10(rows["required"].abs() / (rows["high"] - rows["low"])) + 2.5
        return needed.where(np.isfinite(needed), 6).clip(3, 12).astype(int).tolist()

    def _summary(self) -> list[Block]:
        tiers = ", ".join(f"{n:,} by {tier}" for tier, n in self.tiers.items() if n)
        blocks: list[Block] = [self._headline, *self._findings(), self._criteria_shown]
        blocks.append(f"Expected objective {self.objective}.")
        blocks += [self.moments] if len(self.moments) else []
        return [*blocks, f"{self._method}; operated {tiers}."]


def _finding(limit: Any, row: Any, replayed: bool, digits: int) -> str:
    value, predicted = figure(row.value, digits), figure(row.predicted, digits)
    if limit is None:
        fact = f"the plant is operable with probability {value}, against {row.required:g} required"
    elif isinstance(limit, Quantile):
        allowed = "at most" if limit._side < 0 else "at least"
        fact = (
            f"P({limit.output} < {limit.limit:.12g}) is {value}, where {allowed} {limit.q:g} is "
            f"required (Gram–Charlier estimate {predicted})"
        )
    else:
        fact = f"it is {value} (the rule predicted {predicted})"
    text = f"{row.Index} is {row.verdict}: {fact}."
    if not replayed:
        return f"{text} The policy does not reproduce the solution, so no sample count decides it."
    if row.verdict == UNDECIDED and math.isfinite(row.samples_to_decide):
        return f"{text} About {row.samples_to_decide:,.0f} samples would decide."
    if row.verdict == UNDECIDED and not math.isnan(row.value):
        return f"{text} It is too close to the limit for sampling to decide."
    return text
