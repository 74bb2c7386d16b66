"""Reads a record's column of times, as its wall clock showed them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, among, listing
from uqdesign.tables._cells import as_numbers, is_time
from uqdesign.tables._stamps import Stamps, stamps_in

# Dated times are kept in seconds.
_DAY = 86_400.0
# Headings under which a column of rising numbers is taken to count time.
_COUNTS_TIME = re.compile(
    r"(t|time|timestamp|hour|hours|hr|step|period|date|day|year)\b.*", re.IGNORECASE
)
# A step longer than this many seconds is rounded to whole minutes, since a logger's seconds drift.
_LONGEST_UNROUNDED_STEP = 240
# An interval this many times the lower quartile of the intervals spans a gap, and is not a step.
_GAP_RATIO = 1.5


class Clock(NamedTuple):
    """The time of each row of a record, and the usual `step` from one row to the next."""

    name: str
    times: Array
    step: float
    unit: str
    """Either "s" or "M", for seconds or months from 1970, and empty for the column's own unit."""
    is_typical: bool = False
    """Whether its months come from different years, and were put into one."""
    has_dates: bool = True
    """If not, a new day was begun wherever the time of day fell."""

    @property
    def is_dated(self) -> bool:
        return self.unit == "s"

    def date(self, steps: float) -> pd.Timestamp:
        """Return the date that lies this many steps after the earliest row."""
        return pd.Timestamp(round(self.times.min() + steps * self.step), unit="s")

    def label(self, steps: float) -> str:
        """Return the time that lies this many steps after the earliest row, as text."""
        time = self.times.min() + steps * self.step
        if not self.is_dated:
            return str(np.datetime64(round(time), "M")) if self.unit else f"{time:.10g}"
        if not self.has_dates:
            return self.date(steps).strftime("day %j %H:%M").removesuffix(" 00:00")
        form = "%m-%d %H:%M" if self.is_typical else "%Y-%m-%d %H:%M"
        return self.date(steps).strftime(form).removesuffix(" 00:00")

    def out_of_step(self, period: int) -> str:
        """A sentence, if periods of whole days or years would not begin where those do."""
        start, length = self.times.min(), period * self.step
        if self.unit == "M" and length % 12 == 0 and start % 12:
            return f"Each period starts in the month of the first row, {self.label(0)}."
        if not self.is_dated:
            return ""
        # A record whose times end their intervals runs from one step past midnight to midnight.
        latest = self.step if self.times.max() % _DAY == 0 else np.nextafter(self.step, 0)
        if self.step < _DAY and length % _DAY == 0 and start % _DAY > latest:
            return f"Each period starts at the time of day of the first row, {self.label(0)}."
        last = self.date((self.times.max() - start) // length * period)
        if length == 365 * _DAY and last.day != self.date(0).day:
            return (
                "Leap days make later periods start earlier in the year: the last does so on "
                f"{last:%Y-%m-%d}. To keep them in step, drop 29 February and pass time=False."
            )
        return ""


def clock_of(columns: Mapping[str, Array], named: Sequence[str] = ()) -> Clock | None:
    """Return the clock in the named columns, or else in the first that hold dates or count time.

    Return None if no column is named and none is found.
    """
    among(named, columns, "There is no column of times named")
    own = {name: columns[name] for name in named}
    for looked_at in (own | dict(columns), own) if len(named) < 2 else (own,):
        stamps = stamps_in(looked_at)
        if stamps and (not named or set(named) & set(stamps.names)):
            clocks = [clock for dates in stamps.readings for clock in _clocks(stamps, dates)]
            return min(clocks, key=_unevenness)._replace(has_dates=stamps.has_dates)
        if named and not is_time(columns[named[0]][0]) and _counter(named[0], own[named[0]]):
            break
    for name in named or filter(_COUNTS_TIME.fullmatch, columns):
        if clock := _counter(name, columns[name]):
            return clock
    if named:
        raise InputError(f"The column {listing(named)} holds neither dates nor numbers that rise.")
    return None


def _counter(name: str, cells: Array) -> Clock | None:
    numbers = as_numbers(cells, ".")
    rises = np.isfinite(numbers).all() and (np.diff(numbers) > 0).all()
    if not rises:
        return None
    # From the whole span, so that the rounding of the numbers does not add up.
    steps = (np.diff(numbers) / _usual_step(numbers)).round().sum()
    return Clock(name, numbers, float(np.ptp(numbers) / steps) if steps else 1.0, "")


def _clocks(stamps: Stamps, dates: Array) -> Iterator[Clock]:
    """By these dates as they stand and, if they can be a typical year, as that."""
    name = ", ".join(dict.fromkeys(stamps.names))
    yield _dated(name, _DAY * dates.astype(float) + stamps.seconds)
    months = dates.astype("datetime64[M]")
    of_year, day = months.astype(int) % 12, dates - months
    is_leap = ((of_year == 1) & (day.astype(int) == 28)).any()
    in_one_year = np.datetime64("2000-01" if is_leap else "2001-01") + of_year + day
    has_jumps = (np.abs(np.diff(months.astype(int))) > 10).any()
    is_in_order = (np.diff(in_one_year).astype(int) >= 0).all()
    if has_jumps and is_in_order and len(np.unique(in_one_year)) == len(np.unique(dates)):
        clock = _dated(name, _DAY * in_one_year.astype(float) + stamps.seconds)
        yield clock._replace(is_typical=True)


def _unevenness(clock: Clock) -> tuple[int, float]:
    """How many steps are not the usual one, and then how long the record would be."""
    steps = np.diff(np.sort(clock.times)) / clock.step
    span = np.abs(np.diff(clock.times)).sum() * (1 if clock.is_dated else 30 * _DAY)
    return int(np.count_nonzero(steps.round() != 1)), span


def _dated(name: str, seconds: Array) -> Clock:
    """Return the clock for these times, which are in seconds from 1970."""
    step = _usual_step(seconds)
    if 28 * _DAY <= step <= 366 * _DAY:
        # Months and years differ in length, so such a record is evenly spaced only in months.
        months = seconds.astype("datetime64[s]").astype("datetime64[M]").astype(float)
        return Clock(name, months, _usual_step(months), "M")

    if step == _DAY:
        days, counts = np.unique(seconds, return_counts=True)
        rows_a_day = int(pd.Series(counts).mode().max())
        if rows_a_day > 1:
            # Each date stands on several rows, which are spread evenly over that day. Which rows a
            # day lacks cannot be told, so those of any short day but the last all repeat one time.
            # A day with too many rows repeats its last.
            places = pd.Series(seconds).groupby(seconds).cumcount().to_numpy()
            is_short = np.isin(seconds, days[:-1][counts[:-1] < rows_a_day])
            places = np.where(is_short, 0, places.clip(max=rows_a_day - 1))
            times = seconds + places * _DAY / rows_a_day
            return Clock(name, times, _DAY / rows_a_day, "s")

    if step > _LONGEST_UNROUNDED_STEP:
        step = round(step / 60) * 60.0
    return Clock(name, seconds, step, "s")


def _usual_step(times: Array) -> float:
    """Return the median interval between the times, leaving out those that span a gap."""
    steps = np.diff(np.unique(times))
    if not len(steps):
        return 1.0
    regular = steps[steps < _GAP_RATIO * np.quantile(steps, 0.25)]
    return float(np.median(regular))
