"""Reads a record's column of times, as its wall clock showed them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, among
from uqdesign.tables._cells import as_number, is_time

_DAY = 86_400.0
_COUNTS_TIME = re.compile(r"(t|time|timestamp|hour|hours|hr|step|period|date)\b.*", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d*)?)?( ?[ap]m)?", re.IGNORECASE)
_ZONE = r"(?<=\d:\d\d)(\.\d+)? ?(Z|UTC|[A-Z]{2,3}T|[+-]\d\d(:?\d\d)?)$"
_FORMATS = ("%Y%m%d:%H%M", "%Y%m%dT%H%M", "%d.%m.%y %H:%M", "%d/%m/%y %H:%M", "%m/%d/%y %H:%M")


class Clock(NamedTuple):
    name: str
    times: Array
    """In seconds from 1970 where it `is_dated`, and otherwise in the column's own unit."""
    step: float
    is_dated: bool

    def date(self, steps: float) -> pd.Timestamp:
        return pd.Timestamp(round(self.times.min() + steps * self.step), unit="s")

    def label(self, steps: float) -> str:
        if not self.is_dated:
            return f"{self.times.min() + steps * self.step:.10g}"
        return self.date(steps).strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")

    def starts_mid_day(self, period: int) -> bool:
        """Whether periods of whole days would start more than a step after midnight."""
        in_days = self.is_dated and self.step < _DAY and period * self.step % _DAY == 0
        return in_days and self.times.min() % _DAY > self.step


def clock_of(columns: Mapping[str, Array], name: str | None) -> Clock | None:
    """From the named column, or else the first that holds dates or counts time."""
    if name is not None:
        among([name], columns, "There is no column of times named")
    dated = [n for n, cells in columns.items() if is_time(cells[0]) and name in (None, n)]
    of_day = [n for n, cells in columns.items() if _TIME_OF_DAY.fullmatch(str(cells[0]))]
    if dates := [n for n in dated if n not in of_day]:
        texts = pd.Series(list(map(str, columns[dates[0]])))
        if of_day and (texts.str.contains("00:00:00") | ~texts.str.contains(":")).all():
            texts = texts.str.removesuffix(" 00:00:00") + " " + list(map(str, columns[of_day[0]]))
        return _dated(dates[0], _seconds(dates[0], texts))
    for counter in [name] if name else filter(_COUNTS_TIME.fullmatch, columns):
        numbers = np.array([as_number(cell, ".") for cell in columns[counter]], float)
        if np.isfinite(numbers).all() and (np.diff(numbers) > 0).all():
            return Clock(counter, numbers, _usual_step(numbers), False)
    if name:
        raise InputError(f"The column {name!r} holds neither dates nor numbers that rise.")
    return None


def _dated(name: str, seconds: Array) -> Clock:
    step, (days, counts) = _usual_step(seconds), np.unique(seconds, return_counts=True)
    if 28 * _DAY <= step <= 366 * _DAY:
        months = seconds.astype("datetime64[s]").astype("datetime64[M]").astype(float)
        return Clock(name, months, _usual_step(months), False)
    if step == _DAY and (usual := int(pd.Series(counts).mode().max())) > 1:
        # Dates alone, each on several rows. A day with too many rows repeats its last time.
        places = pd.Series(seconds).groupby(seconds).cumcount().to_numpy()
        late = (usual - counts[0]) * (seconds == days[0])
        return Clock(
            name, seconds + np.clip(places + late, 0, usual - 1) * _DAY / usual, _DAY / usual, True
        )
    # A logger's seconds drift, while its minutes do not.
    return Clock(name, seconds, round(step / 60) * 60.0 if step > 240 else step, True)


def _usual_step(times: Array) -> float:
    steps = np.diff(np.unique(times))
    return float(np.median(steps[steps < 1.5 * np.quantile(steps, 0.25)])) if len(steps) else 1.0


def _seconds(name: str, texts: pd.Series) -> Array:
    """Of the formats that fit every row, the one under which time runs most evenly."""
    from pandas.tseries.api import guess_datetime_format

    texts = texts.str.replace(_ZONE, "", regex=True).str.replace(
        r"(?<=:\d\d)\.\d+$", "", regex=True
    )
    midnight = texts.str.contains(r"[ T]24:00").to_numpy()
    texts = texts.str.replace(r"(?<=[ T])24:00", "00:00", regex=True)
    # The guess warns if a date contradicts the order that it is given, so it sees one that cannot.
    example = re.sub(
        r"(?<![\d:])(1[3-9]|2\d|3[01])(?=[-/.]\d{1,2}[-/.]\d{4}|[-/.]\d{4})", "11", texts.iloc[0]
    )
    guesses = [
        guess_datetime_format(
            example,
            dayfirst=not re.match(r"\d{4}", example)
            and bool(re.match(r"\d+[-/.]\d", example))
            and first,
        )
        for first in (False, True)
    ]
    readings = [
        pd.to_datetime(texts, format=form, errors="coerce")
        for form in dict.fromkeys(["ISO8601", *filter(None, guesses), *_FORMATS])
    ]
    if (fullest := min(readings, key=lambda dates: dates.isna().sum())).isna().any():
        raise InputError(
            f"The column {name!r} holds {texts[fullest.isna()].iloc[0]!r}, which cannot be read as "
            "a time like the others. Correct it, or pass time=False to cut by rows alone."
        )
    found = [
        d.to_numpy("datetime64[s]").astype(float) + _DAY * midnight
        for d in readings
        if d.notna().all()
    ]
    return min(found, key=lambda seconds: np.abs(np.diff(seconds)).sum())
