"""The dates and the times of day in a record's columns, however they are written.

No format is listed. A date is the first three fields that are left once the time is taken out, and
every order of them that gives real dates is a reading. The clock chooses among those.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array
from uqdesign.tables._cells import as_numbers, is_time

# Of a range such as "00:00 - 01:00", or a time with a zone, this finds the start first.
_TIME_OF_DAY = re.compile(
    r"(?<!\d)(\d{1,3})(?=:\d\d(?!\d)| ?[ap]\.?m\b)(?::(\d\d))?(?::(\d\d)(?:[.,]\d+)?)?"
    r"(?: ?([ap])\.?m\b)?",
    re.IGNORECASE,
)
# A date in digits, from a month such as 202301 to a second such as 20230101T003000.
_DIGITS = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)?(?:[T:_ ]?(\d\d)(\d\d)?(\d\d)?)?(?![\d:])")
_MONTHS = [
    "jan",
    "feb",
    "mar|mär|mrz",
    "apr",
    "may|mai",
    "jun",
    "jul",
    "aug",
    "sep",
    "oct|okt",
    "nov",
    "dec|dez",
]
_FIELD = re.compile(rf"q[1-4]|\d+|(?<![a-z])(?:{'|'.join(_MONTHS)})")
# The headings of a date or a time that is spread over several columns.
_HEADINGS = {
    "year": r"y|yr|yy|yyyy|year|jahr",
    "month": r"m|mm|mo|mon|month|monat",
    "day": r"d|dd|dy|day|tag",
    "day of year": r"day|doy|jday|day.of.year|julian.day",
    "hour": r"h|hh|he|hr|hhmm|hours?|time|hour.?(ending|beginning|of.day|minute)|stunde",
    "minute": r"mm|mi|mn|min|minutes?",
}
# The values of each. Columns under other headings are known by these, if they come in this order.
_RANGES = {"year": (1800, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 24)}
_RANGES |= {"minute": (0, 60), "day of year": (1, 366)}
# A year of two digits lies in the century from this one.
_FIRST_YEAR = 1950
# If more of the rows than this repeat an hour, the record is finer than hourly.
_SHARED = 0.4


class Stamps(NamedTuple):
    names: list[str]
    """The columns that they come from."""
    readings: list[Array]
    """Each row's date, in each way that the dates can be read."""
    seconds: Array
    """Each row's time of day."""
    has_dates: bool


def stamps_in(columns: Mapping[str, Array]) -> Stamps | None:
    """From the first columns that hold dates or times of day, if any do."""
    texts = {name: found for name, cells in columns.items() if (found := _texts(cells)) is not None}
    split = {name: _split(name, found) for name, found in texts.items()}
    parts = _parts(columns)
    dated = next((name for name, (dates, _) in split.items() if dates.iloc[0]), None)
    names, readings = [], []
    if dated is not None:
        names, readings = [dated], _readings(dated, texts[dated], split[dated][0])
    elif "month" in parts or "day of year" in parts:
        names = [
            parts[part][0] for part in ("year", "month", "day", "day of year") if part in parts
        ]
        dates = _dates({part: values for part, (_, values) in parts.items()})
        readings = [] if np.isnat(dates).any() else [dates]

    timed = [name for name, (dates, seconds) in split.items() if seconds.any()]
    timed = [name for name in timed if name == dated or not split[name][0].iloc[0]]
    if timed:
        names, seconds = [*names, timed[0]], split[timed[0]][1]
    elif "hour" in parts:
        names += [parts[part][0] for part in ("hour", "minute") if part in parts]
        minutes = parts["minute"][1] if "minute" in parts else np.zeros(1)
        # Where minutes run up to 60, both they and the hours name the end of an interval.
        seconds = 3600 * (parts["hour"][1] - (minutes.max() == 60)) + 60 * minutes
    elif readings:
        seconds = np.zeros(len(readings[0]))
    else:
        return None
    if (
        readings
        and not timed
        and pd.MultiIndex.from_arrays([readings[0], seconds]).duplicated().mean() > _SHARED
    ):
        # Several rows share each hour, so their order within the day says more than the hour does.
        seconds = np.zeros(len(seconds))
    has_dates = bool(readings)
    if not has_dates:
        days = np.r_[0, np.cumsum(np.diff(seconds) < -3600)]
        readings = [np.datetime64("2001-01-01") + days]
    return Stamps(names, readings, seconds, has_dates)


def _texts(cells: Array) -> pd.Series | None:
    """A column of times as text, with any date in digits spelt out. None for any other column."""
    if is_time(cells[0]):
        texts = pd.Series(list(map(str, cells)), dtype=object)
    elif re.fullmatch(r"(19|20)(\d\d){2,6}(\.0)?", str(cells[0])):
        numbers = as_numbers(cells, ".")
        if np.ptp(numbers) == 0 or not (numbers % 1 == 0).all():
            return None
        texts = pd.Series(numbers.astype(np.int64).astype(str), dtype=object)
        form = "%Y%m%d"[: 6 if len(texts[0]) > 6 else 4]
        dates = pd.to_datetime(texts.str[:8], format=form, errors="coerce")
        if dates.isna().any() or texts.str.len().nunique() > 1:
            return None
    else:
        return None
    return texts.str.replace(_DIGITS, _spelt_out, regex=True) if _DIGITS.match(texts[0]) else texts


def _spelt_out(digits: re.Match[str]) -> str:
    year, month, day, hour, minute, second = digits.groups()
    time = f" {hour}:{minute or '00'}:{second or '00'}" if hour else ""
    return f"{year}-{month}-{day or '01'}{time}"


def _split(name: str, texts: pd.Series) -> tuple[pd.Series, Array]:
    """Each row's date as text, which may be empty, and its time of day in seconds."""
    found = texts.str.extract(_TIME_OF_DAY)
    hours, minutes, seconds = (found[k].astype(float).fillna(0).to_numpy() for k in range(3))
    half = found[3].astype(object).fillna("").str.lower().to_numpy()
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "p"))
    dates = texts.str.replace(_TIME_OF_DAY, " ", regex=True).str.lower()
    if not _FIELD.search(dates.iloc[0]):
        dates = pd.Series([""] * len(texts))
        _refuse_any(name, texts, found[0].isna().to_numpy())
    _refuse_any(name, texts, (minutes >= 60) | ((hours > 24) & bool(dates.iloc[0])))
    return dates, 3600 * hours + 60 * minutes + seconds


def _readings(name: str, texts: pd.Series, dates: pd.Series) -> list[Array]:
    codes, distinct = pd.factorize(dates)
    fields = [_FIELD.findall(text)[:3] for text in distinct]
    orders = ["ymd", "dmy", "mdy"] if len(fields[0]) == 3 else ["ym", "my", "md", "dm"]
    readings = [_dates(_in_order(fields, order))[codes] for order in orders]
    _refuse_any(name, texts, min(map(np.isnat, readings), key=np.sum))
    return [reading for reading in readings if not np.isnat(reading).any()]


def _in_order(fields: Sequence[Sequence[str]], order: str) -> dict[str, Array]:
    """NaN for a field that cannot be what this order takes it for."""
    parts = {"y": "year", "m": "month", "d": "day"}
    return {
        parts[letter]: np.array(
            [_value(row[k], letter) if len(row) == len(order) else np.nan for row in fields]
        )
        for k, letter in enumerate(order)
    }


def _value(field: str, letter: str) -> float:
    if field.isdigit():
        return int(field) if len(field) in ((2, 4) if letter == "y" else (1, 2)) else np.nan
    if letter != "m":
        return np.nan
    if field[0] == "q":
        return 3 * int(field[1]) - 2
    return next(k for k, names in enumerate(_MONTHS, 1) if field in names)


def _dates(parts: Mapping[str, Array]) -> Array:
    """NaT where there is no such date. With no year given, a new one begins with each January."""
    ones = np.ones(len(next(iter(parts.values()))))
    month, day = parts.get("month", ones), parts.get("day", ones)
    is_leap = ((month == 2) & (day == 29)).any()
    year = parts.get("year", 2001 - is_leap + np.r_[0, np.cumsum(np.diff(month) < -6)])
    year = np.where(year < 100, _FIRST_YEAR + (year - _FIRST_YEAR) % 100, year)
    table = pd.DataFrame({"year": year, "month": month, "day": day})
    dates = pd.to_datetime(table.fillna(0), errors="coerce").to_numpy("datetime64[D]")
    return dates if "month" in parts else dates + (parts["day of year"] - 1).astype(int)


def _parts(columns: Mapping[str, Array]) -> dict[str, tuple[str, Array]]:
    """The column that holds each part of a date or a time, and its values."""
    parts: dict[str, tuple[str, Array]] = {}
    for name, cells in columns.items():
        word = re.sub(r"[\[(].*|#", "", name).strip().lower()
        for part, headings in _HEADINGS.items():
            if part not in parts and re.fullmatch(headings, word):
                values = _as_part(cells, part)
                if values is not None:
                    parts[part] = name, values
                    break
    if "day" in parts and "month" not in parts:
        name, days = parts.pop("day")
        if "year" in parts or (np.diff(days) >= 0).all():
            parts.setdefault("day of year", (name, days))
    if "day" not in parts and "day of year" not in parts:
        in_a_row = dict(_parts_in_a_row(columns))
        parts = in_a_row if "day" in in_a_row else parts
    if "hour" in parts and "month" not in parts and "day of year" not in parts:
        hours = parts["hour"][1]
        if not any(is_time(cells[0]) for cells in columns.values()) and (np.diff(hours) > 0).all():
            del parts["hour"]  # It counts the rows.
    return parts


def _parts_in_a_row(columns: Mapping[str, Array]) -> Iterator[tuple[str, tuple[str, Array]]]:
    names = list(columns)
    years = (k for k, name in enumerate(names) if _within(columns[name][:1], "year") is not None)
    dated = names[next(years, len(names)) :]
    so_far: list[Array] = []
    for part, name in zip(list(_RANGES)[:5], dated, strict=False):
        values = _within(columns[name], part)
        is_needed = len(so_far) < 3 or pd.MultiIndex.from_arrays(so_far).has_duplicates
        if values is None or not is_needed:
            return
        so_far.append(values)
        yield part, (name, values)


def _as_part(cells: Array, part: str) -> Array | None:
    if part == "month" and isinstance(cells[0], str) and cells[0].isalpha():
        found = [_FIELD.match(str(cell).lower()) for cell in cells]
        cells = np.array([_value(each[0], "m") if each else np.nan for each in found], float)
    numbers = as_numbers(cells, ".")
    if part == "year" and (numbers < 100).all():
        return numbers
    if part == "hour" and 100 <= numbers.max() <= 2400 and (numbers % 100 < 60).all():
        return numbers // 100 + numbers % 100 / 60
    return _within(numbers, part)


def _within(cells: Array, part: str) -> Array | None:
    numbers, (low, high) = as_numbers(cells, "."), _RANGES[part]
    return numbers if ((low <= numbers) & (numbers <= high) & (numbers % 1 == 0)).all() else None


def _refuse_any(name: str, texts: pd.Series, unreadable: Array) -> None:
    if unreadable.any():
        raise InputError(
            f"The column {name!r} holds {texts[unreadable].iloc[0]!r}, which cannot be read as a "
            "time like the others. Correct it, or name another column with time=. With time=False "
            "the rows are cut as they come, so any gap shifts the periods after it."
        )
