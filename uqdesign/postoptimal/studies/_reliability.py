"""The probability of a failure, however rare, and the ways in which it comes about."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from uqdesign.criteria import NO_SPREAD, Failure
from uqdesign.design import Solution, basis_of, column_of
from uqdesign.errors import InputError
from uqdesign.operation import FailureSearch
from uqdesign.responses import LEAST_BUDGET, Failures, Response, sample_failures
from uqdesign.statistics import Estimate, exactly, proportion_interval
from uqdesign.support import (
    Array,
    Block,
    Result,
    Stream,
    count,
    figure,
    generator,
    instance,
    number,
    settle_seed,
    warn,
)
from uqdesign.uncertainty import Inputs, Scenarios

# The default budget: where a sample takes microseconds, and where it does not.
_FAST_BUDGET, _BUDGET = 20_000, 5000
# A smaller share of the probability is not worth a warning.
_WORTH_A_WARNING = 1e-3
# The failures that are kept for a plot, and the rows of a table that are listed as regions.
_SHOWN, _MOST_ROWS = 400, 20


@dataclass(frozen=True, repr=False, eq=False)
class FailureProbability(Estimate, Result):
    """The probability of failing, with its 95 % interval.

    Attributes:
        evaluations: How many it took.
        regions: A row for each likely way to fail, the likeliest first: its `share` of the
            probability, its reliability index `beta`, and the parameters at its likeliest point.
        trusted: If not, the interval holds only what can be bounded whatever the weights.
    """

    evaluations: int
    regions: pd.DataFrame
    trusted: bool
    _event: str
    _inputs: Inputs
    _failures: pd.DataFrame
    """Some of the samples that failed, drawn in proportion to their weights."""
    _notes: tuple[str, ...]

    __repr__, _repr_html_ = Result.__repr__, Result._repr_html_

    @property
    def beta(self) -> float:
        """The reliability index: the normal score that has this probability beyond it."""
        return float(-ndtri(self.value))

    def _summary(self) -> list[Block]:
        index = f", a reliability index of {self.beta:.2f}" * math.isfinite(self.beta)
        first = f"P({self._event}) = {Estimate.__repr__(self)}{index}"
        regions = [self.regions] if len(self.regions) else []
        return [first, f"From {self.evaluations:,} evaluations.", *regions, *self._notes]


def failures_seen(found: FailureProbability) -> tuple[str, Inputs, pd.DataFrame]:
    return found._event, found._inputs, found._failures


def failure_probability(
    subject: Response | Solution,
    output: Any = None,
    *,
    below: float | None = None,
    above: float | None = None,
    samples: int | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
) -> FailureProbability:
    """The probability of a failure, down to 1e-9 and beyond, by importance sampling.

    A sample with no value, as where the plant cannot be operated, counts as a failure.

    Args:
        subject: A `Response`, or a solution. A solution with no `output` fails where it cannot be
            operated.
        below: It fails below this value,
        above: or above this one.
        samples: The whole budget of evaluations: 5,000 by default, or 20,000 on a fast model.
            A table of scenarios that is no longer than that is evaluated whole.
    """
    failure, event = _failure_of(subject, output, below, above)
    search: FailureSearch | _ResponseSearch
    if isinstance(subject, Solution):
        inputs, policy = subject.problem.all_inputs, basis_of(subject).policy
        search = FailureSearch(policy, inputs, failure, executor)
        budget = _FAST_BUDGET if policy.operator.is_fast else _BUDGET
    else:
        inputs, search, budget = (
            subject.inputs,
            _ResponseSearch(subject, failure, executor),
            _BUDGET,
        )
    budget = budget if samples is None else count(samples, "samples", least=LEAST_BUDGET)
    random = generator(settle_seed(seed), Stream.RARE)
    if isinstance(inputs, Scenarios):
        return _on_table(search, inputs, event, None if samples is None else budget, random)
    found = search.run(budget, random)
    for note in (notes := tuple(_doubts(found, bool(failure.output)))):
        warn(note)
    scores = np.reshape([point for _, point in found.regions], (-1, inputs.dimension))
    shares = [share for share, _ in found.regions]
    regions = _regions(inputs, inputs.from_scores(scores), shares, np.linalg.norm(scores, axis=1))
    seen = inputs.frame(
        inputs.from_scores(found.scores[_some(found.margins, found.weights, random)])
    )
    ends = found.estimate.value, found.estimate.low, found.estimate.high
    return FailureProbability(*ends, budget, regions, found.trusted, event, inputs, seen, notes)


class _ResponseSearch(NamedTuple):
    response: Response
    failure: Failure
    executor: Executor | None

    def at(self, parameters: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self.response.evaluate_rows(parameters, self.executor, undefined=True)
            # An infinite value is safe on a side that has no bound.
            return self.failure.margins(np.clip(values, -1e300, 1e300))

    def run(self, budget: int, random: np.random.Generator) -> Failures:
        inputs = self.response.inputs
        return sample_failures(
            lambda scores: self.at(inputs.from_scores(scores)), inputs.dimension, budget, random
        )


def _failure_of(subject: Any, output: Any, below: Any, above: Any) -> tuple[Failure, str]:
    instance(subject, (Response, Solution), "subject", "a Response(function, inputs) or a solution")
    if isinstance(subject, Response) and output is not None:
        raise InputError(
            "A Response has one output. Leave `output` out, and pass below= or above=."
        )
    if isinstance(subject, Solution) and output is None:
        if below is not None or above is not None:
            raise InputError("below= and above= need the name of an output of the solution.")
        return Failure(), "inoperable"
    name = subject.name if isinstance(subject, Response) else column_of(subject, output)
    if below is None and above is None:
        raise InputError(f"Say where {name!r} fails, with below=, above= or both.")
    low = -math.inf if below is None else number(below, "below")
    high = math.inf if above is None else number(above, "above")
    if low >= high:
        raise InputError(f"Every value is below {low:g} or above {high:g}. Are the two swapped?")
    sides = [f"{name} {r} {x:.12g}" for r, x in (("<", low), (">", high)) if math.isfinite(x)]
    # A policy may hold an output on the very value, to within its solver's round-off.
    if isinstance(subject, Solution) and basis_of(subject).policy.operator.explicit is None:
        slack = NO_SPREAD * float(np.nan_to_num(subject.policy[name].abs().median()))
        low, high = low - slack, high + slack
    return Failure(name, low, high), " or ".join(sides)


def _doubts(found: Failures, has_output: bool) -> Iterator[str]:
    bound = figure(found.estimate.high, 2)
    if not found.regions:
        yield (
            f"No failure was found in {found.evaluations:,} evaluations, at up to seven times the "
            f"inputs' spread. The plain samples among them bound its probability by {bound}."
        )
    elif not found.trusted:
        yield (
            "This estimate cannot be trusted: the weights are too uneven, or new ways to fail "
            f"kept turning up. All that is certain is that the probability is under {bound}. "
            "More samples may settle it."
        )
    undefined = float(found.weights @ np.isnan(found.margins))
    if has_output and undefined > _WORTH_A_WARNING * found.estimate.value:
        yield (
            f"Of this probability, {figure(undefined, 2)} is from samples that have no value, or "
            "cannot be operated. They count as failures."
        )


def _on_table(
    search: FailureSearch | _ResponseSearch,
    inputs: Scenarios,
    event: str,
    budget: int | None,
    random: np.random.Generator,
) -> FailureProbability:
    rows, weights = inputs.table.to_numpy(), inputs.probabilities
    if sampled := budget is not None and budget < len(rows):
        rows = inputs.draw(budget, random)
        weights = np.full(len(rows), 1 / len(rows))
    failed = ~((margins := search.at(rows)) >= 0)
    found = (
        proportion_interval(failed.sum(), len(rows))
        if sampled
        else exactly(float(weights @ failed))
    )
    worst = np.flatnonzero(failed)[np.argsort(-weights[failed], kind="stable")][:_MOST_ROWS]
    regions = _regions(inputs, rows[worst], weights[worst] / (found.value or 1.0), np.nan)
    seen = inputs.frame(rows[_some(margins, weights, random)])
    ends = found.value, found.low, found.high
    return FailureProbability(*ends, len(rows), regions, True, event, inputs, seen, ())


def _regions(inputs: Inputs, points: Array, shares: Any, betas: Any) -> pd.DataFrame:
    table = inputs.frame(points).rename(columns={n: f"{n} (parameter)" for n in ("share", "beta")})
    table.insert(0, "share", np.array(shares, float))
    table.insert(1, "beta", betas)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="region"))


def _some(margins: Array, weights: Array, random: np.random.Generator) -> Array:
    if not (terms := weights * ~(margins >= 0)).sum() > 0:
        return np.empty(0, int)
    return np.unique(random.choice(len(terms), _SHOWN, p=terms / terms.sum()))
