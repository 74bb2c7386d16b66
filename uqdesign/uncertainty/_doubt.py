"""The joint distributions that the data leave plausible, and one sample that serves them all."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from uqdesign.support import Array
from uqdesign.uncertainty._history import History

# Added to the diagonal, so that perfectly correlated columns still have a density.
_RIDGE = 1e-4
# Densities are found for so many values at a time, to bound the memory.
_CHUNK = 1_000_000


class Doubt:
    """Distribution 0 is the fit, and the others are equally likely draws from the posterior."""

    def __init__(
        self, histories: Sequence[History], draws: int, random: np.random.Generator
    ) -> None:
        from scipy import linalg

        from uqdesign.uncertainty._posterior import MarginalDraws

        self.names = [name for history in histories for name in history.data]
        self._marginals = [
            MarginalDraws(history.data[name].to_numpy(), history.marginals[name], n, draws, random)
            for history in histories
            for name, n in zip(history.data, history.independent_rows, strict=True)
        ]
        blocks = [_correlations(history, draws, random) for history in histories]
        matrices = [linalg.block_diag(*each) for each in zip(*blocks, strict=True)]
        self._roots = np.linalg.cholesky(matrices)

    def values(self, scores: Array, draw: int) -> Array:
        """Those of these independent normal scores, under one of the distributions."""
        draws = np.full(len(scores), draw)
        pairs = zip(self._marginals, self._roots[draw] @ scores.T, strict=True)
        return np.transpose([each.values(each.coordinates(own, draws)) for each, own in pairs])

    def sample(self, scores: Array, widening: float) -> tuple[Array, Array]:
        """Values from all the distributions in turn, and the weights that each gives them.

        Half of the independent normal `scores` are widened by this factor, to reach the tails. The
        weights are those of the balance heuristic, so they stay bounded even where the
        distributions hardly overlap. They have a row for each distribution, which sums to one.
        """
        count, dimension = scores.shape
        # Runs of a Sobol sequence are even in themselves.
        draws = 1 + np.arange(count) * (len(self._roots) - 1) // count
        is_wide = np.arange(count) % (count // draws[-1]) < count // draws[-1] // 2
        stretched = scores * np.where(is_wide, widening, 1.0)[:, None]
        correlated = np.empty(scores.shape)
        for draw, root in enumerate(self._roots):
            correlated[draws == draw] = stretched[draws == draw] @ root.T
        pairs = list(zip(self._marginals, correlated.T, strict=True))
        coordinates = np.array([marginal.coordinates(own, draws) for marginal, own in pairs])
        chunks = np.array_split(coordinates, count * dimension * len(self._roots) // _CHUNK + 1, 1)
        inverses = np.linalg.inv(self._roots)
        log_weights = np.hstack([self._log_weights(each, inverses, widening) for each in chunks])
        values = [each.values(own) for each, own in zip(self._marginals, coordinates, strict=True)]
        return np.transpose(values), softmax(log_weights, axis=1)

    def _log_weights(self, coordinates: Array, inverses: Array, widening: float) -> Array:
        scored = [each.scored(own) for each, own in zip(self._marginals, coordinates, strict=True)]
        scores, log_slopes = (np.stack(each, axis=1) for each in zip(*scored, strict=True))
        distances = ((inverses @ scores) ** 2).sum(axis=1)
        log_volumes = np.log(np.diagonal(inverses, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        log_slope = log_slopes.sum(axis=1) + log_volumes
        plain = log_slope - distances / 2
        wide = log_slope - distances / widening**2 / 2 - len(coordinates) * np.log(widening)
        return plain - logsumexp(np.r_[plain[1:], wide[1:]], axis=0)


def _correlations(history: History, draws: int, random: np.random.Generator) -> Array:
    """The fit's matrix, and then draws from an inverse Wishart whose prior is centred on it."""
    from scipy import stats

    fit = history.correlation.to_numpy()
    size, rows = len(fit), float(history.independent_rows.mean())
    if size == 1:
        return np.ones((draws + 1, 1, 1))
    ridge = _RIDGE * np.eye(size)
    scatter = (rows - 1) * (history.scores.corr().to_numpy() + ridge) + (size + 1) * (fit + ridge)
    covariances = stats.invwishart(rows + size, scatter, seed=random).rvs(draws)
    covariances = np.r_[[fit + ridge], covariances]
    spreads = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    return covariances / spreads[:, :, None] / spreads[:, None, :]
