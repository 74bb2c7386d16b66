"""`evaluate`: the best policy for a design that is given."""

import contextlib
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace

from uqdesign.errors import InputError, SolveError
from uqdesign.estimators import MOST_DEFAULT_SAMPLES
from uqdesign.methods._caveats import warn_of_laws
from uqdesign.methods._method import Options
from uqdesign.methods._pipeline import solve_task
from uqdesign.methods._solve import checked_options, with_note
from uqdesign.methods.extensive import ExtensiveForm
from uqdesign.methods.smoothed import SmoothedProbability
from uqdesign.problem import PlantKind, Problem, Solution, Task
from uqdesign.rules import AllScenarios, Rule
from uqdesign.support import budgeted, held_warnings, listing, stage, warn
from uqdesign.uncertainty import Scenarios


def evaluate(
    problem: Problem,
    design: Mapping[str, float],
    rule: Rule | None = None,
    *,
    solver: object = None,
    seed: int | None = 0,
    runs: int | None = None,
    executor: Executor | None = None,
) -> Solution:
    """A solution for a given design, with the best policy that it can have, to be validated.

    It is not refused if it misses a limit, or cannot be operated somewhere. A quantile limit
    without a `z` is taken as the probability that it states, with the margin that validation needs.

    Args:
        problem: The design problem.
        design: The value of every design variable, by name.
        rule: The integration rule, which gives the points to solve on. With none, one is chosen.
        solver: Any Pyomo solver or its name, in place of the built-in ones.
        seed: Fixes every random result. None draws a fresh seed.
        runs: For a `Simulator`, the most runs that it may use, logged ones included.
        executor: A `concurrent.futures` executor or a Dask client, to share the work. The result is
            the same without it.

    Returns:
        A `Solution` with that design.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> existing = uq.evaluate(tank.problem, {"V": 40})
        >>> uq.validate(existing, samples=10_000).passed
        True
    """
    options = checked_options(rule, seed, runs=runs)
    task = replace(
        Task.of(problem, design, solver, runs=options.runs, argument="design"), given=True
    )
    missing = [name for name in problem.design if name not in task.model.pinned]
    if missing:
        raise InputError(
            f"design has no value for {listing(missing)}. To optimise it, use "
            "solve(problem, fix=design)."
        )
    with budgeted(executor=executor), stage(""):
        solution = _best_policy(task, options)
    broken = solution.operating_policy.broken_constraints()
    if broken:
        note = f"The design breaks {listing(broken)}, which no operation can mend."
        solution = with_note(solution, note)
        warn(note)
    if not solution.operated.all():
        solution = with_note(solution, _on_inoperable(solution))
    for doubt in solution.record.doubts:
        warn(doubt)
    warn_of_laws(solution)
    return solution


def _on_inoperable(solution: Solution) -> str:
    share = solution.points.weights[~solution.operated].sum()
    note = (
        f"The plant is inoperable in about {100 * share:.3g} % of cases, which the objective and "
        "the moments leave out."
    )
    if solution.task.model.laws:
        note += " The search for the control laws is local, so others may operate more cases."
    return note


def _best_policy(task: Task, options: Options) -> Solution:
    """By an exact method if one can meet every limit, and otherwise the nearest by a search."""
    if task.kind is not PlantKind.EQUATIONS:
        return solve_task(task, options)
    # Operability is the design's own, unless it has laws: those could save by stopping the plant.
    operability = None if task.model.laws else 0.0
    search = replace(
        options, methods=[SmoothedProbability], true_quantiles=True, operability=operability
    )
    on_table = isinstance(task.inputs, Scenarios)
    if on_table or ExtensiveForm(task, search).refusal() is None:
        # A given design often misses a limit. That needs no diagnosis, since the search follows.
        patient = on_table or not task.limits
        with contextlib.suppress(SolveError), held_warnings():
            return solve_task(task, replace(options, patient=patient))
    if on_table:
        return solve_task(task, replace(search, rule=options.rule or AllScenarios()))
    if any(limit.as_probability() is not limit for limit in task.limits):
        search = replace(search, calibrating=True, samples=MOST_DEFAULT_SAMPLES)
    return solve_task(task, search)
