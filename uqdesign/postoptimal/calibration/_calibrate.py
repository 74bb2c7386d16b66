"""`calibrate`: solves with the limits backed off, and validates the result."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from uqdesign.criteria import AIM, CLOSE_ENOUGH, probabilities_among
from uqdesign.errors import InfeasibleError
from uqdesign.methods import (
    Options,
    Round,
    Solved,
    calibrates_itself,
    checked_options,
    run_pipeline,
    warn_of_caveats,
    with_note,
)
from uqdesign.postoptimal.calibration._confidence import confident
from uqdesign.postoptimal.calibration._probabilities import options_for_probabilities
from uqdesign.postoptimal.validation import (
    Validation,
    checked_confidence,
    required_feasibility,
    validate,
)
from uqdesign.problem import Problem, Solution, Task
from uqdesign.rules import Rule
from uqdesign.support import (
    Allowance,
    Block,
    OutOfWorkError,
    Result,
    budgeted,
    count,
    figure,
    plural,
    stage,
    warn,
    within,
    within_share,
)
from uqdesign.uncertainty import check_sample_count

# Of a time limit. The rest is kept for the validation.
_TUNING_SHARE = 0.75
# In microseconds: what a flowsheet's search may spend on samples that the batches leave.
_FOR_HARD_SAMPLES = 2e7
_TOO_MANY_HARD_SAMPLES = (
    "Calibration moved the limits, since too many samples were hard to solve for it to design for "
    "the probabilities themselves. A Chance makes it do so all the same."
)


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """A design tuned to meet its limits, and its validation on samples that tuning never saw.

    Attributes:
        solution: The design and its policy.
        validation: The evidence of whether it meets the specification.
        history: A row for each round: the objective and, for each limit, the value `imposed`, a
            quantile's `z`, and the `margin` inside the limit in standard errors.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> result = uq.calibrate(tank.problem, samples=20_000)
        >>> print(round(result.solution.design["V"]), "objective" in result.history)
        27 True
    """

    solution: Solution
    validation: Validation
    history: pd.DataFrame
    _shortfall: str

    def summary_blocks(self) -> list[Block]:
        first = self.history["objective"].iloc[0]
        last = self.solution.objective
        state = "Calibrated" if self.validation.passed else "Not calibrated"
        course = f"went from {figure(first)} to " if len(self.history) > 1 else "is "
        course += figure(last)
        return [
            f"{state} in {plural(len(self.history), 'solve')}: the objective {course}",
            *([self._shortfall] if self._shortfall else []),
            *self.solution.summary_blocks(),
            *self.validation.summary_blocks(),
            self.history,
        ]


def calibrate(
    problem: Problem,
    rule: Rule | None = None,
    *,
    samples: int | None = None,
    seed: int | None = 0,
    fix: Mapping[str, float] | None = None,
    solver: object = None,
    tolerance: float | None = None,
    max_points: int | None = None,
    min_feasibility: float | None = None,
    executor: Executor | None = None,
    time_limit: float | None = None,
    optimality: str | None = None,
    runs: int | None = None,
    confidence: float | None = None,
) -> Calibration:
    """The cheapest design that Monte Carlo can show to meet the specification.

    It tightens the limits until a validation on fresh samples should pass, and then makes that
    validation. It warns where it cannot get there. A quantile limit without a `z` is designed for
    as the probability that it states, and so is `min_feasibility`.

    Args:
        problem: The design problem.
        rule: The integration rule. A design for a probability chooses its own points instead.
        samples: The number of samples in the final validation. Tuning aims five of their standard
            errors inside each limit, so more samples buy a cheaper design.
        seed: Fixes every random result. None draws a fresh seed.
        fix: Values at which to hold some of the design variables, by name.
        solver: Any Pyomo solver or its name, in place of the built-in ones.
        tolerance: With no rule, the relative integration error to reach.
        max_points: With no rule, the most points to solve on.
        min_feasibility: The least acceptable probability that the plant can be operated. By default
            it is that of the problem's `Operable`, or 0.999.
        executor: A `concurrent.futures` executor or a Dask client, to share the work. The result is
            the same without it.
        time_limit: Seconds after which it ends. The last quarter is kept for the validation.
        optimality: "global" asks for a proof, which is for the limits as they were finally imposed.
        runs: For a `Simulator`, the most runs that it may use, logged ones included.
        confidence: For inputs that were fitted to data, such as 0.9. The limits are then tightened
            until the data give this probability that each is truly met.

    Returns:
        A `Calibration`, with the `solution` and its `validation`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> result = uq.calibrate(tank.problem, samples=20_000)
        >>> result.validation.passed
        True
    """
    options = checked_options(rule, seed, tolerance, max_points, optimality=optimality, runs=runs)
    if samples is not None:
        samples = count(samples, "samples")
    with budgeted(time_limit, executor), stage(""):
        task = Task.of(problem, fix, solver, runs=options.runs)
        check_sample_count(samples or 1, len(task.inputs.names))
        min_feasibility = required_feasibility(task.specification, min_feasibility)
        confidence = checked_confidence(confidence, task.inputs)
        options = replace(options, calibrating=True, samples=samples)
        with within_share(_TUNING_SHARE):
            if confidence is None:
                solution, back_off = _tuned(task, options, min_feasibility)
            else:
                solution, back_off = confident(_tuned, task, options, min_feasibility, confidence)
        warn_of_caveats(solution)
        validation = validate(
            solution,
            samples=samples,
            seed=options.seed,
            min_feasibility=min_feasibility,
            confidence=confidence,
        )
    rounds, _, obstacle = back_off or ([], None, "")
    shortfall = "" if validation.passed else _shortfall(validation, obstacle)
    if shortfall:
        warn(shortfall)
    return Calibration(validation.solution, validation, _history(solution, rounds), shortfall)


def _tuned(task: Task, options: Options, min_feasibility: float) -> Solved:
    """By designing for probabilities where that suits, and otherwise by moving the limits."""
    if calibrates_itself(task):
        return run_pipeline(task, replace(options, operability=min_feasibility))
    search = options_for_probabilities(task, options, min_feasibility)
    if search is None:
        return run_pipeline(task, options)
    can_move_limits = bool(task.limits) and not probabilities_among(task.limits)
    is_rationed = can_move_limits and task.model.is_large
    try:
        with within(Allowance(_FOR_HARD_SAMPLES if is_rationed else math.inf)):
            solution, back_off = run_pipeline(task, search)
    except InfeasibleError:
        if not can_move_limits:
            raise
        return run_pipeline(task, options)
    except OutOfWorkError:
        solution, back_off = run_pipeline(task, options)
        return Solved(with_note(solution, _TOO_MANY_HARD_SAMPLES), back_off)
    if options.rule is not None:
        note = (
            f"{options.rule!r} was not used: calibration designed for probabilities, which takes "
            "points of its own."
        )
        solution = with_note(solution, note)
    return Solved(solution, back_off)


def _shortfall(validation: Validation, obstacle: str) -> str:
    verdicts = validation.criteria["verdict"]
    unmet = verdicts[verdicts != "met"]
    listed = "; ".join(f"{label} is {verdict}" for label, verdict in unmet.items())
    sentences = [f"Calibration could not show the specification met: {listed}.", obstacle]
    if validation.criteria["samples_to_decide"].notna().any():
        sentences.append("More samples may decide it.")
    if validation.confidence and (validation.criteria["confidence"] < validation.confidence).any():
        sentences.append(f"The data do not give a confidence of {validation.confidence:g}.")
    if unmet.get("feasibility") == "violated" and not validation.solution.record.compliance:
        sentences.append("On a model this expensive, only an Operable criterion is designed for.")
    return " ".join(filter(None, sentences))


def _history(solution: Solution, rounds: Sequence[Round]) -> pd.DataFrame:
    """If time ran out before any round was measured, the one row has no margins."""
    rows = []
    for objective, limits, estimates in rounds or [Round(solution.objective, solution.limits, [])]:
        row = {"objective": objective}
        for k, limit in enumerate(limits.itertuples()):
            row[f"imposed {k + 1}"] = limit.imposed
            if not np.isnan(limit.z):
                row[f"z {k + 1}"] = limit.z
            row[f"margin {k + 1}"] = np.nan
            if estimates:
                standard_error = estimates[k].tolerance / CLOSE_ENOUGH
                row[f"margin {k + 1}"] = AIM - estimates[k].excess / standard_error
        rows.append(row)
    return pd.DataFrame(rows).rename_axis("round")
