"""Which variables a model's equations settle one at a time."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from uqdesign.support import Array


def substitution_order(
    equations: sparse.csr_array, known: Array, settles: Callable[[int, int], bool] | None = None
) -> list[tuple[int, int]]:
    """Pairs of an equation and the one unknown that is left in it, in an order that works.

    `equations` has an entry for each variable that an equation uses, and `known` marks those that
    need no equation. `settles` may turn a pair down.
    """
    unknowns = sparse.csr_array(equations[:, np.flatnonzero(~known)], dtype=bool)
    left = np.diff(unknowns.indptr)
    ready = np.flatnonzero(left == 1).tolist()
    if not ready:
        return []
    columns, users = np.flatnonzero(~known), unknowns.tocsc()
    # With one unknown left in an equation, the sum of its unknowns' columns says which.
    sums, counts = (unknowns @ np.arange(len(columns))).tolist(), left.tolist()
    starts, rows, order = users.indptr.tolist(), users.indices.tolist(), []
    for equation in ready:
        unknown = sums[equation]
        if counts[equation] == 1 and (settles is None or settles(equation, columns[unknown])):
            order.append((equation, int(columns[unknown])))
            for user in rows[starts[unknown] : starts[unknown + 1]]:
                sums[user] -= unknown
                counts[user] -= 1
                if counts[user] == 1:
                    ready.append(user)
    return order
