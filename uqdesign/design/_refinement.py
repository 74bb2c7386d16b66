"""With no rule given: try a cubature, then ever more Sobol points, until the check is passed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from uqdesign.design._checking import Check, checked, design_error, extreme_parameter
from uqdesign.design._record import IntegrationCheck
from uqdesign.design._solution import Solution, basis_of, cut_short, with_check
from uqdesign.design._task import Task
from uqdesign.errors import SolveError
from uqdesign.rules import FIRST_SAMPLES, Rule, Sobol, sound_cubature, unseen
from uqdesign.support import OutOfTimeError, held_warnings, listing, power_of_two_within, warn
from uqdesign.uncertainty import Inputs, samples_that_fit

# Each Sobol rule has this many times the points of the last, which about halves a rough error.
_GROWTH = 4
# An error in the design costs about its square, so it counts for one part in this many. The summary
# states one that is over the second figure.
_DESIGN_UNIT, _WORTH_SAYING = 30, 2e-3
# The default budgets keep a solve to about a minute: in operating variables over all the points,
# in points, and in points where the solver searches over integers or is the user's.
_MOST_VARIABLES, _MOST_POINTS, _MOST_SLOW_POINTS = 300_000, 16_384, 1024
# A flowsheet takes Ipopt several times the iterations, and more for each variable.
_MOST_FLOWSHEET_VARIABLES, _FEWEST_POINTS = 40_000, 16
# Over all the points: the integers to search, and the variables that fit in about 2 GB.
_MOST_INTEGERS, _MOST_LINEAR_VARIABLES = 1024, 1_000_000


class _Rung(NamedTuple):
    """A rule's solution, and what the checks say of it."""

    solution: Solution
    check: Check
    extreme: str | None
    """An unbounded parameter whose most extreme point sets the design."""
    rare: list[str]
    """The parameters whose rare values the points miss."""

    design: tuple[float, str] | None
    """How far the design differs on other points, and in which variable. None if not tried."""

    @classmethod
    def of(cls, solution: Solution, inputs: Inputs, check: Check) -> "_Rung":
        extreme = extreme_parameter(solution, inputs, check)
        return cls(solution, check, extreme, unseen(solution.points, inputs), None)

    @property
    def error(self) -> float:
        of_design = self.design[0] / _DESIGN_UNIT if self.design else 0.0
        return 1.0 if self.rare else max(self.check.error, of_design)

    def passes(self, tolerance: float) -> bool:
        trusted = self.check.smooth or isinstance(self.solution.rule, Sobol)
        return self.error <= tolerance and trusted and not self.extreme

    def finished(self, tolerance: float, caveat: str = "") -> Solution:
        if self.design and self.design[0] > _WORTH_SAYING:
            caveat += f" On other points, {self.design[1]} differs by {100 * self.design[0]:.2g} %."
        elif self.design is None and len(self.solution.design):
            caveat += " The design was not compared with one on other points."
        if self.check.moments > _WORTH_SAYING:
            caveat += (
                f" An output's mean is off by up to {self.check.moments:.2g} standard "
                "deviations, or its spread by ten times that."
            )
        return with_check(self.solution, IntegrationCheck(self.error, tolerance, caveat.strip()))


def default_budget(task: Task) -> int:
    model, variables = task.model, max(len(task.model.operating), 1)
    budget = int(np.clip(_MOST_VARIABLES // variables, FIRST_SAMPLES, _MOST_POINTS))
    if model.is_large:
        budget = max(_MOST_FLOWSHEET_VARIABLES // variables, _FEWEST_POINTS)
    elif integers := sum(variable.integer for variable in model.operating):
        budget = int(np.clip(_MOST_INTEGERS // integers, _FEWEST_POINTS, FIRST_SAMPLES))
    elif model.has_integers or not task.backend.compiled:
        budget = min(_MOST_SLOW_POINTS, 4 * budget)
    fits = min(_MOST_LINEAR_VARIABLES // variables, samples_that_fit(task.problem.all_inputs))
    return min(budget, max(fits, _FEWEST_POINTS))


def refine(task: Task, inputs: Inputs, seed: int, tolerance: float, budget: int) -> Solution:
    rungs: list[_Rung] = []
    for step, rule in enumerate(_ladder(inputs, seed, min(budget, task.most_points))):
        last = rungs[-1] if rungs else None
        # On a flowsheet, fewer points than the cubature's are not worth a second solve.
        if last and task.model.is_large and len(rule.points(inputs)) < len(last.solution.points):
            continue
        solution = None
        try:
            solution = task.solve(rule)
            if basis_of(solution).optimum.cut_short:
                raise OutOfTimeError
            rungs.append(
                rung := _Rung.of(solution, inputs, checked(solution, seed, step, tolerance))
            )
        except OutOfTimeError:
            if last:
                return cut_short(_stopped(last, tolerance, "the time limit passed"))
            if solution:
                return cut_short(solution)
            raise
        except SolveError as error:
            if not isinstance(rule, Sobol):
                continue  # A cubature's points lie far out, where samples may never go.
            if last and isinstance(last.solution.rule, Sobol):
                return _stopped(last, tolerance, f"{rule!r} could not be solved. {error}")
            raise
        if rung.passes(tolerance) and len(solution.design):
            rung = rungs[-1] = rung._replace(design=_compared(task, solution, last, seed, budget))
        if rung.passes(tolerance):
            return rung.finished(tolerance)
        if last and last.extreme and rung.extreme:
            break
    reason = f"the budget of {budget:,} points was reached. Raise max_points, or the tolerance"
    if rare := rungs[-1].rare:
        reason = f"they miss the rare values of {listing(rare)}. List its cases in Scenarios"
    return _stopped(rungs[-1], tolerance, reason)


def _compared(
    task: Task, solution: Solution, last: _Rung | None, seed: int, budget: int
) -> tuple[float, str] | None:
    """With the design of the last Sobol rule or, where that is cheap, of another."""
    try:
        if last and isinstance(last.solution.rule, Sobol):
            return design_error(solution, last.solution, seed)
        if budget >= FIRST_SAMPLES and not task.model.is_large:
            with held_warnings():
                other = task.solve(Sobol(FIRST_SAMPLES, seed + 1), patient=False)
            return design_error(solution, other, seed)
    except SolveError:
        pass
    return None


def _ladder(inputs: Inputs, seed: int, budget: int) -> Iterator[Rule]:
    if (cubature := sound_cubature(inputs, budget)) is not None:
        yield cubature
    most = power_of_two_within(budget)
    size = min(FIRST_SAMPLES, most)
    while size < most:
        yield Sobol(size, seed)
        size *= _GROWTH
    yield Sobol(most, seed)


def _stopped(rung: _Rung, tolerance: float, reason: str) -> Solution:
    if rung.extreme:
        reason = (
            f"the design is set by the most extreme point, where a hard constraint meets the "
            f"unbounded {rung.extreme!r}. More points would only reach further out, and never "
            "converge. Replace that constraint with a MinQuantile or MaxQuantile limit, or bound "
            "the parameter"
        )
    caveat = f"Refinement stopped at {len(rung.solution.points):,} points: {reason.rstrip('.')}."
    warn(f"{caveat} The integration error is estimated at up to {rung.error:.2g}.")
    return rung.finished(tolerance, caveat)
