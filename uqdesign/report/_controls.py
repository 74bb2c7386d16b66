"""How the plant is run: the range of each operating variable, and what it follows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from uqdesign.model import Variable
from uqdesign.postoptimal.validation import Validation
from uqdesign.report._bands import draw_bands, profiles_among
from uqdesign.report._style import BLUE, GREY, Panel
from uqdesign.statistics import is_constant, quantile
from uqdesign.support import Array

# The most rows in the table, and the most plots of each kind.
_MOST_ROWS, _MOST_PLOTS = 40, 6
# In per cent: a variable that is at a bound this often gets no plot.
_ALWAYS = 99
# So many samples are enough to find what a variable follows, and to draw it.
_MOST_DOTS = 600
# From this many, the markers are small, so that they do not hide each other.
_MANY_DOTS = 300
# Relative to a variable's size: a smaller range, or distance from a bound, is the solver's noise.
_NOISE = 1e-5
# Correlations are compared to this many decimals, so that round-off does not break a tie.
_TIE_DECIMALS = 9


class Controls(NamedTuple):
    table: pd.DataFrame
    panels: list[Panel]
    left_out: int


def operated_cases(validation: Validation, names: list[str]) -> tuple[pd.DataFrame, Array]:
    """The validation's samples or, if it did not keep these columns, the solution's points."""
    solution, estimator = validation.solution, validation.examination.estimator
    samples = validation.samples.head(estimator.count)
    samples = samples[samples["status"] == "optimal"]
    if len(samples) and set(names) <= set(samples.columns):
        weights = np.ones(len(samples)) if estimator.weights is None else estimator.weights
    else:
        samples = solution.policy[solution.operated]
        weights = solution.points.weights[solution.operated]
    return samples, weights / (weights.sum() or 1.0)


def controls_of(validation: Validation) -> Controls:
    """A row for each variable that a law or the optimiser sets. A profile has one for all of it."""
    solution, problem = validation.solution, validation.solution.problem
    model = solution.task.model
    variables = {v.name: v for v in model.operating if not v.internal}
    variables |= {law.control.name: law.control for law in model.laws}
    staged = [name for stage in problem.stages for name in stage.decide]
    names = [*problem.controls, *staged, *solution.adapting]
    names = [name for name in dict.fromkeys(names) if name in variables]
    cases, weights = operated_cases(validation, names)
    if cases.empty:
        return Controls(pd.DataFrame(), [], 0)
    profiles = profiles_among(names)
    whole = {member: name for name, members in profiles.items() for member in members.values()}
    listed = list(dict.fromkeys(whole.get(name, name) for name in names))
    rows, against, bands = {}, [], []
    for name in listed[:_MOST_ROWS]:
        members = list(profiles[name].values()) if name in profiles else [name]
        values = cases[members].to_numpy(float)
        rows[name] = _row(values, weights, [variables[member] for member in members])
        rows[name]["follows"] = ""
        if is_constant(values.ravel(), _NOISE) or _is_at_a_bound(rows[name]):
            continue
        if name in profiles:
            bands.append(partial(draw_bands, name, profiles[name], cases, weights))
        else:
            rows[name]["follows"] = driver = driver_of(name, list(problem.inputs.names), cases)
            against.append(partial(_with_bounds, variables[name], driver, cases))
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")
    if rows and not table["follows"].any():
        table = table.drop(columns="follows")
    panels: list[Panel] = [*against[:_MOST_PLOTS], *bands[:_MOST_PLOTS]]
    return Controls(table, panels, len(listed) - len(rows))


def _row(values: Array, weights: Array, variables: list[Variable]) -> dict[str, Any]:
    """`values` has a column for each of the variables."""
    each = np.repeat(weights / len(variables), len(variables))
    near = _NOISE * (np.abs(values).max() or 1.0)
    flat = np.where(np.abs(values) < near, 0.0, values).ravel()
    levels = {"5 %": 0.05, "median": 0.5, "95 %": 0.95}
    spread = {label: quantile(flat, q, each) for label, q in levels.items()}
    row = {"least": flat.min(), **spread, "most": flat.max()}
    at_lower = values <= np.array([v.lower for v in variables]) + near
    at_upper = values >= np.array([v.upper for v in variables]) - near
    shares = {"% at lower bound": at_lower, "% at upper bound": at_upper}
    rounded = {label: float(f"{value:.4g}") for label, value in row.items()}
    return {**rounded, **{k: round(100 * float(each @ x.ravel()), 1) for k, x in shares.items()}}


def _is_at_a_bound(row: dict[str, Any]) -> bool:
    """So nearly always that its few other values would show no pattern."""
    return max(row["% at lower bound"], row["% at upper bound"]) >= _ALWAYS


def driver_of(name: str, parameters: list[str], cases: pd.DataFrame) -> str:
    """The parameter that it follows most closely, by rank correlation."""
    cases = _some_of(cases)
    ranks = cases[parameters].rank().to_numpy() - (len(cases) + 1) / 2
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), np.finfo(float).tiny)
    closeness = np.abs(cases[name].rank().fillna(0).to_numpy() @ ranks).round(_TIE_DECIMALS)
    return parameters[closeness.argmax()]


def draw_against(name: str, driver: str, cases: pd.DataFrame, axes: Axes) -> None:
    cases = _some_of(cases)
    size = 22 if len(cases) < _MANY_DOTS else 8
    axes.scatter(cases[driver], cases[name], size, BLUE, alpha=0.7, linewidths=0)
    axes.set(xlabel=driver, ylabel=name, title=f"{name} against {driver}")


def _with_bounds(variable: Variable, driver: str, cases: pd.DataFrame, axes: Axes) -> None:
    draw_against(variable.name, driver, cases, axes)
    low, high = axes.get_ylim()
    for side, bound, style in (("lower", variable.lower, ":"), ("upper", variable.upper, "--")):
        if low <= bound <= high:
            axes.axhline(bound, color=GREY, linestyle=style, linewidth=1, label=f"{side} bound")


def _some_of(cases: pd.DataFrame) -> pd.DataFrame:
    return cases if len(cases) <= _MOST_DOTS else cases.sample(_MOST_DOTS, random_state=0)
