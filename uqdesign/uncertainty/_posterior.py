"""The distributions that one column of data leaves plausible.

Each starts from a fitted family, whose normal scores s would be standard normal if it were true.
They are instead given a location, a scale, a skew and a weight of tails, in the manner of Jones and
Pewsey: z = sinh(δ·asinh((s − μ)/σ) − ε) is standard normal. So the doubt reaches shapes that no
family on the list has, and every distribution has its density and its quantiles in closed form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtri, softmax

from uqdesign.support import Array
from uqdesign.uncertainty._fitting import Empirical, plain_fits
from uqdesign.uncertainty._inputs import FURTHEST_SCORE
from uqdesign.uncertainty._marginals import LogNormal, Marginal

# The prior's standard deviations of the skew ε and of log δ. That of μ and of log σ is flat.
_SHAPE_PRIOR = np.array([0.1, 0.06])
# The prior odds of the lognormal against each other family. For positive data it so has half.
_LOGNORMAL_ODDS = 3.0
# A family's quantiles are tabulated at so many scores.
_NODES = 641
# The posterior is sampled from this many proposals, of a Student t about its peak.
_PROPOSALS, _PROPOSAL_FREEDOM = 4096, 5
# More rows than this are grouped by their scores, which keeps the far ones apart.
_MOST_ROWS = 200
# The step of the differences that give the posterior's curvature.
_STEP = 1e-3


class _Family(NamedTuple):
    """A table of increasing values, and their normal scores."""

    values: Array
    scores: Array

    @classmethod
    def of(cls, marginal: Marginal, rows: int) -> "_Family":
        """Data cannot show where a distribution ends, so any end but zero is replaced by a tail."""
        scores = np.linspace(-FURTHEST_SCORE, FURTHEST_SCORE, _NODES)
        values = marginal.from_scores(scores)
        for end, side in zip(marginal.support, (-1, 1), strict=True):
            if np.isfinite(end) and end:
                last = side * ndtri(rows / (rows + 1))
                inner, outer = marginal.from_scores(np.array([last - side / 10, last]))
                tail = outer + 10 * (outer - inner) * np.abs(scores - last)
                values = np.where(side * (scores - last) > 0, tail, values)
        kept = np.isfinite(values) & (np.diff(values, prepend=-np.inf) > 0)
        return cls(values[kept], scores[kept])

    def scored(self, values: Array) -> tuple[Array, Array]:
        """The scores of these values, and the logarithm of their slope there."""
        slopes = np.log(np.diff(self.scores) / np.diff(self.values))
        segments = (np.searchsorted(self.values, values) - 1).clip(0, len(slopes) - 1)
        inside = (self.values[0] <= values) & (values <= self.values[-1])
        scores = np.interp(values, self.values, self.scores)
        return scores, np.where(inside, slopes[segments], -np.inf)


class MarginalDraws:
    """Draws from the posterior of one parameter's distribution.

    Densities are those of a coordinate. That is the parameter itself or, where the data keep their
    own quantiles and so may have point masses, its normal score.
    """

    def __init__(
        self, data: Array, fit: Marginal, rows: float, draws: int, random: np.random.Generator
    ) -> None:
        """`rows` is how many independent ones the data are worth."""
        self._fit = fit
        fits = [fit]
        if isinstance(fit, Empirical):
            ends = np.array([-FURTHEST_SCORE, FURTHEST_SCORE])
            self._families = [_Family(ends, ends)]
            data = ndtri((np.arange(len(data)) + 0.5) / len(data))
        else:
            fits += [each for each in plain_fits(data) if repr(each) != repr(fit)]
            self._families = [_Family.of(each, len(data)) for each in fits]
        proposed = [_proposals(family, data, rows, random) for family in self._families]
        shapes, log_weights = (np.concatenate(each) for each in zip(*proposed, strict=True))
        odds = [_LOGNORMAL_ODDS if isinstance(each, LogNormal) else 1.0 for each in fits]
        log_weights += np.repeat(np.log(odds), _PROPOSALS)
        # Taken evenly in the order of their scales, a few draws stand for the posterior well.
        order = np.argsort(shapes[:, 1])
        levels = (np.arange(draws) + 0.5) / draws
        chosen = order[np.searchsorted(np.cumsum(softmax(log_weights)[order]), levels)]
        chosen = random.permutation(chosen)
        self._shapes = np.r_[np.zeros((1, 4)), shapes[chosen]]
        """A row a distribution, beginning with the fit."""
        self._family_of = np.r_[0, chosen // _PROPOSALS]

    def coordinates(self, scores: Array, draws: Array) -> Array:
        """That of each normal score, under the distribution with that number."""
        mean, log_scale, skew, log_tails = self._shapes[draws].T
        own = mean + np.exp(log_scale) * np.sinh((np.arcsinh(scores) + skew) / np.exp(log_tails))
        by_family = [np.interp(own, family.scores, family.values) for family in self._families]
        return np.choose(self._family_of[draws], by_family)

    def values(self, coordinates: Array) -> Array:
        is_score = isinstance(self._fit, Empirical)
        return self._fit.from_scores(coordinates) if is_score else coordinates

    def scored(self, coordinates: Array) -> tuple[Array, Array]:
        """By distribution and coordinate: the normal score, and the logarithm of its slope."""
        by_family = np.array([family.scored(coordinates) for family in self._families])
        own, log_slopes = by_family[self._family_of].swapaxes(0, 1)
        scores, log_stretches = _standardised(own, self._shapes)
        return scores, log_slopes + log_stretches


def _standardised(scores: Array, shapes: Array) -> tuple[Array, Array]:
    """A row for each shape: z, and the logarithm of its slope."""
    mean, log_scale, skew, log_tails = shapes.T[:, :, None]
    u = (scores - mean) * np.exp(-log_scale)
    z = np.sinh(np.exp(log_tails) * np.arcsinh(u) - skew)
    return z, log_tails - log_scale + np.log((1 + z * z) / (1 + u * u)) / 2


def _proposals(
    family: _Family, data: Array, rows: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """Shapes, and the logarithms of weights that sum to the family's evidence."""
    scores, log_slopes = family.scored(data)
    if not np.isfinite(log_slopes).all():
        # Its table does not reach every row. That rules it out, unless it does the others too.
        log_slopes = np.nan_to_num(log_slopes, neginf=-(FURTHEST_SCORE**2))
    scores, shares = _grouped(scores)

    def log_posterior(shapes: Array) -> Array:
        z, log_stretches = _standardised(scores, np.atleast_2d(shapes))
        prior = -((np.atleast_2d(shapes)[:, 2:] / _SHAPE_PRIOR) ** 2).sum(axis=1) / 2
        return rows * ((log_stretches - z * z / 2) @ shares + log_slopes.mean()) + prior

    with np.errstate(all="ignore"):
        peak = optimize.minimize(lambda shape: -log_posterior(shape)[0] / rows, np.zeros(4)).x
        steps = _STEP * np.eye(4)
        corners: Sequence[Array] = [
            a * b * log_posterior((peak + a * steps[:, None] + b * steps).reshape(-1, 4))
            for a in (-1, 1)
            for b in (-1, 1)
        ]
        curvature = -np.sum(corners, axis=0).reshape(4, 4) / (2 * _STEP) ** 2
        sizes, axes = np.linalg.eigh(curvature)
        spread = axes / np.maximum(sizes, 1.0) @ axes.T
        proposal = stats.multivariate_t(peak, spread, df=_PROPOSAL_FREEDOM, seed=random)
        shapes = proposal.rvs(_PROPOSALS)
        log_weights = np.nan_to_num(log_posterior(shapes), nan=-np.inf) - proposal.logpdf(shapes)
    return shapes, log_weights


def _grouped(scores: Array) -> tuple[Array, Array]:
    """Scores that stand for these, and the share of each."""
    if len(scores) <= _MOST_ROWS:
        return scores, np.full(len(scores), 1 / len(scores))
    bins = np.digitize(scores, np.linspace(scores.min(), scores.max(), _MOST_ROWS))
    counts = np.bincount(bins)
    filled = counts > 0
    return np.bincount(bins, scores)[filled] / counts[filled], counts[filled] / len(scores)
