"""The kinds of input: one demand between 4 and 20, and the days that stand for its truth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import uqdesign as uq

# Beside a Chance, the model's constraints are designed to hold with this probability.
NEARLY_ALWAYS = 0.9999


@dataclass(frozen=True)
class Days:
    """Demands and their probabilities. `resolution` is how far off a probability may be."""

    demand: np.ndarray
    weights: np.ndarray
    resolution: float = 0.0

    def merged(self) -> "Days":
        """The same distribution, with each demand once and in rising order."""
        demand, position = np.unique(self.demand, return_inverse=True)
        return Days(demand, np.bincount(position, self.weights), self.resolution)


@dataclass(frozen=True)
class Input:
    """`truth` gives the distribution as days: exactly, or else in about so many slices."""

    uncertainty: Any
    truth: Callable[[int], Days]
    continuous: bool = False

    @property
    def is_table(self) -> bool:
        return isinstance(self.uncertainty, uq.Scenarios)


def _continuous() -> Input:
    """Skewed, so that μ ± zσ is not the quantile, and cut off where it is still dense."""
    distribution = stats.truncnorm(-1.2, 2.0, loc=10, scale=5)

    def truth(slices: int) -> Days:
        # A thin last slice has its middle at the demand that a hard constraint must cover.
        last_edge = 1 - 2 * (1 - NEARLY_ALWAYS)
        edges = np.append(np.linspace(0, last_edge, slices + 1), 1.0)
        middles = (edges[:-1] + edges[1:]) / 2
        return Days(distribution.ppf(middles), np.diff(edges), resolution=1 / slices)

    return Input(uq.Uncertainty({"demand": distribution}), truth, continuous=True)


def _discrete() -> Input:
    """Its masses are sixteenths, so that 16 Sobol points are the distribution itself."""
    demand = np.array([5, 7, 9, 11, 13, 15, 17, 20])
    masses = np.array([1, 2, 4, 3, 2, 2, 1, 1]) / 16
    distribution = stats.rv_discrete(values=(demand, masses))
    days = Days(demand.astype(float), masses)
    return Input(uq.Uncertainty({"demand": distribution}), lambda slices: days)


def _table() -> Input:
    """Unsorted, and weighted so that the best rows to give up are not simply the highest."""
    demand = np.array([10.3, 20.0, 6.1, 14.4, 8.7, 17.2, 4.6, 12.9, 18.7, 9.5, 15.8, 11.6])
    weights = np.array([131, 33, 92, 58, 139, 87, 61, 103, 24, 118, 42, 112]) / 1000
    days = Days(demand, weights)
    return Input(uq.Scenarios(pd.DataFrame({"demand": demand}), weights), lambda slices: days)


INPUTS = {
    "continuous": _continuous(),
    "discrete": _discrete(),
    "table": _table(),
}
