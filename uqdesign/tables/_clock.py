"""Reads a record's column of times, as its wall clock showed them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, among
from uqdesign.tables._cells import as_number, is_time

# Dated times are kept in seconds.
_DAY = 86_400.0
# Headings under which a column of rising numbers is taken to count time.
_COUNTS_TIME = re.compile(r"(t|time|timestamp|hour|hours|hr|step|period|date)\b.*", re.IGNORECASE)
# A time without a date. Some loggers write the two in separate columns.
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d*)?)?( ?[ap]m)?", re.IGNORECASE)
# A time zone after a time. It is cut off, since periods follow the local wall clock.
_ZONE = r"(?<=\d:\d\d)(\.\d+)? ?(Z|UTC|[A-Z]{2,3}T|[+-]\d\d(:?\d\d)?)$"
# Formats that are tried besides ISO 8601 and those that pandas guesses.
_EXTRA_FORMATS = (
    "%Y%m%d:%H%M",
    "%Y%m%dT%H%M",
    "%d.%m.%y %H:%M",
    "%d/%m/%y %H:%M",
    "%m/%d/%y %H:%M",
)
# A step longer than this many seconds is rounded to whole minutes, since a logger's seconds drift.
_LONGEST_UNROUNDED_STEP = 240
# An interval this many times the lower quartile of the intervals spans a gap, and is not a step.
_GAP_RATIO = 1.5


class Clock(NamedTuple):
    """The time of each row of a record, and the usual `step` from one row to the next."""

    name: str
    times: Array
    """In seconds from 1970 where it `is_dated`, and otherwise in the column's own unit."""
    step: float
    is_dated: bool

    def date(self, steps: float) -> pd.Timestamp:
        """Return the date that lies this many steps after the earliest row."""
        return pd.Timestamp(round(self.times.min() + steps * self.step), unit="s")

    def label(self, steps: float) -> str:
        """Return the time that lies this many steps after the earliest row, as text."""
        if not self.is_dated:
            return f"{self.times.min() + steps * self.step:.10g}"
        return self.date(steps).strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")

    def starts_mid_day(self, period: int) -> bool:
        """Whether periods of whole days would start more than a step after midnight."""
        in_days = self.is_dated and self.step < _DAY and period * self.step % _DAY == 0
        return in_days and self.times.min() % _DAY > self.step


def clock_of(columns: Mapping[str, Array], name: str | None) -> Clock | None:
    """Return the clock in the named column, or else in the first that holds dates or counts time.

    Return None if no column is named and none is found.
    """
    if name is not None:
        among([name], columns, "There is no column of times named")
    candidates = list(columns) if name is None else [name]
    of_day = [n for n, cells in columns.items() if _TIME_OF_DAY.fullmatch(str(cells[0]))]
    dates = [n for n in candidates if is_time(columns[n][0]) and n not in of_day]
    if dates:
        texts = pd.Series(list(map(str, columns[dates[0]])))
        if of_day and _are_dates_alone(texts):
            times_of_day = list(map(str, columns[of_day[0]]))
            texts = texts.str.removesuffix(" 00:00:00") + " " + times_of_day
        return _dated(dates[0], _seconds(dates[0], texts))

    counters = [name] if name else [n for n in columns if _COUNTS_TIME.fullmatch(n)]
    for counter in counters:
        numbers = np.array([as_number(cell, ".") for cell in columns[counter]], float)
        if np.isfinite(numbers).all() and (np.diff(numbers) > 0).all():
            return Clock(counter, numbers, _usual_step(numbers), is_dated=False)
    if name:
        raise InputError(f"The column {name!r} holds neither dates nor numbers that rise.")
    return None


def _are_dates_alone(texts: pd.Series) -> bool:
    """Whether no row has a time of day, other than the midnight that a spreadsheet adds."""
    return bool((texts.str.contains("00:00:00") | ~texts.str.contains(":")).all())


def _dated(name: str, seconds: Array) -> Clock:
    """Return the clock for these times, which are in seconds from 1970."""
    step = _usual_step(seconds)
    if 28 * _DAY <= step <= 366 * _DAY:
        # Months and years differ in length, so such a record is evenly spaced only in months.
        months = seconds.astype("datetime64[s]").astype("datetime64[M]").astype(float)
        return Clock(name, months, _usual_step(months), is_dated=False)

    if step == _DAY:
        days, counts = np.unique(seconds, return_counts=True)
        rows_a_day = int(pd.Series(counts).mode().max())
        if rows_a_day > 1:
            # Each date stands on several rows, which are spread evenly over that day. A short
            # first day is taken to start late. A day with too many rows repeats its last time.
            places = pd.Series(seconds).groupby(seconds).cumcount().to_numpy()
            late_start = np.where(seconds == days[0], rows_a_day - counts[0], 0)
            places = np.clip(places + late_start, 0, rows_a_day - 1)
            times = seconds + places * _DAY / rows_a_day
            return Clock(name, times, _DAY / rows_a_day, is_dated=True)

    if step > _LONGEST_UNROUNDED_STEP:
        step = round(step / 60) * 60.0
    return Clock(name, seconds, step, is_dated=True)


def _usual_step(times: Array) -> float:
    """Return the median interval between the times, leaving out those that span a gap."""
    steps = np.diff(np.unique(times))
    if not len(steps):
        return 1.0
    regular = steps[steps < _GAP_RATIO * np.quantile(steps, 0.25)]
    return float(np.median(regular))


def _seconds(name: str, texts: pd.Series) -> Array:
    """Return the times in seconds from 1970.

    Several formats may fit every row, as day-first and month-first can. The one under which time
    jumps least from row to row is taken.
    """
    texts = texts.str.replace(_ZONE, "", regex=True)
    texts = texts.str.replace(r"(?<=:\d\d)\.\d+$", "", regex=True)  # Fractions of a second.
    # 24:00 is read as 00:00, and a day is added afterwards.
    ends_the_day = texts.str.contains(r"[ T]24:00").to_numpy()
    texts = texts.str.replace(r"(?<=[ T])24:00", "00:00", regex=True)

    formats = dict.fromkeys(["ISO8601", *_guessed_formats(texts.iloc[0]), *_EXTRA_FORMATS])
    readings = [pd.to_datetime(texts, format=form, errors="coerce") for form in formats]
    fullest = min(readings, key=lambda dates: dates.isna().sum())
    if fullest.isna().any():
        raise InputError(
            f"The column {name!r} holds {texts[fullest.isna()].iloc[0]!r}, which cannot be read as "
            "a time like the others. Correct it, or pass time=False to cut by rows alone."
        )
    complete = [dates for dates in readings if dates.notna().all()]
    found = [
        dates.to_numpy("datetime64[s]").astype(float) + _DAY * ends_the_day for dates in complete
    ]
    return min(found, key=lambda seconds: np.abs(np.diff(seconds)).sum())


def _guessed_formats(text: str) -> list[str]:
    """Return pandas' guesses at the format of this time: month first, and then day first."""
    from pandas.tseries.api import guess_datetime_format

    # pandas warns if a date contradicts the order that it is given. So a day past the 12th is
    # replaced with 11, which fits either order.
    example = re.sub(
        r"(?<![\d:])(1[3-9]|2\d|3[01])(?=[-/.]\d{1,2}[-/.]\d{4}|[-/.]\d{4})", "11", text
    )
    starts_with_year = bool(re.match(r"\d{4}", example))
    may_start_with_day = not starts_with_year and bool(re.match(r"\d+[-/.]\d", example))
    guesses = [
        guess_datetime_format(example, dayfirst=False),
        guess_datetime_format(example, dayfirst=may_start_with_day),
    ]
    return [guess for guess in guesses if guess]
