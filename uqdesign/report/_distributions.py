"""Plots of distributions: a validation's outputs, a propagation, and the inputs."""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtr

from uqdesign.criteria import NO_SPREAD, Claim, Failure, Marks, Weighted
from uqdesign.postoptimal.validation import Validation, kept_column
from uqdesign.report._bands import draw_bands, profiles_among, with_members
from uqdesign.report._stages import stage_panels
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
from uqdesign.support import Array, among, figure, percentage
from uqdesign.uncertainty import Inputs, Scenarios, Uncertainty, samples_that_fit

# The most bars in a histogram.
_BINS = 60
# However many outputs are limited, or parameters vary, no more get a panel.
_MOST_OF_A_KIND = 12


class _Drawn(NamedTuple):
    """A limit as it shows on its output's distribution."""

    marks: Marks
    tail_label: str
    failure: Failure | None
    """What the validation counted as past the limit, if that is on a probability."""

    @property
    def is_on_a_probability(self) -> bool:
        return self.failure is not None


def validation_panels(validation: Validation, names: list[str]) -> list[Panel]:
    """By default the outputs under a limit come first, and the objective last.

    An output with a numerical index is shown as bands.
    """
    problem = validation.solution.problem
    limits = validation.solution.task.limits
    # A limit on operability alone has no distribution to show.
    limited = [limit.output for limit in limits if limit.failure(0.0) != Failure()]
    samples = validation.samples.head(validation.examination.estimator.count)
    profiles = profiles_among(samples.columns if names else problem.outputs)
    names = with_members(names, samples.columns)
    whole = {member: name for name, members in profiles.items() for member in members.values()}
    outputs = [whole.get(name, name) for name in problem.outputs]
    ordered = list(dict.fromkeys([*limited, *outputs]))
    varying = [name for name in ordered if name in profiles or varies(validation, name)]
    ordered = varying or list(problem.all_inputs.names)
    most = np.clip(len(set(limited)), MOST_PANELS, _MOST_OF_A_KIND)

    operated = samples[samples["status"] == "optimal"]
    weights = validation.examination.estimator.weights
    weights = np.ones(len(operated)) if weights is None else weights

    def panel(name: str) -> Panel:
        if name in profiles:
            return partial(draw_bands, name, profiles[name], operated, weights)
        return partial(_validated_output, validation, kept_column(validation, name))

    over_the_stages = [] if names else stage_panels(validation.solution, operated, weights)
    return [*map(panel, names or ordered[:most]), *over_the_stages]


def varies(validation: Validation, output: str) -> bool:
    values = validation.examination.estimator.values(output)
    return not (len(values) and is_constant(values, NO_SPREAD))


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
        data = inputs.fitted_to if isinstance(inputs, Uncertainty) else None
        if data is None or not np.ptp(values):
            axes.hist(values, _edges(values, None, []).tolist(), density=True, color=SKY)
        else:
            _fit_over_data(cast(Uncertainty, inputs), data[name], axes)

    evenly_spaced = varying[:: max(len(varying) // _MOST_OF_A_KIND, 1)][:_MOST_OF_A_KIND]
    return [partial(panel, name) for name in names or evenly_spaced]


def _fit_over_data(inputs: Uncertainty, data: pd.Series, axes: Axes) -> None:
    name = str(data.name)
    marginal = inputs.marginals[name]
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
        title = f"{len(points):,} points, sized by weight"
        if points.weights.min() < 0:
            title += " (negative in red)"
        axes.set(xlabel=first, ylabel=second or "weight", title=title)

    return [panel]


def _validated_output(validation: Validation, name: str, axes: Axes) -> None:
    solution = validation.solution
    estimator = validation.examination.estimator
    axes.set(xlabel=name, ylabel="probability density")
    values = estimator.values(name)
    finite = np.isfinite(values)
    if not finite.any():
        say(axes, f"No sample has a value of {name}.")
        return
    weights = np.ones(len(values)) if estimator.weights is None else estimator.weights
    values, weights = values[finite], weights[finite] / weights[finite].sum()
    verdicts = []
    drawn = []
    claims = validation.examination.verdicts.claims
    for limit, claim, row in zip(
        solution.task.limits, claims, validation.criteria.itertuples(), strict=False
    ):
        if limit.output == name:
            verdicts.append(f"{row.Index}: {row.verdict}")
            marks = limit.measure.marks(limit.bound, Weighted(values, weights))
            label = _tail_label(claim, row.value)
            drawn.append(_Drawn(marks, label, claim.failure))
    axes.set_title("; ".join(verdicts) or f"Distribution of {name}")
    if is_constant(values, NO_SPREAD):
        axes.axvline(values[0], color=BLUE, linewidth=3, label=f"constant at {figure(values[0])}")
        axes.set_xlim(np.array([-0.1, 0.1]) * (abs(values[0]) or 1) + values[0])
    else:
        edges = _edges(
            values, weights, [each.marks.line for each in drawn if each.marks.line is not None]
        )
        binned = values
        for each in drawn:
            binned = _on_the_side_where_counted(binned, each)
        density = np.histogram(binned, edges, weights=weights)[0] / np.diff(edges)
        axes.stairs(
            density,
            edges,
            fill=True,
            color=SKY,
            label="scenarios" if isinstance(validation.inputs, Scenarios) else "Monte Carlo",
        )
        # A tail that misses a limit goes on top.
        for each in sorted(drawn, key=lambda each: each.is_on_a_probability):
            _shade_tail(axes, each, edges, density)
        _curves(
            axes,
            GramCharlier(*moments(*solution.at_points(name).given_operation())),
            np.linspace(edges[0], edges[-1], 400),
        )
        _, high = axes.get_ylim()
        axes.set_ylim(0, min(high, 2.5 * density.max()) * 1.15)
        axes.locator_params(axis="x", nbins=6)
    for each in drawn:
        _mark_limit(axes, each, float(weights @ values))


def _tail_label(claim: Claim, value: float) -> str:
    if claim.failure is None:
        return f"tail, with mean {figure(value, 4)}"
    return f"past the limit: {percentage(value if claim.side > 0 else 1 - value)}"


def _on_the_side_where_counted(values: Array, drawn: _Drawn) -> Array:
    """Move the samples that operation holds on a limit out of the tail that breaks it.

    Round-off leaves them on either side, but they meet the limit.
    """
    line, _, tail = drawn.marks
    if drawn.failure is None or line is None or tail is None:
        return values
    low, high = tail
    held = (low <= values) & (values <= high) & ~drawn.failure.occurs(values)
    inside = np.nextafter(line, np.inf if line == high else -np.inf)
    return np.where(held, inside, values)


def _edges(values: Array, weights: Array | None, marks: list[float]) -> Array:
    """Bins over all but the furthest thousandth. A limit within them falls on an edge."""
    low, high = (quantile(values, q, weights) for q in (0.0005, 0.9995))
    if not low < high:
        low, high = values.min(), values.max()
    width = (high - low) / np.clip(len(values) ** 0.5, 12, _BINS) or 1.0
    origin = next((mark for mark in marks if low < mark < high), low - width / 2)
    return origin + width * np.arange(
        np.floor((low - origin) / width), (high - origin) / width + 1.001
    )


def _shade_tail(axes: Axes, drawn: _Drawn, edges: Array, density: Array) -> None:
    if drawn.marks.tail is not None:
        low, high = drawn.marks.tail
        middles = (edges[1:] + edges[:-1]) / 2
        colour = VERMILION if drawn.is_on_a_probability else PURPLE
        shaded = np.where((low < middles) & (middles < high), density, 0.0)
        axes.stairs(shaded, edges, fill=True, color=colour, label=drawn.tail_label)


def _mark_limit(axes: Axes, drawn: _Drawn, mean: float) -> None:
    line, half_width, tail = drawn.marks
    if half_width is not None:
        ends = mean - half_width, mean + half_width
        axes.axvspan(*ends, color=ORANGE, alpha=0.25, zorder=0, label="mean ± allowed std")
    if line is None:
        return
    style = "-." if tail is None else ":"
    if drawn.is_on_a_probability:
        style = "-"
    low, high = axes.get_xlim()
    # A distant limit would squeeze the distribution into a line.
    near = 2 * low - high < line < 2 * high - low
    label = f"limit {line:.12g}" if near else f"limit {line:.12g}, off the scale"
    axes.axvline(line, color="black", linestyle=style, linewidth=1.2, label=label)
    if not near:
        axes.set_xlim(low, high)


def _curves(axes: Axes, series: GramCharlier, x: Array) -> None:
    if series.std > 1e-3 * np.ptp(x):
        density = series.pdf(x)
        style: dict[str, Any] = {"label": "Gram–Charlier"}
        if not series.is_valid:
            style = {"label": "Gram–Charlier (not valid here)", "linestyle": ":"}
        axes.plot(x, np.where(density < 0, np.nan, density), color=BLUE, **style)
        axes.plot(
            x, GramCharlier(series.mean, series.std, 0).pdf(x), "--", color=GREY, label="normal"
        )


def _series(series: GramCharlier, name: str, axes: Axes) -> None:
    axes.set(xlabel=name, ylabel="probability density")
    if series.std > 0:
        _curves(axes, series, series.mean + series.std * np.linspace(-4.5, 4.5, 400))
    else:
        say(axes, f"{name} has a mean of {figure(series.mean)}, and no spread to show.")
