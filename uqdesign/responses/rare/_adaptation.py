"""Fits a mixture to weighted failures, taking from them no more than they can tell."""

import math

import numpy as np
from scipy.special import log_ndtr, softmax

from uqdesign.responses.rare._mixture import Gaussian, Mixture
from uqdesign.support import Array

# Across a face, a bell is this much wider than its failures, and has at least this spread.
_WIDER, _NARROWEST = 1.25, 0.15
# It takes this share of its region's samples. A round bell beside it keeps the weights bounded.
_SHAPED = 0.65
# Weights are raised to these powers in turn, until they are worth so many failures. A failure
# counts for a bell that has this share of it.
_TEMPERING, _EVENED, _OWN = (1, 0.85, 0.7, 0.55, 0.4, 0.25), 30, 0.3
# In effective failures: enough for a spread and, for each dimension, for a shape.
_FOR_A_SPREAD, _FOR_A_SHAPE = 10, 12
# Shares of the probability: a lighter region is dropped, and a heavier failure starts one.
_LIGHT, _HEAVY = 5e-4, 0.1
# The least share of the samples for the bell that is fitted to all the failures together.
_OVERALL = 0.1
# Under one, this power of its probability gives a small region more than its share of samples:
# while adapting, and at last.
_EVENING = 0.35, 0.6
# In normal scores: nearer centres are merged.
_SAME = 0.6


class Proposal:
    """Where to sample: a bell for each region, and one over them all."""

    def __init__(self, bells: list[Gaussian]) -> None:
        self._bells, self._overall = bells, Gaussian.round(0 * bells[0].centre, 2.0)
        self._shares = softmax(log_ndtr(-np.linalg.norm(self.centres, axis=1)) / 4)
        self._overall_share = _OVERALL

    @property
    def centres(self) -> Array:
        return np.array([bell.centre for bell in self._bells])

    def mixture(self, count: int, last: bool = True) -> Mixture:
        evened = (1 - self._overall_share) * softmax(_EVENING[last] * np.log(self._shares))
        shares = np.outer([*evened, self._overall_share], [_SHAPED, 1 - _SHAPED]).ravel()
        bells = [each for bell in (*self._bells, self._overall) for each in (bell, _round(bell))]
        return Mixture.of(bells, shares, count)

    def owners(self, failures: Array) -> Array:
        """For each failure, the likeliest of the regions to have given it."""
        return (self._log_densities(failures)[:-1] + np.log(self._shares)[:, None]).argmax(axis=0)

    def adapt(self, failures: Array, weights: Array, prune: bool) -> None:
        """`weights` sum to one."""
        self._overall = _fitted(self._overall, failures, weights, np.ones(len(weights)))
        densities, shares = self._log_densities(failures), np.ones(len(self._bells) + 1)
        flattery = np.zeros(len(shares))
        for _ in range(12):
            owned = softmax(densities + (np.log(shares + 1e-300) - flattery)[:, None], axis=0)
            shares = owned @ weights
            # A bell suits the very failures that it was fitted to better than it will others.
            flattery = failures.shape[1] / np.maximum([worth(row) for row in owned * weights], 2.0)
        self._overall_share = float(np.clip(shares[-1], _OVERALL, 1 - _OVERALL))
        bells, masses = list[Gaussian](), list[Array]()
        for k in np.argsort(-shares[:-1]):
            bell = _fitted(self._bells[k], failures, weights, owned[k])
            if twins := [
                j for j, b in enumerate(bells) if math.dist(b.centre, bell.centre) < _SAME
            ]:
                masses[twins[0]] = masses[twins[0]] + owned[k]
                bells[twins[0]] = _fitted(bells[twins[0]], failures, weights, masses[twins[0]])
            elif shares[k] > _LIGHT or not (prune and bells):
                bells, masses = [*bells, bell], [*masses, owned[k]]
        heavy = weights > _HEAVY
        self._bells = bells + [Gaussian.round(failure) for failure in failures[heavy]]
        self._shares = np.maximum(np.r_[np.array(masses) @ weights, weights[heavy] / 4], _LIGHT)

    def add(self, centres: Array, shares: Array) -> None:
        self._bells += [Gaussian.round(centre) for centre in centres]
        self._shares = np.r_[self._shares, shares] / (1 + shares.sum())

    def _log_densities(self, failures: Array) -> Array:
        """A row a region, and then the overall bell's."""
        return np.array(
            [
                np.logaddexp(bell.log_density(failures), _round(bell).log_density(failures))
                for bell in (*self._bells, self._overall)
            ]
        )


def worth(weights: Array) -> float:
    """Kish's effective number of samples."""
    if not (total := weights.sum()) > 0:
        return 0.0
    return float(1 / ((weights / total) ** 2).sum())


def _round(bell: Gaussian) -> Gaussian:
    """Wide enough that its weights have a finite variance."""
    return bell._replace(spreads=np.maximum(bell.spreads, 0.75), rest=max(bell.rest, 1.0))


def _fitted(bell: Gaussian, failures: Array, all_weights: Array, owned: Array) -> Gaussian:
    """Moved and shaped by as much as is not noise. `owned` is its share of each failure."""
    for power in _TEMPERING:
        if worth(weights := owned * (owned > _OWN) * all_weights**power) >= _EVENED:
            break
    if (count := worth(weights)) < 3:
        return bell
    weights, size = weights / weights.sum(), len(bell.centre)
    mean = weights @ failures
    offsets = (failures - mean) * np.sqrt(weights * count / (count - 1))[:, None]
    # James and Stein's shrinkage, of the step aside.
    outward = bell.centre * (mean @ bell.centre) / max(bell.centre @ bell.centre, 1e-12)
    aside, noise = mean - outward, (offsets**2).sum() * (size - 1) / size / count
    centre = outward + aside * max(1 - noise / max(aside @ aside, 1e-12), 0.0)
    axes = bell.axes[bell.spreads != bell.rest]
    if count > _FOR_A_SHAPE * size * max(len(axes), 1) ** 0.5:
        axes = np.linalg.eigh(offsets.T @ offsets)[1].T
    elif not len(axes) or len(axes) == size:
        axes = Gaussian.round(centre).axes[:1]
    spreads = np.linalg.norm(offsets @ axes.T, axis=0)
    # By Marchenko and Pastur, chance alone would move a spread by this share.
    chance = 1.2 * math.sqrt(len(axes) / count)
    if others := size - len(axes):
        rest = math.sqrt(max((offsets**2).sum() - spreads @ spreads, 0.0) / others)
        rest = rest if abs(rest - 1) > 1.5 / math.sqrt(count * others) else 1.0
    else:
        common = 1.0, max(float(np.median(spreads)), _NARROWEST)
        rest = min(common, key=lambda s: (np.abs(spreads / s - 1) > chance).sum() + (s != 1) / 2)
    telling = np.abs(spreads / max(rest, _NARROWEST) - 1) > chance
    if count < _FOR_A_SPREAD:
        return bell._replace(centre=centre)
    spreads = np.r_[np.where(telling, spreads, rest), rest]
    spreads = np.where(spreads < 1, np.clip(_WIDER * spreads, _NARROWEST, 1.0), spreads)
    return Gaussian(centre, axes, spreads[:-1], float(spreads[-1]))
