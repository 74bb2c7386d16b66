"""How far from optimal a design may be, by multiple replications (Mak, Morton and Wood, 1999)."""

from dataclasses import dataclass, field, replace

import numpy as np

from uqdesign.criteria import Limit, probabilities_among
from uqdesign.errors import InputError, SolveError
from uqdesign.methods import Options, default_max_points, solve_task
from uqdesign.postoptimal.studies._information import LOCAL_OPTIMA
from uqdesign.problem import Solution, Task, check_solution
from uqdesign.rules import (
    MOST_POINTS,
    AllScenarios,
    GivenPoints,
    LatinHypercube,
    Points,
    Rule,
    unseen,
)
from uqdesign.statistics import Estimate, mean_interval
from uqdesign.support import (
    Array,
    Stream,
    count,
    generator,
    held_warnings,
    html_blocks,
    listing,
    progress_bar,
    settle_seed,
    warn,
)
from uqdesign.uncertainty import Scenarios

# The points of a replication, unless the model allows fewer.
_POINTS = 200
# Each replication is a solve, and its points are kept.
_MOST_REPLICATIONS = 10_000


@dataclass(frozen=True, repr=False)
class OptimalityGap(Estimate):
    """An estimate of how far a solution is from the best.

    Attributes:
        value: The mean gap. It errs high, since each sample's own optimum is too good.
        low: Zero.
        high: A bound on the true gap.
        gaps: The gap in each replication.
        notes: Sentences on any assumption that fails.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> import warnings
        >>> problem = tank.under(uq.LargerIsBetter("x", target=0.85, k=100_000))
        >>> with warnings.catch_warnings(action="ignore"):  # The tank is not convex.
        ...     gap = uq.optimality_gap(uq.solve(problem, uq.Nominal()), replications=5, points=50)
        >>> len(gap.gaps)
        5
    """

    gaps: Array = field(compare=False)
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([f"Optimality gap {super().__repr__()}", *self.notes])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + html_blocks(self.notes)


def optimality_gap(
    solution: Solution,
    *,
    seed: int | None = 0,
    replications: int = 20,
    points: int | None = None,
    keep_fixed: bool = False,
) -> OptimalityGap:
    """How much better than this solution's the best expected objective could be.

    Each replication draws a Latin hypercube, and compares the solution's own policy there with the
    optimum for those points. On scenarios the gap is exact.

    Args:
        solution: The result of `solve`, `evaluate` or `load`.
        seed: Fixes every random result. None draws a fresh seed.
        replications: How many samples to draw and solve.
        points: The size of each: by default 200, or as many as a large model allows.
        keep_fixed: Whether variables that were held by `fix` stay so in the optimum.

    Returns:
        An `OptimalityGap`, whose `high` bounds the gap.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> import warnings
        >>> problem = tank.under(uq.LargerIsBetter("x", target=0.85, k=100_000))
        >>> with warnings.catch_warnings(action="ignore"):  # The tank is not convex.
        ...     gap = uq.optimality_gap(uq.solve(problem, uq.Nominal()), replications=5, points=50)
        >>> gap.high > 0
        True
    """
    check_solution(solution)
    solution.problem.require_equations("optimality_gap, which solves many times,")
    task = _task_to_compare(solution, keep_fixed)
    rules = _rules(task, settle_seed(seed), replications, points)
    gaps = np.empty(len(rules))
    lost = 0
    missed = []
    with progress_bar(len(rules), "Replicating", "solves") as bar:
        for k, rule in enumerate(rules):
            sample = task.points(rule)
            gaps[k], lost_here = _replicate(task, solution, sample)
            lost += lost_here
            missed.append(unseen(sample, task.inputs))
            bar.update()
    notes = []
    if lost:
        notes.append(
            f"The design could not be operated at {lost:,} of the points. They were left "
            "out, so the gap is conditional on feasible operation."
        )
    rare = [name for name in missed[0] if all(name in names for names in missed)]
    if rare:
        notes.append(
            f"The points missed the rare values of {listing(rare)}, so the gap omits them."
        )
    if isinstance(task.inputs, Scenarios) and task.inputs.reduced_from:
        notes.append(
            f"The gap holds for the {len(task.inputs.table):,} scenarios that were kept, and "
            f"not for the {task.inputs.reduced_from:,} that they stand for. For those, evaluate "
            "the design on the whole table, and take the gap of that solution."
        )
    if task.limits:
        notes.append(
            "The method's guarantee does not cover all statistical limits, and the gap does not "
            "say that they are met: a design that misses one can be cheaper than the optimum."
        )
    broken = solution.operating_policy.broken_constraints()
    if broken:
        notes.append(f"The design breaks {listing(broken)}, so it can be cheaper than the optimum.")
    if solution.optimality != "global":
        notes.append(LOCAL_OPTIMA)
    for note in notes:
        warn(note)
    value = max(float(gaps.mean()), 0.0)
    low, high = (0.0, max(mean_interval(gaps).high, 0.0)) if len(gaps) > 1 else (value, value)
    return OptimalityGap(value, low, high, gaps, tuple(notes))


def _task_to_compare(solution: Solution, keep_fixed: bool) -> Task:
    """The solution's own, with its limits as they were imposed."""
    task = solution.task
    if probabilities_among(task.limits):
        raise InputError(
            "optimality_gap does not take Chance or Operable. Compare designs with evaluate."
        )
    limits = zip(task.limits, solution.record.limits, strict=True)
    task = task.with_limits([limit.moved_to(stood.bound, stood.z) for limit, stood in limits])
    return task if keep_fixed else replace(task, fix={}, given=False)


def _rules(task: Task, seed: int, replications: int, points: int | None) -> list[Rule]:
    replications = count(replications, "replications", least=2, most=_MOST_REPLICATIONS)
    size = min(_POINTS, default_max_points(task))
    if points is not None:
        size = count(points, "points", least=2, most=MOST_POINTS)
    if isinstance(task.inputs, Scenarios):
        if points is not None:
            warn("points has no effect here: on scenarios, the gap is exact.")
        return [AllScenarios()]
    seeds = generator(seed, Stream.GAP).integers(2**32, 2**62, replications)
    return [LatinHypercube(size, int(k)) for k in seeds]


def _replicate(task: Task, solution: Solution, points: Points) -> tuple[float, int]:
    """The gap on these points, and how many of them could not be operated."""
    policy = solution.operating_policy
    names = list(policy.judged)
    operation = policy.run(points.values.to_numpy(), names)
    kept = operation.operated
    if not points.weights[kept].any():
        raise SolveError("The design could not be operated at any point, so it has no finite gap.")
    weights = points.weights[kept] / points.weights[kept].sum()
    options = Options(GivenPoints("a replication", Points(points.values[kept], weights)))
    outputs = dict(zip(names, operation.values[:, kept], strict=False))
    with held_warnings():
        try:
            best = solve_task(task, options)
        except SolveError:
            limits = [_within_reach(each, outputs[each.output], weights) for each in task.limits]
            best = solve_task(task.with_limits(limits), options)
    gap = policy.aversion.of(operation.values[-1, kept], weights) - policy.sense * best.objective
    # With no limit the solution is feasible here, so a worse optimum is local or round-off.
    return gap if task.limits else max(gap, 0.0), int((~kept).sum())


def _within_reach(limit: Limit, outputs: Array, weights: Array) -> Limit:
    """These points may put a limit out of reach. Where the policy has it, it is within reach."""
    reached = limit.measure.of(outputs, weights)
    if limit.side * (reached - limit.bound) <= 0:
        return limit
    return limit.moved_to(reached + limit.side * 1e-9 * abs(reached))
