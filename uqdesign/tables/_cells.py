"""What a cell of a table holds: a number in either decimal convention, a time, or text."""

import datetime
import decimal
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array

_ColumnKey = TypeVar("_ColumnKey")

# Zero-width characters come along with pasted text. `str.translate` deletes them with this table.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
# A number under each decimal mark. The other mark, a space or an apostrophe may group thousands,
# and an exponent or a percent sign may follow.
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)? ?%?"
    )
    for mark, group in [(".", ","), (",", ".")]
}
# Text that contains a date or a time, such as 31/12/2024, 2024-12, 9:30, 2024Q4 or Dec 31.
_TIME = re.compile(
    r"\d{1,4}([-/.])\s?\d{1,2}\1\s?\d{1,4}\b|\d{4}-\d\d|\d:\d\d|\d{8}[T_ ]\d|\d{4}[-/ ]?[QWM]\d"
    r"|\d{4}年|^(\d\d?|Q[1-4])[-/ ](19|20)\d\d$|^\d{4}/\d\d$|^\d\d? \d\d? \d{4}$|^\d\d? ?[ap]m$"
    r"|\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d",
    re.IGNORECASE,
)
# What exports write for a missing reading, including spreadsheet errors such as #DIV/0!.
_MISSING = re.compile(r"[-–—?]+|#.*[!?]|#?n\.?/?a\.?|nan|null|none|nil|bad|[+-]?inf", re.IGNORECASE)


def cleaned(cell: object) -> object:
    """Return the cell without stray spaces or invisible characters, or None if it is empty."""
    if type(cell) is float:
        # Only NaN differs from itself, and this is the fastest test for it.
        return cell if cell == cell else None
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
        return " ".join(cell.split()) or None
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return None
    return cell


def as_number(cell: object, mark: str) -> float | None:
    """The cell's finite value under this decimal mark, if it has one."""
    if isinstance(cell, str):
        text = cell.replace("−", "-")
        if not _NUMBERS[mark].fullmatch(text):
            return None
        digits = re.sub(rf"[^\deE+{mark}-]", "", text).replace(mark, ".")
        cell = decimal.Decimal(digits) / 100 if text.endswith("%") else float(digits)
    if not isinstance(cell, numbers.Real | decimal.Decimal) or not math.isfinite(cell):
        return None
    return float(cell)


def as_numbers(cells: Array, mark: str) -> Array:
    """Return the cells as floats, with NaN for each that is not a finite number."""
    if cells.dtype.kind == "f":
        return np.where(np.isfinite(cells), cells, np.nan)
    # Each distinct cell is parsed once. An empty cell has the code -1, which picks the final None.
    codes, distinct = pd.factorize(cells)
    parsed = [as_number(cell, mark) for cell in distinct]
    parsed.append(None)
    return np.array(parsed, float)[codes]


def is_gap(cell: object) -> bool:
    """Whether it stands for a missing reading: nothing, a dash, or words such as `Bad Input`."""
    if not isinstance(cell, str):
        return cell is None or (isinstance(cell, float) and not math.isfinite(cell))
    return bool(_MISSING.fullmatch(cell)) or not re.search(r"\d|^(true|false)$", cell.lower())


def is_number(cell: object) -> bool:
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def is_time(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_TIME.search(cell)) and not is_number(cell)
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta | pd.Period)


def is_label(cell: object) -> bool:
    """Whether it is a time or a name, and not a malformed number such as `12 kg`."""
    if is_time(cell):
        return True
    if not isinstance(cell, str):
        return False
    starts_like_a_number = re.match(r"""[-+−<>~(="'$€£¥ ]*[.,]?\d""", cell)
    if starts_like_a_number or _MISSING.fullmatch(cell):
        return False
    is_formula = cell.startswith("=")
    return not is_formula and cell.lower() not in ("true", "false")


def votes_of(cells: Iterable[object]) -> tuple[dict[str, int], list[str]]:
    """Return the votes for each decimal mark, and the cells that are ambiguous.

    A cell votes for a mark if it is a number under that mark alone. It is ambiguous if it is a
    different number under each, as 1,234 is.
    """
    votes = {".": 0, ",": 0}
    doubtful = []
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point = as_number(cell, ".")
            comma = as_number(cell, ",")
            if (point is None) != (comma is None):
                votes["," if point is None else "."] += 1
            elif point != comma:
                doubtful.append(cell)
    return votes, doubtful


def decimal_mark(
    columns: Mapping[_ColumnKey, Sequence[object] | Array],
    delimiter: str,
    place: Callable[[_ColumnKey, int], str],
) -> str:
    """Return the decimal mark under which most cells are numbers, or refuse if it is ambiguous.

    `place` describes a cell for the error message, given its column and its position.
    """
    votes, doubtful = votes_of(cell for cells in columns.values() for cell in cells)
    if not doubtful or any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Every cell with a mark reads like 1,234 or 1.234. The delimiter may settle it.
    cell = doubtful[0]
    name, cells = next(
        (name, list(cells)) for name, cells in columns.items() if cell in list(cells)
    )
    # Beside a plain 987, a cell such as 1.234 may well be a whole number with grouped thousands.
    may_be_thousands = any(re.fullmatch(r"[+-]?\d{3}", str(other)) for other in cells)
    if "." in cell and (delimiter == "," or (delimiter != ";" and not may_be_thousands)):
        return "."
    if "," in cell and delimiter == ";" and not may_be_thousands:
        return ","
    raise InputError(
        f"{place(name, cells.index(cell))} holds {cell!r}, which could be {as_number(cell, '.'):g} "
        f"or {as_number(cell, ','):g}, and no other cell settles it. Pass decimal='.' or "
        "decimal=','."
    )
