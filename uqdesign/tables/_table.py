"""From a DataFrame or a file to columns of numbers. No row is dropped without a word."""

import csv
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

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

# What a user may pass as a table: a DataFrame, or the path of a file.
TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str]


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
        is_row_number = type(self.header) is int and self.header > 0
        if self.header not in (None, "auto") and not is_row_number:
            raise InputError(
                "header must be the number of its row, counted from 1 as in an editor, or None "
                f"for a table that has none. It is {self.header!r}."
            )


@dataclass(frozen=True)
class Table:
    """The numbers that were read from a table, and what else it held."""

    values: pd.DataFrame
    notes: list[str]
    """What was passed over, for the summary."""
    others: dict[str, Array]
    """The cells of the columns that were not taken."""


class _Cells(NamedTuple):
    """The headings and the rows of data of a DataFrame or a file, before they are checked."""

    header: list[str]
    columns: list[Array]
    rows: pd.Index
    original: Callable[[int, int], object]
    """Returns a cell as it was written, given the positions of its row and column."""
    mark: str | None
    """The decimal mark, if it is known yet."""
    delimiter: str = ""


def read_table(
    source: TableSource,
    columns: Sequence[str] | Mapping[str, str] | None,
    reading: Reading,
    also: Sequence[str] = (),
    keep_gaps: bool = False,
) -> Table:
    """Read the columns named in `columns` and `also`, or every numeric one if `columns` is None.

    If `columns` is a mapping, it also renames them. With `keep_gaps`, rows that `missing="drop"`
    would leave out stay, with NaN, for the caller to drop.
    """
    if columns is None:
        wanted = None
    elif isinstance(columns, str):
        wanted = [columns]
    else:
        wanted = list(columns)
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

    # A DataFrame's index may hold the labels of summaries, or the times of a record.
    texts = table.texts()
    others = table.others(names)
    index = source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(0)
    if index.inferred_type.startswith(("str", "mixed")):
        texts["(index)"] = index.to_numpy(object)[filled]
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        others = {index.name or "index": index.to_numpy(object)[filled]} | others

    kept = np.ones(len(values), bool)
    follows_empty_row = np.diff(filled, prepend=filled[0]) > 1
    summaries = summary_rows(values, texts, table.rows, follows_empty_row, where)
    if summaries:
        kept[summaries] = False
        rows = rows_named(table.rows[summaries])
        notes.append(f"Passed over as summaries of the others: {rows}.")

    lacking = np.isnan(values) & kept[:, None]
    table.check(names, lacking, mark, drop=reading.missing == "drop")
    gaps = lacking.any(axis=1)
    complete = kept & ~gaps
    if not complete.any():
        emptiest = names[lacking.sum(axis=0).argmax()]
        raise InputError(f"Every row of {where} has a gap, most often in {emptiest!r}.")
    warn_of_fault_codes(values[complete], names, where)
    if gaps.any() and not keep_gaps:
        share = f"{gaps.sum():,} of {kept.sum():,}"
        notes.append(f"Left out for their gaps, {share}: {rows_named(table.rows[gaps])}.")
        kept = complete
    frame = pd.DataFrame(values[kept], table.labels(names, kept), _renamed(names, columns))
    return Table(frame, notes, {name: column[kept] for name, column in others.items()})


def _opened(
    source: TableSource, wanted: list[str], reading: Reading, notes: list[str]
) -> tuple[_Cells, str]:
    """Return the cells of the source, and what to call it in messages."""
    if isinstance(source, pd.DataFrame):
        return _of_a_frame(source, reading.decimal), "the table"
    instance(source, (str, os.PathLike), "The table", "a DataFrame or the path of a file")
    where = os.fspath(source)
    try:
        return _of_a_file(where, wanted, reading, notes), where
    except csv.Error as error:
        raise InputError(f"{where} is not a readable table: {error}.") from error


def _renamed(names: list[str], columns: Sequence[str] | Mapping[str, str] | None) -> pd.Index:
    if isinstance(columns, Mapping):
        names = [columns.get(name, name) for name in names]
    index = pd.Index(names)
    if index.has_duplicates:
        twice = index[index.duplicated()]
        raise InputError(f"columns gives the name {listing(twice)} to two columns.")
    return index


def _filled_rows(cells: _Cells, where: str, notes: list[str]) -> Array:
    """Return the positions of the rows that are not empty."""
    filled = np.zeros(len(cells.rows), bool)
    for column in cells.columns:
        filled |= pd.notna(column)
    # Marks such as "n/a" may have been read as NaN, but a row of them is not an empty row.
    for k in np.flatnonzero(~filled).tolist():
        filled[k] = any(cells.original(k, j) is not None for j in range(len(cells.columns)))
    rows = np.flatnonzero(filled)
    if not len(rows):
        raise InputError(f"There are no rows of data in {where}.")
    empty = rows[-1] + 1 - len(rows)
    if empty:
        notes.append(f"Empty rows passed over: {empty}.")
    return rows


def _of_a_frame(frame: pd.DataFrame, mark: str | None) -> _Cells:
    if all(dtype.kind in "fiu" for dtype in set(frame.dtypes)):
        columns = list(frame.to_numpy(float, na_value=np.nan).T)
    else:
        columns = []
        for _, column in frame.items():
            if column.dtype.kind in "fiu":
                columns.append(column.to_numpy(float, na_value=np.nan))
            else:
                columns.append(np.fromiter(map(cleaned, column), object, len(column)))
    rows = pd.Index(list(frame.index) if frame.index.is_unique else range(len(frame)))
    header = [heading(cleaned(name)) for name in frame.columns]
    return _Cells(header, columns, rows, lambda k, j: cleaned(frame.iat[k, j]), mark)


def _of_a_file(where: str, wanted: list[str], reading: Reading, notes: list[str]) -> _Cells:
    grid, guessed = read_grid(
        Path(where).expanduser(),
        reading.sheet,
        reading.encoding,
        headless=reading.header is None,
        decimal=reading.decimal,
    )
    layout = layout_of(grid, reading.header, wanted, where, notes)
    if not layout.rows:
        raise InputError(f"There are no rows of data in {where}.")
    taken = [j for j, name in enumerate(layout.names) if name in wanted] or sorted(layout.numeric)
    names = [layout.names[j] for j in taken if j < len(layout.names)]
    foreign = [name for name in names if not name.isascii()]
    if guessed and foreign:
        warn(
            f"{where} is not UTF-8, so its code page was taken to be Windows-1252. If "
            f"{listing(foreign)} looks wrong, pass encoding=."
        )
    mark = reading.decimal or _plain_mark(grid, layout, taken)

    def original(k: int, j: int) -> object:
        row = grid[layout.rows[k]]
        return row[j] if j < len(row) else None

    rows = pd.Index(np.asarray(grid.numbers)[layout.rows])
    columns = grid.columns(layout.rows, layout.numeric, mark)
    return _Cells(layout.names, columns, rows, original, mark, grid.delimiter)


def _plain_mark(grid: Grid, layout: Layout, taken: list[int]) -> str | None:
    """Return the decimal mark if a sample of rows leaves no doubt, and otherwise None.

    Knowing it early lets pandas parse the numbers. Without it, every cell has to vote.
    """
    rows = [grid[k] for k in spread_over(layout.rows, len(layout.names))]
    sample = {j: [row[j] for row in rows if j < len(row)] for j in taken}
    votes, doubtful = votes_of(cell for cells in sample.values() for cell in cells)
    conflicting = all(votes.values())
    has_evidence = any(votes.values()) or doubtful or grid.delimiter == ","
    if conflicting or not has_evidence:
        return None
    try:
        return decimal_mark(sample, grid.delimiter, lambda *_: "")
    except InputError:
        return None
