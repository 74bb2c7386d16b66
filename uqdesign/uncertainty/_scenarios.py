"""Uncertainty as a table of cases."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from uqdesign.errors import InputError
from uqdesign.support import (
    Array,
    Block,
    Stream,
    among,
    count,
    generator,
    held_warnings,
    listing,
    not_negative,
    plural,
    settle_seed,
    warn,
)
from uqdesign.tables import Reading, TableSource, read_table
from uqdesign.uncertainty._inputs import Inputs
from uqdesign.uncertainty._reduction import representatives, series_names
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
        sheet: The worksheet to read, if several hold numbers.
        decimal: The decimal mark, "." or ",", if the file leaves it in doubt.
        encoding: The file's encoding, if it is not Unicode or Windows-1252.
        header: The number of the header's row, from 1. With None, the columns are called "column
            1", "column 2" and so on.
        missing: "drop" leaves out the rows that have a gap, which is otherwise an error.
        fault_codes: Numbers that stand for a gap, such as -9999.

    Examples:
        >>> import uqdesign as uq
        >>> import pandas as pd
        >>> table = pd.DataFrame({"flow": [8, 10, 13], "k": [2.2, 2.0, 1.7]})
        >>> print(uq.Scenarios(table, probabilities=[0.25, 0.5, 0.25]).mean["flow"])
        10.25
    """

    reduced_from: int | None = None
    """How many rows these stand for, if they come from `reduced`."""
    stands_for: dict[Any, list[Any]] | None = None
    """If they do: by each row's label, the labels of those that it stands for."""
    _unreduced: "Scenarios | None" = None
    _made_by: "tuple[Scenarios, int, int] | None" = None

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
            table_or_path: A DataFrame, or the path of a CSV, TSV or xlsx file.
            period: The number of rows in one scenario.
            columns: The columns to take, or a dict from their headings to the names of indexed
                parameters.
            first: The index of a period's first row, such as 1 for a model whose hours run 1 to 24.
            time: The column or columns of times, which are found by default. Periods then keep to
                the clock: one with a gap is left out, with a warning. False cuts by rows alone.
            **reading: The other options of `Scenarios`. A gap that is dropped takes its period
                along.

        Returns:
            `Scenarios` with a row for each whole period.

        Examples:
            >>> import uqdesign as uq
            >>> import pandas as pd
            >>> hours = pd.date_range("2025", periods=48, freq="h")
            >>> record = pd.DataFrame({"Load": range(48)}, hours)
            >>> days = uq.Scenarios.from_series(record, 24, columns={"Load": "demand"})
            >>> print(days.table.shape, days.names[-1])
            (2, 24) demand[23]
        """
        record = read_table(table_or_path, columns, Reading(**reading), keep_gaps=True)
        table, notes = cut_into_periods(record, count(period, "period"), first, time)
        return cls._of(table, np.full(len(table), 1 / len(table)), record.notes + notes)

    def reduced(self, n: int, seed: int | None = 0, *, keep: Sequence[Any] = ()) -> Self:
        """n of these rows, reweighted to stand for all. Up to a third are the extreme ones.

        Args:
            n: How many rows to keep. If those that must be kept take over half of them, there are
                more.
            seed: Fixes the clustering.
            keep: The labels of stress rows, which are kept as they are. So is any row of
                probability zero.

        Returns:
            Scenarios whose `stands_for` lists the rows that each kept one stands for.

        Examples:
            >>> import uqdesign as uq
            >>> from uqdesign.examples import site
            >>> few = site.periods(site.made_up_record(100)).reduced(10, keep=["2025-02-01"])
            >>> print(len(few.table), few.stands_for["2025-02-01"])
            10 ['2025-02-01']
        """
        labels = self._table.index
        named = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else list(keep)
        texts = [str(label).removesuffix(" 00:00:00") for label in labels]
        wanted = [str(label).removesuffix(" 00:00:00") for label in named]
        # A day may be named by its date alone.
        by_date = {text.partition(" ")[0]: text for text in reversed(texts)}
        wanted = [text if text in texts else by_date.get(text, text) for text in wanted]
        among(wanted, texts, "keep names a row that is not there, or was left out for a gap:")
        forced = np.isin(texts, wanted) | (self._probabilities == 0)
        return self._reduced(count(n, "n"), settle_seed(seed), series_names(self.names), forced)

    def _reduced(self, n: int, seed: int, series: list[str], forced: Array) -> Self:
        random, labels = generator(seed, Stream.REDUCTION), self._table.index
        found = representatives(self._table, self._probabilities, n, random, series, forced)
        if found.lost_peaks and n > 1:
            warn(
                f"{n} rows cannot hold the largest value of every series: that of "
                f"{listing(found.lost_peaks)} is left out. Keep more, or name its row with keep=."
            )
        note = f"Reduced from {len(self._table):,}: validate on the others, or on them all."
        reduced = self._of(self._table.iloc[found.rows], found.probabilities, [*self._notes, note])
        reduced.reduced_from = self.reduced_from or len(self._table)
        reduced.stands_for = {labels[k]: list(labels[found.stand_ins == k]) for k in found.rows}
        reduced._unreduced, reduced._made_by = self.unreduced, (self, n, seed)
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
        shown = self._table.assign(probability=self._probabilities)
        if self.stands_for:
            shown["stands for"] = [plural(len(rows), "row") for rows in self.stands_for.values()]
        return [f"{len(self._table):,} scenarios", shown.head(_MOST_SHOWN), *self._notes]


def as_first_reduced(inputs: Inputs) -> Scenarios | None:
    """Return the rows that earlier releases kept, or None if the inputs were not reduced.

    They took all that an indexed name covers for one series, and kept no stress rows. Solutions
    that they saved were solved on those rows.
    """
    if not isinstance(inputs, Scenarios) or inputs._made_by is None:
        return None
    source, n, seed = inputs._made_by
    source = as_first_reduced(source) or source
    series = [name.partition("[")[0] for name in source.names]
    with held_warnings():
        return source._reduced(n, seed, series, np.zeros(len(source._table), bool))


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
