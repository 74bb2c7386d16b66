"""The problem of least violation: a model with its rows relaxed."""

import math
from collections.abc import Sequence
from dataclasses import replace

from uqdesign.model import PointModel, Row, Variable
from uqdesign.model.scaling import Sizes

# Balances are the last thing to give way, so that a specification takes the blame where it can.
_EQUALITY_WEIGHT = 10.0


def without_slacks(model: PointModel) -> PointModel:
    """The user's own variables and rows, with nothing to minimise."""
    return model.copy(
        operating=[variable for variable in model.operating if variable.excess_of is None],
        rows=[row for row in model.rows if not row.internal],
        cost=0.0,
        cost_size=1.0,
    )


def elastic(
    model: PointModel, rows: Sequence[Row], sizes: Sizes, at_each_point: bool = False
) -> PointModel:
    """The problem of least violation of these rows, each measured against its size."""
    once = set() if at_each_point else set(model.split_rows()[1])
    model = model.copy(cost=0.0, cost_size=1.0)
    position = {row.name: k for k, row in enumerate(model.rows)}
    for row, size in zip(rows, sizes.of_rows(rows).tolist(), strict=True):
        body = row.body
        for side, sign, bound in (("over", 1, row.upper), ("under", -1, row.lower)):
            if math.isfinite(bound):
                excess = None if row in once else sign * (row.body - bound) / size
                give = Variable(
                    f"{row.name}: {side}", 0.0, size=1.0, internal=True, excess_of=excess
                )
                (model.shared if row in once else model.operating).append(give)
                body = body - sign * size * give.symbol
                model.cost = model.cost + (_EQUALITY_WEIGHT if row.is_equality else 1) * give.symbol
        model.rows[position[row.name]] = replace(row, body=body, size=size)
    return model
