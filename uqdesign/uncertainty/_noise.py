"""Inputs together with the errors of some sensors, each normal and independent of all else."""

from collections.abc import Mapping

import numpy as np

from uqdesign.uncertainty._independent import Independent
from uqdesign.uncertainty._inputs import Inputs
from uqdesign.uncertainty._joint import Uncertainty
from uqdesign.uncertainty._marginals import Normal
from uqdesign.uncertainty._scenarios import Scenarios


def with_noise(
    inputs: Inputs, noise: Mapping[str, float], random: np.random.Generator | None = None
) -> Inputs:
    """Return the inputs with a further parameter for each sensor's error.

    `noise` has each error's standard deviation. Errors that the inputs already name stay as they
    are. With `random`, a table of scenarios stays a table: each of its rows gets one draw.
    """
    added = {name: std for name, std in noise.items() if name not in inputs.names}
    if not added:
        return inputs
    errors = Uncertainty({name: Normal(0.0, std) for name, std in added.items()})
    joined: Inputs
    if isinstance(inputs, Uncertainty):
        joined = Uncertainty.joined([inputs, errors])
    elif isinstance(inputs, Scenarios) and random is not None:
        drawn = {name: random.normal(0.0, std, len(inputs.table)) for name, std in added.items()}
        joined = Scenarios(inputs.table.assign(**drawn), inputs.probabilities.tolist())
    else:
        joined = Independent([*inputs.parts, errors], [*inputs.names, *added])
    joined._zero_by_default = tuple(noise)
    return joined
