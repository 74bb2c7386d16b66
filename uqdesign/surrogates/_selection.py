"""Chooses the terms of a polynomial chaos: a sparse regression, judged by leave-one-out error."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from uqdesign.support import Array
from uqdesign.surrogates._basis import MOST_DEGREE, PolynomialBasis

# The most candidate terms in one regression, whose matrix has a column for each.
_MOST_CANDIDATES = 2500
# The most terms that are chosen. The cost of choosing grows with the square of their number.
_MOST_TERMS = 200
# Nor are more chosen than this share of the runs, past which leave-one-out errors are unreliable.
_MOST_TERMS_PER_RUN = 0.6
# A regression may choose twice the terms of the best expansion so far, and this many more.
_EXTRA_TERMS = 40
# The degree stops rising after this many degrees in a row have brought no gain.
_PATIENCE = 3
# A score must fall by this much to count as a gain, which is 0.1 % of the squared error.
_LEAST_GAIN = 1e-3
# The most rounds of trying the neighbours of the chosen terms, which bounds the time.
_MOST_GROWTH_ROUNDS = 10
# The q-norms of hyperbolic truncation, in the order tried. A lower one keeps fewer interactions.
_TRUNCATION_NORMS = (1.0, 0.85, 0.7, 0.55, 0.4, 0.2)
# Each degree in a bounded parameter scales a term's appeal by this, so that plain terms win ties.
_BOUNDED_DECAY = 0.96
# The same for an unbounded parameter, in which a high degree runs wild beyond the runs.
_UNBOUNDED_DECAY = 0.8
# A smaller squared error is round-off. Adding it makes exact fits tie, so that the shortest wins.
_ERROR_FLOOR = 1e-24
# With less than this share of its length outside the chosen terms, a term is a sum of them.
_DEPENDENCE_TOLERANCE = np.sqrt(np.finfo(float).eps)


@dataclass(frozen=True)
class Expansion:
    basis: PolynomialBasis
    powers: Array
    """A row a term and a column a parameter. The constant comes first."""
    coefficients: Array
    score: float
    """The log of the leave-one-out squared error, plus a penalty on the terms. Less is better."""

    def predict(self, rows: Array) -> Array:
        return self.basis.matrix(self.basis.standardised(rows), self.powers) @ self.coefficients


def select(
    basis: PolynomialBasis, rows: Array, values: Array, most_degree: int = MOST_DEGREE
) -> Expansion:
    """Return the sparse expansion with the best score.

    The total degree is raised while that helps. Then the neighbours of the chosen terms are tried,
    which reaches terms that the truncation left out.
    """
    standard = basis.standardised(rows)
    dimension = rows.shape[1]
    best = Expansion(basis, np.zeros((1, dimension), dtype=int), values.mean(keepdims=True), np.inf)
    if np.ptp(values) == 0:
        return best

    # An odd or even function gains nothing at every other degree, so low degrees are all tried.
    # In few dimensions that is cheap enough to go further.
    least_degree = 10 if dimension < 5 else 5
    without_gain = 0
    for degree in range(1, most_degree + 1):
        found = _regress(basis, standard, values, _candidates(dimension, degree), best)
        if found.score < best.score - _LEAST_GAIN:
            best = found
            without_gain = 0
        else:
            without_gain += 1
        if without_gain >= _PATIENCE and degree >= least_degree:
            break

    for _ in range(_MOST_GROWTH_ROUNDS):
        found = _regress(basis, standard, values, _neighbours(best.powers), best)
        if not found.score < best.score - _LEAST_GAIN:
            break
        best = found
    return best


@functools.lru_cache(maxsize=64)
def _candidates(dimension: int, degree: int) -> Array:
    """Return the powers of all the terms up to a total degree, a row a term.

    Where those are too many, hyperbolic truncation keeps the terms with the fewest interactions.
    """
    for q in _TRUNCATION_NORMS[:-1]:
        powers = _truncated(dimension, degree, q, _MOST_CANDIDATES)
        if len(powers) <= _MOST_CANDIDATES:
            return powers
    return _truncated(dimension, degree, _TRUNCATION_NORMS[-1], np.inf)


def _truncated(dimension: int, degree: int, q: float, most: float) -> Array:
    """Return the powers whose q-norm is at most `degree`, built up one parameter at a time.

    Once there are more than `most`, it gives up and returns them unfinished.
    """
    costs = np.arange(degree + 1) ** q
    powers = np.zeros((1, 0), dtype=int)
    for _ in range(dimension):
        spent = costs[powers].sum(axis=1)
        rows, added = np.nonzero(spent[:, None] + costs <= costs[-1] + 1e-9)
        powers = np.column_stack([powers[rows], added])
        if len(powers) > most:
            break
    return powers


def _neighbours(powers: Array) -> Array:
    """Return these terms, and those that differ from one by up to two degrees in one parameter."""
    eye = np.eye(powers.shape[1], dtype=int)
    steps = np.vstack([0 * eye[:1], eye, -eye, 2 * eye, -2 * eye])
    near = (powers[:, None] + steps).reshape(-1, len(eye))
    in_range = ((near >= 0) & (near <= MOST_DEGREE)).all(axis=1)
    near = np.vstack([powers, near[in_range]])
    _, first_places = np.unique(near, axis=0, return_index=True)
    # The terms are in order of importance, so a cut keeps the neighbours of the leading ones.
    return near[np.sort(first_places)[:_MOST_CANDIDATES]]


def _regress(
    basis: PolynomialBasis, standard: Array, values: Array, candidates: Array, so_far: Expansion
) -> Expansion:
    """Return the best expansion along the path of orthogonal matching pursuit.

    The pursuit puts the candidates in order. Each leading part of that order is a model, which is
    scored by its corrected leave-one-out error and a penalty on its terms.
    """
    count = len(values)
    matrix = basis.matrix(standard, candidates)
    centred = matrix[:, 1:] - matrix[:, 1:].mean(axis=0)
    # Favour plain terms, and those that the runs show at their full size.
    centred /= np.maximum(np.linalg.norm(centred, axis=0), np.sqrt(count))
    decay = np.where(basis.bounded, _BOUNDED_DECAY, _UNBOUNDED_DECAY)
    centred *= np.prod(decay ** candidates[1:], axis=1)
    steps = min(
        int(_MOST_TERMS_PER_RUN * count),
        centred.shape[1],
        2 * len(so_far.powers) + _EXTRA_TERMS,
        _MOST_TERMS,
    )
    order = np.r_[0, 1 + _pursuit(centred, values - values.mean(), steps)]

    # One QR factorisation gives the leave-one-out residuals of every model on the path.
    q, r = np.linalg.qr(matrix[:, order])
    projections = q.T @ values
    residuals = values[:, None] - np.cumsum(q * projections, axis=1)
    leverages = np.cumsum(q**2, axis=1)
    errors = np.mean((residuals / np.maximum(1 - leverages, 1e-9)) ** 2, axis=0)
    # Chapelle's correction for few runs.
    inverse = solve_triangular(r, np.eye(len(order)))
    terms = np.arange(1, len(order) + 1)
    errors *= count / (count - terms) * (1 + np.cumsum((inverse**2).sum(axis=0)))

    # The best of many terms fits by luck, so each is charged for the choices that it took.
    chosen = candidates[order]
    choices = np.log(np.where(chosen > 0, standard.shape[1] * chosen, 1)).sum(axis=1)
    unbounded_degrees = chosen[:, ~basis.bounded].sum(axis=1)
    penalties = np.cumsum(2 * choices + unbounded_degrees) / count
    scores = np.log(errors + _ERROR_FLOOR) + penalties
    kept = int(scores.argmin()) + 1
    coefficients = inverse[:kept, :kept] @ projections[:kept]
    return Expansion(basis, candidates[order[:kept]], coefficients, float(scores.min()))


def _pursuit(columns: Array, values: Array, steps: int) -> Array:
    """The columns in the order that orthogonal matching pursuit takes them, until none helps.

    scikit-learn's version warns whenever it stops early, as it does on every exact fit.
    """
    chosen: list[int] = []
    span = np.empty((steps, len(values)))  # An orthonormal basis of the chosen columns.
    residual = values
    for step in range(steps):
        best = int(np.abs(residual @ columns).argmax())
        column = columns[:, best]
        fresh = column
        for _ in range(2):  # The second pass of Gram–Schmidt removes the round-off of the first.
            fresh = fresh - (span[:step] @ fresh) @ span[:step]
        length = np.linalg.norm(fresh)
        if length <= _DEPENDENCE_TOLERANCE * np.linalg.norm(column):
            break
        chosen.append(best)
        span[step] = fresh / length
        residual = residual - (span[step] @ residual) * span[step]
        if residual @ residual <= np.finfo(float).eps ** 2 * (values @ values):
            break
    return np.array(chosen, dtype=int)
