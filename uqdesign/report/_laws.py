"""Plots of control laws."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from uqdesign.model import Law, error_in
from uqdesign.problem import Solution
from uqdesign.report._style import BLUE, GREY, SKY, Panel

# With more gains than this, one map of them takes the place of a panel each.
_MOST_LINES = 9
# More of the rule's points would hide the law.
_MOST_DOTS = 1000
# The names that fit along a side of that map.
_MOST_TICKS = 16


def law_panels(solution: Solution) -> list[Panel]:
    """Each control against each of its signals or, where those are many, a map of the gains."""
    pairs = [(law, signal) for law in solution.task.model.laws for signal in law.signals]
    if len(pairs) > _MOST_LINES:
        return [partial(_gains, solution)]
    return [partial(_line, solution, *pair) for pair in pairs]


def _readings(solution: Solution) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Of every signal at the points that are operated, then their means and their spreads."""
    signals = solution.control_laws.columns[1:]
    policy = solution.policy[solution.operated]
    weights = solution.points.weights[solution.operated]
    weights = weights / (weights.sum() or 1.0)
    readings = pd.DataFrame({s: policy[s] + policy.get(error_in(s), 0.0) for s in signals})
    means = readings.T @ weights
    return readings, means, ((readings - means) ** 2).T.dot(weights) ** 0.5


def _line(solution: Solution, law: Law, signal: str, axes: Axes) -> None:
    name = law.control.name
    readings, means, _ = _readings(solution)
    coefficients = solution.control_laws.loc[name]
    intercept, gains = coefficients.iloc[0], coefficients.iloc[1:]
    x = np.linspace(readings[signal].min(), readings[signal].max(), 400)
    wanted = intercept + gains @ means + gains[signal] * (x - means[signal])
    controls = solution.policy[name][solution.operated]
    dots = readings[signal][:_MOST_DOTS], controls[:_MOST_DOTS]
    axes.scatter(*dots, 12, SKY, linewidths=0, label="the rule's points")
    label = "law, other signals at their means" if len(law.signals) > 1 else "law"
    axes.plot(x, np.clip(wanted, law.control.lower, law.control.upper), color=BLUE, label=label)
    for bound in (law.control.lower, law.control.upper):
        if wanted.min() < bound < wanted.max():
            axes.axhline(bound, color=GREY, linestyle=":", linewidth=1)
    measured = ", as measured" if error_in(signal) in solution.policy else ""
    title = f"{name} on {signal}: gain {gains[signal]:.4g}"
    axes.set(xlabel=signal + measured, ylabel=name, title=title)


def _gains(solution: Solution, axes: Axes) -> None:
    effects = solution.control_laws.iloc[:, 1:] * _readings(solution)[2]
    shares = effects.div(effects.abs().max(axis=1), axis=0).where(effects != 0)
    image = axes.imshow(shares, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="gain × spread, over the row's largest")
    for axis, names in ((axes.xaxis, shares.columns), (axes.yaxis, shares.index)):
        step = 1 + (len(names) - 1) // _MOST_TICKS
        axis.set_ticks(range(0, len(names), step), names[::step], parse_math=False)
    axes.tick_params(axis="x", labelrotation=90)
    axes.grid(False)
    axes.set(xlabel="signal", ylabel="control", title="What each control follows")
