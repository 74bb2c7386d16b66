"""Accuracy against cost: how each rule does on the user's own problem or response."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.design import Problem, Solution, Task, basis_of, default_budget, limits_of, solve_task
from uqdesign.errors import InputError, UqDesignError
from uqdesign.responses import Response, propagate
from uqdesign.rules import (
    AllScenarios,
    Points,
    RandomRule,
    Sobol,
    check_rule,
    points_of,
    sobol_values,
)
from uqdesign.support import (
    Block,
    Result,
    Stream,
    count,
    figure,
    generator,
    held_warnings,
    instance,
    progress_bar,
    settle_seed,
)
from uqdesign.uncertainty import Inputs, Scenarios, samples_that_fit

_REFERENCE_REPLICATES = 9

# What one run finds, by (kind, name): its objective, design variables, means and stds.
Findings = dict[tuple[str, str], float]


@dataclass(frozen=True, repr=False, eq=False)
class RuleComparison(Result):
    """A row of `table` for each rule, and in `reference` each quantity with its own 95 % error.

    Errors are relative, the worst over the design variables or outputs, and for a random rule the
    root mean square over its replicates. For a problem, `true_objective` is that of the rule's
    design and policy on common samples, where they could be operated (`feasibility`), and `regret`
    is how much worse it is than the reference design's.
    """

    table: pd.DataFrame
    reference: pd.DataFrame
    _notes: tuple[str, ...]
    resolution: Mapping[str, float]
    """For each column of errors, the reference's own on the same scale."""

    def _summary(self) -> list[Block]:
        table = self.table.drop(columns="note")
        for column in table.filter(regex="error|seconds|regret"):
            table[column] = [figure(value, 2) for value in table[column]]
        notes = [f"{rule}: {note}" for rule, note in self.table["note"].items() if note]
        return ["Integration rules compared", table, *notes, *self._notes, self.reference]


def compare_rules(
    problem_or_response: Problem | Response,
    rules: Iterable[Any],
    *,
    replicates: int = 8,
    reference_points: int | None = None,
    seed: int | None = 0,
    fix: Mapping[str, float] | None = None,
    solver: Any = None,
    executor: Executor | None = None,
) -> RuleComparison:
    """Solve a problem, or propagate a response, under each rule and against a reference.

    Args:
        replicates: How often to run each random rule, with seeds from its own upwards.
        reference_points: The size of each of the reference's nine Sobol sequences: by default
            16,384 for a response and up to 4,096 for a problem.
    """
    subject, seed = problem_or_response, settle_seed(seed)
    instance(subject, (Problem, Response), "The first argument", "a Problem or a Response")
    instance(rules, Iterable, "rules", "a list of rules")
    rules, replicates = list(rules), count(replicates, "replicates")
    if not rules:
        raise InputError("compare_rules needs at least one rule.")
    for rule in rules:
        check_rule(rule)
    if isinstance(subject, Response):
        run, size = _propagation(subject, executor), min(16_384, samples_that_fit(subject.inputs))
    else:
        task = Task.of(subject, fix, solver)
        run, size = _Designs(task, seed, executor), min(default_budget(task), 4096)
    size = size if reference_points is None else count(reference_points, "reference_points")
    references, source = _reference_rules(subject.inputs, size, seed)
    groups = [_replicated(rule, replicates) for rule in rules]
    with progress_bar(len(references) + sum(map(len, groups)), "Comparing", "runs") as bar:
        reference = _reference(_runs(run, references, bar)[0])
        rows = [_row(run, group, subject.inputs, reference, bar) for group in groups]
    table = pd.DataFrame(rows, index=pd.Index(map(repr, rules), name="rule"))
    table["note"] = table.pop("note")
    notes = [f"The reference is {source}. An error below its own is not resolved."]
    if isinstance(subject, Problem) and limits_of(subject):
        notes.append("A design may owe a low true objective to missing a limit: validate it.")
    resolution = {
        f"{kind}_error": float((reference["error"][kind] / _units(kind, reference["value"])).max())
        for kind in reference.index.unique(0)
    }
    shown = reference.set_axis([" ".join(key).strip() for key in reference.index])
    return RuleComparison(table, shown.rename_axis("reference"), tuple(notes), resolution)


def _propagation(
    response: Response, executor: Executor | None
) -> Callable[[Any], tuple[Findings, float]]:
    def run(rule: Any) -> tuple[Findings, float]:
        started = time.perf_counter()
        found = propagate(response, rule, executor=executor)
        findings = {(kind, ""): getattr(found, kind) for kind in ("mean", "std", "skewness")}
        return findings, time.perf_counter() - started

    return run


class _Designs:
    """Solves under a rule, and operates the design on samples common to all the rules."""

    def __init__(self, task: Task, seed: int, executor: Executor | None) -> None:
        self._task, self._seed, self._executor = task, seed, executor
        self._common: Points | None = None

    def __call__(self, rule: Any) -> tuple[Findings, float]:
        started = time.perf_counter()
        solution = (
            solve_task(self._task, rule, 0) if self._task.has_chances else self._task.solve(rule)
        )
        seconds = time.perf_counter() - started
        findings = {("objective", ""): solution.objective}
        findings |= {("design", name): value for name, value in solution.design.items()}
        for kind in ("mean", "std"):
            findings |= {(kind, name): value for name, value in solution.moments[kind].items()}
        common = self._common = self._common or self._samples(solution)
        operation = basis_of(solution).policy.run(common.values.to_numpy(), self._executor, [])
        weights = common.weights[operation.operated]
        costs, aversion = operation.values[-1][operation.operated], self._task.model.aversion
        cost = aversion.of(costs, weights / weights.sum()) if weights.any() else np.nan
        findings["true_objective", ""] = self._task.model.sense * cost
        findings["feasibility", ""] = weights.sum()
        return findings, seconds

    @property
    def sense(self) -> int:
        return self._task.model.sense

    def _samples(self, solution: Solution) -> Points:
        inputs = solution.problem.all_inputs
        if isinstance(inputs, Scenarios):
            return AllScenarios().points(inputs)
        size = 16_384 if basis_of(solution).policy.operator.is_fast else 256
        size = min(size, samples_that_fit(inputs))
        values = sobol_values(inputs, size, generator(self._seed, Stream.COMPARISON))
        return Points(inputs.frame(values), np.full(size, 1 / size))


def _reference_rules(inputs: Inputs, size: int, seed: int) -> tuple[list[Any], str]:
    if isinstance(inputs, Scenarios):
        return [AllScenarios()], "exact, over all the scenarios"
    seeds = generator(seed, Stream.COMPARISON, 1).integers(2**32, 2**62, _REFERENCE_REPLICATES)
    source = f"the median over {len(seeds)} independent Sobol sequences of {size:,} points"
    return [Sobol(size, int(k)) for k in seeds], source


def _replicated(rule: Any, replicates: int) -> list[Any]:
    if not isinstance(rule, RandomRule):
        return [rule]
    return [replace(rule, seed=settle_seed(rule.seed) + k) for k in range(replicates)]


def _runs(run: Any, rules: list[Any], bar: Any) -> tuple[pd.DataFrame, float]:
    """The findings of each run, a column each, and their mean time."""
    results = []
    for rule in rules:
        results.append(run(rule))
        bar.update()
    return pd.DataFrame([pd.Series(found) for found, _ in results]).T, float(
        np.mean([s for _, s in results])
    )


def _reference(runs: pd.DataFrame) -> pd.DataFrame:
    """The median, since one far-out point can sway a replicate's whole design.

    The second and the eighth of nine replicates enclose it 96 times in 100.
    """
    ordered, median = np.sort(runs.to_numpy(), axis=1), runs.median(axis=1)
    ends = ordered[:, [1, -2]] if runs.shape[1] > 1 else ordered
    return pd.DataFrame({"value": median, "error": np.abs(ends.T - median.to_numpy()).max(axis=0)})


def _row(
    run: Any, rules: list[Any], inputs: Inputs, reference: pd.DataFrame, bar: Any
) -> dict[str, Any]:
    """A rule that is refused or fails is a marked row, and so is one that warns."""
    row: dict[str, Any] = {"points": np.nan}
    with held_warnings() as caught:
        try:
            # Untimed, this also loads whatever library the rule needs.
            row["points"] = len(points_of(rules[0], inputs))
            runs, row["seconds"] = _runs(run, rules, bar)
        except UqDesignError as error:
            return row | {"note": str(error)}
    truth = reference["value"]
    for kind in truth.index.unique(0):
        if kind in ("true_objective", "feasibility"):
            row[kind] = runs.loc[kind].to_numpy().mean()
            continue
        errors = runs.loc[kind].sub(truth[kind], axis=0).div(_units(kind, truth), axis=0).to_numpy()
        row[f"{kind}_error"] = np.sqrt((errors**2).mean(axis=1)).max()
    if "true_objective" in row:
        row["regret"] = run.sense * (row["true_objective"] - truth["true_objective", ""])
    return row | {"note": " ".join(dict.fromkeys(caught))}


def _units(kind: str, truth: pd.Series) -> pd.Series:
    """What an error is relative to. A quantity that is as good as zero has it absolute."""
    size = truth[kind].abs()
    if kind == "skewness":
        return size * 0 + 1
    if kind in ("mean", "std"):
        larger = np.maximum(truth["mean"].abs(), truth["std"])
        size = larger if kind == "mean" else size.where(size > 1e-9 * larger, larger)
    return size.where(size > (1e-7 * size.max() if kind == "design" else 0), 1.0)
