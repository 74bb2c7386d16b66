"""Spends a small budget of true solves: to fit surrogates, to check them, and on their tails."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from uqdesign.criteria import COST, Loss
from uqdesign.design import Solution, basis_of, column_of
from uqdesign.errors import InputError
from uqdesign.operation import Operation
from uqdesign.responses import Response
from uqdesign.rules import sobol_values
from uqdesign.support import Array, Stream, generator, listing, power_of_two_within, time_left
from uqdesign.surrogates import FEWEST_RUNS, Surrogate
from uqdesign.uncertainty import Inputs

FEWEST_SOLVES = 40
_FIT_SOLVES = (100, 400)
_CHEAP_SAMPLES = (2**18, 2**20)
# The cheap samples are this many Sobol sequences, whose scatter gives their error.
SEQUENCES = 16
_TAILS = (2e-2, 1.5e-3)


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


def spend(
    solution: Solution,
    inputs: Inputs,
    surrogate: Any,
    budget: int,
    seed: int,
    executor: Executor | None,
    columns: list[str],
) -> SurrogateSamples | Operation:
    """If time runs out, just the random samples that were operated until then."""
    policy = basis_of(solution).policy
    _check(solution, inputs, surrogate, budget)
    # Not a plain validation's samples, since a surrogate may well have been fitted to those.
    rows = inputs.draw(budget, generator(seed, Stream.VALIDATION, 1))
    fitted = min(int(np.clip(budget // 8, *_FIT_SOLVES)), budget // 4) * isinstance(surrogate, type)
    first = policy.run_while_time_lasts(rows[:fitted], executor, columns)
    if fitted and not time_left():
        return first
    responses = (
        _fit(solution, inputs, surrogate, rows[:fitted], first, columns) if fitted else surrogate
    )
    random = generator(seed, Stream.SURROGATE, 2)
    size = min(int(np.clip(500 * budget, *_CHEAP_SAMPLES)), 20_000_000 // len(inputs.names))
    size = power_of_two_within(size)
    pool = inputs.frame(sobol_values(inputs, size // SEQUENCES, *[random] * SEQUENCES))
    for name, response in responses.items():
        if isinstance(response, Surrogate) and _was_fitted_to(
            response, inputs.frame(rows[fitted:]), pool
        ):
            raise InputError(
                f"The surrogate of {name!r} was fitted to the very samples that would check it. "
                "Validate with another seed."
            )
    cheap = _predictions(solution, responses, pool)
    watched = [name for name in (COST, *policy.judged) if name in cheap]
    strata = _Strata({name: cheap[name] for name in watched}, size, budget // 8 // len(_TAILS))
    extremes = strata.picks(random)
    rows = np.vstack([rows[fitted : budget - len(extremes)], pool.to_numpy()[extremes]])
    predicted = _predictions(solution, responses, inputs.frame(rows))
    operation = first.followed_by(policy.run_while_time_lasts(rows, executor, columns))
    if len(operation.status) < budget:
        return replace(operation.part(slice(budget - len(extremes))), blockers=operation.blockers)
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
        for levels in range(len(_TAILS) * (solves_each >= FEWEST_SOLVES / 2), -1, -1):
            self._edges = np.quantile(remoteness, 1 - np.array(_TAILS))[:levels]
            self.of_pool = np.searchsorted(self._edges, remoteness)
            # Predictions that tie can leave a stratum all but empty.
            if np.bincount(self.of_pool, minlength=levels + 1).min() >= FEWEST_SOLVES / 2:
                break

    def depths(self, predicted: dict[str, Array], count: int) -> Array:
        return np.searchsorted(self._edges, self._remoteness(predicted, count))

    def _remoteness(self, predicted: dict[str, Array], count: int) -> Array:
        distances = [
            abs(predicted[name] - at) / spread for name, (at, spread) in self._scales.items()
        ]
        return np.max([np.zeros(count), *distances], axis=0)

    def picks(self, random: np.random.Generator) -> Array:
        """Cheap samples to solve for real, drawn at random from each tail stratum."""
        members = [
            np.flatnonzero(self.of_pool == depth) for depth in range(1, len(self._edges) + 1)
        ]
        return np.array(
            [k for m in members for k in random.permutation(m)[: self._solves_each]], int
        )


def _check(solution: Solution, inputs: Inputs, surrogate: Any, budget: int) -> None:
    """Refuse a surrogate that will not do, before any solve is spent."""
    if budget < FEWEST_SOLVES:
        raise InputError(f"With a surrogate, samples must be at least {FEWEST_SOLVES}.")
    if isinstance(surrogate, type) and issubclass(surrogate, Surrogate):
        surrogate.check_runs(inputs, FEWEST_RUNS, FEWEST_RUNS)
        return
    if not isinstance(surrogate, Mapping) or not all(
        isinstance(r, Response) for r in surrogate.values()
    ):
        raise InputError(
            "surrogate must be PolynomialChaos or GaussianProcess (the class itself), or a dict "
            "from output names to fitted responses."
        )
    for name, response in surrogate.items():
        column_of(solution, name)
        if unknown := [n for n in response.inputs.names if n not in inputs.names]:
            raise InputError(
                f"The surrogate of {name!r} takes {listing(unknown)}, which the problem lacks."
            )


def _fit(
    solution: Solution,
    inputs: Inputs,
    kind: Any,
    rows: Array,
    operation: Operation,
    columns: list[str],
) -> dict[str, Response]:
    problem, rows, responses = solution.problem, rows[operation.operated], {}
    basis = basis_of(solution)
    for name in problem.outputs:
        values = operation.values[columns.index(name)][operation.operated]
        wanted = name in (basis.model.objective, *basis.policy.judged)
        if wanted and len(np.unique(rows, axis=0)) >= FEWEST_RUNS:
            constant = solution.response(name).is_constant(values)
            plain = kind(inputs, name, rows, values, constant)
            exact = constant or np.std(plain.evaluate_rows(rows) - values) < 1e-2 * values.std()
            responses[name] = plain if exact else _fit_unskewed(kind, plain, rows, values)
    return responses


def _fit_unskewed(kind: Any, plain: Surrogate, rows: Array, values: Array) -> Response:
    """A fit to the output's Yeo–Johnson transform, in which a long tail is easier to follow."""
    middle, spread = np.median(values), values.std()
    transformed, power = stats.yeojohnson((values - middle) / spread)
    inner = kind(plain.inputs, plain.name, rows, transformed, False)
    grid = np.linspace(2 * values.min() - middle, 4 * values.max() - 3 * middle, 20_001)
    images = stats.yeojohnson((grid - middle) / spread, power)
    return Response(lambda x: np.interp(inner.function(x), images, grid), plain.inputs, plain.name)


def _predictions(
    solution: Solution, responses: Mapping[str, Response], samples: pd.DataFrame
) -> dict[str, Array]:
    problem, model = solution.problem, basis_of(solution).model
    predicted = {name: response(samples) for name, response in responses.items()}
    costs = [
        c.at(predicted[c.output])
        for c in problem.criteria
        if isinstance(c, Loss) and c.output in predicted
    ]
    if model.objective is not None and model.objective in predicted:
        costs.append(model.sense * predicted[model.objective])
    return predicted | {COST: np.sum(costs, axis=0)} if costs else predicted


def _was_fitted_to(surrogate: Surrogate, samples: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Whether its runs recur in these samples and not in others, as discrete values would."""
    runs = surrogate.runs[list(surrogate.inputs.names)]
    return len(runs.merge(samples)) > 0 and runs.merge(others.head(20_000)).empty
