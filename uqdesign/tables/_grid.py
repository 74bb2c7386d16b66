"""Rows of cells, from a workbook or from text. Text is split only as far as it is looked at."""

import contextlib
import csv
import io
import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array
from uqdesign.tables._cells import cleaned, is_number

MOST_COLUMNS, MOST_CELLS = 50_000, 50_000_000
# In order of preference. A comma may be a decimal mark, and a space part of any cell.
_DELIMITERS = "\t;|, "
# Neither occurs in a table.
_NO_DELIMITER, _NO_MARK = "\x1f", "\x1e"
_GAPS = ["", "-", "--", "---", "?", "#N/A", "N/A", "n/a", "NA", "NAN", "NaN", "nan", "null"]
# In a column with a line for each cell: what calls for cleaning.
_STRAY = "\n\n", "\n ", " \n", "  ", "\t"
_WIDE = 500
# Before 3.1, pandas gets the last digit of a long number right only if it is asked to.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
# A sample has up to this many rows, and about this many cells.
_SAMPLED_ROWS, _SAMPLED_CELLS = 200, 4000


class Grid:
    """Rows go by position. `numbers` has their numbers as an editor shows them."""

    delimiter = ""

    def __init__(self, rows: Sequence[Any], numbers: Sequence[int] | None = None) -> None:
        self._rows = rows
        self.numbers = range(1, len(rows) + 1) if numbers is None else numbers
        self._split: dict[int, list[Any]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, k: int) -> list[Any]:
        if k not in self._split:
            self._split[k] = [cleaned(cell) for cell in self._cells(self._rows[k])]
        return self._split[k]

    def _cells(self, row: Any) -> Iterable[Any]:
        return row

    def unusual(self, rows: range, header: int | None) -> list[int]:
        """At least those of the rows that are comments, or repeat the header."""
        return list(rows)

    def columns(
        self, rows: Sequence[int], numeric: Collection[int], mark: str | None
    ) -> list[Array]:
        """Arrays of cells. Of the `numeric` ones, any that `mark` reads whole may be floats."""
        columns = itertools.zip_longest(*(self[k] for k in rows))
        return [np.array(column, object) for column in columns]


class TextGrid(Grid):
    def __init__(self, text: str, where: str, headless: bool, decimal: str | None) -> None:
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n")
        self._where, first = where, lines[0].strip('"')
        if len(first) == 5 and first.lower().startswith("sep="):  # Excel's own hint.
            self.delimiter, lines[0] = first[4], ""
        else:
            check_size(1, max(max(map(line.count, "\t;|,")) for line in lines[:50]), where)
            self.delimiter = _delimiter_of(lines, headless, decimal)
        if '"' in text and any(line.count('"') % 2 for line in lines):
            super().__init__(*_records(lines, self.delimiter))
        else:
            super().__init__(lines)

    def _cells(self, row: str) -> list[str]:
        return _split(row, self.delimiter)

    def unusual(self, rows: range, header: int | None) -> list[int]:
        lines, heading = self._rows, None if header is None else self._rows[header]
        return [k for k in rows if "#" in lines[k][:3] or lines[k] == heading]

    def columns(
        self, rows: Sequence[int], numeric: Collection[int], mark: str | None
    ) -> list[Array]:
        lines, delimiter = [self._rows[k] for k in rows], self.delimiter or _NO_DELIMITER
        if delimiter == " ":
            lines, delimiter = [self._aligned(k, numeric) for k in rows], _NO_DELIMITER
        width = max(map(str.count, lines, itertools.repeat(delimiter))) + 1
        check_size(len(lines), width, self._where)
        texts, header = set(range(width)) - set(numeric), delimiter.join(map(str, range(width)))
        try:
            table = pd.read_csv(
                io.BytesIO("\n".join([header, *lines, ""]).encode()),
                sep=delimiter,
                names=range(width),
                header=0,
                dtype=dict.fromkeys(texts, object),
                # Among names, "NA" may be one. A list for each column makes a wide table slow.
                na_values=dict.fromkeys(numeric, _GAPS) if texts and width < _WIDE else _GAPS,
                keep_default_na=False,
                decimal=mark or _NO_MARK,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_EXACT,
            )
        except pd.errors.ParserError as error:
            raise csv.Error(str(error).strip()) from error
        return [_cells_of(column.to_numpy(), mark) for _, column in table.items()]

    def _aligned(self, k: int, numeric: Collection[int]) -> str:
        """Spaces do not show which cell of a short row is missing, so all of them are."""
        cells = self._cells(self._rows[k])
        if 0 < len(cells) <= max(numeric):
            cells = ["missing"] * (max(numeric) + 1)
        return _NO_DELIMITER.join(cells)


def _cells_of(column: Array, mark: str | None) -> Array:
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and mark):
        return column.astype(float)
    with contextlib.suppress(TypeError):
        text = "\n".join(["", *column.tolist(), ""])
        if text.isascii() and not any(stray in text for stray in _STRAY):
            return column
    cells = [cell if isinstance(cell, str | float) else str(cell) for cell in column.tolist()]
    return np.array(list(map(cleaned, cells)), object)


def check_size(rows: int, columns: int, where: str) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        size = f"{columns:,} columns" + f" and {rows:,} rows" * (columns <= MOST_COLUMNS)
        raise InputError(
            f"{where} has {size} or more. A file may have up to {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells. Cut out the part that you need, and pass it as a DataFrame."
        )


def spread_over(rows: Sequence[Any], width: int) -> Sequence[Any]:
    """A sample of rows of this width."""
    return rows[:: -(-len(rows) // int(np.clip(_SAMPLED_CELLS // width, 3, _SAMPLED_ROWS))) or 1]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter or _NO_DELIMITER) if delimiter != " " else line.split()
    text = line.strip() if delimiter == " " else line
    return next(csv.reader([text], delimiter=delimiter or _NO_DELIMITER, skipinitialspace=True))


def _delimiter_of(lines: list[str], headless: bool, decimal: str | None) -> str:
    """The one that cuts out the most digits as numbers. Remarks and titles have few."""
    filled = [line[:2000] for line in lines if line.strip() and line[0] != "#"]
    sample = spread_over(filled, max(len(filled[len(filled) // 2]) // 6, 1)) if filled else []

    def digits(delimiter: str) -> int:
        rows = [_split(line, delimiter) for line in sample if delimiter in line.strip(" ")]
        numbers = [cell for row in rows if row[1:] for cell in row if is_number(cleaned(cell))]
        return sum(map(str.isdigit, "".join(numbers)))

    def splits_names(delimiter: str) -> bool:
        tails = (line.partition(delimiter)[2] for line in lines[:1000])
        return any(character.isalpha() for tail in tails for character in tail)

    found = {delimiter: digits(delimiter) for delimiter in _DELIMITERS}
    # Lines such as "1,5" or "1 200" are one number, unless a header is split too.
    whole = sum(c.isdigit() for line in sample if is_number(cleaned(line)) for c in line)
    spaced = found.pop(" ")
    best = max(found, key=found.__getitem__)
    everywhere = 2 * sum(best in line for line in sample) > len(sample)
    if 2 * found[best] > max(spaced, whole) or (found[best] and spaced > whole and everywhere):
        named = splits_names(best) or (headless and decimal != best)
        return best if found[best] > whole or named else ""
    widest = max((len(line.split()) for line in sample[len(sample) // 2 :]), default=0)
    return " " if spaced > whole or (spaced and widest > 2) else ""


def _records(lines: list[str], delimiter: str) -> tuple[list[str], list[int]]:
    """With the lines joined that a quoted cell spans, and the number of each first line."""
    delimiter = delimiter or _NO_DELIMITER
    records, numbers, k = list[str](), list[int](), 0
    while k < len(lines):
        span = 1
        if lines[k].count('"') % 2 and not lines[k].startswith("#"):
            rest = (lines[j] + "\n" for j in range(k, len(lines)))
            reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
            if any("\n" in cell and cell.count(delimiter) > 1 for cell in next(reader)):
                raise csv.Error(f"a quotation mark in row {k + 1} runs on into the rows below")
            span = reader.line_num
        records.append(" ".join(lines[k : k + span]))
        numbers.append(k + 1)
        k += span
    return records, numbers
