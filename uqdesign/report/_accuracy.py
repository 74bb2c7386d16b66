"""Plots of accuracy and sensitivity: rule comparisons, surrogates, indices and estimates."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from uqdesign.postoptimal.studies import OptimalityGap, RuleComparison
from uqdesign.report._style import BLUE, GREY, ORANGE, Panel, name_rows, say, series_styles
from uqdesign.statistics import Estimate
from uqdesign.support import among
from uqdesign.surrogates import ShapleyEffects, SobolIndices, Surrogate

# More parameters than this would not fit a panel with their names.
_MOST_BARS = 12
# A parameter's bars fill this share of its row, which leaves a gap before the next.
_BARS_HEIGHT = 0.76
# A logarithmic axis cannot show zero, so a smaller error is drawn as round-off.
_LEAST_ERROR = 1e-16


def comparison_panels(comparison: RuleComparison, names: list[str]) -> list[Panel]:
    table = comparison.table
    errors = [name for name in table.columns if name.endswith("_error")]
    among(names, errors, "The comparison has no column")

    def panel(name: str, axes: Axes) -> None:
        kind = name.removesuffix("_error")
        scale = "absolute" if kind == "skewness" else "relative"
        axes.set(xlabel="points", ylabel=f"{scale} error of the {kind}")
        if name not in table:
            say(axes, "No rule could be run.")
            return
        rows = table.dropna(subset=name)
        families = rows.groupby(rows.index.str.partition("(").get_level_values(0), sort=False)
        for (family, found), style in zip(families, series_styles(), strict=False):
            found = found.sort_values("points")
            axes.loglog(
                found["points"], found[name].clip(lower=_LEAST_ERROR), label=family, **style
            )
        floor = comparison.resolution[name]
        if floor > 0:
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


def index_panels(indices: SobolIndices | ShapleyEffects, names: list[str]) -> list[Panel]:
    if isinstance(indices, SobolIndices):
        table = indices.by_group.head(_MOST_BARS)
        bars = {
            label: table[[kind, f"{kind}_low", f"{kind}_high"]]
            for kind, label in (("total", "total"), ("first", "on its own (first order)"))
        }
    else:
        table = indices.table.nlargest(_MOST_BARS, "effect")
        bars = {"Shapley effect": table}

    def panel(axes: Axes) -> None:
        title = f"What drives {indices.output}"
        axes.set(xlabel="share of the variance", ylabel="parameter", title=title)
        if indices.constant:
            say(axes, f"{indices.output} is constant.")
            return
        height = _BARS_HEIGHT / len(bars)
        for k, (label, columns) in enumerate(bars.items()):
            share, *ends = columns.to_numpy().T
            rows = np.arange(len(table)) + (k + 0.5) * height - _BARS_HEIGHT / 2
            errors = np.abs(ends - share)
            axes.barh(rows, share, height, xerr=errors, color=(BLUE, ORANGE)[k], label=label)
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
