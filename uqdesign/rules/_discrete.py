"""The rule that lists every value of independent discrete parameters, with its probability."""

import itertools
import math

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.rules._listed import GivenPoints
from uqdesign.rules._rule import Points, Rule
from uqdesign.support import Array
from uqdesign.uncertainty import Inputs, Marginal, Scenarios, Uncertainty

# Values are sought at this many normal scores. One that lies between two has next to no mass.
_GRID = 20_001
# These halvings of the grid's step place the edge between two values to round-off.
_BISECTIONS = 40


def every_value(inputs: Inputs, cut_off: float, most: int) -> Rule | None:
    """None unless the parameters are discrete and independent, and have at `most` so many values.

    The probability that is `cut_off` in the tails goes to the last values that are kept.
    """
    if not isinstance(inputs, Uncertainty) or len(inputs.dependent) or not cut_off > 0:
        return None
    marginals = list(inputs.marginals.values())
    if not is_discrete(inputs):
        return None
    reach = float(-ndtri(cut_off / len(marginals)))
    listed = []
    for marginal in marginals:
        listed.append(_values_and_masses(marginal, reach))
        if math.prod(len(values) for values, _ in listed) > most:
            return None
    values, masses = (
        np.array(list(itertools.product(*each))) for each in zip(*listed, strict=True)
    )
    points = Points(inputs.frame(values), masses.prod(axis=1))
    return GivenPoints("the discrete distribution itself", points)


def is_discrete(inputs: Inputs) -> bool:
    """Whether the same values recur from sample to sample."""
    if not isinstance(inputs, Uncertainty):
        return isinstance(inputs, Scenarios)
    return all(marginal.discrete or marginal.std == 0 for marginal in inputs.marginals.values())


def _values_and_masses(marginal: Marginal, reach: float) -> tuple[Array, Array]:
    scores = np.linspace(-reach, reach, _GRID)
    at_scores = np.asarray(marginal.from_scores(scores), float)
    steps = np.flatnonzero(np.diff(at_scores))
    low, high = scores[steps], scores[steps + 1]
    for _ in range(_BISECTIONS if len(steps) else 0):
        middle = (low + high) / 2
        is_before = marginal.from_scores(middle) == at_scores[steps]
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return at_scores[np.r_[steps, -1]], np.diff(np.r_[0.0, ndtr(low), 1.0])
