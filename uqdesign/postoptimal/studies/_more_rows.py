"""What more rows of data would save, where the inputs were fitted."""

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from uqdesign.errors import SolveError
from uqdesign.methods import Options, default_max_points, solve_task
from uqdesign.postoptimal.calibration import calibrate
from uqdesign.problem import Solution, Task
from uqdesign.rules import GivenPoints, Points, sobol_scores
from uqdesign.support import Stream, generator, held_warnings, power_of_two_within, stage
from uqdesign.uncertainty import Doubt

# The numbers of rows that are priced, as multiples of those at hand.
_MULTIPLES = np.array([2, 4, 10])
_CONFIDENCE = 0.9
# The regret is averaged over so many plausible distributions, of at most so many points each.
_DRAWS, _POINTS = 32, 128


def savings_from_more_rows(
    solution: Solution, fix: Mapping[str, float] | None, solver: object, seed: int
) -> tuple[pd.Series, list[str]]:
    """By the number of rows in all, with a name that says what is saved; and any notes.

    The margin that confidence takes falls as the root of the rows, and a regret as their number.
    """
    task = solution.task
    rows = min(len(history.data) for history in task.inputs.histories)
    index = pd.Index(rows * _MULTIPLES, name="rows")
    with stage("Pricing more data"), held_warnings():
        if not task.limits:
            # It fails where the design cannot be operated under some plausible distribution.
            with contextlib.suppress(SolveError):
                savings = _regret(solution, seed) * (1 - 1 / _MULTIPLES)
                return pd.Series(savings, index, name="by bringing the design nearer the best"), []
        try:
            plain, confident = (
                calibrate(task.problem, seed=seed, fix=fix, solver=solver, confidence=confidence)
                for confidence in (None, _CONFIDENCE)
            )
        except SolveError as error:
            return pd.Series(dtype=float), [f"More data could not be priced. {error}"]
    margin = max(task.model.sense * (confident.solution.objective - plain.solution.objective), 0)
    name = f"of the margin that a confidence of {_CONFIDENCE:g} takes"
    notes = []
    if not confident.validation.passed:
        notes.append(
            f"These data gave no design a confidence of {_CONFIDENCE:g}, so more of them are worth "
            "more than is shown."
        )
    return pd.Series(margin * (1 - _MULTIPLES**-0.5), index, name=name), notes


def _regret(solution: Solution, seed: int) -> float:
    """What the design loses against the best one for the true distribution, on average."""
    task, inputs = solution.task, solution.task.inputs
    doubt = Doubt(inputs.histories, _DRAWS, generator(seed, Stream.DOUBT))
    count = power_of_two_within(min(default_max_points(task), _POINTS))
    dimensions = len(doubt.names), inputs.dimension
    scores = sobol_scores(count, sum(dimensions), generator(seed, Stream.EXPERIMENTS))
    others = inputs.frame(inputs.from_scores(scores[:, dimensions[0] :]))

    def solved(task: Task, draw: int) -> Solution:
        table = others.copy()
        table[doubt.names] = doubt.values(scores[:, : dimensions[0]], draw)
        points = Points(table, np.full(count, 1 / count))
        return solve_task(task, Options(GivenPoints("a plausible distribution", points)))

    held = task.with_model(task.model.with_pinned(solved(task, 0).design.to_dict()))
    gaps = [solved(held, k).objective - solved(task, k).objective for k in range(1, _DRAWS + 1)]
    return max(task.model.sense * float(np.mean(gaps)), 0.0)
