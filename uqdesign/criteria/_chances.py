"""Limits on a probability: of some conditions holding together, or of being operable at all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from uqdesign.criteria._criterion import COST, Criterion
from uqdesign.criteria._limit import (
    NO_SPREAD,
    ON_THE_LIMIT,
    Aim,
    Claim,
    Failure,
    Limit,
    Marks,
    Sampled,
    Scale,
    Weighted,
)
from uqdesign.errors import InputError
from uqdesign.model import PointModel, Row, Variable
from uqdesign.model.expressions import Term, interval_of, least_of
from uqdesign.statistics import Estimate, complement
from uqdesign.support import Array, number, percentage

# Where a margin has no bound, its big M is this many times its size.
_SIZES_IN_A_BIG_M = 1e3
# One correction changes a probability of failing by at most this factor.
_MOST_CORRECTION = 3.0


@dataclass(frozen=True)
class Probable(Limit):
    """Its output is a margin, which must not be negative with at least `probability`.

    A sample that cannot be operated counts as failing. `design/chances` designs for these.
    """

    side, statistic, rests_on_means = -1, "probability", False

    def __post_init__(self) -> None:
        if not 0 < number(self.bound, f"The probability of {type(self).__name__}") <= 1:
            raise InputError(
                f"The probability of {type(self).__name__} must lie above 0 and at most 1, but is "
                f"{self.bound}. For 95 %, write 0.95."
            )

    @property
    def bound(self) -> float:
        return vars(self)["probability"]

    @property
    def allowed(self) -> float:
        return 1 - self.bound

    def failure(self, size: float) -> Failure:
        return Failure() if self.on_operability else Failure(self.output, -ON_THE_LIMIT)

    def margins(self, model: PointModel) -> dict[str, Term]:
        """By name: what must not be negative, in the user's units."""
        return {}

    def scaled_margins(self, model: PointModel, sizes: Mapping[str, float]) -> list[Term]:
        return [term / sizes.get(name, 1.0) for name, term in self.margins(model).items()]

    def holds(self, outputs: Array) -> Array:
        return outputs >= -ON_THE_LIMIT

    def measure(self, outputs: Array, weights: Array | None = None) -> float:
        return float(np.average(self.holds(outputs), weights=weights))

    def moved_to(self, bound: float, z: float | None = None) -> Self:
        changes: dict[str, Any] = {"probability": float(bound)}
        return replace(self, **changes)

    def add_to(self, model: PointModel, key: str, scale: Scale) -> None:
        """The exact form: a binary at each point that excuses it."""
        graph, excused, margins = model.graph, None, self.margins(model)
        if self.bound < 1 and margins:
            model.operating.append(
                Variable(f"{key}: excused", 0, 1, integer=True, size=1.0, internal=True)
            )
            excused = graph.symbol(f"{key}: excused")
            model.require(f"{key}: share", excused - (1 - self.bound + 1e-9), averaged=True)
        box = {v.name: (v.lower, v.upper) for v in model.variables}
        for name, margin in margins.items():
            if excused is not None:
                deepest = -interval_of(graph, margin, box)[0]
                guess = _SIZES_IN_A_BIG_M * (scale.size + abs(scale.typical))
                margin += excused * graph.apply(
                    "if", graph.apply("<", deepest, math.inf), deepest, guess
                )
            model.rows.append(Row(f"{key}: {name}", -margin, internal=True))

    def when_certain(self) -> None:
        return None

    def claim(self, found: Sampled, predicted: Weighted, size: float) -> Claim:
        fails = found.probability_below(self.output, -ON_THE_LIMIT, failures_below=True)
        holds = complement(fails)
        return Claim(self.bound, -1, self.measure(*predicted), holds, failure=self.failure(size))

    def in_words(self, value: str) -> str:
        return f"its probability is {value}"

    def has_room(self, found: Estimate, spread: float, size: float) -> bool:
        return False

    def marks(self, found: Weighted, value: float) -> Marks:
        label = f"fails: {percentage(1 - value)}"
        return Marks(0.0, "-", tail=(-math.inf, 0.0), tail_is_a_miss=True, label=label)

    def past_aim(self, tuning: Weighted, aim: Aim, size: float) -> tuple[float, float]:
        """In logarithms of the probability of failing."""
        allowed = max(self.allowed, 1e-15)
        aimed, fails = under(allowed, aim), float(tuning.weights @ ~self.holds(tuning.outputs))
        error = math.sqrt((1 - allowed) / allowed / aim.samples)
        return math.log(max(fails, aimed / 100) / aimed), error

    def corrected(self, predicted: float, excess: float) -> Self:
        factor = np.clip(math.exp(-excess), 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        return self.moved_to(1 - min(max(1 - predicted, 1e-15) * factor, 1 - 1e-6))


def under(allowed: float, aim: Aim) -> float:
    """The probability that lies the aim's standard errors under the allowed one (Wilson's)."""
    ratio = aim.errors**2 / aim.samples
    root = math.sqrt(ratio * allowed * (1 - allowed) + ratio**2 / 4)
    return (allowed + ratio / 2 - root) / (1 + ratio)


@dataclass(frozen=True)
class Chance(Probable):
    """The conditions hold together with at least this probability.

    A condition is one of the model's constraints, by name or itself, which then no longer has to
    hold always; or a string such as `"xA >= 0.9"`. Give one, or a list.
    """

    output: str = field(init=False, repr=False)
    conditions: Any
    probability: float

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.conditions if isinstance(self.conditions, list | tuple) else [self.conditions]
        texts = tuple(c.name if hasattr(c, "parent_component") else c for c in given)
        if not texts:
            raise InputError("A Chance needs at least one condition.")
        for text in texts:
            if not isinstance(text, str):
                raise InputError(
                    "A condition of a Chance must be a constraint of the model, its name, or a "
                    f"string such as 'xA >= 0.9'. It got {text}, of type {type(text).__name__}."
                )
        vars(self).update(conditions=texts, output=f"worst margin of {' and '.join(texts)}")

    @property
    def label(self) -> str:
        return f"P({' and '.join(self.conditions)}) >= {self.bound:.12g}"

    def margins(self, model: PointModel) -> dict[str, Term]:
        names = [name for text in self.conditions for name in model.conditions[text]]
        return {name: model.outputs[name] for name in names}


@dataclass(frozen=True)
class Operable(Probable):
    """The model's own constraints can be met with at least this probability.

    The plant runs whenever it can, and the objective is conditional on that.
    """

    output: str = field(default="operable", init=False, repr=False)
    probability: float

    on_operability = True

    @property
    def label(self) -> str:
        return f"P(operable) >= {self.bound:.12g}"


@dataclass(frozen=True)
class Likely(Probable):
    """A quantile limit, taken as the probability that it states."""

    edge: float
    upper: bool
    probability: float
    allowance: float = 0.0

    @property
    def label(self) -> str:
        return (
            f"P({self.output} {'<=' if self.upper else '>='} {self.edge:.12g}) >= {self.bound:.12g}"
        )

    def margins(self, model: PointModel) -> dict[str, Term]:
        return {self.output: self._margin(model.outputs[self.output])}

    def allowing(self, size: float) -> Self:
        return replace(self, allowance=NO_SPREAD * size)

    def failure(self, size: float) -> Failure:
        if self.upper:
            return Failure(self.output, high=self.edge + self.allowance)
        return Failure(self.output, low=self.edge - self.allowance)

    def holds(self, outputs: Array) -> Array:
        return self._margin(outputs) >= -self.allowance

    def _margin(self, y: Any) -> Any:
        return self.edge - y if self.upper else y - self.edge


@dataclass(frozen=True)
class Flexible(Criterion):
    """The plant is operable throughout a box of parameter values.

    `ranges` maps a name to `(low, high)` or `(low, nominal, high)`, or an indexed parameter to a
    dict of those. The rest stay at their means.
    """

    output: str = field(default=COST, init=False, repr=False)
    ranges: Mapping[str, Sequence[float]]

    def __post_init__(self) -> None:
        """The problem checks the ranges, since it knows the parameters."""


def operability(probability: float) -> Probable:
    """For a requirement that the user did not state as a criterion."""
    return Operable(probability)


def stated_operability(limits: Sequence[Limit]) -> float | None:
    return max((limit.bound for limit in limits if limit.on_operability), default=None)


def add_worst_margins(
    model: PointModel, limits: Sequence[Limit], sizes: Mapping[str, float]
) -> None:
    """The outputs that these limits judge. Each margin counts in units of its size."""
    model.outputs = dict(model.outputs)
    for limit in limits:
        if isinstance(limit, Chance | Operable):
            scaled = limit.scaled_margins(model, sizes)
            model.outputs[limit.output] = least_of(model.graph, scaled) if scaled else 1.0


def held_always(limits: Sequence[Limit]) -> list[Limit]:
    """With every probability raised to one."""
    return [limit.moved_to(1.0) if isinstance(limit, Probable) else limit for limit in limits]
