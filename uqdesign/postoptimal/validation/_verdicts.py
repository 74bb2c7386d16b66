"""Judges each criterion, and each constraint on the design, against a validation's estimates."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import ndtri

from uqdesign.criteria import (
    Claim,
    Failure,
    Limit,
    Ranges,
    Specification,
    Weighted,
    box_of,
    judging_size,
)
from uqdesign.estimators import Estimator, FlexibilitySearch, ImportanceSampling, samples_to_show
from uqdesign.operation import Policy
from uqdesign.statistics import TAIL, Estimate, complement, proportion_interval
from uqdesign.support import OutOfTimeError, held_warnings, stage
from uqdesign.uncertainty import Inputs

MET = "met"
VIOLATED = "violated"
UNDECIDED = "undecided"
# Values of the column `method`.
BY_IMPORTANCE = ImportanceSampling.method
BY_SEARCH = "search"
BY_ARITHMETIC = "arithmetic"
# A design that a box sets has an index of one, to within this.
_ON_THE_BOX = 1e-3
# An exact probability may miss its requirement by this, which is the round-off in a sum.
_SUM_ROUND_OFF = 1e-12


class Prediction(NamedTuple):
    """What a design expects of one limit."""

    at_points: Weighted
    """The limit's output at the rule's points."""
    size: float
    """Of that output. A share of it is allowed for a solver's round-off."""
    replayed: bool = True
    """If not, the policy is not the design's own, so no sample can decide the limit."""
    counted: bool = False
    """Whether the design was made by counting failures at those points."""


NO_PREDICTION = Prediction(Weighted(np.full(1, np.nan), np.ones(1)), 0.0)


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
    """The limits come first, in their order, and feasibility last."""
    claims: list[Claim]
    """What was judged for each limit."""
    feasibility: Estimate


class Sharpener(Protocol):
    """A second way to estimate a probability that the first has left undecided."""

    method: str
    ran_out_of_time: bool

    @property
    def notes(self) -> list[str]: ...

    def is_sure_of_a_miss(self, failure: Failure, allowed: float) -> bool: ...

    def probability(self, failure: Failure, allowed: float, label: str) -> Estimate | None: ...


class Judge:
    """`inputs` are those that the plant was designed for, about whose means a box lies."""

    def __init__(
        self,
        policy: Policy,
        inputs: Inputs,
        estimator: Estimator,
        sharpener: Sharpener | None,
    ) -> None:
        self.notes: list[str] = []
        self.unchecked: list[str] = []
        """What the time limit left out."""
        self._policy = policy
        self._inputs = inputs
        self._estimator = estimator
        self._sharpener = sharpener

    def verdicts(
        self,
        specification: Specification,
        predictions: Mapping[int, Prediction],
        min_feasibility: float,
        predicted_feasibility: float,
    ) -> Verdicts:
        rows: list[tuple[str, Judgement]] = []
        claims = []
        for k, limit in enumerate(specification.limits):
            claim, row = self._on_a_limit(limit, predictions.get(k, NO_PREDICTION))
            claims.append(claim)
            rows.append((limit.label, row))
        boxes = specification.boxes
        for k, ranges in enumerate(boxes, 1):
            label = f"flexibility index {k}" if len(boxes) > 1 else "flexibility index"
            rows.append((label, self._on_a_box(ranges)))
        for name, miss in self._policy.broken_constraints().items():
            rows.append((f"constraint {name}", _exact(0.0, miss, VIOLATED, BY_ARITHMETIC)))
        found = self._estimator.feasibility()
        claim = Claim(min_feasibility, -1, predicted_feasibility, found, failure=Failure())
        feasibility = self._sharpened(self._judged(claim), claim, "feasibility")
        rows.append(("feasibility", feasibility))
        if self._sharpener is not None:
            self.notes += self._sharpener.notes
            if self._sharpener.ran_out_of_time:
                self.unchecked.append("decide a probability by importance sampling")
        labels = pd.Index([label for label, _ in rows], name="criterion")
        table = pd.DataFrame([row for _, row in rows], index=labels)
        return Verdicts(
            table, claims, Estimate(feasibility.value, feasibility.low, feasibility.high)
        )

    def could_learn_more(
        self,
        specification: Specification,
        predictions: Mapping[int, Prediction],
        min_feasibility: float,
        most: int,
    ) -> bool:
        """Whether a verdict is still open that `most` plain samples could settle."""
        feasibility = Claim(
            min_feasibility, -1, math.nan, self._estimator.feasibility(), failure=Failure()
        )
        claims = [feasibility]
        for k, limit in enumerate(specification.limits):
            prediction = predictions.get(k, NO_PREDICTION)
            if prediction.replayed:
                with held_warnings():
                    claims.append(self._claim_of(limit, prediction))
        for claim in claims:
            is_too_rare = (
                claim.failure is not None and samples_to_show(_allowed(claim), TAIL) > most
            )
            if self._judged(claim).verdict == UNDECIDED and not is_too_rare:
                return True
        return False

    def _claim_of(self, limit: Limit, prediction: Prediction) -> Claim:
        spread = self._estimator.spread(limit.output)
        size = judging_size(prediction.size, spread, self._policy.resolution)
        return limit.claim(self._estimator, prediction.at_points, size, prediction.counted)

    def _on_a_limit(self, limit: Limit, prediction: Prediction) -> tuple[Claim, Judgement]:
        claim = self._claim_of(limit, prediction)
        row = self._judged(claim, limit.measure.fewest_samples)
        if not prediction.replayed:
            return claim, row._replace(verdict=UNDECIDED, samples_to_decide=math.nan)
        return claim, self._sharpened(row, claim, limit.label)

    def _on_a_box(self, ranges: Ranges) -> Judgement:
        search = FlexibilitySearch(self._policy, self._inputs, box_of(self._inputs, ranges))
        try:
            with stage("searching the box"):
                index = search.nearest().distance
        except OutOfTimeError:
            self.unchecked.append("search the box of Flexible")
            return _exact(1.0, math.nan, UNDECIDED, BY_SEARCH)
        if math.isinf(index):
            self.notes.append(
                f"The search for the flexibility index found no limit up to {search.reach:g} times "
                "the ranges, and looked no further."
            )
        return _exact(1.0, index, MET if index >= 1 - _ON_THE_BOX else VIOLATED, BY_SEARCH)

    def _sharpened(self, row: Judgement, claim: Claim, label: str) -> Judgement:
        """By the sharpener, unless the plain samples have decided.

        Where they expect under one failure, chance alone gives them enough for a doubtful
        "violated".
        """
        if self._sharpener is None or claim.failure is None or row.verdict == MET:
            return row
        allowed = _allowed(claim)
        is_precise = row.high - row.low < _flipped(claim, claim.found).value
        if is_precise and self._sharpener.is_sure_of_a_miss(claim.failure, allowed):
            return row
        fails = self._sharpener.probability(claim.failure, allowed, label)
        if fails is None or fails.high - fails.low > row.high - row.low:
            return row
        row = self._judged(claim._replace(found=_flipped(claim, fails)))
        return row._replace(method=self._sharpener.method, beta=float(-ndtri(fails.value)))

    def _judged(self, claim: Claim, fewest_samples: float = 0) -> Judgement:
        """Met or violated only if the whole interval lies on one side."""
        estimator = self._estimator
        found = claim.found
        is_probability = claim.failure is not None
        allowance = claim.allowance
        if is_probability and found.low == found.high:
            allowance = _SUM_ROUND_OFF
        best, worst = sorted(claim.side * (end - claim.required) for end in (found.low, found.high))
        needed = math.nan
        if worst <= allowance:
            verdict = MET
        elif best > allowance:
            verdict = VIOLATED
        else:
            verdict = UNDECIDED
            needed = self._samples_to_decide(claim, fewest_samples)
        within = found.low - allowance <= claim.predicted <= found.high + allowance
        return Judgement(
            required=float(claim.required),
            predicted=claim.predicted,
            value=found.value,
            low=found.low,
            high=found.high,
            agrees=bool(within and not math.isnan(found.value)),
            verdict=verdict,
            samples_to_decide=needed,
            method=estimator.kind,
            beta=float(-ndtri(_flipped(claim, found).value)) if is_probability else math.nan,
        )

    def _samples_to_decide(self, claim: Claim, fewest: float) -> float:
        """If the estimate stayed where it is. It counts any solves that fit a surrogate."""
        count = self._estimator.count
        if not count:
            return math.nan
        if claim.failure is None:
            needed = _samples_for_a_statistic(claim, count, fewest)
        else:
            needed = _samples_for_a_probability(claim, count)
        return _rounded_up(needed * self._estimator.solves / count)


def _exact(required: float, value: float, verdict: str, method: str) -> Judgement:
    """For what has no sampling error, and no prediction."""
    agrees = verdict == MET
    return Judgement(
        required, math.nan, value, value, value, agrees, verdict, math.nan, method, math.nan
    )


def _allowed(claim: Claim) -> float:
    """For a claim on a probability, the probability of failing that it allows."""
    return claim.required if claim.side > 0 else 1 - claim.required


def _flipped(claim: Claim, probability: Estimate) -> Estimate:
    """Between the probability that a claim is in, and that of failing."""
    return probability if claim.side > 0 else complement(probability)


def _samples_for_a_statistic(claim: Claim, count: int, fewest: float) -> float:
    gap = abs(claim.found.value - claim.required)
    half = (claim.found.high - claim.found.low) / 2
    if math.isinf(half):
        return max(10.0 * count, fewest)
    return max(count * (half / gap) ** 2, 1.0) if gap > 0 else math.inf


def _samples_for_a_probability(claim: Claim, count: int) -> float:
    found = claim.found

    def interval(n: float) -> Estimate:
        return proportion_interval(found.value * n, n)

    # A surrogate makes each sample count for several.
    plain = interval(count)
    gain = max(((plain.high - plain.low) / (found.high - found.low)) ** 2, 1.0)
    for n in np.geomspace(count, 1e14, 700):
        narrower = interval(n * gain)
        if not narrower.low <= claim.required <= narrower.high:
            return max(n, count + 1)
    return math.inf


def _rounded_up(samples: float) -> float:
    """To two significant figures."""
    if not math.isfinite(samples):
        return samples
    unit = 10.0 ** max(math.floor(math.log10(samples)) - 1, 0)
    return math.ceil(samples / unit) * unit
