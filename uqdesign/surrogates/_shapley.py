"""Shapley effects: shares of a response's variance that add up, even among correlated parameters.

Each sample fixes the parameters one by one, in an order of its own, and redraws the others given
those. A parameter is credited with the variance that fixing it removes (Song, Nelson and Staum,
2016). SALib's indices need independent parameters.
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from uqdesign.responses import Response, check_response
from uqdesign.rules import sobol_uniform
from uqdesign.support import Array, Block, Result, Stream, count, generator, settle_seed, warn
from uqdesign.surrogates._shares import (
    distributions_of,
    headline,
    surrogate_allowance,
    warn_if_few_carry,
    warn_of_constant,
)
from uqdesign.surrogates._surrogate import Surrogate
from uqdesign.uncertainty import Uncertainty, check_sample_count

# Independent scrambles of a Sobol sequence, whose scatter gives the intervals.
_REPLICATES = 32
# On the diagonal, so that parameters that are fully correlated still have a Cholesky factor.
_RIDGE = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class ShapleyEffects(Result):
    """Shares of an output's variance, which sum to one.

    `table` has a row for each parameter: its `effect`, and the 95 % interval from `low` to `high`.
    If the output is `constant`, every share is zero.
    """

    output: str
    table: pd.DataFrame
    constant: bool
    _method: str

    def _summary(self) -> list[Block]:
        if self.constant:
            return [headline(self.output, None)]
        table = self.table.sort_values("effect", ascending=False, kind="stable")
        return [headline(self.output, table["effect"]), table.round(3) + 0.0, self._method]


def shapley_effects(
    response: Response,
    samples: int = 4096,
    seed: int | None = 0,
    *,
    executor: Executor | None = None,
) -> ShapleyEffects:
    """Each parameter's share of the variance, in samples × (parameters + 1) evaluations.

    What parameters cause together, by correlation or interaction, is divided among them. So one
    that the response ignores has a share if it is correlated with one that matters.
    """
    check_response(response)
    inputs = distributions_of(response.inputs, "Shapley effects")
    size, n = count(samples, "samples", _REPLICATES) // _REPLICATES, inputs.dimension
    check_sample_count(size * _REPLICATES * (n + 1), n)
    random = generator(settle_seed(seed), Stream.SURROGATE)
    orders, chains = zip(*(_chains(inputs, size, random) for _ in range(_REPLICATES)), strict=True)
    values = response.evaluate_rows(np.reshape(chains, (-1, n)), executor)
    method = f"Shapley effects from {len(values):,} evaluations."
    effect, half = np.zeros((2, n))
    if constant := response.is_constant(values):
        warn_of_constant(response.name)
    else:
        warn_if_few_carry(values, n + 1, response.name)
        effect, half = _shares(values.reshape(_REPLICATES, size, n + 1), np.array(orders))
    if isinstance(response, Surrogate):
        allowance, note = surrogate_allowance(response, effect)
        half, method = half + allowance, f"{method} {note}"
        if response.blind_spot:
            warn(response.blind_spot)
            half, method = half + math.inf, f"{method} {response.blind_spot}"
    columns = {"effect": effect, "low": effect - half, "high": effect + half}
    table = pd.DataFrame(columns, pd.Index(inputs.names, name="parameter")).clip(0, 1)
    return ShapleyEffects(response.name, table.assign(effect=effect), constant, method)


def _chains(inputs: Uncertainty, size: int, random: np.random.Generator) -> tuple[Array, Array]:
    """For each sample: an order, and the points that share its first 0, 1, … n with the last."""
    n, each = inputs.dimension, np.arange(size)[:, None]
    uniform = sobol_uniform(size, 3 * n, random)
    order = np.argsort(uniform[:, 2 * n :], axis=1)
    kept, redrawn = (ndtri(part)[each, order] for part in (uniform[:, :n], uniform[:, n : 2 * n]))
    correlation = inputs.correlation.to_numpy() + _RIDGE * np.eye(n)
    factors = np.linalg.cholesky(correlation[order[:, :, None], order[:, None]])
    mixed = np.where(np.tri(n + 1, n, -1, bool), kept[:, None], redrawn[:, None])
    scores = np.take_along_axis(mixed @ factors.mT, np.argsort(order)[:, None], axis=2)
    columns = zip(inputs.marginals.values(), scores.reshape(-1, n).T, strict=True)
    return order, np.column_stack([marginal.from_scores(column) for marginal, column in columns])


def _shares(values: Array, orders: Array) -> tuple[Array, Array]:
    """The effects, and half their intervals."""
    left = ((values - values[..., -1:]) / np.ptp(values)) ** 2
    removed = np.take_along_axis(-np.diff(left), np.argsort(orders), axis=2).mean(axis=1)
    variances = removed.sum(axis=1, keepdims=True)
    effect = removed.mean(axis=0) / (variances.mean() or 1.0)
    scatter = (removed - effect * variances).std(axis=0, ddof=1) / (variances.mean() or 1.0)
    return effect, stdtrit(_REPLICATES - 1, 0.975) * scatter / math.sqrt(_REPLICATES)
