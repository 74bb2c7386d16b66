"""Opens a text file or a workbook, however it was saved."""

import codecs
from pathlib import Path
from typing import Any

from uqdesign.errors import InputError
from uqdesign.support import among, listing
from uqdesign.tables._grid import Grid, TextGrid

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_MOST_MEGABYTES = 500


def read_grid(
    path: Path, sheet: str | None, encoding: str | None, headless: bool, decimal: str | None
) -> tuple[Grid, bool]:
    """And whether the encoding had to be guessed."""
    try:
        if path.stat().st_size > 1e6 * _MOST_MEGABYTES:
            raise InputError(
                f"{path} is past the limit of {_MOST_MEGABYTES} MB. Cut out the part that you "
                "need, and pass it as a DataFrame."
            )
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if content.startswith(b"PK\x03\x04"):
        return Grid(_workbook_rows(content, path, sheet)), False
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old-style or protected workbook. Save it as .xlsx or CSV.")
    text, guessed = _decoded(content, path, encoding)
    return TextGrid(text, str(path), headless, decimal), guessed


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


def _workbook_rows(content: bytes, path: Path, sheet: str | None) -> list[list[Any]]:
    from uqdesign.tables._workbook import read_sheets

    try:
        sheets = read_sheets(content)
    except InputError:
        raise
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
    return sheets[sheet]
