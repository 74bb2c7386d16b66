"""Plots of designs: a solution's policy, a sweep, a calibration, and what information is worth."""

import itertools
import numbers
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from uqdesign.criteria import AIM
from uqdesign.postoptimal.calibration import Calibration
from uqdesign.postoptimal.studies import Sweep, ValueOfInformation
from uqdesign.problem import Solution
from uqdesign.report._bands import draw_bands, profiles_among, with_members
from uqdesign.report._controls import draw_against, driver_of
from uqdesign.report._laws import law_panels
from uqdesign.report._simulators import study_panels
from uqdesign.report._stages import stage_panels
from uqdesign.report._style import (
    BLUE,
    GREY,
    MOST_PANELS,
    VERMILION,
    Panel,
    name_rows,
    series_styles,
)
from uqdesign.statistics import is_constant
from uqdesign.support import among, figure

# A variable whose relative range is below this shows only the solver's noise, and gets no panel.
_CONSTANT = 1e-5
# An unsolved case has no value, so it is marked this share of the height above the x axis.
_FOOT = 0.04
# A sweep whose values span more than this ratio is easier to read on a logarithmic axis.
_LOG_RATIO = 50
# A margin of more standard errors than this would flatten the others on a linear axis.
_LARGE_MARGIN = 60
# The axis then stays linear only up to this margin, where the aim and the limit lie.
_LINEAR_MARGIN = 10


def solution_panels(solution: Solution, names: list[str]) -> list[Panel]:
    """Each variable against the parameter that it follows most closely, or one that is named.

    Closeness is rank correlation. With no names, a simulator's study and any control laws are shown
    instead. The name of an indexed quantity gives its bands.
    """
    if not names:
        special = study_panels(solution) + law_panels(solution)
        special += stage_panels(solution, solution.policy, solution.points.weights)
        if special:
            return special
    policy = solution.policy
    profiles, names = profiles_among(policy.columns), with_members(names, policy.columns)
    if names and all(name in profiles for name in names):
        weights = solution.points.weights
        return [partial(draw_bands, name, profiles[name], policy, weights) for name in names]
    parameters = list(solution.problem.all_inputs.names)
    names = [solution.operating_policy.column(name) for name in names]
    against = [name for name in names if name in parameters] or parameters
    others = policy.columns[len(parameters) :].tolist()
    varying = (name for name in others if not is_constant(policy[name].to_numpy(), _CONSTANT))
    shown = [name for name in names if name not in parameters]
    if not shown:
        shown = list(itertools.islice(varying, MOST_PANELS))
    if not shown:
        shown = (others or parameters)[:MOST_PANELS]
    return [partial(draw_against, name, driver_of(name, against, policy), policy) for name in shown]


def sweep_panels(sweep: Sweep, names: list[str]) -> list[Panel]:
    table = sweep.table
    columns = [name for name in table.columns if name not in ("status", "message")]
    among(names, columns, "The sweep has no column")
    numeric = all(isinstance(value, numbers.Real) for value in table.index)
    table = table.sort_index() if numeric else table
    x = table.index.to_numpy(float) if numeric else np.arange(len(table))
    unsolved = (table["status"] != "optimal").to_numpy()

    def panel(name: str, axes: Axes) -> None:
        axes.plot(x, table[name], **next(series_styles()))
        if unsolved.any():
            foot = np.full(unsolved.sum(), _FOOT)
            label = " or ".join(table["status"][unsolved].unique())
            axes.plot(
                x[unsolved],
                foot,
                "x",
                color=VERMILION,
                transform=axes.get_xaxis_transform(),
                label=label,
            )
        if not numeric:
            axes.set_xticks(x, list(map(str, table.index)), parse_math=False)
        elif np.nanmax(x) > _LOG_RATIO * np.nanmin(x) > 0:
            axes.set_xscale("log")
        axes.set(
            xlabel=table.index.name, ylabel="expected objective" if name == "objective" else name
        )

    return [partial(panel, name) for name in names or columns[:MOST_PANELS]]


def calibration_panels(calibration: Calibration, names: list[str]) -> list[Panel]:
    history = calibration.history
    if studied := study_panels(calibration.solution):
        return studied

    def margins(axes: Axes) -> None:
        labels = calibration.solution.limits.index
        for k, (label, style) in enumerate(zip(labels, series_styles(), strict=False), 1):
            axes.plot(history[f"margin {k}"], label=label, **style)
        axes.axhline(AIM, color=GREY, linestyle="--", label="aim")
        axes.axhline(0, color="black", linewidth=1, label="on the limit")
        if np.nanmax(np.abs(history.filter(like="margin").to_numpy())) > _LARGE_MARGIN:
            axes.set_yscale("symlog", linthresh=_LINEAR_MARGIN)
        axes.set(
            xlabel="round",
            ylabel="margin, in standard errors",
            title="Calibration",
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    def objective(axes: Axes) -> None:
        axes.plot(history["objective"], **next(series_styles()))
        axes.set(xlabel="round", ylabel="expected objective", title="What it costs")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    return [margins, objective]


def information_panels(found: ValueOfInformation, names: list[str]) -> list[Panel]:
    def panel(axes: Axes) -> None:
        values = found.gains
        bars = axes.barh(range(len(values)), values.where(np.isfinite(values), 0), 0.55, color=BLUE)
        axes.bar_label(
            bars, ["not operable" if np.isinf(v) else figure(v, 4) for v in values], padding=3
        )
        name_rows(axes, values.index)
        axes.margins(x=0.25)
        axes.set(
            xlabel="difference in the expected objective",
            ylabel="measure",
            title="Value of information",
        )

    def experiments(axes: Axes) -> None:
        worth = found.experiments.where(np.isfinite(found.experiments), 0)
        errors = found.experiment_errors.fillna(0)
        bars = axes.barh(range(len(worth)), worth, 0.55, xerr=errors, color=BLUE)
        axes.bar_label(bars, [figure(value, 3) for value in found.experiments], padding=3)
        name_rows(axes, worth.index)
        axes.margins(x=0.25)
        axes.set(xlabel="worth", ylabel="learning", title="Experiments before the design")

    return [experiments, panel] if len(found.experiments) else [panel]
