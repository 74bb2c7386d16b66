"""For fitted inputs: the probability, given the data, that each criterion is truly met."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from uqdesign.criteria import ON_THE_LIMIT, Claim, Failure, Limit
from uqdesign.errors import InputError
from uqdesign.estimators import Plausible, Reweighting
from uqdesign.postoptimal.validation._examination import Examination, Subject
from uqdesign.postoptimal.validation._verdicts import MET, NO_PREDICTION, UNDECIDED, VIOLATED
from uqdesign.statistics import Estimate, complement
from uqdesign.support import OutOfTimeError, listing, number, stage
from uqdesign.uncertainty import Inputs

# A few hundred distributions cannot show more confidence than this, or less than the rest.
_SUREST = 0.99
# Rows that are worth less than this share of their number are worth a note.
_WORTH_SAYING = 0.8
_ERRORS_IN_AN_INTERVAL = 3.92


def checked_confidence(confidence: float | None, inputs: Inputs) -> float | None:
    if confidence is None:
        return None
    if not 0 < number(confidence, "confidence") <= _SUREST:
        raise InputError(
            f"confidence is a probability above 0 and up to {_SUREST}, not {confidence}. For 90 %, "
            "write 0.9."
        )
    if not inputs.histories:
        raise InputError(
            "confidence= allows for the error of a fit, so it needs inputs from "
            "Uncertainty.from_data. Other inputs are taken as true. Those from a covariance "
            "already are the doubt about their parameters."
        )
    return confidence


def confidence_shown(confidence: float) -> str:
    if math.isnan(confidence):
        return "–"
    if not 1 - _SUREST <= confidence <= _SUREST:
        return "over 99 %" if confidence > _SUREST else "under 1 %"
    return f"{math.floor(100 * confidence)} %"


def plausible_figures(
    subject: Subject, inputs: Inputs, min_feasibility: float, samples: int, seed: int
) -> tuple[list[Plausible], Reweighting]:
    """For each limit and then for feasibility: its probability of failing, or its statistic."""
    limits = subject.specification.limits
    rarest = min([1 - min_feasibility, *(limit.allowed for limit in limits)])
    with stage("doubting the fit"):
        reweighting = Reweighting(subject.policy, inputs, samples, rarest, seed)
    figures = []
    for k, limit in enumerate(limits):
        failure = limit.failure(subject.predictions.get(k, NO_PREDICTION).size)
        if failure is None:
            figures.append(reweighting.statistic(limit.measure, limit.output))
        else:
            figures.append(reweighting.probability(failure))
    return [*figures, reweighting.probability(Failure())], reweighting


def with_confidence(
    subject: Subject, inputs: Inputs, found: Examination, required: float | None, seed: int
) -> Examination:
    """With the column `confidence`. A criterion that has less than is required is undecided."""
    if not inputs.histories:
        return found
    table, limits = found.verdicts.criteria.copy(), subject.specification.limits
    # A box and a constraint on the design hold or fail whatever the distributions are.
    confidence = table["verdict"].map({MET: 1.0, VIOLATED: 0.0}).to_numpy(float, copy=True)
    sampled = [*range(len(limits)), len(table) - 1]
    min_feasibility, count = table["required"].iloc[-1], found.estimator.count
    claims = [
        *found.verdicts.claims,
        Claim(min_feasibility, -1, 0, found.verdicts.feasibility, failure=Failure()),
    ]
    try:
        figures, reweighting = plausible_figures(subject, inputs, min_feasibility, count, seed)
    except OutOfTimeError:
        confidence[sampled] = np.nan
        notes = ["The time limit left no time to find how far the data can be trusted."]
    else:
        trust = count / (count + reweighting.effective_samples)
        for row, claim, figure in zip(sampled, claims, figures, strict=True):
            estimate = Estimate(*table[["value", "low", "high"]].iloc[row])
            confidence[row] = _share_that_meet(claim, estimate, figure, trust)
        notes = [*_on_the_rows(inputs), *_on_tails(inputs, limits, table, figures[-1])]
        notes += _on_the_method(subject, reweighting)
    table["confidence"] = confidence
    short = (table["verdict"] == MET) & ~(confidence >= (required or 0)) & bool(required)
    table.loc[short, "verdict"] = UNDECIDED
    if short.any():
        notes.append(
            f"{listing(table.index[short])} would be met if the fitted distributions were true, "
            f"but not with the confidence of {required:g} that is required. That takes more data, "
            f"or the margin that calibrate(problem, confidence={required:g}) adds."
        )
    verdicts = found.verdicts._replace(criteria=table)
    return replace(found, verdicts=verdicts, notes=[*found.notes, *notes])


def _share_that_meet(claim: Claim, estimate: Estimate, figure: Plausible, trust: float) -> float:
    """The validation knows the figure under the fit better, so its difference corrects them all."""
    required, side = claim.required, claim.side
    is_precise = math.isfinite(estimate.high - estimate.low)
    if claim.failure is not None:
        if side < 0:
            required, side, estimate = 1 - required, 1, complement(estimate)
        is_precise = estimate.high - estimate.low < estimate.value
    correction = trust * (estimate.value - figure.fitted) if is_precise else 0.0
    allowance = claim.allowance or ON_THE_LIMIT * abs(required)
    slack = allowance - side * (figure.draws + correction - required)
    # That difference has a sampling error of its own, which matters beside very many rows.
    error = trust * (estimate.high - estimate.low) / _ERRORS_IN_AN_INTERVAL if is_precise else 0.0
    return float(np.mean(np.nan_to_num(ndtr(slack / error)) if error else slack >= 0))


def _on_the_rows(inputs: Inputs) -> Iterator[str]:
    for history in inputs.histories:
        rows, worth = len(history.data), history.independent_rows
        note = f"The distribution of {listing(history.data.columns)} was fitted to {rows:,} rows."
        if worth.min() < _WORTH_SAYING * rows:
            note += (
                f" Those of {worth.idxmin()!r} resemble their neighbours, so they count as "
                f"{worth.min():,.0f}. If they were merely sorted, put them back in their order."
            )
        yield f"{note} The intervals take that fit as true. The confidence allows for its error."


def _on_tails(
    inputs: Inputs, limits: list[Limit], table: pd.DataFrame, inoperable: Plausible
) -> Iterator[str]:
    """A note on the failures that are too rare for the data to hold even one."""
    rows = min(history.independent_rows.min() for history in inputs.histories)
    allowed = {limit.label: limit.allowed for limit in limits if limit.failure(0.0) is not None}
    if inoperable.draws.any():
        allowed["feasibility"] = 1 - table["required"].iloc[-1]
    rare = [label for label, probability in allowed.items() if probability * rows < 1]
    if rare:
        yield (
            f"{listing(rare)} allows a failure that is rarer than one in {rows:,.0f}, which is all "
            "that these data could show. So its verdict and its confidence rest on the assumed "
            "tail of the distributions, and not on the data."
        )


def _on_the_method(subject: Subject, reweighting: Reweighting) -> Iterator[str]:
    if subject.policy.forecasts:
        yield "The confidence was found on the surrogate, and took no runs."
    if reweighting.is_rough:
        yield "The confidence is rough, since so few samples had to serve so many distributions."
