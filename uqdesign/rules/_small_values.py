"""Gauss nodes in a skewed, positive parameter follow its long tail, and neglect its small values.

For a function that is steepest there, such as a reciprocal, they converge slowly or never.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from uqdesign.rules._rule import Cubature, Points
from uqdesign.statistics import is_constant, moments
from uqdesign.support import Array, listing, warn
from uqdesign.uncertainty import Inputs, Marginal, Uncertainty, score_grid

# Of the standard deviation of the parameter's reciprocal.
_TOLERANCE = 0.03
# A function is steep at the small values if its slope there is this many times that at the large.
_STEEPER = 1.5


def warn_of_small_values(
    rule: Any, points: Points, inputs: Inputs, found: Mapping[str, Array]
) -> None:
    """`found` has the values of some outputs at the points."""
    if not (isinstance(rule, Cubature) and isinstance(inputs, Uncertainty)):
        return
    for name, marginal in inputs.marginals.items():
        nodes = points.values[name].to_numpy()
        if marginal.support[0] < 0 or marginal.support[1] < np.inf:
            continue
        steep = [output for output, y in found.items() if _is_steep(nodes, points.weights, y)]
        if steep and _neglects(marginal, nodes, points.weights):
            warn(
                f"{rule!r} has too few nodes at the small values of {name!r}, where "
                f"{listing(steep, 3)} changes fastest, so its mean and spread may be far off. "
                "Use Sobol(1024)."
            )


def _neglects(marginal: Marginal, nodes: Array, weights: Array) -> bool:
    scores, shares = score_grid(3.5, 141)
    values = marginal.from_scores(scores)
    # Where the reciprocal has no variance to speak of, a root of it stands in.
    power = -min(1.0, 2.5 / np.log(marginal.mean / max(values[0], 1e-300)))
    with np.errstate(all="ignore"):
        true, found = moments(values**power, shares).std, moments(nodes**power, weights).std
    return not found >= (1 - _TOLERANCE) * true


def _is_steep(nodes: Array, weights: Array, values: Array) -> bool:
    levels, level_of = np.unique(nodes, return_inverse=True)
    if len(levels) < 2 or not np.isfinite(values).all() or is_constant(values, 1e-6):
        return False
    shares = np.abs(weights) + 1e-300
    slopes = np.abs(np.diff(np.bincount(level_of, shares * values) / np.bincount(level_of, shares)))
    matters, slopes = (
        slopes[0] > 1e-2 * moments(values, shares / shares.sum()).std,
        slopes / np.diff(levels),
    )
    return bool(matters and slopes[0] > _STEEPER * slopes[-1])
