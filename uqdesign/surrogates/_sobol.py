"""Sobol indices: each parameter's share of a response's variance."""

from collections.abc import Mapping, Sequence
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
    among,
    count,
    generator,
    instance,
    listing,
    settle_seed,
    warn,
)
from uqdesign.surrogates._shares import (
    distributions_of,
    headline,
    surrogate_allowance,
    warn_if_few_carry,
    warn_of_constant,
)
from uqdesign.surrogates._surrogate import Surrogate
from uqdesign.uncertainty import Uncertainty, check_sample_count

# Each group's name, and its parameters' positions.
Groups = list[tuple[str, list[int]]]
# Groups as a user gives them: lists of parameters' names, with or without a name for each list.
GivenGroups = Mapping[str, Sequence[str]] | Sequence[Sequence[str]]

# SALib's Sobol points lie on a grid of 2⁻³⁰ that includes zero, whose normal score is infinite.
# Adding this moves each to the middle of its cell.
_HALF_SOBOL_CELL = 2.0**-31


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(Result):
    """Shares of an output's variance.

    Attributes:
        output: The output's name.
        table: A row for each parameter. `first` is the share that knowing it would remove, and
            `total` the share that it has a hand in. Each has its 95 % interval. Correlated
            parameters form one `group`, and each of their rows shows the whole group's share.
        constant: Whether the output never varies, so that every share is zero.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> uq.sobol_indices(ratio).table["first"].idxmax()
        'k'
    """

    output: str
    table: pd.DataFrame
    constant: bool
    _method: str
    _correlated: Sequence[str] = ()

    @property
    def by_group(self) -> pd.DataFrame:
        """The table with one row for each group, the largest total first."""
        table = self.table.drop_duplicates("group").set_index("group").rename_axis("parameter")
        return table.sort_values("total", ascending=False, kind="stable")

    def summary_blocks(self) -> list[Block]:
        if self.constant:
            return [headline(self.output, None)]
        notes = [f"{group}: correlated, and so treated as one group." for group in self._correlated]
        title = headline(self.output, self.by_group["total"])
        return [title, self.by_group.round(3), " ".join([*notes, self._method])]


def sobol_indices(
    response: Response,
    samples: int = 1024,
    seed: int | None = 0,
    *,
    groups: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
    executor: Executor | None = None,
) -> SobolIndices:
    """First-order and total indices by Saltelli's scheme, in samples × (groups + 2) evaluations.

    A power of two is best for `samples`.

    Args:
        response: The function of the uncertain parameters.
        samples: The number of base samples.
        seed: Fixes every random result. None draws a fresh seed.
        groups: Parameters to judge together, as lists of names or a dict of them. An indexed
            parameter's name stands for all its members. The others are judged as usual.
        executor: A `concurrent.futures` executor or a Dask client, to share the work. The result is
            the same without it.

    Returns:
        `SobolIndices`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> uq.sobol_indices(ratio).table["total"].round(1).to_dict()
        {'flow': 0.2, 'k': 0.8}
    """
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    check_response(response)
    inputs = distributions_of(response.inputs, "Sobol indices")
    size = count(samples, "samples", least=8)
    sets = groups_of(inputs, groups)
    dimension = len(inputs.names)
    check_sample_count(size * (len(sets) + 2), dimension)
    # SALib takes a seed of zero for none.
    salib_seed = int(generator(settle_seed(seed), Stream.SURROGATE).integers(1, 2**31))
    names = [f"x{j}" for j in range(dimension)]
    problem = {"num_vars": dimension, "names": names, "bounds": [[0, 1]] * dimension}
    if 1 < len(sets) < dimension:
        group_of = _group_of_each(sets)
        problem["groups"] = [f"g{group_of[j]}" for j in range(dimension)]
    # SciPy warns unless it draws a power of two. A shorter sequence is the start of that one.
    drawn = 2 ** (size - 1).bit_length()
    uniform = sample(problem, drawn, calc_second_order=False, seed=salib_seed)
    rows_per_sample = len(uniform) // drawn
    uniform = uniform[: rows_per_sample * size]
    if len(sets) == 1:
        # One group has all the variance. A row of each sample is enough to see if there is any.
        uniform = uniform[:: dimension + 2]
    values = response.evaluate_rows(inputs.from_scores(ndtri(uniform + _HALF_SOBOL_CELL)), executor)
    method = f"Saltelli's scheme on {len(values):,} evaluations, with bootstrap intervals."
    if response.is_constant(values):
        return indices_of(response.name, inputs, sets, None, method)
    if len(sets) == 1:
        return indices_of(response.name, inputs, sets, np.array([[1.0], [0], [1], [0]]), method)
    warn_if_few_carry(values, len(sets) + 2, response.name)
    found = analyze(problem, values / np.ptp(values), calc_second_order=False, seed=salib_seed)
    shares = np.array([found[k] for k in ("S1", "S1_conf", "ST", "ST_conf")])
    if isinstance(response, Surrogate):
        # The even rows are the indices, and the odd rows the half-widths of their intervals.
        allowance, note = surrogate_allowance(response, shares[::2])
        shares[1::2] += allowance
        method = f"{method} {note}"
        return indices_of(response.name, inputs, sets, shares, method, response.blind_spot)
    return indices_of(response.name, inputs, sets, shares, method)


def groups_of(inputs: Uncertainty, given: GivenGroups | None = None) -> Groups:
    """Return the user's groups, and the other parameters in sets that are independent.

    Every parameter is in exactly one group. The groups are in the order of their first members.
    """

    def joined(group: list[int]) -> str:
        return abridged(inputs.names[j] for j in group).replace(", ", " + ")

    given = () if given is None else given
    instance(given, (Mapping, list, tuple), "groups", "lists of names, or a dict of them")
    found: Groups = []
    taken: set[int] = set()
    named = given.items() if isinstance(given, Mapping) else [(None, each) for each in given]
    for name, members in named:
        group = _positions(inputs, members)
        twice = taken.intersection(group)
        if twice:
            raise InputError(f"{listing(inputs.names[j] for j in twice)} is in two groups.")
        found.append((joined(group) if name is None else str(name), group))
        taken.update(group)
    for group in inputs.groups():
        if taken.isdisjoint(group):
            found.append((joined(group), group))
        elif not any(set(group) <= set(members) for _, members in found):
            raise InputError(
                f"{listing(inputs.names[j] for j in group)} are correlated, so Sobol indices "
                "cannot part them. Put them in one group, or use shapley_effects."
            )
    if len(dict(found)) < len(found):
        raise InputError("A group has the name of a parameter that is not in it. Rename it.")
    return sorted(found, key=lambda group: group[1][0])


def _group_of_each(groups: Groups) -> dict[int, int]:
    """Return the position of each parameter's group, by the parameter's position."""
    group_of = {}
    for k, (_, members) in enumerate(groups):
        for j in members:
            group_of[j] = k
    return group_of


def _positions(inputs: Uncertainty, members: Sequence[str]) -> list[int]:
    """Return the positions of these parameters. An indexed name stands for all its members."""
    instance(members, (str, list, tuple, set), "Each group", "a list of parameters' names")
    wanted = [members] if isinstance(members, str) else members
    stems = [name.rpartition("[")[0] or name for name in inputs.names]
    among(wanted, [*inputs.names, *stems], "groups names no uncertain parameter in")
    if not wanted:
        raise InputError("A group needs at least one parameter.")
    return [j for j, name in enumerate(inputs.names) if name in wanted or stems[j] in wanted]


def indices_of(
    output: str,
    inputs: Uncertainty,
    groups: Groups,
    by_group: Sequence[Array] | Array | None,
    method: str,
    blind_spot: str = "",
) -> SobolIndices:
    """Return the result, with a row for each parameter.

    `by_group` has four rows: the first-order indices, the half-widths of their intervals, the total
    indices, and their half-widths. It is None for a constant output. A `blind_spot` is a warning
    that the indices are unknown, and widens every interval to run from zero to one.
    """
    constant = by_group is None
    if by_group is None:
        warn_of_constant(output)
        by_group = np.zeros((4, len(groups)))
    first, first_half, total, total_half = by_group
    table = pd.DataFrame(
        {
            "first": first,
            "first_low": first - first_half,
            "first_high": first + first_half,
            "total": total,
            "total_low": total - total_half,
            "total_high": total + total_half,
            "group": [name for name, _ in groups],
        }
    )
    if blind_spot:
        warn(blind_spot)
        table = table.assign(first_low=0.0, first_high=1.0, total_low=0.0, total_high=1.0)
        method = f"{method} {blind_spot}"
    group_of = _group_of_each(groups)
    table = table.iloc[[group_of[j] for j in range(len(inputs.names))]]
    table = table.set_axis(pd.Index(inputs.names, name="parameter"))
    correlated = [
        name
        for name, members in groups_of(inputs)
        if len(members) > 1 and (name, members) in groups
    ]
    return SobolIndices(output, table, constant, method, correlated)
