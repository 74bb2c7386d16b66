"""The probability of a failure, however rare, and the ways in which it comes about."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from uqdesign.criteria import NO_SPREAD, Failure, judging_size
from uqdesign.errors import InputError
from uqdesign.estimators import FailureSearch
from uqdesign.operation import Policy, ResponsePolicy
from uqdesign.problem import Solution
from uqdesign.responses import LEAST_BUDGET, Failures, Response
from uqdesign.statistics import ROUND_OFF, Estimate, exactly, moments, proportion_interval
from uqdesign.support import (
    Array,
    Block,
    Result,
    Stream,
    budgeted,
    count,
    figure,
    generator,
    instance,
    number,
    settle_seed,
    warn,
)
from uqdesign.uncertainty import Inputs, Scenarios, check_sample_count

# The default budget of evaluations.
_BUDGET = 5000
# The same where a sample takes microseconds.
_FAST_BUDGET = 20_000
# The same where each is a run of a simulator.
_PRECIOUS_BUDGET = 1000
# A smaller share of the probability is not worth a warning.
_WORTH_A_WARNING = 1e-3
# The failures that are kept for a plot.
_SHOWN = 400
# The rows of a table that are listed as regions.
_MOST_ROWS = 20


@dataclass(frozen=True, repr=False, eq=False)
class FailureProbability(Estimate, Result):
    """The probability of failing, with its 95 % interval.

    Attributes:
        value: The probability.
        low: The lower end of its interval.
        high: The upper end of its interval.
        evaluations: How many it took.
        regions: A row for each likely way to fail, the likeliest first: its `share` of the
            probability, its reliability index `beta`, and the parameters at its likeliest point.
        trusted: If not, the interval holds only what can be bounded whatever the weights.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> found = uq.failure_probability(ratio, above=12)
        >>> print(round(found.beta, 1), found.trusted)
        3.9 True
    """

    evaluations: int
    regions: pd.DataFrame
    trusted: bool
    _notes: tuple[str, ...]

    # For its plot. These are not part of the API.
    event: str
    inputs: Inputs
    failures: pd.DataFrame
    """Some of the samples that failed, drawn in proportion to their weights."""

    __repr__, _repr_html_ = Result.__repr__, Result._repr_html_

    @property
    def beta(self) -> float:
        """The reliability index: the normal score that has this probability beyond it."""
        return float(-ndtri(self.value))

    def summary_blocks(self) -> list[Block]:
        first = f"P({self.event}) = {Estimate.__repr__(self)}"
        if math.isfinite(self.beta):
            first += f", a reliability index of {self.beta:.2f}"
        regions = [self.regions] if len(self.regions) else []
        return [first, f"From {self.evaluations:,} evaluations.", *regions, *self._notes]


def failure_probability(
    subject: Response | Solution,
    output: object = None,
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
        output: For a solution, the output that fails.
        below: It fails below this value.
        above: It fails above this value.
        samples: The whole budget of evaluations: 5,000 by default, 20,000 on a fast model, and
            1,000 on a simulator. A table of scenarios that is no longer is evaluated whole.
        seed: Fixes every random result. None draws a fresh seed.
        executor: A `concurrent.futures` executor or a Dask client, to share the work. The result is
            the same without it.

    Returns:
        A `FailureProbability`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> found = uq.failure_probability(ratio, above=12)
        >>> print(f"{found.value:.0e}")
        4e-05
    """
    instance(subject, (Response, Solution), "subject", "a Response(function, inputs) or a solution")
    policy: Policy
    if isinstance(subject, Solution):
        inputs, policy = subject.problem.all_inputs, subject.operating_policy
        failure, event = _failure_of_a_plant(subject, output, below, above)
    else:
        inputs, policy = subject.inputs, ResponsePolicy(subject)
        failure, event = _failure_of_a_response(subject, output, below, above)
    if samples is not None:
        samples = count(samples, "samples", least=LEAST_BUDGET)
    search = FailureSearch(policy, inputs, failure)
    random = generator(settle_seed(seed), Stream.RARE)
    with budgeted(executor=executor):
        if isinstance(inputs, Scenarios):
            return _on_table(search, inputs, event, samples, random)
        budget = samples or _default_budget(policy)
        check_sample_count(budget, len(inputs.names))
        found = search.run(budget, random)
    notes = tuple(_doubts(found, bool(failure.output)))
    for note in notes:
        warn(note)
    scores = np.reshape([point for _, point in found.regions], (-1, inputs.dimension))
    shares = np.array([share for share, _ in found.regions])
    betas = np.linalg.norm(scores, axis=1)
    shown = found.scores[_some(found.margins, found.weights, random)]
    return FailureProbability(
        **vars(found.estimate),
        evaluations=budget,
        regions=_regions(inputs, inputs.from_scores(scores), shares, betas),
        trusted=found.trusted,
        _notes=notes,
        event=event,
        inputs=inputs,
        failures=inputs.frame(inputs.from_scores(shown)),
    )


def _default_budget(policy: Policy) -> int:
    if policy.cost.is_precious:
        return _PRECIOUS_BUDGET
    return _FAST_BUDGET if policy.cost.is_fast else _BUDGET


def _failure_of_a_response(
    response: Response, output: object, below: float | None, above: float | None
) -> tuple[Failure, str]:
    if output is not None:
        raise InputError(
            "A Response has one output. Leave `output` out, and pass below= or above=."
        )
    failure, event = _outside(response.name, below, above)
    return failure._replace(output=response.column), event


def _failure_of_a_plant(
    solution: Solution, output: object, below: float | None, above: float | None
) -> tuple[Failure, str]:
    if output is None:
        if below is not None or above is not None:
            raise InputError("below= and above= need the name of an output of the solution.")
        return Failure(), "inoperable"
    policy = solution.operating_policy
    name = policy.column(output)
    failure, event = _outside(name, below, above)
    if policy.round_off <= ROUND_OFF:
        return failure, event
    # A policy may hold an output on the very value, to within its solver's round-off.
    size = float(np.nan_to_num(solution.policy[name].abs().median()))
    spread = moments(*solution.at_points(name).given_operation()).std
    allowance = NO_SPREAD * judging_size(size, spread, policy.resolution)
    return Failure(name, failure.low - allowance, failure.high + allowance), event


def _outside(name: str, below: float | None, above: float | None) -> tuple[Failure, str]:
    """The failure of an output, and that event in words."""
    if below is None and above is None:
        raise InputError(f"Say where {name!r} fails, with below=, above= or both.")
    low = -math.inf if below is None else number(below, "below")
    high = math.inf if above is None else number(above, "above")
    if low >= high:
        raise InputError(f"Every value is below {low:g} or above {high:g}. Are the two swapped?")
    sides = [f"{name} {r} {x:.12g}" for r, x in (("<", low), (">", high)) if math.isfinite(x)]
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
    search: FailureSearch,
    inputs: Scenarios,
    event: str,
    budget: int | None,
    random: np.random.Generator,
) -> FailureProbability:
    """Exact over every row or, if the budget is smaller than the table, from a sample of them."""
    rows = inputs.table.to_numpy()
    weights = inputs.probabilities
    sampled = budget is not None and budget < len(rows)
    if budget is not None and sampled:
        rows = inputs.draw(budget, random)
        weights = np.full(len(rows), 1 / len(rows))
    margins = search.margins_at(rows)
    failed = ~(margins >= 0)
    if sampled:
        found = proportion_interval(failed.sum(), len(rows))
    else:
        found = exactly(float(weights @ failed))
    worst = np.flatnonzero(failed)[np.argsort(-weights[failed], kind="stable")][:_MOST_ROWS]
    shares = weights[worst] / (found.value or 1.0)
    return FailureProbability(
        **vars(found),
        evaluations=len(rows),
        regions=_regions(inputs, rows[worst], shares, np.full(len(worst), np.nan)),
        trusted=True,
        _notes=(),
        event=event,
        inputs=inputs,
        failures=inputs.frame(rows[_some(margins, weights, random)]),
    )


def _regions(inputs: Inputs, points: Array, shares: Array, betas: Array) -> pd.DataFrame:
    table = inputs.frame(points).rename(columns={n: f"{n} (parameter)" for n in ("share", "beta")})
    table.insert(0, "share", shares)
    table.insert(1, "beta", betas)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="region"))


def _some(margins: Array, weights: Array, random: np.random.Generator) -> Array:
    """The positions of some failures, drawn in proportion to their weights."""
    terms = np.where(margins >= 0, 0.0, weights)
    if not terms.sum() > 0:
        return np.empty(0, int)
    return np.unique(random.choice(len(terms), _SHOWN, p=terms / terms.sum()))
