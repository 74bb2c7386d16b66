"""`plot`: the right picture for any result."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uqdesign.errors import InputError
from uqdesign.postoptimal.calibration import Calibration
from uqdesign.postoptimal.studies import (
    Comparison,
    FailureProbability,
    Flexibility,
    RuleComparison,
    Sweep,
    ValueOfInformation,
)
from uqdesign.postoptimal.validation import Validation
from uqdesign.problem import Solution
from uqdesign.report._accuracy import (
    comparison_panels,
    estimate_panels,
    index_panels,
    surrogate_panels,
)
from uqdesign.report._candidates import candidate_panels
from uqdesign.report._designs import (
    calibration_panels,
    information_panels,
    solution_panels,
    sweep_panels,
)
from uqdesign.report._distributions import (
    input_panels,
    point_panels,
    propagation_panels,
    series_panels,
    validation_panels,
)
from uqdesign.report._regions import failure_panels, flexibility_panels
from uqdesign.report._style import PANEL_INCHES, NotebookFigure, Panel, draw, labelled
from uqdesign.responses import Propagation
from uqdesign.rules import Points
from uqdesign.statistics import Estimate, GramCharlier
from uqdesign.support import instance
from uqdesign.surrogates import ShapleyEffects, SobolIndices, Surrogate
from uqdesign.uncertainty import Inputs

# What draws each kind of result. The first kind that matches is used.
_PANELS: dict[type, Callable[[Any, list[str]], list[Panel]]] = {
    Validation: validation_panels,
    Propagation: propagation_panels,
    GramCharlier: series_panels,
    Inputs: input_panels,
    Points: point_panels,
    Solution: solution_panels,
    Comparison: candidate_panels,
    Sweep: sweep_panels,
    Flexibility: flexibility_panels,
    Calibration: calibration_panels,
    ValueOfInformation: information_panels,
    RuleComparison: comparison_panels,
    Surrogate: surrogate_panels,
    SobolIndices: index_panels,
    ShapleyEffects: index_panels,
    FailureProbability: failure_panels,
    Estimate: estimate_panels,
}


def plot(result: object, ax: Any = None, *, show: str | Iterable[str] = ()) -> Figure:
    """Plot any result. No display is needed.

    Args:
        result: A solution, a validation, a comparison, inputs, or any other result.
        ax: Axes to draw on. One gets the result's first panel; several get a panel each.
        show: A name or names: the outputs of a validation, the variables (and a parameter) of a
            solution, the columns of a sweep, or the parameters of inputs. An indexed name shows its
            bands, or each of its members.

    Returns:
        The matplotlib figure. Save it with its `savefig`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> solution = uq.solve(tank.problem, uq.SC51())
        >>> validation = uq.validate(solution, samples=20_000)
        >>> figure = uq.plot(validation, show="x")
        >>> figure.axes[0].get_xlabel()
        'Conversion, x'
    """
    panels = panels_of(result, [show] if isinstance(show, str) else list(show))
    if ax is None:
        most_columns = 2 if len(panels) <= 4 else 3
        columns = min(len(panels), most_columns)
        rows = math.ceil(len(panels) / columns)
        size = columns * PANEL_INCHES[0], rows * PANEL_INCHES[1]
        figure = NotebookFigure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    all_axes = np.ravel(ax).tolist() or [None]
    for axes in all_axes:
        instance(axes, Axes, "ax", "matplotlib axes")
    for panel, axes in zip(panels, all_axes, strict=False):
        draw(panel, axes)
    return all_axes[0].get_figure(root=True)


def panels_of(result: object, names: list[str]) -> list[Panel]:
    for kind, panels in _PANELS.items():
        if isinstance(result, kind):
            problem = getattr(getattr(result, "solution", result), "problem", None)
            drawn = panels(result, names)
            return [labelled(each, problem.labels.in_full) for each in drawn] if problem else drawn
    raise InputError(
        f"plot takes a result, such as a solution or a validation, not {type(result).__name__}."
    )
