"""The `Method` interface, and the `Candidate` that a method hands on to be checked."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import pandas as pd

from uqdesign.criteria import Limit, Scale
from uqdesign.errors import InputError
from uqdesign.estimators import RARE, ConstraintEstimate
from uqdesign.methods._rules import default_max_points, rules_up_to
from uqdesign.problem import IntegrationCheck, PlantKind, RunnerUp, Solution, Task
from uqdesign.rules import AllScenarios, Points, Rule
from uqdesign.support import Array
from uqdesign.uncertainty import Scenarios

# The relative integration error to reach, unless the user asks for another.
DEFAULT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Options:
    """How a task is to be solved. The first seven are the arguments of `solve`, checked."""

    rule: Rule | None = None
    seed: int = 0
    tolerance: float | None = None
    max_points: int | None = None
    mip_gap: float | None = None
    proves: bool = False
    """Whether the user has asked for a proof of a global optimum."""
    runs: int | None = None
    patient: bool = True
    """If not, a solve that fails does so soon, and is not diagnosed."""
    calibrating: bool = False
    """Whether to back the limits off until a validation on `samples` would show them met."""
    samples: int | None = None
    true_quantiles: bool = False
    """Whether a quantile limit without a `z` is taken as the probability that it states."""
    operability: float | None = None
    """A probability of being operable to design for, in place of any that a method implies."""
    rare: float = RARE
    """Back-off measures a smaller probability of failing by importance sampling."""
    methods: "Sequence[type[Method]] | None" = None
    """Those to choose from, in place of the usual ones."""


class Standing(NamedTuple):
    """How a limit stands at a candidate, by its method's own figures."""

    imposed: Limit
    reached: float
    binds: bool
    scale: Scale


class Round(NamedTuple):
    """One round of back-off."""

    objective: float
    limits: pd.DataFrame
    """As `Solution.limits` has them."""
    estimates: Sequence[ConstraintEstimate]


class BackOff(NamedTuple):
    """What back-off did to arrive at a candidate."""

    rounds: Sequence[Round]
    chosen: Round | None
    """The candidate's own. None if time ran out before any was measured."""
    obstacle: str
    """A sentence on what kept the limits from their aims, if anything did."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design with what is claimed for it. Only `finish` makes it a solution."""

    draft: Solution
    """The design, its policy and its tables, with no claim to optimality."""
    standings: Sequence[Standing]
    """One for each of its method's `limits`."""
    feasible: bool = True
    """False for the nearest that a search came to meeting the limits."""
    convex: bool = False
    """Whether a local optimum of its method is the global one on these points."""
    branched: bool = False
    """Whether SCIP has bounded the global optimum on these points, without convexity."""
    gap: float | None = None
    """How much better the objective could be by the solver's bound, unless the gap was closed."""
    accepted_gap: float = 0.0
    """The same where it is within the field's usual gap, and so counts as closed."""
    cut_short: bool = False
    """Whether a limit on time or work ended the search."""
    notes: tuple[str, ...] = ()
    local_optima: int = 1
    runners_up: tuple[RunnerUp, ...] = ()

    # What the wrappers have found.
    worst_points: Array | None = None
    """Those in the box of a `Flexible` that it cannot operate. None until they are sought."""
    check: IntegrationCheck | None = None
    back_off: BackOff | None = None

    @property
    def has_proof(self) -> bool:
        """Whether its gap is to the global optimum."""
        return self.convex or self.branched

    def without_proof(self) -> "Candidate":
        return replace(self, convex=False, branched=False)


class Ladder(NamedTuple):
    """Rules to try, coarsest first. With no tolerance, the first is used without a check."""

    rules: Sequence[Rule]
    tolerance: float | None = None
    max_points: int = 0
    is_insisted_on: bool = False
    """Whether the tolerance is the user's own, and so worth an expensive check."""
    acceptable: float = 0.0
    """At the last rule, an error within this will do, though it is over the tolerance."""


class Method(ABC):
    """A way to find the best design on some points. Each solve makes one of its own.

    A new method needs `refusal` and `solve`. Refinement, `Flexible` and back-off then wrap it.
    """

    approximate: ClassVar[bool] = False
    """Whether its figures for the limits are rough, so that back-off must correct them."""
    plants: ClassVar[PlantKind] = PlantKind.EQUATIONS
    """The kind that it takes."""
    calibrates_itself: ClassVar[bool] = False
    """Whether it aims inside the limits by itself, since back-off's samples would be too dear."""

    def __init__(self, task: Task, options: Options) -> None:
        self.task = task
        self.options = options

    @abstractmethod
    def refusal(self) -> str | None:
        """A sentence on why it cannot honour this task and these options, if it cannot."""

    @abstractmethod
    def solve(
        self, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
    ) -> Candidate:
        """The best design on these points, under `limits`: its own, or those backed off."""

    @property
    def limits(self) -> list[Limit]:
        """What it designs for: one for each of the task's limits, and then any that it implies."""
        if self.options.true_quantiles:
            return [limit.as_probability() for limit in self.task.limits]
        return self.task.limits

    def ladder(self) -> Ladder:
        """The rules to try where the user has named none."""
        inputs = self.task.inputs
        max_points = self.options.max_points
        if not isinstance(inputs, Scenarios):
            max_points = max_points or default_max_points(self.task)
            rules = rules_up_to(min(max_points, self.task.most_points), inputs, self.options.seed)
            stated = self.options.tolerance
            return Ladder(rules, stated or DEFAULT_TOLERANCE, max_points, stated is not None)
        if max_points is not None and len(inputs.table) > max_points:
            raise InputError(
                f"There are {len(inputs.table):,} scenarios, more than max_points. Raise it, or "
                f"solve on a sample of them with rule=LatinHypercube({max_points})."
            )
        return Ladder([AllScenarios()])

    def points(self, rule: Rule) -> Points:
        return self.task.points(rule)

    def reported(self, candidate: Candidate) -> Candidate:
        """The candidate that was chosen, with whatever was too expensive to find for each."""
        return candidate

    # An approximate method may also say how it is to be corrected.

    def checking_points(self, candidate: Candidate) -> Points:
        """Those on which back-off estimates the limits."""
        return candidate.draft.points

    def adapted_points(self, candidate: Candidate, rounds: Sequence[Round]) -> Points | None:
        """Better points to solve on, given what back-off has found for this candidate."""
        return None
