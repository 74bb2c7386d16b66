"""Which variables some equations determine, by their structure alone."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from uqdesign.support import Array


def matched_variables(uses: sparse.csr_array) -> Array:
    """Return each equation's variable in a maximum bipartite matching, or −1 if it has none."""
    if not uses.nnz:
        return np.full(uses.shape[0], -1)
    return np.asarray(csgraph.maximum_bipartite_matching(uses, perm_type="column"))


def underdetermined(uses: sparse.csr_array, partners: Array) -> Array:
    """The variables that a matching leaves with no equation, and all that those lead to.

    They are the underdetermined part of Dulmage and Mendelsohn's partition.
    """
    is_free = np.ones(uses.shape[1], bool)
    is_free[partners[partners >= 0]] = False
    by_variable, frontier = uses.tocsc(), np.flatnonzero(is_free)
    while len(frontier):
        matched = np.unique(partners[by_variable[:, frontier].indices])
        frontier = matched[~is_free[matched]]
        is_free[frontier] = True
    return is_free
