"""The correlation matrix of a Gaussian copula."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, listing, number, suggestion

_ROUND_OFF = 1e-10


def correlation_matrix(given: Any, all_names: Sequence[str]) -> tuple[Array, Array]:
    """The positions of the parameters that are correlated, and their matrix.

    It is given as pairs, a labelled matrix, or one in the order of the names.
    """
    pairs, known = _pairs(given, all_names), set(all_names)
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
            raise InputError(f"{what} must lie from -1 to 1, but is {rho:g}.")
        if a == b and abs(rho - 1) > _ROUND_OFF:
            raise InputError(f"The correlation of {a!r} with itself is 1, not {rho:g}.")
        if abs(stated.setdefault(frozenset(pair), rho) - rho) > _ROUND_OFF:
            raise InputError(f"{what} is given as both {stated[frozenset(pair)]:g} and {rho:g}.")
    joined = {name for pair, rho in stated.items() if rho and len(pair) == 2 for name in pair}
    dependent = np.array([k for k, name in enumerate(all_names) if name in joined], int)
    names = {all_names[k]: place for place, k in enumerate(dependent)}
    matrix = np.eye(len(names))
    for (a, b), value in pairs:
        if a != b and value:
            matrix[names[a], names[b]] = matrix[names[b], names[a]] = min(max(value, -1), 1)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if len(names) and eigenvalues[0] < -_ROUND_OFF:
        involved = [name for name, v in zip(names, vectors[:, 0], strict=True) if abs(v) > 1e-6]
        raise InputError(
            f"The correlations among {listing(involved)} are impossible together: the correlation "
            f"matrix is not positive semidefinite (it has the eigenvalue {eigenvalues[0]:.3g}). "
            "A pair that you leave out counts as uncorrelated."
        )
    return dependent, matrix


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
    pairs = itertools.product(given.index, given.columns)
    return list(zip(pairs, given.to_numpy().ravel().tolist(), strict=True))
