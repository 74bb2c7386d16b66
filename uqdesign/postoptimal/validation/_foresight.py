"""What a plant that decides in stages loses against one that knows every path from the start."""

from typing import NamedTuple

import numpy as np

from uqdesign.estimators import EveryScenario, HeldOutScenarios
from uqdesign.operation import Policy
from uqdesign.postoptimal.validation._examination import Examination
from uqdesign.statistics import Estimate, exactly, mean_interval
from uqdesign.support import Array, OutOfTimeError, figure, overtime, stage
from uqdesign.uncertainty import Inputs


class Foresight(NamedTuple):
    objective: Estimate | None = None
    price: Estimate | None = None
    notes: tuple[str, ...] = ()


def compared_with_foresight(policy: Policy, inputs: Inputs, found: Examination) -> Foresight:
    """On the samples that the policy operated, so that the difference has little noise."""
    informed, operation, estimator = policy.with_foresight(), found.operation, found.estimator
    samples = np.flatnonzero(operation.operated[: estimator.count])
    if informed is None or not len(samples):
        return Foresight()
    try:
        with overtime(), stage("with foresight"):
            least = informed.run(operation.values[: len(inputs.names), samples].T, []).values[-1]
    except OutOfTimeError:
        return Foresight(notes=("The time limit left no time to compare with foresight.",))
    real = operation.values[-1, samples]
    # Foresight could always do as the policy did, even where a local solve finds nothing as good.
    least = np.fmin(least, real)
    weights = estimator.weights if isinstance(estimator, EveryScenario) else None
    is_exact = weights is not None and not isinstance(estimator, HeldOutScenarios)

    def mean_of(terms: Array) -> Estimate:
        weighted = terms if weights is None else len(terms) * weights * terms
        return exactly(weighted.mean()) if is_exact else mean_interval(weighted)

    real, least = (policy.aversion.terms(costs, weights) for costs in (real, least))
    objective, price = mean_of(policy.sense * least), mean_of(real - least)
    share = f", or {100 * price.value / abs(objective.value):.1f} %" if objective.value else ""
    note = (
        f"With foresight, the same design would reach {figure(objective.value)}, which no policy "
        f"can beat. So the price of not knowing is {price}{share}."
    )
    return Foresight(objective, price, (note,))
