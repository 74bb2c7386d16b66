"""Inputs together with the errors of some sensors, each normal and independent of all else."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd

from uqdesign.support import Array, Block, summary_of
from uqdesign.uncertainty._inputs import Inputs
from uqdesign.uncertainty._joint import Uncertainty
from uqdesign.uncertainty._marginals import Normal
from uqdesign.uncertainty._scenarios import Scenarios


def with_noise(
    inputs: Inputs, noise: Mapping[str, float], random: np.random.Generator | None = None
) -> Inputs:
    """`noise` has each error's standard deviation. Errors that the inputs name stay as they are.

    With `random`, a table stays a table: each of its rows gets one draw.
    """
    if not (added := {name: std for name, std in noise.items() if name not in inputs.names}):
        return inputs
    joined: Inputs
    if isinstance(inputs, Uncertainty):
        joined = inputs._with({name: Normal(0.0, std) for name, std in added.items()})
    elif isinstance(inputs, Scenarios) and random is not None:
        drawn = {name: random.normal(0.0, std, len(inputs.table)) for name, std in added.items()}
        joined = Scenarios(inputs.table.assign(**drawn), inputs.probabilities.tolist())
    else:
        joined = _NoisyScenarios(inputs, pd.Series(added, dtype=float))
    joined._zero_by_default = tuple(noise)
    return joined


class _NoisyScenarios(Inputs):
    """No table holds all its cases, so it is sampled."""

    def __init__(self, table: Inputs, noise: pd.Series) -> None:
        self._table, self._noise, self.names = table, noise, (*table.names, *noise.index)

    @property
    def mean(self) -> pd.Series:
        return pd.concat([self._table.mean, 0 * self._noise])

    @property
    def std(self) -> pd.Series:
        return pd.concat([self._table.std, self._noise])

    @property
    def dimension(self) -> int:
        return self._table.dimension + len(self._noise)

    def from_scores(self, scores: Array) -> Array:
        rows, errors = np.hsplit(scores, [self._table.dimension])
        return np.hstack([self._table.from_scores(rows), errors * self._noise.to_numpy()])

    def ranges(self) -> list[tuple[float, float]]:
        return self._table.ranges() + [(-8 * std, 8 * std) for std in self._noise]

    def _reordered(self, names: list[str]) -> Self:
        first, last = names[: -len(self._noise)], names[-len(self._noise) :]
        return type(self)(self._table.in_order(first), self._noise[last])

    def _summary(self) -> list[Block]:
        return [*summary_of(self._table), self._noise.to_frame("std").rename_axis("sensor")]
