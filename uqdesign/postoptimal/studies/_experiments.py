"""What it is worth to learn some parameters before the design: learn, and then design."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from uqdesign.errors import InputError, SolveError
from uqdesign.methods import Options, default_max_points, solve_task
from uqdesign.postoptimal.studies._outcomes import Outcome, outcomes_of
from uqdesign.problem import Measured, Solution, Task
from uqdesign.rules import GivenPoints, Points
from uqdesign.support import (
    Stream,
    generator,
    held_warnings,
    listing,
    power_of_two_within,
    stage,
    suggestion,
)
from uqdesign.uncertainty import Inputs, Scenarios, Uncertainty

Experiment = Mapping[str, float]
"""The noise on each parameter that it reads."""

# Each experiment is priced this many times, and Student's t for a 95 % interval from so many.
_REPLICATES, _STUDENT = 4, 3.18
# The most and the fewest: of the outcomes, and of the points for each.
_OUTCOMES, _POINTS = (64, 8), (64, 8)
# Where a probability is counted, the outcomes are fewer and the points are more.
_TO_COUNT = (8, 512)
# If more of a table's probability than this lies on outcomes of one row, it hides nothing.
_MOST_ALONE = 0.5


def checked_experiments(learn: object, inputs: Inputs) -> list[tuple[str, Experiment]]:
    """Each with its label."""
    experiments: list[tuple[str, Experiment]] = []
    for entry in _as_list(learn):
        readings = [x if isinstance(x, Measured) else Measured(x) for x in _as_list(entry)]
        if not readings:
            raise InputError("An experiment in learn names no parameter.")
        named = [Measured(getattr(x.signal, "name", x.signal), x.noise) for x in readings]
        noise = {name: x.noise for x in named for name in _members(x.signal, inputs)}
        can_condition = isinstance(inputs, Scenarios) or any(
            isinstance(part, Uncertainty) and set(noise) <= set(part.names) for part in inputs.parts
        )
        if not can_condition:
            raise InputError(
                f"learn names {listing(noise)}. Where a table stands beside distributions, only "
                "the parameters that have distributions can be learnt."
            )
        experiments.append((" and ".join(map(str, named)), noise))
    return experiments


def _as_list(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple | pd.Index) else [given]


def _members(name: object, inputs: Inputs) -> list[str]:
    members = [each for each in inputs.names if name in (each, each.partition("[")[0])]
    if not members:
        raise InputError(
            f"learn names {name!r}, which is no uncertain parameter. "
            + suggestion(name, inputs.names)
        )
    return members


def worth_of(
    experiments: Sequence[tuple[str, Experiment]], solution: Solution, seed: int
) -> tuple[pd.Series, pd.Series, list[str]]:
    """The worth of each, the half-width of its interval, and notes."""
    task, notes, rows = solution.task, [], []
    for label, noise in experiments:
        is_exact = isinstance(task.inputs, Scenarios) and not any(noise.values())
        gains = []
        try:
            for k in range(1 if is_exact else _REPLICATES):
                random = generator(seed, Stream.EXPERIMENTS, k)
                outcomes = outcomes_of(noise, task.inputs, *_sizes(solution), random)
                with stage(f"Learning {label}"), held_warnings():
                    gains.append(_gain(task, outcomes, seed))
        except SolveError as error:
            notes.append(f"After learning {label}, some outcome has no design. {error}")
            rows.append((math.nan, math.nan))
            continue
        half_width = 0.0 if is_exact else _STUDENT * np.std(gains, ddof=1) / math.sqrt(len(gains))
        rows.append((float(np.mean(gains)), half_width))
        alone = sum(each.probability for each in outcomes if len(each.points) == 1)
        if alone > _MOST_ALONE and task.inputs.std.drop(list(noise)).any():
            notes.append(
                f"In this table, learning {label} tells which row it is, and so every other "
                "parameter. That overstates its worth: fit distributions with from_data."
            )
        if np.mean(gains) < -half_width - 1e-6 * abs(solution.objective):
            notes.append(
                f"Learning {label} raises the cost, since the limits must then be met whatever is "
                "learnt, and no longer on average."
            )
    labels = pd.Index([label for label, _ in experiments], name="learning")
    worth, errors = (pd.Series(each, labels, float) for each in zip(*rows, strict=True))
    return worth, errors, notes


def _sizes(solution: Solution) -> tuple[int, int]:
    """The outcomes' points together make one problem, which must stay of the usual size."""
    if solution.record.compliance:
        return _TO_COUNT
    most = default_max_points(solution.task)
    count = power_of_two_within(int(np.clip(math.sqrt(most), *_OUTCOMES[::-1])))
    return count, power_of_two_within(int(np.clip(most // count, *_POINTS[::-1])))


def _gain(task: Task, outcomes: Sequence[Outcome], seed: int) -> float:
    """Against one design for all the outcomes' points."""

    def cost(points: Points) -> float:
        options = Options(GivenPoints("the outcomes' points", points), seed)
        return task.model.sense * solve_task(task, options).objective

    values = pd.concat([each.points.values for each in outcomes], ignore_index=True)
    weights = np.concatenate([each.probability * each.points.weights for each in outcomes])
    pooled = pd.Series(weights).groupby([values[name] for name in values], sort=False).sum()
    distinct = pooled.index.to_frame(index=False)
    without = cost(Points(distinct, pooled.to_numpy()))
    return without - sum(each.probability * cost(each.points) for each in outcomes)
