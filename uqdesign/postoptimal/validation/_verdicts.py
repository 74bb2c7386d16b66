"""Judges each limit against the evidence of a validation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from uqdesign.criteria import ON_THE_LIMIT, Claim, Failure, Flexible, Limit, Probable, Weighted
from uqdesign.design import Solution, basis_of, predicted
from uqdesign.operation import FlexibilitySearch, Operation, box_of
from uqdesign.postoptimal.validation._evidence import Evidence
from uqdesign.postoptimal.validation._rare import RareSampling
from uqdesign.statistics import Estimate, complement, proportion_interval
from uqdesign.support import held_warnings, listing, stage, time_left, untimed

MET, VIOLATED, UNDECIDED = "met", "violated", "undecided"
BY_IMPORTANCE = "importance sampling"
# A design that a box sets has an index of one, to within this.
_ON_THE_BOX = 1e-3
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
    method: str
    beta: float
    """For a probability, the reliability index."""


class Verdicts(NamedTuple):
    criteria: pd.DataFrame
    feasibility: Estimate


def verdicts(
    solution: Solution, evidence: Evidence, min_feasibility: float, rare: RareSampling | None
) -> Verdicts:
    rows, labels = [], []
    for limit, record in basis_of(solution).records:
        claim = _claim(solution, limit, record.size, evidence)
        row = _judged(claim, evidence, limit.fewest_samples)
        if record.replayed:
            rows.append(_sharpened(row, claim, limit.label, evidence, rare))
        else:
            rows.append(row._replace(verdict=UNDECIDED, samples_to_decide=math.nan))
        labels.append(limit.label)
    boxes = [c for c in solution.problem.criteria if isinstance(c, Flexible)]
    for k, box in enumerate(boxes, 1):
        rows.append(_on_a_box(solution, box))
        labels.append("flexibility index" + f" {k}" * (len(boxes) > 1))
    share = 1 - float(solution.points.weights[~basis_of(solution).operated].sum())
    claim = Claim(min_feasibility, -1, share, evidence.feasibility(), failure=Failure())
    rows.append(last := _sharpened(_judged(claim, evidence), claim, "feasibility", evidence, rare))
    more = evidence.solves / evidence.count
    rows = [
        row._replace(samples_to_decide=_rounded_up(more * row.samples_to_decide)) for row in rows
    ]
    table = pd.DataFrame(rows, index=pd.Index([*labels, "feasibility"], name="criterion"))
    return Verdicts(table, Estimate(last.value, last.low, last.high))


def _on_a_box(solution: Solution, flexible: Flexible) -> Judgement:
    index, verdict = math.nan, UNDECIDED
    if time_left():
        policy, inputs = basis_of(solution).policy, solution.problem.all_inputs
        with untimed(), stage("searching the box"):
            box = box_of(inputs, flexible.ranges)
            search = FlexibilitySearch(policy.model, policy.solved, policy.backend, inputs, box)
            index = search.nearest().distance
        verdict = MET if index >= 1 - _ON_THE_BOX else VIOLATED
    ends = index, index, index
    return Judgement(1.0, math.nan, *ends, verdict == MET, verdict, math.nan, "search", math.nan)


def _claim(solution: Solution, limit: Limit, size: float, evidence: Evidence) -> Claim:
    """A design that was made for probabilities predicts each by counting its points."""
    expected = predicted(solution, limit.output, limit)
    if not len(expected.outputs):
        expected = Weighted(np.full(1, np.nan), np.ones(1))
    if basis_of(solution).optimum.compliance is None or not limit.failure(size):
        return limit.claim(evidence, expected, size)
    with held_warnings():
        claim = limit.claim(evidence, expected, size)
    outputs = solution.policy[limit.output].to_numpy()
    fails = float(solution.points.weights @ (claim.failure or Failure()).occurs(outputs))
    return claim._replace(predicted=fails if claim.side > 0 else 1 - fails)


def _sharpened(
    row: Judgement, claim: Claim, label: str, evidence: Evidence, rare: RareSampling | None
) -> Judgement:
    """By importance sampling, unless the plain samples have decided.

    Where they expect under one failure, chance alone gives them enough for a doubtful "violated".
    """
    allowed = claim.required if claim.side > 0 else 1 - claim.required
    if rare is None or claim.failure is None or row.verdict == MET:
        return row
    if (
        rare.is_sure_of_a_miss(claim.failure, allowed)
        and row.high - row.low < _flipped(claim).value
    ):
        return row
    if (found := rare.sharpened(claim.failure, allowed, label)) is None:
        return row
    fails = _flipped(claim._replace(found=found.fails))
    if fails.high - fails.low > row.high - row.low:
        return row
    row = _judged(claim._replace(found=fails), evidence)
    return row._replace(method=BY_IMPORTANCE, beta=float(-ndtri(found.fails.value)))


def _flipped(claim: Claim) -> Estimate:
    """Between the probability that a claim is in, and that of failing."""
    return claim.found if claim.side > 0 else complement(claim.found)


def overbuilt(solution: Solution, evidence: Evidence, criteria: pd.DataFrame) -> list[str]:
    """A note on the limits that cost something, and are met with much room."""
    basis, roomy = basis_of(solution), []
    for (limit, record), imposed, row in zip(
        basis.records, basis.imposed, criteria.itertuples(), strict=False
    ):
        untuned = (
            not basis.optimum.compliance
            and imposed.bound == limit.bound
            and imposed.imposed_z == limit.imposed_z
        )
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


def on_chances(solution: Solution, samples: pd.DataFrame, operation: Operation) -> Iterator[str]:
    """Notes on the condition that fails most, and on failing by choice."""
    basis = basis_of(solution)
    sizes = basis.optimum.compliance.sizes if basis.optimum.compliance else {}
    for limit in basis.limits:
        names = limit.margins(basis.model) if isinstance(limit, Probable) else {}
        counts = {n: (samples[n] < -ON_THE_LIMIT * sizes[n]).sum() for n in names if n in samples}
        if len(counts) > 1 and counts[worst := max(counts, key=counts.__getitem__)]:
            yield (
                f"In {limit.label}, {worst.removeprefix('margin of ')!r} fails most: in "
                f"{counts[worst]:,} of {len(samples):,} samples."
            )
    if skipped := np.count_nonzero(operation.skipped):
        yield (
            f"In {skipped:,} of {len(operation.skipped):,} samples, the policy skips by choice a "
            "condition that it could have met, since that would have cost more than it is worth."
        )


def _judged(claim: Claim, evidence: Evidence, fewest_samples: float = 0) -> Judgement:
    required, side, expected, found, allowance, failure = claim
    is_probability = failure is not None
    if is_probability and found.low == found.high:
        allowance = _SUM_ROUND_OFF
    best, worst = sorted(side * (end - required) for end in (found.low, found.high))
    verdict = MET if worst <= allowance else VIOLATED if best > allowance else UNDECIDED
    agrees = found.low - allowance <= expected <= found.high + allowance
    needed = math.nan
    if verdict == UNDECIDED and is_probability:
        needed = _samples_for_a_probability(claim, evidence.count)
    elif verdict == UNDECIDED:
        needed = _samples_for_a_statistic(claim, evidence.count, fewest_samples)
    agrees = bool(agrees and not math.isnan(found.value))
    beta = float(-ndtri(_flipped(claim).value)) if is_probability else math.nan
    ends = found.value, found.low, found.high
    return Judgement(float(required), expected, *ends, agrees, verdict, needed, evidence.kind, beta)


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
    for n in np.geomspace(count, 1e14, 700):
        if not interval(n * worth).low <= claim.required <= interval(n * worth).high:
            return max(n, count + 1)
    return math.inf


def _rounded_up(samples: float) -> float:
    """To two significant figures."""
    if not math.isfinite(samples):
        return samples
    unit = 10.0 ** max(math.floor(math.log10(samples)) - 1, 0)
    return math.ceil(samples / unit) * unit
