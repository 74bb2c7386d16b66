"""Plots of an indexed quantity, such as a profile in time, as bands about its median."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from uqdesign.report._style import BLUE, SKY, say
from uqdesign.support import Array
from uqdesign.uncertainty import series_names

# Fewer members are better shown one by one.
_FEWEST = 3
# Up to this many are drawn as bars, and more as bands.
_MOST_BARS = 4


def profiles_among(names: Iterable[str]) -> dict[str, dict[float, str]]:
    """For each quantity that runs over a numerical index, its members by that.

    One with further indices has a star in that place, as "flow[north,*]" has.
    """
    indexed = [name for name in names if "[" in name and "*" not in name]
    found: dict[str, dict[float, str]] = {}
    for name, series in zip(indexed, series_names(indexed), strict=True):
        before, star, after = series.partition("*")
        if star:
            index = float(name[len(before) : len(name) - len(after)])
            found.setdefault(series.removesuffix("[*]"), {})[index] = name
    return {
        name: dict(sorted(members.items()))
        for name, members in found.items()
        if len(members) >= _FEWEST
    }


def with_members(names: Iterable[object], columns: Iterable[str]) -> list[str]:
    """An indexed name stands for its profiles or, if it has none, for each of its members."""
    columns = list(columns)
    profiles, found = profiles_among(columns), []
    for name in (str(getattr(each, "name", each)) for each in names):
        stem = f"{name.removesuffix('[*]')}["
        members = [each for each in profiles if f"{each}[".startswith(stem) or each == name]
        found += members or [each for each in columns if each.startswith(stem)] or [name]
    return found


def draw_bands(
    name: str, members: dict[float, str], table: pd.DataFrame, weights: Array, axes: Axes
) -> None:
    """The table has a row for each weight. Rows that have no values are left out."""
    values = table[list(members.values())].to_numpy(float)
    kept = np.isfinite(values).all(axis=1) & (weights > 0)
    axes.set(xlabel=f"index of {name}", ylabel=name, title=f"The range of {name}")
    if not kept.any():
        say(axes, f"No sample has a value of {name}.")
        return
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    lowest, low, median, high, highest = np.quantile(
        values[kept], levels, axis=0, weights=weights[kept], method="inverted_cdf"
    )
    x = list(members)
    if len(x) <= _MOST_BARS:
        # A line between so few members would suggest values that there are not.
        width = 0.5 * np.diff(x).min()
        axes.bar(x, highest - lowest, width, lowest, color=SKY, alpha=0.35, label="9 cases in 10")
        axes.bar(x, high - low, width, low, color=SKY, alpha=0.8, label="half of the cases")
        axes.hlines(median, x - width / 2, x + width / 2, color=BLUE, linewidth=2, label="median")
        axes.use_sticky_edges = False
        axes.set_xticks(x)
        return
    axes.fill_between(x, lowest, highest, color=SKY, alpha=0.35, linewidth=0, label="9 cases in 10")
    axes.fill_between(x, low, high, color=SKY, alpha=0.8, linewidth=0, label="half of the cases")
    axes.plot(x, median, color=BLUE, label="median")
    if all(index.is_integer() for index in x):
        axes.locator_params(axis="x", integer=True)
