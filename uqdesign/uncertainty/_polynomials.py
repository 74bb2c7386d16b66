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
    """Return the coefficients α and β of the marginal's orthogonal polynomials, a row each.

    They define the three-term recurrence pₖ₊₁ = (x − αₖ) pₖ − βₖ pₖ₋₁, with β₀ = 1.
    """
    chaospy = load_chaospy()
    if isinstance(marginal, Normal):
        standard = chaospy.Normal()
    elif isinstance(marginal, Uniform):
        half_width = 3**0.5  # This gives a variance of one.
        standard = chaospy.Uniform(-half_width, half_width)
    else:
        return _stieltjes(marginal, terms)
    coefficients = np.reshape(standard.ttr(np.arange(terms)), (2, terms))
    coefficients[1, 0] = 1.0
    return coefficients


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
    """Return the recurrence's coefficients, by Stieltjes' procedure on a grid of normal scores.

    chaospy's own grid is even in x, which leaves its rule 3 to 9 % off for a Weibull of shape 0.8.
    """
    if isinstance(marginal, LogNormal | Triangular):
        # Their quantiles have a closed form, which stays accurate far into the tails.
        scores, weights = score_grid(reach=20, size=40_001)
    else:
        # Past this score, a tail's probability is lost in round-off.
        scores, weights = score_grid(reach=8.2, size=8_001)
    x = (marginal.from_scores(scores) - marginal.mean) / marginal.std
    alpha = np.zeros(terms)
    beta = np.ones(terms + 1)
    # Each polynomial is held as its values on the grid, times the square roots of the weights.
    previous = np.zeros_like(x)
    current = np.sqrt(weights)
    for k in range(terms):
        alpha[k] = x @ current**2
        following = (x - alpha[k]) * current - np.sqrt(beta[k]) * previous
        beta[k + 1] = following @ following
        previous, current = current, following / np.sqrt(beta[k + 1])
    return np.array([alpha, beta[:-1]])
