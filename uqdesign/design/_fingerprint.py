"""Recognises the problem that a saved solution was made for.

Expressions are compared by their values near the solution and not by their text, so the
fingerprint outlives a new Pyomo, reordered terms and new initial values.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from uqdesign.design._problem import Problem, judged_outputs
from uqdesign.model import PointModel, Values
from uqdesign.support import Array, listing

_PROBES = 4
Fingerprint = dict[str, dict[str, list[float | None]]]


def structure(problem: Problem, model: PointModel) -> Fingerprint:
    """Numbers by kind and name, for all that can be compared without a solution."""
    inputs = problem.inputs
    scores = np.column_stack([ndtri(_arbitrary(f"score {k}")) for k in range(inputs.dimension)])
    sampled = np.vstack([inputs.from_scores(scores), inputs.mean, inputs.std])
    criteria = {
        f"{k}: {type(c).__name__} on {c.output}": [
            v for key, v in vars(c).items() if key != "output"
        ]
        for k, c in enumerate(problem.criteria, 1)
    }
    own = [variable for variable in model.variables if variable.formula is None]
    return _plain(
        {
            "uncertain parameter": dict(zip(inputs.names, sampled.T, strict=True)),
            "design variable": {name: [model.pinned.get(name)] for name in problem.design},
            "criterion": criteria,
            "variable": {v.name: [v.lower, v.upper, v.integer] for v in own},
        }
    )


def behaviour(problem: Problem, model: PointModel, solved: Values) -> Fingerprint:
    """The constraints, objective and judged outputs at a few points near the solved ones."""
    probes = {}
    for name, values in solved.items():
        picked = np.take(values, np.linspace(0, np.size(values) - 1, _PROBES).astype(int))
        probes[name] = picked + 0.05 * _arbitrary(name) * np.where(picked == 0, 1, np.abs(picked))
    rows, probes = [row for row in model.rows if not row.internal], model.completed(probes)
    *bodies, cost = model.evaluate([*(row.body for row in rows), model.cost], probes, _PROBES)
    return _plain(
        {
            "constraint": {
                r.name: [*at, r.lower, r.upper] for r, at in zip(rows, bodies, strict=True)
            },
            "objective": {"with its losses": [*cost, model.sense]},
            "output": {
                name: model.output_at(name, probes, _PROBES)
                for name in judged_outputs(problem.criteria)
            },
        }
    )


def difference(saved: Fingerprint, found: Fingerprint) -> str | None:
    """The first way in which the problem at hand differs from the saved one."""
    for kind, entries in found.items():
        if missing := [name for name in saved[kind] if name not in entries]:
            return f"this problem has no {kind} {listing(missing)}"
        if added := [name for name in entries if name not in saved[kind]]:
            return f"the saved one has no {kind} {listing(added)}"
        for name, numbers in entries.items():
            a, b = np.array(saved[kind][name], float), np.array(numbers, float)
            noise = 1e-12 * np.nanmax(np.abs(a), initial=0.0)
            if a.shape != b.shape or not np.allclose(a, b, 1e-8, noise, equal_nan=True):
                return f"the {kind} {name!r} differs"
    return None


def _arbitrary(name: str) -> Array:
    """Numbers in (0, 1) that depend on the name alone, in every release."""
    return np.array([zlib.crc32(f"{k}{name}".encode()) + 0.5 for k in range(_PROBES)]) / 2**32


def _plain(kinds: Mapping[str, Mapping[str, Any]]) -> Fingerprint:
    return {
        kind: {
            name: [float(x) if x is not None and np.isfinite(x) else None for x in numbers]
            for name, numbers in entries.items()
        }
        for kind, entries in kinds.items()
    }
