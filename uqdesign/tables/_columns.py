"""A table's columns of cells: which hold parameters, and their values."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, among, listing
from uqdesign.tables._cells import (
    as_number,
    as_numbers,
    decimal_mark,
    is_gap,
    is_label,
    is_number,
    is_time,
)
from uqdesign.tables._grid import spread_over

_COUNTERS = {"", "#", "case", "index", "sample"}
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")
_LOOK = 5
# A quick sieve: no other line is a number.
_NUMBER_LIKE = re.compile(r"^(?![\d.-]+[-.]\d+[-.]\d+$)[-+−\d.,'’ eE%]+$", re.MULTILINE)


class Columns:
    """`original` gives a cell as it was written, from the positions of its row and column."""

    def __init__(
        self,
        header: Sequence[str],
        columns: Sequence[Array],
        rows: pd.Index,
        where: str,
        original: Callable[[int, int], Any],
    ) -> None:
        self.rows, self._where, self._original = rows, where, original
        self._cells: dict[str, Array] = {}
        self._places: dict[str, int] = {}
        self._repeated: set[str] = set()
        self._unheaded: list[tuple[int, Array]] = []
        for j in range(max(len(header), len(columns))):
            name = header[j] if j < len(header) else ""
            cells = columns[j] if j < len(columns) else np.full(len(rows), np.nan)
            if not name and pd.isna(cells).all():
                continue
            if not name and self._cells:
                self._unheaded.append((j, cells))
            elif name in self._cells:
                self._repeated.add(name)
            else:
                self._cells[name], self._places[name] = cells, j

    def chosen(
        self, columns: Sequence[str] | None, also: Sequence[str], notes: list[str]
    ) -> list[str]:
        self._refuse_overflow(picked=columns is not None)
        if columns is None:
            columns = [name for name in self._cells if not self._holds_labels(name)]
        names = list(dict.fromkeys([*columns, *also]))
        among(names, self._cells, f"In {self._where}, there is no column")
        if len(names) == len(also):
            raise InputError(f"There is no column of parameter values in {self._where}.")
        if "" in names:
            raise InputError(
                f"The first column of {self._where} has no heading. Give it one, or name the "
                "columns that you need with columns=."
            )
        if twice := self._repeated.intersection(names):
            raise InputError(f"There are two columns named {min(twice)!r} in {self._where}.")
        if others := [name or "(no heading)" for name in self.others(names)]:
            notes.append(f"Columns not taken as parameters: {listing(others)}.")
        return names

    def _refuse_overflow(self, picked: bool) -> None:
        """A cell with no heading may mean that its row has slipped, unless it ends a remark."""
        for j, cells in self._unheaded:
            filled = np.flatnonzero(pd.notna(cells))
            last = self._cells[next(reversed(self._cells))]
            remark = all(is_label(cells[k]) and is_label(last[k]) for k in filled)
            if not remark and not (picked and j < max(self._places.values())):
                raise InputError(
                    f"Row {self.rows[filled[0]]} of {self._where} has a value in column {j + 1}, "
                    "which has no heading. Is there a stray delimiter, or a decimal comma in a "
                    "comma-separated file?"
                )

    def others(self, names: Sequence[str]) -> dict[str, Array]:
        taken = set(names)
        return {name: cells for name, cells in self._cells.items() if name not in taken}

    def texts(self) -> dict[str, Array]:
        """The columns that start with no number."""
        return {
            name: cells
            for name, cells in self._cells.items()
            if cells.dtype.kind != "f" and not any(map(is_number, cells[:_LOOK]))
        }

    def numbers(self, names: list[str], mark: str | None, delimiter: str) -> tuple[Array, str]:
        """NaN where a cell has none, and the decimal mark."""
        texts = {name: self._cells[name] for name in names if self._cells[name].dtype.kind != "f"}
        mark = mark or decimal_mark(texts, delimiter, self._place)
        return np.array([as_numbers(self._cells[name], mark) for name in names]).T, mark

    def check(self, names: list[str], lacking: Array, mark: str, drop: bool) -> None:
        """Refuse the cells that have no number, unless they are gaps and are to be dropped."""
        places = np.argwhere(lacking).tolist()
        spoilt = [
            (k, j)
            for k, j in places
            if isinstance(cell := self._cells[names[j]][k], str) and not is_gap(cell)
        ]
        empty = np.flatnonzero(lacking.all(axis=0)).tolist()
        if empty and not spoilt:
            cell = self._original(0, self._places[names[empty[0]]])
            raise InputError(
                f"{self._place(names[empty[0]], 0)} "
                + ("is empty" if cell is None else f"holds {str(cell)!r}")
                + f", and there is no number at all in {listing(names[j] for j in empty)}. Name "
                "the columns that you need with columns=."
            )
        if not spoilt and (drop or not places):
            self._refuse_another_table(names, lacking)
            return
        k, j = (spoilt or places)[0]
        cell = self._original(k, self._places[names[j]])
        fault = "is empty" if cell is None else f"holds {str(cell)!r}, which is not a number"
        if is_number(cell) and spoilt:
            fault += f" with {mark!r} as the decimal mark"
        elif is_number(cell):
            fault = f"holds {cell}, but that is a fault code, or its row is short of a value"
        count = len(spoilt or places)
        more = f" Cells like it in all: {count:,}." * (count > 1)
        advice = "Correct it" if spoilt else "Pass missing='drop' to leave out such rows"
        header = " If the header is another row, pass header=." * is_label(cell)
        raise InputError(
            f"{self._place(names[j], k)} {fault}.{more} {advice}, or leave the column out with "
            f"columns=.{header}"
        )

    def _refuse_another_table(self, names: list[str], lacking: Array) -> None:
        for k in np.flatnonzero(lacking.all(axis=1)):
            row = [cells[k] for cells in self._cells.values()]
            words = {cell for cell in row if is_label(cell) and not is_time(cell)}
            if len(words) == len(row) > 1 and not lacking[k:].all():
                raise InputError(
                    f"Row {self.rows[k]} of {self._where} looks like the header of another table. "
                    "Remove the table that you do not need."
                )

    def _place(self, name: str, k: int) -> str:
        return f"Row {self.rows[k]}, column {name!r} of {self._where}"

    def labels(self, names: list[str], kept: Array) -> pd.Index:
        """Row labels from the first column of names or times that tells the rows apart.

        Failing that, they are the rows' numbers in the file.
        """
        for name, column in self.others(names).items():
            if self._holds_labels(name) and pd.notna(cells := column[kept]).all():
                texts = [f"{c:.15g}" if type(c) is float else str(c) for c in cells.tolist()]
                if len(set(texts)) == len(texts):
                    return pd.Index(texts, name=name or None)
        return self.rows[kept]

    def _holds_labels(self, name: str) -> bool:
        column, word = self._cells[name], name.lower()
        if word in ("date", "datetime", "scenario", "timestamp"):
            return True
        if column.dtype.kind == "f" and word not in (*_COUNTERS, "time", *_REMARKS):
            return False
        cells = column[pd.notna(column)]
        sample = spread_over(cells.tolist(), 1)
        if word in _COUNTERS and all(is_label(c) or _is_whole(c) for c in sample):
            return True
        # Spreadsheets count days from 1900, and historians count seconds from 1970.
        if word == "time" and all(
            (as_number(c, ".") or as_number(c, ",") or 0) > 3e4 for c in sample
        ):
            return True
        if not len(cells):
            return word in _REMARKS
        if all(map(is_time, sample)):
            return True
        if 2 * sum(map(is_label, sample)) <= len(sample):
            return False
        return word in _REMARKS or not any(
            map(is_number, _NUMBER_LIKE.findall("\n".join(map(str, cells.tolist()))))
        )


def _is_whole(cell: Any) -> bool:
    number = as_number(cell, ".")
    return number is not None and number.is_integer()
