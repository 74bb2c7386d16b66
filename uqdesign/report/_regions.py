"""Where a plant can be operated and where it fails, in the parameters that matter most."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from uqdesign.postoptimal.studies import FailureProbability, Flexibility
from uqdesign.report._style import (
    BLUE,
    GREY,
    ORANGE,
    SKY,
    VERMILION,
    Panel,
    name_rows,
    series_styles,
)
from uqdesign.support import among, figure

# The points along each side of a map of operability, where samples are fast.
_GRID = 70
# The same where they are not.
_SLOW_GRID = 14
# The ordinary samples that are drawn for comparison.
_SAMPLES = 500
# With more regions, their bars would be too thin to tell apart.
_MOST_REGIONS = 5
# The parameters that fit on that chart.
_MOST_PARAMETERS = 8


def flexibility_panels(found: Flexibility, names: list[str]) -> list[Panel]:
    inputs = found.solution.problem.all_inputs
    nominal = found.nominal
    among(names, inputs.names, "There is no uncertain parameter")
    critical = found.critical.fillna(nominal)
    samples = inputs.sample(_SAMPLES)
    distance = ((critical - nominal).abs() / samples.std().replace(0, np.inf)).sort_values(
        ascending=False, kind="stable"
    )
    shown = list(dict.fromkeys([*names, *distance.index]))[:2]
    policy = found.solution.operating_policy

    def panel(axes: Axes) -> None:
        size = _GRID if policy.cost.is_fast else _SLOW_GRID
        seen = pd.concat([samples, critical.to_frame().T, nominal.to_frame().T])[shown]
        lines = [
            np.linspace(low - (high - low or 1) / 8, high + (high - low or 1) / 8, size)
            for low, high in zip(seen.min(), seen.max(), strict=True)
        ]
        grid = pd.DataFrame(
            dict(zip(shown, (each.ravel() for each in np.meshgrid(*lines)), strict=True))
        )
        rows = grid.assign(**critical.drop(shown))[list(inputs.names)].to_numpy()
        operable = policy.run(rows, []).operated.reshape(-1, size)
        heights = lines[1] if shown[1:] else np.array([0.0, 1.0])
        shading = operable if shown[1:] else np.tile(operable, (2, 1))
        axes.contourf(
            lines[0], heights, shading, [-1, 0.5, 2], cmap=ListedColormap(["#F6DCCB", "white"])
        )
        axes.fill([], [], color="#F6DCCB", label="not operable")
        for at, marker, colour, area, label in (
            (samples, ".", SKY, 10, "samples"),
            (nominal, "o", BLUE, 36, "nominal"),
            (found.critical, "X", VERMILION, 70, "critical"),
        ):
            y = at[shown[1]] if shown[1:] else 0.5 + 0 * at[shown[0]]
            axes.scatter(at[shown[0]], y, area, colour, marker=marker, linewidths=0, label=label)
        index = figure(found.index, 3) if np.isfinite(found.index) else f"over {found.reach:g}"
        rest = ", with the other parameters at the critical point" if len(inputs.names) > 2 else ""
        axes.set(
            xlabel=shown[0],
            ylabel=shown[1] if shown[1:] else "cases",
            title=f"Flexibility index {index}{rest}",
        )
        if not shown[1:]:
            axes.set_yticks([])

    return [panel]


def failure_panels(found: FailureProbability, names: list[str]) -> list[Panel]:
    inputs = found.inputs
    among(names, inputs.names, "There is no uncertain parameter")
    samples = inputs.sample(_SAMPLES)
    regions = found.regions.head(_MOST_REGIONS)
    points = regions.iloc[:, 2:].set_axis(inputs.names, axis=1)
    offsets = (points - samples.median()) / samples.std().replace(0, np.inf)
    ranked = offsets.abs().mul(regions["share"], axis=0).sum().sort_values(ascending=False)
    order = list(dict.fromkeys([*names, *ranked.index]))

    def where(axes: Axes) -> None:
        title = f"P({found.event}) = {figure(found.value, 2)}"
        axes.set(xlabel=order[0], ylabel=order[1] if order[1:] else "samples", title=title)
        for at, marker, colour, area, label in (
            (samples, ".", SKY, 10, "ordinary samples"),
            (found.failures, ".", ORANGE, 10, "failures"),
            (points, "X", VERMILION, 70, "likeliest failures"),
        ):
            y = at[order[1]] if order[1:] else np.linspace(0, 1, len(at) + 2)[1:-1]
            if len(at):
                axes.scatter(
                    at[order[0]], y, area, colour, marker=marker, linewidths=0, label=label
                )

    def how(axes: Axes) -> None:
        shown = order[:_MOST_PARAMETERS]
        height = 0.8 / len(regions)
        for k, (region, style) in enumerate(zip(regions.index, series_styles(), strict=False)):
            rows = np.arange(len(shown)) - 0.4 + (k + 0.5) * height
            label = f"region {region}: {regions.at[region, 'share']:.0%}"
            axes.barh(rows, offsets.loc[region, shown], height, color=style["color"], label=label)
        name_rows(axes, shown)
        axes.axvline(0, color=GREY, linewidth=1)
        axes.set(xlabel="standard deviations from the median", ylabel="parameter")
        axes.set_title("How it is likeliest to fail")

    return [where, how] if len(regions) else [where]
