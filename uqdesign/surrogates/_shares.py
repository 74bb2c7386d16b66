"""What Sobol indices and Shapley effects have in common."""

import math

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.statistics import carriers
from uqdesign.support import Array, warn
from uqdesign.surrogates._surrogate import Surrogate
from uqdesign.uncertainty import Inputs, Uncertainty

_FEWEST_CARRYING = 5


def distributions_of(inputs: Inputs, what: str) -> Uncertainty:
    if not isinstance(inputs, Uncertainty):
        raise InputError(
            f"{what} cannot be had from a table of scenarios, whose columns do not vary "
            "independently. Fit distributions with Uncertainty.from_data."
        )
    return inputs


def headline(output: str, shares: pd.Series | None) -> str:
    """From the shares, largest first. None stands for a constant output."""
    if shares is None:
        return f"{output} is constant: it has no variance for the parameters to share."
    named = [f"{name} ({share:.0%})" for name, share in shares.head(3).items() if share >= 0.05]
    return f"What drives {output}: {', '.join(named) or 'no parameter stands out'}"


def surrogate_allowance(surrogate: Surrogate, shares: Array) -> tuple[Array, str]:
    """The root of a share is a norm, so the fit's error can move it by that error at most."""
    error = surrogate.error if math.isfinite(surrogate.error) else 1.0
    note = f"The intervals allow for the {surrogate.kind}'s error of {error:.2%}."
    return 2 * error * np.sqrt(np.abs(shares)) + error**2, note


def warn_of_constant(output: str) -> None:
    warn(f"{output!r} is constant, so no parameter has a share in its variance.")


def warn_if_few_carry(values: Array, a_sample: int, output: str) -> None:
    if (carrying := carriers(values) / a_sample) < _FEWEST_CARRYING:
        warn(
            f"About {max(carrying, 1):.0f} of the samples carry all the variance of "
            f"{output!r}, so its indices are not reliable. Use more samples."
        )
