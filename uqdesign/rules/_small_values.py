"""Gauss nodes in a skewed, positive parameter follow its long tail, and neglect its small values.

For a function that is steepest there, such as a reciprocal, they converge slowly or never.
"""

from collections.abc import Mapping

import numpy as np

from uqdesign.rules._rule import Cubature, Points, Rule
from uqdesign.statistics import is_constant, moments
from uqdesign.support import Array, listing, warn
from uqdesign.uncertainty import Inputs, Marginal, Uncertainty, score_grid

# Nodes neglect the small values if they miss this share of the reciprocal's standard deviation.
_SPREAD_TOLERANCE = 0.03
# A function is steep at the small values if its slope there is this many times that at the large.
_STEEP_SLOPE_RATIO = 1.5
# It must also change between the two lowest nodes by this share of its standard deviation.
_LEAST_CHANGE = 1e-2
# An output that varies by less than this share of its size shows only a solver's tolerance.
_SOLVER_NOISE = 1e-6
# The test function x⁻ᵖ may grow by a factor of e to this power, from the mean to the least value.
# Beyond that, a few tiny values would carry all its variance.
_MOST_LOG_GROWTH = 2.5
# Keeps a divisor from being zero, and changes nothing else.
_TINY = 1e-300


def warn_of_small_values(
    rule: Rule, points: Points, inputs: Inputs, found: Mapping[str, Array]
) -> None:
    """Warn if an output is steepest at a parameter's small values, where the rule has few nodes.

    Only parameters that are positive and unbounded are checked. `found` has the values of some
    outputs at the points.
    """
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
    """Whether the nodes understate the spread of the parameter's reciprocal, against a fine grid.

    Where values come too close to zero, a root of the reciprocal is used instead.
    """
    scores, shares = score_grid(reach=3.5, size=141)
    values = marginal.from_scores(scores)
    log_range = np.log(marginal.mean / max(values[0], _TINY))
    power = -min(1.0, _MOST_LOG_GROWTH / log_range)
    with np.errstate(all="ignore"):
        on_the_grid = moments(values**power, shares).std
        on_the_nodes = moments(nodes**power, weights).std
    return not on_the_nodes >= (1 - _SPREAD_TOLERANCE) * on_the_grid


def _is_steep(nodes: Array, weights: Array, values: Array) -> bool:
    """Whether the output's mean changes much faster at the lowest nodes than at the highest."""
    levels, level_of = np.unique(nodes, return_inverse=True)
    if len(levels) < 2 or not np.isfinite(values).all() or is_constant(values, _SOLVER_NOISE):
        return False
    shares = np.abs(weights) + _TINY
    level_means = np.bincount(level_of, shares * values) / np.bincount(level_of, shares)
    changes = np.abs(np.diff(level_means))
    matters = changes[0] > _LEAST_CHANGE * moments(values, shares / shares.sum()).std
    slopes = changes / np.diff(levels)
    return bool(matters and slopes[0] > _STEEP_SLOPE_RATIO * slopes[-1])
