"""Each marginal's orthogonal polynomials and Gauss nodes.

chaospy is right only on standardised variables, so everything here is in (x − mean) / std.
"""

import numpy as np

from uqdesign.errors import InputError
from uqdesign.support import Array
from uqdesign.uncertainty._adapters import score_grid
from uqdesign.uncertainty._chaospy import load_chaospy
from uqdesign.uncertainty._marginals import LogNormal, Marginal, Normal, Triangular, Uniform


def recurrence(marginal: Marginal, terms: int) -> Array:
    """Rows α and β of the three-term recurrence p₊ = (x − α) p − β p₋, with β₀ = 1."""
    chaospy = load_chaospy()
    if isinstance(marginal, Normal | Uniform):
        edge = 3**0.5
        standard = (
            chaospy.Normal() if isinstance(marginal, Normal) else chaospy.Uniform(-edge, edge)
        )
        coefficients = np.reshape(standard.ttr(np.arange(terms)), (2, terms))
        coefficients[1, 0] = 1.0
        return coefficients
    return _stieltjes(marginal, terms)


def gauss_nodes(marginal: Marginal, size: int, name: str) -> tuple[Array, Array]:
    """The nodes and weights that integrate this marginal exactly to degree 2·size − 1."""
    if not np.isfinite([marginal.mean, marginal.std]).all():
        raise InputError(
            f"{name!r} has no finite variance, so it has no Gauss rule. Use Sobol(1024)."
        )
    if size == 1 or not marginal.std:
        return np.array([float(marginal.mean)]), np.ones(1)
    nodes, weights = load_chaospy().coefficients_to_quadrature(recurrence(marginal, size))
    weights = np.ravel(weights)
    return marginal.mean + marginal.std * np.ravel(nodes), weights / weights.sum()


def _stieltjes(marginal: Marginal, terms: int) -> Array:
    """Stieltjes' procedure on a grid of normal scores.

    chaospy's own grid is even in x, which leaves its rule 3 to 9 % off for a Weibull of shape 0.8.
    """
    closed_form = isinstance(marginal, LogNormal | Triangular)
    scores, weights = score_grid(20, 40_001) if closed_form else score_grid(8.2, 8_001)
    x = (marginal.from_scores(scores) - marginal.mean) / marginal.std
    alpha, beta = np.zeros(terms), np.ones(terms + 1)
    previous, current = np.zeros_like(x), np.sqrt(weights)
    for k in range(terms):
        alpha[k] = x @ current**2
        following = (x - alpha[k]) * current - np.sqrt(beta[k]) * previous
        beta[k + 1] = following @ following
        previous, current = current, following / np.sqrt(beta[k + 1])
    return np.array([alpha, beta[:-1]])
