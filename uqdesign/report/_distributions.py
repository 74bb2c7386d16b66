"""Plots of distributions: a validation's outputs, a propagation, and the inputs."""

from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtr

from uqdesign.criteria import NO_SPREAD, Marks, Weighted
from uqdesign.design import basis_of, limits_of, predicted
from uqdesign.postoptimal.validation import Validation, evidence_of, kept_column
from uqdesign.report._style import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Panel,
    say,
)
from uqdesign.responses import Propagation
from uqdesign.rules import Points
from uqdesign.statistics import GramCharlier, is_constant, moments, quantile
from uqdesign.support import Array, among, figure
from uqdesign.uncertainty import Inputs, Scenarios, Uncertainty, data_of, samples_that_fit

_BINS = 60


def validation_panels(validation: Validation, names: list[str]) -> list[Panel]:
    """By default the outputs under a limit come first, and the objective last."""
    problem = validation.solution.problem
    limited = [limit.output for limit in limits_of(problem) if not limit.on_operability]
    ordered = list(dict.fromkeys([*limited, *problem.outputs])) or list(problem.all_inputs.names)
    chosen = [kept_column(validation, name) for name in names] or ordered[
        : np.clip(len(set(limited)), MOST_PANELS, 12)
    ]
    return [partial(_validated_output, validation, name) for name in chosen]


def propagation_panels(found: Propagation, names: list[str]) -> list[Panel]:
    def panel(axes: Axes) -> None:
        _series(GramCharlier(found.mean, found.std, found.skewness), found.response.name, axes)
        axes.plot(
            found.values[:2000], np.zeros(len(found.values[:2000])), "|", color=GREY, label="points"
        )
        axes.set_title(f"From the moments on {found.rule!r}")

    return [panel]


def series_panels(series: GramCharlier, names: list[str]) -> list[Panel]:
    return [partial(_series, series, names[0] if names else "output")]


def input_panels(inputs: Inputs, names: list[str]) -> list[Panel]:
    among(names, inputs.names, "There is no uncertain parameter")
    samples = inputs.sample(min(20_000, samples_that_fit(inputs)))

    varying = list(inputs.std.index[inputs.std != 0]) or inputs.names

    def panel(name: str, axes: Axes) -> None:
        values = samples[name].to_numpy()
        axes.set(xlabel=name, ylabel="probability density")
        if (data := data_of(inputs)) is None or not np.ptp(values):
            axes.hist(values, _edges(values, None, []).tolist(), density=True, color=SKY)
        else:
            _fit_over_data(cast(Uncertainty, inputs), data[name], axes)

    return [partial(panel, name) for name in names or varying[:: max(len(varying) // 12, 1)][:12]]


def _fit_over_data(inputs: Uncertainty, data: pd.Series, axes: Axes) -> None:
    marginal = inputs.marginals[name := str(data.name)]
    edges = _edges(data.to_numpy(), None, [])
    axes.hist(data, edges.tolist(), density=True, color=SKY, label=f"data, {len(data):,} rows")
    # A curve for a smooth fit, and the data's own bins for one that may have atoms.
    tails = marginal.from_scores(np.array([-2.8, 2.8]))
    family = cast(pd.DataFrame, inputs.fit).at[name, "family"]
    if family != "empirical":
        edges = np.linspace(min(edges[0], tails[0]), max(edges[-1], tails[1]), 200)
    with np.errstate(all="ignore"):
        below = ndtr(marginal.to_scores(np.clip(edges, *marginal.support)))
    density = np.diff(below * (edges >= marginal.support[0])) / np.diff(edges)
    axes.plot((edges[1:] + edges[:-1]) / 2, density, color=VERMILION, label=f"fit: {family}")


def point_panels(points: Points, names: list[str]) -> list[Panel]:
    among(names, points.values.columns, "There is no uncertain parameter")

    def panel(axes: Axes) -> None:
        first, second = [*(names or points.values.columns), None][:2]
        heights = points.weights if second is None else points.values[second]
        areas = 4 + 80 * np.abs(points.weights) / np.abs(points.weights).max() / np.log10(
            9 + len(points)
        )
        axes.scatter(
            points.values[first], heights, areas, np.where(points.weights < 0, VERMILION, BLUE)
        )
        axes.set(
            xlabel=first,
            ylabel=second or "weight",
            title=f"{len(points):,} points, sized by weight"
            + " (negative in red)" * bool(points.weights.min() < 0),
        )

    return [panel]


def _validated_output(validation: Validation, name: str, axes: Axes) -> None:
    solution, evidence = validation.solution, evidence_of(validation)
    axes.set(xlabel=name, ylabel="probability density")
    values = evidence.values(name)
    finite = np.isfinite(values)
    if not finite.any():
        say(axes, f"No sample has a value of {name}.")
        return
    weights = np.ones(len(values)) if evidence.weights is None else evidence.weights
    values, weights = values[finite], weights[finite] / weights[finite].sum()
    rows = zip(basis_of(solution).limits, validation.criteria.itertuples(), strict=False)
    judged = [(limit, row) for limit, row in rows if limit.output == name]
    axes.set_title(
        "; ".join(f"{row.Index}: {row.verdict}" for _, row in judged) or f"Distribution of {name}"
    )
    marks = [limit.marks(Weighted(values, weights), row.value) for limit, row in judged]
    if is_constant(values, NO_SPREAD):
        axes.axvline(values[0], color=BLUE, linewidth=3, label=f"constant at {figure(values[0])}")
        axes.set_xlim(np.array([-0.1, 0.1]) * (abs(values[0]) or 1) + values[0])
    else:
        edges = _edges(values, weights, [mark.line for mark in marks if mark.line is not None])
        density = np.histogram(values, edges, weights=weights)[0] / np.diff(edges)
        axes.stairs(
            density,
            edges,
            fill=True,
            color=SKY,
            label="scenarios" if isinstance(validation.inputs, Scenarios) else "Monte Carlo",
        )
        for mark in sorted(marks, key=lambda mark: mark.tail_is_a_miss):
            _shade_tail(axes, mark, edges, density)
        _curves(
            axes,
            GramCharlier(*moments(*predicted(solution, name))),
            np.linspace(edges[0], edges[-1], 400),
        )
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, -0.2 * density.max()), min(high, 2.5 * density.max()) * 1.15)
        axes.locator_params(axis="x", nbins=6)
    for mark in marks:
        _mark_limit(axes, mark, float(weights @ values))


def _edges(values: Array, weights: Array | None, marks: list[float]) -> Array:
    """Bins over all but the furthest thousandth. A limit within them falls on an edge."""
    low, high = (quantile(values, q, weights) for q in (0.0005, 0.9995))
    low, high = (low, high) if low < high else (values.min(), values.max())
    width = (high - low) / np.clip(len(values) ** 0.5, 12, _BINS) or 1.0
    origin = next((mark for mark in marks if low < mark < high), low - width / 2)
    return origin + width * np.arange(
        np.floor((low - origin) / width), (high - origin) / width + 1.001
    )


def _shade_tail(axes: Axes, mark: Marks, edges: Array, density: Array) -> None:
    if mark.tail is not None:
        middles, (low, high) = (edges[1:] + edges[:-1]) / 2, mark.tail
        colour = VERMILION if mark.tail_is_a_miss else PURPLE
        shaded = density * (low < middles) * (middles < high)
        axes.stairs(shaded, edges, fill=True, color=colour, label=mark.label)


def _mark_limit(axes: Axes, mark: Marks, mean: float) -> None:
    if mark.half_width is not None:
        ends = mean - mark.half_width, mean + mark.half_width
        axes.axvspan(*ends, color=ORANGE, alpha=0.25, zorder=0, label=mark.label)
    if mark.line is not None:
        low, high = axes.get_xlim()
        # A distant limit would squeeze the distribution into a line.
        near = 2 * low - high < mark.line < 2 * high - low
        label = f"limit {mark.line:.12g}" + ", off the scale" * (not near)
        axes.axvline(
            mark.line, color="black", linestyle=mark.line_style, linewidth=1.2, label=label
        )
        if not near:
            axes.set_xlim(low, high)


def _curves(axes: Axes, series: GramCharlier, x: Array) -> None:
    if series.std > 1e-3 * np.ptp(x):
        axes.plot(x, series.pdf(x), color=BLUE, label="Gram–Charlier")
        axes.plot(
            x, GramCharlier(series.mean, series.std, 0).pdf(x), "--", color=GREY, label="normal"
        )


def _series(series: GramCharlier, name: str, axes: Axes) -> None:
    axes.set(xlabel=name, ylabel="probability density")
    if series.std > 0:
        _curves(axes, series, series.mean + series.std * np.linspace(-4.5, 4.5, 400))
    else:
        say(axes, f"{name} has a mean of {figure(series.mean)}, and no spread to show.")
