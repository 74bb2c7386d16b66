"""Monte Carlo evidence of whether a design meets its specification."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from uqdesign._arrays import Stream, generator, settle_seed
from uqdesign._checks import count, listing, number, suggestion
from uqdesign._display import Block, Result, figure
from uqdesign.errors import InputError
from uqdesign.formulation._limits import Quantile
from uqdesign.postoptimal._evidence import Evidence, Exact
from uqdesign.postoptimal._verdicts import MET, UNDECIDED, VIOLATED, criteria_table
from uqdesign.solvers._backend import Status
from uqdesign.solvers._operation import Operation, Tier
from uqdesign.solvers._solution import Solution, check_solution
from uqdesign.statistics._intervals import Estimate
from uqdesign.uncertainty._inputs import check_sample_count
from uqdesign.uncertainty._scenarios import Scenarios

_DEFAULT_SAMPLES = 100_000
# With no failure, this many show a feasibility of 0.999.
_DEFAULT_LIBRARY_SAMPLES = 4_000
_MOST_VALUES_KEPT = 40_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Result):
    """What happened when the design was operated at fresh samples. Intervals are 95 %.

    Attributes:
        objective: The expected objective, losses included.
        feasibility: The probability that the plant can be operated.
        moments: The mean, standard deviation and skewness of each output.
        criteria: A row for each limit, then one for `min_feasibility`, with its verdict.
        samples: A row a sample, as `Solution.operate` gives them. With a surrogate, rows whose
            `solved_for` is "tail" are not random: leave them out of any statistic of your own.
        infeasible: How many samples have no feasible operation.
        failed: At how many the solver gave up.
        blocking: For each constraint and bound, at how many infeasible samples it took part.
        tiers: How many samples each tier of the operating solve settled.
    """

    solution: Solution
    objective: Estimate
    feasibility: Estimate
    moments: pd.DataFrame
    criteria: pd.DataFrame
    samples: pd.DataFrame
    infeasible: int
    failed: int
    blocking: pd.Series
    tiers: pd.Series
    seed: int
    _evidence: Evidence
    _method: str

    @property
    def passed(self) -> bool:
        """Whether every criterion is shown to be met."""
        return bool((self.criteria["verdict"] == MET).all())

    @property
    def objective_agrees(self) -> bool:
        """Whether the solution's objective lies in the Monte Carlo interval.

        Where `solve` chose the rule, the integration error that it stated is allowed for.
        """
        predicted, found = self.solution.objective, self.objective
        slack = (self.solution.integration_error or 1e-6) * abs(predicted) + 1e-12
        return found.low - slack <= predicted <= found.high + slack

    def probability_below(self, output: Any, x: float) -> Estimate:
        """The probability that an output is below x.

        Samples that were not operated count as below. The interval allows for either side.
        """
        name = self._column(output)
        with_failures, without = (
            self._evidence.probability_below(name, number(x, "x"), side) for side in (True, False)
        )
        return Estimate(with_failures.value, without.low, with_failures.high)

    def _column(self, output: Any) -> str:
        name = self.solution._column(output)
        if name not in self.samples.columns:
            raise InputError(
                f"To save memory, this validation kept the outputs only, and not {name!r}. "
                + suggestion(name, self.solution.problem.outputs)
            )
        return name

    @property
    def _headline(self) -> str:
        if self.passed:
            return "PASSED: the design meets its specification."
        if (self.criteria["verdict"] == VIOLATED).any():
            return "FAILED: the design misses its specification."
        return "UNDECIDED: the evidence neither shows nor rules out the specification."

    def _findings(self) -> list[str]:
        """The verdict on each criterion, and each caveat, in plain words."""
        limits = [*self.solution.problem._limits, None]
        replayed = [record.replayed for record in self.solution._optimum.limits] + [True]
        rows = self.criteria.itertuples()
        return [*map(_finding, limits, rows, replayed, self._digits), *self._caveats()]

    def _caveats(self) -> list[str]:
        caveats = []
        if self.infeasible or self.failed:
            blocked = f" Most often blocking: {listing(self.blocking.index[:3])}." * bool(
                len(self.blocking)
            )
            caveats.append(
                f"Samples with no feasible operation: {self.infeasible:,}; solver failures: "
                f"{self.failed:,}.{blocked} Both count against every probability limit. "
                "The objective and moments are conditional on feasible operation."
            )
        if self.infeasible and self.solution.optimality != "global" and not self.tiers["formulas"]:
            caveats[-1] += " The search for a feasible operation is local, and can miss one."
        if not self.objective_agrees:
            caveats.append(
                f"The objective that {self.solution.rule!r} predicted, "
                f"{figure(self.solution.objective)}, lies "
                "outside the Monte Carlo interval. The rule may be too coarse for this problem: "
                "solve with more points, or with no rule to have it refined."
            )
        return caveats

    @property
    def _criteria_shown(self) -> pd.DataFrame:
        criteria = self.criteria.drop(columns="samples_to_decide")
        for column in criteria.columns[:5]:
            criteria[column] = [
                figure(value, digits)
                for value, digits in zip(criteria[column], self._digits, strict=True)
            ]
        return criteria

    @property
    def _digits(self) -> list[int]:
        """For each criterion, enough digits to tell its value from its limit."""
        rows = self.criteria
        with np.errstate(all="ignore"):
            needed = np.log10(rows["required"].abs() / (rows["high"] - rows["low"])) + 2.5
        return needed.where(np.isfinite(needed), 6).clip(3, 12).astype(int).tolist()

    def _summary(self) -> list[Block]:
        tiers = ", ".join(f"{n:,} by {tier}" for tier, n in self.tiers.items() if n)
        blocks: list[Block] = [self._headline, *self._findings(), self._criteria_shown]
        blocks.append(f"Expected objective {self.objective}.")
        blocks += [self.moments] if len(self.moments) else []
        return [*blocks, f"{self._method}; operated {tiers}."]


def validate(
    solution: Solution,
    *,
    samples: int | None = None,
    seed: int | None = 0,
    min_feasibility: float = 0.999,
    executor: Executor | None = None,
    surrogate: Any = None,
) -> Validation:
    """Operate the design at fresh random samples, under its own policy, and judge each limit.

    Args:
        samples: How many. The default is 100,000, or 4,000 where each takes a solver call.
            By default a table of scenarios is not sampled, but operated whole.
        seed: Fixes the samples, whatever the executor. None draws a seed and records it.
        min_feasibility: The least acceptable probability that the plant can be operated.
        executor: Any `concurrent.futures` executor, or a Dask client.
        surrogate: `PolynomialChaos` or `GaussianProcess` to fit, or fitted responses by output
            name, to narrow the intervals. `samples` counts all true solves, the fit's included.
    """
    check_solution(solution)
    check_min_feasibility(min_feasibility)
    seed = settle_seed(seed)
    inputs, sense = solution.problem.inputs, solution._model.sense
    if samples is None and isinstance(inputs, Scenarios):
        columns = kept_columns(solution, len(inputs.table))
        operation = solution._policy.run(inputs.table.to_numpy(), executor, columns)
        exact = Exact(operation, columns, sense, inputs.probabilities)
        method = f"Exact over all {exact.count:,} scenarios"
        validation = _conclude(solution, operation, columns, exact, min_feasibility, seed, method)
        return replace(validation, samples=validation.samples.set_axis(inputs.table.index))
    if surrogate is not None:
        size = _DEFAULT_LIBRARY_SAMPLES if samples is None else count(samples, "samples")
        return _with_surrogate(solution, size, seed, min_feasibility, executor, surrogate)
    size = default_samples(solution) if samples is None else count(samples, "samples")
    columns = kept_columns(solution, size)
    parameters = inputs._draw(size, generator(seed, Stream.VALIDATION))
    operation = solution._policy.run(parameters, executor, columns)
    evidence = Evidence(operation, columns, sense)
    method = f"Monte Carlo on {size:,} samples, seed {seed}"
    return _conclude(solution, operation, columns, evidence, min_feasibility, seed, method)


def _with_surrogate(
    solution: Solution, size: int, seed: int, min_feasibility: float, executor: Any, surrogate: Any
) -> Validation:
    from uqdesign.postoptimal._control_variates import Assisted
    from uqdesign.postoptimal._spending import spend

    columns = kept_columns(solution, size)
    spent = spend(solution, surrogate, size, seed, executor, columns)
    evidence = Assisted(spent, columns, solution._model.sense)
    counts = {"fit": spent.fitted, "check": size - spent.fitted - spent.tails, "tail": spent.tails}
    method = (
        f"Monte Carlo with a surrogate, on {size:,} true solves ({spent.fitted:,} to fit it and "
        f"{spent.tails:,} on its tails), seed {seed}"
    )
    found = _conclude(solution, spent.operation, columns, evidence, min_feasibility, seed, method)
    purpose = np.repeat(list(counts), list(counts.values()))
    return replace(found, samples=found.samples.assign(solved_for=purpose))


def check_min_feasibility(min_feasibility: float) -> None:
    if not 0 <= number(min_feasibility, "min_feasibility") <= 1:
        raise InputError(f"min_feasibility is a probability, from 0 to 1, not {min_feasibility}.")


def default_samples(solution: Solution) -> int:
    return _DEFAULT_SAMPLES if solution._policy.operator.is_fast else _DEFAULT_LIBRARY_SAMPLES


def kept_columns(solution: Solution, samples: int) -> list[str]:
    """Every column where memory allows, and otherwise the parameters and outputs."""
    columns, problem = solution._policy.columns, solution.problem
    if samples * len(columns) > _MOST_VALUES_KEPT:
        columns = list(dict.fromkeys([*problem.inputs.names, *problem.outputs]))
    check_sample_count(samples, len(columns))
    return columns


def _conclude(
    solution: Solution,
    operation: Operation,
    columns: list[str],
    evidence: Evidence,
    min_feasibility: float,
    seed: int,
    method: str,
) -> Validation:
    blocking = sorted(operation.blockers.items(), key=lambda item: (-item[1], item[0]))
    names = ["formulas", "Newton steps", "interior point", "library solver"]
    tiers = [np.count_nonzero(operation.tier == tier) for tier in Tier]
    return Validation(
        solution=solution,
        objective=evidence.objective(),
        feasibility=evidence.feasibility(),
        moments=evidence.moments(solution.problem.outputs),
        criteria=criteria_table(solution, evidence, min_feasibility),
        samples=solution._policy.frame(operation, columns),
        infeasible=int(np.count_nonzero(operation.status == Status.INFEASIBLE)),
        failed=int(np.count_nonzero(operation.status == Status.FAILED)),
        blocking=pd.Series(dict(blocking), dtype=int, name="samples"),
        tiers=pd.Series(tiers, index=names, name="samples"),
        seed=seed,
        _evidence=evidence,
        _method=method,
    )


def _finding(limit: Any, row: Any, replayed: bool, digits: int) -> str:
    value, predicted = figure(row.value, digits), figure(row.predicted, digits)
    if limit is None:
        fact = f"the plant is operable with probability {value}, against {row.required:g} required"
    elif isinstance(limit, Quantile):
        allowed = "at most" if limit._side < 0 else "at least"
        fact = (
            f"P({limit.output} < {limit.limit:.12g}) is {value}, where {allowed} {limit.q:g} is "
            f"required (Gram–Charlier estimate {predicted})"
        )
    else:
        fact = f"it is {value} (the rule predicted {predicted})"
    text = f"{row.Index} is {row.verdict}: {fact}."
    if not replayed:
        return f"{text} The policy does not reproduce the solution, so no sample count decides it."
    if row.verdict == UNDECIDED and math.isfinite(row.samples_to_decide):
        return f"{text} About {row.samples_to_decide:,.0f} samples would decide."
    if row.verdict == UNDECIDED and not math.isnan(row.value):
        return f"{text} It is too close to the limit for sampling to decide."
    return text
