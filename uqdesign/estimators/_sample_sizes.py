"""How many samples to take where the user has not said, and how much of each to keep."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from uqdesign.operation import Policy
from uqdesign.statistics import TAIL
from uqdesign.uncertainty import Inputs, check_sample_count, samples_that_fit

# A validation has this many where they cost next to nothing.
MOST_DEFAULT_SAMPLES = 100_000
# That is, where they are estimated to take no longer than this.
_NO_TIME_SECONDS = 5
# Otherwise this many are precise enough: they tell a probability of 5 % to within 0.3 points.
_PRECISE_SAMPLES = 20_000
# With no failure, this many show a feasibility of 0.999.
ENOUGH_SAMPLES = 4_000
# A validation does not stop early on fewer, since a skewed mean's interval is then too rough.
_FEWEST_AT_A_FIRST_LOOK = 1_000
# Of the 2.5 % on each side of an interval. The rest lets 4,000 samples still show 0.999.
_RISK_AT_A_FIRST_LOOK = 0.005
# With fewer, no interval says anything.
_FEWEST_SAMPLES = 200
# A validation is to take no longer than this.
_SECONDS = 30
# It may take this long to reach enough samples.
_MOST_SECONDS = 50
# 320 MB.
_MOST_VALUES_KEPT = 40_000_000


class Look(NamedTuple):
    """A number of samples at which a validation may stop."""

    samples: int
    risk: float = TAIL
    """The probability that an interval leaves out on each side, if it stops there."""


def default_samples(policy: Policy, inputs: Inputs, outputs: Sequence[str]) -> int:
    """The most that a validation takes, rounded down to one significant figure."""
    cost = policy.cost
    if not cost.in_bulk:
        wanted = ENOUGH_SAMPLES
    elif cost.samples_within(_NO_TIME_SECONDS) >= MOST_DEFAULT_SAMPLES:
        wanted = MOST_DEFAULT_SAMPLES
    else:
        wanted = _PRECISE_SAMPLES
    size = max(cost.samples_within(_SECONDS), _FEWEST_SAMPLES)
    if cost.samples_within(_MOST_SECONDS) >= ENOUGH_SAMPLES:
        size = max(size, ENOUGH_SAMPLES)
    size = min(size, wanted, samples_that_fit(inputs, len(outputs)))
    unit = 10 ** (len(str(size)) - 1)
    return size // unit * unit


def default_looks(most: int, allowed: Sequence[float]) -> list[Look]:
    """Where a validation of at most so many samples looks at its verdicts.

    Stopping by what the samples say would spoil a 95 % interval. So the two looks share its risk,
    and then the interval holds wherever the validation stops (Bonferroni's inequality).

    `allowed` are the probabilities of failing that are to be judged. The first look comes once the
    samples could show them met or, if that would save less than half, as early as it may.
    """
    last_risk = TAIL - _RISK_AT_A_FIRST_LOOK
    within_reach = [each for each in allowed if samples_to_show(each, TAIL) <= most]
    rarest = min(within_reach, default=1.0)
    is_few = most < 2 * _FEWEST_AT_A_FIRST_LOOK or most < samples_to_show(rarest, last_risk)
    if is_few or most == MOST_DEFAULT_SAMPLES:
        return [Look(most)]
    first = 100 * math.ceil(samples_to_show(rarest, _RISK_AT_A_FIRST_LOOK) / 100)
    if not _FEWEST_AT_A_FIRST_LOOK <= first <= most / 2:
        first = _FEWEST_AT_A_FIRST_LOOK
    return [Look(first, _RISK_AT_A_FIRST_LOOK), Look(most, last_risk)]


def samples_to_show(allowed: float, risk: float) -> float:
    """How many samples without a failure show that it is less likely than `allowed`."""
    if allowed >= 1:
        return 0.0
    return math.log(risk) / math.log1p(-allowed) if allowed > 0 else math.inf


def kept_columns(policy: Policy, inputs: Inputs, outputs: Sequence[str], samples: int) -> list[str]:
    """Every column where memory allows, and otherwise the parameters and outputs.

    Raises InputError if even those would not fit.
    """
    columns = policy.columns
    if samples * len(columns) > _MOST_VALUES_KEPT:
        columns = list(dict.fromkeys([*inputs.names, *outputs, *policy.judged]))
    check_sample_count(samples, len(columns))
    return columns
