"""Opens a text file or a workbook, however it was saved."""

import codecs
from pathlib import Path

from uqdesign.errors import InputError
from uqdesign.support import among, listing
from uqdesign.tables._grid import Grid, TextGrid

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# The whole file is held in memory, in several copies while it is parsed.
_MOST_MEGABYTES = 500
# An xlsx workbook is a zip archive, and starts with these bytes.
_ZIP_SIGNATURE = b"PK\x03\x04"
# An xls workbook, or an encrypted xlsx one, is an OLE file, and starts with these bytes.
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
# This many leading bytes are enough to recognise UTF-16 that has no byte order mark.
_SNIFFED_BYTES = 200


def read_grid(
    path: Path, sheet: str | None, encoding: str | None, headless: bool, decimal: str | None
) -> tuple[Grid, bool]:
    """Return the file's rows of cells, and whether its encoding had to be guessed.

    The kind of file is told from its first bytes, and not from its name.
    """
    try:
        if path.stat().st_size > 1e6 * _MOST_MEGABYTES:
            raise InputError(
                f"{path} is past the limit of {_MOST_MEGABYTES} MB. Cut out the part that you "
                "need, and pass it as a DataFrame."
            )
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if content.startswith(_ZIP_SIGNATURE):
        return Grid(_workbook_rows(content, path, sheet)), False
    if content.startswith(_OLE_SIGNATURE):
        raise InputError(f"{path} is an old-style or protected workbook. Save it as .xlsx or CSV.")
    text, guessed = _decoded(content, path, encoding)
    return TextGrid(text, str(path), headless, decimal), guessed


def _evident_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte order mark or a pattern of zero bytes shows, if any."""
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    # In UTF-16, one of the two bytes of every ASCII character is zero.
    start = content[:_SNIFFED_BYTES]
    if start.count(0) > len(start) / 4:
        zeros_come_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    return None


def _decoded(content: bytes, path: Path, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether Windows-1252 had to be guessed because it is not UTF-8."""
    encoding = encoding or _evident_encoding(content)
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"{path} cannot be read as {encoding}: {error}.") from error
        text = content.decode("cp1252", errors="replace")
        guessed = True
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a CSV, TSV or xlsx file.")
    return text, guessed


def _workbook_rows(content: bytes, path: Path, sheet: str | None) -> list[list[object]]:
    """Return the rows of the named sheet, or else of the only sheet that has data."""
    from uqdesign.tables._workbook import read_sheets

    try:
        sheets = read_sheets(content)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is not a readable xlsx workbook ({error}).") from error
    if not sheets:
        raise InputError(
            f"{path} has no worksheet that can be read. If it was saved as a Strict Open XML "
            "Spreadsheet, save it as an ordinary Excel workbook, or as CSV."
        )
    if sheet is None:
        filled = [title for title, rows in sheets.items() if _has_numbers(rows)]
        if not filled:
            filled = [title for title, rows in sheets.items() if any(map(any, rows))]
        if len(filled) > 1:
            raise InputError(
                f"{path} has data on the sheets {listing(filled)}. Name one with sheet=."
            )
        sheet = filled[0] if filled else next(iter(sheets))
    among([sheet], sheets, f"{path} has no sheet")
    return sheets[sheet]


def _has_numbers(rows: list[list[object]]) -> bool:
    return any(isinstance(cell, int | float) for row in rows for cell in row)
