"""The correlations that data can tell from zero."""

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from uqdesign.support import Array

# Of the correlations that are kept, this share may be chance (Benjamini and Hochberg).
_FALSE_DISCOVERIES = 0.02
# Sorted rows look autocorrelated too, so that is never held against a correlation this strong.
_STRONG = 0.5
# Within a correlated set, zeros may change the variance of any combination by this factor.
_MOST_CHANGE = 2.0


def rank_scores(table: pd.DataFrame) -> pd.DataFrame:
    """Their correlation estimates the copula's, whatever the marginals. Constants are left out."""
    return ndtri((table.loc[:, np.ptp(table, axis=0) > 0].rank() - 0.5) / len(table))


def evident_correlation(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The copula's correlation, and a note on what was left out."""
    scores = rank_scores(table)
    if scores.shape[1] < 2:
        return scores.corr(), []
    full = np.corrcoef(scores, rowvar=False)
    kept = np.where(evident := _evident(full, scores.to_numpy()), full, 0.0)
    labels = connected_components(evident, directed=False)[1]
    for label in np.unique(labels):
        block = np.ix_(labels == label, labels == label)
        # Zeros among strong correlations can upset a balance, as of a sum and its parts.
        ridge = 1e-9 * np.eye(block[0].size)
        changes = linalg.eigvalsh(kept[block] + ridge, full[block] + ridge)
        if changes[0] < 1 / _MOST_CHANGE or changes[-1] > _MOST_CHANGE:
            kept[block] = full[block]
    dropped, notes = np.abs(np.triu(full - kept)), []
    if dropped.any():
        a, b = np.unravel_index(dropped.argmax(), dropped.shape)
        notes.append(
            f"Correlations left out, since the data cannot tell them from zero: "
            f"{np.count_nonzero(dropped):,}. The largest is {full[a, b]:.2f}, between "
            f"{scores.columns[a]!r} and {scores.columns[b]!r}."
        )
    return pd.DataFrame(kept, scores.columns, scores.columns), notes


def _evident(matrix: Array, scores: Array) -> Array:
    """By Fisher's test. Rows that resemble their neighbours count for less (Bartlett)."""
    pairs, centred = np.triu_indices_from(matrix, 1), scores - scores.mean(axis=0)
    lagged = (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0)
    sizes = np.minimum(np.abs(matrix[pairs]), 1 - 1e-12)
    both = np.maximum(np.outer(lagged, lagged)[pairs], 0) * (sizes < _STRONG)
    rows = np.maximum(len(scores) * (1 - both) / (1 + both) - 3, 1)
    chances = stats.false_discovery_control(2 * ndtr(-np.arctanh(sizes) * np.sqrt(rows)))
    evident = np.eye(len(matrix), dtype=bool)
    evident[pairs] = chances < _FALSE_DISCOVERIES
    return evident | evident.T
