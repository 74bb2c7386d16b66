"""Opens a saved solution."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.design._assembly import assemble
from uqdesign.design._file import read_file
from uqdesign.design._fingerprint import behaviour, difference, structure
from uqdesign.design._problem import Problem, check_problem, with_inputs
from uqdesign.design._record import SolveRecord
from uqdesign.design._solution import Solution
from uqdesign.design._task import Task
from uqdesign.errors import InputError
from uqdesign.rules import AllScenarios, Points, Rule
from uqdesign.solvers.external import is_registered
from uqdesign.uncertainty import Inputs, as_first_fitted


@dataclass(frozen=True, repr=False)
class _SavedRule(Rule):
    description: str
    saved: Points

    def _points(self, inputs: Inputs) -> Points:
        return self.saved

    def __repr__(self) -> str:
        return self.description


def load(path: str | os.PathLike[str], problem: Problem, *, solver: Any = None) -> Solution:
    """The solution that `Solution.save` wrote, for the problem that it was solved for.

    It operates with the solver that solved it. Pass `solver` where that was a configured object.
    """
    check_problem(problem)
    content = read_file(path)
    try:
        return _restored(content, problem, solver, os.fspath(path))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: it lacks or garbles {error}.") from error


def _restored(content: dict[str, Any], problem: Problem, solver: Any, path: str) -> Solution:
    def refuse(reason: str | None) -> None:
        if reason:
            raise InputError(f"{path} was saved for another problem: {reason}.")

    external, saved, fingerprint = content["external_solver"], content["points"], content["problem"]
    if solver is None and external is not None:
        # A file must not choose a program to run, or its options.
        if external["configured"] or not is_registered(external["name"]):
            raise InputError(
                f"{path} was solved by {external['name']!r} with settings of your own, which are "
                "not saved. Pass that solver again: load(path, problem, solver=...)."
            )
        solver = external["name"]
    optimum, task = SolveRecord.from_json(content["optimum"]), Task.of(problem, solver=solver)
    model = task.model.with_pinned(optimum.fix)
    reason = difference(fingerprint, structure(problem, model))
    if reason and (inputs := as_first_fitted(problem.inputs)) is not None:
        earlier = with_inputs(problem, inputs)
        if not difference(fingerprint, structure(earlier, model)):
            return _restored(content, earlier, solver, path)
    refuse(reason)
    values = pd.DataFrame(saved["values"], saved["labels"], list(problem.all_inputs.names), float)
    points = Points(values, np.array(saved["weights"], float))
    if content["rule"] == repr(AllScenarios()) and not _alike(
        points, AllScenarios().points(problem.all_inputs)
    ):
        refuse("its scenarios differ")
    solved = optimum.values | model.parameter_values(values.to_numpy())
    refuse(difference(fingerprint, behaviour(problem, model, solved)))
    rule = _SavedRule(content["rule"], points)
    return assemble(problem, task.whole, model, rule, points, optimum, task.backend)


def _alike(*both: Points) -> bool:
    first, second = (np.c_[points.values.to_numpy(), points.weights] for points in both)
    return first.shape == second.shape and np.allclose(
        first[np.lexsort(first.T)], second[np.lexsort(second.T)], rtol=1e-12, atol=0
    )
