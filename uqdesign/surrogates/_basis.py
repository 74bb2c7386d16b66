"""Polynomials that are orthonormal under the inputs, in independent standardised variables."""

import numpy as np

from uqdesign.errors import InputError
from uqdesign.support import Array, listing
from uqdesign.uncertainty import Normal, Uncertainty, recurrence

# The highest degree in one parameter. A response that needs more is too rough for polynomials.
MOST_DEGREE = 24
# Decorrelating inverts the correlation's root, which is all but singular below this eigenvalue.
_LEAST_ROOT_EIGENVALUE = 1e-5


def check_expandable(inputs: Uncertainty) -> None:
    """Refuse inputs that have no orthonormal polynomials: discrete or perfectly correlated ones."""
    discrete = [name for name, marginal in inputs.marginals.items() if marginal.discrete]
    if discrete:
        raise InputError(
            f"A polynomial chaos needs continuous parameters, and {listing(discrete)} is discrete. "
            "Use GaussianProcess."
        )
    if np.linalg.eigvalsh(inputs.correlation_root).min(initial=1.0) < _LEAST_ROOT_EIGENVALUE:
        raise InputError(
            "A polynomial chaos cannot take a perfect correlation. Use GaussianProcess."
        )


class PolynomialBasis:
    """Products of one-dimensional polynomials, which are orthonormal under the inputs.

    An independent, bounded parameter has the polynomials of its own distribution. The others have
    Hermite polynomials of their normal scores, which are first decorrelated.

    With `own_tails`, independent unbounded parameters have their own polynomials too. That is right
    for a response that is a polynomial. For any other, it puts the variance where no run has been.
    """

    def __init__(self, inputs: Uncertainty, own_tails: bool = False) -> None:
        self._inputs = inputs
        marginals = inputs.marginals.values()
        self._varies = inputs.std.to_numpy() != 0
        independent = ~np.isin(np.arange(len(marginals)), inputs.dependent) & self._varies
        self.bounded = independent & [np.isfinite(m.support).all() for m in marginals]
        self.has_own_polynomials = self.bounded
        if own_tails:
            not_normal = [not isinstance(m, Normal) and bool(np.isfinite(m.std)) for m in marginals]
            self.has_own_polynomials = self.bounded | (independent & not_normal)
        families = [
            marginal if own else Normal(0, 1)
            for marginal, own in zip(marginals, self.has_own_polynomials, strict=True)
        ]
        with np.errstate(all="ignore"):
            self._recurrences = np.array([recurrence(m, MOST_DEGREE + 1) for m in families])

    def standardised(self, rows: Array) -> Array:
        """Return the rows in the independent, standardised variables that the polynomials take."""
        inputs = self._inputs
        standard = np.empty(rows.shape)
        for j, marginal in enumerate(inputs.marginals.values()):
            if self.has_own_polynomials[j]:
                standard[:, j] = (rows[:, j] - marginal.mean) / marginal.std
            else:
                standard[:, j] = marginal.to_scores(rows[:, j])
        if not np.isfinite(standard).all():
            row, j = np.argwhere(~np.isfinite(standard))[0]
            raise InputError(
                f"{inputs.names[j]} = {rows[row, j]:g} lies outside that parameter's distribution."
            )
        dependent = inputs.dependent
        standard[:, dependent] = standard[:, dependent] @ np.linalg.inv(inputs.correlation_root)
        return standard

    def matrix(self, standard: Array, powers: Array) -> Array:
        """Return the value of each term at each point, with a column for each row of `powers`.

        A term is a product of one-dimensional polynomials, found by their three-term recurrence.
        """
        columns = np.ones((len(powers), len(standard)))
        for x, (alpha, beta), degrees in zip(standard.T, self._recurrences, powers.T, strict=True):
            roots = np.sqrt(beta)
            # A row for each degree. A spare last row of zeros serves as degree -1.
            table = np.zeros((degrees.max() + 2, len(x)))
            table[0] = 1.0
            for k in range(degrees.max()):
                table[k + 1] = ((x - alpha[k]) * table[k] - roots[k] * table[k - 1]) / roots[k + 1]
            used = np.flatnonzero(degrees)
            columns[used] *= table[degrees[used]]
        columns[powers[:, ~self._varies].any(axis=1)] = 0.0
        return columns.T
