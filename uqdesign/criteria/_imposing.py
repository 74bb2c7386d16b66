"""Adds limits to a model, each at the scale of its output."""

from collections.abc import Sequence

import numpy as np

from uqdesign.criteria._limit import Limit, Scale
from uqdesign.model import PointModel, Values
from uqdesign.model.expressions import Term
from uqdesign.model.scaling import TINY, Probe, RowTerms, measured_sizes

# Of the way from an output's nominal value to its limit: the least size that the output is given.
_SHARE_OF_DISTANCE = 1e-2
# Of its size: the spread to start from where the values show none.
_SPREAD_GUESS = 0.1


def limit_key(index: int) -> str:
    return f"limit {index + 1}"


def with_limits(
    model: PointModel, limits: Sequence[Limit | None], scales: Sequence[Scale]
) -> PointModel:
    model = model.copy()
    for index, (limit, scale) in enumerate(zip(limits, scales, strict=True)):
        if limit is not None:
            limit.add_to(model, limit_key(index), scale)
    return model


def output_scales(model: PointModel, limits: Sequence[Limit], values: Values) -> list[Scale]:
    """The scale of each limit's output: that of its terms, in which a constant has no say."""
    outputs = [model.outputs[limit.output] for limit in limits]
    return scales_of(model, outputs, [limit.when_certain() for limit in limits], values)


def scales_of(
    model: PointModel, outputs: list[Term], bounds: Sequence[float | None], values: Values
) -> list[Scale]:
    if not outputs:
        return []
    values = model.completed(values)
    probe = Probe(model, values)
    sizes = measured_sizes(model, values).of_variables(model.parameters + model.variables)
    terms = RowTerms(probe.slopes(outputs))
    largest = terms.largest_by_row(terms.at(sizes)).tolist()
    nominal = np.nan_to_num(probe.values(outputs), posinf=0, neginf=0).tolist()
    with np.errstate(invalid="ignore"):
        spreads = model.evaluate(outputs, values, probe.points).std(axis=1).tolist()
    scales = []
    for bound, typical, term, spread in zip(bounds, nominal, largest, spreads, strict=True):
        distance = 0.0 if bound is None else abs(bound - typical)
        size = max(term or abs(typical), TINY * abs(typical), _SHARE_OF_DISTANCE * distance)
        size = size or 1.0
        scales.append(
            Scale(typical, size, spread if spread > TINY * size else _SPREAD_GUESS * size)
        )
    return scales
