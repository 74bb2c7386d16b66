"""Adds limits to a model, each at the scale of its output."""

from collections.abc import Sequence

import numpy as np

from uqdesign.criteria._limits import Limit, Scale
from uqdesign.model import PointModel, Values
from uqdesign.model.scaling import TINY, Probe, Sizes


def limit_key(index: int) -> str:
    return f"limit {index + 1}"


def with_limits(
    model: PointModel, limits: Sequence[Limit | None], scales: Sequence[Scale]
) -> PointModel:
    model = model.copy()
    for index, (limit, scale) in enumerate(zip(limits, scales, strict=True)):
        if limit is not None:
            limit._add_to(model, limit_key(index), scale)
    return model


def output_scales(
    model: PointModel, limits: Sequence[Limit], values: Values, sizes: Sizes
) -> list[Scale]:
    """The scale of each limit's output: that of its terms, in which a constant has no say."""
    probe, scales = Probe(model, values), []
    variable_sizes = sizes.of_variables(model.parameters + model.variables)
    for limit in limits:
        output = model.outputs[limit.output]
        typical = float(np.nan_to_num(probe.value(output), posinf=0, neginf=0))
        terms = [slope * variable_sizes[j] for j, slope in probe.slopes(output).items()]
        distance = 0.0 if limit._when_certain() is None else abs(limit._bound - typical)
        size = max(max(terms, default=abs(typical)), TINY * abs(typical), 1e-2 * distance)
        scales.append(Scale(typical, float(size) or 1.0))
    return scales
