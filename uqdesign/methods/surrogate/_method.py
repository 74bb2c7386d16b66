"""The method for a simulator: a Gaussian process of each output, refined where it matters."""

import hashlib
from collections.abc import Sequence

from uqdesign.criteria import Limit, operability_limit, probabilities_among, stated_operability
from uqdesign.estimators import PLACED_RUNS, share_that_can_be_shown
from uqdesign.methods._method import Candidate, Ladder, Method
from uqdesign.methods.surrogate._delivery import Delivery
from uqdesign.methods.surrogate._runs import Runs
from uqdesign.methods.surrogate._study import Study
from uqdesign.problem import PlantKind
from uqdesign.rules import AllScenarios, Points, Rule, Sobol, WideSobol, every_value, is_discrete
from uqdesign.simulators import Goal, Sample
from uqdesign.support import Stream, generator, listing, power_of_two_within, stage
from uqdesign.uncertainty import Scenarios

# Where no probability is stated, the plant is to be operable with this one.
_IMPLIED_OPERABILITY = 0.9995
# That is this share of the failures that a validation allows. Calibration keeps as much to spare.
_IMPLIED_SHARE = 0.5
# Unless the user says, a study makes at most this many new runs, or this many for each input.
_RUNS, _RUNS_AN_INPUT = 100, 12
# The points to screen on, to descend on and to deliver on.
_POINTS = (256, 2048, 16_384)
# The same where the controls must be optimised at each.
_POINTS_WITH_CONTROLS = (32, 128, 1024)
# The same where laws set them, so that no two designs can share their work.
_POINTS_WITH_LAWS = (64, 512, 4096)
# A solution holds every output at every point, and no more values than this.
_MOST_VALUES = 400_000
# Discrete parameters are taken at all their values but the furthest, which have this probability.
_CUT_OFF = 1e-7
# With fewer runs than inputs and this, there would be none to refine the first fit.
_LEAST_TO_SPARE = 4


class SurrogateSearch(Method):
    plants = PlantKind.SIMULATOR
    calibrates_itself = True

    def refusal(self) -> str | None:
        task, options = self.task, self.options
        unusable = {
            "tolerance": options.tolerance,
            "max_points": options.max_points,
            "mip_gap": options.mip_gap,
        }
        given = [name for name, value in unusable.items() if value is not None]
        if given:
            return f"A simulator takes no {listing(given)}. Its accuracy is set by runs=."
        if options.proves:
            return "Runs of a simulator cannot prove an optimum. Leave optimality= out."
        fewest = self._inputs + _LEAST_TO_SPARE
        if options.runs is not None and options.runs < fewest:
            return (
                f"runs is {options.runs}, but a surrogate of {self._inputs} variables and "
                f"parameters needs at least {fewest}. About ten for each is usual."
            )
        if not task.inputs.std.notna().all():
            return "A surrogate needs parameters that have a finite spread."
        return None

    @property
    def limits(self) -> list[Limit]:
        limits = [limit.as_probability() for limit in self.task.limits]
        stated, wanted = stated_operability(limits), self.options.operability
        if wanted is None:
            wanted = 0.0 if stated else _IMPLIED_OPERABILITY
        return [*limits, operability_limit(wanted)] if wanted > (stated or 0.0) else limits

    def ladder(self) -> Ladder:
        if isinstance(self.task.inputs, Scenarios):
            return Ladder([AllScenarios()])
        if listed := every_value(self.task.inputs, _CUT_OFF, self._sizes[1]):
            return Ladder([listed])
        affordable = _MOST_VALUES // len(self.task.model.operating)
        size = max(power_of_two_within(min(self._sizes[2], affordable)), self._sizes[1] // 2)
        return Ladder([WideSobol(size, self.options.seed)])

    def solve(
        self, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
    ) -> Candidate:
        task, options = self.task, self.options
        aimed = self._aimed(limits) if options.calibrating else limits
        goal = Goal.of(task.model, task.specification.losses, limits)
        more = max(_RUNS, _RUNS_AN_INPUT * self._inputs)
        runs = Runs(task, goal, self._identity(aimed, rule), options.runs, more)
        coarse, fine = (self._sample(size, points) for size in self._sizes[:2])
        is_on_a_table = options.rule is not None or is_discrete(task.inputs)
        random = generator(options.seed, Stream.SURROGATE)
        study = Study(task, aimed, runs, (coarse, fine), is_on_a_table, random)
        with stage("Designing"):
            study.carry_out()
            return Delivery(task, study, limits, rule, points).candidate(options.calibrating)

    @property
    def _inputs(self) -> int:
        problem = self.task.problem
        return len(problem.model.variables) - len(self.task.fix) + len(problem.inputs.names)

    @property
    def _sizes(self) -> tuple[int, int, int]:
        if self.task.adapting_controls:
            return _POINTS_WITH_CONTROLS
        return _POINTS_WITH_LAWS if self.task.model.laws else _POINTS

    def _sample(self, size: int, points: Points) -> Sample:
        """Of about this size, unless the user has chosen the points."""
        if self.options.rule is None and len(points) > size:
            kind = Sobol if isinstance(self.task.inputs, Scenarios) else WideSobol
            points = self.task.points(kind(size, self.options.seed))
        return Sample(points.values.to_numpy(), points.weights)

    def _aimed(self, limits: Sequence[Limit]) -> list[Limit]:
        """Far enough inside each probability for the validation's runs to show it."""
        aimed, probabilities = list(limits), probabilities_among(limits)
        if not isinstance(self.task.inputs, Scenarios):
            share = share_that_can_be_shown(self.options.samples or PLACED_RUNS, len(probabilities))
            for k, limit in probabilities.items():
                is_implied = k >= len(self.task.limits)
                kept = min(share, _IMPLIED_SHARE) if is_implied else share
                aimed[k] = limit.moved_to(1 - kept * limit.allowed)
        return aimed

    def _identity(self, limits: Sequence[Limit], rule: Rule) -> str:
        """The same for two studies that would ask for the same runs."""
        task, options, simulator = self.task, self.options, self.task.problem.model
        inputs = [f"{x:.9g}" for x in (*task.inputs.centre(), *task.inputs.std)]
        plant = simulator.variables, simulator.objective, simulator.maximize, simulator.constraints
        problem = task.problem.criteria, task.design, task.problem.controls, dict(task.fix)
        settings = limits, rule, options.seed, options.runs
        return hashlib.sha256(repr((inputs, plant, problem, settings)).encode()).hexdigest()[:16]
