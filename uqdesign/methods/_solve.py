"""`solve`: checks its arguments, and sends the problem down the pipeline."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace

from uqdesign.errors import InputError
from uqdesign.methods._caveats import warn_of_caveats
from uqdesign.methods._method import Options
from uqdesign.methods._pipeline import solve_task
from uqdesign.problem import Problem, Solution, Task
from uqdesign.rules import MOST_POINTS, RandomRule, Rule, check_rule
from uqdesign.support import (
    budgeted,
    count,
    not_negative,
    positive,
    settle_seed,
    show_progress,
    stage,
)

# A Gaussian process of more runs would take minutes for each fit.
_MOST_RUNS = 2000


def solve(
    problem: Problem,
    rule: Rule | None = None,
    *,
    fix: Mapping[str, float] | None = None,
    solver: object = None,
    seed: int | None = 0,
    tolerance: float | None = None,
    max_points: int | None = None,
    time_limit: float | None = None,
    mip_gap: float | None = None,
    optimality: str | None = None,
    runs: int | None = None,
    executor: Executor | None = None,
) -> Solution:
    """The best design and its operating policy.

    Args:
        problem: The design problem.
        rule: The integration rule. With none, `solve` checks its own integration on independent
            points and refines it. Scenarios are solved exactly.
        fix: Values at which to pin some of the design variables.
        solver: Any Pyomo solver or its name, in place of the built-in ones.
        seed: Fixes the random starts and, with no rule, the points.
        tolerance: With no rule, the relative integration error to reach; 0.001 by default.
        max_points: With no rule, the most points to solve on; up to 16,384 by default, and fewer
            for a large or mixed-integer model.
        time_limit: Seconds after which the search ends, with the best design so far. Its
            `optimality` is then "unproven", and its `notes` say what was left unchecked.
        mip_gap: The relative gap, such as 0.01, at which a search over integers may stop. Unless it
            happens to close, `optimality` is "unproven", and `bound` says what could be gained. By
            default a linear search may stop within 1e-4, which counts as "global".
        optimality: "global" asks for a proof on the rule's points, which can take very long. The
            result is then "global", or "unproven" if `time_limit` or `mip_gap` ended the search,
            and has a `bound` either way. By default, other starts and structures are only tried.
        runs: For a `Simulator`: the most runs that the design may use, those that it already has
            included. By default it makes up to 100 more, or 12 for each variable and parameter.
        executor: Any `concurrent.futures` executor, or a Dask client, for the checks on independent
            points, the scenarios of a linear model that is decomposed, and a simulator's runs. The
            result is the same without it.

    Returns:
        A `Solution`. It lies on the very edge of its limits, so `validate` it, or use `calibrate`.

    Raises:
        InfeasibleError: No design satisfies the constraints and limits.
        SolveError: The solver stopped without an optimum, or time ran out before any design.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> solution = uq.solve(tank.problem, uq.SC51())
        >>> print(round(solution.design["V"]), solution.optimality)
        26 local
    """
    options = checked_options(rule, seed, tolerance, max_points, mip_gap, optimality, runs)
    with budgeted(time_limit, executor) as budget, stage(""):
        show_progress("Reading the model")
        task = Task.of(problem, fix, solver, runs=options.runs)
        show_progress("")
        solution = solve_task(task, options)
    if executor is not None and budget.left_executor_idle:
        note = "The executor was not used, since no part of this solve can be shared out."
        solution = with_note(solution, note)
    if isinstance(rule, RandomRule) and seed and seed != rule.seed:
        note = f"seed did not move the points, since {rule!r} has a seed of its own."
        solution = with_note(solution, note)
    warn_of_caveats(solution)
    return solution


def checked_options(
    rule: Rule | None,
    seed: int | None,
    tolerance: float | None = None,
    max_points: int | None = None,
    mip_gap: float | None = None,
    optimality: str | None = None,
    runs: int | None = None,
) -> Options:
    """A user's arguments, refused at once if any is not valid."""
    if rule is not None:
        check_rule(rule)
    if tolerance is not None:
        tolerance = positive(tolerance, "tolerance")
    if max_points is not None:
        max_points = count(max_points, "max_points", most=MOST_POINTS)
    if mip_gap is not None and not_negative(mip_gap, "mip_gap") >= 1:
        raise InputError(f"mip_gap is a fraction, but is {mip_gap}. For 1 %, write mip_gap=0.01.")
    if optimality not in (None, "local", "global"):
        raise InputError(f"optimality must be 'global', 'local' or left out, not {optimality!r}.")
    if runs is not None:
        runs = count(runs, "runs", most=_MOST_RUNS)
    proves = optimality == "global"
    return Options(rule, settle_seed(seed), tolerance, max_points, mip_gap, proves, runs)


def with_note(solution: Solution, note: str) -> Solution:
    record = replace(solution.record, notes=(*solution.record.notes, note))
    return replace(solution, record=record)
