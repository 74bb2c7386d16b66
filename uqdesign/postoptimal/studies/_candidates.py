"""`compare`: several designs side by side, on the same samples."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.estimators import EveryScenario, HeldOutScenarios, default_samples
from uqdesign.postoptimal.validation import Validation, validate
from uqdesign.problem import Solution, sensor_errors
from uqdesign.statistics import UNKNOWN, Estimate, exactly, mean_interval
from uqdesign.support import Array, Block, Result, instance, listing, settle_seed, stage, warn
from uqdesign.uncertainty import Independent, Inputs, Normal, Scenarios, Uncertainty, as_inputs


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Several designs, validated on the same samples.

    Attributes:
        table: A row for each candidate, with its `objective`, `feasibility` and whether it
            `passed`. `difference` is its objective less the first's, sample by sample, with a 95 %
            interval from `difference_low` to `difference_high`.
        designs: A column for each candidate, with its design.
        validations: The `Validation` of each candidate, by name.
        notes: Sentences on whatever makes the comparison unfair.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> designs = {f"V = {V}": uq.evaluate(tank.problem, {"V": V}) for V in (20, 35)}
        >>> comparison = uq.compare(designs, samples=10_000)
        >>> comparison.best
        'V = 35'
    """

    table: pd.DataFrame
    designs: pd.DataFrame
    validations: dict[str, Validation]
    notes: tuple[str, ...]

    @property
    def best(self) -> str | None:
        """The name of the candidate with the best objective among those that passed, if any did."""
        sense = next(iter(self.validations.values())).solution.operating_policy.sense
        costs = (sense * self.table["objective"])[self.table["passed"]].dropna()
        return costs.idxmin() if len(costs) else None

    def summary_blocks(self) -> list[Block]:
        headline = "No candidate is shown to meet its specification."
        if self.best is not None:
            headline = f"Of the candidates that pass, {self.best!r} has the best objective."
        key = f"The difference is from {self.table.index[0]!r}, with a 95 % interval. "
        if any(
            each.solution.operating_policy.cost.is_precious for each in self.validations.values()
        ):
            key += "A simulator places its own runs, so it is not taken sample by sample."
        else:
            key += "It is taken sample by sample, where both designs can be operated."
        designs = [self.designs] if len(self.designs) else []
        return [headline, self.table, key, *self.notes, *designs]


def compare(
    candidates: Mapping[str, Solution],
    *,
    samples: int | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    inputs: Inputs | Sequence[Inputs] | None = None,
    min_feasibility: float | None = None,
) -> Comparison:
    """Validate several designs on the same samples, so that their differences have little noise.

    It warns of a design that looks cheap because it is often inoperable.

    Args:
        candidates: A solution for each name. They must have the same uncertain parameters.
        samples: How many. By default, as many as the slowest candidate can afford, or every
            scenario.
        seed: Fixes every random result. None draws a fresh seed.
        executor: A `concurrent.futures` executor or a Dask client, to share the work. The result is
            the same without it.
        inputs: Those to sample, such as held-out scenarios. By default they are the first
            candidate's.
        min_feasibility: The least acceptable probability that the plant can be operated. By default
            it is that of the problem's `Operable`, or 0.999.

    Returns:
        A `Comparison`, which `plot` and `write_report` also take.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> designs = {f"V = {V}": uq.evaluate(tank.problem, {"V": V}) for V in (20, 35)}
        >>> comparison = uq.compare(designs, samples=10_000)
        >>> comparison.table["passed"].tolist()
        [False, True]
    """
    instance(candidates, Mapping, "candidates", "a dict from names to solutions")
    if not candidates:
        raise InputError("compare needs at least one candidate.")
    for name, solution in candidates.items():
        instance(solution, Solution, f"The candidate {name!r}", "the result of solve or evaluate")
    first, seed = next(iter(candidates.values())), settle_seed(seed)
    common = first.problem.inputs if inputs is None else as_inputs(inputs)
    _check_alike(candidates, common)
    if samples is None and not isinstance(common, Scenarios):
        samples = _default_samples(list(candidates.values()))
    validations = {}
    for name, solution in candidates.items():
        with stage(f"Comparing {name}"):
            validations[name] = validate(
                solution,
                samples=samples,
                seed=seed,
                executor=executor,
                inputs=_for(solution, common),
                min_feasibility=min_feasibility,
            )
    reference = next(iter(validations.values()))
    rows = []
    for each in validations.values():
        gap = _difference(each, reference)
        rows.append(
            (each.objective.value, each.feasibility.value, each.passed, *vars(gap).values())
        )
    columns = [
        "objective",
        "feasibility",
        "passed",
        "difference",
        "difference_low",
        "difference_high",
    ]
    table = pd.DataFrame(rows, pd.Index(list(candidates), name="candidate"), columns)
    cautions = list(_on_inoperable(validations))
    for caution in cautions:
        warn(caution)
    designs = pd.DataFrame({name: solution.design for name, solution in candidates.items()})
    undecided = [
        name
        for name, each in validations.items()
        if not each.passed and "violated" not in set(each.criteria["verdict"])
    ]
    if undecided:
        cautions.append(
            f"{listing(undecided)} has not passed, but is undecided and may well meet its "
            "specification. More samples, or the margin that calibrate adds, would decide it."
        )
    notes = (*cautions, *(_on_unlike(validations, common) if inputs is None else ()))
    return Comparison(table, designs.rename_axis("design"), validations, notes)


def _check_alike(candidates: Mapping[str, Solution], inputs: Inputs) -> None:
    for name, solution in candidates.items():
        different = set(inputs.names) ^ set(solution.problem.inputs.names)
        if different:
            raise InputError(
                f"The candidates must have the same uncertain parameters, but {name!r} differs in "
                f"{listing(sorted(different))}."
            )
    if len({solution.operating_policy.sense for solution in candidates.values()}) > 1:
        raise InputError("Some candidates maximise their objective, and others minimise theirs.")


def _default_samples(solutions: Sequence[Solution]) -> int | None:
    """As many as the slowest can afford. A simulator keeps to its own few runs."""
    policies = [(each.operating_policy, each.problem) for each in solutions]
    if any(policy.cost.is_precious for policy, _ in policies):
        return None
    return min(default_samples(policy, its.all_inputs, its.outputs) for policy, its in policies)


class _InTurn(Independent):
    """Draws each part in turn, so that the first has the samples that it would have alone."""

    def draw(self, samples: int, random: np.random.Generator) -> Array:
        drawn = [part.frame(part.draw(samples, random)) for part in self.parts]
        return pd.concat(drawn, axis=1)[list(self.names)].to_numpy()


def _for(solution: Solution, common: Inputs) -> Inputs:
    """The common inputs, such that a seed gives the same parameters to every candidate."""
    own, errors = solution.problem.inputs, sensor_errors(solution.problem)
    if not errors and _are_alike(own, common):
        return own
    if isinstance(common, Scenarios):
        return common
    sensors = (
        [Uncertainty({name: Normal(0, std) for name, std in errors.items()})] if errors else []
    )
    return common if not errors and own.names == common.names else _InTurn([common, *sensors])


def _are_alike(own: Inputs, common: Inputs) -> bool:
    return own is common or (own.names == common.names and own.sample(64).equals(common.sample(64)))


def _difference(validation: Validation, reference: Validation) -> Estimate:
    if validation is reference:
        return exactly(0.0)
    names, both = list(reference.solution.problem.inputs.names), (validation, reference)
    are_placed = any("weight" in each.samples and each.solution.regret is not None for each in both)
    if are_placed or not validation.samples[names].equals(reference.samples[names]):
        # A simulator places its own runs, so the two estimates are independent.
        ours, theirs = validation.objective, reference.objective
        half = math.hypot(ours.high - ours.low, theirs.high - theirs.low) / 2
        middle = ours.value - theirs.value
        return Estimate(middle, middle - half, middle + half)
    operated = validation.examination.operation.operated & reference.examination.operation.operated
    estimator = reference.examination.estimator
    on_a_table = isinstance(estimator, EveryScenario) and isinstance(reference.inputs, Scenarios)
    weights = np.ones(len(operated))
    if isinstance(reference.inputs, Scenarios) and on_a_table:
        weights = reference.inputs.probabilities
    if not weights[operated].sum():
        return UNKNOWN
    weights = weights[operated] / weights[operated].sum()
    terms = []
    for each in both:
        policy, costs = each.solution.operating_policy, each.examination.operation.values[-1]
        terms.append(policy.sense * policy.aversion.terms(costs[operated], weights))
    differences = len(weights) * weights * (terms[0] - terms[1])
    is_exact = on_a_table and not isinstance(estimator, HeldOutScenarios)
    return exactly(differences.mean()) if is_exact else mean_interval(differences)


def _on_inoperable(validations: Mapping[str, Validation]) -> Iterator[str]:
    """For each that fails to operate more often than is allowed, or than a dearer one does."""
    for name, own in validations.items():
        sense = own.solution.operating_policy.sense
        flattered = any(
            sense * own.objective.value < sense * other.objective.value
            and own.feasibility.high < other.feasibility.low
            for other in validations.values()
        )
        if flattered or own.criteria["verdict"].iloc[-1] == "violated":
            yield (
                f"{name!r} is inoperable in {100 * (1 - own.feasibility.value):.3g} % of cases. "
                "Its objective leaves those out, so it looks better than it is."
            )


def _on_unlike(validations: Mapping[str, Validation], common: Inputs) -> Iterator[str]:
    problems = {name: each.solution.problem for name, each in validations.items()}
    others = [name for name, problem in problems.items() if not _are_alike(problem.inputs, common)]
    if others:
        yield f"{listing(others)} was designed for other inputs. All were judged on the first's."
    solutions = [each.solution for each in validations.values()]
    if (
        len({repr((s.task.specification.losses, s.operating_policy.aversion)) for s in solutions})
        > 1
    ):
        yield "The candidates differ in their losses or risk aversion. Each objective has its own."
    if len({repr(solution.task.limits) for solution in solutions}) > 1:
        yield "The candidates have different limits, and each passes or fails by its own."
