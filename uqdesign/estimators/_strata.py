"""Places a few real runs by a surrogate's forecasts at many samples.

For each way to fail there is a stratum where the surrogate expects a failure, and one beside it
where it is in doubt. The last stratum is all the rest. Within each, the runs are drawn at random,
so the estimates hold however wrong the surrogate is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from uqdesign.support import Array

# The real runs of a validation, unless the user says.
PLACED_RUNS = 200
# In the surrogate's own errors: nearer than this to a limit, it is in doubt.
_DOUBT = 3.0
# Of the allowed probability: the doubtful stratum holds at least this much, and at most this much.
_DOUBTFUL = (0.5, 20.0)
# The share of the runs that goes to the rest, whatever the surrogate says.
_FOR_THE_REST = 0.4
# The same for as many runs as this, past which the others gain little.
_MOST_FOR_A_LIMIT = 300
# A stratum where failure is expected tells little more from more runs, so it gets this share.
_FOR_FAILURES = 0.3
# A stratum gets at most this share of its samples' effective number, so that drawing them without
# replacement keeps to their weights.
_MOST_DRAWN = 0.25
# No failure in n runs bounds its probability by this over n.
_UNSEEN = 3.7
# Of a stratum: what the runs must allow for besides, by the surrogate's own errors.
_SLIPPING = 0.1


class Strata(NamedTuple):
    """`masses` and `sizes` have an entry for each stratum, and `of_runs` one for each run."""

    runs: Array
    """Their positions among the samples."""
    of_runs: Array
    masses: Array
    sizes: Array
    """The effective number of samples, which says how well each mass is known."""
    zones: dict[int, Array]
    """For each way to fail, whether each stratum has any sample that could fail so."""

    @property
    def counts(self) -> Array:
        return np.bincount(self.of_runs, minlength=len(self.masses))

    @property
    def weights(self) -> Array:
        return (self.masses / self.counts)[self.of_runs]


def share_that_can_be_shown(runs: int, limits: int) -> float:
    """Of an allowed probability: how often a design may fail, and so many runs still pass it."""
    doubtful = (1 - _FOR_THE_REST) * (1 - _FOR_FAILURES) * runs / max(limits, 1)
    return 1 / (1 + _SLIPPING + min(2 * _UNSEEN / doubtful, 1.0))


def placed(
    safety: Mapping[int, Array],
    allowed: Mapping[int, float],
    weights: Array,
    runs: int,
    random: np.random.Generator,
) -> Strata:
    """`safety` and `allowed` are by way to fail. The rarest have the first claim on a sample."""
    strata = np.zeros(len(weights), int)
    members, wishes = {}, [0.0]
    for key in sorted((key for key in allowed if 0 < allowed[key] < 1), key=allowed.__getitem__):
        fails, doubtful = _zone(safety[key], weights, allowed[key])
        members[key] = fails | doubtful
        for part, share in ((fails, _FOR_FAILURES), (doubtful, 1 - _FOR_FAILURES)):
            part = part & (strata == 0)
            if part.any() and len(wishes) < (1 - _FOR_THE_REST) * runs:
                strata[part] = len(wishes)
                wishes.append(share * min(weights[part].sum() / allowed[key], 2.0))
    masses = np.bincount(strata, weights, len(wishes))
    sizes = masses**2 / np.maximum(np.bincount(strata, weights**2, len(wishes)), 1e-300)
    counts = _allotted(np.array(wishes), masses, sizes, runs, len(members))

    # The least of these keys are a draw by weight without replacement.
    keys = random.exponential(size=len(weights)) / weights
    chosen = []
    for stratum, count in enumerate(counts.tolist()):
        within = np.flatnonzero(strata == stratum)
        chosen += within[np.argsort(keys[within])[:count]].tolist()
    # In this order, any first few runs are spread over the strata.
    order = random.permutation(chosen)
    kept = np.flatnonzero(np.bincount(strata[order], minlength=len(wishes)))
    zones = {key: np.isin(kept, strata[member]) for key, member in members.items()}
    return Strata(order, np.searchsorted(kept, strata[order]), masses[kept], sizes[kept], zones)


def _zone(safety: Array, weights: Array, allowed: float) -> tuple[Array, Array]:
    order = np.argsort(safety, kind="stable")
    below = np.empty(len(weights))
    below[order] = np.cumsum(weights[order]) - weights[order]
    failing = weights[safety < 0].sum()
    in_doubt = max(weights[safety < _DOUBT].sum() - failing, failing)
    doubtful = np.clip(in_doubt, _DOUBTFUL[0] * allowed, _DOUBTFUL[1] * allowed)
    return safety < 0, (safety >= 0) & (below < failing + doubtful)


def _allotted(wishes: Array, masses: Array, sizes: Array, runs: int, limits: int) -> Array:
    """At least one for each stratum. A large one gets no fewer than plain sampling would give."""
    spare = min((1 - _FOR_THE_REST) * runs, _MOST_FOR_A_LIMIT * limits) - (len(wishes) - 1)
    wanted = np.maximum(
        max(spare, 0) * wishes / (wishes.sum() or 1.0), _FOR_THE_REST * runs * masses
    )
    counts = 1 + np.minimum(wanted, _MOST_DRAWN * sizes).astype(int) * (masses > 0)
    largest = int(masses.argmax())
    counts[masses == 0] = 0
    counts[largest] = 0
    counts[largest] = max(runs - counts.sum(), 1)
    return counts
