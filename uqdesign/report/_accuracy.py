"""Plots of accuracy and sensitivity: rule comparisons, surrogates, indices and estimates."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from uqdesign.postoptimal.studies import OptimalityGap, RuleComparison
from uqdesign.report._style import BLUE, GREY, ORANGE, Panel, name_rows, say, series_styles
from uqdesign.statistics import Estimate
from uqdesign.support import among
from uqdesign.surrogates import SobolIndices, Surrogate

_MOST_BARS = 12


def comparison_panels(comparison: RuleComparison, names: list[str]) -> list[Panel]:
    table = comparison.table
    errors = [name for name in table.columns if name.endswith("_error")]
    among(names, errors, "The comparison has no column")

    def panel(name: str, axes: Axes) -> None:
        kind = name.removesuffix("_error")
        axes.set(
            xlabel="points",
            ylabel=f"{'absolute' if kind == 'skewness' else 'relative'} error of the {kind}",
        )
        if name not in table:
            say(axes, "No rule could be run.")
            return
        rows = table.dropna(subset=name)
        families = rows.groupby(rows.index.str.partition("(").get_level_values(0), sort=False)
        for (family, found), style in zip(families, series_styles(), strict=False):
            found = found.sort_values("points")
            axes.loglog(found["points"], found[name].clip(lower=1e-16), label=family, **style)
        if (floor := comparison.resolution[name]) > 0:
            axes.axhline(floor, color=GREY, linestyle=":", label="the reference's own error")

    return [partial(panel, name) for name in names or errors[:2] or ["objective_error"]]


def surrogate_panels(surrogate: Surrogate, names: list[str]) -> list[Panel]:
    def panel(axes: Axes) -> None:
        true = surrogate.runs[surrogate.column]
        axes.axline((true.mean(), true.mean()), slope=1, color=GREY, linewidth=1, label="exact")
        axes.scatter(true, surrogate.held_out, 16, BLUE, alpha=0.7, linewidths=0, label="runs")
        axes.set(
            xlabel=f"{surrogate.name}, true",
            ylabel=f"{surrogate.name}, predicted without that run",
            title=f"The {surrogate.kind}: error {surrogate.error:.2g} of the std",
        )

    return [panel]


def index_panels(indices: SobolIndices, names: list[str]) -> list[Panel]:
    def panel(axes: Axes) -> None:
        table = indices.by_group.head(_MOST_BARS)
        axes.set(
            xlabel="share of the variance",
            ylabel="parameter",
            title=f"What drives {indices.output}",
        )
        if indices.constant:
            say(axes, f"{indices.output} is constant.")
            return
        kinds = (
            ("total", -0.19, BLUE, "total"),
            ("first", 0.19, ORANGE, "on its own (first order)"),
        )
        for kind, offset, colour, label in kinds:
            halves = table[f"{kind}_high"] - table[kind]
            axes.barh(
                np.arange(len(table)) + offset,
                table[kind],
                0.38,
                xerr=halves,
                color=colour,
                label=label,
            )
        name_rows(axes, table.index)
        axes.set_xlim(left=0)

    return [panel]


def estimate_panels(estimate: Estimate, names: list[str]) -> list[Panel]:
    def panel(axes: Axes) -> None:
        axes.plot([estimate.low, estimate.high], [0, 0], "|-", color=BLUE, label="95 % interval")
        axes.plot(estimate.value, 0, "o", color=BLUE, label="estimate")
        axes.set(xlabel="value", ylabel="estimate", yticks=[], ylim=(-1, 2))
        if isinstance(estimate, OptimalityGap):
            axes.plot(
                estimate.gaps,
                np.full(len(estimate.gaps), 0.5),
                "x",
                color=GREY,
                label="replications",
            )
            axes.set_xlabel("optimality gap")

    return [panel]
