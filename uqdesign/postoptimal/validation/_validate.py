"""`validate`: examines a solution's policy, and adds what only its solve can tell."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd

from uqdesign.criteria import ON_THE_LIMIT, Specification, least_margin
from uqdesign.errors import InputError
from uqdesign.estimators import SurrogateChoice
from uqdesign.operation import Tier
from uqdesign.postoptimal.validation._confidence import checked_confidence, with_confidence
from uqdesign.postoptimal.validation._examination import Examination, Subject, examine
from uqdesign.postoptimal.validation._foresight import compared_with_foresight
from uqdesign.postoptimal.validation._result import Validation
from uqdesign.postoptimal.validation._verdicts import MET, VIOLATED, Prediction
from uqdesign.problem import Solution, assemble, check_solution, sensor_errors
from uqdesign.solvers import Status
from uqdesign.support import (
    Stream,
    budgeted,
    count,
    generator,
    listing,
    number,
    settle_seed,
    stage,
    time_left,
)
from uqdesign.uncertainty import Inputs, Scenarios, as_inputs, with_noise

# The least probability of being operable, where neither the problem nor the user states one.
_MIN_FEASIBILITY = 0.999


def validate(
    solution: Solution,
    *,
    samples: int | None = None,
    seed: int | None = 0,
    min_feasibility: float | None = None,
    executor: Executor | None = None,
    surrogate: SurrogateChoice | None = None,
    time_limit: float | None = None,
    inputs: Inputs | Sequence[Inputs] | None = None,
    confidence: float | None = None,
) -> Validation:
    """Operate the design at fresh random samples, under its own policy, and judge each limit.

    A probability that those samples cannot decide gets importance sampling as well. The
    constraints on the design alone are checked too.

    Args:
        solution: The result of `solve`, `evaluate` or `load`.
        samples: How many. The default is 100,000 where they take only seconds. Otherwise it is at
            most 20,000, or 4,000 where each takes a solver call, and it stops sooner if the
            verdicts are clear. By default a table of scenarios is not sampled, but operated whole.
            For a simulator it is the number of real runs, and 200 by default.
        seed: Fixes the samples, whatever the executor. None draws a seed and records it.
        min_feasibility: The least acceptable probability that the plant can be operated: by default
            that of the problem's `Operable`, or 0.999.
        executor: Any `concurrent.futures` executor, or a Dask client.
        surrogate: `PolynomialChaos` or `GaussianProcess` to fit, or fitted responses by output
            name, to narrow the intervals. `samples` counts all true solves, the fit's included.
        time_limit: Seconds after which it stops, and reports on the samples operated until then.
            Its `notes` say what was left unchecked.
        inputs: Other distributions of the same parameters, as a stress test; or held-out scenarios,
            which are all operated, and get the intervals of a sample.
        confidence: For inputs that were fitted to data, such as 0.9. A limit then counts as met
            only if the data give at least this probability that it truly is.

    Returns:
        A `Validation`, whose `passed` says whether the specification is shown to be met.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> solution = uq.solve(tank.problem, uq.SC51())
        >>> validation = uq.validate(solution, samples=20_000)
        >>> validation.criteria["verdict"].tolist()
        ['violated', 'met']
    """
    check_solution(solution)
    min_feasibility = required_feasibility(solution.task.specification, min_feasibility)
    seed = settle_seed(seed)
    inputs = _with_sensor_errors(solution, inputs, seed)
    confidence = checked_confidence(confidence, inputs)
    if samples is not None:
        samples = count(samples, "samples")

    def examined(solution: Solution) -> Examination:
        return examine(subject_of(solution), inputs, min_feasibility, samples, seed, surrogate)

    with budgeted(time_limit, executor), stage("Validating"):
        solution, found, on_valleys = _in_the_best_valleys(solution, examined)
        found = with_confidence(subject_of(solution), inputs, found, confidence, seed)
        foresight = compared_with_foresight(solution.operating_policy, inputs, found)
    notes = [
        *on_valleys,
        *found.notes,
        *foresight.notes,
        *_on_seen_scenarios(solution, inputs),
        *_on_chances(solution, found),
        *_on_slack(solution, inputs, found),
    ]
    operation = found.operation
    blocking = sorted(operation.blockers.items(), key=lambda item: (-item[1], item[0]))
    tiers = [np.count_nonzero(operation.tier == tier) for tier in Tier]
    return Validation(
        solution=solution,
        inputs=inputs,
        objective=found.estimator.objective(),
        feasibility=found.verdicts.feasibility,
        moments=found.estimator.moments(solution.problem.outputs),
        criteria=found.verdicts.criteria,
        samples=found.samples,
        infeasible=int(np.count_nonzero(operation.status == Status.INFEASIBLE)),
        failed=int(np.count_nonzero(operation.status == Status.FAILED)),
        blocking=pd.Series(dict(blocking), dtype=int, name="samples"),
        tiers=pd.Series(tiers, index=solution.operating_policy.tier_names, name="samples"),
        skipped=int(np.count_nonzero(operation.skipped)),
        seed=seed,
        notes=tuple(notes),
        foresight=foresight.objective,
        price_of_not_knowing=foresight.price,
        confidence=confidence,
        examination=found,
    )


def _in_the_best_valleys(
    solution: Solution, examined: Callable[[Solution], Examination]
) -> tuple[Solution, Examination, list[str]]:
    """If other starts find a better way to operate, the policy gains it, and is examined again."""
    first = examined(solution)
    restarts = first.multistart
    if not restarts.better or restarts.valleys == solution.record.valleys or not time_left():
        return solution, first, []
    record = replace(solution.record, valleys=restarts.valleys)
    improved = assemble(solution.task, solution.rule, solution.points, record)
    second = examined(improved)
    if not time_left():
        return solution, first, []
    note = (
        f"From other starts, {restarts.better} of {restarts.checked} samples could be operated "
        "better. These figures are for a policy that tries that way too: operate by "
        "validation.solution, which has it. The design was not made for it, so solve again from "
        "initial values there, or with optimality='global'."
    )
    return improved, second, [note]


def required_feasibility(specification: Specification, min_feasibility: float | None) -> float:
    """The user's `min_feasibility`, checked, or its default."""
    if min_feasibility is None:
        return specification.operability or _MIN_FEASIBILITY
    if not 0 <= number(min_feasibility, "min_feasibility") <= 1:
        raise InputError(f"min_feasibility is a probability, from 0 to 1, not {min_feasibility}.")
    return min_feasibility


def _with_sensor_errors(
    solution: Solution, inputs: Inputs | Sequence[Inputs] | None, seed: int
) -> Inputs:
    """The inputs to sample: the problem's own, or others of the same parameters."""
    problem = solution.problem
    inputs = problem.inputs if inputs is None else as_inputs(inputs)
    if inputs is problem.inputs or inputs is problem.all_inputs:
        return problem.all_inputs
    noisy = with_noise(inputs, sensor_errors(problem), generator(seed, Stream.NOISE))
    return noisy.in_order(problem.all_inputs.names)


def subject_of(solution: Solution) -> Subject:
    record = solution.record
    counted = record.compliance is not None
    predictions = {
        k: Prediction(solution.at_points(limit.output), stood.size, stood.replayed, counted)
        for k, (limit, stood) in enumerate(zip(solution.task.limits, record.limits, strict=True))
    }
    return Subject(
        policy=solution.operating_policy,
        inputs=solution.problem.all_inputs,
        specification=solution.task.specification,
        outputs=solution.problem.outputs,
        predictions=predictions,
        predicted_feasibility=1 - float(solution.points.weights[~solution.operated].sum()),
    )


def _on_seen_scenarios(solution: Solution, inputs: Inputs) -> Iterator[str]:
    if not isinstance(inputs, Scenarios):
        return
    solved = {row.tobytes() for row in solution.points.values.to_numpy()}
    rows = inputs.table.to_numpy()
    seen = sum(row.tobytes() in solved for row in rows)
    if seen == len(rows):
        yield (
            "These are the very scenarios that the design was solved on, so this is no evidence "
            "about any others. To get some, keep rows out of the solve, and pass them as "
            "validate(solution, inputs=Scenarios(held_out))."
        )
    elif seen and inputs is not solution.problem.all_inputs:
        yield f"The design saw {seen:,} of these {len(rows):,} scenarios, which flatters it."


def _on_chances(solution: Solution, found: Examination) -> Iterator[str]:
    """Notes on the condition that fails most, and on failing by choice."""
    compliance = solution.record.compliance
    if compliance is None:
        return
    model = solution.task.model
    samples = found.samples.head(found.estimator.count)
    for limit in solution.task.limits:
        failures = {}
        for name in limit.margins(model):
            if name in samples:
                size = compliance.sizes[name]
                least = least_margin(model, name, size) - ON_THE_LIMIT * size
                failures[name] = (samples[name] < least).sum()
        if len(failures) > 1 and any(failures.values()):
            worst = max(failures, key=failures.__getitem__)
            yield (
                f"In {limit.label}, {worst.removeprefix('margin of ')!r} fails most: in "
                f"{failures[worst]:,} of {len(samples):,} samples."
            )
    skipped = np.count_nonzero(found.operation.skipped)
    if skipped:
        yield (
            f"In {skipped:,} of {len(found.operation):,} samples, the policy skips by choice a "
            "condition that it could have met, since that would have cost more than it is worth."
        )


def _on_slack(solution: Solution, inputs: Inputs, found: Examination) -> Iterator[str]:
    """A note on the limits that cost something, and are met with much slack."""
    verdicts = found.verdicts.criteria["verdict"]
    is_own = inputs is solution.problem.all_inputs
    if not is_own or solution.record.compliance or (verdicts == VIOLATED).any():
        return
    slack = []
    for k, limit in enumerate(solution.task.limits):
        stood = solution.record.limits[k]
        as_stated = stood.bound == limit.bound and stood.z == limit.imposed_z
        is_met = verdicts.iloc[k] == MET
        if stood.price and as_stated and is_met and found.verdicts.claims[k].has_much_slack:
            slack.append(limit.label)
    if slack:
        yield (
            f"{listing(slack, 3)} is met with much slack, although it sets the design. So the "
            "design is probably more expensive than it need be: calibrate(problem) looks for a "
            "cheaper one."
        )
