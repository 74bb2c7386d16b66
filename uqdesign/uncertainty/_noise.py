"""Inputs together with the errors of some sensors, each normal and independent of all else."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd

from uqdesign.support import Array, Block
from uqdesign.uncertainty._inputs import FURTHEST_SCORE, Inputs
from uqdesign.uncertainty._joint import Uncertainty
from uqdesign.uncertainty._marginals import Normal
from uqdesign.uncertainty._scenarios import Scenarios


def with_noise(
    inputs: Inputs, noise: Mapping[str, float], random: np.random.Generator | None = None
) -> Inputs:
    """Return the inputs with a further parameter for each sensor's error.

    `noise` has each error's standard deviation. Errors that the inputs already name stay as they
    are. With `random`, a table of scenarios stays a table: each of its rows gets one draw.
    """
    added = {name: std for name, std in noise.items() if name not in inputs.names}
    if not added:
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
    """Scenarios with continuous errors added. No table holds all the cases, so it is sampled."""

    def __init__(self, table: Inputs, noise: pd.Series) -> None:
        self._table = table
        self._noise = noise
        self.names = (*table.names, *noise.index)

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
        errors = [(-FURTHEST_SCORE * std, FURTHEST_SCORE * std) for std in self._noise]
        return self._table.ranges() + errors

    def _reordered(self, names: list[str]) -> Self:
        parameters = names[: -len(self._noise)]
        errors = names[-len(self._noise) :]
        return type(self)(self._table.in_order(parameters), self._noise[errors])

    def summary_blocks(self) -> list[Block]:
        return [*self._table.summary_blocks(), self._noise.to_frame("std").rename_axis("sensor")]
