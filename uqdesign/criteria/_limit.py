"""What a limit must say about itself, so that no other code needs to know its kind.

A new limit is one subclass. It needs `side`, `statistic`, a field `limit`, and `formulate`,
`measure`, `estimate` and `steering`. The other methods suit any statistic in the output's units.

Each limit is written so that it is convex in the output, with one row that carries its price. By
the optimality conditions that price fixes every multiplier λ, and so the terms λ·φ that steer the
operation: they are the price times the derivative of the limited statistic.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from uqdesign.criteria._criterion import Criterion
from uqdesign.criteria._lagrangian import LagrangianTerm
from uqdesign.model import PointModel, Values
from uqdesign.model.expressions import Term
from uqdesign.statistics import Estimate
from uqdesign.support import Array, number

# Of the yardstick: how far past its limit a solver's round-off may leave a statistic.
ON_THE_LIMIT = 1e-6
# Of the output's size: a smaller spread is a solver's noise.
NO_SPREAD = 1e-7
# Of a real spread: the allowance for round-off stays under this, so that it cannot matter.
_IMMATERIAL = 1e-4
# Of the yardstick: calibration takes this for a standard error of zero.
_LEAST_ERROR = 2 * ON_THE_LIMIT
_STANDARD_ERRORS_IN_AN_INTERVAL = 3.92
# Of the yardstick, by the spread: a limit met by more is worth relaxing.
_MUCH_ROOM = 0.2

# In standard errors of the final validation: two to be shown met, and three for its own luck.
AIM = 5.0

MeanOf = Callable[[Callable[[Array], Array]], Estimate]
"""Estimates the mean of a function of the output."""


class Scale(NamedTuple):
    """An output's nominal value, its magnitude and a guess at its standard deviation."""

    typical: float
    size: float
    spread: float


class Weighted(NamedTuple):
    """An output at some points, whose weights sum to one."""

    outputs: Array
    weights: Array


class Solved(NamedTuple):
    """A limit at the optimum: what the steering terms are made from."""

    key: str
    scale: Scale
    price: float
    """The cost of tightening the limit by one unit."""
    at_points: Weighted
    values: Values
    cost_size: float


class Sampled(Protocol):
    """What a validation has found."""

    def spread(self, output: str) -> float: ...

    def statistic(self, limit: "Limit") -> Estimate: ...

    def probability_below(self, output: str, x: float, failures_below: bool) -> Estimate: ...


class Failure(NamedTuple):
    """The plant cannot be operated, or an output lies outside `low` to `high`."""

    output: str | None = None
    low: float = -math.inf
    high: float = math.inf

    def margins(self, outputs: Array) -> Array:
        return np.minimum(outputs - self.low, self.high - outputs)

    def occurs(self, outputs: Array) -> Array:
        """An output of NaN, as where the plant was not operated, fails too."""
        return ~(self.margins(outputs) >= 0)

    def outputs(self, margins: Array) -> Array:
        """Back from the margins, where there is one bound at most."""
        if math.isfinite(self.high):
            return self.high - margins
        return margins + (self.low if self.output else 0.0)


class Claim(NamedTuple):
    """A quantity that must be at most (`side` 1) or at least (−1) what is `required`."""

    required: float
    side: int
    predicted: float
    found: Estimate
    allowance: float = 0.0
    failure: Failure | None = None
    """If the quantity is a probability: of this (`side` 1), or of its absence (−1)."""


class Aim(NamedTuple):
    """Calibration's: so many standard `errors` inside the limit, in so many final `samples`."""

    errors: float
    samples: float


class Marks(NamedTuple):
    """How a limit shows on a plot of its output's distribution."""

    line: float | None = None
    line_style: str = "-."
    half_width: float | None = None
    """Of a band about the mean."""
    tail: tuple[float, float] | None = None
    """The range of values to shade."""
    tail_is_a_miss: bool = False
    label: str = ""
    """Of the band or the tail."""


@dataclass(frozen=True)
class Limit(Criterion):
    side: ClassVar[int]
    """+1 for an upper limit, −1 for a lower one."""
    caveat: ClassVar[str] = ""
    """For a user who is told that no design meets it."""

    prediction: ClassVar[str] = "the rule predicted"
    """What to call the value that its claim predicts."""
    on_operability: ClassVar[bool] = False
    """Whether it limits that, and has no output of its own."""
    rests_on_means: ClassVar[bool] = True
    """Whether validation judges it by means, which a rare value can move."""

    def __post_init__(self) -> None:
        super().__post_init__()
        number(vars(self)["limit"], self._argument("limit"))

    # What it says.

    @property
    def statistic(self) -> str:
        raise NotImplementedError

    @property
    def bound(self) -> float:
        return float(vars(self)["limit"])

    @property
    def label(self) -> str:
        relation = "<=" if self.side > 0 else ">="
        return f"{self.statistic} of {self.output} {relation} {self.bound:.12g}"

    def yardstick(self, of_output: float) -> float:
        """What to measure a change in the statistic by, given one for a change in the output."""
        return of_output

    def measure(self, outputs: Array, weights: Array | None = None) -> float:
        """The statistic, as the design problem takes it."""
        raise NotImplementedError

    # In the design problem.

    def add_to(self, model: PointModel, key: str, scale: Scale) -> None:
        """Add this limit, with its price on the row named `key`."""
        factor = self.side / scale.size
        bound = model.add_setting(f"{key}: bound", factor * (self.bound - scale.typical))
        y = self._standardised(model, key, scale.typical, factor)
        model.require(key, self.formulate(model, key, y, scale.spread / scale.size) - bound)

    def formulate(self, model: PointModel, key: str, y: Term, spread: float) -> Term:
        """An upper bound on the statistic of y: the output, standardised, with less safer.

        `spread` is a guess at the standard deviation of y, for a start.
        """
        raise NotImplementedError

    def unit(self, scale: Scale) -> float:
        """The change in the statistic that moves the limit's row by one."""
        return scale.size

    def when_certain(self) -> float | None:
        """The bound that it puts on the output when nothing is uncertain, if any."""
        return self.bound

    def steering(self, solved: Solved) -> LagrangianTerm:
        raise NotImplementedError

    def _standardised(self, model: PointModel, key: str, typical: float, factor: float) -> Term:
        deviation = model.outputs[self.output] - model.add_setting(f"{key}: typical", typical)
        return model.add_setting(f"{key}: factor", factor) * deviation

    # In validation.

    @property
    def fewest_samples(self) -> float:
        """How many samples it takes to give an interval at all."""
        return 4

    def estimate(self, outputs: Array) -> Estimate:
        """The statistic, from independent samples."""
        raise NotImplementedError

    def sharpened(self, mean_of: MeanOf, guesses: Sequence[Array]) -> Estimate | None:
        """The statistic from means that a surrogate has narrowed, if it can be had from means.

        `guesses` are samples of the output, true and predicted, to take constants from.
        """
        return None

    def claim(self, found: Sampled, predicted: Weighted, size: float) -> Claim:
        """What validation is to judge. `size` is the output's."""
        allowance = self._allowance(found.spread(self.output), size)
        return Claim(
            self.bound, self.side, self.measure(*predicted), found.statistic(self), allowance
        )

    def has_room(self, found: Estimate, spread: float, size: float) -> bool:
        """Whether what was found for its claim lies far inside the limit."""
        room = min(self.side * (self.bound - end) for end in (found.low, found.high))
        return room > _MUCH_ROOM * self.yardstick(max(spread, _IMMATERIAL * size))

    def in_words(self, value: str) -> str:
        """The value of its claim, as a clause."""
        return f"it is {value}"

    def marks(self, found: Weighted, value: float) -> Marks:
        """`value` is that of its claim."""
        return Marks(line=self.bound)

    def _allowance(self, spread: float, size: float) -> float:
        allowance = ON_THE_LIMIT * size
        return min(allowance, _IMMATERIAL * spread) if spread > NO_SPREAD * size else allowance

    # In calibration.

    @property
    def imposed_z(self) -> float | None:
        """A multiple of σ that calibration may move in place of the bound."""
        return None

    def moved_to(self, bound: float, z: float | None = None) -> Self:
        changes: dict[str, Any] = {"limit": bound} | ({} if z is None else {"z": z})
        return replace(self, **changes)

    def as_probability(self) -> "Limit":
        """The limit on a probability that it stands for, if any."""
        return self

    def counted(self, outputs: Array, weights: Array) -> float:
        """Its measure where the design was made for `as_probability`."""
        return self.measure(outputs, weights)

    @property
    def allowed(self) -> float:
        """The probability of failing that it allows, if that is what it limits."""
        return 1.0

    def failure(self, size: float) -> Failure | None:
        """What it limits the probability of, if anything. `size` is the output's."""
        return None

    def allowing(self, size: float) -> Self:
        """With an allowance for round-off in an output of this size, if it counts samples."""
        return self

    def corrected(self, predicted: float, excess: float) -> Self:
        """Tightened by `excess` from where the design problem had its statistic."""
        return self.tightened_to(predicted - self.side * excess, 0.0, 1.0)

    def tightened_to(self, bound: float, spread: float, size: float) -> Self:
        """A limit that asks as much as that bound would, for an output of this spread and size."""
        return self.moved_to(bound)

    def past_aim(self, tuning: Weighted, aim: Aim, size: float) -> tuple[float, float]:
        """How far the statistic lies past its aim, and the final validation's standard error.

        An output is NaN where the plant could not be operated.
        """
        least, operated = self._least_error(size), np.isfinite(tuning.outputs)
        if not operated.any():
            return math.inf, least
        outputs, weights, error = tuning.outputs[operated], tuning.weights[operated], 0.0
        if math.isfinite(aim.samples):
            estimate = self.estimate(outputs)
            error = (estimate.high - estimate.low) / _STANDARD_ERRORS_IN_AN_INTERVAL
            error *= math.sqrt(len(operated) / aim.samples)
        error = max(error, least) if math.isfinite(error) else least
        statistic = self.measure(outputs, weights / weights.sum())
        return self.side * (statistic - self.bound) + aim.errors * error, error

    def _least_error(self, size: float) -> float:
        return _LEAST_ERROR * self.yardstick(size)
