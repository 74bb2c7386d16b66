"""Several sets of inputs that are independent of one another, such as recorded days and a price."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, Block, instance, listing, warn
from uqdesign.uncertainty._inputs import Inputs
from uqdesign.uncertainty._joint import Uncertainty
from uqdesign.uncertainty._scenarios import Scenarios

# Tables are crossed into one, which is then solved exactly, if that has no more rows than this.
_MOST_CROSSED = 2000


def as_inputs(given: Inputs | Sequence[Inputs]) -> Inputs:
    """A user's inputs, checked. Those in a list are independent of one another."""
    expected = "an Uncertainty({name: distribution}), Scenarios(table), or a list of those"
    if not isinstance(given, list | tuple) or not given:
        instance(given, Inputs, "inputs", expected)
        assert isinstance(given, Inputs)
        return given
    parts = [part for each in given for part in as_inputs(each).parts]
    names = pd.Index([name for part in parts for name in part.names])
    if names.has_duplicates:
        raise InputError(f"{listing(names[names.duplicated()])} is in two of the inputs.")
    tables = [part for part in parts if isinstance(part, Scenarios)]
    distributions = [part for part in parts if isinstance(part, Uncertainty)]
    if len(tables) > 1 and math.prod(len(each.probabilities) for each in tables) <= _MOST_CROSSED:
        tables = [_crossed(tables)]
    merged: list[Inputs] = [*tables]
    if distributions:
        merged.append(Uncertainty.joined(distributions))
    if len(merged) == 1:
        return merged[0].in_order(list(names))
    if any((table.probabilities == 0).any() for table in tables):
        warn(
            "Beside other inputs, a table is sampled, so its rows of probability zero are never "
            "drawn. Give each stress row a small probability."
        )
    return Independent(merged, list(names))


def _crossed(tables: Sequence[Scenarios]) -> Scenarios:
    table, probabilities = tables[0].table, tables[0].probabilities
    for other in tables[1:]:
        labels = [f"{a} / {b}" for a in table.index for b in other.table.index]
        table = table.merge(other.table, how="cross").set_axis(labels)
        probabilities = np.outer(probabilities, other.probabilities).ravel()
    return Scenarios(table, probabilities.tolist())


class Independent(Inputs):
    """No table holds all the cases, so they are sampled. Each part has scores of its own."""

    def __init__(self, parts: Sequence[Inputs], names: Sequence[str] = ()) -> None:
        self._parts = tuple(parts)
        in_turn = pd.Index([name for part in parts for name in part.names])
        self.names = tuple(names or in_turn)
        self._order = in_turn.get_indexer(pd.Index(self.names))
        self.histories = tuple(history for part in parts for history in part.histories)

    @property
    def parts(self) -> tuple[Inputs, ...]:
        return self._parts

    @property
    def mean(self) -> pd.Series:
        return pd.concat([part.mean for part in self._parts]).iloc[self._order]

    @property
    def std(self) -> pd.Series:
        return pd.concat([part.std for part in self._parts]).iloc[self._order]

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in self._parts)

    def from_scores(self, scores: Array) -> Array:
        ends = np.cumsum([part.dimension for part in self._parts])
        pairs = zip(self._parts, np.hsplit(scores, ends[:-1]), strict=True)
        return np.hstack([part.from_scores(own) for part, own in pairs])[:, self._order]

    def ranges(self) -> list[tuple[float, float]]:
        in_turn = [each for part in self._parts for each in part.ranges()]
        return [in_turn[k] for k in self._order]

    def _reordered(self, names: list[str]) -> Self:
        return type(self)(self._parts, names)

    def summary_blocks(self) -> list[Block]:
        blocks = [block for part in self._parts for block in part.summary_blocks()]
        return ["Inputs that are independent of one another", *blocks]
