"""`solve`: chooses the way to a solution."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from uqdesign.design._laws import feedback_of, redundant
from uqdesign.design._problem import Problem
from uqdesign.design._refinement import default_budget, refine
from uqdesign.design._solution import Solution, basis_of
from uqdesign.design._task import Task
from uqdesign.design.chances import ChanceDesign, solve_on_table
from uqdesign.errors import InputError
from uqdesign.rules import AllScenarios, Cubature, first_rule, warn_of_small_values
from uqdesign.solvers import Search
from uqdesign.support import (
    as_executor,
    count,
    listing,
    not_negative,
    positive,
    settle_seed,
    show_progress,
    stage,
    time_limited,
    warn,
)
from uqdesign.uncertainty import Scenarios

_TOLERANCE = 1e-3
# With fewer points, a rule cannot count a probability.
_FEWEST_FOR_CHANCES = 16
# With fewer, a law is fitted to the points' accidents.
_POINTS_A_COEFFICIENT = 5


def solve(
    problem: Problem,
    rule: Any = None,
    *,
    fix: Mapping[str, float] | None = None,
    solver: Any = None,
    seed: int | None = 0,
    tolerance: float | None = None,
    max_points: int | None = None,
    time_limit: float | None = None,
    mip_gap: float | None = None,
    executor: Executor | None = None,
) -> Solution:
    """The best design and its operating policy.

    Args:
        rule: The integration rule. With none, `solve` checks its own integration on independent
            points and refines it. Scenarios are solved exactly.
        fix: Values at which to pin some of the design variables.
        solver: Any Pyomo solver or its name, in place of the built-in ones.
        seed: With no rule, fixes the points.
        tolerance: With no rule, the relative integration error to reach; 0.001 by default.
        max_points: With no rule, the most points to solve on; up to 16,384 by default, and fewer
            for a large or mixed-integer model.
        time_limit: Seconds after which the search ends, with the best feasible design so far. Its
            `optimality` is then "unproven".
        mip_gap: The relative gap, such as 0.01, at which a search over integers may stop. Unless
            it happens to close, `optimality` is "unproven", and `bound` says what could be gained.
        executor: Any `concurrent.futures` executor, or a Dask client, for the scenarios of a
            linear model that is decomposed. The result is the same without it.

    Raises:
        InfeasibleError: No design satisfies the constraints and limits.
        SolveError: The solver stopped without an optimum, or time ran out before any design.
    """
    if mip_gap is not None and not_negative(mip_gap, "mip_gap") >= 1:
        raise InputError(f"mip_gap is a fraction, but is {mip_gap}. For 1 %, write mip_gap=0.01.")
    search = Search(mip_gap, None if executor is None else as_executor(executor))
    with time_limited(time_limit), stage(""):
        show_progress("Reading the model")
        task = replace(Task.of(problem, fix, solver), search=search)
        show_progress("")
        solution = solve_task(task, rule, seed, tolerance, max_points)
    warn_of_policy(solution)
    return solution


def solve_task(
    task: Task,
    rule: Any,
    seed: int | None,
    tolerance: float | None = None,
    max_points: int | None = None,
) -> Solution:
    seed, inputs = settle_seed(seed), task.problem.all_inputs
    target = _TOLERANCE if tolerance is None else positive(tolerance, "tolerance")
    budget = default_budget(task) if max_points is None else count(max_points, "max_points")
    if task.has_chances:
        return _for_chances(task, rule, seed)
    if rule is not None:
        if tolerance is not None or max_points is not None:
            warn(f"tolerance and max_points have no effect with a rule of your choice, {rule!r}.")
        solution = task.solve(rule)
        outputs = {name: solution.policy[name].to_numpy() for name in task.problem.outputs}
        warn_of_small_values(rule, solution.points, inputs, outputs)
        return solution
    if not isinstance(inputs, Scenarios):
        return refine(task, inputs, seed, target, budget)
    exact = first_rule(inputs)
    if max_points is not None and (size := len(exact.points(inputs))) > budget:
        raise InputError(
            f"There are {size:,} scenarios, more than max_points. Raise it, or solve on a sample "
            f"of them with rule=LatinHypercube({budget})."
        )
    return task.solve(exact)


def _for_chances(task: Task, rule: Any, seed: int) -> Solution:
    if isinstance(task.problem.all_inputs, Scenarios):
        return solve_on_table(task, AllScenarios() if rule is None else rule)
    if rule is not None:
        size, allowed = len(task.points(rule)), min(limit.allowed for limit in task.limits)
        if isinstance(rule, Cubature) or size < _FEWEST_FOR_CHANCES:
            raise InputError(
                f"{rule!r} cannot count a probability. Leave the rule out, or use Sobol(4096)."
            )
        if 0 < size * allowed < 1:
            warn(
                f"The {size:,} points of {rule!r} cannot resolve a probability of {allowed:.2g}, "
                "so the design may miss it. Leave the rule out."
            )
    return ChanceDesign(task, rule, seed).solved()[0]


def warn_of_policy(solution: Solution) -> None:
    if basis_of(solution).optimum.cut_short:
        warn(
            "A time limit, or another among the solver's options, ended the search. The design is "
            "feasible, but may not be the best."
        )
    warn_of_gains(solution)
    pairs = basis_of(solution).records
    if astray := sorted({limit.output for limit, record in pairs if not record.replayed}):
        warn(
            f"The operating policy does not reproduce {listing(astray)} at the rule's own points: "
            "no price on the limit makes each point choose what the design chose, as happens with "
            "integer or non-convex operation, or a solver= that cannot break a tie. "
            "Validation will leave the limits on it undecided."
        )


def warn_of_gains(solution: Solution) -> None:
    basis = basis_of(solution)
    if not basis.model.laws or not basis.operated.any():
        return
    found, weights = basis.optimum.values, basis.conditional(solution.points.weights)
    values = basis.model.completed(basis.policy.model.pinned | basis.policy.solved)
    idle = [each for each in redundant(basis.model, values, weights) if not found[each.gain]]
    for constant, why in ((True, "is constant"), (False, "moves together with other signals")):
        if chosen := [each for each in idle if each.constant == constant]:
            signals = dict.fromkeys(each.signal for each in chosen)
            warn(
                f"At the rule's points, {'each of ' * (len(signals) > 1)}{listing(signals)} {why}, "
                "so its gain cannot be determined. It is kept at zero in the law of "
                f"{listing(dict.fromkeys(each.law.control.name for each in chosen))}."
            )
    unstable, holding = feedback_of(basis.model, values)
    if unstable:
        warn(
            f"The law of {listing(unstable)} is positive feedback with a loop gain above one. The "
            "equations hold, but a plant would run away from that state. Feed back other signals."
        )
    if holding:
        warn(
            f"The law of {listing(holding)} has a loop gain above 100, so in effect it holds a "
            "signal at a setpoint. Implement that by integral action. A sensor's real noise, "
            "stated with Measured and on enough points, usually gives a moderate gain."
        )
    longest = max(basis.model.laws, key=lambda law: len(law.signals))
    needed = _POINTS_A_COEFFICIENT * (len(longest.signals) + 1)
    if longest.signals and len(weights) < needed and not isinstance(solution.rule, Cubature):
        warn(
            f"The law of {longest.control.name!r} fits {len(longest.signals) + 1} coefficients to "
            f"{len(weights)} points, so it will do worse on others than the objective says. Use "
            f"{needed} points or more, and validate."
        )
