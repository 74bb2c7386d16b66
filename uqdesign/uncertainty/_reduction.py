"""A few scenarios that stand for many: the extreme ones, and the middle of each cluster."""

import math

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from uqdesign.support import Array

# Up to this share of the chosen rows are extreme ones, which size a design. The rest set its cost.
_EXTREME_SHARE = 1 / 3
# The penalty on tilting the weights to reproduce each series' mean, in standard deviations. It
# keeps the tilt finite where no weights reproduce the mean exactly.
_MEAN_TOLERANCE = 0.02
# A row's weight in clustering grows with this power of its squared distance from the middle. On the
# site example, a design from 20 days of 365 costs 3 % too much on average at a power of 0, 2 % at
# 1, and 1 % at 2, where its own estimate of that cost is 3.5 % high.
_TAIL_POWER = 1.5
# k-means finds a local optimum, so it takes the best of this many starts.
_CLUSTERING_STARTS = 4
# A series' total counts as constant if its spread is below this share of its size.
_ROUND_OFF = 1e-9


def representatives(
    table: pd.DataFrame, probabilities: Array, n: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """The positions of at most n rows, in order, and their new probabilities."""
    _, distinct, copies = np.unique(
        table.to_numpy(), axis=0, return_index=True, return_inverse=True
    )
    if n >= len(table):
        return np.arange(len(table)), probabilities
    weights = np.bincount(copies.ravel(), probabilities)
    possible = weights > 0
    distinct = distinct[possible]
    weights = weights[possible]
    if n < len(distinct):
        series = _series(table.iloc[distinct], weights)
        chosen, weights = _chosen(series, weights, n, random)
        distinct = distinct[chosen]
    return np.sort(distinct), weights[np.argsort(distinct)]


def _series(table: pd.DataFrame, weights: Array) -> list[Array]:
    """Return the columns of each parameter that varies, scaled to a total variance of one.

    The members of an indexed parameter form one series, so it counts as much as a scalar does.
    """
    values = table.to_numpy()
    names = np.array([str(name).partition("[")[0] for name in table.columns])
    found = []
    for name in dict.fromkeys(names):
        members = values[:, names == name]
        if np.ptp(members, axis=0).any():
            deviations = members - weights @ members
            variance = weights @ (deviations**2).sum(axis=1)
            found.append(members / np.sqrt(variance))
    return found


def _chosen(
    series: list[Array], weights: Array, n: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return the positions of at most n rows, and their probabilities.

    The extreme rows keep their own probabilities. The others are clustered by k-means, and the row
    nearest each centre takes its cluster's probability. If there are enough rows, the probabilities
    are then tilted to restore the mean of each series' total.
    """
    from sklearn.cluster import KMeans

    totals = np.column_stack([members.sum(axis=1) for members in series])
    peaks = np.column_stack([members.max(axis=1) for members in series])
    troughs = np.column_stack([members.min(axis=1) for members in series])
    candidates = np.r_[peaks.argmax(0), totals.argmin(0), totals.argmax(0), troughs.argmin(0)]
    most_extreme = min(math.ceil(_EXTREME_SHARE * n), n - 1)
    extreme = list(dict.fromkeys(candidates.tolist()))[:most_extreme]

    rest = np.delete(np.arange(len(weights)), extreme)
    points = np.hstack(series)
    seed = int(random.integers(2**31))
    clustering = KMeans(n - len(extreme), n_init=_CLUSTERING_STARTS, random_state=seed)
    # Designs are set by unusual cases, so clusters are made finer far from the middle. A tenth of
    # the total variance is added so that the rows in the middle keep some weight.
    remoteness = ((points[rest] - weights @ points) ** 2).sum(axis=1) + len(series) / 10
    distances = clustering.fit_transform(
        points[rest], sample_weight=weights[rest] * remoteness**_TAIL_POWER
    )
    middles = []
    cluster_weights = []
    for label in np.unique(clustering.labels_):
        inside = np.flatnonzero(clustering.labels_ == label)
        nearest = inside[distances[inside].min(axis=1).argmin()]
        middles.append(rest[nearest])
        cluster_weights.append(weights[rest[inside]].sum())
    chosen = np.array(extreme + middles)
    shares = np.r_[weights[extreme], cluster_weights]

    deviations = totals - weights @ totals
    spreads = np.sqrt(weights @ deviations**2)
    varying = spreads > _ROUND_OFF * np.abs(totals).max(axis=0)
    if 0 < 2 * varying.sum() < n:
        shares = _tilted(shares, deviations[chosen][:, varying] / spreads[varying])
    return chosen, shares / shares.sum()


def _tilted(shares: Array, deviations: Array) -> Array:
    """Return the nearest shares, in relative entropy, that give the deviations a mean near zero.

    This is exponential tilting. The tilt minimises the dual of that problem, with a penalty.
    """
    from scipy.optimize import minimize

    def dual(tilt: Array) -> float:
        return logsumexp(deviations @ tilt, b=shares) + _MEAN_TOLERANCE * tilt @ tilt / 2

    tilt = minimize(dual, np.zeros(deviations.shape[1])).x
    return softmax(np.log(shares) + deviations @ tilt)
