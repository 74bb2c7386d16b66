"""A few scenarios that stand for many: the extreme ones, and the middle of each cluster."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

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
# Names such as heat1 to heat6 are a series if there are this many.
_FEWEST_PERIODS = 6


class Reduction(NamedTuple):
    rows: Array
    """The positions of those that are kept, in order."""
    probabilities: Array
    stand_ins: Array
    """For each row of the table, the position of the kept one that stands for it."""
    lost_peaks: list[str]
    """The series whose largest value is not among them."""


def series_names(columns: Iterable[str]) -> list[str]:
    """For each column, its name with a star for the number that counts the periods.

    Of several numbers in a name, that is the one that takes the most values. One outside brackets
    counts only if it takes many, since k1 and k2 are different parameters.
    """
    pieces = [re.split(r"(\d+(?:\.\d+)?)", str(name)) for name in columns]
    numbers = defaultdict(list)
    for each in pieces:
        numbers[tuple(each[::2])].append(each[1::2])
    counters = {}
    for words, rows in numbers.items():
        counts = [len(set(place)) for place in zip(*rows, strict=True)]
        for k in sorted(range(len(counts)), key=lambda k: (counts[k], k)):
            before = "".join(words[: k + 1])
            if before.count("[") > before.count("]") or counts[k] >= _FEWEST_PERIODS:
                counters[words] = 2 * k + 1
    return [
        "".join(
            "*" if k == counters.get(tuple(each[::2])) else piece for k, piece in enumerate(each)
        )
        for each in pieces
    ]


def representatives(
    table: pd.DataFrame,
    probabilities: Array,
    n: int,
    random: np.random.Generator,
    names: list[str],
    forced: Array,
) -> Reduction:
    """n rows, with the `forced` ones among them. `names` has each column's series."""
    everything, values = np.arange(len(table)), table.to_numpy()
    if n >= len(table):
        return Reduction(everything, probabilities, everything, [])
    stand_ins, kept = everything.copy(), np.where(forced, probabilities, 0.0)
    free = np.flatnonzero(~forced & (probabilities > 0))
    if len(free):
        _, first, copies = np.unique(values[free], axis=0, return_index=True, return_inverse=True)
        distinct, weights = free[first], np.bincount(copies.ravel(), probabilities[free])
        chosen = nearest = np.arange(len(distinct))
        shares = weights / weights.sum()
        room = max(n - int(forced.sum()), (n + 1) // 2)
        if room < len(distinct):
            series = _series(table.iloc[distinct], shares, np.array(names))
            chosen, shares, nearest = _chosen(series, shares, room, random)
        kept[distinct[chosen]] = shares * weights.sum()
        stand_ins[free] = distinct[nearest[copies.ravel()]]
    rows = np.flatnonzero(forced | (kept > 0))
    peaks, kept_peaks = (
        pd.Series(x.max(axis=0)).groupby(names).max() for x in (values, values[rows])
    )
    return Reduction(rows, kept[rows], stand_ins, list(peaks.index[kept_peaks < peaks]))


def _series(table: pd.DataFrame, weights: Array, names: Array) -> list[Array]:
    """Return the columns of each series that varies, scaled to a total variance of one.

    So a series counts as much as a scalar does.
    """
    values = table.to_numpy()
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
) -> tuple[Array, Array, Array]:
    """Return the positions of at most n rows, their probabilities, and each row's stand-in.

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
    stand_ins = np.arange(len(weights))
    middles = []
    cluster_weights = []
    for label in np.unique(clustering.labels_):
        inside = np.flatnonzero(clustering.labels_ == label)
        nearest = inside[distances[inside].min(axis=1).argmin()]
        middles.append(rest[nearest])
        stand_ins[rest[inside]] = rest[nearest]
        cluster_weights.append(weights[rest[inside]].sum())
    chosen = np.array(extreme + middles)
    shares = np.r_[weights[extreme], cluster_weights]

    deviations = totals - weights @ totals
    spreads = np.sqrt(weights @ deviations**2)
    varying = spreads > _ROUND_OFF * np.abs(totals).max(axis=0)
    if 0 < 2 * varying.sum() < n:
        shares = _tilted(shares, deviations[chosen][:, varying] / spreads[varying])
    return chosen, shares / shares.sum(), stand_ins


def _tilted(shares: Array, deviations: Array) -> Array:
    """Return the nearest shares, in relative entropy, that give the deviations a mean near zero.

    This is exponential tilting. The tilt minimises the dual of that problem, with a penalty.
    """
    from scipy.optimize import minimize

    def dual(tilt: Array) -> float:
        return logsumexp(deviations @ tilt, b=shares) + _MEAN_TOLERANCE * tilt @ tilt / 2

    tilt = minimize(dual, np.zeros(deviations.shape[1])).x
    return softmax(np.log(shares) + deviations @ tilt)
