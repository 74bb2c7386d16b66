"""A plant in operation over some days, and its statistics, in numpy alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .inputs import Days
from .plant import ROUND_OFF


@dataclass(frozen=True)
class Operation:
    """The last axis of each array is the days. Axes before it hold rival plants and policies.

    Attributes:
        available: The most backup that the plant can call on at a demand.
        must_meet: Whether a demand that is not met stops the plant.
    """

    days: Days
    capacity: np.ndarray
    backup: np.ndarray
    operable: np.ndarray
    available: Callable[[np.ndarray], np.ndarray]
    must_meet: bool

    @cached_property
    def reserve(self) -> np.ndarray:
        return self.capacity - self.days.demand

    @cached_property
    def _weights_when_running(self) -> np.ndarray:
        weights = self.days.weights * self.operable
        total = weights.sum(axis=-1, keepdims=True)
        return weights / np.where(total > 0, total, np.nan)

    def probability(self, event: np.ndarray | bool = True) -> np.ndarray:
        """That the plant runs and the event happens."""
        return (self.operable & event) @ self.days.weights

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the days on which the plant runs, as are `std` and `upper_tail`."""
        return (self._weights_when_running * values).sum(axis=-1)

    def std(self, values: np.ndarray) -> np.ndarray:
        deviations = values - self.mean(values)[..., None]
        return np.sqrt(self.mean(deviations**2))

    def upper_tail(self, values: np.ndarray, share: float) -> np.ndarray:
        """The mean of the highest `share` of the values."""
        values, weights = np.broadcast_arrays(values, self._weights_when_running)
        falling = np.argsort(-values, axis=-1)
        values = np.take_along_axis(values, falling, axis=-1)
        weights = np.take_along_axis(weights, falling, axis=-1)
        weight_above = np.cumsum(weights, axis=-1) - weights
        weight_in_tail = np.clip(share - weight_above, 0, weights)
        return (weight_in_tail * values).sum(axis=-1) / share

    def can_run_at(self, demand: np.ndarray) -> np.ndarray:
        covered = self.capacity + self.available(demand) >= demand - ROUND_OFF
        return covered | (not self.must_meet)
