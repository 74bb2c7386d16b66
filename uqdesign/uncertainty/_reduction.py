"""A few scenarios that stand for many: the extreme ones, and the middle of each cluster."""

import math

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from uqdesign.support import Array

# Of the rows chosen: at most this share are there for being extreme.
_EXTREME_SHARE = 1 / 3
# In standard deviations: how closely the weights are made to reproduce each series' mean.
_MEAN_TOLERANCE = 0.02
# Of a row's squared distance from the middle, in its weight for clustering. On the site example, a
# design from 20 days of 365 cost 3 % too much on average at a power of 0, 2 % at 1, and 1 % at 2,
# where its own estimate of that cost was 3.5 % high.
_TAIL_POWER = 1.5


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
    distinct, weights = distinct[weights > 0], weights[weights > 0]
    if n < len(distinct):
        series = _series(table.iloc[distinct], weights)
        chosen, weights = _chosen(series, weights, n, random)
        distinct = distinct[chosen]
    return np.sort(distinct), weights[np.argsort(distinct)]


def _series(table: pd.DataFrame, weights: Array) -> list[Array]:
    """The members of each indexed parameter that varies, scaled to a total variance of one."""
    values, found = table.to_numpy(), []
    names = np.array([str(name).partition("[")[0] for name in table.columns])
    for name in dict.fromkeys(names):
        if np.ptp(members := values[:, names == name], axis=0).any():
            found.append(
                members / np.sqrt(weights @ ((members - weights @ members) ** 2).sum(axis=1))
            )
    return found


def _chosen(
    series: list[Array], weights: Array, n: int, random: np.random.Generator
) -> tuple[Array, Array]:
    from sklearn.cluster import KMeans

    totals = np.column_stack([members.sum(axis=1) for members in series])
    peaks, troughs = (
        np.column_stack([f(members, axis=1) for members in series]) for f in (np.max, np.min)
    )
    candidates = np.r_[peaks.argmax(0), totals.argmin(0), totals.argmax(0), troughs.argmin(0)]
    extreme = list(dict.fromkeys(candidates.tolist()))[: min(math.ceil(_EXTREME_SHARE * n), n - 1)]
    rest, points = np.delete(np.arange(len(weights)), extreme), np.hstack(series)
    clusters = KMeans(n - len(extreme), n_init=4, random_state=int(random.integers(2**31)))
    # Designs are set by unusual cases, so clusters are made finer far from the middle.
    remoteness = ((points[rest] - weights @ points) ** 2).sum(axis=1) + len(series) / 10
    distances = clusters.fit_transform(
        points[rest], sample_weight=weights[rest] * remoteness**_TAIL_POWER
    )
    members = [np.flatnonzero(clusters.labels_ == k) for k in np.unique(clusters.labels_)]
    middles = [rest[each[distances[each].min(axis=1).argmin()]] for each in members]
    chosen = np.array(extreme + middles)
    shares = np.r_[weights[extreme], [weights[rest[each]].sum() for each in members]]
    deviations = totals - weights @ totals
    spreads = np.sqrt(weights @ deviations**2)
    varying = spreads > 1e-9 * np.abs(totals).max(axis=0)
    if 0 < 2 * varying.sum() < n:
        shares = _tilted(shares, deviations[chosen][:, varying] / spreads[varying])
    return chosen, shares / shares.sum()


def _tilted(shares: Array, deviations: Array) -> Array:
    """The nearest shares, in relative entropy, under which the deviations have a mean of zero."""
    from scipy.optimize import minimize

    def dual(tilt: Array) -> float:
        return logsumexp(deviations @ tilt, b=shares) + _MEAN_TOLERANCE * tilt @ tilt / 2

    return softmax(np.log(shares) + deviations @ minimize(dual, np.zeros(deviations.shape[1])).x)
