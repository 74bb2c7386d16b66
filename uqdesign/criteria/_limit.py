"""A limit: a measure of an output, a sense and a bound.

It says how it enters the design problem, what validation is to judge, and how it is backed off, so
that no other package needs to know its kind. The methods here suit any statistic in the output's
own units, so a new limit needs only `side`, `measure` and a field `limit`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from uqdesign.criteria._criterion import Criterion
from uqdesign.criteria._lagrangian import LagrangianTerm
from uqdesign.criteria._measure import AtOptimum, Failure, Measure, Scale, Weighted
from uqdesign.criteria._round_off import ON_THE_LIMIT
from uqdesign.model import PointModel
from uqdesign.model.expressions import Term
from uqdesign.statistics import Estimate
from uqdesign.support import number

# In standard errors of the final validation: two to be shown met, and three for its own luck.
AIM = 5.0
# In the same units: back-off stops this near its aim.
CLOSE_ENOUGH = 0.25
# Of a limit's unit: how near back-off comes to the limit itself, where it has no aim.
_CLOSE_TO_THE_LIMIT = 1e-4
# Of a limit's unit: a solver's tolerances cannot account for a larger miss.
_PLAINLY_MISSED = 1e-3
# Of the yardstick: back-off takes this for a standard error of zero.
_LEAST_ERROR = 2 * ON_THE_LIMIT
_STANDARD_ERRORS_IN_AN_INTERVAL = 3.92
# Of the yardstick, by the spread: a limit that is met by more is worth relaxing.
_MUCH_SLACK = 0.2
# Of its size: the spread that is assumed there for an output that has none.
_LEAST_SPREAD = 1e-4


class Sampled(Protocol):
    """What a limit needs from a validation's estimator."""

    def spread(self, output: str) -> float: ...

    def statistic(self, measure: Measure, output: str) -> Estimate: ...

    def probability_below(self, output: str, x: float, failures_below: bool) -> Estimate: ...


class Claim(NamedTuple):
    """A quantity that must be at most (`side` 1) or at least (−1) what is `required`."""

    required: float
    side: int
    predicted: float
    found: Estimate
    allowance: float = 0.0
    failure: Failure | None = None
    """If the quantity is a probability: of this (`side` 1), or of its absence (−1)."""
    has_much_slack: bool = False
    quantity: str = "it"
    """What a sentence calls it."""
    requirement: str = ""
    """What is required of it, where the limit's label does not say."""
    prediction: str = "the rule predicted"
    """What to call the predicted value."""


class Aim(NamedTuple):
    """Calibration's: so many standard `errors` inside the limit, in so many final `samples`."""

    errors: float
    samples: float


class Miss(NamedTuple):
    """How far a limit lies past its aim, where negative is safe, and how near is near enough."""

    excess: float
    tolerance: float


class Imposed(NamedTuple):
    """How a limit was imposed, in the terms in which the user stated it."""

    bound: float
    z: float | None
    price: float


@dataclass(frozen=True)
class Limit(Criterion):
    side: ClassVar[int]
    """+1 for an upper limit, −1 for a lower one."""

    def __post_init__(self) -> None:
        super().__post_init__()
        number(vars(self)["limit"], self._argument("limit"))

    # What it says.

    @property
    def measure(self) -> Measure:
        raise NotImplementedError

    @property
    def bound(self) -> float:
        return float(vars(self)["limit"])

    @property
    def label(self) -> str:
        relation = "<=" if self.side > 0 else ">="
        return f"{self.measure.name} of {self.output} {relation} {self.bound:.12g}"

    @property
    def allowed(self) -> float:
        """The probability of failing that it allows, if it has a `failure`."""
        return 1.0

    def failure(self, size: float) -> Failure | None:
        """What it limits the probability of, if anything. `size` is the output's."""
        return None

    def margins(self, model: PointModel) -> dict[str, Term]:
        """By name, what must not be negative at a point for it to comply, in the user's units."""
        return {}

    def yardstick(self, of_output: float) -> float:
        """What to measure a change in the statistic by, given one for a change in the output."""
        return of_output

    # In the design problem.

    def add_to(self, model: PointModel, key: str, scale: Scale) -> None:
        """Add this limit, with its price on the row named `key`."""
        factor = self.side / scale.size
        bound = model.add_setting(f"{key}: bound", factor * (self.bound - scale.typical))
        y = self._standardised(model, key, scale.typical, factor)
        statistic = self.measure.formulate(model, key, y, scale.spread / scale.size)
        model.require(key, statistic - bound)

    def unit(self, scale: Scale) -> float:
        """The change in the statistic that moves the limit's row by one."""
        return scale.size

    def when_certain(self) -> float | None:
        """The bound that it puts on the output when nothing is uncertain, if any."""
        return self.bound

    def lagrangian_term(self, optimum: AtOptimum) -> LagrangianTerm:
        return self.measure.lagrangian_term(self.output, self.bound, optimum)

    def is_missed_at(self, points: Weighted, scale: Scale) -> bool:
        """Whether an output at the rule's points misses it by more than a solver's tolerance."""
        excess = self.side * (self.measure.at(points) - self.bound)
        return not excess <= _PLAINLY_MISSED * self.unit(scale)

    def out_of_reach(self, nearest: float) -> str:
        """A sentence for a user who is told that no design meets it."""
        return f"The nearest one can get is {nearest:.6g}."

    def _standardised(self, model: PointModel, key: str, typical: float, factor: float) -> Term:
        deviation = model.outputs[self.output] - model.add_setting(f"{key}: typical", typical)
        return model.add_setting(f"{key}: factor", factor) * deviation

    # In validation.

    def claim(self, found: Sampled, predicted: Weighted, size: float, counted: bool) -> Claim:
        """What validation is to judge.

        `size` is the output's `judging_size`. If `counted`, the design was made by counting
        failures at its points, so that count is its prediction of a probability.
        """
        estimate = found.statistic(self.measure, self.output)
        slack = min(self.side * (self.bound - end) for end in (estimate.low, estimate.high))
        spread = max(found.spread(self.output), _LEAST_SPREAD * size)
        return Claim(
            required=self.bound,
            side=self.side,
            predicted=self.measure.at(predicted),
            found=estimate,
            allowance=ON_THE_LIMIT * self.yardstick(size),
            has_much_slack=slack > _MUCH_SLACK * self.yardstick(spread),
        )

    # In back-off.

    @property
    def imposed_z(self) -> float | None:
        """A multiple of σ that back-off may move in place of the bound."""
        return None

    def moved_to(self, bound: float, z: float | None = None) -> Self:
        changes: dict[str, Any] = {"limit": bound}
        if z is not None:
            changes["z"] = z
        return replace(self, **changes)

    def allowing(self, probability: float) -> Self:
        """With this probability of its `failure` allowed, if it has one."""
        return self

    def as_probability(self) -> "Limit":
        """The limit on a probability that it stands for, or else itself."""
        return self

    def aimed_at(self, aim: Aim) -> Self:
        """Moved to the aim, where that is known without a solve."""
        return self

    def miss(
        self, found: Weighted, aim: Aim | None, scale: Scale, sampling_error: float | None = None
    ) -> Miss:
        """How far an output at independent points lies past the aim or, with none, the limit.

        `sampling_error` is the relative error of importance sampling, where that gave the points.
        """
        operated = found.given_operation()
        if aim is None:
            reached = self.measure.of(*operated) if len(operated.outputs) else self.bound
            return Miss(self.side * (reached - self.bound), _CLOSE_TO_THE_LIMIT * self.unit(scale))
        error = self._least_error(scale.size)
        if not len(operated.outputs):
            return Miss(math.inf, CLOSE_ENOUGH * error)
        if math.isfinite(aim.samples):
            estimate = self.measure.estimate(operated.outputs)
            own_error = (estimate.high - estimate.low) / _STANDARD_ERRORS_IN_AN_INTERVAL
            if np.isfinite(own_error):
                error = max(error, own_error * math.sqrt(len(found.outputs) / aim.samples))
        excess = self.side * (self.measure.of(*operated) - self.bound) + aim.errors * error
        return Miss(excess, CLOSE_ENOUGH * error)

    def tightened(self, reached: float, step: float, spread: float, size: float) -> Self:
        """The limit that would move the statistic from where it is by `step` to the safe side.

        The step is in the units of `miss`. `spread` and `size` are the output's.
        """
        return self.moved_to(reached - self.side * step)

    def as_stated(self, imposed: "Limit", price: float, at: Weighted, size: float) -> Imposed:
        """What was `imposed` in its place, with that limit's price, in this limit's own terms."""
        return Imposed(imposed.bound, imposed.imposed_z, price)

    def counted_at(self, points: Weighted) -> float:
        """Its statistic where the design was made by counting failures at these points."""
        return self.measure.at(points)

    def _least_error(self, size: float) -> float:
        return _LEAST_ERROR * self.yardstick(size)


def limit_key(index: int) -> str:
    """What the names of a limit's rows, variables and settings begin with."""
    return f"limit {index + 1}"


def with_limits(
    model: PointModel, limits: Sequence[Limit | None], scales: Sequence[Scale]
) -> PointModel:
    """The model with these limits added. A None is left out, and the others keep their keys."""
    model = model.copy()
    for index, (limit, scale) in enumerate(zip(limits, scales, strict=True)):
        if limit is not None:
            limit.add_to(model, limit_key(index), scale)
    return model
