"""`evaluate`: the best policy for a design that is given."""

import contextlib
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from uqdesign.criteria import AIM, Aim
from uqdesign.design._problem import Problem
from uqdesign.design._solution import Solution
from uqdesign.design._solve import solve_task, warn_of_gains
from uqdesign.design._task import Task
from uqdesign.design.chances import ChanceDesign
from uqdesign.errors import InputError, SolveError
from uqdesign.model.expressions import is_number
from uqdesign.rules import AllScenarios
from uqdesign.support import held_warnings, listing, settle_seed, stage, warn
from uqdesign.uncertainty import Scenarios

# A quantile limit gets the room that a validation on this many samples needs.
_VALIDATION_SAMPLES = 100_000


def evaluate(
    problem: Problem,
    design: Mapping[str, float],
    rule: Any = None,
    *,
    solver: Any = None,
    seed: int | None = 0,
) -> Solution:
    """A solution for a given design, with the best policy that it can have, to be validated.

    It is not refused if it misses a limit, or cannot be operated somewhere. A quantile limit
    without a `z` is taken as the probability that it states, with the room that validation needs.
    """
    task = replace(Task.of(problem, solver=solver).fixing(design, "design"), given=True)
    if missing := [name for name in problem.design if name not in task.model.pinned]:
        raise InputError(
            f"design has no value for {listing(missing)}. To optimise it, use "
            "solve(problem, fix=design)."
        )
    with stage(""):
        solution = _best_policy(_without_broken_rows(task), rule, settle_seed(seed))
    warn_of_gains(solution)
    return solution


def _best_policy(task: Task, rule: Any, seed: int) -> Solution:
    likely = replace(task, limits=[limit.as_probability() for limit in task.limits])
    on_table = isinstance(task.problem.all_inputs, Scenarios)
    if on_table or not likely.has_chances:
        with contextlib.suppress(SolveError), held_warnings():
            return solve_task(task, rule, seed)
    with_room = likely.limits != task.limits and not on_table
    rule = AllScenarios() if on_table and rule is None else rule
    found = ChanceDesign(likely, rule, seed, operable=0.0)
    return found.solved(Aim(AIM, _VALIDATION_SAMPLES) if with_room else None)[0]


def _without_broken_rows(task: Task) -> Task:
    once = itertools.compress(task.model.rows, task.model.stands_once())
    if not (broken := [row.name for row in once if is_number(row.body) and not row.always_holds]):
        return task
    warn(
        f"The design breaks {listing(broken)}, which no operation can mend and validation does "
        "not check."
    )
    rows = [row for row in task.whole.rows if row.name not in broken]
    return replace(task, whole=task.whole.copy(rows=rows))
