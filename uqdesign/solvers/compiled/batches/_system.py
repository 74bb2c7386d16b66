"""The one kind of linear system that every step solves, and the quantities in it.

    (H + JᵀDJ + εI)·dx = −∇L − JᵀD·r

J and r are the slopes and residuals of the constraints, bounds included. An active constraint has
D = 1/δ; an inactive one has 0; the interior-point method passes from one to the other. So one
pattern serves every active set, degenerate ones included. The matrix is positive definite exactly
when no direction along the active constraints has curvature below −ε, which is the second-order
test. δ and ε slow the steps a little, but the residuals that decide acceptance are the true ones.

Arrays have one column per sample, and are scaled.
"""

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from uqdesign.solvers.kernel import LANES
from uqdesign.support import Array

# δ above. The smaller it is, the more exactly a step meets the active constraints.
DELTA = 1e-9
# ε above, which keeps the matrix definite along a flat direction. It is as small as double
# precision allows beside the weights of 1/δ.
EPSILON = 1e-6
# A block of samples has about this many variables and constraints in all. With fewer, the time goes
# into calling numpy. With more, the arrays outgrow the cache.
_VALUES_PER_BLOCK = 2**18


@dataclass
class BySample:
    """Arrays whose last axis runs over the samples."""

    def __getitem__(self, samples: Array | slice) -> Self:
        return type(self)(*(columns(array, samples) for array in vars(self).values()))

    def __setitem__(self, samples: Array, other: Self) -> None:
        for name, array in vars(self).items():
            array[..., samples] = getattr(other, name)

    def copy(self) -> Self:
        return type(self)(*(array.copy() for array in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the samples of all these parts, in their order."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in fields))


def columns(array: Array, samples: Array | slice) -> Array:
    """As `array[..., samples]`, but with each row in one piece, which tapes need to be fast."""
    if isinstance(samples, slice):
        return array[..., samples]
    if samples.dtype == bool:
        samples = np.flatnonzero(samples)
    return array.take(samples, axis=-1)


@dataclass
class Iterates(BySample):
    x: Array
    multipliers: Array
    """One for each of the constraints."""

    @property
    def are_finite(self) -> Array:
        return np.asarray(np.isfinite(self.x).all(axis=0))


@dataclass
class KktInput(BySample):
    """All that the system depends on."""

    x: Array
    parameters: Array
    multipliers: Array
    weights: Array
    """The diagonal of D."""
    residuals: Array
    shift: Array
    """ε, as one row."""


@dataclass
class Direction(BySample):
    """The solution of the system, and what is found along with it."""

    gradient: Array
    """∇L, the gradient of the Lagrangian."""
    step: Array
    """dx."""
    change: Array
    """J·dx, the change in the residuals that the step predicts."""
    definite: Array
    """Whether the matrix is positive definite."""


class Constraints:
    """The rows and the variables' bounds, in the standard form r = 0 or r ≤ 0.

    The equalities come first, then each finite upper side, and then each finite lower side. A
    constraint's *source* is the row or variable that it bounds.
    """

    def __init__(self, variable_bounds: Array, row_bounds: Array) -> None:
        self.variable_bounds = variable_bounds[:, :, None]
        self.rows = row_bounds.shape[1]
        lower, upper = np.hstack([row_bounds, variable_bounds])
        equal = np.flatnonzero(lower == upper)
        above = np.flatnonzero(np.isfinite(upper) & (lower < upper))
        below = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        self.equalities = len(equal)
        self.sources = np.r_[equal, above, below]
        """For each constraint, the index of its row or, past the rows, of its variable."""
        self.signs = np.repeat([1.0, -1.0], [len(equal) + len(above), len(below)])
        self.targets = np.r_[upper[equal], upper[above], lower[below]]
        places = self.sources, np.arange(len(self.sources))
        self.by_source = sparse.csr_array((self.signs, places), (len(lower), len(self.sources)))
        """Sums the constraints' values, with their signs, for each row and then each variable."""

    def residuals(self, bodies: Array, x: Array) -> Array:
        found = np.vstack([bodies, x])[self.sources]
        found -= self.targets[:, None]
        found *= self.signs[:, None]
        return found

    @property
    def form(self) -> Hashable:
        """A cache key, equal for constraints that differ only in the values of their bounds."""
        return self.sources.tobytes(), self.signs.tobytes()


class Stepper(Protocol):
    """A problem that Newton's method can take steps on."""

    constraints: Constraints
    is_linear: bool
    microseconds_alone: float
    """The estimated time of a step, if it has only one sample."""

    def residuals(self, x: Array, parameters: Array) -> tuple[Array, Array]: ...

    def direction(self, kkt: KktInput) -> Direction: ...


def blocks_of(stepper: Stepper, samples: int) -> list[slice]:
    """Split samples into blocks that suit the processor's cache. There is always at least one.

    The blocks do not depend on the number of threads, and so neither does any result.
    """
    values = len(stepper.constraints.sources) + stepper.constraints.variable_bounds.shape[1]
    lanes_of_all = max(math.ceil(samples / LANES), 1)
    most = max(_VALUES_PER_BLOCK // (LANES * values + 1), 1)
    size = LANES * math.ceil(lanes_of_all / math.ceil(lanes_of_all / most))
    return [slice(first, first + size) for first in range(0, max(samples, 1), size)]


def squared_norms(*arrays: Array) -> Array:
    return functools.reduce(np.add, (np.einsum("ij,ij->j", array, array) for array in arrays))
