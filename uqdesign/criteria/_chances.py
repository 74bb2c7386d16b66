"""Limits on a probability: of some conditions holding together, or of being operable at all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from uqdesign.criteria._limit import CLOSE_ENOUGH, Aim, Claim, Imposed, Limit, Miss, Sampled
from uqdesign.criteria._measure import Failure, Scale, Weighted
from uqdesign.criteria._measures import Probability
from uqdesign.criteria._round_off import NO_SPREAD, ON_THE_LIMIT
from uqdesign.errors import InputError
from uqdesign.model import PointModel, Row, Variable, names_of
from uqdesign.model.expressions import Term, interval_of, least_of
from uqdesign.statistics import complement
from uqdesign.support import number

# The round-off in a sum of probabilities.
SUM_ROUND_OFF = 1e-9
# The least probability of failing whose logarithm or normal score is taken.
LEAST_PROBABILITY = 1e-15
# Of its size: a strict margin must exceed zero by this, which is ten times the round-off allowed.
_STRICTLY = 10 * ON_THE_LIMIT
# Where a margin has no bound, its big M is this many times its size.
_SIZES_IN_A_BIG_M = 1e3
# One round of back-off changes a probability of failing by at most this factor.
_MOST_CORRECTION = 3.0
# Relative: back-off comes near a probability of failing that it counts, by the count's own noise,
# within this range.
_CLOSE_BY_COUNTING = (3e-3, 0.05)
# It need come no nearer to one that it finds by importance sampling.
_CLOSE_BY_SAMPLING = 8e-3
# Importance sampling is noisy from one design to the next, so this many errors are near enough.
_SAMPLING_ERRORS = 1.5


@dataclass(frozen=True)
class _ProbabilityLimit(Limit):
    """Its output is a margin, which must not be negative with at least `probability`.

    A sample that cannot be operated counts as failing.
    """

    side = -1

    def __post_init__(self) -> None:
        if not 0 < number(self.bound, f"The probability of {type(self).__name__}") <= 1:
            raise InputError(
                f"The probability of {type(self).__name__} must lie above 0 and at most 1, but is "
                f"{self.bound}. For 95 %, write 0.95."
            )

    @property
    def measure(self) -> Probability:
        return Probability(self.failure(0.0))

    @property
    def bound(self) -> float:
        return vars(self)["probability"]

    @property
    def allowed(self) -> float:
        return 1 - self.bound

    def failure(self, size: float) -> Failure:
        raise NotImplementedError

    def add_to(self, model: PointModel, key: str, scale: Scale) -> None:
        """The exact form: a binary at each point that excuses it, through a big M."""
        graph = model.graph
        # A probability as small as round-off asks for nothing.
        margins = self.margins(model) if self.bound > SUM_ROUND_OFF else {}
        excused: Term | None = None
        if self.bound < 1 and margins:
            name = f"{key}: excused"
            model.operating.append(Variable(name, 0, 1, integer=True, size=1.0, internal=True))
            excused = graph.symbol(name)
            model.require(f"{key}: share", excused - (self.allowed + SUM_ROUND_OFF), averaged=True)
            if watch_parameter(key) in names_of(model.parameters):
                watched = graph.symbol(watch_parameter(key))
                model.require(watch_parameter(key), excused - watched)
                excused += 1 - watched
        box = {v.name: (v.lower, v.upper) for v in model.variables}
        for name, margin in margins.items():
            # With twice the size, a solver's round-off cannot undo the strictness.
            margin -= least_margin(model, name, 2 * scale.size)
            if excused is not None:
                deepest = -interval_of(graph, margin, box)[0]
                guess = _SIZES_IN_A_BIG_M * (scale.size + abs(scale.typical))
                is_bounded = graph.apply("<", deepest, math.inf)
                margin += excused * graph.apply("if", is_bounded, deepest, guess)
            model.rows.append(Row(f"{key}: {name}", -margin, internal=True))

    def when_certain(self) -> None:
        return None

    def is_missed_at(self, points: Weighted, scale: Scale) -> bool:
        return Probability(self.failure(scale.size)).at(points) < self.bound - 2 * SUM_ROUND_OFF

    def out_of_reach(self, nearest: float) -> str:
        leading_nines = int(-math.log10(max(1 - nearest, SUM_ROUND_OFF)))
        return f"The highest probability that can be had is {nearest:.{4 + leading_nines}g}."

    def claim(self, found: Sampled, predicted: Weighted, size: float, counted: bool) -> Claim:
        fails = found.probability_below(self.output, -ON_THE_LIMIT, failures_below=True)
        return Claim(
            required=self.bound,
            side=-1,
            predicted=self.measure.at(predicted),
            found=complement(fails),
            failure=self.failure(size),
            quantity="its probability",
        )

    def moved_to(self, bound: float, z: float | None = None) -> Self:
        changes: dict[str, Any] = {"probability": float(bound)}
        return replace(self, **changes)

    def allowing(self, probability: float) -> Self:
        return self.moved_to(1 - probability)

    def aimed_at(self, aim: Aim) -> Self:
        # Where plain samples would need more margin than this, importance sampling takes over.
        least = self.allowed / 2
        return self.moved_to(1 - max(aimed_probability(self.allowed, aim), least))

    def miss(
        self, found: Weighted, aim: Aim | None, scale: Scale, sampling_error: float | None = None
    ) -> Miss:
        """In logarithms of the probability of failing."""
        allowed = max(self.allowed, LEAST_PROBABILITY)
        fails = float(found.weights @ self.failure(scale.size).occurs(found.outputs))
        if aim is None:
            aimed = allowed
            error = sampling_error or 0.0
        else:
            aimed = aimed_probability(allowed, aim)
            error = math.sqrt((1 - allowed) / allowed / aim.samples)
        excess = math.log(max(fails, aimed / 100) / aimed)
        if sampling_error is None:
            own_error = math.sqrt((1 - allowed) / allowed / len(found.weights))
            of_the_count = float(np.clip(CLOSE_ENOUGH * own_error, *_CLOSE_BY_COUNTING))
            return Miss(excess, max(CLOSE_ENOUGH * error, of_the_count))
        return Miss(excess, max(_SAMPLING_ERRORS * error, _CLOSE_BY_SAMPLING))

    def tightened(self, reached: float, step: float, spread: float, size: float) -> Self:
        factor = np.clip(math.exp(-step), 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        fails = max(1 - reached, LEAST_PROBABILITY) * factor
        return self.moved_to(1 - min(fails, 1 - 1e-6))

    def as_stated(self, imposed: Limit, price: float, at: Weighted, size: float) -> Imposed:
        """What back-off imposed is a smoothed probability, which would mean nothing to a user."""
        return Imposed(self.bound, None, price)


def watch_parameter(key: str) -> str:
    """If a model has this parameter, the chance with this key asks nothing where it is zero."""
    return f"{key}: watched"


def aimed_probability(allowed: float, aim: Aim) -> float:
    """The probability that lies the aim's standard errors under the allowed one (Wilson's)."""
    ratio = aim.errors**2 / aim.samples
    root = math.sqrt(ratio * allowed * (1 - allowed) + ratio**2 / 4)
    return (allowed + ratio / 2 - root) / (1 + ratio)


@dataclass(frozen=True)
class Chance(_ProbabilityLimit):
    """Some conditions hold together with at least this probability.

    Args:
        conditions: One condition or a list. Each is a string such as "xA >= 0.9", or one of the
            model's constraints or its name. Such a constraint then no longer has to hold always.
        probability: The least acceptable probability, such as 0.95.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> problem = tank.under(uq.Chance("x >= 0.8", 0.95))
        >>> print(round(uq.solve(problem).design["V"]))
        27
    """

    output: str = field(init=False, repr=False)
    conditions: Any
    probability: float

    names_an_output = False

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

    def failure(self, size: float) -> Failure:
        """Its output is already in units of the margins' sizes."""
        return Failure(self.output, low=-ON_THE_LIMIT)

    def margins(self, model: PointModel) -> dict[str, Term]:
        names = [name for text in self.conditions for name in model.conditions[text]]
        return {name: model.outputs[name] for name in names}


@dataclass(frozen=True)
class Operable(_ProbabilityLimit):
    """The model's own constraints can be met with at least this probability.

    The plant runs whenever it can, and the objective is conditional on that.

    Args:
        probability: The least acceptable probability, such as 0.95.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> model = tank.build_model()
        >>> model.x.setlb(0.8)
        >>> problem = uq.Problem(model, tank.inputs, ["V"], [uq.Operable(0.99)])
        >>> print(round(uq.solve(problem).design["V"]))
        31
    """

    output: str = field(default="operable", init=False, repr=False)
    probability: float

    names_an_output = False

    @property
    def label(self) -> str:
        return f"P(operable) >= {self.bound:.12g}"

    def failure(self, size: float) -> Failure:
        return Failure()


@dataclass(frozen=True)
class QuantileChance(_ProbabilityLimit):
    """A quantile limit, taken as the probability that it states."""

    edge: float
    upper: bool
    probability: float

    @property
    def label(self) -> str:
        relation = "<=" if self.upper else ">="
        return f"P({self.output} {relation} {self.edge:.12g}) >= {self.bound:.12g}"

    def failure(self, size: float) -> Failure:
        if self.upper:
            return Failure(self.output, high=self.edge + NO_SPREAD * size)
        return Failure(self.output, low=self.edge - NO_SPREAD * size)

    def margins(self, model: PointModel) -> dict[str, Term]:
        output = model.outputs[self.output]
        return {self.output: self.edge - output if self.upper else output - self.edge}


def operability_limit(probability: float) -> Limit:
    """For a requirement that the user did not state as a criterion."""
    return Operable(probability)


def chance_of(condition: str, probability: float) -> Limit:
    """The same for a condition that a method has added to the model."""
    return Chance(condition, probability)


def probabilities_among(limits: Sequence[Limit]) -> dict[int, Limit]:
    """By position, the limits that are met by complying at enough points, and not by a price."""
    return {k: limit for k, limit in enumerate(limits) if isinstance(limit, _ProbabilityLimit)}


def statistics_among(limits: Sequence[Limit]) -> dict[int, Limit]:
    """By position, the limits that operation meets through a Lagrangian term."""
    probabilities = probabilities_among(limits)
    return {k: limit for k, limit in enumerate(limits) if k not in probabilities}


def stated_operability(limits: Sequence[Limit]) -> float | None:
    return max((limit.bound for limit in limits if isinstance(limit, Operable)), default=None)


def held_always(limits: Sequence[Limit]) -> list[Limit]:
    """With every probability raised to one."""
    probabilities = probabilities_among(limits)
    return [limit.moved_to(1.0) if k in probabilities else limit for k, limit in enumerate(limits)]


def scaled_margins(limit: Limit, model: PointModel, sizes: Mapping[str, float]) -> list[Term]:
    """By how much each of a limit's margins is kept, in units of its size.

    Until the sizes are known, the margins are as the user wrote them.
    """
    return [
        (term - least_margin(model, name, sizes[name])) / sizes[name] if name in sizes else term
        for name, term in limit.margins(model).items()
    ]


def least_margin(model: PointModel, name: str, size: float) -> float:
    """The least value at which a margin is kept. That is zero, unless its condition is strict."""
    if name not in model.strict_margins:
        return 0.0
    return model.strict_margins[name] or _STRICTLY * size


def add_worst_margins(
    model: PointModel, limits: Sequence[Limit], sizes: Mapping[str, float]
) -> None:
    """Add the outputs that `Chance` and `Operable` judge: the least of their scaled margins."""
    model.outputs = dict(model.outputs)
    for limit in limits:
        if not limit.names_an_output:
            scaled = scaled_margins(limit, model, sizes)
            model.outputs[limit.output] = least_of(model.graph, scaled) if scaled else 1.0
