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

    Attributes:
        output: The output's name.
        table: A row for each parameter: its `effect`, and the 95 % interval from `low` to `high`.
        constant: Whether the output never varies, so that every share is zero.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> print(uq.shapley_effects(ratio).table["effect"].sum().round(6))
        1.0
    """

    output: str
    table: pd.DataFrame
    constant: bool
    _method: str

    def summary_blocks(self) -> list[Block]:
        if self.constant:
            return [headline(self.output, None)]
        table = self.table.sort_values("effect", ascending=False, kind="stable")
        rounded = table.round(3) + 0.0  # Adding zero turns -0.0 into 0.0.
        return [headline(self.output, table["effect"]), rounded, self._method]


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

    Args:
        response: The function of the uncertain parameters.
        samples: The number of base samples.
        seed: Fixes every random result. None draws a fresh seed.
        executor: A `concurrent.futures` executor or a Dask client, to share the work. The result is
            the same without it.

    Returns:
        `ShapleyEffects`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> uq.shapley_effects(ratio).table["effect"].round(1).to_dict()
        {'flow': 0.2, 'k': 0.8}
    """
    check_response(response)
    inputs = distributions_of(response.inputs, "Shapley effects")
    size = count(samples, "samples", _REPLICATES) // _REPLICATES
    n = inputs.dimension
    check_sample_count(size * _REPLICATES * (n + 1), n)
    random = generator(settle_seed(seed), Stream.SURROGATE)
    orders = []
    chains = []
    for _ in range(_REPLICATES):
        order, points = _chains(inputs, size, random)
        orders.append(order)
        chains.append(points)
    values = response.evaluate_rows(np.reshape(chains, (-1, n)), executor)

    method = f"Shapley effects from {len(values):,} evaluations."
    constant = response.is_constant(values)
    if constant:
        warn_of_constant(response.name)
        effect = np.zeros(n)
        half = np.zeros(n)
    else:
        warn_if_few_carry(values, n + 1, response.name)
        effect, half = _shares(values.reshape(_REPLICATES, size, n + 1), np.array(orders))
    if isinstance(response, Surrogate):
        allowance, note = surrogate_allowance(response, effect)
        half = half + allowance
        method += f" {note}"
        if response.blind_spot:
            warn(response.blind_spot)
            half = half + math.inf
            method += f" {response.blind_spot}"
    columns = {"effect": effect, "low": effect - half, "high": effect + half}
    table = pd.DataFrame(columns, pd.Index(inputs.names, name="parameter")).clip(0, 1)
    return ShapleyEffects(response.name, table.assign(effect=effect), constant, method)


def _chains(inputs: Uncertainty, size: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return an order of the n parameters for each sample, and a chain of n + 1 points for each.

    Point k of a chain shares the first k parameters of its order with the chain's last point. The
    others are redrawn given those, through the Cholesky factor of the correlation in that order.
    """
    n = inputs.dimension
    uniform = sobol_uniform(size, 3 * n, random)
    order = np.argsort(uniform[:, 2 * n :], axis=1)
    kept = np.take_along_axis(ndtri(uniform[:, :n]), order, axis=1)
    redrawn = np.take_along_axis(ndtri(uniform[:, n : 2 * n]), order, axis=1)
    correlation = inputs.correlation.to_numpy() + _RIDGE * np.eye(n)
    factors = np.linalg.cholesky(correlation[order[:, :, None], order[:, None]])

    is_kept = np.tri(n + 1, n, -1, bool)
    independent = np.where(is_kept, kept[:, None], redrawn[:, None])
    correlated = independent @ factors.mT
    # Put the parameters back in the inputs' order.
    scores = np.take_along_axis(correlated, np.argsort(order)[:, None], axis=2)
    columns = zip(inputs.marginals.values(), scores.reshape(-1, n).T, strict=True)
    return order, np.column_stack([marginal.from_scores(column) for marginal, column in columns])


def _shares(values: Array, orders: Array) -> tuple[Array, Array]:
    """Return the effects, and the half-widths of their intervals.

    `values` is indexed by replicate, sample and point of the chain. A point's squared difference
    from the last measures the variance that is left (Jansen's estimator), and its fall along the
    chain is credited to the parameter just fixed. An effect is a ratio, so its interval comes from
    the replicates by the delta method.
    """
    left = ((values - values[..., -1:]) / np.ptp(values)) ** 2
    removed = np.take_along_axis(-np.diff(left), np.argsort(orders), axis=2).mean(axis=1)
    variances = removed.sum(axis=1, keepdims=True)
    variance = variances.mean() or 1.0
    effect = removed.mean(axis=0) / variance
    scatter = (removed - effect * variances).std(axis=0, ddof=1) / variance
    return effect, stdtrit(_REPLICATES - 1, 0.975) * scatter / math.sqrt(_REPLICATES)
