"""Estimates the probability of a rare failure by adaptive importance sampling.

1. Plain samples show whether failure is rare at all.
2. Samples of wider and wider spread find some failures.
3. A mixture of Gaussians is centred on the regions of those failures, and adapted in rounds.
4. A further search adds regions that the mixture would miss.
5. The rest of the budget goes to fresh samples from the mixture. The estimate uses only those, so
   the adaptation cannot bias it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc, ndtr, ndtri

from uqdesign.responses.rare._adaptation import Proposal, effective_sample_size
from uqdesign.responses.rare._centres import CentreSearch, Counted, Margins, fails, on_the_edge
from uqdesign.responses.rare._mixture import Gaussian, Mixture
from uqdesign.statistics import TAIL, Estimate, proportion_interval, skewed_mean_interval
from uqdesign.support import Array

# With fewer evaluations, the shares below leave some stages with hardly a sample.
LEAST_BUDGET = 200
# The spreads to explore at, in turn. Each reaches rarer failures than the one before.
_EXPLORING_SPREADS = (2.0, 3.0, 4.5, 7.0)
# This many of them are always used, since one alone may show only the nearest region.
_LEAST_SPREADS = 2
# Exploring stops once this many samples have failed, which is enough to find the centres from.
_ENOUGH_FAILURES = 50
# If those find nothing, these look again for a small pocket, which wide samples pass over.
_POCKET_SPREADS = (1.5, 2.5)
# The stages that prepare the mixture take shares of the budget, up to a budget of this size. They
# gain little from more, so the excess all goes to the final count.
_MOST_PREPARING_BUDGET = 25_000
# The share for plain samples, which need only tell a common failure from a rare one.
_PLAIN_SHARE = 0.04
# The share for each spread that is explored.
_SPREAD_SHARE = 0.08
# The most for the search for centres, whose slopes take an evaluation for each dimension.
_CENTRES_SHARE = 0.2
# The share for each round of adaptation.
_ROUND_SHARE = 0.06
# The rounds of adaptation. The centres start near the right places, so a few are enough.
_ROUNDS = 4
# The most for the search for overlooked regions, which usually ends after one look.
_OVERLOOKED_SHARE = 0.2
# Each look tries one failure for this many evaluations of the budget, so that many looks fit.
_BUDGET_PER_FAILURE_TRIED = 100
# One centre is traced to the edge for this many evaluations, since that serves only the report.
_BUDGET_PER_EDGE = 200
# An overlooked region with less of the probability is far within the error, and is not added.
_LEAST_ADDED_SHARE = 3e-3
# Its centre is its point on the edge, moved out by this factor to lie among the failures.
_PAST_THE_EDGE = 1.03
# If this share of the plain samples fails, failure is not rare, and the rest are plain too.
_COMMON_FAILURE_RATE = 0.25
# With a smaller effective sample size of failures, the estimate's own interval is not reliable.
_LEAST_EFFECTIVE_FAILURES = 20
# Nor is it if one failure has more than this share of the probability: its region is undersampled.
_MOST_SHARE_OF_ONE_FAILURE = 0.12
# Centres nearer than this, in normal scores, overlap and are reported as one region.
_SAME_REGION_DISTANCE = 2.0
# A region with less of the probability is too small to matter, and is not reported.
_LEAST_REPORTED_SHARE = 1e-3
# Where failures are few, searches also start from this many safe samples, with the least margins.
_SAFE_STARTS = 3
# In more dimensions, the nearest failure that was seen says little of the nearest that there is.
_MOST_DIMENSIONS_FOR_A_BALL = 20
# A presumed bound is at least this many times the estimate, which is not trusted where it is used.
_PRESUMED_SAFETY_FACTOR = 1e3
# No smaller bound is claimed, since one minus it could hardly be told from one.
_LEAST_PRESUMED = 1e-15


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
    """Each region's share of the probability and its likeliest failure, the largest first."""
    presumed: float
    """A bound that holds unless there is a pocket of failure, too small to have been hit."""


class _Pool:
    """All the random samples so far, as one draw from all their mixtures."""

    def __init__(self, margins: Counted, dimension: int, random: np.random.Generator) -> None:
        self._margins = margins
        self._random = random
        self._drawn = Mixture()
        self.scores = np.empty((0, dimension))
        self.margins = np.empty(0)
        self.explored_failures = self.scores
        """The failures that exploring met, before any samples were aimed at a region."""

    def add(self, mixture: Mixture, final: bool = False) -> tuple[Array, Array]:
        """Draw and evaluate the mixture's samples, and return their scores and margins.

        The `final` samples get the exact margins, and the others the graded ones.
        """
        scores = mixture.draw(self._random)
        margins = self._margins.exact(scores) if final else self._margins(scores)
        self.scores = np.vstack([self.scores, scores])
        self.margins = np.r_[self.margins, margins]
        self._drawn = self._drawn.joined(mixture)
        return scores, margins

    @property
    def failures(self) -> Array:
        return self.scores[fails(self.margins)]

    def probability(self) -> float:
        return float(self._drawn.weights(self.failures).sum())

    def shares(self) -> Array:
        """Return each failure's share of the probability, or nothing if all weights underflow."""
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
    counted = Counted(margins, graded, budget)
    # The stages before the final count each take a share of this.
    preparing = min(budget, _MOST_PREPARING_BUDGET)
    pool = _Pool(counted, dimension, random)

    def about_origin(spread: float, count: float) -> Mixture:
        return Mixture.of([Gaussian.round(np.zeros(dimension), spread)], [1], int(count))

    def explored(spreads: tuple[float, ...], count: float, least: int) -> Proposal | None:
        """Sample at `least` so many of the spreads, and adapt a proposal to what fails."""
        for used, spread in enumerate(spreads, 1):
            pool.add(about_origin(spread, count))
            if used >= least and len(pool.failures) >= _ENOUGH_FAILURES:
                break
        pool.explored_failures = pool.failures
        search = CentreSearch(counted, int(_CENTRES_SHARE * preparing))
        return _adapted(pool, search, known, preparing)

    _, plain_margins = pool.add(about_origin(1.0, _PLAIN_SHARE * preparing))
    plain_fails = fails(plain_margins)
    proposal = None
    if plain_fails.mean() < _COMMON_FAILURE_RATE:
        proposal = explored(_EXPLORING_SPREADS, _SPREAD_SHARE * preparing, least=_LEAST_SPREADS)
        reserved = (_CENTRES_SHARE + _ROUNDS * _ROUND_SHARE + _SPREAD_SHARE) * preparing
        spare = counted.left - reserved
        if proposal is None and spare > len(_POCKET_SPREADS) * _SPREAD_SHARE * preparing:
            proposal = explored(_POCKET_SPREADS, spare / len(_POCKET_SPREADS) / 2, least=1)

    if proposal is None:
        complete = True
        edges = np.empty((0, dimension))
        mixture = about_origin(1.0, counted.left)
    else:
        complete = _add_overlooked(proposal, pool, counted, preparing, random)
        edges = on_the_edge(counted, proposal.centres[: preparing // _BUDGET_PER_EDGE])
        mixture = proposal.mixture(counted.left)
    scores, final_margins = pool.add(mixture, final=True)
    weights = mixture.weights(scores)
    shares = pool.shares()

    if proposal is None:
        plain_fails = np.r_[plain_fails, fails(final_margins)]
        estimate = _plain_estimate(plain_fails)
        trusted = bool(plain_fails.any())
    else:
        terms = weights * fails(final_margins)
        trusted = (
            complete
            and effective_sample_size(terms) >= _LEAST_EFFECTIVE_FAILURES
            and shares.max() <= _MOST_SHARE_OF_ONE_FAILURE
        )
        if trusted:
            estimate = _weighted(terms)
        else:
            estimate = _bounded(float(terms.sum()), _plain_estimate(plain_fails))

    regions = _regions(proposal, pool.failures, shares, edges) if len(shares) else []
    all_failures = np.vstack([pool.failures, edges])
    presumed = _presumed(all_failures, estimate.value, int(_SPREAD_SHARE * preparing))
    return Failures(
        estimate, budget, trusted, scores, weights, final_margins, mixture, regions, presumed
    )


def _presumed(failures: Array, estimate: float, explored: int) -> float:
    """Return a bound on the probability, presuming that no small pocket of failure was missed.

    If there are failures, it is the probability outside the largest ball that holds none of them.
    If there are none, it is the probability behind the nearest plane that all `explored` samples
    at the widest spread could have missed.
    """
    if not len(failures):
        reach = _EXPLORING_SPREADS[-1] * ndtri(proportion_interval(0, explored).high)
        return max(float(ndtr(reach)), _LEAST_PRESUMED)
    dimension = failures.shape[1]
    if dimension > _MOST_DIMENSIONS_FOR_A_BALL:
        return 1.0
    outside = chdtrc(dimension, (failures**2).sum(axis=1).min())
    return min(max(float(outside), _PRESUMED_SAFETY_FACTOR * estimate, _LEAST_PRESUMED), 1.0)


def _adapted(
    pool: _Pool, search: CentreSearch, known: Array | None, preparing: int
) -> Proposal | None:
    """Return a proposal that is centred on the failures and adapted, or None if none is found."""
    failures = pool.failures if known is None else np.vstack([known, pool.failures])
    gaussians = search.from_failures(failures)
    if len(failures) < _ENOUGH_FAILURES:
        narrowest = np.argsort(np.where(fails(pool.margins), np.inf, pool.margins))
        gaussians += search.from_safe_points(pool.scores[narrowest[:_SAFE_STARTS]])
    if not gaussians:
        return None
    proposal = Proposal(gaussians)
    for k in range(_ROUNDS):
        pool.add(proposal.mixture(int(_ROUND_SHARE * preparing), final=False))
        shares = pool.shares()
        if len(shares):
            proposal.adapt(pool.failures, shares, prune=k > 0)
    return proposal if len(shares) else None


def _add_overlooked(
    proposal: Proposal, pool: _Pool, counted: Counted, preparing: int, random: np.random.Generator
) -> bool:
    """Add the regions that the proposal would miss, and return whether it now seems complete.

    It does not if the budget ran out while new regions were still turning up.
    """
    search = CentreSearch(counted, int(_OVERLOOKED_SHARE * preparing))
    total = pool.probability()
    failures = pool.explored_failures
    has_added = False
    while True:
        order = random.permutation(len(failures))
        chosen = failures[order[: preparing // _BUDGET_PER_FAILURE_TRIED]]
        edges = search.overlooked(chosen, proposal.centres) if len(chosen) else None
        if edges is None:
            return not has_added
        # To first order, a region is the half-space behind its point on the edge.
        shares = ndtr(-np.linalg.norm(edges, axis=1)) / total
        weights = proposal.mixture(counted.left).weights(edges)
        undersampled = weights > _MOST_SHARE_OF_ONE_FAILURE * total
        missed = undersampled & (shares > _LEAST_ADDED_SHARE)
        if not missed.any():
            return True
        proposal.add(_PAST_THE_EDGE * edges[missed], np.minimum(shares[missed], 1.0))
        has_added = True


def _plain_estimate(failed: Array) -> Estimate:
    return proportion_interval(int(failed.sum()), len(failed))


def _weighted(terms: Array) -> Estimate:
    """Return the sum of the weighted failures, with an interval that allows for their skewness.

    The samples are treated as independent, which overstates the error of Sobol points.
    """
    total = float(terms.sum())
    relative = skewed_mean_interval(terms / total * len(terms))
    low = total * max(relative.low, 0.0)
    high = total * relative.high
    return Estimate(min(total, 1.0), min(low, 1.0), min(high, 1.0))


def _bounded(value: float, plain: Estimate) -> Estimate:
    """Return an estimate that is not trusted, with an interval that holds whatever the weights.

    The upper end comes from the plain samples. The lower end comes from those, or from Markov's
    inequality: an unbiased estimate passes 1/p times the truth with a probability of at most p.
    """
    low = min(max(TAIL * value, plain.low), value)
    return Estimate(value, low, max(plain.high, value))


def _regions(
    proposal: Proposal | None, failures: Array, shares: Array, edges: Array
) -> list[tuple[float, Array]]:
    """Return each region's share of the probability and its likeliest failure, the largest first.

    The points on the `edges` have no share, but one of them may be the likeliest failure.
    """
    failures = np.vstack([failures, edges])
    shares = np.r_[shares, np.zeros(len(edges))]
    radii = np.linalg.norm(failures, axis=1)
    if proposal is None:
        labels = np.zeros(len(failures), int)
    else:
        distances = np.linalg.norm(proposal.centres[:, None] - proposal.centres, axis=2)
        _, region_of_centre = connected_components(distances < _SAME_REGION_DISTANCE)
        labels = region_of_centre[proposal.owners(failures)]

    regions = []
    for label in np.unique(labels):
        inside = labels == label
        share = float(shares[inside].sum())
        if share >= _LEAST_REPORTED_SHARE:
            likeliest = failures[inside][radii[inside].argmin()]
            regions.append((share, likeliest))
    return sorted(regions, key=lambda region: -region[0])
