"""`validate`: operates a design at fresh samples."""

import math
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqdesign.design import Solution, basis_of, check_solution
from uqdesign.errors import InputError
from uqdesign.operation import Elsewhere, Operation, Tier, search_elsewhere
from uqdesign.postoptimal.validation._evidence import Evidence, Exact, Unfinished
from uqdesign.postoptimal.validation._result import Validation
from uqdesign.postoptimal.validation._verdicts import criteria_table
from uqdesign.solvers import Status
from uqdesign.support import (
    Array,
    Stream,
    count,
    generator,
    number,
    settle_seed,
    stage,
    time_left,
    time_limited,
    untimed,
)
from uqdesign.uncertainty import Scenarios, check_sample_count

_MOST_DEFAULT_SAMPLES, _DEFAULT_SURROGATE_SAMPLES = 100_000, 5_000
# By default a validation is to take about the first of these seconds. It may take the second to
# reach enough samples to show a feasibility of 0.999, and has at least the last figure.
_SECONDS, _MOST_SECONDS, _ENOUGH_SAMPLES, _FEWEST_SAMPLES = 30, 50, 4_000, 200
# 320 MB.
_MOST_VALUES_KEPT = 40_000_000


def validate(
    solution: Solution,
    *,
    samples: int | None = None,
    seed: int | None = 0,
    min_feasibility: float = 0.999,
    executor: Executor | None = None,
    surrogate: Any = None,
    time_limit: float | None = None,
) -> Validation:
    """Operate the design at fresh random samples, under its own policy, and judge each limit.

    Args:
        samples: How many. The default is 100,000, or fewer where they would take over half a
            minute, and at most 4,000 where each takes a solver call.
            By default a table of scenarios is not sampled, but operated whole.
        seed: Fixes the samples, whatever the executor. None draws a seed and records it.
        min_feasibility: The least acceptable probability that the plant can be operated.
        executor: Any `concurrent.futures` executor, or a Dask client.
        surrogate: `PolynomialChaos` or `GaussianProcess` to fit, or fitted responses by output
            name, to narrow the intervals. `samples` counts all true solves, the fit's included.
        time_limit: Seconds after which it stops, and reports on the samples operated until then.
    """
    check_solution(solution)
    check_min_feasibility(min_feasibility)
    seed, inputs = settle_seed(seed), solution.problem.inputs
    size = None if samples is None else count(samples, "samples")
    with time_limited(time_limit), stage("Validating"):
        if size is None and isinstance(inputs, Scenarios):
            found = _on_scenarios(solution, inputs, executor)
        elif surrogate is not None:
            found = _with_surrogate(solution, size, seed, executor, surrogate)
        else:
            found = _on_samples(solution, size, seed, executor)
        return _concluded(solution, found, min_feasibility, seed)


class _Found(NamedTuple):
    operation: Operation
    columns: list[str]
    evidence: Evidence
    index: Any = None
    purposes: Array | None = None


def _on_scenarios(solution: Solution, inputs: Scenarios, executor: Executor | None) -> _Found:
    policy, columns = basis_of(solution).policy, kept_columns(solution, len(inputs.table))
    operation = policy.run_while_time_lasts(inputs.table.to_numpy(), executor, columns)
    done = len(operation.status)
    kind = Exact if done == len(inputs.table) else Unfinished
    evidence = kind(operation, columns, policy.model.sense, inputs.probabilities)
    return _Found(operation, columns, evidence, inputs.table.index[:done])


def _on_samples(
    solution: Solution, given: int | None, seed: int, executor: Executor | None
) -> _Found:
    policy, size = basis_of(solution).policy, given or default_samples(solution)
    columns = kept_columns(solution, size)
    parameters = solution.problem.inputs.draw(size, generator(seed, Stream.VALIDATION))
    found = _plain(
        solution, policy.run_while_time_lasts(parameters, executor, columns), columns, size, seed
    )
    if (
        given is None
        and policy.model.is_large
        and found.evidence.count == size < _MOST_DEFAULT_SAMPLES
    ):
        found.evidence.notes.append(
            f"To keep the work short on a model of this size, it took {size:,} samples. They tell "
            f"a probability of 5 % to within {196 * math.sqrt(0.05 * 0.95 / size):.1f} percentage "
            "points. Pass samples= for more."
        )
    return found


def _plain(
    solution: Solution, operation: Operation, columns: list[str], wanted: int, seed: int
) -> _Found:
    done = len(operation.status)
    method = f"Monte Carlo on {done:,} samples, seed {seed}"
    evidence = Evidence(operation, columns, basis_of(solution).model.sense, method)
    if done < wanted:
        evidence.notes.append(
            f"The time limit cut this validation short, after the first {done:,} of "
            f"{wanted:,} samples."
        )
    return _Found(operation, columns, evidence)


def _with_surrogate(
    solution: Solution, given: int | None, seed: int, executor: Executor | None, surrogate: Any
) -> _Found:
    from uqdesign.postoptimal.validation._control_variates import Assisted
    from uqdesign.postoptimal.validation._spending import spend

    size = given or _DEFAULT_SURROGATE_SAMPLES
    if given is None and basis_of(solution).policy.model.is_large:
        size = min(size, default_samples(solution))
    columns = kept_columns(solution, size)
    spent = spend(solution, surrogate, size, seed, executor, columns)
    if isinstance(spent, Operation):
        return _plain(solution, spent, columns, size, seed)
    counts = {"fit": spent.fitted, "check": size - spent.fitted - spent.tails, "tail": spent.tails}
    method = (
        f"Monte Carlo with a surrogate, on {size:,} true solves ({spent.fitted:,} to fit it and "
        f"{spent.tails:,} on its tails), seed {seed}"
    )
    evidence = Assisted(spent, columns, basis_of(solution).model.sense, method)
    return _Found(
        spent.operation, columns, evidence, None, np.repeat([*counts], [*counts.values()])
    )


def check_min_feasibility(min_feasibility: float) -> None:
    if not 0 <= number(min_feasibility, "min_feasibility") <= 1:
        raise InputError(f"min_feasibility is a probability, from 0 to 1, not {min_feasibility}.")


def default_samples(solution: Solution) -> int:
    operator = basis_of(solution).policy.operator
    size = max(operator.samples_within(_SECONDS), _FEWEST_SAMPLES)
    if operator.samples_within(_MOST_SECONDS) >= _ENOUGH_SAMPLES:
        size = max(size, _ENOUGH_SAMPLES)
    in_bulk = operator.in_batches or operator.explicit is not None
    unit = 10 ** (len(str(size)) - 1)
    return min(size // unit * unit, _MOST_DEFAULT_SAMPLES if in_bulk else _ENOUGH_SAMPLES)


def kept_columns(solution: Solution, samples: int) -> list[str]:
    """Every column where memory allows, and otherwise the parameters and outputs."""
    columns, problem = basis_of(solution).policy.columns, solution.problem
    if samples * len(columns) > _MOST_VALUES_KEPT:
        columns = list(dict.fromkeys([*problem.inputs.names, *problem.outputs]))
    check_sample_count(samples, len(columns))
    return columns


def _concluded(solution: Solution, found: _Found, min_feasibility: float, seed: int) -> Validation:
    operation, evidence, policy = found.operation, found.evidence, basis_of(solution).policy
    samples, elsewhere = policy.frame(operation, found.columns, found.index), Elsewhere()
    if time_left():
        parameters = operation.values[: len(policy.model.parameters)].T
        with untimed(), stage("trying other starts"):
            elsewhere = search_elsewhere(
                policy.operator, parameters, generator(seed, Stream.ELSEWHERE)
            )
    evidence.searched = 0 if elsewhere.better else elsewhere.checked
    if elsewhere.better:
        gain = f", by up to {elsewhere.largest_gain:.3g}" * bool(elsewhere.largest_gain)
        evidence.notes.append(
            f"From other starts, {elsewhere.better} of {elsewhere.checked} samples could be "
            f"operated better{gain}. These figures are for a policy that stays at the nearest "
            "local optimum. Initialise the model in the better one, or rule it out with bounds."
        )
    blocking = sorted(operation.blockers.items(), key=lambda item: (-item[1], item[0]))
    names = ["formulas", "Newton steps", "interior point", "library solver"]
    tiers = [np.count_nonzero(operation.tier == tier) for tier in Tier]
    return Validation(
        solution=solution,
        objective=evidence.objective(),
        feasibility=evidence.feasibility(),
        moments=evidence.moments(solution.problem.outputs),
        criteria=criteria_table(solution, evidence, min_feasibility),
        samples=samples if found.purposes is None else samples.assign(solved_for=found.purposes),
        infeasible=int(np.count_nonzero(operation.status == Status.INFEASIBLE)),
        failed=int(np.count_nonzero(operation.status == Status.FAILED)),
        blocking=pd.Series(dict(blocking), dtype=int, name="samples"),
        tiers=pd.Series(tiers, index=names, name="samples"),
        seed=seed,
        notes=tuple(evidence.notes),
        _evidence=evidence,
    )
