"""Sobol indices: each parameter's share of a response's variance."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from uqdesign.errors import InputError
from uqdesign.responses import Response, check_response
from uqdesign.support import (
    Array,
    Block,
    Result,
    Stream,
    abridged,
    count,
    generator,
    settle_seed,
    warn,
)
from uqdesign.surrogates._surrogate import Surrogate
from uqdesign.uncertainty import Inputs, Uncertainty, check_sample_count

_FEWEST_CARRYING = 5


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(Result):
    """Shares of an output's variance.

    `table` has a row for each parameter. `first` is the share that knowing it would remove, and
    `total` the share that it has a hand in; each has its 95 % interval. Correlated parameters form
    one `group`, and each of their rows shows the whole group's share. If the output is `constant`,
    every share is zero.
    """

    output: str
    table: pd.DataFrame
    constant: bool
    _method: str

    @property
    def by_group(self) -> pd.DataFrame:
        table = self.table.drop_duplicates("group").set_index("group").rename_axis("parameter")
        return table.sort_values("total", ascending=False, kind="stable")

    def _summary(self) -> list[Block]:
        if self.constant:
            return [f"{self.output} is constant: it has no variance for the parameters to share."]
        groups = self.table["group"]
        joined = groups[groups.duplicated()].unique()
        notes = [f"{group}: correlated, and so treated as one group." for group in joined]
        leaders = self.by_group["total"].head(3)
        named = [f"{name} ({share:.0%})" for name, share in leaders.items() if share >= 0.05]
        headline = f"What drives {self.output}: {', '.join(named) or 'no parameter stands out'}"
        return [headline, self.by_group.round(3), " ".join([*notes, self._method])]


def sobol_indices(
    response: Response,
    samples: int = 1024,
    seed: int | None = 0,
    *,
    executor: Executor | None = None,
) -> SobolIndices:
    """First-order and total indices by Saltelli's scheme, in samples × (groups + 2) evaluations.

    A power of two is best for `samples`.
    """
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    check_response(response)
    inputs, size = distributions_of(response.inputs, "Sobol indices"), count(samples, "samples", 8)
    groups, dimension = inputs.groups(), len(inputs.names)
    check_sample_count(size * (len(groups) + 2), dimension)
    # SALib takes a seed of zero for none.
    salib_seed = int(generator(settle_seed(seed), Stream.SURROGATE).integers(1, 2**31))
    names = [f"x{j}" for j in range(dimension)]
    problem = {"num_vars": dimension, "names": names, "bounds": [[0, 1]] * dimension}
    if 1 < len(groups) < dimension:
        problem["groups"] = [
            f"g{k}" for j in range(dimension) for k, g in enumerate(groups) if j in g
        ]
    # SciPy warns unless it draws a power of two. A shorter sequence is the start of that one.
    drawn = 1 << (size - 1).bit_length()
    uniform = sample(problem, drawn, calc_second_order=False, seed=salib_seed)
    uniform = uniform[: len(uniform) // drawn * size]
    uniform = uniform[:: dimension + 2] if len(groups) == 1 else uniform
    values = response.evaluate_rows(inputs.from_scores(ndtri(uniform + 2.0**-31)), executor)
    method = f"Saltelli's scheme on {len(values):,} evaluations, with bootstrap intervals."
    if response.is_constant(values):
        return indices_of(response.name, inputs, None, method)
    if len(groups) == 1:
        return indices_of(response.name, inputs, np.array([[1.0], [0], [1], [0]]), method)
    squares = ((values - values.mean()) / np.ptp(values)) ** 2
    if (
        carrying := squares.sum() ** 2 / (squares @ squares) / (len(groups) + 2)
    ) < _FEWEST_CARRYING:
        warn(
            f"About {max(carrying, 1):.0f} of the samples carry all the variance of "
            f"{response.name!r}, so its indices are not reliable. Use more samples."
        )
    found = analyze(problem, values / np.ptp(values), calc_second_order=False, seed=salib_seed)
    shares = np.array([found[k] for k in ("S1", "S1_conf", "ST", "ST_conf")])
    if isinstance(response, Surrogate):
        # The root of a share is a norm, so the fit's error can move it by that error at most.
        error = response.error if math.isfinite(response.error) else 1.0
        shares[1::2] += 2 * error * np.sqrt(np.abs(shares[::2])) + error**2
        method += f" They allow for the {response.kind}'s error of {error:.2%}."
        return indices_of(response.name, inputs, shares, method, response.blind_spot)
    return indices_of(response.name, inputs, shares, method)


def distributions_of(inputs: Inputs, what: str) -> Uncertainty:
    if not isinstance(inputs, Uncertainty):
        raise InputError(
            f"{what} cannot be had from a table of scenarios, whose columns do not vary "
            "independently. Fit distributions with Uncertainty.from_data."
        )
    return inputs


def indices_of(
    output: str,
    inputs: Uncertainty,
    by_group: Sequence[Array] | Array | None,
    method: str,
    blind_spot: str = "",
) -> SobolIndices:
    """From the first-order indices, their half-intervals, and the same for the totals.

    None stands for a constant output.
    """
    groups = inputs.groups()
    if by_group is None:
        warn(f"{output!r} is constant, so no parameter has a share in its variance.")
    first, first_half, total, total_half = (
        np.zeros((4, len(groups))) if by_group is None else by_group
    )
    table = pd.DataFrame(
        {
            "first": first,
            "first_low": first - first_half,
            "first_high": first + first_half,
            "total": total,
            "total_low": total - total_half,
            "total_high": total + total_half,
            "group": [
                abridged(inputs.names[j] for j in group).replace(", ", " + ") for group in groups
            ],
        }
    )
    if blind_spot:
        warn(blind_spot)
        table = table.assign(first_low=0.0, first_high=1.0, total_low=0.0, total_high=1.0)
        method = f"{method} {blind_spot}"
    member_of = {j: k for k, group in enumerate(groups) for j in group}
    table = table.iloc[[member_of[j] for j in range(len(inputs.names))]]
    return SobolIndices(
        output, table.set_axis(pd.Index(inputs.names, name="parameter")), by_group is None, method
    )
