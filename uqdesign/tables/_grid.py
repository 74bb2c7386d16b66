"""Rows of cells, from a workbook or from text. Text is split only as far as it is looked at."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array
from uqdesign.tables._cells import cleaned, is_number

_Row = TypeVar("_Row")

# Every column costs time of its own in pandas, however few rows there are.
MOST_COLUMNS = 50_000
# This bounds the memory that a table takes once it is split into cells.
MOST_CELLS = 50_000_000
# In order of preference. A comma may be a decimal mark, and a space part of any cell.
_DELIMITERS = "\t;|, "
# A control character that no table contains. As the delimiter, it leaves each line whole.
_NO_DELIMITER = "\x1f"
# Another such character. As the decimal mark, it makes pandas leave decimal numbers as text.
_NO_MARK = "\x1e"
# pandas reads these as NaN, so that a column of numbers with gaps is still parsed quickly.
_GAPS = ["", "-", "--", "---", "?", "#N/A", "N/A", "n/a", "NA", "NAN", "NaN", "nan", "null"]
# With a column's cells joined by newlines, each of these shows an empty cell or stray spaces.
_STRAY_SPACING = ("\n\n", "\n ", " \n", "  ", "\t")
# From this many columns on, pandas is slow if each column has its own list of gaps.
_WIDE_TABLE = 500
# Before 3.1, pandas gets the last digit of a long number right only if it is asked to.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
# The options of `read_csv` that ask it to.
_EXACT_FLOAT_OPTIONS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
# A sample of this many rows is enough to show what each column holds.
_MOST_SAMPLED_ROWS = 200
# A wide table is sampled in fewer rows, so that about this many cells are parsed.
_SAMPLED_CELLS = 4000
# However wide the table, one odd row should not make up most of the sample.
_FEWEST_SAMPLED_ROWS = 3
# The width is checked on this many lines, to refuse a file that is too wide before splitting it.
_LINES_FOR_WIDTH = 50
# A header is looked for in this many lines when the delimiter is in doubt.
_LINES_FOR_HEADER = 1000
# The start of a long line shows its delimiter as well as the whole line does.
_CHARACTERS_FOR_DELIMITER = 2000
# A typical cell's length, to estimate a line's number of cells before its delimiter is known.
_CHARACTERS_PER_CELL = 6


class Grid:
    """Rows of cells, indexed by position from zero, and cleaned when they are first read.

    `numbers` has each row's number as an editor shows it.
    """

    delimiter = ""

    def __init__(self, rows: Sequence[Any], numbers: Sequence[int] | None = None) -> None:
        self._rows = rows
        self.numbers = range(1, len(rows) + 1) if numbers is None else numbers
        self._split: dict[int, list[object]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, k: int) -> list[object]:
        if k not in self._split:
            self._split[k] = [cleaned(cell) for cell in self._cells(self._rows[k])]
        return self._split[k]

    def _cells(self, row: Any) -> Iterable[object]:
        return row

    def unusual(self, rows: range, header: int | None) -> list[int]:
        """Return the rows that may be comments or repeat the header. Others may be among them."""
        return list(rows)

    def columns(
        self, rows: Sequence[int], numeric: Collection[int], mark: str | None
    ) -> list[Array]:
        """Return an array of cells for each column of these rows.

        A subclass may return floats for a `numeric` column, if `mark` reads all of its cells.
        """
        columns = itertools.zip_longest(*(self[k] for k in rows))
        return [np.array(column, object) for column in columns]


class TextGrid(Grid):
    """The lines of a delimited text file. `delimiter` is empty if there is only one column."""

    def __init__(self, text: str, where: str, headless: bool, decimal: str | None) -> None:
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        lines = _unwrapped(text.split("\n"))
        self._where = where
        first = lines[0].strip('"')
        if len(first) == 5 and first.lower().startswith("sep="):
            # Excel names the delimiter in a first line such as "sep=;".
            self.delimiter = first[4]
            lines[0] = ""
        else:
            width = max(max(map(line.count, "\t;|,")) for line in lines[:_LINES_FOR_WIDTH])
            check_size(1, width, where)
            self.delimiter = _delimiter_of(lines, headless, decimal)
        if '"' in text and any(line.count('"') % 2 for line in lines):
            records, numbers = _records(lines, self.delimiter)
            super().__init__(records, numbers)
        else:
            super().__init__(lines)

    def _cells(self, row: str) -> list[str]:
        return _split(row, self.delimiter)

    def unusual(self, rows: range, header: int | None) -> list[int]:
        lines = self._rows
        heading = None if header is None else lines[header]
        return [k for k in rows if "#" in lines[k][:3] or lines[k] == heading]

    def columns(
        self, rows: Sequence[int], numeric: Collection[int], mark: str | None
    ) -> list[Array]:
        """Return an array for each column, parsed by pandas' C reader for speed."""
        if self.delimiter == " ":
            lines = [self._aligned(k, numeric) for k in rows]
            delimiter = _NO_DELIMITER
        else:
            lines = [self._rows[k] for k in rows]
            delimiter = self.delimiter or _NO_DELIMITER
        width = max(map(str.count, lines, itertools.repeat(delimiter))) + 1
        check_size(len(lines), width, self._where)
        text_columns = set(range(width)) - set(numeric)
        header = delimiter.join(map(str, range(width)))
        # In a column of names, "NA" may be a name. So gaps are looked for only among numbers.
        by_column = text_columns and width < _WIDE_TABLE
        gaps = dict.fromkeys(numeric, _GAPS) if by_column else _GAPS
        try:
            table = pd.read_csv(
                io.BytesIO("\n".join([header, *lines, ""]).encode()),
                sep=delimiter,
                names=range(width),
                header=0,
                dtype=dict.fromkeys(text_columns, object),
                na_values=gaps,
                keep_default_na=False,
                decimal=mark or _NO_MARK,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_EXACT_FLOAT_OPTIONS,
            )
        except pd.errors.ParserError as error:
            raise csv.Error(str(error).strip()) from error
        return [_cells_of(column.to_numpy(), mark) for _, column in table.items()]

    def _aligned(self, k: int, numeric: Collection[int]) -> str:
        """Return a space-separated row with `_NO_DELIMITER` between its cells.

        Spaces do not show which cell of a short row is missing, so all its cells count as missing.
        """
        cells = self._cells(self._rows[k])
        if 0 < len(cells) <= max(numeric):
            cells = ["missing"] * (max(numeric) + 1)
        return _NO_DELIMITER.join(cells)


def _unwrapped(lines: list[str]) -> list[str]:
    """Without the quotes, if a spreadsheet has saved each whole line as one cell."""
    wrapped = re.compile(r'"((?:[^"]|"")*)"')
    if not wrapped.fullmatch(lines[0]) or not re.search("[,;\t]", lines[0]):
        return lines
    matches = [wrapped.fullmatch(line or '""') for line in lines]
    inner = [match[1].replace('""', '"') for match in matches if match]
    is_one_column = all(is_number(line) for line in inner[1:_MOST_SAMPLED_ROWS] if line)
    return inner if len(inner) == len(lines) and not is_one_column else lines


def _cells_of(column: Array, mark: str | None) -> Array:
    """Return a column that pandas has read, as floats or else as cleaned cells."""
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and mark):
        return column.astype(float)
    # Most columns of text are clean already, which one search of the joined cells shows. The join
    # raises TypeError if any cell is not text.
    with contextlib.suppress(TypeError):
        text = "\n".join(["", *column.tolist(), ""])
        if text.isascii() and not any(stray in text for stray in _STRAY_SPACING):
            return column
    cells = [cell if isinstance(cell, str | float) else str(cell) for cell in column.tolist()]
    return np.array(list(map(cleaned, cells)), object)


def check_size(rows: int, columns: int, where: str) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        size = f"{columns:,} columns"
        if columns <= MOST_COLUMNS:
            size += f" and {rows:,} rows"
        raise InputError(
            f"{where} has {size} or more. A file may have up to {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells. Cut out the part that you need, and pass it as a DataFrame."
        )


def spread_over(rows: Sequence[_Row], width: int) -> Sequence[_Row]:
    """Return an evenly spaced sample of the rows: the more cells in a row, the fewer rows."""
    wanted = int(np.clip(_SAMPLED_CELLS // width, _FEWEST_SAMPLED_ROWS, _MOST_SAMPLED_ROWS))
    stride = max(math.ceil(len(rows) / wanted), 1)
    return rows[::stride]


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line. The slower csv module is used only where there are quotes."""
    if '"' in line:
        text = line.strip() if delimiter == " " else line
        return next(csv.reader([text], delimiter=delimiter or _NO_DELIMITER, skipinitialspace=True))
    if delimiter == " ":
        return line.split()
    return line.split(delimiter or _NO_DELIMITER)


def _delimiter_of(lines: list[str], headless: bool, decimal: str | None) -> str:
    """Return the delimiter, or an empty string if the file has one column.

    Each candidate is scored on a sample of lines, by how many digits end up in cells that are
    numbers. Titles and remarks have few digits, so they hardly affect the choice.
    """
    filled = [line[:_CHARACTERS_FOR_DELIMITER] for line in lines if line.strip() and line[0] != "#"]
    sample: Sequence[str] = []
    if filled:
        middle_line = filled[len(filled) // 2]
        sample = spread_over(filled, max(len(middle_line) // _CHARACTERS_PER_CELL, 1))

    scores = {delimiter: _digits_in_numbers(sample, delimiter) for delimiter in _DELIMITERS}
    space_score = scores.pop(" ")
    best = max(scores, key=scores.__getitem__)
    best_score = scores[best]
    # A line such as "1,5" or "1 200" may be a single number.
    single_numbers = [line for line in sample if is_number(cleaned(line))]
    unsplit_score = sum(map(str.isdigit, "".join(single_numbers)))

    scores_well = 2 * best_score > max(space_score, unsplit_score)
    in_most_lines = 2 * sum(best in line for line in sample) > len(sample)
    if scores_well or (best_score and space_score > unsplit_score and in_most_lines):
        if best_score > unsplit_score:
            return best
        # The lines read as well whole, so they are split only if a header is split too, or if
        # there is no header and the user has not named this character as the decimal mark.
        if _splits_names(lines, best) or (headless and decimal != best):
            return best
        return ""

    later_lines = sample[len(sample) // 2 :]
    most_words = max((len(line.split()) for line in later_lines), default=0)
    if space_score > unsplit_score or (space_score and most_words > 2):
        return " "
    return ""


def _digits_in_numbers(lines: Sequence[str], delimiter: str) -> int:
    """Count the digits in the cells that are numbers, over the lines that the delimiter splits."""
    numbers: list[str] = []
    for line in lines:
        if delimiter in line.strip(" "):
            cells = _split(line, delimiter)
            if len(cells) > 1:
                numbers += [cell for cell in cells if is_number(cleaned(cell))]
    return sum(map(str.isdigit, "".join(numbers)))


def _splits_names(lines: list[str], delimiter: str) -> bool:
    """Whether a letter follows the delimiter in an early line, as it would in a header."""
    tails = (line.partition(delimiter)[2] for line in lines[:_LINES_FOR_HEADER])
    return any(character.isalpha() for tail in tails for character in tail)


def _records(lines: list[str], delimiter: str) -> tuple[list[str], list[int]]:
    """Return the rows, and the number of the line on which each starts.

    A quoted cell may span several lines, which are then joined into one row.
    """
    delimiter = delimiter or _NO_DELIMITER
    records: list[str] = []
    numbers: list[int] = []
    k = 0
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
