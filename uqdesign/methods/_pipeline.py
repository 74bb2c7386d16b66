"""The one way from a task to a solution.

1. The first method that does not refuse the task is chosen.
2. Each of its solves is repeated until the box of any `Flexible` has no inoperable point.
3. With no rule given, the points are refined.
4. The limits are backed off. An exact method needs that only to calibrate, and does it once, on
   the points that refinement ends with. An approximate method needs it on every rule that is
   tried, and calibrates in the same rounds.
5. The candidate is checked, and becomes the solution.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from uqdesign.criteria import Limit
from uqdesign.errors import InputError
from uqdesign.methods._back_off import calibrated, corrected, first_to_calibrate
from uqdesign.methods._finishing import finish
from uqdesign.methods._flexible import solve_flexibly
from uqdesign.methods._method import BackOff, Candidate, Ladder, Method, Options
from uqdesign.methods._refinement import SolveOn, refined
from uqdesign.methods._tree import ScenarioTree
from uqdesign.methods.extensive import ExtensiveForm
from uqdesign.methods.scenarios import ScenarioBinaries
from uqdesign.methods.smoothed import SmoothedProbability
from uqdesign.methods.surrogate import SurrogateSearch
from uqdesign.problem import Solution, Task
from uqdesign.rules import Rule
from uqdesign.solvers.compiled import untranslatable
from uqdesign.support import warn

# The exact ones come first.
METHODS: tuple[type[Method], ...] = (
    ExtensiveForm,
    ScenarioBinaries,
    SmoothedProbability,
    SurrogateSearch,
    ScenarioTree,
)


class Solved(NamedTuple):
    solution: Solution
    back_off: BackOff | None


def solve_task(task: Task, options: Options) -> Solution:
    """`solve` for a problem that has been read. The studies go through this too."""
    return run_pipeline(task, options).solution


def run_pipeline(task: Task, options: Options) -> Solved:
    obstacle = untranslatable(task.model) if options.proves else None
    if obstacle:
        raise InputError(f"{obstacle}, so no proof can be given. Leave optimality= out.")
    method = _first_willing(task, options)
    if options.rule is not None and (options.tolerance or options.max_points):
        warn(
            f"tolerance and max_points have no effect with a rule of your choice, {options.rule!r}."
        )
    if method.approximate:
        candidate = _on_the_best_rule(method, partial(corrected, method))
    elif options.calibrating and not method.calibrates_itself:
        first = first_to_calibrate(method, partial(_under_limits, method))
        candidate = method.reported(calibrated(method, first))
    else:
        candidate = method.reported(_under_limits(method, method.limits))
    return Solved(finish(method, candidate), candidate.back_off)


def calibrates_itself(task: Task) -> bool:
    return all(kind.calibrates_itself for kind in _methods_for(task))


def _methods_for(task: Task) -> list[type[Method]]:
    return [kind for kind in METHODS if kind.plants is task.kind]


def _first_willing(task: Task, options: Options) -> Method:
    refusals = []
    for kind in options.methods or _methods_for(task):
        method = kind(task, options)
        refusal = method.refusal()
        if refusal is None:
            return method
        refusals.append(refusal)
    # The last method is the most general, so its reason is the one to act on.
    raise InputError(" ".join(dict.fromkeys(reversed(refusals))))


def _under_limits(method: Method, limits: Sequence[Limit]) -> Candidate:
    def solve_on(rule: Rule, patient: bool) -> Candidate:
        return solve_flexibly(method, limits, rule, method.points(rule), patient)

    return _on_the_best_rule(method, solve_on)


def _on_the_best_rule(method: Method, solve_on: SolveOn) -> Candidate:
    """The user's rule, or the first on the method's ladder that integrates well enough."""
    options = method.options
    ladder = method.ladder() if options.rule is None else Ladder([options.rule])
    if ladder.tolerance is None:
        return solve_on(ladder.rules[0], options.patient)
    return refined(method.task, solve_on, ladder, options.seed)
