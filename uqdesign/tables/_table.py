"""From a DataFrame or a file to columns of numbers. No row is dropped without a word."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import among, instance, listing, warn
from uqdesign.tables._cells import as_number, cleaned, decimal_mark, is_label, is_number
from uqdesign.tables._files import read_grid

_COUNTERS = {"", "#", "case", "index", "sample"}
_SUMMARY_ROW = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt)\W*", re.IGNORECASE)
_MEAN_ROW = re.compile(r"(mean|average|avg)\W*", re.IGNORECASE)
_UNIT = re.compile(r"[\[(].*[\])]")
_MOST_TITLE_ROWS = 30

Rows = dict[Any, list[Any]]


@dataclass(frozen=True)
class Table:
    values: pd.DataFrame
    notes: list[str]
    """What was passed over, for the summary."""
    others: dict[str, list[Any]]
    """The cells of the columns that were not taken."""


def read_table(
    source: Any,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    also: Sequence[str] = (),
) -> Table:
    """The numeric columns, or those in `columns` and `also`. A mapping renames them."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    notes: list[str] = []
    delimiter, guessed = "", False
    if isinstance(source, pd.DataFrame):
        where, header = "the table", [_heading(name) for name in source.columns]
        cells = source.astype(object).to_numpy().tolist()
        numbered = source.index if source.index.is_unique else range(len(source))
        rows = {label: list(map(cleaned, row)) for label, row in zip(numbered, cells, strict=True)}
    else:
        instance(source, (str, os.PathLike), "The table", "a DataFrame or the path of a file")
        where = os.fspath(source)
        grid, delimiter, guessed = read_grid(Path(source).expanduser(), sheet, encoding)
        rows = {number: list(map(cleaned, row)) for number, row in grid.items()}
        header, rows = _under_header(rows, where, notes)
    filled = {label: row for label, row in rows.items() if any(c is not None for c in row)}
    if not filled:
        raise InputError(f"There are no rows of data in {where}.")
    if blank := sum(
        label not in filled for label in list(rows)[: list(rows).index(list(filled)[-1])]
    ):
        notes.append(f"Empty rows passed over: {blank}.")
    reader = _Columns(header, filled, where)
    names = reader.chosen(columns, also, notes)
    if guessed and (foreign := [name for name in names if not name.isascii()]):
        warn(
            f"{where} is not UTF-8, so its code page was taken to be Windows-1252. If "
            f"{listing(foreign)} looks wrong, pass encoding=."
        )
    values = reader.numbers(names, decimal, delimiter)
    values.index = reader.labels(names)
    reader.refuse_summary_rows()
    values = values.rename(columns=columns) if isinstance(columns, Mapping) else values
    if values.columns.has_duplicates:
        twice = values.columns[values.columns.duplicated()]
        raise InputError(f"columns gives the name {listing(twice)} to two columns.")
    others = reader.others(names)
    if isinstance(getattr(source, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
        times = dict(zip(numbered, source.index, strict=True))
        others = {source.index.name or "index": [times[label] for label in filled]} | others
    return Table(values, notes, others)


def _heading(cell: Any) -> str:
    text = "" if cleaned(cell) is None else str(cleaned(cell))
    return "" if re.fullmatch(r"Unnamed: \d+", text) else text


def _used(row: list[Any]) -> set[int]:
    return {k for k, cell in enumerate(row) if cell is not None}


def _under_header(rows: Rows, where: str, notes: list[str]) -> tuple[list[str], Rows]:
    """The header is a row of names that spans the columns of numbers. Above it are titles."""
    numeric = [n for n, row in rows.items() if any(map(is_number, row))]
    if not numeric:
        raise InputError(f"There are no rows of numbers in {where}.")
    counts = Counter(k for n in numeric for k in _used(rows[n]))
    spanned = {k for k, count in counts.items() if count > len(numeric) / 2}
    # pandas leaves its index without a heading.
    needed = spanned - {0} if len(spanned) > 1 else spanned
    top = [n for n in rows if _used(rows[n])][:_MOST_TITLE_ROWS]
    named = [
        n
        for n in top
        if n < numeric[-1]
        and needed <= _used(rows[n])
        and all(is_label(c) and not _UNIT.fullmatch(str(c)) for c in rows[n] if c is not None)
    ]
    if not named:
        raise InputError(
            f"No header was found in {where}: above the numbers there must be a row that names "
            "every column."
        )
    first_data = next(n for n in numeric if n > named[0])
    named = [n for n in named if n < first_data]
    if len(spanned) > 1 and named[-1] - 1 in named:
        raise InputError(
            f"Rows {named[-1] - 1} and {named[-1]} of {where} could each be the header. Remove the "
            "other one, leave an empty row under a title, or put units in [brackets]."
        )
    if titles := [n for n in top if n < named[-1]]:
        notes.append(f"The header is row {named[-1]}; rows above it passed over: {len(titles)}.")
    body = {}
    for n, row in rows.items():
        texts = [str(cell) for cell in row if cell is not None]
        if n <= named[-1]:
            continue
        units = n < first_data and texts and all(map(_UNIT.fullmatch, texts))
        if units or (texts and texts[0].startswith("# ") and n not in numeric):
            notes.append(f"Row {n} was passed over as {'units' if units else 'a comment'}.")
        else:
            body[n] = row
    return [_heading(cell) for cell in rows[named[-1]]], body


class _Columns:
    def __init__(self, header: list[str], rows: Rows, where: str) -> None:
        self._rows, self._where = list(rows), where
        self._cells: dict[str, list[Any]] = {}
        for k in range(max(len(header), *map(len, rows.values()))):
            name = header[k] if k < len(header) else ""
            cells = [row[k] if k < len(row) else None for row in rows.values()]
            if not name and not _used(cells):
                continue
            if not name and self._cells:
                raise InputError(
                    f"Row {self._rows[min(_used(cells))]} of {where} has a value in "
                    f"column {k + 1}, "
                    "which has no heading. Is there a stray delimiter, or a decimal comma in a "
                    "comma-separated file?"
                )
            if name in self._cells:
                raise InputError(f"There are two columns named {name!r} in {where}.")
            self._cells[name] = cells

    def chosen(self, columns: Any, also: Sequence[str], notes: list[str]) -> list[str]:
        if columns is None:
            columns = [name for name in self._cells if not self._holds_labels(name)]
        names = list(dict.fromkeys([*([columns] if isinstance(columns, str) else columns), *also]))
        among(names, self._cells, f"In {self._where}, there is no column")
        if len(names) == len(also):
            raise InputError(f"There is no column of parameter values in {self._where}.")
        if "" in names:
            raise InputError(f"The first column of {self._where} has no heading.")
        if others := [name or "(no heading)" for name in self.others(names)]:
            notes.append(f"Columns not taken as parameters: {listing(others)}.")
        return names

    def others(self, names: list[str]) -> dict[str, list[Any]]:
        taken = set(names)
        return {name: cells for name, cells in self._cells.items() if name not in taken}

    def numbers(self, names: list[str], decimal: str | None, delimiter: str) -> pd.DataFrame:
        if all(type(cell) is float for name in names for cell in self._cells[name]):
            matrix = np.array([self._cells[name] for name in names]).T
            if np.isfinite(matrix).all():
                return pd.DataFrame(matrix, columns=names)
        placed = {
            name: [
                (f"Row {row}, column {name!r} of {self._where}", cell)
                for row, cell in zip(self._rows, self._cells[name], strict=True)
            ]
            for name in names
        }
        mark = decimal or decimal_mark(placed.values(), delimiter)
        values = pd.DataFrame(
            {name: [as_number(cell, mark) for cell in self._cells[name]] for name in names},
            dtype=float,
        )
        rows, columns = values.isna().to_numpy().nonzero()
        if len(rows):
            place, cell = placed[names[columns[0]]][rows[0]]
            fault = "is empty" if cell is None else f"holds {str(cell)!r}, which is not a number"
            fault += f" with {mark!r} as the decimal mark" * is_number(cell)
            more = f" Cells like it in all: {len(rows):,}." * (len(rows) > 1)
            raise InputError(
                f"{place} {fault}.{more} Correct it or remove its row, or leave the column out "
                "with columns=."
            )
        return values

    def labels(self, names: list[str]) -> pd.Index:
        """Row labels from the first column of names or times that tells the rows apart.

        Failing that, they are the rows' numbers in the file.
        """
        for name, cells in self.others(names).items():
            distinct = None not in cells and len(set(map(str, cells))) == len(cells)
            if distinct and self._holds_labels(name):
                return pd.Index([str(cell) for cell in cells], name=name or None)
        return pd.Index(self._rows)

    def refuse_summary_rows(self) -> None:
        """A total under the data would pass for one more case. A case may be named `average`."""
        for cells in self._cells.values():
            last_is_mean = _MEAN_ROW.fullmatch(str(cells[-1])) and len(cells) > 5
            for k, cell in enumerate(cells):
                total = isinstance(cell, str) and _SUMMARY_ROW.fullmatch(cell)
                if total or (last_is_mean and k == len(cells) - 1):
                    raise InputError(
                        f"Row {self._rows[k]} of {self._where} is labelled {cell!r}, so it looks "
                        "like a summary of the others. Remove it, or rename it if it is a case."
                    )

    def _holds_labels(self, name: str) -> bool:
        cells = [cell for cell in self._cells[name] if cell is not None]
        if name.lower() in _COUNTERS and all(is_label(c) or _is_whole(c) for c in cells):
            return True
        if name.lower() in ("date", "datetime", "scenario", "timestamp"):
            return True
        # Spreadsheets count days from 1900, and historians count seconds from 1970.
        if name.lower() == "time" and all(
            (as_number(c, ".") or as_number(c, ",") or 0) > 3e4 for c in cells
        ):
            return True
        if not cells:
            return name.lower() in ("comment", "comments", "note", "notes", "remarks")
        return not any(map(is_number, cells)) and sum(map(is_label, cells)) > len(cells) / 2


def _is_whole(cell: Any) -> bool:
    number = as_number(cell, ".")
    return number is not None and number.is_integer()
