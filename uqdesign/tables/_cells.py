"""What a cell of a table holds: a number in either decimal convention, a time, or text."""

import datetime
import decimal
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)? ?%?"
    )
    for mark, group in (".,", ",.")
}
_TIME = re.compile(
    r"\d{1,4}([-/.])\s?\d{1,2}\1\s?\d{1,4}\b|\d{4}-\d\d|\d:\d\d|\d{8}T\d|\d{4}[-/ ]?[QW]\d|\d{4}年"
    r"|\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d",
    re.IGNORECASE,
)
_MISSING = re.compile(r"[-–—?]+|#.*[!?]|#?n\.?/?a\.?|nan|null|none|nil|bad|[+-]?inf", re.IGNORECASE)


def cleaned(cell: Any) -> Any:
    """A cell without stray spaces, and None for an empty one."""
    if type(cell) is float:
        return cell if cell == cell else None
    if isinstance(cell, str):
        text = cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
        return " ".join(text.split()) or None
    return None if pd.api.types.is_scalar(cell) and pd.isna(cell) else cell


def as_number(cell: Any, mark: str) -> float | None:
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
    """NaN where a cell has none."""
    if cells.dtype.kind == "f":
        return np.where(np.isfinite(cells), cells, np.nan)
    codes, distinct = pd.factorize(cells)
    return np.array([*(as_number(cell, mark) for cell in distinct), None], float)[codes]


def is_gap(cell: Any) -> bool:
    """Whether it stands for a missing reading: nothing, a dash, or words such as `Bad Input`."""
    if not isinstance(cell, str):
        return cell is None or (isinstance(cell, float) and not math.isfinite(cell))
    return bool(_MISSING.fullmatch(cell)) or not re.search(r"\d|^(true|false)$", cell.lower())


def is_number(cell: Any) -> bool:
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def is_time(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_TIME.search(cell)) and not is_number(cell)
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta | pd.Period)


def is_label(cell: Any) -> bool:
    """Whether it is a time or a name, and not a number that went wrong, such as `12 kg`."""
    if not isinstance(cell, str):
        return is_time(cell)
    spoilt = re.match(r"""[-+−<>~(="'$€£¥ ]*[.,]?\d""", cell) or _MISSING.fullmatch(cell)
    return is_time(cell) or not (
        spoilt or cell.startswith("=") or cell.lower() in ("true", "false")
    )


def votes_of(cells: Iterable[Any]) -> tuple[dict[str, int], list[str]]:
    """How many cells only each mark can read, and the cells that the two read differently."""
    votes, doubtful = {".": 0, ",": 0}, []
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point, comma = as_number(cell, "."), as_number(cell, ",")
            if (point is None) != (comma is None):
                votes["," if point is None else "."] += 1
            elif point != comma:
                doubtful.append(cell)
    return votes, doubtful


def decimal_mark(
    columns: Mapping[Any, Sequence[Any] | Array], delimiter: str, place: Callable[[Any, int], str]
) -> str:
    """The mark under which most cells are numbers. `place` words a cell's column and position."""
    votes, doubtful = votes_of(cell for cells in columns.values() for cell in cells)
    if not doubtful or any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Every cell with a mark reads like 1,234 or 1.234. The delimiter may settle it.
    cell = doubtful[0]
    name, cells = next(
        (name, list(cells)) for name, cells in columns.items() if cell in list(cells)
    )
    mixed = any(re.fullmatch(r"[+-]?\d{3}", str(other)) for other in cells)
    if "." in cell and (delimiter == "," or (delimiter != ";" and not mixed)):
        return "."
    if "," in cell and delimiter == ";" and not mixed:
        return ","
    raise InputError(
        f"{place(name, cells.index(cell))} holds {cell!r}, which could be {as_number(cell, '.'):g} "
        f"or {as_number(cell, ','):g}, and no other cell settles it. Pass decimal='.' or "
        "decimal=','."
    )
