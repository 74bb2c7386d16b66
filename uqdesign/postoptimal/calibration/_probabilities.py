"""Calibration by designing for probabilities, where the specification has any at stake."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from uqdesign.criteria import AIM, Aim, held_always
from uqdesign.design import ChanceDesign, Solution, Task, basis_of, solve_task
from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.operation import sampling_budget
from uqdesign.postoptimal.calibration._tuning import Round
from uqdesign.postoptimal.validation import default_samples
from uqdesign.rules import Nominal, Sobol
from uqdesign.support import held_warnings
from uqdesign.uncertainty import Scenarios

# Operability is not at stake if a rough design is operable at this share of so many samples.
_OPERABLE_ENOUGH, _PROBES = 0.998, 1024


def for_probabilities(
    task: Task, samples: int | None, seed: int, min_feasibility: float, executor: Any
) -> tuple[Solution, list[Round]] | None:
    """None where moving the limits will do, or is all that a costly model can afford."""
    likely = replace(task, limits=[limit.as_probability() for limit in task.limits])
    if isinstance(task.problem.all_inputs, Scenarios):
        if not task.has_chances:
            return None
        solution = solve_task(task, None, seed)
        return solution, [Round(solution, np.zeros(len(task.limits)), np.ones(len(task.limits)))]
    pilot = _pilot(task, seed)
    if not task.has_chances and task.limits and not _worth_it(likely, pilot, seed):
        return None
    final = samples or (default_samples(pilot) if pilot else 100_000)
    # A feasibility that so few samples cannot show is not worth building for.
    allowed = 1 - min_feasibility
    sampled = pilot and sampling_budget(basis_of(pilot).policy, final, allowed)
    showable = min_feasibility if sampled or final * allowed > 1 else None
    try:
        design = ChanceDesign(likely, None, seed, showable)
        solution, rounds = design.solved(Aim(AIM, final), executor)
    except InfeasibleError:
        if task.has_chances or not task.limits:
            raise
        return None
    count = len(task.limits)
    return solution, [
        Round(each, excess[:count], 4 * errors[:count]) for each, excess, errors in rounds
    ]


def _pilot(task: Task, seed: int) -> Solution | None:
    """A rough solution, to tell what a sample costs."""
    plain = replace(task, limits=held_always(task.limits))
    if not task.model.is_large:
        for rule in (Sobol(16, seed), Nominal()):
            with contextlib.suppress(SolveError), held_warnings():
                return plain.solve(rule, patient=False)
    return None


def _worth_it(likely: Task, pilot: Solution | None, seed: int) -> bool:
    if likely.model.is_large or not likely.backend.compiled:
        return False
    if pilot is None or not (policy := basis_of(pilot).policy).operator.is_fast:
        return pilot is None and likely.has_chances
    probes = Sobol(_PROBES, seed).points(pilot.problem.all_inputs).values.to_numpy()
    return likely.has_chances or policy.run(probes, keep=[]).operated.mean() < _OPERABLE_ENOUGH
