"""`solve` and `formulate`."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from uqdesign.criteria import output_scales, risk_neutral, with_limits
from uqdesign.design._problem import Problem
from uqdesign.design._refinement import default_budget, refine
from uqdesign.design._solution import Solution, basis_of
from uqdesign.design._task import Task
from uqdesign.errors import InfeasibleError, InputError
from uqdesign.rules import first_rule, warn_of_small_values
from uqdesign.solvers import Search
from uqdesign.solvers.external import SingleLevel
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
from uqdesign.uncertainty import Uncertainty

_TOLERANCE = 1e-3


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
    seed, inputs = settle_seed(seed), task.problem.inputs
    target = _TOLERANCE if tolerance is None else positive(tolerance, "tolerance")
    budget = default_budget(task) if max_points is None else count(max_points, "max_points")
    if rule is not None:
        if tolerance is not None or max_points is not None:
            warn(f"tolerance and max_points have no effect with a rule of your choice, {rule!r}.")
        solution = task.solve(rule)
        outputs = {name: solution.policy[name].to_numpy() for name in task.problem.outputs}
        warn_of_small_values(rule, solution.points, inputs, outputs)
        return solution
    if isinstance(inputs, Uncertainty):
        return refine(task, inputs, seed, target, budget)
    exact = first_rule(inputs)
    if max_points is not None and (size := len(exact.points(inputs))) > budget:
        raise InputError(
            f"There are {size:,} scenarios, more than max_points. Raise it, or solve on a sample "
            f"of them with rule=LatinHypercube({budget})."
        )
    return task.solve(exact)


def warn_of_policy(solution: Solution) -> None:
    if basis_of(solution).optimum.cut_short:
        warn(
            "A time limit, or another among the solver's options, ended the search. The design is "
            "feasible, but may not be the best."
        )
    pairs = basis_of(solution).records
    if astray := sorted({limit.output for limit, record in pairs if not record.replayed}):
        warn(
            f"The operating policy does not reproduce {listing(astray)} at the rule's own points: "
            "no price on the limit makes each point choose what the design chose, as happens with "
            "integer or non-convex operation, or a solver= that cannot break a tie. "
            "Validation will leave the limits on it undecided."
        )


def formulate(problem: Problem, rule: Any = None) -> Any:
    """The single-level model (Eq. 11) as a Pyomo `ConcreteModel`, to inspect, extend or export.

    Its components are indexed by the names in the user's model: `design[name]`, and for each point
    `point[i].variable[name]`, `point[i].constraint[name]` and `point[i].output[name]`. `weight[i]`
    are the weights, `constraint[name]` the rows that stand once, and `objective` the expectation.
    With no rule, it takes the one that `solve` would try first.
    """
    task = Task.of(problem)
    points = task.points(first_rule(problem.inputs) if rule is None else rule)
    scales = output_scales(task.model, task.limits, {})
    model = with_limits(risk_neutral(task.model, {}), task.limits, scales)
    parameters = points.values.to_numpy()
    start = model.completed(model.parameter_values(parameters))
    level = SingleLevel(model, parameters, points.weights, start)
    if level.broken:
        raise InfeasibleError(
            f"The constraint {level.broken[0]!r} has no variable in it, and does not hold at "
            f"{level.broken.count(level.broken[0])} of the rule's points."
        )
    level.add_stated_scaling()
    return level.model
