"""A case's plant as a simulator, which runs its twin."""

import math
from dataclasses import replace

import uqdesign as uq

from .cases import Case
from .plant import INCOME, LARGEST, MOST_BACKUP, SMALLEST


def as_simulator(case: Case) -> uq.Problem:
    model = case.model

    def run(given: dict[str, float]) -> dict[str, float]:
        capacity = model.unit * given["size"]
        cost = model.cost(capacity, given["backup"])
        return {
            "money": INCOME - cost if model.maximised else cost,
            "reserve": capacity - given["demand"],
            "meet": capacity + given["backup"] - given["demand"],
        }

    low, high = SMALLEST / model.unit, LARGEST / model.unit
    sizes = range(math.ceil(low), math.floor(high) + 1) if model.integer_design else (low, high)
    simulator = uq.Simulator(
        run,
        {"size": sizes, "backup": (0, MOST_BACKUP)},
        objective="money",
        maximize=model.maximised,
        constraints=["meet >= 0", f"size <= {case.plot / model.unit}"],
    )
    criteria = [
        replace(each.stated, conditions="meet >= 0") if each.skips else each.stated
        for each in case.criteria
    ]
    controls = {"backup": case.signals} if case.has_law else None
    return uq.Problem(simulator, case.input.uncertainty, ["size"], criteria, controls=controls)
