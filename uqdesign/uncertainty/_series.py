"""Cuts a record into periods, by its clock where it has one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, listing, number, warn
from uqdesign.tables import Clock, Table, clock_of

# A time may lie this share of a step off the even grid, since a logger's clock jitters.
_JITTER = 0.25
# Dated times are in seconds, and daylight saving moves a clock by one hour.
_HOUR = 3600.0
# Clocks change for daylight saving in these months, in one hemisphere or the other.
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
# They change at night, from this hour on.
_EARLIEST_CHANGE_HOUR = 23
# They have changed by this hour of the morning.
_LATEST_CHANGE_HOUR = 4
# They change at a weekend, from Friday on. pandas counts Monday as zero.
_EARLIEST_CHANGE_DAY = 4


def cut_into_periods(
    record: Table, period: int, first: int, time: str | Sequence[str] | bool
) -> tuple[pd.DataFrame, list[str]]:
    """Return a table with a row for each complete period, and notes on what was done to get it.

    Whatever was mended or left out is also given as a warning.
    """
    if not number(first, "first").is_integer():
        raise InputError(f"first must be a whole number, not {first}.")
    named = [] if isinstance(time, bool) else [time] if isinstance(time, str) else list(time)
    clock = None if time is False else clock_of(record.others, named)

    # A row's slot is its number of steps from the start of the record.
    notes: list[str] = []
    values = record.values.reset_index(drop=True)
    if clock is None:
        slots = np.arange(len(values))
    else:
        slots = _slots(clock, notes)
        values, slots = _without_clock_changes(values, slots, clock, notes)

    periods, places = np.divmod(slots, period)
    row_counts = np.bincount(periods)
    slot_counts = np.bincount(np.unique(slots) // period)
    gap_counts = np.bincount(periods, values.isna().any(axis=1))
    complete = np.flatnonzero((row_counts == period) & (slot_counts == period) & (gap_counts == 0))
    labels = [k + 1 if clock is None else clock.label(k * period) for k in range(len(row_counts))]

    finished_periods, leftover = divmod(slots.max() + 1, period)
    if leftover:
        notes.append(f"The last period has {leftover:,} of its {period:,} rows, and was left out.")
    broken = [labels[k] for k in np.setdiff1d(np.arange(finished_periods), complete)]
    if broken:
        noun, verb = ("periods", "were") if len(broken) > 1 else ("period", "was")
        notes.append(
            f"{len(broken):,} {noun} with a gap or a repeated time {verb} left out, "
            f"starting {listing(broken, 4)}."
        )
    if not len(complete):
        message = f"The record has no whole period of {period:,} rows. {' '.join(notes)}"
        if broken:
            message += " Fill the gaps, or pass time=False to cut by rows alone."
        raise InputError(message)
    if clock is not None:
        notes += filter(None, [clock.out_of_step(period)])
    if clock is not None and not clock.has_dates:
        notes.append("Only times of day were found, so a gap of whole days would not show.")
    is_unclocked = clock is None and time is True
    if is_unclocked and record.others:
        notes.append(
            f"No column of times was found among {listing(record.others)}, so the rows were cut as "
            "they come, and any gap shifts the periods after it. Name the column with time=, or "
            "pass time=False if there is none."
        )
    if notes:
        warn(" ".join(notes))
    if is_unclocked and not record.others:
        notes.append("No column of times was found, so the rows were taken as evenly spaced.")
    if clock is not None and clock.is_typical:
        notes.append("The months come from different years, and were taken as one typical year.")

    kept = np.flatnonzero(np.isin(periods, complete))
    in_time_order = kept[np.lexsort((places[kept], periods[kept]))]
    by_period = values.to_numpy()[in_time_order].reshape(len(complete), period, -1)
    # A period's row has every step of the first column, then every step of the next, and so on.
    rows = by_period.transpose(0, 2, 1).reshape(len(complete), -1)
    names = [_member(name, int(first) + k) for name in values.columns for k in range(period)]
    index = pd.Index([labels[k] for k in complete], name="period")
    return pd.DataFrame(rows, index, names), notes


def _member(name: str, index: int) -> str:
    """The period's index goes at the star, or else at the end."""
    if name.count("*") > 1:
        raise InputError(f"{name!r} has two stars. Put one only, where the period's index goes.")
    return name.replace("*", str(index)).replace(", ", ",") if "*" in name else f"{name}[{index}]"


def _slots(clock: Clock, notes: list[str]) -> Array:
    """Each row's number of steps from the earliest."""
    steps = (clock.times - clock.times.min()) / clock.step
    off = np.abs(steps - steps.round()) > _JITTER
    if off.any():
        raise InputError(
            f"The times in {clock.name!r} are not evenly spaced: {clock.label(steps[off][0])} lies "
            "between two steps. Resample the record, or pass time=False to cut by rows alone."
        )
    # When a clock is put back, its times go back by under an hour without being out of order.
    backward_step = -_HOUR if clock.is_dated else 0
    if (np.diff(clock.times) <= backward_step).any():
        notes.append("The rows were put in order of time.")
    return steps.round().astype(int)


def _without_clock_changes(
    values: pd.DataFrame, slots: Array, clock: Clock, notes: list[str]
) -> tuple[pd.DataFrame, Array]:
    """Return the values and their slots, with the changes for daylight saving mended.

    A change shows as exactly one hour of slots with no row, or with two rows each, at a time when
    clocks change. A skipped hour is interpolated, and a repeated one is averaged.
    """
    steps_an_hour = _HOUR / clock.step
    if not (clock.is_dated and steps_an_hour.is_integer()):
        return values, slots
    counts = np.bincount(slots)
    runs = np.split(np.arange(len(counts)), np.flatnonzero(np.diff(counts)) + 1)
    changed = np.zeros(len(counts), bool)
    for run in runs:
        start = clock.date(run[0])
        copies = counts[run[0]]
        if len(run) == steps_an_hour and copies in (0, 2) and _clocks_may_change(start):
            changed[run] = True
            if copies:
                what = "the repeated hour was averaged"
            else:
                what = "the missing hour was interpolated"
            notes.append(f"The clocks changed at {clock.label(run[0])}: {what}.")
    by_slot = values.groupby(slots).mean().reindex(np.arange(len(counts)))
    mended = by_slot.interpolate()[changed]
    kept = ~changed[slots]
    return pd.concat([values[kept], mended]), np.r_[slots[kept], np.flatnonzero(changed)]


def _clocks_may_change(date: pd.Timestamp) -> bool:
    at_night = date.hour >= _EARLIEST_CHANGE_HOUR or date.hour <= _LATEST_CHANGE_HOUR
    return at_night and date.month in _CHANGE_MONTHS and date.day_of_week >= _EARLIEST_CHANGE_DAY
