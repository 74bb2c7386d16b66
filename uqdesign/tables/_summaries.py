"""Rows that sum up the others: by their labels, or by their arithmetic."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, warn

_TOTAL = r"(grand |sub-? ?)?(totals?|totaal|totale|sum|summe|suma|somme|gesamt)|合计|合計|итого"
_MEAN = r"mean|averages?|avg|mittel(wert)?|durchschnitt|moyenne|promedio|gemiddelde|平均"
_OTHER = (
    r"(min|max)(imum|imo|ima)?|median|count|variance|range|s\.?d|std?\.? ?dev\w*(\.[sp])?|std|"
    r"standard deviation|standardabweichung"
)
_SUMMARY = re.compile(
    rf"((annual|yearly|monthly|weekly|daily|overall|column|\d+) )?({_TOTAL}|{_MEAN}|{_OTHER})"
    r"(\W*|\W+.{1,25})",
    re.IGNORECASE,
)
# Fewer rows than this can agree with a statistic by design, as "low, high, average" do.
_FEWEST, _LONGEST_BLOCK = 5, 8
# An unlabelled row is a summary if chance would agree this rarely. Under the second, it may be one.
_SURE, _LIKELY = 1e-3, 1e-2


def names_a_summary(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_SUMMARY.fullmatch(cell))


def summary_rows(
    values: Array, texts: Mapping[str, Array], rows: pd.Index, spaced: Array, where: str
) -> list[int]:
    """Their positions.

    `texts` has the columns that are not numbers, and `spaced` which rows follow an empty one.
    """
    labels = _labels(texts)
    rest = np.delete(values, list(labels), axis=0)
    found = [k for k in labels if _is_one(k, labels, values, rest, f"Row {rows[k]} of {where}")]
    kept = np.delete(np.arange(len(values)), found)
    names = next((c[kept] for c in texts.values() if pd.notna(c[: len(c) // 2 + 1]).all()), None)
    size, sure = _unlabelled_block(values[kept], names, spaced[kept])
    block = kept[len(kept) - size :].tolist()
    if size:
        span = f"Row {rows[block[0]]}" + f" to row {rows[block[-1]]}" * (size > 1)
        warn(
            f"{span} of {where} holds totals or statistics of the rows above. "
            + ("It was passed over." if sure else "It was taken as data: remove it if it is none.")
        )
    return sorted(found + block * sure)


def _unlabelled_block(values: Array, names: Array | None, spaced: Array) -> tuple[int, bool]:
    """How many of the last rows look like summaries, and whether that is sure."""
    for size in range(min(_LONGEST_BLOCK, len(values) - 2), 0, -1):
        start = len(values) - size
        nameless = names is not None and np.array_equal(
            pd.isna(names), np.arange(len(names)) >= start
        )
        if names is None and start >= _FEWEST:
            nameless = np.flatnonzero(spaced).tolist() == [start]
        if nameless or (start >= _FEWEST and _may_sum_up(values[-1, :1], values[:start, :1])):
            chance = _chance(values[start:], values[:start], loosely=nameless)
            if chance < (_LIKELY if names is None else _SURE):
                return size, nameless or (chance < _SURE and names is None)
    return 0, False


def _labels(texts: Mapping[str, Array]) -> dict[int, tuple[str, bool]]:
    """By position: the label, and whether it stands out from the others in its column."""
    found: dict[int, tuple[str, bool]] = {}
    for place, cells in enumerate(texts.values()):
        words = set(filter(names_a_summary, set(cells[np.char.isalpha(cells.astype("U1"))])))
        rows = [k for k, cell in enumerate(cells.tolist()) if cell in words] if words else []
        # A word in most rows is a category, and one in a later column a remark.
        if 2 * len(rows) > len(cells) > _LONGEST_BLOCK + 2:
            continue
        numbered = bool(rows) and all(re.search(r"\d", str(c)) for c in np.delete(cells, rows)[:50])
        for k in rows:
            first = all(other[k] is None for other in list(texts.values())[:place])
            if first or re.fullmatch(rf"({_TOTAL})\W*", cells[k], re.IGNORECASE):
                found.setdefault(k, (cells[k], numbered and len(cells) > len(rows)))
    return found


def _is_one(
    k: int, labels: Mapping[int, tuple[str, bool]], values: Array, rest: Array, row: str
) -> bool:
    label, stands_out = labels[k]
    total, mean = (
        re.fullmatch(rf"({words})\W*", label, re.IGNORECASE) for words in (_TOTAL, _MEAN)
    )
    at_an_end = all(j in labels for j in range(k, len(values))) or all(
        j in labels for j in range(k)
    )
    start = max((j + 1 for j in labels if j < k and j + 1 not in labels), default=0)
    agrees = any(
        len(part) > 1 and _chance(values[[k]], part, loosely=True) == 0
        for part in (rest, values[start:k])
    )
    many = len(rest) >= _FEWEST
    if (agrees and (total or (many and (at_an_end or stands_out)))) or (
        stands_out and many and at_an_end
    ):
        return True
    doubt = f"{row} is labelled {label!r}, so it looks like a summary of the others"
    if total or (mean and many and k == len(values) - 1):
        raise InputError(f"{doubt}. Remove it, or rename it if it is a case.")
    if agrees and at_an_end and len(rest) > 2:
        warn(f"{doubt}. It was taken as a case.")
    return False


def _statistics(rest: Array) -> Array:
    """A row each: the sum, the mean, the two standard deviations, the least and the greatest."""
    kinds = np.nansum, np.nanmean, partial(np.nanstd, ddof=1), np.nanstd, np.nanmin, np.nanmax
    return np.array([each(rest, axis=0) for each in kinds])


def _may_sum_up(cell: Array, column: Array) -> bool:
    """A quick sieve, on one column."""
    if np.isnan(cell).any() or np.isfinite(column).sum() < 2:
        return True
    statistics, slack = _statistics(column), _rounding(cell) + 1e-9 * np.abs(cell)
    return not statistics[2, 0] or bool((np.abs(statistics - cell) <= slack).any())


def _chance(block: Array, rest: Array, loosely: bool) -> float:
    """That rows of data would agree so well with statistics of the rest. One if they do not.

    `loosely` is for rows that are suspect already: any agreement then gives zero.
    """
    counts = np.isfinite(rest).sum(axis=0)
    block, rest = block[:, counts > 1], rest[:, counts > 1]
    _, mean, std, *_ = statistics = _statistics(rest)
    if not (varying := std > 0).any():
        return 1.0
    chance, kinds = 1.0, set[int]()
    for row in block:
        if not (filled := varying & np.isfinite(row)).any():
            return 1.0
        rounding = _rounding(row[filled])
        slack = rounding + 1e-9 * np.abs(row[filled]) + 0.01 * loosely * std[filled]
        close = np.abs(statistics[:, filled] - row[filled]) <= slack
        # A row of totals often has the mean where a sum would be senseless.
        close[0] |= close[1] & close[0].any()
        fitting = close.mean(axis=1) >= (0.5 if loosely else 1)
        if not fitting.any():
            return 1.0
        kinds.add(kind := int(fitting.argmax()))
        like = (np.abs(rest[:, filled] - row[filled]) <= slack).mean(axis=0)
        spread = np.maximum(std[filled], np.abs(row - mean)[filled])
        chance *= float(np.prod(np.clip(np.maximum(like, slack / spread), 0, 1)))
        # The centre of a symmetric plan of runs is their mean.
        skew = np.abs(np.nanmean((rest - mean) ** 3, axis=0))[filled] / std[filled] ** 3
        if kind == 1 and len(block) == 1 and (skew < 1e-9).all():
            chance = max(chance, _SURE)
    if loosely:
        return 0.0
    # The last corner of a grid holds every maximum.
    return chance if len(kinds) == len(block) and kinds not in ({4}, {5}) else 1.0


def _rounding(values: Array) -> Array:
    """Half a unit of each one's last decimal."""
    scaled = values * 10.0 ** np.arange(10)[:, None]
    whole = np.abs(scaled - scaled.round()) <= 1e-13 * np.abs(scaled)
    return np.where(whole.any(axis=0), 0.5 * 10.0 ** -whole.argmax(axis=0), 0.0)
