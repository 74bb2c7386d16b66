"""A validation's verdicts and caveats, in plain words."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from uqdesign.design import basis_of
from uqdesign.postoptimal.validation._verdicts import UNDECIDED, VIOLATED
from uqdesign.support import figure, listing

if TYPE_CHECKING:
    from uqdesign.postoptimal.validation._result import Validation


def headline(validation: "Validation") -> str:
    if validation.passed:
        return "PASSED: the design meets its specification."
    if (validation.criteria["verdict"] == VIOLATED).any():
        return "FAILED: the design misses its specification."
    return "UNDECIDED: the evidence neither shows nor rules out the specification."


def findings(validation: "Validation") -> list[str]:
    """The verdict on each criterion, and each caveat."""
    *rows, feasibility = criteria_shown(validation).itertuples()
    records, texts = basis_of(validation.solution).records, []
    for (limit, record), shown, row in zip(
        records, rows, validation.criteria.itertuples(), strict=False
    ):
        fact = limit.in_words(shown.value, shown.predicted)
        texts.append(_finding(row, fact, record.replayed))
    *_, row = validation.criteria.itertuples()
    fact = (
        f"the plant is operable with probability {feasibility.value}, against {row.required:g} "
        "required"
    )
    return [*texts, _finding(row, fact, True), *_caveats(validation)]


def criteria_shown(validation: "Validation") -> pd.DataFrame:
    """The table as text, with enough digits to tell each value from its limit."""
    table = validation.criteria.drop(columns="samples_to_decide")
    with np.errstate(all="ignore"):
        needed = np.log10(table["required"].abs() / (table["high"] - table["low"])) + 2.5
    digits = needed.where(np.isfinite(needed), 6).clip(3, 12).astype(int).tolist()
    for column in ("required", "predicted", "value", "low", "high"):
        table[column] = list(map(figure, table[column], digits))
    return table


def _finding(row: Any, fact: str, replayed: bool) -> str:
    text = f"{row.Index} is {row.verdict}: {fact}."
    if not replayed:
        return f"{text} The policy does not reproduce the solution, so no sample count decides it."
    if row.verdict == UNDECIDED and math.isfinite(row.samples_to_decide):
        return f"{text} About {row.samples_to_decide:,.0f} samples would decide."
    if row.verdict == UNDECIDED and not math.isnan(row.value):
        return f"{text} It is too close to the limit for sampling to decide."
    return text


def _caveats(validation: "Validation") -> Iterator[str]:
    solution = validation.solution
    yield from validation.notes
    if validation.infeasible or validation.failed:
        blockers = listing(validation.blocking.index[:3])
        searched = solution.optimality != "global" and not validation.tiers["formulas"]
        yield (
            f"Samples with no feasible operation: {validation.infeasible:,}; solver failures: "
            f"{validation.failed:,}.{f' Most often blocking: {blockers}.' if blockers else ''} "
            "Both count against every probability limit. The objective and moments are conditional "
            "on feasible operation."
        ) + " The search for a feasible operation is local, and can miss one." * bool(
            validation.infeasible and searched
        )
    if not validation.objective_agrees:
        yield (
            f"The objective that {solution.rule!r} predicted, {figure(solution.objective)}, lies "
            "outside the Monte Carlo interval. The rule may be too coarse: solve with more points."
        )
