"""Descends from one position to a local optimum, with any whole numbers relaxed or held.

It follows the slopes that the operating multipliers give. Where operation has integers, or a solver
of the user's, there are none, and COBYQA models the figures from trials alone.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from uqdesign.methods.smoothed._landscape import Landscape
from uqdesign.methods.smoothed._position import Position
from uqdesign.methods.smoothed._sqp import MOST_TRIALS, Sqp
from uqdesign.methods.smoothed._trial import HOLDS, Trial
from uqdesign.support import Array, OutOfTimeError, overtime

# In the coordinates: how far the first step may go from a poor start.
FAR = 0.25
# The same from the optimum of a problem much like this one.
NEAR = 0.02
# COBYQA's last radius, as a share of its first.
_LAST_RADIUS = 0.01
# It usually converges in some tens of trials for each variable.
_TRIALS_A_VARIABLE = 60


class Found(NamedTuple):
    landscape: Landscape
    x: Array
    cut_short: bool = False
    notes: tuple[str, ...] = ()
    """On the limits of its own that the search reached."""

    @property
    def trial(self) -> Trial:
        return self.landscape.at(self.x)

    @property
    def position(self) -> Position:
        return self.landscape.coordinates.decoded(self.x)


def descended(landscape: Landscape, radius: float) -> Found:
    """The cheapest trial that meets the limits or, if none does, the nearest to that."""
    start = landscape.coordinates.start
    # With no trial at all, there would be nothing to return.
    with overtime():
        has_slopes = landscape.at(start).operated.relaxed.has_slopes
    found = Found(landscape, start)
    try:
        if len(start):
            found = (_by_slopes if has_slopes else _by_trials)(landscape, radius)
    except OutOfTimeError:
        found = Found(landscape, landscape.best_seen(mendable=True), cut_short=True)
    if found.trial.breaks_design_constraints:
        # The optimisers trade every constraint against the others, but these ones are hard.
        with contextlib.suppress(OutOfTimeError), overtime():
            landscape.at(landscape.coordinates.projected(found.x))
            found = found._replace(x=landscape.best_seen())
    landscape.forget_all_but(found.x)
    return found


def _by_trials(landscape: Landscape, radius: float) -> Found:
    coordinates = landscape.coordinates
    level = landscape.at(coordinates.start).objective
    most_trials = _TRIALS_A_VARIABLE * (len(coordinates.start) + 1)
    end = minimize(
        lambda x: (landscape.at(x).objective - level) / coordinates.cost_unit,
        coordinates.start,
        method="COBYQA",
        bounds=coordinates.bounds,
        constraints=NonlinearConstraint(lambda x: landscape.at(x).slack, 0, np.inf),
        options={
            "initial_tr_radius": radius,
            "final_tr_radius": _LAST_RADIUS * radius,
            "feasibility_tol": HOLDS / 10,
            "maxfev": most_trials,
        },
    )
    x = end.x if landscape.at(end.x).meets_roughly else landscape.best_seen(mendable=True)
    notes = () if end.nfev < most_trials else (_stopped_after(most_trials),)
    return Found(landscape, x, notes=notes)


def _by_slopes(landscape: Landscape, radius: float) -> Found:
    has_converged = Sqp(landscape, radius).converge()
    notes = () if has_converged else (_stopped_after(MOST_TRIALS),)
    return Found(landscape, landscape.best_seen(mendable=True), notes=notes)


def _stopped_after(trials: int) -> str:
    return f"The search stopped after {trials:,} trials, before it converged."
