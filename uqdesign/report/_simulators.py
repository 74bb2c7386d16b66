"""Plots of a design through a simulator: how the study went, and how good its surrogate is."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from uqdesign.problem import SimulatedPlan, Solution
from uqdesign.report._style import BLUE, GREY, SKY, VERMILION, Panel, series_styles

# The outputs whose forecasts get a panel each.
_MOST_OUTPUTS = 4
# The first rounds can be far out, so the axis shows only this many of the last regrets about it.
_REGRETS_SHOWN = 30
# An axis whose ends are this ratio apart is logarithmic.
_WIDE = 20
_CHOSEN: dict[str, Any] = {"marker": "*", "color": VERMILION, "ms": 12, "ls": "", "label": "chosen"}


def study_panels(solution: Solution) -> list[Panel]:
    """There are none for a Pyomo model."""
    plan = solution.record.plan
    if not isinstance(plan, SimulatedPlan):
        return []
    panels: list[Panel] = [partial(_convergence, plan.history)]
    if len(plan.landscape):
        panels.append(partial(_design_space, solution, plan.landscape))
    # Of a classifier, only the side is a forecast.
    fitted = [name for name, fit in plan.fits.items() if not fit.is_a_classifier]
    outputs = [name for name in fitted if (plan.forecasts["output"] == name).any()][:_MOST_OUTPUTS]
    return panels + [partial(_forecasts, plan.forecasts, name) for name in outputs]


def _convergence(history: pd.DataFrame, axes: Axes) -> None:
    runs, objective, regret = history["runs"], history["objective"], history["regret"]
    band = objective - regret, objective + regret
    axes.fill_between(runs, *band, color=SKY, alpha=0.5, linewidth=0, label="± expected regret")
    axes.plot(runs, objective, "o-", color=BLUE, markersize=4, label="best design")
    reach = max(_REGRETS_SHOWN * regret.iloc[-1], 1.2 * np.ptp(objective.iloc[len(runs) // 4 :]))
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, objective.iloc[-1] - reach), min(high, objective.iloc[-1] + reach))
    axes.set(xlabel="runs", ylabel="expected objective", title="How the design converged")


def _forecasts(forecasts: pd.DataFrame, name: str, axes: Axes) -> None:
    rows = forecasts[forecasts["output"] == name]
    half = len(rows) // 2
    for part, colour, label in (
        (rows[:half], SKY, "earlier runs"),
        (rows[half:], BLUE, "later runs"),
    ):
        axes.scatter(part["real"], part["forecast"], 16, colour, linewidths=0, label=label)
    ends = rows["real"].min(), rows["real"].max()
    axes.plot(ends, ends, color=GREY, linewidth=1)
    reach = np.ptp(ends) or 1.0
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, ends[0] - reach), min(high, ends[1] + reach))
    axes.set(xlabel=f"{name} in the real run", ylabel="forecast before the run")
    axes.set_title(f"The surrogate of {name}")


def _design_space(solution: Solution, landscape: pd.DataFrame, axes: Axes) -> None:
    split = landscape.columns.get_loc("(objective)")
    names, margins = list(landscape.columns[:split]), landscape.iloc[:, split + 1 :]
    limiting = [k for k in range(margins.shape[1]) if margins.iloc[:, k].min() < 0]
    misses = margins.min(axis=1).fillna(0.0) < 0
    objective = landscape["(objective)"]
    for name, set_scale in zip(names, (axes.set_xscale, axes.set_yscale), strict=False):
        if landscape[name].max() > _WIDE * landscape[name].min() > 0:
            set_scale("log")
    if len(names) == 1:
        x = landscape[names[0]]
        axes.plot(x, objective, color=BLUE)
        height = axes.get_xaxis_transform()
        axes.fill_between(x, 0, 1, misses, color="0.85", transform=height, label="misses a limit")
        axes.plot(solution.design[names[0]], solution.objective, **_CHOSEN)
        axes.set(xlabel=names[0], ylabel="expected objective", title="The design space")
        return
    side = round(len(landscape) ** 0.5)
    x, y, z = (np.reshape(each, (side, side)) for each in (*map(landscape.get, names), objective))
    levels = np.unique(np.quantile(z, np.linspace(0.05, 0.95, 7)))
    if len(levels) > 1:
        contours = axes.contour(x, y, z, levels, colors=GREY, linewidths=0.6)
        axes.clabel(contours, fmt="%.4g", fontsize=7)
    if misses.any():
        least = np.reshape(margins.min(axis=1), x.shape)
        axes.contourf(x, y, least, [least.min(), 0], colors="0.88", zorder=0)
        axes.fill([], [], color="0.88", label="misses a limit")
    for k, style in zip(limiting[:_MOST_OUTPUTS], series_styles(), strict=False):
        margin = np.reshape(margins.iloc[:, k], x.shape)
        if margin.max() > 0:
            axes.contour(x, y, margin, [0], colors=style["color"], linewidths=1.6)
            axes.plot([], [], color=style["color"], label=margins.columns[k])
    axes.plot(*solution.design[names], **_CHOSEN, clip_on=False)
    axes.set(xlabel=names[0], ylabel=names[1], title="The design space, by the surrogate")
