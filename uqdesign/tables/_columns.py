"""A table's columns of cells: which hold parameters, and their values."""

import re
from collections.abc import Callable, Sequence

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

# A column under one of these headings labels the rows, whatever it holds.
_LABEL_HEADINGS = ("date", "datetime", "scenario", "timestamp")
# Under one of these headings, whole numbers count the rows and are not values of a parameter.
_COUNTER_HEADINGS = {"", "#", "case", "index", "sample"}
# A column under one of these headings may be empty, or have the odd number among its words.
_REMARK_HEADINGS = ("comment", "comments", "note", "notes", "remark", "remarks")
# A column counts as text if this many leading cells have no number. Looking further is slow.
_LEADING_CELLS = 5
# Under the heading "time", larger numbers are dates: spreadsheets count days from 1900, and
# historians count seconds from 1970.
_LEAST_SERIAL_DATE = 3e4
# Finds the lines that could be numbers, so that the others need not be parsed one by one.
_NUMBER_LIKE = re.compile(r"^(?![\d.-]+[-.]\d+[-.]\d+$)[-+−\d.,'’ eE%]+$", re.MULTILINE)


class Columns:
    """The columns of a table by their headings, with the checks that turn them into numbers.

    `rows` has the label by which messages name each row, and `where` names the table. `original`
    returns a cell as it was written, given the positions of its row and column.
    """

    def __init__(
        self,
        header: Sequence[str],
        columns: Sequence[Array],
        rows: pd.Index,
        where: str,
        original: Callable[[int, int], object],
    ) -> None:
        self.rows = rows
        self._where = where
        self._original = original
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
                self._cells[name] = cells
                self._places[name] = j

    def chosen(
        self, columns: Sequence[str] | None, also: Sequence[str], notes: list[str]
    ) -> list[str]:
        """Return the headings of the columns to read: those in `columns`, and those in `also`.

        If `columns` is None, every column that does not hold labels is read. The columns that are
        left out are reported in `notes`.
        """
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
        twice = self._repeated.intersection(names)
        if twice:
            raise InputError(f"There are two columns named {min(twice)!r} in {self._where}.")
        others = [name or "(no heading)" for name in self.others(names)]
        if others:
            notes.append(f"Columns not taken as parameters: {listing(others)}.")
        return names

    def _refuse_overflow(self, picked: bool) -> None:
        """Refuse a value that has no heading, since its row may have slipped sideways.

        Two cases are harmless. A remark that contains the delimiter spills into the next cell. And
        if the user `picked` the columns, an unheaded one may lie between headed ones.
        """
        for j, cells in self._unheaded:
            filled = np.flatnonzero(pd.notna(cells))
            last = self._cells[next(reversed(self._cells))]
            ends_a_remark = all(is_label(cells[k]) and is_label(last[k]) for k in filled)
            is_passed_over = picked and j < max(self._places.values())
            if not ends_a_remark and not is_passed_over:
                raise InputError(
                    f"Row {self.rows[filled[0]]} of {self._where} has a value in column {j + 1}, "
                    "which has no heading. Is there a stray delimiter, or a decimal comma in a "
                    "comma-separated file?"
                )

    def others(self, names: Sequence[str]) -> dict[str, Array]:
        """Return the cells of every column but these, by heading."""
        taken = set(names)
        return {name: cells for name, cells in self._cells.items() if name not in taken}

    def texts(self) -> dict[str, Array]:
        """Return the columns whose leading cells hold no number, by heading."""
        return {
            name: cells
            for name, cells in self._cells.items()
            if cells.dtype.kind != "f" and not any(map(is_number, cells[:_LEADING_CELLS]))
        }

    def numbers(self, names: list[str], mark: str | None, delimiter: str) -> tuple[Array, str]:
        """Return the values of these columns, and the decimal mark that was used.

        A cell that is not a number becomes NaN. If `mark` is None, the cells decide it.
        """
        texts = {name: self._cells[name] for name in names if self._cells[name].dtype.kind != "f"}
        mark = mark or decimal_mark(texts, delimiter, self._place)
        return np.array([as_numbers(self._cells[name], mark) for name in names]).T, mark

    def check(self, names: list[str], lacking: Array, mark: str, drop: bool) -> None:
        """Refuse the cells that have no number, unless they are gaps and are to be dropped.

        `lacking` marks those cells, and has a column for each of `names`.
        """
        places = np.argwhere(lacking).tolist()
        malformed = []
        for k, j in places:
            cell = self._cells[names[j]][k]
            if isinstance(cell, str) and not is_gap(cell):
                malformed.append([k, j])
        if malformed:
            raise self._cell_error(names, malformed, mark, malformed=True)

        empty = [names[j] for j in np.flatnonzero(lacking.all(axis=0))]
        if empty:
            cell = self._original(0, self._places[empty[0]])
            fault = "is empty" if cell is None else f"holds {str(cell)!r}"
            raise InputError(
                f"{self._place(empty[0], 0)} {fault}, and there is no number at all in "
                f"{listing(empty)}. Name the columns that you need with columns=."
            )
        if places and not drop:
            raise self._cell_error(names, places, mark, malformed=False)
        self._refuse_another_table(names, lacking)

    def _cell_error(
        self, names: list[str], places: list[list[int]], mark: str, malformed: bool
    ) -> InputError:
        """Return the error about the first of these cells, which are malformed or else gaps."""
        k, j = places[0]
        cell = self._original(k, self._places[names[j]])
        if cell is None:
            fault = "is empty"
        elif not is_number(cell):
            fault = f"holds {str(cell)!r}, which is not a number"
        elif malformed:
            fault = f"holds {str(cell)!r}, which is not a number with {mark!r} as the decimal mark"
        else:
            fault = f"holds {cell}, but that is a fault code, or its row is short of a value"

        message = f"{self._place(names[j], k)} {fault}."
        if len(places) > 1:
            message += f" Cells like it in all: {len(places):,}."
        advice = "Correct it" if malformed else "Pass missing='drop' to leave out such rows"
        message += f" {advice}, or leave the column out with columns=."
        if is_label(cell):
            message += " If the header is another row, pass header=."
        return InputError(message)

    def _refuse_another_table(self, names: list[str], lacking: Array) -> None:
        """Refuse a row of distinct words that has numbers below it: it heads a second table."""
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
            if not self._holds_labels(name):
                continue
            cells = column[kept]
            if pd.isna(cells).any():
                continue
            texts = [f"{c:.15g}" if type(c) is float else str(c) for c in cells.tolist()]
            if len(set(texts)) == len(texts):
                return pd.Index(texts, name=name or None)
        return self.rows[kept]

    def _holds_labels(self, name: str) -> bool:
        """Whether the column holds names, times, row numbers or remarks, and so no parameter."""
        column = self._cells[name]
        word = name.lower()
        if word in _LABEL_HEADINGS:
            return True
        is_remark = word in _REMARK_HEADINGS
        if column.dtype.kind == "f" and not (
            word in _COUNTER_HEADINGS or word == "time" or is_remark
        ):
            return False
        cells = column[pd.notna(column)]
        sample = spread_over(cells.tolist(), 1)
        if word in _COUNTER_HEADINGS and all(is_label(c) or _is_whole(c) for c in sample):
            return True
        if word == "time" and all(map(_is_serial_date, sample)):
            return True
        if not len(cells):
            return is_remark
        if all(map(is_time, sample)):
            return True
        mostly_labels = 2 * sum(map(is_label, sample)) > len(sample)
        if not mostly_labels:
            return False
        if is_remark:
            return True
        # One number anywhere makes it a parameter, most of whose readings are missing.
        lines = "\n".join(map(str, cells.tolist()))
        return not any(map(is_number, _NUMBER_LIKE.findall(lines)))


def _is_serial_date(cell: object) -> bool:
    number = as_number(cell, ".") or as_number(cell, ",") or 0
    return number > _LEAST_SERIAL_DATE


def _is_whole(cell: object) -> bool:
    number = as_number(cell, ".")
    return number is not None and number.is_integer()
