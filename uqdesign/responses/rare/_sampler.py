"""Explores widely, centres a mixture on the failures, adapts it, and counts on fresh samples."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc, ndtr, ndtri

from uqdesign.responses.rare._adaptation import Proposal, worth
from uqdesign.responses.rare._centres import CentreSearch, Counted, Margins, fails, on_the_edge
from uqdesign.responses.rare._mixture import Gaussian, Mixture
from uqdesign.statistics import TAIL, Estimate, proportion_interval, skewed_mean_interval
from uqdesign.support import Array

LEAST_BUDGET = 200
# The spreads to explore at. It stops after the second or a later one, once so many have failed.
_SPREADS, _ENOUGH = (2.0, 3.0, 4.5, 7.0), 50
# Where those find nothing and the budget allows, a second look for a pocket.
_CLOSER = 1.5, 2.5
# Shares of the budget: for plain samples, each spread, the centres, and each round of adaptation.
_PLAIN, _A_SPREAD, _CENTRES, _A_ROUND, _ROUNDS = 0.04, 0.08, 0.2, 0.06, 4
# At most this share goes to looking for overlooked regions, of at least the second share each.
_LOOKING, _WORTH_ADDING = 0.2, 3e-3
# A larger budget is all for the final count.
_MOST_FOR_PREPARING = 25_000
# If this share of the plain samples fails, failure is not rare, and the rest are plain too.
_COMMON = 0.25
# An estimate is doubtful if it rests on fewer effective failures, or one failure has this share.
_FEWEST_EFFECTIVE, _HEAVIEST = 20, 0.12
# In normal scores: nearer centres are one region. Smaller shares are not listed.
_ONE_REGION, _LEAST_SHARE = 2.0, 1e-3
_SAFE_STARTS = 3
# In more dimensions, the nearest failure that was seen says little of the nearest that there is.
_MOST_FOR_A_BALL = 20
_SMALLEST = 1e-15


class Failures(NamedTuple):
    """What the search for a failure found."""

    estimate: Estimate
    evaluations: int
    trusted: bool
    """If not, or if nothing failed, the interval holds only what plain samples can bound."""
    scores: Array
    """The final samples."""
    weights: Array
    margins: Array
    mixture: Mixture
    regions: list[tuple[float, Array]]
    """Each one's share and the scores of its likeliest failure, the largest first."""
    presumed: float
    """A bound that holds unless there is a pocket of failure, too small to have been hit."""


class _Pool:
    """All the random samples so far, as one draw from all their mixtures."""

    def __init__(self, margins: Counted, dimension: int, random: np.random.Generator) -> None:
        self._margins, self._random, self._drawn = margins, random, Mixture()
        self.scores, self.margins = np.empty((0, dimension)), np.empty(0)
        self.wide = self.scores
        """The failures that exploring met, before any samples were aimed."""

    def add(self, mixture: Mixture, final: bool = False) -> tuple[Array, Array]:
        scores = mixture.draw(self._random)
        margins = self._margins.exact(scores) if final else self._margins(scores)
        self.scores, self.margins = np.vstack([self.scores, scores]), np.r_[self.margins, margins]
        self._drawn = self._drawn.joined(mixture)
        return scores, margins

    @property
    def failures(self) -> Array:
        return self.scores[fails(self.margins)]

    def probability(self) -> float:
        return float(self._drawn.weights(self.failures).sum())

    def shares(self) -> Array:
        """Of the probability of failing, for each failure. Empty if it is too small to hold."""
        weights = self._drawn.weights(self.failures)
        return weights / weights.sum() if weights.sum() > 0 else weights[:0]


def sample_failures(
    margins: Margins,
    dimension: int,
    budget: int,
    random: np.random.Generator,
    graded: Margins | None = None,
    known: Array | None = None,
) -> Failures:
    """The probability that a margin is negative or NaN, from at most `budget` evaluations.

    `graded` margins guide the search. They may be rough, and have a number in place of each
    NaN. `known` are the scores of failures that were found before.
    """
    counted, unit = Counted(margins, graded, budget), min(budget, _MOST_FOR_PREPARING)
    pool, origin = _Pool(counted, dimension, random), np.zeros(dimension)

    def about_origin(spread: float, count: float) -> Mixture:
        return Mixture.of([Gaussian.round(origin, spread)], [1], int(count))

    def explored(spreads: tuple[float, ...], count: float, least: int) -> Proposal | None:
        for k, spread in enumerate(spreads, 1):
            pool.add(about_origin(spread, count))
            if k >= least and len(pool.failures) >= _ENOUGH:
                break
        pool.wide = pool.failures
        return _adapted(pool, CentreSearch(counted, int(_CENTRES * unit)), known, unit)

    plain, proposal = fails(pool.add(about_origin(1.0, _PLAIN * unit))[1]), None
    if plain.mean() < _COMMON:
        proposal = explored(_SPREADS, _A_SPREAD * unit, 2)
        spare = counted.left - (_CENTRES + _ROUNDS * _A_ROUND + _A_SPREAD) * unit
        if proposal is None and spare > len(_CLOSER) * _A_SPREAD * unit:
            proposal = explored(_CLOSER, spare / len(_CLOSER) / 2, 1)
    complete = proposal is None or _completed(proposal, pool, counted, unit, random)
    edges = on_the_edge(counted, proposal.centres[: unit // 200]) if proposal else pool.scores[:0]
    mixture = proposal.mixture(counted.left) if proposal else about_origin(1.0, counted.left)
    scores, found = pool.add(mixture, final=True)
    weights, shares = mixture.weights(scores), pool.shares()
    plain = plain if proposal else np.r_[plain, fails(found)]
    estimate, trusted = proportion_interval(int(plain.sum()), len(plain)), bool(plain.any())
    if proposal:
        terms = weights * fails(found)
        trusted = complete and worth(terms) >= _FEWEST_EFFECTIVE and shares.max() <= _HEAVIEST
        estimate = _weighted(terms) if trusted else _bounded(float(terms.sum()), estimate)
    regions = _regions(proposal, pool.failures, shares, edges) if len(shares) else []
    presumed = _presumed(np.vstack([pool.failures, edges]), estimate.value, int(_A_SPREAD * unit))
    return Failures(estimate, budget, trusted, scores, weights, found, mixture, regions, presumed)


def _presumed(failures: Array, estimate: float, explored: int) -> float:
    """All that lies outside the ball in which nothing failed, or behind a face never reached."""
    if not len(failures):
        reach = _SPREADS[-1] * ndtri(proportion_interval(0, explored).high)
        return max(float(ndtr(reach)), _SMALLEST)
    if (dimension := failures.shape[1]) > _MOST_FOR_A_BALL:
        return 1.0
    outside = chdtrc(dimension, (failures**2).sum(axis=1).min())
    return min(max(float(outside), 1e3 * estimate, _SMALLEST), 1.0)


def _adapted(pool: _Pool, search: CentreSearch, known: Array | None, unit: int) -> Proposal | None:
    """None if there is no failure to be found."""
    failures = pool.failures if known is None else np.vstack([known, pool.failures])
    bells = search.behind(failures)
    if len(failures) < _ENOUGH:
        narrowest = np.argsort(np.where(fails(pool.margins), np.inf, pool.margins))
        bells += search.beyond(pool.scores[narrowest[:_SAFE_STARTS]])
    if not bells:
        return None
    proposal = Proposal(bells)
    for k in range(_ROUNDS):
        pool.add(proposal.mixture(int(_A_ROUND * unit), last=False))
        if len(shares := pool.shares()):
            proposal.adapt(pool.failures, shares, prune=k > 0)
    return proposal if len(shares) else None


def _completed(
    proposal: Proposal, pool: _Pool, counted: Counted, unit: int, random: np.random.Generator
) -> bool:
    """Add the regions that the proposal would miss. False if more were still turning up."""
    search, total, wide = CentreSearch(counted, int(_LOOKING * unit)), pool.probability(), pool.wide
    for look in itertools.count():
        chosen = wide[random.permutation(len(wide))[: unit // 100]]
        if not len(chosen) or (edges := search.overlooked(chosen, proposal.centres)) is None:
            return not look
        shares = ndtr(-np.linalg.norm(edges, axis=1)) / total
        missed = proposal.mixture(counted.left).weights(edges) > _HEAVIEST * total
        if not (missed := missed & (shares > _WORTH_ADDING)).any():
            break
        proposal.add(1.03 * edges[missed], np.minimum(shares[missed], 1.0))
    return True


def _weighted(terms: Array) -> Estimate:
    """As for independent samples, which overstates the error of even ones."""
    total = float(terms.sum())
    found = skewed_mean_interval(terms / total * len(terms))
    return Estimate(*(min(total * x, 1.0) for x in (1.0, max(found.low, 0.0), found.high)))


def _bounded(value: float, plain: Estimate) -> Estimate:
    """From below by Markov's inequality, which holds whatever the weights."""
    return Estimate(value, min(max(TAIL * value, plain.low), value), max(plain.high, value))


def _regions(
    proposal: Proposal | None, failures: Array, shares: Array, edges: Array
) -> list[tuple[float, Array]]:
    failures, shares = np.vstack([failures, edges]), np.r_[shares, np.zeros(len(edges))]
    labels, radii = np.zeros(len(failures), int), np.linalg.norm(failures, axis=1)
    if proposal:
        apart = np.linalg.norm(proposal.centres[:, None] - proposal.centres, axis=2)
        labels = connected_components(apart < _ONE_REGION)[1][proposal.owners(failures)]
    regions = [
        (float(shares[inside].sum()), failures[inside][radii[inside].argmin()])
        for inside in labels == np.unique(labels)[:, None]
    ]
    return sorted((each for each in regions if each[0] >= _LEAST_SHARE), key=lambda each: -each[0])
