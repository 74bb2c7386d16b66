"""Spends a small budget of true solves: to fit surrogates, to check them, and on their tails."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqdesign._arrays import Array, Stream, generator
from uqdesign._checks import listing
from uqdesign.errors import InputError
from uqdesign.formulation._losses import Loss
from uqdesign.responses._response import Response
from uqdesign.rules._sampling import sobol_scores
from uqdesign.solvers._operation import Operation
from uqdesign.solvers._solution import Solution
from uqdesign.surrogates._surrogate import FEWEST_RUNS, Surrogate

FEWEST_SOLVES = 40
_FIT_SOLVES = (100, 400)
_CHEAP_SAMPLES = (2**18, 2**20)
# The cheap samples are this many Sobol sequences, whose scatter gives their error.
SEQUENCES = 16
_TAIL_PROBABILITY = 0.003
# The key of the predicted cost, losses included, among the outputs' names.
COST = ""


class Spending(NamedTuple):
    """Samples come in order: `fitted` for the fit, random ones, then `tails` from the tails."""

    operation: Operation
    fitted: int
    tails: int
    predicted: dict[str, Array]
    """At the samples after those for the fit."""
    cheap: dict[str, Array]
    in_tail: Array
    cheap_in_tail: Array


def spend(
    solution: Solution,
    surrogate: Any,
    budget: int,
    seed: int,
    executor: Executor | None,
    columns: list[str],
) -> Spending:
    inputs, policy = solution.problem.inputs, solution._policy
    _check(solution, surrogate, budget)
    # Not a plain validation's samples, since a surrogate may well have been fitted to those.
    rows = inputs._draw(budget, generator(seed, Stream.VALIDATION, 1))
    fitted = min(int(np.clip(budget // 8, *_FIT_SOLVES)), budget // 4) * isinstance(surrogate, type)
    first = policy.run(rows[:fitted], executor, columns)
    responses = _fit(solution, surrogate, rows[:fitted], first, columns) if fitted else surrogate
    random = generator(seed, Stream.SURROGATE, 2)
    size = min(int(np.clip(500 * budget, *_CHEAP_SAMPLES)), 20_000_000 // len(inputs.names))
    size = 2 ** (size.bit_length() - 1)
    scores = [sobol_scores(size // SEQUENCES, inputs._dimension, random) for _ in range(SEQUENCES)]
    pool = inputs._frame(inputs._from_scores(np.vstack(scores)))
    for name, response in responses.items():
        if isinstance(response, Surrogate) and _was_fitted_to(
            response, inputs._frame(rows[fitted:]), pool
        ):
            raise InputError(
                f"The surrogate of {name!r} was fitted to the very samples that would check it. "
                "Validate with another seed."
            )
    cheap = _predictions(solution, responses, pool)
    # A surrogate errs most where it predicts extremes, which random samples seldom reach.
    watched = [name for name in (COST, *policy.judged) if name in cheap]
    edges = {
        name: np.quantile(cheap[name], [_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY])
        for name in watched
    }

    def in_tail(predicted: dict[str, Array], count: int) -> Array:
        beyond = [
            (predicted[name] < low) | (predicted[name] > high)
            for name, (low, high) in edges.items()
        ]
        return np.any([np.zeros(count, dtype=bool), *beyond], axis=0)

    extremes = random.permutation(np.flatnonzero(in_tail(cheap, size)))[: budget // 10]
    if len(extremes) < FEWEST_SOLVES / 2:
        extremes, edges = extremes[:0], {}
    rows = np.vstack([rows[fitted : budget - len(extremes)], pool.to_numpy()[extremes]])
    predicted = _predictions(solution, responses, inputs._frame(rows))
    operation = first.followed_by(policy.run(rows, executor, columns))
    return Spending(
        operation,
        fitted,
        len(extremes),
        predicted,
        cheap,
        in_tail(predicted, len(rows)),
        in_tail(cheap, size),
    )


def _check(solution: Solution, surrogate: Any, budget: int) -> None:
    """Refuse a surrogate that will not do, before any solve is spent."""
    inputs = solution.problem.inputs
    if budget < FEWEST_SOLVES:
        raise InputError(f"With a surrogate, samples must be at least {FEWEST_SOLVES}.")
    if isinstance(surrogate, type) and issubclass(surrogate, Surrogate):
        surrogate._check(inputs, FEWEST_RUNS, FEWEST_RUNS)
        return
    if not isinstance(surrogate, Mapping) or not all(
        isinstance(r, Response) for r in surrogate.values()
    ):
        raise InputError(
            "surrogate must be PolynomialChaos or GaussianProcess (the class itself), or a dict "
            "from output names to fitted responses."
        )
    for name, response in surrogate.items():
        solution._column(name)
        if unknown := [n for n in response.inputs.names if n not in inputs.names]:
            raise InputError(
                f"The surrogate of {name!r} takes {listing(unknown)}, which the problem lacks."
            )


def _fit(
    solution: Solution, kind: Any, rows: Array, operation: Operation, columns: list[str]
) -> dict[str, Response]:
    problem, rows, responses = solution.problem, rows[operation.operated], {}
    for name in problem.outputs:
        values = operation.values[columns.index(name)][operation.operated]
        wanted = name in (problem._objective, *solution._policy.judged)
        if wanted and len(np.unique(rows, axis=0)) >= FEWEST_RUNS:
            constant = solution.response(name)._is_constant(values)
            responses[name] = kind(problem.inputs, name, rows, values, constant)
    return responses


def _predictions(
    solution: Solution, responses: Mapping[str, Response], samples: pd.DataFrame
) -> dict[str, Array]:
    problem = solution.problem
    predicted = {name: response(samples) for name, response in responses.items()}
    costs = [
        c._at(predicted[c.output])
        for c in problem.criteria
        if isinstance(c, Loss) and c.output in predicted
    ]
    if problem._objective is not None and problem._objective in predicted:
        costs.append(solution._model.sense * predicted[problem._objective])
    return predicted | {COST: np.sum(costs, axis=0)} if costs else predicted


def _was_fitted_to(surrogate: Surrogate, samples: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Whether its runs recur in these samples and not in others, as discrete values would."""
    runs = surrogate.runs[list(surrogate.inputs.names)]
    return len(runs.merge(samples)) > 0 and runs.merge(others.head(20_000)).empty
