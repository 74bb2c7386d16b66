"""The problem of least violation: a model with its rows relaxed."""

import math
from collections.abc import Sequence
from dataclasses import replace

from uqdesign.model import PointModel, Row, Variable
from uqdesign.model.scaling import Sizes
from uqdesign.statistics import Aversion

# Balances are the last thing to give way, so that a specification takes the blame where it can.
_EQUALITY_WEIGHT = 10.0


def elastic(
    model: PointModel, rows: Sequence[Row], sizes: Sizes, at_each_point: bool = False
) -> PointModel:
    """The problem of least violation of these rows, each measured against its size."""
    once = model.stands_once() & (not at_each_point)
    model, penalties = model.copy(cost_size=1.0, aversion=Aversion()), []
    position = {row.name: k for k, row in enumerate(model.rows)}
    for row, size in zip(rows, sizes.of_rows(rows).tolist(), strict=True):
        k, body, unit = position[row.name], row.body, model.add_setting(f"{row.name}: size", size)
        for side, sign, bound in (("over", 1, row.upper), ("under", -1, row.lower)):
            if math.isfinite(bound):
                name = f"{row.name}: {side}"
                excess = model.graph.apply("max", sign * (row.body - bound) / unit, 0.0)
                give = Variable(
                    name, 0.0, size=1.0, internal=True, formula=None if once[k] else excess
                )
                (model.first_stage if once[k] else model.operating).append(give)
                body = body - sign * unit * model.graph.symbol(name)
                penalties.append(
                    (_EQUALITY_WEIGHT if row.is_equality else 1) * model.graph.symbol(name)
                )
        model.rows[k] = replace(row, body=body, size=size)
    model.cost = model.graph.total(penalties)
    return model
