"""The correlations that data can tell from zero."""

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from uqdesign.support import Array

# Of the correlations that are kept, this share may be chance (Benjamini and Hochberg).
_FALSE_DISCOVERIES = 0.02
# A correlation this strong is not discounted for autocorrelation, which mere sorting also causes.
_STRONG_CORRELATION = 0.5
# Within a correlated set, zeros may change the variance of any combination by this factor.
_MOST_VARIANCE_CHANGE = 2.0
# Added to the diagonal, so that perfectly correlated columns still give a definite matrix.
_RIDGE = 1e-9
# Fisher's transformation is infinite at a correlation of one.
_LARGEST_CORRELATION = 1 - 1e-12


def rank_scores(table: pd.DataFrame) -> pd.DataFrame:
    """Return the normal scores of the ranks in each column that varies.

    Their correlation estimates that of the Gaussian copula, whatever the marginals are.
    """
    varying = table.loc[:, np.ptp(table, axis=0) > 0]
    return ndtri((varying.rank() - 0.5) / len(table))


def evident_correlation(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return the copula's correlation matrix, and a note on the correlations that were left out.

    A correlation that is not statistically significant is set to zero, unless the zeros would
    distort a set of correlated parameters.
    """
    scores = rank_scores(table)
    if scores.shape[1] < 2:
        return scores.corr(), []
    full = np.corrcoef(scores, rowvar=False)
    evident = _evident(full, scores.to_numpy())
    kept = np.where(evident, full, 0.0)
    _, labels = connected_components(evident, directed=False)
    for label in np.unique(labels):
        block = np.ix_(labels == label, labels == label)
        # Zeros among strong correlations can upset a balance, as of a sum and its parts.
        # The generalised eigenvalues bound the change in the variance of any combination.
        ridge = _RIDGE * np.eye(block[0].size)
        changes = linalg.eigvalsh(kept[block] + ridge, full[block] + ridge)
        if changes[0] < 1 / _MOST_VARIANCE_CHANGE or changes[-1] > _MOST_VARIANCE_CHANGE:
            kept[block] = full[block]
    dropped = np.abs(np.triu(full - kept))
    notes = []
    if dropped.any():
        a, b = np.unravel_index(dropped.argmax(), dropped.shape)
        notes.append(
            f"Correlations left out, since the data cannot tell them from zero: "
            f"{np.count_nonzero(dropped):,}. The largest is {full[a, b]:.2f}, between "
            f"{scores.columns[a]!r} and {scores.columns[b]!r}."
        )
    return pd.DataFrame(kept, scores.columns, scores.columns), notes


def _evident(matrix: Array, scores: Array) -> Array:
    """Return a mask of the correlations that differ significantly from zero.

    This is Fisher's z-test, with control of the false discovery rate. Rows that resemble their
    neighbours count for less, by Bartlett's effective sample size.
    """
    pairs = np.triu_indices_from(matrix, 1)
    centred = scores - scores.mean(axis=0)
    autocorrelations = (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0)
    strengths = np.minimum(np.abs(matrix[pairs]), _LARGEST_CORRELATION)
    persistence = np.maximum(np.outer(autocorrelations, autocorrelations)[pairs], 0)
    persistence[strengths >= _STRONG_CORRELATION] = 0.0
    effective_size = len(scores) * (1 - persistence) / (1 + persistence)
    z = np.arctanh(strengths) * np.sqrt(np.maximum(effective_size - 3, 1))
    p_values = stats.false_discovery_control(2 * ndtr(-z))
    evident = np.eye(len(matrix), dtype=bool)
    evident[pairs] = p_values < _FALSE_DISCOVERIES
    return evident | evident.T
