"""Uncertainty as a table of cases."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from uqdesign.errors import InputError
from uqdesign.support import Array, Block, Stream, count, generator, not_negative, settle_seed
from uqdesign.tables import Reading, TableSource, read_table
from uqdesign.uncertainty._inputs import Inputs
from uqdesign.uncertainty._reduction import representatives
from uqdesign.uncertainty._series import cut_into_periods

# Probabilities may miss a sum of one by this much, since thirds are typed as 0.333.
_SUM_TOLERANCE = 2e-3
# A summary shows no more scenarios than this, so that a long table stays quick to display.
_MOST_SHOWN = 100


class Scenarios(Inputs):
    """A table of cases: a row a scenario, and a column for each uncertain parameter.

    Args:
        table_or_path: A DataFrame, or the path of a CSV, TSV or xlsx file.
        probabilities: A column's name or a sequence. By default the cases are equally likely.
        columns: The columns to take, or a dict from their headings to parameter names. By default,
            all but those that hold names or times.
        sheet, decimal, encoding: Settle what a file leaves ambiguous.
        header: The number of the header's row, from 1. With None, the columns are called
            "column 1", "column 2" and so on.
        missing: "drop" leaves out the rows that have a gap, which is otherwise an error.
        fault_codes: Numbers that stand for a gap, such as -9999.
    """

    reduced_from: int | None = None
    """How many rows these stand for, if they come from `reduced`."""
    _unreduced: "Scenarios | None" = None

    def __init__(
        self,
        table_or_path: TableSource,
        probabilities: str | Sequence[float] | None = None,
        *,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        header: int | str | None = "auto",
        missing: str = "error",
        fault_codes: Sequence[float] = (),
    ) -> None:
        also = [probabilities] if isinstance(probabilities, str) else []
        reading = Reading(sheet, decimal, encoding, header, missing, fault_codes)
        table = read_table(table_or_path, columns, reading, also)
        values = table.values.drop(columns=also)
        # One block of memory: with thousands of columns, pandas is slow on one for each.
        self._table = pd.DataFrame(values.to_numpy(), values.index, values.columns)
        self._notes = table.notes
        self.names = tuple(self._table.columns)
        for name in self.names:
            if name.lower() in ("probability", "probabilities", "prob"):
                raise InputError(
                    f"The column {name!r} would be taken as a parameter. "
                    f"Pass probabilities={name!r}."
                )
        given = table.values[also[0]] if also else probabilities
        self._probabilities = _normalised(given, self._table.index)

    @classmethod
    def from_series(
        cls,
        table_or_path: TableSource,
        period: int,
        *,
        columns: Sequence[str] | Mapping[str, str],
        first: int = 0,
        time: str | Sequence[str] | bool = True,
        **reading: Any,
    ) -> Self:
        """Cut a record into periods of so many rows, each a scenario.

        With a period of 24, `columns={"Load (kW)": "power"}` makes `power[0]` to `power[23]`.
        In a name such as `"demand[north,*]"`, the period's index goes at the star.

        Args:
            first: The index of a period's first row, such as 1 for a model whose hours run 1 to 24.
            time: The column or columns of times, which are found by default. Periods then keep to
                the clock: one with a gap is left out, with a warning. False cuts by rows alone.
            reading: The other options of `Scenarios`. A gap that is dropped takes its period along.
        """
        record = read_table(table_or_path, columns, Reading(**reading), keep_gaps=True)
        table, notes = cut_into_periods(record, count(period, "period"), first, time)
        return cls._of(table, np.full(len(table), 1 / len(table)), record.notes + notes)

    def reduced(self, n: int, seed: int | None = 0) -> Self:
        """n of these rows, reweighted to stand for all. Up to a third are the extreme ones."""
        random = generator(settle_seed(seed), Stream.REDUCTION)
        rows, weights = representatives(self._table, self._probabilities, count(n, "n"), random)
        note = f"Reduced from {len(self._table):,}: validate on the others, or on them all."
        reduced = self._of(self._table.iloc[rows], weights, [*self._notes, note])
        reduced.reduced_from = self.reduced_from or len(self._table)
        reduced._unreduced = self.unreduced
        return reduced

    @property
    def unreduced(self) -> "Scenarios":
        return self._unreduced or self

    @classmethod
    def _of(cls, table: pd.DataFrame, probabilities: Array, notes: list[str]) -> Self:
        """Return scenarios from a table that is already checked, without reading it again."""
        made = cls.__new__(cls)
        made._table = table
        made._probabilities = probabilities
        made._notes = notes
        made.names = tuple(table.columns)
        return made

    def _reordered(self, names: list[str]) -> Self:
        return self._of(self._table[names], self._probabilities, self._notes)

    @property
    def table(self) -> pd.DataFrame:
        """The parameter values, a row a scenario."""
        return self._table.copy()

    @property
    def probabilities(self) -> Array:
        """The probability of each scenario."""
        return self._probabilities.copy()

    @property
    def mean(self) -> pd.Series:
        return self._table.T @ self._probabilities

    @property
    def std(self) -> pd.Series:
        return np.sqrt(((self._table - self.mean) ** 2).T @ self._probabilities)

    @property
    def dimension(self) -> int:
        return 1

    def from_scores(self, scores: Array) -> Array:
        # One score picks a row, by inverting the cumulative probabilities.
        edges = np.cumsum(self._probabilities)[:-1]
        rows = np.searchsorted(edges, ndtr(scores[:, 0]), side="right")
        return self._table.to_numpy()[rows]

    def ranges(self) -> list[tuple[float, float]]:
        return list(zip(self._table.min(), self._table.max(), strict=True))

    def summary_blocks(self) -> list[Block]:
        shown = self._table.assign(probability=self._probabilities).head(_MOST_SHOWN)
        return [f"{len(self._table):,} scenarios", shown, *self._notes]


def _normalised(given: Sequence[float] | pd.Series | None, labels: pd.Index) -> Array:
    """Return a checked probability for each scenario. A Series is matched by its labels."""
    if given is None:
        return np.full(len(labels), 1 / len(labels))
    if isinstance(given, pd.Series) and set(given.index) == set(labels):
        given = given[labels]
    if np.ndim(given) != 1 or len(given) != len(labels):
        raise InputError(
            f"probabilities must be a column's name, or one number for each of the {len(labels)} "
            "scenarios."
        )
    pairs = zip(labels, given, strict=True)
    values = np.array([not_negative(p, f"The probability of scenario {k}") for k, p in pairs])
    if abs(values.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"The probabilities sum to {values.sum():.6g}, not 1. If they are weights or "
            "percentages, divide them by their sum."
        )
    return values / values.sum()
