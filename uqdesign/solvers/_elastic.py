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
    """Return the problem of least violation of these rows, each measured against its size.

    Each finite side of a row gets an elastic slack, and the cost is their weighted sum. The slack
    of a row that stands once is a first-stage variable, unless it is wanted `at_each_point`.
    """
    once = model.stands_once()
    model = model.copy(cost_size=1.0, aversion=Aversion())
    penalties = []
    position = {row.name: k for k, row in enumerate(model.rows)}
    for row, size in zip(rows, sizes.of_rows(rows).tolist(), strict=True):
        k = position[row.name]
        in_first_stage = once[k] and not at_each_point
        body = row.body
        unit = model.add_setting(f"{row.name}: size", size)
        weight = _EQUALITY_WEIGHT if row.is_equality else 1
        for side, sign, bound in (("over", 1, row.upper), ("under", -1, row.lower)):
            if math.isfinite(bound):
                name = f"{row.name}: {side}"
                excess = model.graph.apply("max", sign * (row.body - bound) / unit, 0.0)
                slack = Variable(name, 0.0, size=1.0, internal=True)
                if in_first_stage:
                    model.first_stage.append(slack)
                else:
                    model.operating.append(replace(slack, formula=excess))
                body = body - sign * unit * model.graph.symbol(name)
                penalties.append(weight * model.graph.symbol(name))
        model.rows[k] = replace(row, body=body, size=size)
    model.cost = model.graph.total(penalties)
    return model
