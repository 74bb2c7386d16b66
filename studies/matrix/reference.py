"""The true optimum, by brute force. Nothing here solves with uqdesign.

For a given capacity, the best operation is among few:

- Each day takes the least backup that meets its demand, but no less than a *floor* that all days
  share. Pricing the backup's mean or variance adds the same convex term to every day's cost, and
  the floor is where the sum is least. The cost rises with the floor, so the best floor is the
  lowest that keeps the limits, which bisection finds.
- A Chance skips some days, and those take the floor. All sets of days are tried, or the highest
  demands if the days are many or equally likely.
- A constant law is a floor with nothing above it.

Capacities are tried on a grid that holds every kink, and the best valleys are then refined.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from .cases import Case
from .criteria import Limit
from .inputs import Days
from .operation import Operation
from .plant import FIRST_STAGE, MODULE, MOST_BACKUP, ROUND_OFF, SMALLEST

# The first grid's step. The valleys between kinks are wider.
GRID_STEP = 0.125
# How many valleys are refined, in case the grid ranks them wrongly.
VALLEYS = 2
# Each refinement divides the step by this.
ZOOM = 8
# Refinements and bisections that leave an error of 1e-5, on days that are exact.
REFINEMENTS = 5
BISECTIONS = 20
# Those that leave 2e-3, on slices whose own error is ten times that.
COARSE_REFINEMENTS = 2
COARSE_BISECTIONS = 12
# The most days whose subsets are all tried.
MOST_ENUMERATED = 12
# Just short of a kink, a dear day is inoperable and leaves the conditional cost.
SHORT_OF_KINK = 10 * ROUND_OFF
# Round-off in a sum of weights.
EXACTLY = 1e-9


@dataclass(frozen=True)
class Optimum:
    """The least cost lies between `low` and `high`. Infinity means that nothing is feasible."""

    low: float
    high: float


def optimum(case: Case, days: Days, limits: list[Limit], capacity: float | None = None) -> Optimum:
    """The least cost that keeps the limits, over all capacities or at the one given."""
    if not case.signals:
        cost = _least_cost(case, days.merged(), limits, capacity)
        return Optimum(cost, cost)
    constant = optimum(replace(case, law_name="constant"), days, limits, capacity)
    if case.stops:
        # A law may fail on dear days that informed operation has to run on, and so beat it.
        return Optimum(-np.inf, constant.high)
    informed = optimum(replace(case, law_name="free"), days, limits, capacity)
    return Optimum(informed.low, constant.high)


def _least_cost(case: Case, days: Days, limits: list[Limit], capacity: float | None) -> float:
    skipped = _sets_to_skip(case, days, limits)

    def costs_at(capacities: np.ndarray) -> np.ndarray:
        return _best_costs(case, days, limits, capacities, skipped)

    if capacity is not None:
        return float(costs_at(np.array([capacity]))[0])
    if case.model.integer_design:
        return float(costs_at(np.arange(SMALLEST, case.plot + EXACTLY, MODULE)).min())

    grid = _grid(case, days)
    costs = costs_at(grid)
    least = costs.min()
    for centre in _valleys(grid, costs):
        step = GRID_STEP
        for _ in range(COARSE_REFINEMENTS if days.resolution else REFINEMENTS):
            nearby = np.clip(centre + np.linspace(-step, step, 2 * ZOOM + 1), SMALLEST, case.plot)
            nearby_costs = costs_at(nearby)
            centre = nearby[nearby_costs.argmin()]
            least = min(least, nearby_costs.min())
            step /= ZOOM
    return float(least)


def _grid(case: Case, days: Days) -> np.ndarray:
    parts = [np.arange(SMALLEST, case.plot, GRID_STEP), np.array([case.plot])]
    if not days.resolution:
        for backup in (0.0, FIRST_STAGE, MOST_BACKUP):
            parts.append(days.demand - backup)
        parts.append(days.demand - MOST_BACKUP - SHORT_OF_KINK)
    return np.unique(np.clip(np.concatenate(parts), SMALLEST, case.plot))


def _valleys(grid: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The capacities at the lowest of the local minima."""
    padded = np.concatenate([[np.inf], costs, [np.inf]])
    is_minimum = np.isfinite(costs) & (costs <= padded[:-2]) & (costs <= padded[2:])
    ranking = np.argsort(costs[is_minimum])
    return grid[is_minimum][ranking[:VALLEYS]]


def _sets_to_skip(case: Case, days: Days, limits: list[Limit]) -> np.ndarray:
    """A row of flags for each set of days that may go unmet, and to which none can be added."""
    count = len(days.demand)
    if not case.skips or case.has_law:
        return np.zeros((1, count), dtype=bool)
    # The limit may have been tightened, so its share is read from it and not from the case.
    row = next(criterion.limit.row for criterion in case.criteria if criterion.skips)
    share = 1 - next(limit.bound for limit in limits if limit.row == row) + EXACTLY
    if count > MOST_ENUMERATED:
        weight_from_here_up = np.cumsum(days.weights[::-1])[::-1]
        return (weight_from_here_up <= share)[None, :]
    subsets = np.array(list(itertools.product([False, True], repeat=count)))
    room = share - subsets @ days.weights
    lightest_kept = np.where(subsets, np.inf, days.weights).min(axis=1)
    return subsets[(room >= 0) & (room < lightest_kept)]


def _best_costs(
    case: Case, days: Days, limits: list[Limit], capacities: np.ndarray, skipped: np.ndarray
) -> np.ndarray:
    """For each capacity. The arrays' axes are the capacities, the sets skipped, and the days."""
    capacity = capacities[:, None, None]
    eased = [limit for limit in limits if limit.eased_by_backup]
    too_low = np.zeros((len(capacities), len(skipped)))
    needs_floor = ~_keeps(_operate(case, days, capacity, skipped, too_low), eased)
    floor = np.where(needs_floor, MOST_BACKUP, 0.0) + too_low
    for _ in range(COARSE_BISECTIONS if days.resolution else BISECTIONS):
        if not np.any(needs_floor):
            break
        middle = (too_low + floor) / 2
        is_enough = _keeps(_operate(case, days, capacity, skipped, middle), eased)
        floor = np.where(is_enough, middle, floor)
        too_low = np.where(is_enough, too_low, middle)
    operation = _operate(case, days, capacity, skipped, floor)
    return np.where(_keeps(operation, limits), case.cost(operation), np.inf).min(axis=1)


def _operate(
    case: Case, days: Days, capacity: np.ndarray, skipped: np.ndarray, floors: np.ndarray
) -> Operation:
    floor = floors[..., None]
    available = floor if case.has_law else np.full_like(floor, MOST_BACKUP)
    needed = np.where(skipped, 0.0, days.demand - capacity)
    backup = np.clip(needed, floor, available)
    must_meet = not case.skips
    operable = (capacity + available >= days.demand - ROUND_OFF) | (not must_meet)
    return Operation(days, capacity, backup, operable, lambda demand: available, must_meet)


def _keeps(operation: Operation, limits: list[Limit]) -> np.ndarray:
    kept = np.ones(operation.backup.shape[:-1], dtype=bool)
    for limit in limits:
        kept &= limit.slack(operation) >= -EXACTLY
    return kept
