"""Opens a saved solution."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.problem._assembly import assemble
from uqdesign.problem._fingerprint import behaviour, difference, structure
from uqdesign.problem._problem import Problem, check_problem, with_inputs
from uqdesign.problem._record import SolveRecord
from uqdesign.problem._saved_file import read_file
from uqdesign.problem._simulated import SimulatedPlan
from uqdesign.problem._solution import Solution
from uqdesign.problem._sources import PlantKind
from uqdesign.problem._task import Task
from uqdesign.rules import AllScenarios, GivenPoints, Points
from uqdesign.solvers.external import is_registered
from uqdesign.uncertainty import as_first_fitted, as_first_reduced


def load(path: str | os.PathLike[str], problem: Problem, *, solver: object = None) -> Solution:
    """The solution that `Solution.save` wrote, for the problem that it was solved for.

    It operates with the solver that solved it. Pass `solver` where that was a configured object.

    Args:
        path: The file to read.
        problem: The problem that it was solved for. A file does not hold the model.
        solver: The solver object that solved it, if you had configured one.

    Returns:
        The `Solution`, which operates and validates as it did before.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> import tempfile
        >>> solution = uq.solve(tank.problem, uq.SC51())
        >>> folder = tempfile.TemporaryDirectory()
        >>> solution.save(f"{folder.name}/tank.json")
        >>> uq.load(f"{folder.name}/tank.json", tank.problem).design.equals(solution.design)
        True
        >>> folder.cleanup()
    """
    check_problem(problem)
    content = read_file(path)
    try:
        if solver is None:
            solver = _saved_solver(content["external_solver"], os.fspath(path))
        return _restored(content, problem, solver, os.fspath(path))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: it lacks or garbles {error}.") from error


def _saved_solver(external: dict[str, Any] | None, path: str) -> str | None:
    if external is None:
        return None
    # A file must not choose a program to run, or its options.
    if external["configured"] or not is_registered(external["name"]):
        raise InputError(
            f"{path} was solved by {external['name']!r} with settings of your own, which are "
            "not saved. Pass that solver again: load(path, problem, solver=...)."
        )
    return external["name"]


def _restored(content: dict[str, Any], problem: Problem, solver: object, path: str) -> Solution:
    def refuse(reason: str | None) -> None:
        if reason:
            raise InputError(f"{path} was saved for another problem: {reason}.")

    fingerprint = content["problem"]
    record = SolveRecord.from_json(content)
    kind = record.plan.plants if record.plan else PlantKind.EQUATIONS
    if kind is not problem.kind:
        refuse(f"that had {kind.value}, and this has {problem.kind.value}")
    if isinstance(record.plan, SimulatedPlan):
        problem.model.expect(record.plan.outputs)
    task = replace(Task.of(problem, solver=solver), fix=record.fix)
    if all(name in task.model.pinned for name in problem.design):
        # It may come from `evaluate`, which keeps a design that breaks a constraint.
        task = replace(task, given=True)
    reason = difference(fingerprint, structure(problem, task.model))
    for as_it_was in (as_first_fitted, as_first_reduced) if reason else ():
        inputs = as_it_was(problem.inputs)
        earlier = with_inputs(problem, inputs or problem.inputs)
        if not difference(fingerprint, structure(earlier, task.model)):
            return _restored(content, earlier, solver, path)
    refuse(reason)
    saved = content["points"]
    values = pd.DataFrame(saved["values"], saved["labels"], list(task.inputs.names), float)
    points = Points(values, np.array(saved["weights"], float))
    is_exact = content["rule"] == repr(AllScenarios())
    if is_exact and not _same_cases(points, AllScenarios().points(task.inputs)):
        refuse("its scenarios differ")
    solved = record.values | task.model.parameter_values(values.to_numpy())
    refuse(difference(fingerprint, behaviour(problem, task.model, solved)))
    return assemble(task, GivenPoints(content["rule"], points), points, record)


def _same_cases(saved: Points, scenarios: Points) -> bool:
    """In any order. The worst points of a `Flexible` follow the saved scenarios, with no weight."""
    count = len(scenarios)
    if len(saved) < count or saved.weights[count:].any():
        return False
    first = np.c_[saved.values.to_numpy(), saved.weights][:count]
    second = np.c_[scenarios.values.to_numpy(), scenarios.weights]
    return np.allclose(first[np.lexsort(first.T)], second[np.lexsort(second.T)], rtol=1e-12, atol=0)
