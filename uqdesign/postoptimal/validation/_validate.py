"""`validate`: operates a design at fresh samples."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.design import Solution, basis_of, check_solution
from uqdesign.errors import InputError
from uqdesign.operation import Operation, Tier
from uqdesign.postoptimal.validation._evidence import Evidence, Exact
from uqdesign.postoptimal.validation._result import Validation
from uqdesign.postoptimal.validation._verdicts import criteria_table
from uqdesign.solvers import Status
from uqdesign.support import Stream, count, generator, number, settle_seed
from uqdesign.uncertainty import Scenarios, check_sample_count

_DEFAULT_SAMPLES = 100_000
# With no failure, this many show a feasibility of 0.999.
_DEFAULT_LIBRARY_SAMPLES = 4_000
_DEFAULT_SURROGATE_SAMPLES = 5_000
_MOST_VALUES_KEPT = 40_000_000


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
    inputs, policy = solution.problem.inputs, basis_of(solution).policy
    if samples is None and isinstance(inputs, Scenarios):
        columns = kept_columns(solution, len(inputs.table))
        operation = policy.run(inputs.table.to_numpy(), executor, columns)
        exact = Exact(operation, columns, policy.model.sense, inputs.probabilities)
        validation = _conclude(solution, operation, columns, exact, min_feasibility, seed)
        return replace(validation, samples=validation.samples.set_axis(inputs.table.index))
    if surrogate is not None:
        size = _DEFAULT_SURROGATE_SAMPLES if samples is None else count(samples, "samples")
        return _with_surrogate(solution, size, seed, min_feasibility, executor, surrogate)
    size = default_samples(solution) if samples is None else count(samples, "samples")
    columns = kept_columns(solution, size)
    parameters = inputs.draw(size, generator(seed, Stream.VALIDATION))
    operation = policy.run(parameters, executor, columns)
    evidence = Evidence(
        operation, columns, policy.model.sense, f"Monte Carlo on {size:,} samples, seed {seed}"
    )
    return _conclude(solution, operation, columns, evidence, min_feasibility, seed)


def _with_surrogate(
    solution: Solution, size: int, seed: int, min_feasibility: float, executor: Any, surrogate: Any
) -> Validation:
    from uqdesign.postoptimal.validation._control_variates import Assisted
    from uqdesign.postoptimal.validation._spending import spend

    columns = kept_columns(solution, size)
    spent = spend(solution, surrogate, size, seed, executor, columns)
    counts = {"fit": spent.fitted, "check": size - spent.fitted - spent.tails, "tail": spent.tails}
    method = (
        f"Monte Carlo with a surrogate, on {size:,} true solves ({spent.fitted:,} to fit it and "
        f"{spent.tails:,} on its tails), seed {seed}"
    )
    evidence = Assisted(spent, columns, basis_of(solution).model.sense, method)
    found = _conclude(solution, spent.operation, columns, evidence, min_feasibility, seed)
    purpose = np.repeat(list(counts), list(counts.values()))
    return replace(found, samples=found.samples.assign(solved_for=purpose))


def check_min_feasibility(min_feasibility: float) -> None:
    if not 0 <= number(min_feasibility, "min_feasibility") <= 1:
        raise InputError(f"min_feasibility is a probability, from 0 to 1, not {min_feasibility}.")


def default_samples(solution: Solution) -> int:
    return (
        _DEFAULT_SAMPLES if basis_of(solution).policy.operator.is_fast else _DEFAULT_LIBRARY_SAMPLES
    )


def kept_columns(solution: Solution, samples: int) -> list[str]:
    """Every column where memory allows, and otherwise the parameters and outputs."""
    columns, problem = basis_of(solution).policy.columns, solution.problem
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
        samples=basis_of(solution).policy.frame(operation, columns),
        infeasible=int(np.count_nonzero(operation.status == Status.INFEASIBLE)),
        failed=int(np.count_nonzero(operation.status == Status.FAILED)),
        blocking=pd.Series(dict(blocking), dtype=int, name="samples"),
        tiers=pd.Series(tiers, index=names, name="samples"),
        seed=seed,
        _evidence=evidence,
    )
