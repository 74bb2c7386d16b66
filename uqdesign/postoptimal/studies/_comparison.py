"""Accuracy against cost: how each rule does on the user's own problem or response."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError, UqDesignError
from uqdesign.methods import Options, default_max_points, solve_task
from uqdesign.problem import Problem, Solution, Task
from uqdesign.responses import Response, propagate
from uqdesign.rules import (
    MOST_POINTS,
    AllScenarios,
    Points,
    RandomRule,
    Rule,
    Sobol,
    check_rule,
    points_of,
    sobol_values,
)
from uqdesign.support import (
    Block,
    Result,
    Stream,
    bounded_list,
    budgeted,
    count,
    figure,
    generator,
    held_warnings,
    instance,
    progress_bar,
    settle_seed,
    warn,
)
from uqdesign.uncertainty import Inputs, Scenarios, samples_that_fit

# The second and the eighth of nine replicates enclose their median 96 times in 100.
_REFERENCE_REPLICATES = 9
# The points in each, for a response.
_RESPONSE_POINTS = 16_384
# The same for a problem, at most.
_PROBLEM_POINTS = 4096
# The samples on which every rule's design is operated, where they are fast.
_COMMON_SAMPLES = 16_384
# The same where they are not.
_SLOW_COMMON_SAMPLES = 256
# Of the rules, and of the replicates of each. Every one is a solve.
_MOST_RUNS = 10_000

# What one run finds, by (kind, name): its objective, design variables, means and stds.
Figures = dict[tuple[str, str], float]
Run = Callable[[Rule], tuple[Figures, float]]
"""Gives those under a rule, and the seconds that they took."""


@dataclass(frozen=True, repr=False, eq=False)
class RuleComparison(Result):
    """How accurate several rules are on one problem.

    Attributes:
        table: A row for each rule. Errors are relative, and the worst over the design variables or
            outputs. For a random rule they are the root mean square over its replicates. For a
            problem, `true_objective` is that of the rule's design and policy on common samples,
            where they could be operated (`feasibility`), and `regret` is how much worse it is than
            the reference design's.
        reference: Each quantity by the reference, with its own 95 % error.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> result = uq.compare_rules(ratio, [uq.Nominal(), uq.ProductGauss(4)])
        >>> result.table.index.tolist()
        ['Nominal()', 'ProductGauss(points_per_axis=4)']
    """

    table: pd.DataFrame
    reference: pd.DataFrame
    _notes: tuple[str, ...]
    resolution: Mapping[str, float]
    """For each column of errors, the reference's own on the same scale."""

    def summary_blocks(self) -> list[Block]:
        table = self.table.drop(columns="note")
        for column in table.filter(regex="error|seconds|regret"):
            table[column] = [figure(value, 2) for value in table[column]]
        notes = [f"{rule}: {note}" for rule, note in self.table["note"].items() if note]
        return ["Integration rules compared", table, *notes, *self._notes, self.reference]


def compare_rules(
    problem_or_response: Problem | Response,
    rules: Iterable[Rule],
    *,
    replicates: int = 8,
    reference_points: int | None = None,
    seed: int | None = 0,
    fix: Mapping[str, float] | None = None,
    solver: object = None,
    executor: Executor | None = None,
) -> RuleComparison:
    """Solve a problem, or propagate a response, under each rule and against a reference.

    Args:
        problem_or_response: A `Problem` to solve, or a `Response` to propagate.
        rules: The rules to compare.
        replicates: How often to run each random rule, with seeds from its own upwards.
        reference_points: The size of each of the reference's nine Sobol sequences: by default
            16,384 for a response and up to 4,096 for a problem.
        seed: Fixes every random result. None draws a fresh seed.
        fix: Values at which to hold some of the design variables, by name.
        solver: Any Pyomo solver or its name, in place of the built-in ones.
        executor: A `concurrent.futures` executor or a Dask client, to share the work. The result is
            the same without it.

    Returns:
        A `RuleComparison`.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> result = uq.compare_rules(ratio, [uq.Nominal(), uq.ProductGauss(4)])
        >>> len(result.table)
        2
    """
    subject = problem_or_response
    seed = settle_seed(seed)
    instance(subject, (Problem, Response), "The first argument", "a Problem or a Response")
    rules = bounded_list(rules, "rules", "a list of rules", _MOST_RUNS)
    replicates = count(replicates, "replicates", most=_MOST_RUNS)
    if not rules:
        raise InputError("compare_rules needs at least one rule.")
    for rule in rules:
        check_rule(rule)
    run: Run
    notes = []
    if isinstance(subject, Response):
        if fix is not None or solver is not None:
            warn("fix and solver have no effect on a Response, which has no design to solve for.")
        inputs = subject.inputs
        sense = 1
        run = partial(_propagated, subject, executor)
        size = min(_RESPONSE_POINTS, samples_that_fit(inputs))
    else:
        subject.require_equations("compare_rules, which solves many times,")
        task = Task.of(subject, fix, solver)
        inputs = task.inputs
        sense = task.model.sense
        run = _Designs(task, seed, executor)
        size = min(default_max_points(task), _PROBLEM_POINTS)
        if task.limits:
            notes.append("A design may owe a low true objective to missing a limit: validate it.")
    if reference_points is not None:
        size = count(reference_points, "reference_points", most=MOST_POINTS)
    references, source = _reference_rules(inputs, size, seed)
    notes.insert(0, f"The reference is {source}. An error below its own is not resolved.")
    groups = [_replicated(rule, replicates) for rule in rules]
    with progress_bar(len(references) + sum(map(len, groups)), "Comparing", "runs") as bar:
        reference = _reference(_runs(run, references, bar.update)[0])
        rows = [_row(run, group, inputs, reference["value"], bar.update) for group in groups]
    for row in rows:
        if "true_objective" in row:
            row["regret"] = sense * (
                row["true_objective"] - reference["value"]["true_objective", ""]
            )
    table = pd.DataFrame(rows, index=pd.Index(map(repr, rules), name="rule"))
    table["note"] = table.pop("note")
    resolution = {
        f"{kind}_error": float((reference["error"][kind] / _units(kind, reference["value"])).max())
        for kind in reference.index.unique(0)
    }
    shown = reference.set_axis([" ".join(key).strip() for key in reference.index])
    return RuleComparison(table, shown.rename_axis("reference"), tuple(notes), resolution)


def _propagated(response: Response, executor: Executor | None, rule: Rule) -> tuple[Figures, float]:
    started = time.perf_counter()
    found = propagate(response, rule, executor=executor)
    figures = {(kind, ""): getattr(found, kind) for kind in ("mean", "std", "skewness")}
    return figures, time.perf_counter() - started


class _Designs:
    """Solves under a rule, and operates the design on samples common to all the rules."""

    def __init__(self, task: Task, seed: int, executor: Executor | None) -> None:
        self._task = task
        self._seed = seed
        self._executor = executor
        self._common: Points | None = None

    def __call__(self, rule: Rule) -> tuple[Figures, float]:
        started = time.perf_counter()
        solution = solve_task(self._task, Options(rule, self._seed))
        seconds = time.perf_counter() - started
        figures = {("objective", ""): solution.objective}
        figures |= {("design", name): value for name, value in solution.design.items()}
        for kind in ("mean", "std"):
            figures |= {(kind, name): value for name, value in solution.moments[kind].items()}
        for doubt in solution.record.doubts:
            warn(doubt)
        if self._common is None:
            self._common = self._samples(solution)
        policy = solution.operating_policy
        with budgeted(executor=self._executor):
            operation = policy.run(self._common.values.to_numpy(), [])
        weights = self._common.weights[operation.operated]
        costs = operation.values[-1][operation.operated]
        cost = policy.aversion.of(costs, weights / weights.sum()) if weights.any() else np.nan
        figures["true_objective", ""] = policy.sense * cost
        figures["feasibility", ""] = weights.sum()
        return figures, seconds

    def _samples(self, solution: Solution) -> Points:
        inputs = solution.problem.all_inputs
        if isinstance(inputs, Scenarios):
            return AllScenarios().points(inputs)
        size = _COMMON_SAMPLES if solution.operating_policy.cost.is_fast else _SLOW_COMMON_SAMPLES
        size = min(size, samples_that_fit(inputs))
        values = sobol_values(inputs, size, generator(self._seed, Stream.COMPARISON))
        return Points(inputs.frame(values), np.full(size, 1 / size))


def _reference_rules(inputs: Inputs, size: int, seed: int) -> tuple[list[Rule], str]:
    if isinstance(inputs, Scenarios):
        return [AllScenarios()], "exact, over all the scenarios"
    seeds = generator(seed, Stream.COMPARISON, 1).integers(2**32, 2**62, _REFERENCE_REPLICATES)
    source = f"the median over {len(seeds)} independent Sobol sequences of {size:,} points"
    return [Sobol(size, int(k)) for k in seeds], source


def _replicated(rule: Rule, replicates: int) -> list[Rule]:
    if not isinstance(rule, RandomRule):
        return [rule]
    return [replace(rule, seed=settle_seed(rule.seed) + k) for k in range(replicates)]


def _runs(run: Run, rules: list[Rule], tick: Callable[[], object]) -> tuple[pd.DataFrame, float]:
    """The figures of each run, a column each, and their mean time."""
    columns = []
    times = []
    for rule in rules:
        figures, seconds = run(rule)
        columns.append(pd.Series(figures))
        times.append(seconds)
        tick()
    return pd.DataFrame(columns).T, float(np.mean(times))


def _reference(runs: pd.DataFrame) -> pd.DataFrame:
    """The median, since one far-out point can sway a replicate's whole design."""
    ordered = np.sort(runs.to_numpy(), axis=1)
    median = runs.median(axis=1)
    ends = ordered[:, [1, -2]] if runs.shape[1] > 1 else ordered
    return pd.DataFrame({"value": median, "error": np.abs(ends.T - median.to_numpy()).max(axis=0)})


def _row(
    run: Run, rules: list[Rule], inputs: Inputs, truth: pd.Series, tick: Callable[[], object]
) -> dict[str, Any]:
    """A rule that is refused or fails is a marked row, and so is one that warns."""
    row: dict[str, Any] = {"points": np.nan}
    with held_warnings() as caught:
        try:
            # Untimed, this also loads whatever library the rule needs.
            row["points"] = len(points_of(rules[0], inputs))
            runs, row["seconds"] = _runs(run, rules, tick)
        except UqDesignError as error:
            return row | {"note": str(error)}
    for kind in truth.index.unique(0):
        if kind in ("true_objective", "feasibility"):
            row[kind] = runs.loc[kind].to_numpy().mean()
            continue
        errors = runs.loc[kind].sub(truth[kind], axis=0).div(_units(kind, truth), axis=0).to_numpy()
        row[f"{kind}_error"] = np.sqrt((errors**2).mean(axis=1)).max()
    return row | {"note": " ".join(dict.fromkeys(caught))}


def _units(kind: str, truth: pd.Series) -> pd.Series:
    """What an error is relative to. A quantity that is as good as zero has it absolute."""
    size = truth[kind].abs()
    if kind == "skewness":
        return size * 0 + 1
    if kind in ("mean", "std"):
        larger = np.maximum(truth["mean"].abs(), truth["std"])
        size = larger if kind == "mean" else size.where(size > 1e-9 * larger, larger)
    as_good_as_zero = 1e-7 * size.max() if kind == "design" else 0
    return size.where(size > as_good_as_zero, 1.0)
