"""Makes any method honour `Flexible`: the box's worst points join it, until none is left."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from uqdesign.criteria import Limit, box_of
from uqdesign.errors import SolveError
from uqdesign.estimators import FlexibilitySearch
from uqdesign.methods._method import Candidate, Method
from uqdesign.rules import Points, Rule
from uqdesign.support import Array, OutOfTimeError, overtime, stage

# Each round adds a few points. Most problems need two or three rounds.
_MOST_ROUNDS = 40
# Of the box: how far short of a worst point an approximate method may stop. Validation allows twice
# as much.
_SEARCH_TOLERANCE = 5e-4
_BOX_MISSED = (
    "Flexible is missed: no control laws were found that operate the plant throughout its box."
)


def solve_flexibly(
    method: Method, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
) -> Candidate:
    """The method's candidate, on these points and on as many worst points as it takes."""
    first_count = len(points)
    for _ in range(_MOST_ROUNDS):
        candidate = method.solve(limits, rule, points, patient)
        if not candidate.feasible:
            return candidate
        try:
            worst = worst_points(method, candidate)
        except OutOfTimeError:
            return replace(candidate, cut_short=True)
        if not len(worst):
            return replace(candidate, worst_points=worst)
        points = points.with_weightless(worst)
    if method.task.given:
        return replace(candidate, notes=(*candidate.notes, _BOX_MISSED))
    raise SolveError(
        f"The search for a design that is operable over the whole box of Flexible stopped after "
        f"{_MOST_ROUNDS} rounds, in which it added {len(points) - first_count:,} worst points and "
        "still found more. Give ranges for fewer parameters, or list the corners that matter as "
        "Scenarios with a probability of zero."
    )


def worst_points(method: Method, candidate: Candidate) -> Array:
    """Parameter values in the box of any `Flexible` at which the candidate cannot be operated."""
    task = method.task
    no_points = np.empty((0, len(task.inputs.names)))
    if task.given and not task.model.laws:
        # Nothing is left to decide that could mend the box. Validation reports on it.
        return no_points
    found = [no_points]
    tolerance = _SEARCH_TOLERANCE if method.approximate else 0.0
    for ranges in task.specification.boxes:
        box = box_of(task.inputs, ranges)
        search = FlexibilitySearch(candidate.draft.operating_policy, task.inputs, box)
        with stage("searching the box"), overtime():
            found.append(search.worst(tolerance))
    return np.vstack(found)
