"""Chooses the terms of a polynomial chaos: a sparse regression, judged by leave-one-out error."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from uqdesign.support import Array
from uqdesign.surrogates._basis import MOST_DEGREE, PolynomialBasis

_MOST_CANDIDATES = 2500
_MOST_TERMS = 200
_PATIENCE = 3
# How much less each degree is favoured. A high degree on an unbounded axis runs wild past the runs.
_BOUNDED_DECAY, _UNBOUNDED_DECAY = 0.96, 0.8
_EXACT = 1e-24
# With less than this share of its length outside the chosen terms, a term is a sum of them.
_DEPENDENT = np.sqrt(np.finfo(float).eps)


@dataclass(frozen=True)
class Expansion:
    basis: PolynomialBasis
    powers: Array
    """A row a term and a column a parameter. The constant comes first."""
    coefficients: Array
    score: float

    def predict(self, rows: Array) -> Array:
        return self.basis.matrix(self.basis.standardised(rows), self.powers) @ self.coefficients


def select(
    basis: PolynomialBasis, rows: Array, values: Array, most_degree: int = MOST_DEGREE
) -> Expansion:
    """Raise the degree while that helps, then grow the chosen terms toward their neighbours."""
    standard, dimension = basis.standardised(rows), rows.shape[1]
    best = Expansion(basis, np.zeros((1, dimension), dtype=int), values.mean(keepdims=True), np.inf)
    if np.ptp(values) == 0:
        return best
    waited = 0
    for degree in range(1, most_degree + 1):
        found = _regress(basis, standard, values, _candidates(dimension, degree), best)
        best, waited = (found, 0) if found.score < best.score - 1e-3 else (best, waited + 1)
        # An odd or even function gains nothing at every other degree.
        if waited >= _PATIENCE and degree >= (10 if dimension < 5 else 5):
            break
    for _ in range(10):
        found = _regress(basis, standard, values, _neighbours(best.powers), best)
        if not found.score < best.score - 1e-3:
            break
        best = found
    return best


@functools.lru_cache(maxsize=64)
def _candidates(dimension: int, degree: int) -> Array:
    """All terms up to a degree or, where those are too many, those with the fewest interactions."""
    for q in (1.0, 0.85, 0.7, 0.55, 0.4, 0.2):
        costs, powers = np.arange(degree + 1) ** q, np.zeros((1, 0), dtype=int)
        for _ in range(dimension):
            rows, added = np.nonzero(costs[powers].sum(axis=1)[:, None] + costs <= costs[-1] + 1e-9)
            powers = np.column_stack([powers[rows], added])
            if len(powers) > _MOST_CANDIDATES and q > 0.2:
                break
        else:
            break
    return powers


def _neighbours(powers: Array) -> Array:
    eye = np.eye(powers.shape[1], dtype=int)
    steps = np.vstack([0 * eye[:1], eye, -eye, 2 * eye, -2 * eye])
    near = (powers[:, None] + steps).reshape(-1, len(eye))
    near = np.vstack([powers, near[((near >= 0) & (near <= MOST_DEGREE)).all(axis=1)]])
    # The terms are in order of importance, so a cut keeps the neighbours of the leading ones.
    return near[np.sort(np.unique(near, axis=0, return_index=True)[1])[:_MOST_CANDIDATES]]


def _regress(
    basis: PolynomialBasis, standard: Array, values: Array, candidates: Array, so_far: Expansion
) -> Expansion:
    """The best of the nested models along the path of orthogonal matching pursuit."""
    count, matrix = len(values), basis.matrix(standard, candidates)
    centred = matrix[:, 1:] - matrix[:, 1:].mean(axis=0)
    # Favour plain terms, and those that the runs show at their full size.
    centred /= np.maximum(np.linalg.norm(centred, axis=0), np.sqrt(count))
    centred *= np.prod(
        np.where(basis.bounded, _BOUNDED_DECAY, _UNBOUNDED_DECAY) ** candidates[1:], axis=1
    )
    steps = min(int(0.6 * count), centred.shape[1], 2 * len(so_far.powers) + 40, _MOST_TERMS)
    order = np.r_[0, 1 + _pursuit(centred, values - values.mean(), steps)]
    # One QR factorisation gives the leave-one-out residuals of every model on the path.
    q, r = np.linalg.qr(matrix[:, order])
    projections, terms = q.T @ values, np.arange(1, len(order) + 1)
    residuals = values[:, None] - np.cumsum(q * projections, axis=1)
    errors = np.mean((residuals / np.maximum(1 - np.cumsum(q**2, axis=1), 1e-9)) ** 2, axis=0)
    inverse = solve_triangular(r, np.eye(len(order)))
    # Chapelle's correction for few runs.
    errors *= count / (count - terms) * (1 + np.cumsum((inverse**2).sum(axis=0)))
    # The best of many terms fits by luck, so each is charged for the choices that it took.
    chosen = candidates[order]
    choices = np.log(np.where(chosen > 0, standard.shape[1] * chosen, 1)).sum(axis=1)
    scores = (
        np.log(errors + _EXACT)
        + np.cumsum(2 * choices + chosen[:, ~basis.bounded].sum(axis=1)) / count
    )
    kept = int(scores.argmin()) + 1
    coefficients = inverse[:kept, :kept] @ projections[:kept]
    return Expansion(basis, candidates[order[:kept]], coefficients, float(scores.min()))


def _pursuit(columns: Array, values: Array, steps: int) -> Array:
    """The columns in the order that orthogonal matching pursuit takes them, until none helps.

    scikit-learn's version warns whenever it stops early, as it does on every exact fit.
    """
    chosen: list[int] = []
    span, residual = np.empty((steps, len(values))), values
    for step in range(steps):
        best = int(np.abs(residual @ columns).argmax())
        fresh = column = columns[:, best]
        for _ in range(2):  # The second pass of Gram–Schmidt removes the round-off of the first.
            fresh = fresh - (span[:step] @ fresh) @ span[:step]
        if (length := np.linalg.norm(fresh)) <= _DEPENDENT * np.linalg.norm(column):
            break
        chosen.append(best)
        span[step] = fresh / length
        residual = residual - (span[step] @ residual) * span[step]
        if residual @ residual <= np.finfo(float).eps ** 2 * (values @ values):
            break
    return np.array(chosen, dtype=int)
