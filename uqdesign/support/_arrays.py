"""Array types, and the seeded random streams."""

import math
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from uqdesign.support._checks import count

Array = NDArray[Any]


class Stream(IntEnum):
    """One seed gives each purpose its own numbers, so no check reuses the points it checks."""

    RULE = 0
    VALIDATION = 1
    INTEGRATION_CHECK = 2
    POLICY = 3
    TUNING = 4
    COMPARISON = 5
    GAP = 6
    SURROGATE = 7
    MULTISTART = 8
    REDUCTION = 9
    TAIL_CORRECTION = 10
    FLEXIBILITY = 11
    RARE = 12
    NOISE = 13
    EXPLORATION = 14
    DOUBT = 15
    EXPERIMENTS = 16


def settle_seed(seed: int | None) -> int:
    """The seed to use and to report: a fresh one in place of None."""
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    return count(seed, "seed", least=0, most=math.inf)


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))


def power_of_two_within(most: int) -> int:
    """A Sobol sequence is most even at such a size."""
    return 2 ** (most.bit_length() - 1)
