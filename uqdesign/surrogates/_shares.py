"""What Sobol indices and Shapley effects have in common."""

import math

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.statistics import carriers
from uqdesign.support import Array, warn
from uqdesign.surrogates._surrogate import Surrogate
from uqdesign.uncertainty import Inputs, Uncertainty

# If fewer samples than this carry the variance, its shares depend on which happened to be drawn.
_FEWEST_CARRYING = 5
# A headline names at most this many parameters, so that it fits on a line.
_MOST_IN_HEADLINE = 3
# A parameter with a smaller share does not drive the output, and is left out of the headline.
_LEAST_HEADLINE_SHARE = 0.05
# Shares that add up to more than this need a word of explanation.
_OVERLAPPING = 1.03


def distributions_of(inputs: Inputs, what: str) -> Uncertainty:
    if not isinstance(inputs, Uncertainty):
        raise InputError(
            f"{what} cannot be had from a table of scenarios, whose columns do not vary "
            "independently. Fit distributions with Uncertainty.from_data."
        )
    return inputs


def headline(output: str, shares: pd.Series | None) -> str:
    """Return a line that names the main parameters.

    `shares` has the largest first, and is None for a constant output.
    """
    if shares is None:
        return f"{output} is constant: it has no variance for the parameters to share."
    leading = shares.head(_MOST_IN_HEADLINE).items()
    named = [f"{name} ({share:.0%})" for name, share in leading if share >= _LEAST_HEADLINE_SHARE]
    if not named:
        return f"What drives {output}: no parameter stands out"
    title = f"What drives {output}: {', '.join(named)} of its variance"
    if shares.head(_MOST_IN_HEADLINE).sum() > _OVERLAPPING:
        title += ". They act together, and what they share is counted for each"
    return title


def surrogate_allowance(surrogate: Surrogate, shares: Array) -> tuple[Array, str]:
    """Return how far the surrogate's error could move each share, and a note that says so.

    The square root of a share is a norm, so by the triangle inequality it moves by at most that
    error.
    """
    error = surrogate.error if math.isfinite(surrogate.error) else 1.0
    note = f"The intervals allow for the {surrogate.kind}'s error of {error:.2%}."
    return 2 * error * np.sqrt(np.abs(shares)) + error**2, note


def warn_of_constant(output: str) -> None:
    warn(f"{output!r} is constant, so no parameter has a share in its variance.")


def warn_if_few_carry(values: Array, values_per_sample: int, output: str) -> None:
    """Warn if a few extreme samples account for all the variance."""
    carrying = carriers(values) / values_per_sample
    if carrying < _FEWEST_CARRYING:
        warn(
            f"About {max(carrying, 1):.0f} of the samples carry all the variance of "
            f"{output!r}, so its indices are not reliable. Use more samples."
        )
