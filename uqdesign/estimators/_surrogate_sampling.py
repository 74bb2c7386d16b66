"""Spends a small budget of true solves: to fit surrogates, to check them, and on their tails."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from uqdesign.criteria import COST, Loss
from uqdesign.errors import InputError
from uqdesign.operation import Operation, Policy
from uqdesign.responses import Response
from uqdesign.rules import sobol_values
from uqdesign.statistics import is_constant
from uqdesign.support import Array, Stream, generator, listing, power_of_two_within, time_left
from uqdesign.surrogates import FEWEST_RUNS, Surrogate
from uqdesign.uncertainty import Inputs

SurrogateChoice = type[Surrogate] | Mapping[str, Response]
"""A kind of surrogate to fit, or fitted responses by output."""

# With fewer true solves, the check of a surrogate has no trustworthy interval.
FEWEST_SOLVES = 40
# The cheap samples are this many Sobol sequences, whose scatter gives their error.
SEQUENCES = 16
# The least and the most solves for a fit, which otherwise gets an eighth of the budget.
_FIT_SOLVES = (100, 400)
# For each true solve, so that the surrogate's own sampling error does not show.
_CHEAP_SAMPLES_A_SOLVE = 500
# The least and the most cheap samples.
_CHEAP_SAMPLES = (2**18, 2**20)
# 160 MB of them.
_MOST_CHEAP_VALUES = 20_000_000
# The probability beyond the edge of each tail stratum.
_TAILS = (2e-2, 1.5e-3)
# Of the output's spread: a fit that is this near needs no transformation.
_GOOD_FIT = 1e-2


class SurrogateSamples(NamedTuple):
    """Samples come in order: `fitted` for the fit, random ones, then `tails` from the tails."""

    operation: Operation
    fitted: int
    tails: int
    predicted: dict[str, Array]
    """At the samples after those for the fit."""
    depths: Array
    """The stratum of each of those samples: zero for the bulk, and more in the tails."""
    cheap: dict[str, Array]
    cheap_depths: Array


def sample_with_surrogate(
    policy: Policy,
    inputs: Inputs,
    losses: Sequence[Loss],
    surrogate: SurrogateChoice,
    budget: int,
    seed: int,
    columns: list[str],
) -> SurrogateSamples | Operation:
    """If time runs out, just the random samples that were operated until then."""
    _check(policy, inputs, surrogate, budget)
    # Not a plain validation's samples, since a surrogate may well have been fitted to those.
    rows = inputs.draw(budget, generator(seed, Stream.VALIDATION, 1))
    fitted = 0
    if isinstance(surrogate, type):
        fitted = min(int(np.clip(budget // 8, *_FIT_SOLVES)), budget // 4)
    first = policy.run_while_time_lasts(rows[:fitted], columns)
    if not isinstance(surrogate, type):
        responses = surrogate
    elif time_left():
        responses = _fit(policy, inputs, surrogate, rows[:fitted], first, columns)
    else:
        return first
    random = generator(seed, Stream.SURROGATE, 2)
    pool = _cheap_samples(inputs, budget, random)
    _check_independent(responses, inputs.frame(rows[fitted:]), pool)
    cheap = _predictions(policy, losses, responses, pool)
    watched = {name: cheap[name] for name in (COST, *policy.judged) if name in cheap}
    strata = _Strata(watched, len(pool), budget // 8 // len(_TAILS))
    extremes = strata.picks(random)
    random_count = budget - len(extremes)
    rows = np.vstack([rows[fitted:random_count], pool.to_numpy()[extremes]])
    predicted = _predictions(policy, losses, responses, inputs.frame(rows))
    operation = first.followed_by(policy.run_while_time_lasts(rows, columns))
    if len(operation) < budget:
        return operation.before(random_count)
    depths = strata.depths(predicted, len(rows))
    return SurrogateSamples(
        operation, fitted, len(extremes), predicted, depths, cheap, strata.of_pool
    )


class _Strata:
    """How deep in the tails a prediction lies.

    A surrogate errs most where it predicts extremes, which random samples seldom reach.
    """

    def __init__(self, cheap: dict[str, Array], size: int, solves_each: int) -> None:
        self._solves_each = solves_each
        self._scales = {name: (np.median(y), y.std() or np.inf) for name, y in cheap.items()}
        remoteness = self._remoteness(cheap, size)
        most_levels = len(_TAILS) if solves_each >= FEWEST_SOLVES / 2 else 0
        for levels in range(most_levels, -1, -1):
            self._edges = np.quantile(remoteness, 1 - np.array(_TAILS))[:levels]
            self.of_pool = np.searchsorted(self._edges, remoteness)
            # Predictions that tie can leave a stratum all but empty.
            if np.bincount(self.of_pool, minlength=levels + 1).min() >= FEWEST_SOLVES / 2:
                break

    def depths(self, predicted: dict[str, Array], count: int) -> Array:
        return np.searchsorted(self._edges, self._remoteness(predicted, count))

    def picks(self, random: np.random.Generator) -> Array:
        """Cheap samples to solve for real, drawn at random from each tail stratum."""
        picked: list[int] = []
        for depth in range(1, len(self._edges) + 1):
            members = np.flatnonzero(self.of_pool == depth)
            picked.extend(random.permutation(members)[: self._solves_each])
        return np.array(picked, int)

    def _remoteness(self, predicted: dict[str, Array], count: int) -> Array:
        """The most standard deviations by which any prediction lies from its median."""
        distances = [
            abs(predicted[name] - at) / spread for name, (at, spread) in self._scales.items()
        ]
        return np.max([np.zeros(count), *distances], axis=0)


def _check(policy: Policy, inputs: Inputs, surrogate: object, budget: int) -> None:
    """Refuse a surrogate that will not do, before any solve is spent."""
    if budget < FEWEST_SOLVES:
        raise InputError(f"With a surrogate, samples must be at least {FEWEST_SOLVES}.")
    if isinstance(surrogate, type) and issubclass(surrogate, Surrogate):
        surrogate.check_runs(inputs, FEWEST_RUNS, FEWEST_RUNS)
        return
    if not isinstance(surrogate, Mapping) or not all(
        isinstance(response, Response) for response in surrogate.values()
    ):
        raise InputError(
            "surrogate must be PolynomialChaos or GaussianProcess (the class itself), or a dict "
            "from output names to fitted responses."
        )
    for name, response in surrogate.items():
        policy.column(name)
        unknown = [each for each in response.inputs.names if each not in inputs.names]
        if unknown:
            raise InputError(
                f"The surrogate of {name!r} takes {listing(unknown)}, which the problem lacks."
            )


def _check_independent(
    responses: Mapping[str, Response], samples: pd.DataFrame, others: pd.DataFrame
) -> None:
    """Refuse a fit whose runs recur in these samples and not, as discrete values do, in others."""
    for name, response in responses.items():
        if not isinstance(response, Surrogate):
            continue
        runs = response.runs[list(response.inputs.names)]
        if len(runs.merge(samples)) and runs.merge(others.head(20_000)).empty:
            raise InputError(
                f"The surrogate of {name!r} was fitted to the very samples that would check it. "
                "Validate with another seed."
            )


def _cheap_samples(inputs: Inputs, budget: int, random: np.random.Generator) -> pd.DataFrame:
    size = int(np.clip(_CHEAP_SAMPLES_A_SOLVE * budget, *_CHEAP_SAMPLES))
    size = power_of_two_within(min(size, _MOST_CHEAP_VALUES // len(inputs.names)))
    streams = [random] * SEQUENCES
    return inputs.frame(sobol_values(inputs, size // SEQUENCES, *streams))


def _fit(
    policy: Policy,
    inputs: Inputs,
    kind: type[Surrogate],
    rows: Array,
    operation: Operation,
    columns: list[str],
) -> dict[str, Response]:
    """A surrogate of the objective, and of each output that is judged."""
    rows = rows[operation.operated]
    responses: dict[str, Response] = {}
    if len(np.unique(rows, axis=0)) < FEWEST_RUNS:
        return responses
    for name in dict.fromkeys(filter(None, [*policy.judged, policy.objective])):
        values = operation.values[columns.index(name)][operation.operated]
        constant = is_constant(values, policy.round_off)
        plain = kind(inputs, name, rows, values, constant)
        if constant or np.std(plain.evaluate_rows(rows) - values) < _GOOD_FIT * values.std():
            responses[name] = plain
        else:
            responses[name] = _fit_unskewed(plain, rows, values)
    return responses


def _fit_unskewed(plain: Surrogate, rows: Array, values: Array) -> Response:
    """A fit to the output's Yeo–Johnson transform, in which a long tail is easier to follow."""
    middle = np.median(values)
    spread = values.std()
    transformed, power = stats.yeojohnson((values - middle) / spread)
    inner = type(plain)(plain.inputs, plain.name, rows, transformed, False)
    grid = np.linspace(2 * values.min() - middle, 4 * values.max() - 3 * middle, 20_001)
    images = stats.yeojohnson((grid - middle) / spread, power)
    return Response(lambda x: np.interp(inner.function(x), images, grid), plain.inputs, plain.name)


def _predictions(
    policy: Policy, losses: Sequence[Loss], responses: Mapping[str, Response], samples: pd.DataFrame
) -> dict[str, Array]:
    """Of each output that has a surrogate, and of as much of the `COST` as those give."""
    predicted = {name: response(samples) for name, response in responses.items()}
    costs = [loss.at(predicted[loss.output]) for loss in losses if loss.output in predicted]
    if policy.objective is not None and policy.objective in predicted:
        costs.append(policy.sense * predicted[policy.objective])
    if costs:
        predicted[COST] = np.sum(costs, axis=0)
    return predicted
