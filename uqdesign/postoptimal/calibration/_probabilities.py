"""Whether calibration is to design for probabilities, or only to move the limits."""

import contextlib
from dataclasses import replace

from uqdesign.criteria import probabilities_among
from uqdesign.errors import SolveError
from uqdesign.estimators import MOST_DEFAULT_SAMPLES, default_samples, sampling_budget
from uqdesign.methods import Options, SmoothedProbability, solve_task
from uqdesign.problem import Solution, Task
from uqdesign.rules import Nominal, Sobol
from uqdesign.support import held_warnings, overtime
from uqdesign.uncertainty import Scenarios

# The points of a rough design, which tells what a sample costs.
_PILOT_POINTS = 16
# That design is operated at this many more.
_PROBES = 1024
# In microseconds: on slower samples, a search would take many minutes.
_SLOWEST = 3000
# Operability is not at stake if it is operable at this share of them.
_OPERABLE_ENOUGH = 0.998


def options_for_probabilities(
    task: Task, options: Options, min_feasibility: float
) -> Options | None:
    """None where moving the limits will do, or is all that a dear model or a proof allows."""
    if isinstance(task.inputs, Scenarios) or options.proves or task.problem.stages:
        return None
    pilot = _pilot(task, options.seed)
    is_optional = task.limits and not probabilities_among(task.limits)
    if is_optional and not _is_worth_it(task, pilot, options.seed):
        return None
    samples = options.samples or MOST_DEFAULT_SAMPLES
    if pilot and not options.samples:
        samples = default_samples(pilot.operating_policy, task.inputs, task.problem.outputs)
    # A feasibility that so few samples cannot show is not worth building for.
    allowed = 1 - min_feasibility
    by_importance = pilot and sampling_budget(pilot.operating_policy, samples, allowed)
    can_be_shown = by_importance or samples * allowed > 1
    return replace(
        options,
        rule=None,
        samples=samples,
        true_quantiles=True,
        operability=min_feasibility if can_be_shown else None,
        methods=[SmoothedProbability],
    )


def _pilot(task: Task, seed: int) -> Solution | None:
    plain = task.with_hard_conditions()
    for rule in (Sobol(_PILOT_POINTS, seed), Nominal()):
        with contextlib.suppress(SolveError), held_warnings():
            return solve_task(plain, Options(rule, patient=False))
    return None


def _is_worth_it(task: Task, pilot: Solution | None, seed: int) -> bool:
    """Whether some probability is at stake, and samples are fast enough to search on."""
    if not task.solver.compiled:
        return False
    has_quantiles = bool(probabilities_among([limit.as_probability() for limit in task.limits]))
    if pilot is None:
        return has_quantiles
    policy = pilot.operating_policy
    if not policy.cost.in_bulk or policy.cost.microseconds > _SLOWEST:
        return False
    if has_quantiles:
        return True
    probes = Sobol(_PROBES, seed).points(task.inputs).values.to_numpy()
    with overtime():
        return policy.run(probes, []).operated.mean() < _OPERABLE_ENOUGH
