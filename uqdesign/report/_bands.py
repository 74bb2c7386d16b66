"""Plots of an indexed quantity, such as a profile in time, as bands about its median."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from uqdesign.report._style import BLUE, SKY, say
from uqdesign.support import Array

_MEMBER = re.compile(r"(.+)\[(-?\d+(?:\.\d+)?)\]")
# Fewer members are better shown one by one.
_FEWEST = 3


def profiles_among(names: Iterable[str]) -> dict[str, dict[float, str]]:
    """For each quantity that has one numerical index, its members by that."""
    found: dict[str, dict[float, str]] = {}
    for member in filter(None, map(_MEMBER.fullmatch, names)):
        found.setdefault(member[1], {})[float(member[2])] = member[0]
    return {
        name: dict(sorted(members.items()))
        for name, members in found.items()
        if len(members) >= _FEWEST
    }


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
    axes.fill_between(x, lowest, highest, color=SKY, alpha=0.35, linewidth=0, label="9 cases in 10")
    axes.fill_between(x, low, high, color=SKY, alpha=0.8, linewidth=0, label="half of the cases")
    axes.plot(x, median, color=BLUE, label="median")
    if all(index.is_integer() for index in x):
        axes.locator_params(axis="x", integer=True)
