"""The record of a plant operated at many samples."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from uqdesign.solvers import Status
from uqdesign.support import Array

Tick = Callable[[int], Any]
"""Hears of so many more samples done."""


class Tier(IntEnum):
    """What settled a sample."""

    EXPLICIT = 0
    NEWTON = 1
    INTERIOR_POINT = 2
    LIBRARY = 3


@dataclass(eq=False)
class Operation:
    values: Array
    """A row a quantity and a column a sample. NaN where the sample was not operated."""
    status: Array
    tier: Array
    skipped: Array
    """Whether the policy let a chance fail that it could have kept."""
    blockers: Counter[str] = field(default_factory=Counter)
    """For each constraint and bound, at how many inoperable samples it took part."""

    @classmethod
    def blank(cls, quantities: int, samples: int) -> "Operation":
        return cls(
            np.empty((quantities, samples)),
            np.full(samples, Status.FAILED, dtype=np.int8),
            np.full(samples, Tier.LIBRARY, dtype=np.int8),
            np.zeros(samples, bool),
        )

    def __len__(self) -> int:
        return len(self.status)

    @property
    def operated(self) -> Array:
        return self.status == Status.OPTIMAL

    def part(self, samples: slice) -> "Operation":
        return Operation(
            self.values[:, samples], self.status[samples], self.tier[samples], self.skipped[samples]
        )

    def before(self, sample: int) -> "Operation":
        """The samples before this one, for work that was cut short there. It keeps the blockers."""
        return replace(self.part(slice(sample)), blockers=self.blockers)

    def put(self, first: int, part: "Operation") -> int:
        """Fill in the samples from the first. Returns the one after them."""
        samples = slice(first, first + len(part))
        self.values[:, samples] = part.values
        self.status[samples] = part.status
        self.tier[samples] = part.tier
        self.skipped[samples] = part.skipped
        self.blockers += part.blockers
        return samples.stop

    def followed_by(self, other: "Operation") -> "Operation":
        return Operation(
            np.hstack([self.values, other.values]),
            np.r_[self.status, other.status],
            np.r_[self.tier, other.tier],
            np.r_[self.skipped, other.skipped],
            self.blockers + other.blockers,
        )

    def settle(self, samples: Array | int | slice, status: Status, tier: Tier) -> None:
        self.status[samples] = status
        self.tier[samples] = tier

    def blame(self, names: list[str], involved: Array) -> None:
        """Count blockers, from a row for each name and a column for each inoperable sample."""
        for name, count in zip(names, involved.sum(axis=1).tolist(), strict=True):
            if count:
                self.blockers[name] += count
