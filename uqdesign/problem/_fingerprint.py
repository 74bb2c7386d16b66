"""Recognises the problem that a saved solution was made for.

Expressions are compared by their values near the solution and not by their text, so the
fingerprint outlives a new Pyomo, reordered terms and new initial values.
"""

import hashlib
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria import Criterion, Specification
from uqdesign.model import AS_SAVED, PointModel, Values
from uqdesign.problem._problem import Problem
from uqdesign.rules import AllScenarios
from uqdesign.support import Array, listing
from uqdesign.uncertainty import Inputs, Uncertainty, by_member

# The points near the solution at which each expression's value is kept.
_PROBES = 4
# The points far apart, to see every branch, over which one sum is kept.
_FAR_PROBES = 48
# The first release wrote none of these.
_LATER_KINDS = "distribution of", "wider behaviour of"
# What the user typed must agree more closely than what is worked out from it.
_RELATIVE = {"criterion": 1e-12, "distribution of": 1e-9}
Fingerprint = dict[str, dict[str, list[float | None]]]


def structure(problem: Problem, model: PointModel) -> Fingerprint:
    """Numbers by kind and name, for all that can be compared without a solution."""
    inputs = problem.all_inputs
    scores = np.column_stack([ndtri(_arbitrary(f"score {k}")) for k in range(inputs.dimension)])
    sampled = np.vstack([inputs.from_scores(scores), inputs.mean, inputs.std])
    criteria = {
        f"{k}: {type(criterion).__name__} on {criterion.output}": _numbers_in(criterion)
        for k, criterion in enumerate(problem.criteria, 1)
    }
    decisions = [variable for variable in model.variables if variable.formula is None]
    timing = {n: [k] for k, each in enumerate(problem.stages) for n in (*each.learn, *each.decide)}
    return _plain(
        {
            **({"stage of": timing} if timing else {}),
            "uncertain parameter": dict(zip(inputs.names, sampled.T, strict=True)),
            "design variable": {name: [model.pinned.get(name)] for name in problem.design},
            "criterion": criteria,
            "variable": {
                v.name: [*model.saved_bounds.get(v.name, (v.lower, v.upper)), v.integer]
                for v in decisions
            },
            "distribution of": _distributions(problem.inputs),
        }
    )


def _numbers_in(criterion: Criterion) -> list[float | None]:
    numbers = []
    for key, value in vars(criterion).items():
        if key == "ranges":
            for _, ends in sorted(by_member(value, "range").items()):
                numbers += list(ends)
        elif key not in ("output", "conditions"):
            numbers.append(value)
    return numbers


def behaviour(problem: Problem, model: PointModel, solved: Values) -> Fingerprint:
    solved = {name: np.nan_to_num(values) for name, values in solved.items()}
    return _near_behaviour(problem, model, solved) | _far_behaviour(problem, model, solved)


def _near_behaviour(problem: Problem, model: PointModel, solved: Values) -> Fingerprint:
    """The constraints, objective and judged outputs at a few points near the solved ones."""
    probes = {}
    for name, values in solved.items():
        picked = np.take(values, np.linspace(0, np.size(values) - 1, _PROBES).astype(int))
        probes[name] = picked + 0.05 * _arbitrary(name) * np.where(picked == 0, 1, np.abs(picked))
    rows = [row for row in model.rows if not row.internal]
    probes = model.completed(probes)
    probes[AS_SAVED] = 1.0
    *bodies, cost = model.evaluate([*(row.body for row in rows), model.cost], probes, _PROBES)
    return _plain(
        {
            "constraint": {
                r.name: [*at, r.lower, r.upper] for r, at in zip(rows, bodies, strict=True)
            },
            "objective": {"with its losses": [*cost, model.sense]},
            "output": {
                name: model.output_at(name, probes, _PROBES)
                for name in Specification(problem.criteria).judged
            },
        }
    )


def _far_behaviour(problem: Problem, model: PointModel, solved: Values) -> Fingerprint:
    """One number for each of those, from points all over its range, to see every branch."""
    inputs = problem.all_inputs
    probes: Values = {}
    for name, values in solved.items():
        typical = np.abs(values).max() or 1.0
        probes[name] = typical * np.sinh(5 * _arbitrary(name, _FAR_PROBES) - 2) / 2
    scores = np.column_stack(
        [9 * _arbitrary(name, _FAR_PROBES) - 4.5 for name in inputs.names[: inputs.dimension]]
    )
    probes = model.completed(probes | model.parameter_values(inputs.from_scores(scores)))
    terms = {row.name: row.body for row in model.rows if not row.internal}
    terms["the objective"] = model.cost
    terms |= {
        f"the output {name}": model.outputs[name] for name in Specification(problem.criteria).judged
    }
    found = np.arcsinh(
        np.nan_to_num(model.evaluate(list(terms.values()), probes, _FAR_PROBES), posinf=0, neginf=0)
    )
    sums = np.abs(found) @ _arbitrary("far", _FAR_PROBES)
    return _plain({"wider behaviour of": dict(zip(terms, sums[:, None], strict=True))})


def _distributions(inputs: Inputs) -> dict[str, list[float]]:
    """Sums that any change in a distribution, a correlation or a row of a table would move."""
    if len(inputs.parts) > 1:
        return {name: sums for part in inputs.parts for name, sums in _distributions(part).items()}
    if isinstance(inputs, Uncertainty):
        scores = np.column_stack([12 * _arbitrary(name, _FAR_PROBES) - 6 for name in inputs.names])
        values, weights = inputs.from_scores(scores), _arbitrary("weight", _FAR_PROBES)
    else:
        points = AllScenarios().points(inputs)
        values, weights = points.values.to_numpy(), points.weights
    spreads = values.std(axis=0)
    standard = (values - values.mean(axis=0)) / np.where(
        spreads > 1e-12 * np.abs(values).max(axis=0), spreads, np.inf
    )
    # Each row gets a weight of its own, which does not depend on the order of the rows.
    mixed = standard @ np.array([_arbitrary(name, 1)[0] for name in inputs.names])
    sums = (weights * (2 + np.sin(3 * mixed))) @ np.c_[2 + np.tanh(standard), np.abs(standard) + 1]
    return dict(zip(inputs.names, sums.reshape(2, -1).T.tolist(), strict=True))


def difference(saved: Fingerprint, found: Fingerprint) -> str | None:
    """The first way in which the problem at hand differs from the saved one."""
    for kind, entries in found.items():
        if kind in _LATER_KINDS and kind not in saved:
            continue
        missing = [_shown(name) for name in saved[kind] if name not in entries]
        if missing:
            return f"this problem has no {kind} {listing(missing)}"
        added = [_shown(name) for name in entries if name not in saved[kind]]
        if added:
            return f"the saved one has no {kind} {listing(added)}"
        for name, numbers in entries.items():
            before = np.array(saved[kind][name], float)
            now = np.array(numbers, float)
            relative = _RELATIVE.get(kind, 1e-8)
            noise = 1e-12 * np.nanmax(np.abs(before), initial=0.0)
            same_shape = before.shape == now.shape
            if not (same_shape and np.allclose(before, now, relative, noise, equal_nan=True)):
                return f"the {kind} {_shown(name)!r} differs"
    return None


def _shown(name: str) -> str:
    """A criterion on the cost has no output to name."""
    return name.removesuffix(" on ")


def _arbitrary(name: str, count: int = _PROBES) -> Array:
    """Numbers in (0, 1) that depend on the name alone, in every release."""
    if count != _PROBES:
        digest = hashlib.shake_128(name.encode()).digest(4 * count)
        return (np.frombuffer(digest, "<u4") + 0.5) / 2**32
    return np.array([zlib.crc32(f"{k}{name}".encode()) + 0.5 for k in range(_PROBES)]) / 2**32


def _plain(kinds: Mapping[str, Mapping[str, Any]]) -> Fingerprint:
    return {
        kind: {
            name: [float(x) if x is not None and np.isfinite(x) else None for x in numbers]
            for name, numbers in entries.items()
        }
        for kind, entries in kinds.items()
    }
