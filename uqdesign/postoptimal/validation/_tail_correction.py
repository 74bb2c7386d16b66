"""What a mean may owe to cases too rare for the samples to have met.

An interval knows only the values that were drawn. So the plant is also operated at a few samples
of twice the spread, which show how bad the rest can be and, by their weights, how likely.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from uqdesign.criteria import COST, NO_SPREAD
from uqdesign.design import Solution, basis_of
from uqdesign.model import PointModel, names_of
from uqdesign.model.expressions import Program
from uqdesign.postoptimal.validation._evidence import Evidence, Unseen
from uqdesign.statistics import carriers, is_constant, proportion_interval
from uqdesign.support import Array, Stream, generator, time_left, untimed
from uqdesign.uncertainty import Inputs, Scenarios, samples_that_fit

_PROBES, _SLOW_PROBES, _SPREADS = 512, 64, (2.0, 3.0)
# If fewer samples than this carry an output's variance, its interval cannot be trusted alone.
_FEWEST_CARRYING = 10
# Past this many inputs, the weights of wider samples are too uneven to go by.
_MOST_WEIGHED = 8
# The weights' estimate of a probability is rough, so it is taken this many times over.
_SAFETY = 3.0


def look_beyond(
    solution: Solution, inputs: Inputs, evidence: Evidence, seed: int, executor: Executor | None
) -> None:
    """Fill in `evidence.unseen`."""
    basis = basis_of(solution)
    policy, count = basis.policy, len(evidence.values(COST))
    sizes = {limit.output: record.size for limit, record in basis.records if limit.rests_on_means}
    if count < 2:
        return
    doubtful = [name for name in (*sizes, COST) if _rests_on_few(evidence.values(name))]
    names = list(dict.fromkeys([*sizes, *doubtful])) if policy.operator.is_fast else doubtful
    most = proportion_interval(0, count).high
    if isinstance(inputs, Scenarios) and inputs is not solution.problem.all_inputs:
        # Nothing says how bad another row could be, so it is taken to be off by the output's size.
        for name in (name for name in doubtful if name in sizes and _can_vary(policy.model, name)):
            values = evidence.values(name)
            reach = max(sizes[name], float(np.ptp(values)))
            ends = values.min() - reach, values.max() + reach
            evidence.unseen[name] = [Unseen(float(end), most) for end in ends]
        return
    random, size = (
        generator(seed, Stream.TAIL_CORRECTION),
        _PROBES if policy.operator.is_fast else _SLOW_PROBES,
    )
    for spread in _SPREADS:
        if not names or not time_left():
            return
        scores = spread * random.standard_normal(
            (min(size, samples_that_fit(inputs)), inputs.dimension)
        )
        kept = [name for name in names if name != COST]
        with untimed():
            found = dict(
                zip(
                    [*kept, COST],
                    policy.run(inputs.from_scores(scores), executor, kept).values,
                    strict=True,
                )
            )
        logs = inputs.dimension * math.log(spread) - (scores**2).sum(axis=1) * (1 - spread**-2) / 2
        weights = np.exp(logs) / len(scores) if inputs.dimension <= _MOST_WEIGHED else None
        for name in names:
            evidence.unseen[name] = list(_beyond(evidence.values(name), found[name], weights, most))
        names = [name for name in names if name in doubtful and not evidence.unseen[name]]


def _beyond(values: Array, probes: Array, weights: Array | None, most: float) -> Iterator[Unseen]:
    margin = NO_SPREAD * np.abs(values).max()
    for past in (probes < values.min() - margin, probes > values.max() + margin):
        if weights is None and past.any():
            yield Unseen(float(np.median(probes[past])), most)
        elif weights is not None and (probability := float(weights[past].sum())) > 0:
            value = float(weights[past] @ probes[past]) / probability
            yield Unseen(value, min(_SAFETY * probability, most))


def _rests_on_few(values: Array) -> bool:
    if is_constant(values, NO_SPREAD):
        return True
    return carriers(values) < min(_FEWEST_CARRYING, len(values) / 10)


def _can_vary(model: PointModel, name: str) -> bool:
    varying = names_of(model.parameters + model.operating)
    return not set(Program.of(model.graph, [model.outputs[name]]).symbols).isdisjoint(varying)
