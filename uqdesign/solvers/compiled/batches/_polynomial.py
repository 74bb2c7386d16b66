"""Starts from a polynomial in the parameters, fitted to solved samples.

Where the optimum moves smoothly, such a start is so close that it halves a sample's Newton steps.
Where the active set keeps changing, it is worse than the nearest solved sample.
"""

import itertools
import math

import numpy as np

from uqdesign.solvers.compiled.batches._system import Constraints, Iterates
from uqdesign.support import Array

# A higher degree saves no further step on the flowsheets that were tried.
_HIGHEST_DEGREE = 4
# The fit has at least this many samples for each of its terms.
_SAMPLES_A_TERM = 3
# Starts are compared by the error that this share of the samples stay within.
_SHARE_COMPARED = 0.9
# One Newton step gains at least a digit, so a polynomial pays only if it gains about as much.
_ERROR_THAT_PAYS = 0.2
# A sample with more leverage decides the fit at its own place, and so cannot be left out of it.
_MOST_LEVERAGE = 0.999


class PolynomialStarts:
    """A least-squares fit of x and the multipliers. `scores` are standardised parameters."""

    def __init__(self, scores: Array, optima: Iterates, constraints: Constraints) -> None:
        self._constraints = constraints
        dimension, count = scores.shape
        degree = _HIGHEST_DEGREE
        while degree and _SAMPLES_A_TERM * math.comb(dimension + degree, degree) > count:
            degree -= 1
        # A term lists the parameters that it multiplies, so (0, 0, 2) is p₀²·p₂.
        self._terms = [
            term
            for length in range(degree + 1)
            for term in itertools.combinations_with_replacement(range(dimension), length)
        ]
        basis = self._basis(scores)
        inverse = np.linalg.pinv(basis)
        self._coefficients = Iterates(optima.x @ inverse, optima.multipliers @ inverse)
        # Had a sample been left out of the fit, its error would be larger by 1/(1 − leverage).
        leverages = np.minimum(np.einsum("ij,ji->i", inverse, basis), _MOST_LEVERAGE)
        self._left_out_errors = (optima.x - self._coefficients.x @ basis) / (1 - leverages)

    def beat(self, other_errors: Array) -> bool:
        """Whether these starts are much better than others, which have these errors in x."""
        return _typical(self._left_out_errors) < _ERROR_THAT_PAYS * _typical(other_errors)

    def __call__(self, scores: Array) -> Iterates:
        basis = self._basis(scores)
        x = np.clip(self._coefficients.x @ basis, *self._constraints.variable_bounds)
        multipliers = self._coefficients.multipliers @ basis
        of_inequalities = multipliers[self._constraints.equalities :]
        np.maximum(of_inequalities, 0.0, out=of_inequalities)
        return Iterates(x, multipliers)

    def _basis(self, scores: Array) -> Array:
        """Return each term's values in a row. A term is an earlier one times its last parameter."""
        rows: dict[tuple[int, ...], Array] = {(): np.ones(scores.shape[1])}
        for term in self._terms[1:]:
            rows[term] = rows[term[:-1]] * scores[term[-1]]
        return np.array(list(rows.values()))


def _typical(errors: Array) -> float:
    return float(np.quantile(np.abs(errors).max(axis=0, initial=0.0), _SHARE_COMPARED))
