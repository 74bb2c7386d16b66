"""From a DataFrame or a file to columns of numbers. No row is dropped without a word."""

import csv
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, instance, listing, number, warn
from uqdesign.tables._cells import cleaned, decimal_mark, votes_of
from uqdesign.tables._codes import warn_of_fault_codes
from uqdesign.tables._columns import Columns
from uqdesign.tables._files import read_grid
from uqdesign.tables._grid import Grid, spread_over
from uqdesign.tables._layout import Layout, heading, layout_of, rows_named
from uqdesign.tables._summaries import summary_rows


@dataclass(frozen=True)
class Reading:
    """The user's options for reading a table, which `Scenarios` describes."""

    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | str | None = "auto"
    missing: str = "error"
    fault_codes: Sequence[float] | float = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.missing not in ("error", "drop"):
            raise InputError(f"missing must be 'error' or 'drop', not {self.missing!r}.")
        if self.header not in (None, "auto") and not (type(self.header) is int and self.header > 0):
            raise InputError(
                "header must be the number of its row, counted from 1 as in an editor, or None "
                f"for a table that has none. It is {self.header!r}."
            )


@dataclass(frozen=True)
class Table:
    values: pd.DataFrame
    notes: list[str]
    """What was passed over, for the summary."""
    others: dict[str, Array]
    """The cells of the columns that were not taken."""


class _Cells(NamedTuple):
    header: list[str]
    columns: list[Array]
    rows: pd.Index
    original: Callable[[int, int], Any]
    mark: str | None
    delimiter: str = ""


def read_table(
    source: Any,
    columns: Sequence[str] | Mapping[str, str] | None,
    reading: Reading,
    also: Sequence[str] = (),
    keep_gaps: bool = False,
) -> Table:
    """The numeric columns, or those in `columns` and `also`. A mapping renames them.

    With `keep_gaps`, the rows that may be dropped stay, with NaN, for the caller to drop.
    """
    wanted = None if columns is None else [columns] if isinstance(columns, str) else list(columns)
    notes: list[str] = []
    cells, where = _opened(source, wanted or [], reading, notes)
    filled = _filled_rows(cells, where, notes)
    table = Columns(
        cells.header,
        [column[filled] for column in cells.columns],
        cells.rows[filled],
        where,
        lambda k, j: cells.original(filled[k], j),
    )
    names = table.chosen(wanted, also, notes)
    values, mark = table.numbers(names, cells.mark, cells.delimiter)
    codes = [number(code, "A fault code") for code in np.ravel(reading.fault_codes)]
    values[np.isin(values, codes)] = np.nan

    texts, others = table.texts(), table.others(names)
    index = source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(0)
    if index.inferred_type.startswith(("str", "mixed")):
        texts["(index)"] = index.to_numpy(object)[filled]
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        others = {index.name or "index": index.to_numpy(object)[filled]} | others

    kept, spaced = np.ones(len(values), bool), np.diff(filled, prepend=filled[0]) > 1
    if summaries := summary_rows(values, texts, table.rows, spaced, where):
        kept[summaries] = False
        rows = rows_named(table.rows[summaries])
        notes.append(f"Passed over as summaries of the others: {rows}.")

    lacking = np.isnan(values) & kept[:, None]
    table.check(names, lacking, mark, drop=reading.missing == "drop")
    gaps = lacking.any(axis=1)
    if not (whole := kept & ~gaps).any():
        emptiest = names[lacking.sum(axis=0).argmax()]
        raise InputError(f"Every row of {where} has a gap, most often in {emptiest!r}.")
    warn_of_fault_codes(values[whole], names, where)
    if gaps.any() and not keep_gaps:
        share = f"{gaps.sum():,} of {kept.sum():,}"
        notes.append(f"Left out for their gaps, {share}: {rows_named(table.rows[gaps])}.")
        kept = whole
    frame = pd.DataFrame(values[kept], table.labels(names, kept), _renamed(names, columns))
    return Table(frame, notes, {name: column[kept] for name, column in others.items()})


def _opened(
    source: Any, wanted: list[str], reading: Reading, notes: list[str]
) -> tuple[_Cells, str]:
    """And what to call the source in messages."""
    if isinstance(source, pd.DataFrame):
        return _of_a_frame(source, reading.decimal), "the table"
    instance(source, (str, os.PathLike), "The table", "a DataFrame or the path of a file")
    where = os.fspath(source)
    try:
        return _of_a_file(where, wanted, reading, notes), where
    except csv.Error as error:
        raise InputError(f"{where} is not a readable table: {error}.") from error


def _renamed(names: list[str], columns: Any) -> pd.Index:
    index = pd.Index([columns.get(n, n) for n in names] if isinstance(columns, Mapping) else names)
    if index.has_duplicates:
        twice = index[index.duplicated()]
        raise InputError(f"columns gives the name {listing(twice)} to two columns.")
    return index


def _filled_rows(cells: _Cells, where: str, notes: list[str]) -> Array:
    """A row of marks such as "n/a" may have been read as nothing, and is no empty row."""
    filled = np.zeros(len(cells.rows), bool)
    for column in cells.columns:
        filled |= pd.notna(column)
    for k in np.flatnonzero(~filled).tolist():
        filled[k] = any(cells.original(k, j) is not None for j in range(len(cells.columns)))
    if not len(rows := np.flatnonzero(filled)):
        raise InputError(f"There are no rows of data in {where}.")
    if empty := rows[-1] + 1 - len(rows):
        notes.append(f"Empty rows passed over: {empty}.")
    return rows


def _of_a_frame(frame: pd.DataFrame, mark: str | None) -> _Cells:
    if all(dtype.kind in "fiu" for dtype in set(frame.dtypes)):
        columns = list(frame.to_numpy(float, na_value=np.nan).T)
    else:
        columns = [
            column.to_numpy(float, na_value=np.nan)
            if column.dtype.kind in "fiu"
            else np.fromiter(map(cleaned, column), object, len(column))
            for _, column in frame.items()
        ]
    rows = pd.Index(list(frame.index) if frame.index.is_unique else range(len(frame)))
    header = [heading(cleaned(name)) for name in frame.columns]
    return _Cells(header, columns, rows, lambda k, j: cleaned(frame.iat[k, j]), mark)


def _of_a_file(where: str, wanted: list[str], reading: Reading, notes: list[str]) -> _Cells:
    grid, guessed = read_grid(
        Path(where).expanduser(),
        reading.sheet,
        reading.encoding,
        reading.header is None,
        reading.decimal,
    )
    layout = layout_of(grid, reading.header, wanted, where, notes)
    if not layout.rows:
        raise InputError(f"There are no rows of data in {where}.")
    taken = [j for j, name in enumerate(layout.names) if name in wanted] or sorted(layout.numeric)
    names = [layout.names[j] for j in taken if j < len(layout.names)]
    if guessed and (foreign := [name for name in names if not name.isascii()]):
        warn(
            f"{where} is not UTF-8, so its code page was taken to be Windows-1252. If "
            f"{listing(foreign)} looks wrong, pass encoding=."
        )
    mark = reading.decimal or _plain_mark(grid, layout, taken)

    def original(k: int, j: int) -> Any:
        return row[j] if j < len(row := grid[layout.rows[k]]) else None

    rows = pd.Index(np.asarray(grid.numbers)[layout.rows])
    columns = grid.columns(layout.rows, layout.numeric, mark)
    return _Cells(layout.names, columns, rows, original, mark, grid.delimiter)


def _plain_mark(grid: Grid, layout: Layout, taken: list[int]) -> str | None:
    """The decimal mark, if a sample leaves no doubt. Otherwise every cell has to vote."""
    rows = [grid[k] for k in spread_over(layout.rows, len(layout.names))]
    sample = {j: [row[j] for row in rows if j < len(row)] for j in taken}
    votes, doubtful = votes_of(cell for cells in sample.values() for cell in cells)
    if all(votes.values()) or not (any(votes.values()) or doubtful or grid.delimiter == ","):
        return None
    try:
        return decimal_mark(sample, grid.delimiter, lambda *_: "")
    except InputError:
        return None
