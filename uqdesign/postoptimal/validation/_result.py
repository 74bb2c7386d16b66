"""Monte Carlo evidence of whether a design meets its specification."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.estimators import Presumption
from uqdesign.postoptimal.validation._confidence import confidence_shown
from uqdesign.postoptimal.validation._examination import Examination
from uqdesign.postoptimal.validation._verdicts import (
    BY_ARITHMETIC,
    BY_IMPORTANCE,
    MET,
    UNDECIDED,
    VIOLATED,
)
from uqdesign.problem import Solution, objective_title
from uqdesign.statistics import Estimate
from uqdesign.support import Block, Result, figure, listing, number, suggestion
from uqdesign.uncertainty import Inputs

# With more limits than this, only the first few that are not met get a sentence.
_MOST_FINDINGS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Result):
    """What happened when the design was operated at fresh samples. Intervals are 95 %.

    Attributes:
        solution: What was validated, with any better way to operate that the validation found.
        inputs: Those that the samples come from.
        objective: The expected objective, losses included.
        feasibility: The probability that the plant can be operated.
        moments: The mean, standard deviation and skewness of each output.
        criteria: A row for each limit and each `Flexible`, one for each constraint on the design
            alone that is broken, and then one for `min_feasibility`: its verdict, the `method` that
            gave it and, for a probability, the reliability index `beta`.
        samples: A row a sample, as `Solution.operate` gives them. With a surrogate, rows whose
            `solved_for` is "tail" are not random: leave them out of any statistic of your own. A
            simulator's runs each have a `weight`, the probability that they stand for.
        infeasible: How many samples have no feasible operation.
        failed: At how many the solver gave up.
        blocking: For each constraint and bound, at how many infeasible samples it took part.
        tiers: How many samples each tier of the operating solve settled.
        skipped: At how many the policy let a chance fail that it could have kept, at a price.
        seed: The seed of the samples.
        notes: Whether it was cut short, had few samples, or found better operation elsewhere.
        foresight: With stages, the objective of the same design if every path were known from the
            start. No policy does better.
        price_of_not_knowing: With stages, by how much the policy does worse than that.
        confidence: What was required of the column `confidence`, if anything. For fitted inputs,
            that column has the probability, given the data, that each limit is truly met.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> solution = uq.solve(tank.problem, uq.SC51())
        >>> validation = uq.validate(solution, samples=20_000)
        >>> print(round(validation.feasibility.value, 3), len(validation.samples))
        1.0 20000
    """

    solution: Solution
    inputs: Inputs
    objective: Estimate
    feasibility: Estimate
    moments: pd.DataFrame
    criteria: pd.DataFrame
    samples: pd.DataFrame
    infeasible: int
    failed: int
    blocking: pd.Series
    tiers: pd.Series
    skipped: int
    seed: int
    notes: tuple[str, ...]
    foresight: Estimate | None
    price_of_not_knowing: Estimate | None
    confidence: float | None

    # For the rest of uqdesign. This is not part of its API.
    examination: Examination

    @property
    def passed(self) -> bool:
        """Whether every criterion is shown to be met."""
        return bool((self.criteria["verdict"] == MET).all())

    @property
    def objective_agrees(self) -> bool:
        """Whether the solution's objective lies in the Monte Carlo interval.

        Where `solve` chose the rule, the integration error that it stated is allowed for.
        """
        predicted = self.solution.objective
        slack = (self.solution.integration_error or 1e-6) * abs(predicted) + 1e-12
        if self.solution.record.plan:
            slack += self.solution.record.plan.error
        return self.objective.low - slack <= predicted <= self.objective.high + slack

    def probability_below(self, output: object, x: float) -> Estimate:
        """The probability that an output is below x.

        Samples that were not operated count as below. The interval allows for either side.

        Args:
            output: A variable or an output, by name or itself.
            x: The value to compare it with.

        Returns:
            An `Estimate` of the probability.
        """
        name = kept_column(self, output)
        estimator = self.examination.estimator
        with_failures = estimator.probability_below(name, number(x, "x"), failures_below=True)
        without = estimator.probability_below(name, x, failures_below=False)
        return Estimate(with_failures.value, without.low, with_failures.high)

    def summary_blocks(self) -> list[Block]:
        blocks: list[Block] = [headline(self), *findings(self), criteria_shown(self)]
        blocks.append(f"{objective_title(self.solution.operating_policy)} {self.objective}.")
        if len(self.moments):
            blocks.append(self.solution.problem.labels.beside(self.moments))
        tiers = ", ".join(f"{n:,} by {tier}" for tier, n in self.tiers.items() if n)
        blocks.append(f"{self.examination.estimator.method}; operated {tiers or 'none'}.")
        checked, better, *_ = self.examination.multistart
        if checked and not better:
            blocks.append(f"Other starts found no better operation at the {checked} samples tried.")
        return blocks


def kept_column(validation: Validation, output: object) -> str:
    """The name under which the samples hold an output, given by name or as a component."""
    name = validation.solution.operating_policy.column(output)
    if name not in validation.samples.columns:
        raise InputError(
            f"To save memory, this validation kept the outputs only, and not {name!r}. "
            + suggestion(name, validation.solution.problem.outputs)
        )
    return name


def headline(validation: Validation) -> str:
    verdict = _verdict(validation)
    if not validation.inputs.histories:
        return verdict
    rows = " and ".join(f"{len(history.data):,}" for history in validation.inputs.histories)
    verdict += f" That rests on distributions fitted to {rows} rows."
    confidences = validation.criteria["confidence"]
    if confidences.isna().any():
        return verdict
    least = "" if len(confidences) == 1 else "least sure "
    return (
        f"{verdict} Given those data, the confidence that the {least}criterion is truly met is "
        f"{confidence_shown(confidences.min())}."
    )


def _verdict(validation: Validation) -> str:
    if validation.passed and (validation.criteria["method"] == Presumption.method).any():
        return "PASSED: the design meets its specification, on the presumption stated below."
    if validation.passed:
        return "PASSED: the design meets its specification."
    if (validation.criteria["verdict"] == VIOLATED).any():
        return "FAILED: the design misses its specification."
    return "UNDECIDED: the evidence neither shows nor rules out the specification."


def findings(validation: Validation) -> list[str]:
    """The verdict on each criterion, and each caveat."""
    rows = list(validation.criteria.itertuples())
    shown = list(criteria_shown(validation).itertuples())
    limit_count = len(validation.solution.task.limits)
    texts = _on_the_limits(validation, rows[:limit_count], shown[:limit_count])
    for row, text in zip(rows[limit_count:-1], shown[limit_count:-1], strict=True):
        if row.method == BY_ARITHMETIC:
            texts.append(f"The {row.Index} is {row.verdict}: the design misses it by {text.value}.")
        else:
            texts.append(f"Flexible is {row.verdict}: the {row.Index} is {text.value}.")
    fact = (
        f"the plant is operable with probability {shown[-1].value}, against "
        f"{rows[-1].required:.12g} required"
    )
    return [*texts, _finding(rows[-1], fact, True), *_caveats(validation)]


def _on_the_limits(validation: Validation, rows: list[Any], shown: list[Any]) -> list[str]:
    """`rows` are those of the table of criteria, and `shown` the same as text."""
    claims = validation.examination.verdicts.claims
    records = validation.solution.record.limits
    too_many = len(rows) > _MOST_FINDINGS
    texts = []
    for claim, record, row, text in zip(claims, records, rows, shown, strict=True):
        fact = f"{claim.quantity} is {text.value}"
        if claim.requirement:
            fact += f", where {claim.requirement} is required"
        fact += f" ({claim.prediction} {text.predicted})"
        if row.verdict != MET or not too_many:
            texts.append(_finding(row, fact, record.replayed))
    if not too_many:
        return texts
    met = sum(row.verdict == MET for row in rows)
    return [f"{met:,} of the {len(rows):,} limits are met.", *texts[:_MOST_FINDINGS]]


def criteria_shown(validation: Validation) -> pd.DataFrame:
    """The table as text, with enough digits to tell each value from its limit."""
    table = validation.criteria.drop(columns=["samples_to_decide", "method", "beta"])
    if (validation.criteria["method"] == BY_IMPORTANCE).any():
        table["method"] = validation.criteria["method"]
        table["beta"] = validation.criteria["beta"].map("{:.2f}".format).replace("nan", "")
    with np.errstate(all="ignore"):
        needed = np.log10(table["required"].abs() / (table["high"] - table["low"])) + 2.5
        apart = np.log10(table["required"].abs() / (table["value"] - table["required"]).abs()) + 1.5
    # A wide interval must not make a value look equal to its limit.
    needed = needed.where(~(apart.between(needed, 7) & (table["high"] > table["low"])), apart)
    digits = needed.where(np.isfinite(needed), 6).clip(3, 15).astype(int).tolist()
    for column in ("required", "predicted", "value", "low", "high"):
        table[column] = list(map(figure, table[column], digits))
    if "confidence" in table:
        table["confidence"] = table["confidence"].map(confidence_shown)
    return table


def _finding(row: Any, fact: str, replayed: bool) -> str:
    text = f"{row.Index} is {row.verdict}: {fact}."
    if row.method == BY_IMPORTANCE:
        index = f", with a reliability index of {row.beta:.2f}" if math.isfinite(row.beta) else ""
        text += f" That is by {row.method}{index}."
    if not math.isnan(getattr(row, "confidence", math.nan)):
        text += f" The confidence that it is truly met is {confidence_shown(row.confidence)}."
    if not replayed:
        return f"{text} The policy does not reproduce the solution, so no sample count decides it."
    if row.verdict == UNDECIDED and math.isfinite(row.samples_to_decide):
        return f"{text} About {row.samples_to_decide:,.0f} samples would decide."
    if row.verdict == UNDECIDED and math.isinf(row.samples_to_decide):
        return f"{text} It is too close to the limit for sampling to decide."
    return text


def _caveats(validation: Validation) -> Iterator[str]:
    solution = validation.solution
    yield from validation.notes
    if validation.infeasible or validation.failed:
        blockers = listing(validation.blocking.index[:3])
        blocked = f" Most often blocking: {blockers}." if blockers else ""
        caveat = (
            f"Samples with no feasible operation: {validation.infeasible:,}; solver failures: "
            f"{validation.failed:,}. Both count against every probability limit. "
            f"The objective and moments are conditional on feasible operation.{blocked}"
        )
        convex = solution.record.convex
        if solution.record.plan:
            caveat = f"{caveat} {solution.record.plan.on_inoperable(solution)}".strip()
        elif validation.infeasible and not convex and not validation.tiers.iloc[0]:
            caveat += " The search for a feasible operation is local, and can miss one."
        yield caveat
    if validation.inputs is not solution.problem.all_inputs:
        yield (
            "These figures are for other inputs than the design's own, for which its objective is "
            f"{figure(solution.objective)}."
        )
    elif not validation.objective_agrees and solution.record.plan:
        yield solution.record.plan.disagreement(solution)
    elif not validation.objective_agrees and validation.criteria["verdict"].iloc[-1] == VIOLATED:
        yield (
            f"The solution's objective, {figure(solution.objective)}, differs from the "
            "validation's, which leaves out the cases that cannot be operated."
        )
    elif not validation.objective_agrees:
        yield (
            f"The objective that {solution.rule!r} predicted, {figure(solution.objective)}, lies "
            "outside the Monte Carlo interval. The rule may be too coarse: solve with more points."
        )
