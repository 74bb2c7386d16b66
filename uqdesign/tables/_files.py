"""Reads a CSV, TSV or xlsx file into rows of cells, however it was saved."""

import codecs
import csv
import io
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from uqdesign.errors import InputError
from uqdesign.support import among, listing

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# A comma comes last, since it may be a decimal mark.
_DELIMITERS = "\t;|,"


class Grid(NamedTuple):
    rows: dict[int, list[Any]]
    """Cells by the row's number, as an editor shows it."""
    delimiter: str = ""
    guessed_encoding: bool = False


def read_grid(path: Path, sheet: str | None, encoding: str | None) -> Grid:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if content.startswith(b"PK\x03\x04"):
        return Grid(_workbook_rows(content, path, sheet))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old-style or protected workbook. Save it as .xlsx or CSV.")
    text, guessed = _decoded(content, path, encoding)
    try:
        delimiter, rows = _split(text)
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}.") from error
    return Grid(rows, delimiter, guessed)


def _decoded(content: bytes, path: Path, encoding: str | None) -> tuple[str, bool]:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        odd = content[1:200:2].count(0) > content[:200:2].count(0)
        encoding = "utf-16-le" if odd else "utf-16-be"
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"{path} cannot be read as {encoding}: {error}.") from error
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a CSV, TSV or xlsx file.")
    return text, guessed


def _split(text: str) -> tuple[str, dict[int, list[Any]]]:
    first = text.partition("\n")[0].strip('"\r')
    if len(first) == 5 and first.lower().startswith("sep="):  # Excel's own hint.
        rows = _rows(text, first[4])
        return first[4], {number: cells for number, cells in rows.items() if number > 1}
    for delimiter in _DELIMITERS:
        if delimiter not in text:
            continue
        rows = _rows(text, delimiter)
        filled = [cells for cells in rows.values() if "".join(cells).strip()]
        widths = Counter(len(cells) for cells in filled if len(cells) > 1)
        # A delimiter splits most of the rows, and a header among them. A decimal comma does not.
        named = any(
            len(cells) > 1 and any(map(str.isalpha, "".join(cells[1:]))) for cells in filled
        )
        if named and (widths.total() > len(filled) / 2 or all(len(c) > 1 for c in filled[-2:])):
            return delimiter, rows
    return "", _rows(text, "\x1f")


def _rows(text: str, delimiter: str) -> dict[int, list[Any]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows, number = {}, 1
    for cells in reader:
        if any(cell.count("\n") and cell.count(delimiter) > 1 for cell in cells):
            raise csv.Error(f"a quotation mark in row {number} runs on into the rows below")
        rows[number], number = cells, reader.line_num + 1
    return rows


def _workbook_rows(content: bytes, path: Path, sheet: str | None) -> dict[int, list[Any]]:
    from uqdesign.tables._workbook import read_sheets

    try:
        sheets = read_sheets(content)
    except Exception as error:
        raise InputError(f"{path} is not a readable xlsx workbook ({error}).") from error
    if sheet is None:
        with_numbers = [
            title
            for title, rows in sheets.items()
            if any(isinstance(cell, int | float) for row in rows for cell in row)
        ]
        filled = with_numbers or [title for title, rows in sheets.items() if any(map(any, rows))]
        if len(filled) > 1:
            raise InputError(
                f"{path} has data on the sheets {listing(filled)}. Name one with sheet=."
            )
        sheet = filled[0] if filled else next(iter(sheets))
    among([sheet], sheets, f"{path} has no sheet")
    return dict(enumerate(sheets[sheet], 1))
