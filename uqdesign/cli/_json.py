"""The results of a run as plain data."""

import math
from typing import Any

import pandas as pd

from uqdesign._version import __version__
from uqdesign.postoptimal.validation import Validation
from uqdesign.surrogates import ShapleyEffects, SobolIndices


def as_json(
    validation: Validation,
    drivers: dict[str, SobolIndices | ShapleyEffects | str],
    history: pd.DataFrame | None,
) -> dict[str, Any]:
    solution = validation.solution
    data: dict[str, object] = {
        "version": __version__,
        "solution": {
            "objective": solution.objective,
            "design": solution.design.to_dict(),
            "moments": solution.moments.to_dict("index"),
            "limits": _records(solution.limits),
            "optimality": solution.optimality,
            "bound": solution.bound,
            "regret": solution.regret,
            "integration_error": solution.integration_error,
            "rule": repr(solution.rule),
            "points": len(solution.points),
            "notes": list(solution.notes),
        },
        "validation": {
            "passed": validation.passed,
            "objective": vars(validation.objective),
            "foresight": validation.foresight and vars(validation.foresight),
            "feasibility": vars(validation.feasibility),
            "moments": validation.moments.to_dict("index"),
            "criteria": _records(validation.criteria),
            "samples": len(validation.samples),
            "seed": validation.seed,
            "infeasible": validation.infeasible,
            "failed": validation.failed,
            "blocking": validation.blocking.to_dict(),
            "notes": list(validation.notes),
        },
        "drivers": {
            name: found if isinstance(found, str) else found.table.to_dict("index")
            for name, found in drivers.items()
        },
    }
    if history is not None:
        data["calibration"] = _records(history)
    return _finite(data)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.reset_index().to_dict("records")


def _finite(data: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
