"""The correlation matrix of a Gaussian copula."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from uqdesign.errors import InputError
from uqdesign.support import Array, listing, number, suggestion

# How a user may give a correlation: by pairs of names, or as a matrix with or without labels.
Correlation: TypeAlias = Mapping[tuple[str, str], float] | pd.DataFrame | ArrayLike

# A computed matrix may miss symmetry, a unit diagonal or semidefiniteness by this much.
_ROUND_OFF = 1e-10
# A parameter is named in an impossible matrix if its part in the eigenvector is more than this.
_LEAST_INVOLVEMENT = 1e-6
# A smaller eigenvalue is round-off from a perfect correlation, which a square root would magnify.
_LEAST_EIGENVALUE = 1e-14
_IF_A_COVARIANCE = "If this is a covariance, use Uncertainty.from_covariance(mean, covariance)."


def correlation_matrix(given: Correlation | None, all_names: Sequence[str]) -> tuple[Array, Array]:
    """Return the positions of the parameters that are correlated, and the matrix among them.

    `given` has pairs of names, or is a labelled matrix, or a matrix in the order of `all_names`.
    """
    pairs = _pairs(given, all_names)
    known = set(all_names)
    stated: dict[frozenset[str], float] = {}
    for pair, value in pairs:
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise InputError(
                f"A correlation is keyed by two names, as in {{('a', 'b'): 0.7}}, not by {pair!r}."
            )
        for name in pair:
            if name not in known:
                raise InputError(
                    f"The correlation names {name!r}, which is not an uncertain parameter. "
                    + suggestion(name, all_names)
                )
        a, b = pair
        what = f"The correlation of {a!r} and {b!r}"
        rho = number(value, what)
        if abs(rho) > 1 + _ROUND_OFF:
            raise InputError(f"{what} must lie from -1 to 1, but is {rho:g}. {_IF_A_COVARIANCE}")
        if a == b and abs(rho - 1) > _ROUND_OFF:
            raise InputError(
                f"The correlation of {a!r} with itself is 1, not {rho:g}. {_IF_A_COVARIANCE}"
            )
        earlier = stated.setdefault(frozenset(pair), rho)
        if abs(earlier - rho) > _ROUND_OFF:
            raise InputError(f"{what} is given as both {earlier:g} and {rho:g}.")

    correlated: set[str] = set()
    for members, rho in stated.items():
        if rho and len(members) == 2:
            correlated.update(members)
    dependent = np.array([k for k, name in enumerate(all_names) if name in correlated], int)
    names = {all_names[k]: place for place, k in enumerate(dependent)}
    matrix = np.eye(len(names))
    for (a, b), value in pairs:
        if a != b and value:
            matrix[names[a], names[b]] = matrix[names[b], names[a]] = min(max(value, -1), 1)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if len(names) and eigenvalues[0] < -_ROUND_OFF:
        parts = zip(names, vectors[:, 0], strict=True)
        involved = [name for name, part in parts if abs(part) > _LEAST_INVOLVEMENT]
        raise InputError(
            f"The correlations among {listing(involved)} are impossible together: the correlation "
            f"matrix is not positive semidefinite (it has the eigenvalue {eigenvalues[0]:.3g}). "
            "A pair that you leave out counts as uncorrelated."
        )
    return dependent, matrix


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric square root of the matrix, by its eigendecomposition.

    Unlike a Cholesky factor, this root does not depend on the order of the parameters.
    """
    eigenvalues, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.where(eigenvalues > _LEAST_EIGENVALUE, eigenvalues, 0))
    return (vectors * roots) @ vectors.T


def _pairs(given: Correlation | None, names: Sequence[str]) -> list[tuple[Any, Any]]:
    """Return each pair of names with its coefficient. Neither has been checked yet."""
    if given is None:
        return []
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, pd.DataFrame):
        table = given
    else:
        if np.asarray(given, dtype=object).shape != (len(names), len(names)):
            raise InputError(
                "correlation must be pairs, as in {('a', 'b'): 0.7}, or a "
                f"{len(names)} by {len(names)} matrix in the order of the parameters."
            )
        table = pd.DataFrame(given, index=names, columns=names)
    pairs = itertools.product(table.index, table.columns)
    return list(zip(pairs, table.to_numpy().ravel().tolist(), strict=True))
