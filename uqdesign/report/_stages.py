"""Plots of decisions over the stages."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from uqdesign.problem import Solution
from uqdesign.report._bands import draw_bands
from uqdesign.report._style import MOST_PANELS, Panel
from uqdesign.support import Array


def stage_panels(solution: Solution, table: pd.DataFrame, weights: Array) -> list[Panel]:
    """For each variable that is decided in several stages, its range at each, by this table."""
    series: dict[tuple[str, int], dict[float, str]] = {}
    for number, names in enumerate(
        [solution.design.index, *(s.decide for s in solution.problem.stages)]
    ):
        seen: list[str] = []
        for name in (name for name in names if name in table):
            whole = name.partition("[")[0]
            series.setdefault((whole, seen.count(whole)), {})[float(number)] = name
            seen.append(whole)
    recurring = {key: members for key, members in series.items() if len(members) > 1}

    def panel(whole: str, members: dict[float, str], axes: Axes) -> None:
        draw_bands(whole, members, table, weights, axes)
        first, *_, last = members.values()
        axes.set(xlabel="stage", title=f"{first} to {last}")

    def spread(key: tuple[str, int]) -> bool:
        return bool(table[list(recurring[key].values())].std().max() > 0)

    chosen = sorted(recurring, key=spread, reverse=True)[: 2 * MOST_PANELS]
    return [partial(panel, whole, recurring[whole, k]) for whole, k in chosen]
