"""What a mean may owe to cases too rare for the samples to have met.

An interval knows only the values that were drawn. So the plant is also operated at a few samples
of a wider spread, which show how bad the rest can be and, by their weights, how likely.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from uqdesign.criteria import COST, NO_SPREAD
from uqdesign.estimators._plain_sampling import PlainSampling, Tail
from uqdesign.operation import Policy
from uqdesign.statistics import carriers, is_constant, proportion_interval
from uqdesign.support import Array, Stream, check_time, generator
from uqdesign.uncertainty import Inputs, samples_that_fit

# The wider samples, where each is fast.
_PROBES = 512
# The same where they are not.
_SLOW_PROBES = 64
# Times the inputs' own spread. The second is tried only where the first finds nothing.
_SPREADS = (2.0, 3.0)
# If fewer samples than this carry an output's variance, its interval cannot be trusted alone.
_FEWEST_CARRYING = 10
# Past this many inputs, the weights of wider samples are too uneven to go by.
_MOST_WEIGHED = 8
# The weights' estimate of a probability is rough, so it is taken this many times over.
_SAFETY = 3.0


def probe_tails(
    estimator: PlainSampling, policy: Policy, inputs: Inputs, outputs: list[str], seed: int
) -> None:
    """Give the estimator the tails of the cost and of these outputs, whose means are judged.

    Raises OutOfTimeError.
    """
    count = len(estimator.values(COST))
    if count < 2 or policy.cost.is_precious:
        return
    doubtful = [name for name in (*outputs, COST) if _rests_on_few(estimator.values(name))]
    is_fast = policy.cost.is_fast
    names = list(dict.fromkeys([*outputs, *doubtful])) if is_fast else doubtful
    most_probability = proportion_interval(0, count, estimator.risk).high
    size = min(_PROBES if is_fast else _SLOW_PROBES, samples_that_fit(inputs))
    random = generator(seed, Stream.TAIL_CORRECTION)
    for spread in _SPREADS:
        if not names:
            return
        check_time()
        scores = spread * random.standard_normal((size, inputs.dimension))
        kept = [name for name in names if name != COST]
        operation = policy.run(inputs.from_scores(scores), kept)
        probes = dict(zip([*kept, COST], operation.values, strict=True))
        weights = _weights(scores, spread)
        for name in names:
            tails = _beyond(estimator.values(name), probes[name], weights, most_probability)
            estimator.tails[name] = list(tails)
        names = [name for name in names if name in doubtful and not estimator.tails[name]]


def presume_tails(estimator: PlainSampling, policy: Policy, sizes: Mapping[str, float]) -> None:
    """For held-out rows, which cannot be spread wider.

    Nothing says how bad another row could be, so it is taken to be off by the output's size.
    """
    count = len(estimator.values(COST))
    if count < 2:
        return
    most_probability = proportion_interval(0, count).high
    for name, size in sizes.items():
        values = estimator.values(name)
        if _rests_on_few(values) and policy.can_vary(name):
            reach = max(size, float(np.ptp(values)))
            ends = values.min() - reach, values.max() + reach
            estimator.tails[name] = [Tail(float(end), most_probability) for end in ends]


def _weights(scores: Array, spread: float) -> Array | None:
    """The probability that each wider sample stands for, unless there are too many inputs."""
    count, dimension = scores.shape
    if dimension > _MOST_WEIGHED:
        return None
    logs = dimension * math.log(spread) - (scores**2).sum(axis=1) * (1 - spread**-2) / 2
    return np.exp(logs) / count


def _beyond(values: Array, probes: Array, weights: Array | None, most: float) -> Iterator[Tail]:
    """A tail for each side on which some probes lie past all the values."""
    margin = NO_SPREAD * np.abs(values).max()
    for past in (probes < values.min() - margin, probes > values.max() + margin):
        if weights is None:
            if past.any():
                yield Tail(float(np.median(probes[past])), most)
            continue
        probability = float(weights[past].sum())
        if probability > 0:
            value = float(weights[past] @ probes[past]) / probability
            yield Tail(value, min(_SAFETY * probability, most))


def _rests_on_few(values: Array) -> bool:
    if is_constant(values, NO_SPREAD):
        return True
    return carriers(values) < min(_FEWEST_CARRYING, len(values) / 10)
