"""Judges a solution or a validation against the twin and the reference."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from .cases import Case
from .criteria import OPERABLE_PROBABILITY, Limit, feasibility
from .inputs import Days
from .operation import Operation
from .plant import FIRST_STAGE, MOST_BACKUP, ROUND_OFF, SMALLEST, STAGE_FEE
from .reference import EXACTLY, Optimum

# The relative error of a cost that is solved for. Solvers reach 1e-6, and the reference 1e-5.
SOLVED = 2e-4
# That of a cost that is searched for: the manual allows 1 %.
SEARCHED = 0.01
# That of a search on 16 points of a continuous input. It smooths the step from one point to the
# next, and half the distance between them is worth this much.
SEARCHED_COARSELY = 0.04
# How far a statistic may pass its limit, for each unit of relative error in the cost. The limits
# are on quantities of about 1.
LIMIT_PER_COST = 2.0
# A search on its own points may miss a probability by this, which is two of the truth's slices.
PROBABILITY_MISS = 0.002
# A 95 % interval is stretched by this to about five standard errors, so that none of some
# thousands of cells fails by luck.
STRETCH = 2.5
# What `validate` asks for if there is no Operable.
DEFAULT_FEASIBILITY = 0.999

# Stands for a backup that is on the second stage's threshold, with that stage running.
PAYING_AT_THRESHOLD = FIRST_STAGE + 2 * ROUND_OFF


class Kind(Enum):
    """No known shortfall may excuse a fault that is `UNSOUND`."""

    UNSOUND = "unsound"  # a broken hard constraint, a false figure or a false verdict
    MISSED_LIMIT = "missed limit"
    SUBOPTIMAL = "suboptimal"
    FALSE_PROOF = "false proof"  # a "global" or a bound that does not hold


@dataclass(frozen=True)
class Fault:
    kind: Kind
    text: str

    def __str__(self) -> str:
        return f"{self.kind.value}: {self.text}"


Faults = Iterator[Fault]


def tolerance_of(case: Case) -> float:
    """The relative error allowed in the cost that `solve` finds."""
    if not case.is_searched:
        return SOLVED
    if case.rule is not None and case.input.continuous:
        return SEARCHED_COARSELY
    return SEARCHED


def capacity_of(case: Case, solution: Any) -> float:
    return case.model.unit * float(solution.design["size"])


def available_backup(case: Case, solution: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The most backup at each demand: all there is, or what the solution's law sets."""
    if not case.has_law:
        return lambda demand: np.full(np.shape(demand), MOST_BACKUP)
    law = solution.control_laws.loc["backup"]
    intercept, gain = law["intercept"], law.get("demand", 0.0)
    return lambda demand: np.clip(intercept + gain * demand, 0, MOST_BACKUP)


def _backup_of(rows: pd.DataFrame) -> np.ndarray:
    """At its very threshold the second stage may run or not. The twins tell by the backup."""
    backup = rows["backup"].to_numpy(float)
    if "fee" not in rows:
        return backup
    pays_at_threshold = (rows["fee"] > STAGE_FEE / 2) & (abs(backup - FIRST_STAGE) <= ROUND_OFF)
    return np.where(pays_at_threshold, PAYING_AT_THRESHOLD, backup)


def _operation_of(case: Case, solution: Any, days: Days, rows: pd.DataFrame) -> Operation:
    backup = _backup_of(rows)
    return Operation(
        days,
        capacity=np.array([capacity_of(case, solution)]),
        backup=np.nan_to_num(backup),
        operable=~np.isnan(backup),
        available=available_backup(case, solution),
        must_meet=not case.skips,
    )


def operated(case: Case, solution: Any, days: Days) -> Operation:
    """What the solution's policy does on these days."""
    rows = solution.operate(pd.DataFrame({"demand": days.demand}))
    return _operation_of(case, solution, days, rows)


def planned(case: Case, solution: Any) -> Operation:
    """The solution on its own points, or on the truth where a search chose the points."""
    if case.rule is None and not case.input.is_table:
        return operated(case, solution, case.true_days())
    weights = np.asarray(solution.points.weights)
    # The corners of a Flexible box are among the points, with no weight.
    counts = weights > 0
    days = Days(solution.points.values["demand"].to_numpy(float)[counts], weights[counts])
    return _operation_of(case, solution, days, solution.policy[counts])


def design_faults(case: Case, capacity: float) -> Faults:
    if not SMALLEST - ROUND_OFF <= capacity <= case.plot + ROUND_OFF:
        yield Fault(Kind.UNSOUND, f"a capacity of {capacity:.6g} on a plot of {case.plot:g}")
    size = capacity / case.model.unit
    if case.model.integer_design and abs(size - round(size)) > ROUND_OFF:
        yield Fault(Kind.UNSOUND, f"the integer design is {size:.6g}")


def operation_faults(case: Case, operation: Operation) -> Faults:
    """Each day is run within the model's constraints and by the law, if it can be run at all."""
    demand, backup, runs = operation.days.demand, operation.backup, operation.operable
    available = operation.available(demand)
    is_short = operation.reserve + backup < -ROUND_OFF
    could_run = (operation.reserve + available >= 0) | (not operation.must_meet)
    set_to = np.where(backup == PAYING_AT_THRESHOLD, FIRST_STAGE, backup)
    wrong_days = {
        "the backup leaves its bounds": (backup < -ROUND_OFF) | (backup > MOST_BACKUP + ROUND_OFF),
        "the plant runs short": runs & is_short & operation.must_meet,
        "the plant stops though it could run": ~runs & could_run,
        "the backup is off its law": runs & case.has_law & (abs(set_to - available) > ROUND_OFF),
    }
    for text, is_wrong in wrong_days.items():
        if is_wrong.any():
            yield Fault(Kind.UNSOUND, f"{text} at a demand of {demand[is_wrong][0]:.6g}")


def limit_faults(
    operation: Operation, limits: list[Limit], tolerance: float, kind: Kind = Kind.MISSED_LIMIT
) -> Faults:
    resolution = operation.days.resolution
    for limit in limits:
        allowance = LIMIT_PER_COST * max(tolerance, resolution)
        if limit.is_probability:
            allowance = max(PROBABILITY_MISS, resolution) if resolution else EXACTLY
        value = float(limit.statistic(operation))
        if not limit.slack_of(value) >= -allowance:
            name = re.sub(r"[\\^]", "", limit.row)
            yield Fault(kind, f"'{name}' is {value:.6g} for a limit of {limit.bound:.6g}")


def figure_faults(name: str, value: float, truth: float, allowance: float) -> Faults:
    if not (value == truth or abs(value - truth) <= allowance):
        yield Fault(Kind.UNSOUND, f"{name} is given as {value:.6g}, but is {truth:.6g}")


def own_cost_faults(case: Case, cost: float, operation: Operation, tolerance: float) -> Faults:
    """The stated cost is that of the operation.

    The twin starts the second stage only where the backup needs it. A plant may start it for
    nothing, and its cost is then true but too high.
    """
    least = float(case.cost(operation))
    if case.model.integer_operation and cost > least * (1 + tolerance):
        yield Fault(Kind.SUBOPTIMAL, f"the operation costs {cost:.6g}, and {least:.6g} is possible")
    else:
        yield from figure_faults("the cost", cost, least, tolerance * cost)


def cost_faults(name: str, cost: float, best: Optimum, tolerance: float) -> Faults:
    """A cost that should be the optimum."""
    if cost > best.high * (1 + tolerance):
        yield Fault(Kind.SUBOPTIMAL, f"{name} costs {cost:.6g}, and {best.high:.6g} is possible")
    elif not cost >= best.low * (1 - tolerance):
        text = f"{name} costs {cost:.6g}, and nothing feasible costs under {best.low:.6g}"
        yield Fault(Kind.MISSED_LIMIT, text)


def infeasibility_faults(error: Any, best: Optimum) -> Faults:
    if np.isfinite(best.high):
        text = f"called infeasible, and {best.high:.6g} is possible: {error}"
        yield Fault(Kind.SUBOPTIMAL, text)


def solution_faults(case: Case, solution: Any, best: Optimum) -> Faults:
    """It is feasible, its objective is its own, and it is as good as it claims."""
    tolerance = tolerance_of(case)
    operation = planned(case, solution)
    cost = case.model.as_cost(solution.objective)
    yield from design_faults(case, capacity_of(case, solution))
    yield from operation_faults(case, operation)
    yield from limit_faults(operation, case.hard_limits(), tolerance, Kind.UNSOUND)
    yield from limit_faults(operation, case.solved_limits(), tolerance)
    yield from own_cost_faults(case, cost, operation, tolerance)
    yield from cost_faults("the design", cost, best, tolerance)
    highest_proven = best.high * (1 + SOLVED)
    if solution.optimality == "global" and cost > highest_proven:
        yield Fault(Kind.FALSE_PROOF, f"{cost:.6g} is called global, over {best.high:.6g}")
    if solution.bound is not None and case.model.as_cost(solution.bound) > highest_proven:
        yield Fault(Kind.FALSE_PROOF, f"the bound {solution.bound:.6g} is not one")


def estimate_faults(name: str, estimate: Any, truth: float, allowance: float) -> Faults:
    """The truth lies in the stretched interval of anything with a `value`, `low` and `high`."""
    low = estimate.value - STRETCH * (estimate.value - estimate.low) - allowance
    high = estimate.value + STRETCH * (estimate.high - estimate.value) + allowance
    if truth < low or truth > high or np.isnan(estimate.value):
        interval = f"{estimate.value:.6g} ({estimate.low:.6g} to {estimate.high:.6g})"
        yield Fault(Kind.UNSOUND, f"{name} is estimated as {interval}, but is {truth:.6g}")


def row_of(validation: Any, limit: Limit) -> pd.Series | None:
    for label, row in validation.criteria.iterrows():
        if re.search(limit.row, label):
            return row
    return None


def validation_faults(
    case: Case, validation: Any, operation: Operation, min_feasibility: float | None = None
) -> Faults:
    """Its figures and verdicts are true of `operation`, which is the policy on the true days."""
    yield from operation_faults(case, operation)
    yield from verdict_faults(case, validation, operation, min_feasibility)


def verdict_faults(
    case: Case, validation: Any, operation: Operation, min_feasibility: float | None = None
) -> Faults:
    if min_feasibility is None:
        min_feasibility = OPERABLE_PROBABILITY if case.stops else DEFAULT_FEASIBILITY
    for limit in [*case.validated_limits(), feasibility(min_feasibility)]:
        yield from _row_faults(validation, limit, operation)

    cost = float(case.cost(operation))
    if np.isfinite(cost):
        # Turning a cost into the objective is the same reflection as the other way.
        objective = case.model.as_cost(cost)
        allowance = (SOLVED + operation.days.resolution) * cost
        yield from estimate_faults("the objective", validation.objective, objective, allowance)

    is_built_as_allowed = not list(design_faults(case, float(operation.capacity[0])))
    are_all_met = bool((validation.criteria["verdict"] == "met").all())
    if validation.passed and not is_built_as_allowed:
        yield Fault(Kind.UNSOUND, "PASSED, though the design breaks its own constraint")
    if is_built_as_allowed and validation.passed != are_all_met:
        yield Fault(Kind.UNSOUND, f"passed is {validation.passed}, against its own rows")


def _row_faults(validation: Any, limit: Limit, operation: Operation) -> Faults:
    row = row_of(validation, limit)
    if row is None:
        yield Fault(Kind.UNSOUND, f"the validation has no row like '{limit.row}'")
        return
    truth = float(limit.statistic(operation))
    if np.isnan(truth):
        return
    resolution = operation.days.resolution
    allowance = resolution + EXACTLY if limit.is_probability else 2 * (resolution + SOLVED)
    luck = 0.0
    if row["method"] != "search":
        # A Flexible's row holds an index, which the verb `flexibility` checks.
        yield from estimate_faults(f"'{row.name}'", row, truth, allowance)
        luck = (STRETCH - 1) * (row["high"] - row["low"]) / 2
    slack = limit.slack_of(truth)
    is_falsely_met = row["verdict"] == "met" and slack < -allowance - luck
    # A design on the very edge of its limit meets it, if the figures are exact.
    doubt = luck + allowance if luck or resolution else -EXACTLY
    is_falsely_violated = row["verdict"] == "violated" and slack >= doubt
    if is_falsely_met or is_falsely_violated:
        yield Fault(Kind.UNSOUND, f"'{row.name}' is called {row['verdict']} at {truth:.6g}")
