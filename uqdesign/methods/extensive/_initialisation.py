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
from scipy import optimize
from scipy.sparse import csgraph

from uqdesign.model import PointModel, Row, Values, Variable, as_values, bounds_of, names_of
from uqdesign.model.expressions import Program
from uqdesign.support import Array, check_time

# A block's Jacobian is dense, so a larger one is left to Ipopt.
_LARGEST_BLOCK = 200
# Of a variable's magnitude: a finite difference's step.
_STEP = 1e-7
# That magnitude is taken as at least this, which is also the start of a variable at zero.
_LEAST_MAGNITUDE = 1e-2
# Half the sum of the squared, scaled residuals.
_SOLVED = 1e-16


def initialised(model: PointModel) -> Values:
    """Values of the variables at the nominal parameters. They need not satisfy anything."""
    known = model.settings | {v.name: v.start for v in model.parameters + model.variables}
    upstream: dict[str, float] = {}
    for rows, unknowns in _blocks(model):
        check_time()
        if len(unknowns) > _LARGEST_BLOCK:
            continue
        keys = names_of(unknowns)
        kinds = [_kind(key) for key in keys]
        # An outlet is best started from its inlet, whose variables have the same local names.
        copied = {
            key: upstream[kind] for key, kind in zip(keys, kinds, strict=True) if kind in upstream
        }
        program = Program(model.graph, [model.graph.index_of(row.body) for row in rows])
        given = {name: known[name] for name in program.symbols}
        starts = [copied, {}] if copied else [copied]
        attempts = []
        for start in starts:
            # A block that cannot be evaluated at its start keeps it.
            with contextlib.suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                attempts.append(_solved(program, rows, unknowns, given | start))
            if attempts and attempts[-1].cost < _SOLVED:
                break
        if attempts:
            found = min(attempts, key=lambda attempt: attempt.cost).x.tolist()
            known.update(zip(keys, found, strict=True))
            upstream.update(zip(kinds, found, strict=True))
    return {v.name: known[v.name] for v in model.variables}


def _kind(name: str) -> str:
    """The last part of a name such as `unit.state[0.0].flow[Liq]`."""
    return re.split(r"\.(?![^[]*\])", name)[-1]


def _blocks(model: PointModel) -> Iterator[tuple[list[Row], list[Variable]]]:
    """The equations and unknowns of each block of the block-triangular form, in solving order."""
    equations = np.flatnonzero([row.is_equality for row in model.rows])
    free = [v for v in model.operating if not v.integer and v.lower < v.upper]
    uses = model.incidence(free)[equations]
    if not uses.nnz:
        return
    partner = csgraph.maximum_bipartite_matching(uses, perm_type="column")
    matched = np.flatnonzero(partner >= 0)
    needs = uses[matched][:, partner[matched]]
    count, labels = csgraph.connected_components(needs, connection="strong")
    order: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter(
        dict.fromkeys(range(count), ())
    )
    users, used = needs.nonzero()
    for block, earlier in sorted(
        set(zip(labels[users].tolist(), labels[used].tolist(), strict=True))
    ):
        if block != earlier:
            order.add(block, earlier)
    by_label = np.argsort(labels, kind="stable")
    blocks = np.split(matched[by_label], np.cumsum(np.bincount(labels))[:-1])
    for block in order.static_order():
        members = blocks[block]
        yield [model.rows[i] for i in equations[members]], [free[j] for j in partner[members]]


def _solved(program: Program, rows: list[Row], unknowns: list[Variable], known: Values) -> Any:
    """scipy's least-squares result for one block, with each equation scaled by its largest term."""
    keys = names_of(unknowns)
    targets = bounds_of(rows)[1][:, None]

    def residuals(columns: Array) -> Array:
        return program(known | as_values(unknowns, columns.T), columns.shape[1]) - targets

    def jacobian(x: Array) -> Array:
        steps = _STEP * np.maximum(np.abs(x), _LEAST_MAGNITUDE)
        return (residuals(x[:, None] + np.diag(steps)) - residuals(x[:, None])) / steps

    lower, upper = bounds_of(unknowns)
    start = np.clip([known[key] or _LEAST_MAGNITUDE for key in keys], lower, upper)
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
