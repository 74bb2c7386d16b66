"""The outcomes that an experiment may have, and the parameters' points given each.

Every outcome uses the same scores for what stays unknown, so that their noise cancels.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from uqdesign.rules import Copula, Points, sobol_scores
from uqdesign.support import Array
from uqdesign.uncertainty import Inputs, Scenarios, Uncertainty

# Given a noisy reading, the true values are drawn from this many candidates by their likelihood.
_CANDIDATES = 2**14
# Given one, a row of a table with less probability than this is left out.
_NEGLIGIBLE = 1e-6


class Outcome(NamedTuple):
    probability: float
    points: Points


def outcomes_of(
    noise: Mapping[str, float], inputs: Inputs, count: int, size: int, random: np.random.Generator
) -> list[Outcome]:
    """About `count` outcomes, of `size` points each. `noise` is by parameter, and zero if exact."""
    if isinstance(inputs, Scenarios):
        return _on_a_table(noise, inputs, count, random)
    scores = _balanced(size, inputs.dimension, random)
    unconditional = inputs.from_scores(scores)
    end = 0
    for part in inputs.parts:
        own, end = scores[:, end : end + part.dimension], end + part.dimension
        if isinstance(part, Uncertainty) and set(noise) <= set(part.names):
            break
    assert isinstance(part, Uncertainty)
    outcomes = []
    for values in _conditional(noise, part, count, own, random):
        table = inputs.frame(unconditional.copy())
        table[list(part.names)] = values
        outcomes.append(Outcome(1 / count, Points(table, np.full(size, 1 / size))))
    return outcomes


def _conditional(
    noise: Mapping[str, float],
    inputs: Uncertainty,
    count: int,
    scores: Array,
    random: np.random.Generator,
) -> list[Array]:
    """The copula is factored with the exact readings first, then the noisy ones, then the rest."""
    errors = np.array([noise.get(name, np.nan) for name in inputs.names])
    exact, noisy = np.flatnonzero(errors == 0), np.flatnonzero(errors > 0)
    copula = Copula(inputs, np.where(np.isnan(errors), 3, 1 + (errors > 0)))
    drawn = _balanced(count, len(noise) + len(noisy), random)
    candidates = np.zeros((_CANDIDATES if len(noisy) else 0, len(errors)))
    if len(noisy):
        candidates[:, noisy] = sobol_scores(_CANDIDATES, len(noisy), random)
        candidates = candidates[np.argsort(candidates[:, noisy[0]])]
    found = []
    for row in drawn:
        truth, innovations = np.zeros((1, len(errors))), scores.copy()
        truth[0, np.r_[exact, noisy]] = row[: len(noise)]
        innovations[:, exact] = candidates[:, exact] = truth[0, exact]
        if len(noisy):
            readings = copula.values(truth, noisy) + errors[noisy] * row[len(noise) :]
            likelihoods = _likelihoods(copula.values(candidates, noisy), readings, errors[noisy])
            chosen = np.searchsorted(np.cumsum(likelihoods)[:-1], ndtr(scores[:, noisy[0]]))
            innovations[:, noisy] = candidates[np.ix_(chosen, noisy)]
        found.append(copula.values(innovations, np.arange(len(errors))))
    return found


def _on_a_table(
    noise: Mapping[str, float], inputs: Scenarios, count: int, random: np.random.Generator
) -> list[Outcome]:
    """An exact reading picks out the rows that share it, and a noisy one reweights them."""
    table, probabilities = inputs.table, inputs.probabilities
    exact = [name for name, error in noise.items() if not error]
    errors = np.array([error for error in noise.values() if error])
    noisy = table[[name for name, error in noise.items() if error]].to_numpy()
    groups = table.groupby(exact).ngroup().to_numpy() if exact else np.zeros(len(table), int)
    # Each outcome has a probability, a group, and a weight for each row.
    weighted = [(1.0, group, probabilities) for group in np.unique(groups[probabilities > 0])]
    if len(errors):
        scores = _balanced(count, 1 + len(errors), random)
        order = np.argsort(noisy[:, 0])
        rows = order[np.searchsorted(np.cumsum(probabilities[order])[:-1], ndtr(scores[:, 0]))]
        readings = noisy[rows] + errors * scores[:, 1:]
        weighted = [
            (1 / count, groups[row], probabilities * _likelihoods(noisy, reading, errors))
            for row, reading in zip(rows, readings, strict=True)
        ]
    outcomes = []
    for probability, group, weights in weighted:
        total = weights[groups == group].sum()
        kept = (groups == group) & ((weights > _NEGLIGIBLE * total) | (probabilities == 0))
        points = Points(table[kept], weights[kept] / weights[kept].sum())
        outcomes.append(Outcome(probability if len(errors) else total, points))
    return outcomes


def _likelihoods(values: Array, readings: Array, errors: Array) -> Array:
    return softmax(-(((values - readings) / errors) ** 2).sum(axis=1) / 2)


def _balanced(count: int, dimension: int, random: np.random.Generator) -> Array:
    """Sobol scores with exactly the means and the variances that they should have."""
    scores = sobol_scores(count, dimension, random)
    scores -= scores.mean(axis=0)
    if 4 * dimension > count:
        return scores / scores.std(axis=0)
    return np.linalg.solve(np.linalg.cholesky(scores.T @ scores / count), scores.T).T
