"""Points to search on that resolve rare failures, wherever those were last seen."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from uqdesign.responses import Failures, Gaussian, Mixture
from uqdesign.rules import Points, WideSobol
from uqdesign.support import Stream, generator
from uqdesign.uncertainty import Inputs


def focused(
    inputs: Inputs, count: int, each: int, found: Sequence[tuple[Failures, float]], seed: int
) -> Points:
    """So many ordinary points, and so many more for each failure.

    `found` has each failure as it was sampled, and the probability that it is to have.
    """
    origin = np.zeros(inputs.dimension)
    mixture = Mixture.of([Gaussian.round(origin, WideSobol.spread(len(origin)))], [1], count)
    for failures, allowed in found:
        seen, (bells, counts) = failures.estimate.value, failures.mixture
        further = float(ndtri(np.clip(seen, 1e-300, 0.5)) - ndtri(max(allowed, 1e-15)))
        moved = [_moved(bell, further) for bell in bells]
        mixture = mixture.joined(Mixture.of(moved, counts, each))
    weights = mixture.weights(scores := mixture.draw(generator(seed, Stream.RULE)))
    return Points(inputs.frame(inputs.from_scores(scores)), weights / weights.sum())


def _moved(bell: Gaussian, further: float) -> Gaussian:
    """Outwards, and no narrower than the inputs, since the design will move its edge."""
    radius = max(float(np.linalg.norm(bell.centre)), 1.0)
    centre = bell.centre * max(1 + further / radius, 0.0)
    return Gaussian(centre, bell.axes, np.maximum(bell.spreads, 1.0), max(bell.rest, 1.0))
