"""Polynomials that are orthonormal under the inputs, in independent standardised variables."""

import numpy as np

from uqdesign.errors import InputError
from uqdesign.support import Array, listing
from uqdesign.uncertainty import Normal, Uncertainty, recurrence

MOST_DEGREE = 24


def check_expandable(inputs: Uncertainty) -> None:
    if discrete := [name for name, marginal in inputs.marginals.items() if marginal.discrete]:
        raise InputError(
            f"A polynomial chaos needs continuous parameters, and {listing(discrete)} is discrete. "
            "Use GaussianProcess."
        )
    if np.linalg.eigvalsh(inputs.correlation_root).min(initial=1.0) < 1e-5:
        raise InputError(
            "A polynomial chaos cannot take a perfect correlation. Use GaussianProcess."
        )


class PolynomialBasis:
    """An independent, bounded parameter has its own polynomials. The rest have Hermite's.

    Those act on normal scores, decorrelated within each group. With `own_tails`, unbounded
    parameters have their own polynomials too: right for a response that is a polynomial, but for
    any other they put the variance where no run has been.
    """

    def __init__(self, inputs: Uncertainty, own_tails: bool = False) -> None:
        self._inputs, marginals = inputs, inputs.marginals.values()
        self._varies = inputs.std.to_numpy() != 0
        alone = ~np.isin(np.arange(len(marginals)), inputs.dependent) & self._varies
        self.bounded = alone & [np.isfinite(marginal.support).all() for marginal in marginals]
        skewed = [not isinstance(m, Normal) and bool(np.isfinite(m.std)) for m in marginals]
        self.recourse = self.bounded | (alone & skewed & own_tails)
        families = [
            m if own else Normal(0, 1) for m, own in zip(marginals, self.recourse, strict=True)
        ]
        with np.errstate(all="ignore"):
            self._recurrences = np.array([recurrence(m, MOST_DEGREE + 1) for m in families])

    def standardised(self, rows: Array) -> Array:
        inputs, standard = self._inputs, np.empty(rows.shape)
        for j, (marginal, own) in enumerate(
            zip(inputs.marginals.values(), self.recourse, strict=True)
        ):
            column = rows[:, j]
            standard[:, j] = (
                (column - marginal.mean) / marginal.std if own else marginal.to_scores(column)
            )
        if not np.isfinite(standard).all():
            row, j = np.argwhere(~np.isfinite(standard))[0]
            raise InputError(
                f"{inputs.names[j]} = {rows[row, j]:g} lies outside that parameter's distribution."
            )
        dependent = inputs.dependent
        standard[:, dependent] = standard[:, dependent] @ np.linalg.inv(inputs.correlation_root)
        return standard

    def matrix(self, standard: Array, powers: Array) -> Array:
        """A column for each row of `powers`: the product of those one-dimensional polynomials."""
        columns = np.ones((len(powers), len(standard)))
        for x, (alpha, beta), degrees in zip(standard.T, self._recurrences, powers.T, strict=True):
            table, roots = np.zeros((degrees.max() + 2, len(x))), np.sqrt(beta)
            table[0] = 1.0
            for k in range(degrees.max()):
                table[k + 1] = ((x - alpha[k]) * table[k] - roots[k] * table[k - 1]) / roots[k + 1]
            used = np.flatnonzero(degrees)
            columns[used] *= table[degrees[used]]
        columns[powers[:, ~self._varies].any(axis=1)] = 0.0
        return columns.T
