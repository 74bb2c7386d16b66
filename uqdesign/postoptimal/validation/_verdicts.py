"""Judges each limit against the evidence of a validation."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.criteria import Claim, Weighted
from uqdesign.design import Solution, basis_of
from uqdesign.postoptimal.validation._evidence import Evidence
from uqdesign.statistics import Estimate, proportion_interval
from uqdesign.support import listing

MET, VIOLATED, UNDECIDED = "met", "violated", "undecided"
# An exact probability may miss its requirement by this, which is the round-off in a sum.
_SUM_ROUND_OFF = 1e-12


class Judgement(NamedTuple):
    """A row of `validation.criteria`."""

    required: float
    predicted: float
    value: float
    low: float
    high: float
    agrees: bool
    verdict: str
    samples_to_decide: float


def criteria_table(solution: Solution, evidence: Evidence, min_feasibility: float) -> pd.DataFrame:
    rows, labels = [], []
    for limit, record in basis_of(solution).records:
        predicted = Weighted(solution.policy[limit.output].to_numpy(), solution.points.weights)
        row = _judged(limit.claim(evidence, predicted, record.size), evidence, limit.fewest_samples)
        rows.append(
            row if record.replayed else row._replace(verdict=UNDECIDED, samples_to_decide=math.nan)
        )
        labels.append(limit.label)
    operable = Claim(min_feasibility, -1, 1.0, evidence.feasibility(), is_probability=True)
    rows.append(_judged(operable, evidence))
    more = evidence.solves / evidence.count
    rows = [
        row._replace(samples_to_decide=_rounded_up(more * row.samples_to_decide)) for row in rows
    ]
    return pd.DataFrame(rows, index=pd.Index([*labels, "feasibility"], name="criterion"))


def overbuilt(solution: Solution, evidence: Evidence, criteria: pd.DataFrame) -> list[str]:
    """A note on the limits that cost something, and are met with much room."""
    basis, roomy = basis_of(solution), []
    for (limit, record), imposed, row in zip(
        basis.records, basis.imposed, criteria.itertuples(), strict=False
    ):
        untuned = imposed.bound == limit.bound and imposed.imposed_z == limit.imposed_z
        found = Estimate(row.value, row.low, row.high)
        if (
            record.price
            and untuned
            and row.verdict == MET
            and limit.has_room(found, evidence.spread(limit.output), record.size)
        ):
            roomy.append(row.Index)
    if not roomy or (criteria["verdict"] == VIOLATED).any():
        return []
    return [
        f"{listing(roomy, 3)} is met with much room, although it sets the design. So the design is "
        "probably dearer than it need be: calibrate(problem) looks for a cheaper one."
    ]


def _judged(claim: Claim, evidence: Evidence, fewest_samples: float = 0) -> Judgement:
    required, side, predicted, found, allowance, is_probability = claim
    if is_probability and found.low == found.high:
        allowance = _SUM_ROUND_OFF
    best, worst = sorted(side * (end - required) for end in (found.low, found.high))
    verdict = MET if worst <= allowance else VIOLATED if best > allowance else UNDECIDED
    agrees = found.low - allowance <= predicted <= found.high + allowance
    needed = math.nan
    if verdict == UNDECIDED and is_probability:
        needed = _samples_for_a_probability(claim, evidence.count)
    elif verdict == UNDECIDED:
        needed = _samples_for_a_statistic(claim, evidence.count, fewest_samples)
    agrees = bool(agrees and not math.isnan(found.value))
    return Judgement(
        float(required), predicted, found.value, found.low, found.high, agrees, verdict, needed
    )


def _samples_for_a_statistic(claim: Claim, count: int, fewest: float) -> float:
    gap, half = abs(claim.found.value - claim.required), (claim.found.high - claim.found.low) / 2
    if math.isinf(half):
        return max(10.0 * count, fewest)
    return max(count * (half / gap) ** 2, 1.0) if gap > 0 else math.inf


def _samples_for_a_probability(claim: Claim, count: int) -> float:
    found = claim.found

    def interval(n: float) -> Estimate:
        return proportion_interval(found.value * n, n)

    # A surrogate makes each sample worth several.
    worth = max(((interval(count).high - interval(count).low) / (found.high - found.low)) ** 2, 1.0)
    for n in np.geomspace(count, 1e12, 600):
        if not interval(n * worth).low <= claim.required <= interval(n * worth).high:
            return max(n, count + 1)
    return math.inf


def _rounded_up(samples: float) -> float:
    """To two significant figures."""
    if not math.isfinite(samples):
        return samples
    unit = 10.0 ** max(math.floor(math.log10(samples)) - 1, 0)
    return math.ceil(samples / unit) * unit
