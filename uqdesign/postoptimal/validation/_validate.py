"""`validate`: operates a design at fresh samples."""

import math
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqdesign.criteria import stated_operability
from uqdesign.design import Problem, Solution, basis_of, check_solution, errors_of, limits_of
from uqdesign.errors import InputError
from uqdesign.operation import MultistartResult, Operation, Tier, multistart
from uqdesign.postoptimal.validation._evidence import Evidence, Exact, HeldOut, Unfinished
from uqdesign.postoptimal.validation._rare import RareSampling
from uqdesign.postoptimal.validation._result import Validation
from uqdesign.postoptimal.validation._tail_correction import look_beyond
from uqdesign.postoptimal.validation._verdicts import on_chances, overbuilt, verdicts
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
    warn,
)
from uqdesign.uncertainty import (
    Inputs,
    Scenarios,
    Uncertainty,
    check_inputs,
    check_sample_count,
    samples_that_fit,
    with_noise,
)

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
    min_feasibility: float | None = None,
    executor: Executor | None = None,
    surrogate: Any = None,
    time_limit: float | None = None,
    inputs: Inputs | None = None,
) -> Validation:
    """Operate the design at fresh random samples, under its own policy, and judge each limit.

    A probability that those samples cannot decide gets importance sampling as well.

    Args:
        samples: How many. The default is 100,000, or fewer where they would take over half a
            minute, and at most 4,000 where each takes a solver call.
            By default a table of scenarios is not sampled, but operated whole.
        seed: Fixes the samples, whatever the executor. None draws a seed and records it.
        min_feasibility: The least acceptable probability that the plant can be operated: by
            default that of the problem's `Operable`, or 0.999.
        executor: Any `concurrent.futures` executor, or a Dask client.
        surrogate: `PolynomialChaos` or `GaussianProcess` to fit, or fitted responses by output
            name, to narrow the intervals. `samples` counts all true solves, the fit's included.
        time_limit: Seconds after which it stops, and reports on the samples operated until then.
        inputs: Other distributions of the same parameters, as a stress test; or held-out
            scenarios, which are all operated, and get the intervals of a sample.
    """
    check_solution(solution)
    min_feasibility = settled_feasibility(solution.problem, min_feasibility)
    own, seed = solution.problem.all_inputs, settle_seed(seed)
    if inputs is None or inputs is solution.problem.inputs or inputs is own:
        inputs = own
    else:
        check_inputs(inputs)
        noise = errors_of(solution.problem), generator(seed, Stream.NOISE)
        inputs = with_noise(inputs, *noise).in_order(own.names)
    size = None if samples is None else count(samples, "samples")
    with time_limited(time_limit), stage("Validating"):
        if isinstance(inputs, Scenarios) and inputs is not own:
            if size is not None or surrogate is not None:
                warn("samples and surrogate have no effect here: every scenario is operated.")
            found = _on_scenarios(solution, inputs, executor)
        elif isinstance(inputs, Scenarios) and size is None:
            found = _on_scenarios(solution, inputs, executor)
        elif surrogate is not None:
            found = _with_surrogate(solution, inputs, size, seed, executor, surrogate)
        else:
            found = _on_samples(solution, inputs, size, seed, executor)
        if type(found.evidence) is Evidence and (surrogate is None or found.index is not None):
            look_beyond(solution, inputs, found.evidence, seed, executor)
        if isinstance(inputs, Scenarios):
            found.evidence.notes += _on_seen_scenarios(solution, inputs)
        rare = None
        if isinstance(inputs, Uncertainty) and surrogate is None:
            rare = RareSampling(basis_of(solution).policy, inputs, found.evidence, seed, executor)
        return _concluded(solution, inputs, found, min_feasibility, seed, rare)


class _Found(NamedTuple):
    operation: Operation
    columns: list[str]
    evidence: Evidence
    index: Any = None
    purposes: Array | None = None


def _on_scenarios(solution: Solution, inputs: Scenarios, executor: Executor | None) -> _Found:
    policy, columns = basis_of(solution).policy, kept_columns(solution, len(inputs.table))
    operation = policy.run_while_time_lasts(inputs.table.to_numpy(), executor, columns)
    done, weights, model = len(operation.status), inputs.probabilities, policy.model
    held_out, evidence = (
        inputs is not solution.problem.all_inputs,
        Evidence(operation, columns, model, ""),
    )
    if done < len(weights):
        evidence = Unfinished(operation, columns, model, weights)
    elif not held_out:
        evidence = Exact(operation, columns, model, weights)
    else:
        evidence = HeldOut(operation, columns, model, weights) if np.ptp(weights) else evidence
        evidence.method = f"On {done:,} held-out scenarios, taken as an independent sample"
    return _Found(operation, columns, evidence, inputs.table.index[:done])


def _on_seen_scenarios(solution: Solution, inputs: Scenarios) -> list[str]:
    solved = {row.tobytes() for row in solution.points.values.to_numpy()}
    rows = inputs.table.to_numpy()
    seen = sum(row.tobytes() in solved for row in rows)
    if seen == len(rows):
        return [
            "These are the very scenarios that the design was solved on, so this is no evidence "
            "about any others. To get some, keep rows out of the solve, and pass them as "
            "validate(solution, inputs=Scenarios(held_out))."
        ]
    if seen and inputs is not solution.problem.all_inputs:
        return [f"The design saw {seen:,} of these {len(rows):,} scenarios, which flatters it."]
    return []


def _on_samples(
    solution: Solution, inputs: Inputs, given: int | None, seed: int, executor: Executor | None
) -> _Found:
    policy, size = basis_of(solution).policy, given or default_samples(solution)
    columns = kept_columns(solution, size)
    parameters = inputs.draw(size, generator(seed, Stream.VALIDATION))
    found = _plain(
        solution, policy.run_while_time_lasts(parameters, executor, columns), columns, size, seed
    )
    if (
        given is None
        and (policy.model.is_large or size < _ENOUGH_SAMPLES)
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
    evidence = Evidence(operation, columns, basis_of(solution).model, method)
    if done < wanted:
        evidence.notes.append(
            f"The time limit cut this validation short, after the first {done:,} of "
            f"{wanted:,} samples."
        )
    return _Found(operation, columns, evidence)


def _with_surrogate(
    solution: Solution,
    inputs: Inputs,
    given: int | None,
    seed: int,
    executor: Executor | None,
    surrogate: Any,
) -> _Found:
    from uqdesign.postoptimal.validation._control_variates import Assisted
    from uqdesign.postoptimal.validation._surrogate_sampling import spend

    size = given or min(_DEFAULT_SURROGATE_SAMPLES, samples_that_fit(inputs))
    if given is None and basis_of(solution).policy.model.is_large:
        size = min(size, default_samples(solution))
    columns = kept_columns(solution, size)
    spent = spend(solution, inputs, surrogate, size, seed, executor, columns)
    if isinstance(spent, Operation):
        return _plain(solution, spent, columns, size, seed)
    counts = {"fit": spent.fitted, "check": size - spent.fitted - spent.tails, "tail": spent.tails}
    method = (
        f"Monte Carlo with a surrogate, on {size:,} true solves ({spent.fitted:,} to fit it and "
        f"{spent.tails:,} on its tails), seed {seed}"
    )
    evidence = Assisted(spent, columns, basis_of(solution).model, method)
    return _Found(
        spent.operation, columns, evidence, None, np.repeat([*counts], [*counts.values()])
    )


def settled_feasibility(problem: Problem, min_feasibility: float | None) -> float:
    if min_feasibility is None:
        return stated_operability(limits_of(problem)) or 0.999
    if not 0 <= number(min_feasibility, "min_feasibility") <= 1:
        raise InputError(f"min_feasibility is a probability, from 0 to 1, not {min_feasibility}.")
    return min_feasibility


def default_samples(solution: Solution) -> int:
    operator = basis_of(solution).policy.operator
    size = max(operator.samples_within(_SECONDS), _FEWEST_SAMPLES)
    if operator.samples_within(_MOST_SECONDS) >= _ENOUGH_SAMPLES:
        size = max(size, _ENOUGH_SAMPLES)
    in_bulk = operator.in_batches or operator.explicit is not None
    in_bulk |= operator.by_simplex and not operator.model.has_integers
    size = min(size, samples_that_fit(solution.problem.all_inputs, len(solution.problem.outputs)))
    unit = 10 ** (len(str(size)) - 1)
    return min(size // unit * unit, _MOST_DEFAULT_SAMPLES if in_bulk else _ENOUGH_SAMPLES)


def kept_columns(solution: Solution, samples: int) -> list[str]:
    """Every column where memory allows, and otherwise the parameters and outputs."""
    columns, problem = basis_of(solution).policy.columns, solution.problem
    if samples * len(columns) > _MOST_VALUES_KEPT:
        columns = list(
            dict.fromkeys(
                [*problem.all_inputs.names, *problem.outputs, *basis_of(solution).policy.judged]
            )
        )
    check_sample_count(samples, len(columns))
    return columns


def _concluded(
    solution: Solution,
    inputs: Inputs,
    found: _Found,
    min_feasibility: float,
    seed: int,
    rare: RareSampling | None,
) -> Validation:
    operation, evidence, policy = found.operation, found.evidence, basis_of(solution).policy
    samples, elsewhere = policy.frame(operation, found.columns, found.index), MultistartResult()
    parameters = operation.values[: len(policy.model.parameters)].T
    evidence.notes += filter(None, [policy.outside_domains(parameters)])
    if time_left() and not policy.model.is_linear:
        with untimed(), stage("trying other starts"):
            elsewhere = multistart(policy.operator, parameters, generator(seed, Stream.MULTISTART))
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
    criteria, feasibility = verdicts(solution, evidence, min_feasibility, rare)
    evidence.notes += on_chances(solution, samples.head(evidence.count), operation)
    if inputs is solution.problem.all_inputs:
        evidence.notes += overbuilt(solution, evidence, criteria)
    return Validation(
        solution=solution,
        inputs=inputs,
        objective=evidence.objective(),
        feasibility=feasibility,
        moments=evidence.moments(solution.problem.outputs),
        criteria=criteria,
        samples=samples if found.purposes is None else samples.assign(solved_for=found.purposes),
        infeasible=int(np.count_nonzero(operation.status == Status.INFEASIBLE)),
        failed=int(np.count_nonzero(operation.status == Status.FAILED)),
        blocking=pd.Series(dict(blocking), dtype=int, name="samples"),
        tiers=pd.Series(tiers, index=names, name="samples"),
        skipped=int(np.count_nonzero(operation.skipped)),
        seed=seed,
        notes=tuple(evidence.notes),
        _evidence=evidence,
    )
