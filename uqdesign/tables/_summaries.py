"""Rows that sum up the others: by their labels, or by their arithmetic."""

import re
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, warn

# Words for a total, in several languages. A row with such a label is never taken as a case.
_TOTAL_WORDS = (
    r"(grand |sub-? ?)?(totals?|totaal|totale|sum|summe|suma|somme|gesamt)|合计|合計|итого"
)
# Words for a mean, which may also name a case.
_MEAN_WORDS = r"mean|averages?|avg|mittel(wert)?|durchschnitt|moyenne|promedio|gemiddelde|平均"
# Words for other statistics, which may also name a case.
_OTHER_WORDS = (
    r"(min|max)(imum|imo|ima)?|median|count|variance|range|s\.?d|std?\.? ?dev\w*(\.[sp])?|std|"
    r"standard deviation|standardabweichung"
)
# A summary's label: one of those words, perhaps with a period before it or a few words after it.
_SUMMARY = re.compile(
    r"((annual|yearly|monthly|weekly|daily|overall|column|\d+) )?"
    rf"({_TOTAL_WORDS}|{_MEAN_WORDS}|{_OTHER_WORDS})"
    r"(\W*|\W+.{1,25})",
    re.IGNORECASE,
)
# Fewer rows than this can agree with a statistic by design, as "low, high, average" do.
_FEWEST_ROWS = 5
# A block of summaries has a row for each statistic, so it is seldom longer than this.
_LONGEST_BLOCK = 8
# An unlabelled row is a summary if a row of data would agree this rarely with the statistics.
_SURE_CHANCE = 1e-3
# Up to this chance it may be a summary, so it is kept with a warning.
_LIKELY_CHANCE = 1e-2
# This many of a column's other labels are enough to show whether they are all numbered.
_LABELS_CHECKED = 50
# The relative round-off allowed between a spreadsheet's statistic and ours.
_ROUND_OFF = 1e-9
# A row that is suspect already may miss a statistic by this many standard deviations.
_LOOSE_TOLERANCE = 0.01
# It need agree in only this share of the columns, since a summary may skip or mix some.
_LOOSE_SHARE = 0.5
# A column whose skewness is below this is symmetric but for round-off.
_LEAST_SKEWNESS = 1e-9


class _Statistic(IntEnum):
    """The rows of the array that `_statistics` returns."""

    SUM = 0
    MEAN = 1
    SAMPLE_STD = 2
    POPULATION_STD = 3
    MIN = 4
    MAX = 5


class _Label(NamedTuple):
    """A label that names a summary."""

    text: str
    stands_out: bool
    """Whether the other labels in its column all have digits, as dates and case numbers do."""


def names_a_summary(cell: object) -> bool:
    return isinstance(cell, str) and bool(_SUMMARY.fullmatch(cell))


def summary_rows(
    values: Array, texts: Mapping[str, Array], rows: pd.Index, spaced: Array, where: str
) -> list[int]:
    """Return the positions of the rows that are totals or statistics of the others.

    Rows with a label such as "Total" are judged first, and then the last rows by their arithmetic
    alone. `texts` has the columns that are not numbers, and `spaced` marks the rows that follow an
    empty one.
    """
    labels = _summary_labels(texts)
    rest = np.delete(values, list(labels), axis=0)
    found = [k for k in labels if _is_summary(k, labels, values, rest, f"Row {rows[k]} of {where}")]
    kept = np.delete(np.arange(len(values)), found)

    # The rows' names are in the first column of text whose upper half has no empty cell.
    names = None
    for cells in texts.values():
        if pd.notna(cells[: len(cells) // 2 + 1]).all():
            names = cells[kept]
            break

    size, sure = _unlabelled_block(values[kept], names, spaced[kept])
    if size:
        block = kept[-size:].tolist()
        span = f"Row {rows[block[0]]}"
        if size > 1:
            span += f" to row {rows[block[-1]]}"
        if sure:
            found += block
            outcome = "It was passed over."
        else:
            outcome = "It was taken as data: remove it if it is none."
        warn(f"{span} of {where} holds totals or statistics of the rows above. {outcome}")
    return sorted(found)


def _unlabelled_block(values: Array, names: Array | None, spaced: Array) -> tuple[int, bool]:
    """Return how many of the last rows look like summaries, and whether that is sure.

    The longest block is tried first. A block is set apart if its rows are the only ones without
    names or, in a table without names, if it follows the only empty row.
    """
    for size in range(min(_LONGEST_BLOCK, len(values) - 2), 0, -1):
        start = len(values) - size
        enough_above = start >= _FEWEST_ROWS
        if names is None:
            set_apart = enough_above and np.flatnonzero(spaced).tolist() == [start]
        else:
            set_apart = np.array_equal(pd.isna(names), np.arange(len(names)) >= start)
        if set_apart or (enough_above and _may_sum_up(values[-1, :1], values[:start, :1])):
            chance = _chance(values[start:], values[:start], loosely=set_apart)
            threshold = _LIKELY_CHANCE if names is None else _SURE_CHANCE
            if chance < threshold:
                sure = set_apart or (chance < _SURE_CHANCE and names is None)
                return size, sure
    return 0, False


def _summary_labels(texts: Mapping[str, Array]) -> dict[int, _Label]:
    """Return the labels that name a summary, by the positions of their rows."""
    columns = list(texts.values())
    found: dict[int, _Label] = {}
    for place, cells in enumerate(columns):
        starts_with_letter = np.char.isalpha(cells.astype("U1"))
        words = set(filter(names_a_summary, set(cells[starts_with_letter])))
        if not words:
            continue
        rows = [k for k, cell in enumerate(cells.tolist()) if cell in words]
        # In a table that is not tiny, a word in most rows is a category.
        if 2 * len(rows) > len(cells) > _LONGEST_BLOCK + 2:
            continue
        others = np.delete(cells, rows)[:_LABELS_CHECKED]
        stands_out = len(others) > 0 and all(re.search(r"\d", str(cell)) for cell in others)
        for k in rows:
            # After other text in its row, any word but a total is a remark.
            starts_the_row = all(earlier[k] is None for earlier in columns[:place])
            if starts_the_row or _is_one_of(_TOTAL_WORDS, cells[k]):
                found.setdefault(k, _Label(cells[k], stands_out))
    return found


def _is_one_of(words: str, label: str) -> bool:
    """Whether the label is one of these words, with nothing after it but punctuation."""
    return bool(re.fullmatch(rf"({words})\W*", label, re.IGNORECASE))


def _is_summary(k: int, labels: Mapping[int, _Label], values: Array, rest: Array, row: str) -> bool:
    """Whether row k, which is labelled like a summary, is one. In doubt, refuse it or warn.

    `rest` has the values of the rows without such a label, and `row` names row k in messages.
    """
    label, stands_out = labels[k]
    is_total = _is_one_of(_TOTAL_WORDS, label)
    is_mean = _is_one_of(_MEAN_WORDS, label)
    at_the_bottom = all(j in labels for j in range(k, len(values)))
    at_the_top = all(j in labels for j in range(k))
    at_an_end = at_the_bottom or at_the_top
    # It may sum up the whole table or, as a subtotal, the rows since the last summary.
    section_start = max((j + 1 for j in labels if j < k and j + 1 not in labels), default=0)
    agrees = any(
        len(part) > 1 and _chance(values[[k]], part, loosely=True) == 0
        for part in (rest, values[section_start:k])
    )
    enough_rows = len(rest) >= _FEWEST_ROWS

    if agrees and is_total:
        return True
    if enough_rows and agrees and (at_an_end or stands_out):
        return True
    if enough_rows and at_an_end and stands_out:
        return True
    doubt = f"{row} is labelled {label!r}, so it looks like a summary of the others"
    if is_total or (is_mean and enough_rows and k == len(values) - 1):
        raise InputError(f"{doubt}. Remove it, or rename it if it is a case.")
    if agrees and at_an_end and len(rest) > 2:
        warn(f"{doubt}. It was taken as a case.")
    return False


def _statistics(rest: Array) -> Array:
    """Return the statistics of each column, a row for each `_Statistic`."""
    return np.array(
        [
            np.nansum(rest, axis=0),
            np.nanmean(rest, axis=0),
            np.nanstd(rest, axis=0, ddof=1),
            np.nanstd(rest, axis=0),
            np.nanmin(rest, axis=0),
            np.nanmax(rest, axis=0),
        ]
    )


def _may_sum_up(cell: Array, column: Array) -> bool:
    """Whether the cell could be a statistic of its column. This saves testing every column."""
    if np.isnan(cell).any() or np.isfinite(column).sum() < 2:
        return True
    statistics = _statistics(column)
    slack = _rounding(cell) + _ROUND_OFF * np.abs(cell)
    is_constant = not statistics[_Statistic.SAMPLE_STD, 0]
    return is_constant or bool((np.abs(statistics - cell) <= slack).any())


def _chance(block: Array, rest: Array, loosely: bool) -> float:
    """Estimate the probability that rows of data would match statistics of `rest` as `block` does.

    It is one if some row of the block matches no statistic. Otherwise it is the product, over the
    block's cells, of the chance that a value of that column falls as close to the cell.
    `loosely` is for rows that are suspect already: a rough match is then enough, and gives zero.
    """
    usable = np.isfinite(rest).sum(axis=0) > 1
    block = block[:, usable]
    rest = rest[:, usable]
    statistics = _statistics(rest)
    mean = statistics[_Statistic.MEAN]
    std = statistics[_Statistic.SAMPLE_STD]
    varying = std > 0
    if not varying.any():
        return 1.0

    tolerance = _LOOSE_TOLERANCE if loosely else 0.0
    least_share = _LOOSE_SHARE if loosely else 1.0
    chance = 1.0
    matched: set[int] = set()
    for row in block:
        filled = varying & np.isfinite(row)
        if not filled.any():
            return 1.0
        cells = row[filled]
        slack = _rounding(cells) + _ROUND_OFF * np.abs(cells) + tolerance * std[filled]
        close = np.abs(statistics[:, filled] - cells) <= slack
        # A row of totals often has the mean where a sum would be senseless.
        if close[_Statistic.SUM].any():
            close[_Statistic.SUM] |= close[_Statistic.MEAN]
        fitting = close.mean(axis=1) >= least_share
        if not fitting.any():
            return 1.0
        statistic = int(fitting.argmax())
        matched.add(statistic)

        share_as_close = (np.abs(rest[:, filled] - cells) <= slack).mean(axis=0)
        spread = np.maximum(std[filled], np.abs(row - mean)[filled])
        chance *= float(np.prod(np.clip(np.maximum(share_as_close, slack / spread), 0, 1)))
        # The centre point of a symmetric plan of runs equals their mean, and is no summary.
        skew = np.abs(np.nanmean((rest - mean) ** 3, axis=0))[filled] / std[filled] ** 3
        if statistic == _Statistic.MEAN and len(block) == 1 and (skew < _LEAST_SKEWNESS).all():
            chance = max(chance, _SURE_CHANCE)
    if loosely:
        return 0.0
    repeats_a_statistic = len(matched) < len(block)
    # The last corner of a grid of runs holds every maximum, or every minimum.
    may_be_a_corner = matched in ({_Statistic.MIN}, {_Statistic.MAX})
    if repeats_a_statistic or may_be_a_corner:
        return 1.0
    return chance


def _rounding(values: Array) -> Array:
    """Return half a unit of each value's last decimal, or zero if it has ten decimals or more."""
    scaled = values * 10.0 ** np.arange(10)[:, None]
    whole = np.abs(scaled - scaled.round()) <= 1e-13 * np.abs(scaled)
    return np.where(whole.any(axis=0), 0.5 * 10.0 ** -whole.argmax(axis=0), 0.0)
