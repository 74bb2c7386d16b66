"""The correlation matrix of a Gaussian copula."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, listing, number, suggestion

_ROUND_OFF = 1e-10


def correlation_matrix(given: Any, names: Sequence[str]) -> Array:
    """The full matrix, from pairs, a labelled matrix, or one in the order of the names."""
    matrix = np.eye(len(names))
    stated: dict[frozenset[str], float] = {}
    for pair, value in _pairs(given, names):
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise InputError(
                f"A correlation is keyed by two names, as in {{('a', 'b'): 0.7}}, not by {pair!r}."
            )
        for name in pair:
            if name not in names:
                raise InputError(
                    f"The correlation names {name!r}, which is not an uncertain parameter. "
                    + suggestion(name, names)
                )
        a, b = pair
        what = f"The correlation of {a!r} and {b!r}"
        rho = number(value, what)
        if abs(rho) > 1 + _ROUND_OFF:
            raise InputError(f"{what} must lie from -1 to 1, but is {rho:g}.")
        if a == b and abs(rho - 1) > _ROUND_OFF:
            raise InputError(f"The correlation of {a!r} with itself is 1, not {rho:g}.")
        if abs(stated.setdefault(frozenset(pair), rho) - rho) > _ROUND_OFF:
            raise InputError(f"{what} is given as both {stated[frozenset(pair)]:g} and {rho:g}.")
        i, j = names.index(a), names.index(b)
        matrix[i, j] = matrix[j, i] = 1.0 if a == b else np.clip(rho, -1, 1)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if eigenvalues[0] < -_ROUND_OFF:
        involved = [name for name, v in zip(names, vectors[:, 0], strict=True) if abs(v) > 1e-6]
        raise InputError(
            f"The correlations among {listing(involved)} are impossible together: the correlation "
            f"matrix is not positive semidefinite (it has the eigenvalue {eigenvalues[0]:.3g}). "
            "A pair that you leave out counts as uncorrelated."
        )
    return matrix


def symmetric_root(matrix: Array) -> Array:
    """Unlike a Cholesky factor, this root does not depend on the order of the parameters."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.where(eigenvalues > 1e-14, eigenvalues, 0))) @ vectors.T


def _pairs(given: Any, names: Sequence[str]) -> list[tuple[Any, Any]]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        return list(given.items())
    if not isinstance(given, pd.DataFrame):
        if np.asarray(given, dtype=object).shape != (len(names), len(names)):
            raise InputError(
                "correlation must be pairs, as in {('a', 'b'): 0.7}, or a "
                f"{len(names)} × {len(names)} matrix in the order of the parameters."
            )
        given = pd.DataFrame(given, index=names, columns=names)
    return [((a, b), given.at[a, b]) for a in given.index for b in given.columns]
