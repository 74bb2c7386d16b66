"""Examines any policy: operates it at fresh samples, and judges every criterion.

Nothing here knows of a model or of a solve.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqdesign.criteria import Specification
from uqdesign.errors import InputError
from uqdesign.estimators import (
    ENOUGH_SAMPLES,
    PLACED_RUNS,
    ControlVariates,
    Estimator,
    EveryScenario,
    FirstScenarios,
    HeldOutScenarios,
    ImportanceSampling,
    Look,
    PlacedRuns,
    PlainSampling,
    Presumption,
    SurrogateChoice,
    default_looks,
    default_samples,
    kept_columns,
    presume_tails,
    probe_tails,
    run_where_placed,
    sample_with_surrogate,
)
from uqdesign.operation import OPERABILITY, MultistartResult, Operation, Policy, sample_table
from uqdesign.postoptimal.validation._verdicts import (
    NO_PREDICTION,
    Judge,
    Prediction,
    Sharpener,
    Verdicts,
)
from uqdesign.statistics import TAIL
from uqdesign.support import OutOfTimeError, Stream, check_time, generator, stage, warn
from uqdesign.uncertainty import Inputs, Scenarios, Uncertainty, samples_that_fit

# The true solves of a validation with a surrogate, unless the user says.
_SURROGATE_SAMPLES = 5_000
# A validation stops early only if its objective's interval lies within this share of the value.
_OBJECTIVE_PRECISION = 0.01
# Of the work on the samples: what trying other starts may add.
_MULTISTART_SHARE = 0.25
# In microseconds: it may take this long all the same.
_LEAST_FOR_MULTISTART = 5e5


@dataclass(frozen=True)
class Subject:
    """All that an examination may know of a plant."""

    policy: Policy
    inputs: Inputs
    """Those that it was designed for."""
    specification: Specification
    outputs: tuple[str, ...]
    predictions: Mapping[int, Prediction] = field(default_factory=dict)
    """What its design expects of each limit, by position."""
    predicted_feasibility: float = math.nan


@dataclass(frozen=True)
class Examination:
    operation: Operation
    samples: pd.DataFrame
    estimator: Estimator
    verdicts: Verdicts
    multistart: MultistartResult
    notes: list[str]


class _Operated(NamedTuple):
    operation: Operation
    samples: pd.DataFrame
    estimator: Estimator


def examine(
    subject: Subject,
    inputs: Inputs,
    min_feasibility: float,
    samples: int | None = None,
    seed: int = 0,
    surrogate: SurrogateChoice | None = None,
) -> Examination:
    """The arguments are those of `validate`, checked. The budget in force sets the time limit."""
    return _Examiner(subject, inputs, min_feasibility, seed).examine(samples, surrogate)


class _Examiner:
    def __init__(self, subject: Subject, inputs: Inputs, min_feasibility: float, seed: int) -> None:
        self._subject = subject
        self._policy = subject.policy
        self._inputs = inputs
        self._min_feasibility = min_feasibility
        self._seed = seed
        self._notes: list[str] = []
        self._unchecked: list[str] = []
        """What the time limit left out."""

    @property
    def _is_held_out(self) -> bool:
        return isinstance(self._inputs, Scenarios) and self._inputs is not self._subject.inputs

    def examine(self, samples: int | None, surrogate: SurrogateChoice | None) -> Examination:
        subject, inputs = self._subject, self._inputs
        operation, table, estimator = self._operated(samples, surrogate)
        parameters = operation.values[: len(inputs.names)].T
        self._notes += filter(None, [self._policy.outside_domains(parameters)])
        multistart = self._multistart(parameters)
        sharpener: Sharpener | None = None
        if isinstance(estimator, PlacedRuns):
            keys = {limit.label: k for k, limit in enumerate(subject.specification.limits)}
            sharpener = Presumption(estimator, keys | {"feasibility": OPERABILITY})
        elif isinstance(inputs, Uncertainty) and surrogate is None and estimator.count:
            sharpener = ImportanceSampling(self._policy, inputs, estimator, self._seed)
        judge = Judge(self._policy, subject.inputs, estimator, sharpener)
        verdicts = judge.verdicts(
            subject.specification,
            subject.predictions,
            self._min_feasibility,
            subject.predicted_feasibility,
        )
        self._notes += judge.notes
        unchecked = self._unchecked + judge.unchecked
        if unchecked:
            self._notes.append(f"The time limit left no time to {', or to '.join(unchecked)}.")
        return Examination(operation, table, estimator, verdicts, multistart, self._notes)

    def _operated(self, samples: int | None, surrogate: SurrogateChoice | None) -> _Operated:
        inputs = self._inputs
        if isinstance(inputs, Scenarios) and (samples is None or self._is_held_out):
            if samples is not None or surrogate is not None:
                warn("samples and surrogate have no effect here: every scenario is operated.")
            return self._on_scenarios(inputs)
        if self._policy.forecasts and surrogate is not None:
            raise InputError("This design has a surrogate of its own. Leave surrogate= out.")
        if self._policy.forecasts and not isinstance(inputs, Scenarios):
            return self._where_placed(samples or PLACED_RUNS)
        if surrogate is not None:
            return self._with_surrogate(samples, surrogate)
        return self._on_samples(samples)

    def _on_scenarios(self, inputs: Scenarios) -> _Operated:
        policy = self._policy
        probabilities = inputs.probabilities
        total = len(probabilities)
        columns = self._columns(total)
        operation = policy.run_while_time_lasts(inputs.table.to_numpy(), columns)
        done = len(operation)
        held_out = f"On {done:,} held-out scenarios, taken as an independent sample"
        estimator: Estimator
        if done < total:
            method = f"The first {done:,} of {total:,} scenarios"
            estimator = FirstScenarios(policy, operation, columns, method, probabilities)
            self._note_cut_short(done, f"{total:,} scenarios")
            self._notes[-1] += " Its intervals allow for anything in the rest."
        elif not self._is_held_out:
            method = f"Exact over all {total:,} scenarios"
            estimator = EveryScenario(policy, operation, columns, method, probabilities)
        elif np.ptp(probabilities):
            estimator = HeldOutScenarios(policy, operation, columns, held_out, probabilities)
        else:
            estimator = PlainSampling(policy, operation, columns, held_out)
            presume_tails(estimator, policy, self._sizes_of_averaged())
        table = sample_table(operation, columns, inputs.table.index[:done])
        return _Operated(operation, table, estimator)

    def _on_samples(self, given: int | None) -> _Operated:
        """At the first look that settles every verdict, or else at the last."""
        looks = [Look(given)] if given else self._default_looks()
        most = looks[-1].samples
        columns = self._columns(most)
        parameters = self._inputs.draw(most, generator(self._seed, Stream.VALIDATION))
        operation = Operation.blank(len(columns) + 1, 0)
        for wanted, risk in looks:
            more = self._policy.run_while_time_lasts(parameters[len(operation) : wanted], columns)
            operation = operation.followed_by(more) if len(operation) else more
            estimator = self._plain(operation, columns, wanted, risk)
            has_tails = self._probed(estimator)
            if len(operation) < wanted or wanted == most:
                break
            if has_tails and self._is_settled(estimator, most):
                estimator.method += f" (they settled the verdicts, so it did not go on to {most:,})"
                break
        if not has_tails:
            self._unchecked.append("look for rare values that could move a mean")
        if given is None and len(operation) == most < ENOUGH_SAMPLES:
            precision = 196 * math.sqrt(0.05 * 0.95 / most)
            self._notes.append(
                f"To keep the work short on a model of this size, it took {most:,} samples. They "
                f"tell a probability of 5 % to within {precision:.1f} percentage points. Pass "
                "samples= for more."
            )
        return _Operated(operation, sample_table(operation, columns), estimator)

    def _where_placed(self, runs: int) -> _Operated:
        policy, columns = self._policy, self._columns(runs)
        allowed = {OPERABILITY: 1 - self._min_feasibility}
        for k, limit in enumerate(self._subject.specification.limits):
            if limit.failure(0.0) is not None:
                allowed[k] = limit.allowed
        losses = [loss.output for loss in self._subject.specification.losses]
        averaged = list(
            dict.fromkeys([*self._sizes_of_averaged(), *losses, policy.objective or ""])
        )
        operation, estimator = run_where_placed(
            policy, self._inputs, allowed, averaged, runs, self._seed, columns
        )
        table = sample_table(operation, columns)
        if len(operation) < runs:
            self._note_cut_short(len(operation), f"{runs:,} runs")
        if estimator is None:
            # So few runs stand for nothing, since they were not placed at random.
            return _Operated(operation, table, self._plain(operation.before(0), columns, 0))
        return _Operated(operation, table.assign(weight=estimator.strata.weights), estimator)

    def _default_looks(self) -> list[Look]:
        subject = self._subject
        most = default_samples(self._policy, subject.inputs, subject.outputs)
        limits = subject.specification.limits
        allowed = [limit.allowed for limit in limits if limit.failure(0.0) is not None]
        return default_looks(most, [*allowed, 1 - self._min_feasibility])

    def _probed(self, estimator: PlainSampling) -> bool:
        """Give the estimator its tails, and return whether there was time to."""
        try:
            averaged = list(self._sizes_of_averaged())
            probe_tails(estimator, self._policy, self._inputs, averaged, self._seed)
        except OutOfTimeError:
            return False
        return True

    def _is_settled(self, estimator: PlainSampling, most: int) -> bool:
        subject = self._subject
        objective = estimator.objective()
        if not (objective.high - objective.low) / 2 <= _OBJECTIVE_PRECISION * abs(objective.value):
            return False
        judge = Judge(self._policy, subject.inputs, estimator, None)
        return not judge.could_learn_more(
            subject.specification, subject.predictions, self._min_feasibility, most
        )

    def _with_surrogate(self, given: int | None, surrogate: SurrogateChoice) -> _Operated:
        subject, policy = self._subject, self._policy
        size = given or min(_SURROGATE_SAMPLES, samples_that_fit(self._inputs))
        if given is None and policy.cost.is_large:
            size = min(size, default_samples(policy, subject.inputs, subject.outputs))
        columns = self._columns(size)
        losses = subject.specification.losses
        found = sample_with_surrogate(
            policy, self._inputs, losses, surrogate, size, self._seed, columns
        )
        if isinstance(found, Operation):
            return _Operated(found, sample_table(found, columns), self._plain(found, columns, size))
        method = (
            f"Monte Carlo with a surrogate, on {size:,} true solves ({found.fitted:,} to fit it "
            f"and {found.tails:,} on its tails), seed {self._seed}"
        )
        counts = found.fitted, size - found.fitted - found.tails, found.tails
        table = sample_table(found.operation, columns)
        table = table.assign(solved_for=np.repeat(["fit", "check", "tail"], counts))
        return _Operated(found.operation, table, ControlVariates(policy, found, columns, method))

    def _plain(
        self, operation: Operation, columns: list[str], wanted: int, risk: float = TAIL
    ) -> PlainSampling:
        if len(operation) < wanted:
            self._note_cut_short(len(operation), f"{wanted:,} samples")
        method = f"Monte Carlo on {len(operation):,} samples, seed {self._seed}"
        return PlainSampling(self._policy, operation, columns, method, risk)

    def _note_cut_short(self, done: int, wanted: str) -> None:
        note = f"The time limit cut this validation short, after the first {done:,} of {wanted}."
        if not done:
            note += " If you passed an executor, check that it has workers."
        self._notes.append(note)

    def _columns(self, samples: int) -> list[str]:
        return kept_columns(self._policy, self._inputs, self._subject.outputs, samples)

    def _sizes_of_averaged(self) -> dict[str, float]:
        """Of the outputs whose limits are judged by a mean, which a rare value can move."""
        sizes = {}
        for k, limit in enumerate(self._subject.specification.limits):
            size = self._subject.predictions.get(k, NO_PREDICTION).size
            if limit.failure(size) is None:
                sizes[limit.output] = size
        return sizes

    def _multistart(self, parameters: np.ndarray) -> MultistartResult:
        main_work = len(parameters) * self._policy.cost.microseconds
        allowed = max(_MULTISTART_SHARE * main_work, _LEAST_FOR_MULTISTART)
        random = generator(self._seed, Stream.MULTISTART)
        try:
            check_time()
            with stage("trying other starts"):
                found = self._policy.multistart(parameters, random, allowed)
        except OutOfTimeError:
            self._unchecked.append("try operation from other starts")
            return MultistartResult()
        if found.better:
            gain = f", by up to {found.largest_gain:.3g}" if found.largest_gain else ""
            self._notes.append(
                f"From other starts, {found.better} of {found.checked} samples could be "
                f"operated better{gain}. These figures are for a policy that stays at the nearest "
                "local optimum. Initialise the model in the better one, or rule it out with bounds."
            )
        return found
