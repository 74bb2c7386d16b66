"""Surrogates of an edge alone: that of crashing, or a limit at which an output leaps.

Each is a probit classifier, whose latent mean is a margin like any other. Expectation propagation
turns each run into a noisy observation of that mean. Laplace's method, which scikit-learn has,
cannot take an edge as sharp as a deterministic simulator's.
"""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import log_ndtr

from uqdesign.simulators._fits import Fit, Warp
from uqdesign.support import Array
from uqdesign.surrogates import Kernel, Kriging

# The quantity that is positive where a run is expected to succeed.
CRASHES = "(crashes)"
# The classifier takes whichever of these lengths best predicts each run from the others.
_CLASSIFIER_LENGTHS = (1.5, 4.0, 12.0)
# In features: how sharp the edge of crashing is taken to be.
_BLUR = 0.01
# Expectation propagation takes so many steps, each this share of the way.
_SWEEPS, _DAMPING = 30, 0.4
# A regression whose log likelihood of the runs' sides is above this is not worth challenging.
_GOOD_ENOUGH = -3.0
# Nor is one with fewer runs than this on either side.
_FEWEST_ON_A_SIDE = 3


def crash_classifier(features: Array, succeeded: Array) -> Fit:
    return _classifier(features, succeeded, 0.0)[1]


def better_at_the_edge(regression: Fit, values: Array, edge: float) -> Fit:
    """The regression or a classifier, whichever tells the side of each run best from the others."""
    is_above = values >= edge
    means, errors = regression.process.left_out()
    leads = np.where(is_above, 1, -1) * (means - regression.score_of(edge))
    likelihood = log_ndtr(leads / (errors + np.finfo(float).eps)).sum()
    if likelihood > _GOOD_ENOUGH or min(is_above.sum(), (~is_above).sum()) < _FEWEST_ON_A_SIDE:
        return regression
    rival_likelihood, rival = _classifier(regression.process.features, is_above, edge)
    return rival if rival_likelihood > likelihood else regression


def _classifier(features: Array, is_above: Array, edge: float) -> tuple[float, Fit]:
    signs = np.where(is_above, 1.0, -1.0)
    found = []
    for length in _CLASSIFIER_LENGTHS:
        kernel = Kernel(np.full(features.shape[1], length), 0.0)
        prior = Kriging(features, signs, kernel, signs**2).factor(features, slice(None))
        likelihood, observed, noises = _propagated(prior, signs, (_BLUR / length) ** 2)
        found.append((likelihood, Kriging(features, observed, kernel, noises)))
    likelihood, process = max(found, key=lambda pair: pair[0])
    return likelihood, Fit(process, Warp("side", edge), 0.0, 1.0, 1.0)


def _propagated(prior: Array, signs: Array, blur: float) -> tuple[float, Array, Array]:
    """The leave-one-out log likelihood, and each run's equivalent observation with its noise."""
    precisions, pulls = np.zeros(len(signs)), np.zeros(len(signs))
    means, variances = np.zeros(len(signs)), np.ones(len(signs))
    for _ in range(_SWEEPS):
        # What the other runs say of each, and then what its own sign adds.
        others_variance = 1 / np.maximum(1 / variances - precisions, 1e-6)
        others_mean = others_variance * (means / variances - pulls)
        width = np.sqrt(others_variance + blur)
        agreement = signs * others_mean / width
        hazard = np.exp(-(agreement**2) / 2 - log_ndtr(agreement)) / math.sqrt(2 * math.pi)
        mean = others_mean + signs * others_variance * hazard / width
        variance = others_variance - (others_variance / width) ** 2 * hazard * (agreement + hazard)
        precisions += _DAMPING * (np.maximum(1 / variance - 1 / others_variance, 1e-9) - precisions)
        pulls += _DAMPING * (mean / variance - others_mean / others_variance - pulls)

        roots = np.sqrt(precisions)
        factor = cho_factor(np.eye(len(signs)) + roots[:, None] * prior * roots, check_finite=False)
        weighted = roots[:, None] * prior
        posterior = prior - weighted.T @ cho_solve(factor, weighted, check_finite=False)
        means, variances = posterior @ pulls, np.maximum(posterior.diagonal(), 1e-12)
    return float(log_ndtr(agreement).sum()), pulls / precisions, 1 / precisions
