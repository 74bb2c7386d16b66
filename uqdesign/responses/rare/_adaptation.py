"""Fits a mixture of Gaussians to weighted failures, as the cross-entropy method does.

There are often few failures, so a centre or a spread changes only by more than its sampling noise.
"""

import math

import numpy as np
from scipy.special import log_ndtr, softmax

from uqdesign.responses.rare._mixture import Gaussian, Mixture
from uqdesign.support import Array

# Where failures have a spread under one, a Gaussian is this much wider, to cover their tails.
_WIDENING = 1.25
# No Gaussian has a smaller spread, since a failure just outside it would get a huge weight.
_NARROWEST_SPREAD = 0.15
# A region's fitted Gaussian takes this share of its samples. A wider, defensive one takes the rest.
_FITTED_SHARE = 0.65
# The least spread of a defensive Gaussian. Above √½, its weights have a finite variance.
_DEFENSIVE_SPREAD = 0.75
# Uneven weights are tempered by these powers in turn, so that a few failures do not set the fit.
_TEMPERING_POWERS = (1, 0.85, 0.7, 0.55, 0.4, 0.25)
# Tempering biases the fit, so it stops as soon as the effective sample size reaches this.
_TEMPERED_SAMPLE_SIZE = 30
# A Gaussian is fitted only to failures for which its responsibility is above this, not to strays.
_LEAST_RESPONSIBILITY = 0.3
# With a smaller effective sample size, the noise of a mean is unknown, and a Gaussian stays put.
_SAMPLE_SIZE_FOR_CENTRE = 3
# With a smaller one than this, spreads are too noisy, and only the centre moves.
_SAMPLE_SIZE_FOR_SPREADS = 10
# New axes need a full covariance matrix, and so at least this much for each dimension.
_SAMPLE_SIZE_FOR_AXES = 12
# The spread along an axis is kept if it stands out by this many times its sampling noise.
_AXIS_SIGNIFICANCE = 1.2
# So is the pooled spread of the other directions, where an error would multiply over all of them.
_REST_SIGNIFICANCE = 1.5
# A region with less of the failure probability does not affect the estimate, and is dropped.
_LEAST_REGION_SHARE = 5e-4
# One failure with more of the probability shows a region that is missed, and gets a Gaussian.
_HEAVY_FAILURE_SHARE = 0.1
# The least share of the samples for the overall Gaussian, which covers what the regions miss.
_LEAST_OVERALL_SHARE = 0.1
# Until it is fitted, the overall Gaussian lies about the origin with this spread.
_FIRST_OVERALL_SPREAD = 2.0
# While adapting, a region's samples go by this power of its probability, so small ones are learnt.
_ALLOCATION_POWER_ADAPTING = 0.35
# For the final count the power is nearer one, since large regions carry most of the error.
_ALLOCATION_POWER_FINAL = 0.6
# Centres that are nearer than this, in normal scores, sample the same points and are merged.
_MERGING_DISTANCE = 0.6
# Steps of expectation–maximisation for the regions' shares, which need only be rough.
_EM_STEPS = 12


class Proposal:
    """The density to sample from: a Gaussian for each region of failure, and one over them all."""

    def __init__(self, gaussians: list[Gaussian]) -> None:
        self._gaussians = gaussians
        self._overall = Gaussian.round(0 * gaussians[0].centre, _FIRST_OVERALL_SPREAD)
        # The first shares are a fourth root of each region's first-order probability, since that
        # estimate is rough.
        self._shares = softmax(log_ndtr(-np.linalg.norm(self.centres, axis=1)) / 4)
        self._overall_share = _LEAST_OVERALL_SHARE

    @property
    def centres(self) -> Array:
        return np.array([gaussian.centre for gaussian in self._gaussians])

    def mixture(self, count: int, final: bool = True) -> Mixture:
        """Return a mixture of `count` samples, from each Gaussian and its defensive companion."""
        power = _ALLOCATION_POWER_FINAL if final else _ALLOCATION_POWER_ADAPTING
        region_shares = (1 - self._overall_share) * softmax(power * np.log(self._shares))
        gaussians = []
        shares = []
        for gaussian, share in zip(
            [*self._gaussians, self._overall], [*region_shares, self._overall_share], strict=True
        ):
            gaussians += [gaussian, _defensive(gaussian)]
            shares += [share * _FITTED_SHARE, share * (1 - _FITTED_SHARE)]
        return Mixture.of(gaussians, shares, count)

    def owners(self, failures: Array) -> Array:
        """Return, for each failure, the position of the region that most likely gave it."""
        return (self._log_densities(failures)[:-1] + np.log(self._shares)[:, None]).argmax(axis=0)

    def adapt(self, failures: Array, weights: Array, prune: bool) -> None:
        """Fit each Gaussian again to its share of the failures, whose `weights` sum to one.

        Regions that have come together are merged. With `prune`, negligible ones are dropped.
        """
        self._overall = _fitted(self._overall, failures, weights, np.ones(len(weights)))
        responsibilities, shares = self._responsibilities(failures, weights)
        self._overall_share = float(
            np.clip(shares[-1], _LEAST_OVERALL_SHARE, 1 - _LEAST_OVERALL_SHARE)
        )

        kept: list[Gaussian] = []
        owned: list[Array] = []
        for k in np.argsort(-shares[:-1]):
            gaussian = _fitted(self._gaussians[k], failures, weights, responsibilities[k])
            twin = _first_near(kept, gaussian.centre)
            if twin is not None:
                owned[twin] = owned[twin] + responsibilities[k]
                kept[twin] = _fitted(kept[twin], failures, weights, owned[twin])
            elif shares[k] > _LEAST_REGION_SHARE or not prune or not kept:
                kept.append(gaussian)
                owned.append(responsibilities[k])

        # A heavy failure overstates its region, which therefore starts with a quarter of its
        # weight.
        heavy = weights > _HEAVY_FAILURE_SHARE
        self._gaussians = kept + [Gaussian.round(failure) for failure in failures[heavy]]
        new_shares = np.r_[np.array(owned) @ weights, weights[heavy] / 4]
        self._shares = np.maximum(new_shares, _LEAST_REGION_SHARE)

    def add(self, centres: Array, shares: Array) -> None:
        """Add regions. Their `shares` are relative to the probability of all the known ones."""
        self._gaussians += [Gaussian.round(centre) for centre in centres]
        self._shares = np.r_[self._shares, shares] / (1 + shares.sum())

    def _responsibilities(self, failures: Array, weights: Array) -> tuple[Array, Array]:
        """Return each Gaussian's share of each failure, and its share of the whole probability.

        The method is expectation–maximisation of the shares. The overall Gaussian comes last.
        """
        log_densities = self._log_densities(failures)
        shares = np.ones(len(self._gaussians) + 1)
        optimism = np.zeros(len(shares))
        for _ in range(_EM_STEPS):
            log_priors = np.log(shares + 1e-300) - optimism
            responsibilities = softmax(log_densities + log_priors[:, None], axis=0)
            shares = responsibilities @ weights
            # A Gaussian suits the failures that it was fitted to better than it will suit others.
            # As in Akaike's criterion, it is charged its dimension over its sample size.
            sizes = [effective_sample_size(row) for row in responsibilities * weights]
            optimism = failures.shape[1] / np.maximum(sizes, 2.0)
        return responsibilities, shares

    def _log_densities(self, failures: Array) -> Array:
        """Return a row for each Gaussian with its defensive companion. The overall one is last."""
        rows = []
        for gaussian in [*self._gaussians, self._overall]:
            fitted = gaussian.log_density(failures)
            defensive = _defensive(gaussian).log_density(failures)
            rows.append(np.logaddexp(fitted, defensive))
        return np.array(rows)


def effective_sample_size(weights: Array) -> float:
    """Return Kish's effective sample size, or zero if there is no weight at all."""
    total = weights.sum()
    if not total > 0:
        return 0.0
    return float(1 / ((weights / total) ** 2).sum())


def _first_near(gaussians: list[Gaussian], centre: Array) -> int | None:
    """Return the position of the first Gaussian that is near enough to merge with this centre."""
    for k, gaussian in enumerate(gaussians):
        if math.dist(gaussian.centre, centre) < _MERGING_DISTANCE:
            return k
    return None


def _defensive(gaussian: Gaussian) -> Gaussian:
    """Return the Gaussian, made wide enough that its weights have a finite variance."""
    spreads = np.maximum(gaussian.spreads, _DEFENSIVE_SPREAD)
    return gaussian._replace(spreads=spreads, rest=max(gaussian.rest, 1.0))


def _fitted(gaussian: Gaussian, failures: Array, all_weights: Array, owned: Array) -> Gaussian:
    """Return the Gaussian moved and shaped to match the weighted moments of its failures.

    `owned` is its responsibility for each failure. The smaller their effective sample size, the
    less is changed: first the axes stay as they are, then the spreads, and then the centre.
    """
    is_its_own = owned > _LEAST_RESPONSIBILITY
    for power in _TEMPERING_POWERS:
        weights = owned * is_its_own * all_weights**power
        sample_size = effective_sample_size(weights)
        if sample_size >= _TEMPERED_SAMPLE_SIZE:
            break
    if sample_size < _SAMPLE_SIZE_FOR_CENTRE:
        return gaussian

    weights = weights / weights.sum()
    mean = weights @ failures
    # They are scaled so that offsets.T @ offsets is the unbiased covariance matrix.
    offsets = (failures - mean) * np.sqrt(weights * sample_size / (sample_size - 1))[:, None]
    centre = _shrunk_centre(gaussian.centre, mean, offsets, sample_size)
    if sample_size < _SAMPLE_SIZE_FOR_SPREADS:
        return gaussian._replace(centre=centre)

    dimension = len(centre)
    axes = gaussian.axes[gaussian.spreads != gaussian.rest]
    if sample_size > _SAMPLE_SIZE_FOR_AXES * dimension * max(len(axes), 1) ** 0.5:
        _, principal_axes = np.linalg.eigh(offsets.T @ offsets)
        axes = principal_axes.T
    elif not len(axes) or len(axes) == dimension:
        # Only the direction from the origin is known to matter.
        axes = Gaussian.round(centre).axes[:1]
    spreads, rest = _significant_spreads(offsets, axes, sample_size)
    return Gaussian(centre, axes, _widened(spreads), float(_widened(rest)))


def _shrunk_centre(centre: Array, mean: Array, offsets: Array, sample_size: float) -> Array:
    """Return the new centre, by James–Stein shrinkage of the step from `centre` to `mean`.

    The part of the step along the line from the origin is taken in full. The sideways part has
    the noise of every other dimension, and is shrunk.
    """
    dimension = len(centre)
    outward = centre * (mean @ centre) / max(centre @ centre, 1e-12)
    sideways = mean - outward
    noise = (offsets**2).sum() * (dimension - 1) / dimension / sample_size
    return outward + sideways * max(1 - noise / max(sideways @ sideways, 1e-12), 0.0)


def _significant_spreads(offsets: Array, axes: Array, sample_size: float) -> tuple[Array, float]:
    """Return the spread along each axis, and the common spread of all other directions.

    An axis whose spread differs from the common one only by noise takes the common one.
    """
    spreads = np.linalg.norm(offsets @ axes.T, axis=0)
    # By the Marchenko–Pastur law, chance alone would move a spread by about this share.
    noise = _AXIS_SIGNIFICANCE * math.sqrt(len(axes) / sample_size)

    def stand_out_from(common: float) -> Array:
        return np.abs(spreads / common - 1) > noise

    others = offsets.shape[1] - len(axes)
    if others:
        rest = math.sqrt(max((offsets**2).sum() - spreads @ spreads, 0.0) / others)
        differs_from_one = abs(rest - 1) > _REST_SIGNIFICANCE / math.sqrt(sample_size * others)
        if not differs_from_one:
            rest = 1.0
    else:
        # The axes span every direction. The common spread is one, unless more fit their median.
        median = max(float(np.median(spreads)), _NARROWEST_SPREAD)
        rest = median if stand_out_from(median).sum() < stand_out_from(1.0).sum() else 1.0
    significant = stand_out_from(max(rest, _NARROWEST_SPREAD))
    return np.where(significant, spreads, rest), rest


def _widened(spreads: Array | float) -> Array:
    """Return the spreads, with a margin of safety on those that are under one."""
    return np.where(spreads < 1, np.clip(_WIDENING * spreads, _NARROWEST_SPREAD, 1.0), spreads)
