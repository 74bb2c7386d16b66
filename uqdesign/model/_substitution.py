"""Which variables a model's equations determine one at a time."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from uqdesign.support import Array


def substitution_order(
    equations: sparse.csr_array, known: Array, settles: Callable[[int, int], bool] | None = None
) -> list[tuple[int, int]]:
    """Return pairs of an equation and the variable that it determines, by forward substitution.

    Each equation has just that one unknown left once the earlier pairs are solved. `equations` has
    an entry for each variable that an equation uses, and `known` marks the variables that need no
    equation. If `settles(equation, variable)` is false, that pair is passed over.
    """
    columns = np.flatnonzero(~known)
    unknowns = sparse.csr_array(equations[:, columns], dtype=bool)
    unknowns_per_equation = np.diff(unknowns.indptr)
    ready = np.flatnonzero(unknowns_per_equation == 1).tolist()
    if not ready:
        return []
    # The loop works on lists, which are faster than arrays for one entry at a time.
    counts = unknowns_per_equation.tolist()
    # With one unknown left in an equation, the sum of its unknowns' columns says which.
    sums = (unknowns @ np.arange(len(columns))).tolist()
    by_variable = unknowns.tocsc()
    starts = by_variable.indptr.tolist()
    rows = by_variable.indices.tolist()
    order = []
    # `ready` is a queue: it grows while it is read.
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
