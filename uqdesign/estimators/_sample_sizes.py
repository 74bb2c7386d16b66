"""How many samples to take where the user has not said, and how much of each to keep."""

from collections.abc import Sequence

from uqdesign.operation import Policy
from uqdesign.uncertainty import Inputs, check_sample_count, samples_that_fit

# A validation has this many where samples are fast.
MOST_DEFAULT_SAMPLES = 100_000
# With no failure, this many show a feasibility of 0.999.
ENOUGH_SAMPLES = 4_000
# With fewer, no interval says anything.
_FEWEST_SAMPLES = 200
# A validation is to take about this long.
_SECONDS = 30
# It may take this long to reach enough samples.
_MOST_SECONDS = 50
# 320 MB.
_MOST_VALUES_KEPT = 40_000_000


def default_samples(policy: Policy, inputs: Inputs, outputs: Sequence[str]) -> int:
    """Those of a validation, rounded down to one significant figure."""
    cost = policy.cost
    size = max(cost.samples_within(_SECONDS), _FEWEST_SAMPLES)
    if cost.samples_within(_MOST_SECONDS) >= ENOUGH_SAMPLES:
        size = max(size, ENOUGH_SAMPLES)
    size = min(size, samples_that_fit(inputs, len(outputs)))
    unit = 10 ** (len(str(size)) - 1)
    return min(size // unit * unit, MOST_DEFAULT_SAMPLES if cost.in_bulk else ENOUGH_SAMPLES)


def kept_columns(policy: Policy, inputs: Inputs, outputs: Sequence[str], samples: int) -> list[str]:
    """Every column where memory allows, and otherwise the parameters and outputs.

    Raises InputError if even those would not fit.
    """
    columns = policy.columns
    if samples * len(columns) > _MOST_VALUES_KEPT:
        columns = list(dict.fromkeys([*inputs.names, *outputs, *policy.judged]))
    check_sample_count(samples, len(columns))
    return columns
