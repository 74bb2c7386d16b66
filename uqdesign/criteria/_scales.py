"""The scale of each limited output, by which its rows and tolerances are set."""

from collections.abc import Sequence

import numpy as np

from uqdesign.criteria._limit import Limit
from uqdesign.criteria._measure import Scale
from uqdesign.criteria._round_off import NO_SPREAD, resolution_for
from uqdesign.model import PointModel, Values
from uqdesign.model.expressions import Term
from uqdesign.model.scaling import TINY, Probe, RowTerms, measured_sizes

# Of the way from an output's nominal value to its limit: the least size that the output is given.
_SHARE_OF_DISTANCE = 1e-2
# Of its size: the spread to start from where the values show none.
_SPREAD_GUESS = 0.1


def output_scales(model: PointModel, limits: Sequence[Limit], values: Values) -> list[Scale]:
    """The scale of each limit's output near these values."""
    outputs = [model.outputs[limit.output] for limit in limits]
    return scales_of(model, outputs, [limit.when_certain() for limit in limits], values)


def scales_of(
    model: PointModel, outputs: list[Term], bounds: Sequence[float | None], values: Values
) -> list[Scale]:
    """An output's size is that of its largest term, in which a constant has no say."""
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
        if not spread > TINY * size:
            spread = _SPREAD_GUESS * size
        scales.append(Scale(typical, size, spread))
    return scales


def resolution_of(model: PointModel) -> float:
    """The least spread, as a share of an output's size, that is taken to be real in this model."""
    shares = [p.spread / abs(p.start) for p in model.parameters if p.start and p.spread > 0]
    return resolution_for(min(shares)) if shares else NO_SPREAD
