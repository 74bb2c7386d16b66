"""Judges each limit against the evidence of a validation."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.criteria import Limit, Quantile, Spread
from uqdesign.design import NEGATIVE_MASS, LimitRecord, Solution
from uqdesign.postoptimal.validation._evidence import Evidence
from uqdesign.statistics import Estimate, moments, proportion_interval

MET, VIOLATED, UNDECIDED = "met", "violated", "undecided"
_ON_THE_LIMIT = 1e-6
_NOISE = 1e-7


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
    for limit, record in zip(solution.problem._limits, solution._optimum.limits, strict=True):
        row = _judge_limit(solution, evidence, limit, record)
        rows.append(
            row if record.replayed else row._replace(verdict=UNDECIDED, samples_to_decide=math.nan)
        )
        labels.append(limit._label)
    rows.append(
        _judge_probability(min_feasibility, 1.0, evidence.feasibility(), -1, evidence.count)
    )
    more = evidence.solves / evidence.count
    rows = [
        row._replace(samples_to_decide=_rounded_up(more * row.samples_to_decide)) for row in rows
    ]
    return pd.DataFrame(rows, index=pd.Index([*labels, "feasibility"], name="criterion"))


def _tolerance(spread: float, size: float) -> float:
    """How far past a limit an output may lie and still meet it, for the solver's round-off.

    It is a millionth of the output's size, but never enough to matter beside a real spread.
    """
    constant = not spread > _NOISE * size
    return _ON_THE_LIMIT * size if constant else min(_ON_THE_LIMIT * size, 1e-4 * spread)


def _judge_limit(
    solution: Solution, evidence: Evidence, limit: Limit, record: LimitRecord
) -> Judgement:
    outputs, weights = solution.policy[limit.output].to_numpy(), solution.points.weights
    margin = _tolerance(moments(evidence.values(limit.output), evidence.weights).std, record.size)
    if isinstance(limit, Quantile):
        edge = limit.limit + limit._side * margin
        material = min(NEGATIVE_MASS, 0.2 * min(limit.q, 1 - limit.q))
        predicted = float(solution._gram_charlier(limit.output, material).cdf(edge))
        estimate = evidence.probability_below(limit.output, edge, failures_below=limit._side < 0)
        return _judge_probability(limit.q, predicted, estimate, -limit._side, evidence.count)
    margin = _ON_THE_LIMIT * limit.limit if isinstance(limit, Spread) else margin
    estimate = evidence.statistic(limit)
    predicted = limit._measure(outputs, weights)
    row = _judge(limit._bound, predicted, estimate, limit._side, margin)
    if row.verdict != UNDECIDED:
        return row
    gap, half = abs(estimate.value - limit._bound), (estimate.high - estimate.low) / 2
    needed = max(evidence.count * (half / gap) ** 2, 1.0) if gap > 0 else math.inf
    if math.isinf(half):
        needed = max(10.0 * evidence.count, limit._fewest_samples)
    return row._replace(samples_to_decide=needed)


def _judge(
    required: float, predicted: float, estimate: Estimate, side: int, margin: float
) -> Judgement:
    """`side` is +1 where the value must be at most `required`, and −1 for at least."""
    best, worst = sorted(side * (end - required) for end in (estimate.low, estimate.high))
    verdict = MET if worst <= margin else VIOLATED if best > margin else UNDECIDED
    agrees = estimate.low - margin <= predicted <= estimate.high + margin
    return Judgement(
        *(float(required), predicted, estimate.value, estimate.low, estimate.high),
        *(bool(agrees and not math.isnan(estimate.value)), verdict, math.nan),
    )


def _judge_probability(
    required: float, predicted: float, estimate: Estimate, side: int, count: int
) -> Judgement:
    exact = estimate.low == estimate.high
    row = _judge(required, predicted, estimate, side, 1e-12 * exact)
    if row.verdict != UNDECIDED:
        return row

    def interval(n: float) -> Estimate:
        return proportion_interval(estimate.value * n, n)

    # A surrogate makes each sample worth several.
    worth = max(((interval(count).high - interval(count).low) / (row.high - row.low)) ** 2, 1.0)
    for n in np.geomspace(count, 1e12, 600):
        if not interval(n * worth).low <= required <= interval(n * worth).high:
            return row._replace(samples_to_decide=max(n, count + 1))
    return row._replace(samples_to_decide=math.inf)


def _rounded_up(samples: float) -> float:
    """To two significant figures."""
    if not math.isfinite(samples):
        return samples
    unit = 10.0 ** max(math.floor(math.log10(samples)) - 1, 0)
    return math.ceil(samples / unit) * unit
