"""A start for a flowsheet that was never initialised: its equations, solved a block at a time.

The equations are ordered so that each small block needs only those before it, as a sequential
simulator would. Variables that no equation is left for keep their initial values.
"""

import contextlib
import graphlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

from uqdesign.model import Evaluation, PointModel, Row, Symbols, Values, Variable
from uqdesign.support import Array

_LARGEST_BLOCK = 200
_STEP = 1e-7
_SOLVED = 1e-16


def initialised(model: PointModel) -> Values:
    """Values of the variables at the nominal parameters. They need not satisfy anything."""
    known = {id(v.symbol): v.start for v in model.parameters + model.variables}
    upstream: dict[str, float] = {}
    for rows, unknowns in _blocks(model):
        keys, kinds = zip(*((id(v.symbol), _kind(v.name)) for v in unknowns), strict=True)
        # An outlet is best started from its inlet, whose variables have the same local names.
        copied = {
            key: upstream[kind] for key, kind in zip(keys, kinds, strict=True) if kind in upstream
        }
        attempts = []
        for start in ([copied, {}] if copied else [{}]) * (len(unknowns) <= _LARGEST_BLOCK):
            # A block that cannot be evaluated at its start keeps it.
            with contextlib.suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                attempts.append(_solved(rows, unknowns, known | start))
            if attempts and attempts[-1].cost < _SOLVED:
                break
        if attempts:
            found = min(attempts, key=lambda attempt: attempt.cost).x.tolist()
            known.update(zip(keys, found, strict=True))
            upstream.update(zip(kinds, found, strict=True))
    return {v.name: known[id(v.symbol)] for v in model.variables}


def _kind(name: str) -> str:
    """The last part of a name such as `unit.state[0.0].flow[Liq]`."""
    return re.split(r"\.(?![^[]*\])", name)[-1]


def _blocks(model: PointModel) -> Iterator[tuple[list[Row], list[Variable]]]:
    equations = [row for row in model.rows if row.is_equality]
    free = [v for v in model.operating if not v.integer and v.lower < v.upper]
    column, symbols = {id(v.symbol): j for j, v in enumerate(free)}, Symbols()
    uses = sparse.lil_array((len(equations), len(free)))
    for i, row in enumerate(equations):
        uses[i, [column[key] for key in symbols(row.body) if key in column]] = 1
    if not uses.nnz:
        return
    partner = csgraph.maximum_bipartite_matching(uses.tocsr(), perm_type="column")
    matched = np.flatnonzero(partner >= 0)
    needs = uses.tocsr()[matched][:, partner[matched]]
    count, labels = csgraph.connected_components(needs, connection="strong")
    order: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter(
        dict.fromkeys(range(count), ())
    )
    for block, earlier in sorted(
        set(zip(*(labels[k].tolist() for k in needs.nonzero()), strict=True))
    ):
        if block != earlier:
            order.add(block, earlier)
    for block in order.static_order():
        members = matched[labels == block]
        yield [equations[i] for i in members], [free[j] for j in partner[members]]


def _solved(rows: list[Row], unknowns: list[Variable], known: dict[int, float]) -> Any:
    keys = [id(variable.symbol) for variable in unknowns]

    def residuals(columns: Array) -> Array:
        at = Evaluation(known | dict(zip(keys, columns, strict=True)))
        return np.array([np.broadcast_to(at(r.body) - r.upper, columns.shape[1]) for r in rows])

    def jacobian(x: Array) -> Array:
        steps = _STEP * np.maximum(np.abs(x), 1e-2)
        return (residuals(x[:, None] + np.diag(steps)) - residuals(x[:, None])) / steps

    lower, upper = np.array([(variable.lower, variable.upper) for variable in unknowns]).T
    start = np.clip([known[key] or 1e-2 for key in keys], lower, upper)
    sizes = np.abs(jacobian(start) * np.maximum(np.abs(start), 1.0)).max(axis=1)
    sizes[sizes == 0] = 1.0
    return optimize.least_squares(
        lambda x: residuals(x[:, None])[:, 0] / sizes,
        start,
        lambda x: jacobian(x) / sizes[:, None],
        bounds=(lower, upper),
        x_scale="jac",
        gtol=1e-14,
        max_nfev=200,
    )
