"""How far from optimal a design may be, by multiple replications (Mak, Morton and Wood, 1999)."""

from dataclasses import dataclass, field, replace

import numpy as np

from uqdesign.design import Solution, Task, basis_of, check_solution, default_budget, solve_design
from uqdesign.errors import InputError, SolveError
from uqdesign.postoptimal.studies._information import LOCAL_OPTIMA
from uqdesign.rules import AllScenarios, LatinHypercube, Points, unseen
from uqdesign.solvers import Optimiser
from uqdesign.statistics import Estimate, mean_interval
from uqdesign.support import (
    Array,
    Stream,
    count,
    generator,
    html_blocks,
    listing,
    progress_bar,
    settle_seed,
    warn,
)
from uqdesign.uncertainty import Scenarios


@dataclass(frozen=True, repr=False)
class OptimalityGap(Estimate):
    """An estimate of the gap, with each replication's in `gaps` and its caveats in `notes`.

    The value errs high, since each sample's own optimum is too good. So only `high` is a bound
    on the true gap, and `low` is zero.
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

    Each replication draws a Latin hypercube of `points`, by default 200 or as many as a large model
    allows. It compares the solution's own policy there with the optimum for those points. On
    scenarios the gap is exact. Design variables that were pinned with `fix` are free in that
    optimum, unless `keep_fixed`.
    """
    check_solution(solution)
    random, inputs = generator(settle_seed(seed), Stream.GAP), solution.problem.all_inputs
    seeds = random.integers(2**32, 2**62, count(replications, "replications", least=2))
    size = min(200, default_budget(Task.behind(solution))) if points is None else points
    sampled = [LatinHypercube(count(size, "points", least=2), int(k)) for k in seeds]
    rules = [AllScenarios()] if isinstance(inputs, Scenarios) else sampled
    task, found = Task.behind(solution), []
    if task.has_chances:
        raise InputError(
            "optimality_gap does not take Chance or Operable. Compare designs with evaluate."
        )
    task = task if keep_fixed else replace(task, fix={})
    drawn = [task.points(rule) for rule in rules]
    with progress_bar(len(rules), "Replicating", "solves") as bar:
        for sample in drawn:
            found.append(_replicate(task, solution, sample))
            bar.update()
    gaps, lost = np.array(found).T
    notes = []
    if lost.any():
        notes.append(
            f"The design could not be operated at {lost.sum():,.0f} of the points. They were left "
            "out, so the gap is conditional on feasible operation."
        )
    missed = [unseen(sample, inputs) for sample in drawn]
    if rare := [name for name in missed[0] if all(name in names for names in missed)]:
        notes.append(
            f"The points missed the rare values of {listing(rare)}, so the gap omits them."
        )
    if task.limits:
        notes.append(
            "The method's guarantee does not cover all statistical limits, and the gap does not "
            "say that they are met: a design that misses one can be cheaper than the optimum."
        )
    if solution.optimality != "global":
        notes.append(LOCAL_OPTIMA)
    for note in notes:
        warn(note)
    value = max(float(gaps.mean()), 0.0)
    low, high = (0.0, max(mean_interval(gaps).high, 0.0)) if len(gaps) > 1 else (value, value)
    return OptimalityGap(value, low, high, gaps, tuple(notes))


def _replicate(task: Task, solution: Solution, points: Points) -> tuple[float, int]:
    """The gap on these points, and how many of them could not be operated."""
    names, parameters = list(basis_of(solution).policy.judged), points.values.to_numpy()
    operation = basis_of(solution).policy.run(parameters, keep=names)
    kept = operation.operated
    if not points.weights[kept].any():
        raise SolveError("The design could not be operated at any point, so it has no finite gap.")
    weights, labels = (
        points.weights[kept] / points.weights[kept].sum(),
        list(points.values.index[kept]),
    )
    optimiser = Optimiser(task.backend, parameters[kept], weights)
    try:
        design = solve_design(optimiser, task.model, task.limits, labels)
    except SolveError:
        # These points put a limit out of reach. Where the policy has it, it is within reach.
        limits = []
        for limit in task.limits:
            reached = limit.measure(operation.values[names.index(limit.output)][kept], weights)
            beyond = limit.side * (reached - limit.bound) > 0
            limits.append(
                limit.moved_to(reached + limit.side * 1e-9 * abs(reached)) if beyond else limit
            )
        design = solve_design(optimiser, task.model, limits, labels)
    gap = task.model.aversion.of(operation.values[-1][kept], weights)
    gap -= optimiser.expected(task.model, design.outcome.values)
    # With no limit the solution is feasible here, so a worse optimum is local or round-off.
    return gap if task.limits else max(gap, 0.0), int((~kept).sum())
