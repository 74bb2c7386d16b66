"""Points to search on that resolve rare failures, wherever those were last seen."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria import LEAST_PROBABILITY
from uqdesign.responses import Failures, Gaussian, Mixture
from uqdesign.rules import Points, WideSobol
from uqdesign.support import Stream, generator
from uqdesign.uncertainty import Inputs


def importance_points(
    inputs: Inputs, ordinary: int, each: int, found: Sequence[tuple[Failures, float]], seed: int
) -> Points:
    """So many ordinary points, and so many more for each failure.

    `found` has each failure as it was sampled, and the probability that it is to have.
    """
    wide = Gaussian.round(np.zeros(inputs.dimension), WideSobol.spread(inputs.dimension))
    mixture = Mixture.of([wide], [1], ordinary)
    for failures, allowed in found:
        seen = np.clip(failures.estimate.value, 1e-300, 0.5)
        further = float(ndtri(seen) - ndtri(max(allowed, LEAST_PROBABILITY)))
        gaussians, counts = failures.mixture
        moved = [_moved(gaussian, further) for gaussian in gaussians]
        mixture = mixture.joined(Mixture.of(moved, counts, each))
    scores = mixture.draw(generator(seed, Stream.RULE))
    weights = mixture.weights(scores)
    return Points(inputs.frame(inputs.from_scores(scores)), weights / weights.sum())


def _moved(gaussian: Gaussian, further: float) -> Gaussian:
    """Outwards, and no narrower than the inputs, since the design will move its edge."""
    radius = max(float(np.linalg.norm(gaussian.centre)), 1.0)
    centre = gaussian.centre * max(1 + further / radius, 0.0)
    spreads = np.maximum(gaussian.spreads, 1.0)
    return Gaussian(centre, gaussian.axes, spreads, max(gaussian.rest, 1.0))
