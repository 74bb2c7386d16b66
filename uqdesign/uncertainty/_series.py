"""Cuts a record into periods, by its clock where it has one."""

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, listing, number, warn
from uqdesign.tables import Clock, Table, clock_of

# Of a step: a logger's jitter.
_JITTER = 0.25
_HOUR = 3600.0
# Clocks go forward in these months, in one hemisphere or the other, and by this hour of the night.
_CHANGE_MONTHS, _LATEST_CHANGE = (3, 4, 9, 10, 11), 4


def cut_into_periods(
    record: Table, period: int, first: int, time: str | bool
) -> tuple[pd.DataFrame, list[str]]:
    """A row a whole period, and what was done to get them. It warns of the same."""
    if not number(first, "first").is_integer():
        raise InputError(f"first must be a whole number, not {first}.")
    clock = None if time is False else clock_of(record.others, None if time is True else str(time))
    values, done = record.values.reset_index(drop=True), list[str]()
    slots = np.arange(len(values)) if clock is None else _slots(clock, done)
    if clock is not None:
        values, slots = _without_clock_changes(values, slots, clock, done)
    periods, places = np.divmod(slots, period)
    rows, distinct = np.bincount(periods), np.bincount(np.unique(slots) // period)
    gaps = np.bincount(periods, values.isna().any(axis=1))
    whole = np.flatnonzero((rows == period) & (distinct == period) & (gaps == 0))
    labels = [k + 1 if clock is None else clock.label(k * period) for k in range(len(rows))]
    if partial := (slots.max() + 1) % period:
        done.append(f"The last period has {partial:,} of its {period:,} rows, and was left out.")
    if broken := [labels[k] for k in np.setdiff1d(np.arange(len(rows) - bool(partial)), whole)]:
        done.append(
            f"{len(broken):,} period{'s' * (len(broken) > 1)} with a gap or a repeated time "
            f"{'were' if broken[1:] else 'was'} left out, starting {listing(broken, 4)}."
        )
    if not len(whole):
        advice = " Fill the gaps, or pass time=False to cut by rows alone." * bool(broken)
        raise InputError(
            f"The record has no whole period of {period:,} rows. {' '.join(done)}{advice}"
        )
    if clock is not None and clock.starts_mid_day(period):
        done.append(f"Each period starts at the time of day of the first row, {labels[0]}.")
    if done:
        warn(" ".join(done))
    kept = np.flatnonzero(np.isin(periods, whole))
    cube = values.to_numpy()[kept[np.lexsort((places[kept], periods[kept]))]].reshape(
        len(whole), period, -1
    )
    names = [f"{name}[{int(first) + k}]" for name in values.columns for k in range(period)]
    index = pd.Index([labels[k] for k in whole], name="period")
    if clock is None and time is True:
        done.append("No column of times was found, so the rows were taken as evenly spaced.")
    return pd.DataFrame(cube.transpose(0, 2, 1).reshape(len(whole), -1), index, names), done


def _slots(clock: Clock, done: list[str]) -> Array:
    """Each row's number of steps from the earliest."""
    steps = (clock.times - clock.times.min()) / clock.step
    if (off := np.abs(steps - steps.round()) > _JITTER).any():
        raise InputError(
            f"The times in {clock.name!r} are not evenly spaced: {clock.label(steps[off][0])} lies "
            "between two steps. Resample the record, or pass time=False to cut by rows alone."
        )
    # Only a clock that is put back may go back, by under an hour.
    if (np.diff(clock.times) <= (-_HOUR if clock.is_dated else 0)).any():
        done.append("The rows were put in order of time.")
    return steps.round().astype(int)


def _without_clock_changes(
    values: pd.DataFrame, slots: Array, clock: Clock, done: list[str]
) -> tuple[pd.DataFrame, Array]:
    """An hour that a clock skips is interpolated, and one that it repeats is averaged."""
    in_an_hour = _HOUR / clock.step
    if not (clock.is_dated and in_an_hour.is_integer()):
        return values, slots
    counts = np.bincount(slots)
    runs = np.split(np.arange(len(counts)), np.flatnonzero(np.diff(counts)) + 1)
    changed = np.zeros(len(counts), bool)
    for run in runs:
        start, copies = clock.date(run[0]), counts[run[0]]
        at_night = start.hour <= _LATEST_CHANGE or start.hour == 23
        if (
            len(run) == in_an_hour
            and copies in (0, 2)
            and at_night
            and start.month in _CHANGE_MONTHS
            and start.day_of_week >= 4
        ):
            changed[run] = True
            what = (
                "the repeated hour was averaged" if copies else "the missing hour was interpolated"
            )
            done.append(f"The clocks changed at {clock.label(run[0])}: {what}.")
    mended = values.groupby(slots).mean().reindex(np.arange(len(counts))).interpolate()[changed]
    kept = ~changed[slots]
    return pd.concat([values[kept], mended]), np.r_[slots[kept], np.flatnonzero(changed)]
