"""Sequential quadratic programming in a trust region, with Fletcher and Leyffer's filter.

Each trial operates thousands of points, so none may be wasted. scipy's SLSQP takes five times as
many: along a curved limit, its line search cuts most steps to a tenth.
"""

import numpy as np

from uqdesign.methods.smoothed._landscape import NO_GAIN, Landscape
from uqdesign.methods.smoothed._subproblem import Step, quadratic_step
from uqdesign.methods.smoothed._tangents import Cuts, Tangents
from uqdesign.methods.smoothed._trial import HOLDS, HOLDS_EXACTLY, Trial
from uqdesign.support import Array

# It takes about ten trials, however many variables there are, and several times that on kinks.
MOST_TRIALS = 120
# In the coordinates: a shorter step changes nothing.
_SHORTEST = 1e-8
# If a step as short as this is refused, the search is on a kink, and ends.
_SHORTEST_REFUSED = 1e-4
# Outside the limits, a step gains if it leaves a violation that is less by this share.
_LEAST_PROGRESS = 0.01
# A step for the sake of the cost must bring this share of what the model promised.
_SUFFICIENT = 0.1
# After a step that is refused, the radius is this share of it.
_SHRINKAGE = 0.3
# A step beyond this share of the radius was stopped by it.
_AT_THE_EDGE = 0.99
# In normal scores: a step may lead this far outside a limit on a probability, to save cost.
_FAR_OUTSIDE = 1.0
# A constraint on the design is hard, so a violation of one weighs this many times as much.
_HARD = 1e3
# A smaller violation counts as none.
_NEGLIGIBLE = HOLDS_EXACTLY / 10
# A correction keeps the slopes of the step's start, so a long step needs several.
_MOST_CORRECTIONS = 20
# Powell's damping: an update leaves at least this share of the curvature along its step.
_DAMPING = 0.2
# Of the first curvature: the range that is kept to, so that the model has a sound optimum.
_CURVATURES = (1e-4, 1e5)
# Of the cost's unit: the first step is taken for a gain as small as this.
_FIRST_GAIN = 1e-8
# In the coordinates: a hidden slack that was last seen further off than this is looked at again.
_STALE = 1e-3


class Sqp:
    def __init__(self, landscape: Landscape, radius: float) -> None:
        self._landscape = landscape
        trial = landscape.at(landscape.coordinates.start)
        self._weights = np.repeat([1, _HARD], [len(trial.figures.slack), len(trial.design_slack)])
        self._on_the_design = np.arange(len(trial.figures.slack), len(trial.slack))
        """The positions of the slacks of the constraints on the design alone."""
        self._cost_at_last_look = np.inf
        self._last_way_back = np.inf
        self._least_cost = np.inf
        """Of a feasible iterate."""
        self._begin_at(landscape.coordinates.start, radius)

    def converge(self) -> bool:
        """Whether it does so in time. The landscape keeps the best trial."""
        for _ in range(MOST_TRIALS):
            step = self._step(self._cuts)
            if self._is_worth_trying(step.change):
                self._try(self._corrected(step))
            elif not (self._drops_old_tangents() or self._turns_back() or self._looks_again()):
                return True
        return False

    def _begin_at(self, x: Array, radius: float) -> None:
        self._x = x
        self._radius = radius
        self._is_fresh = True
        self._filter: list[tuple[float, float]] = []
        """Pairs of a violation and a cost, one of which each new iterate must beat."""
        self._tangents = Tangents(len(self._weights))
        self._linearise(x)
        # A cost that goes by powers of the design curves about as much as it slopes.
        self._first_curvature = float(np.clip(np.median(np.abs(self._gradient)), 1 / len(x), 1))
        self._hessian = self._first_curvature * np.eye(len(x))

    def _step(self, cuts: Cuts) -> Step:
        bounds = self._landscape.coordinates.bounds.T - self._x
        box = np.clip(bounds, -self._radius, self._radius)
        return quadratic_step(self._gradient, self._hessian, cuts, box, self._weights)

    def _corrected(self, step: Step) -> Step:
        """Second-order corrections, which bring a step back to a curved constraint on the design.

        Those constraints are hard, so without this only very short steps would be accepted. They
        are also cheap to evaluate, so it takes no trial.
        """
        count, cuts = len(self._weights), self._cuts
        slack = self._slack_after(step)
        for _ in range(_MOST_CORRECTIONS):
            predicted = cuts.predicted(step.change, count)
            if self._violation(slack) <= self._violation(predicted) + _NEGLIGIBLE:
                break
            errors = np.zeros(count)
            errors[self._on_the_design] = (
                slack[self._on_the_design] - predicted[self._on_the_design]
            )
            cuts = cuts.shifted(errors)
            corrected = self._step(cuts)
            corrected_slack = self._slack_after(corrected)
            if self._violation(corrected_slack) >= self._violation(slack):
                break
            step, slack = corrected, corrected_slack
        return step

    def _slack_after(self, step: Step) -> Array:
        """It is exact in the constraints on the design, and predicted in the rest."""
        slack = self._cuts.predicted(step.change, len(self._weights))
        slack[self._on_the_design] = self._landscape.design_slack_at(self._x + step.change)
        return slack

    def _is_worth_trying(self, change: Array) -> bool:
        if np.abs(change).max() < _SHORTEST:
            return False
        trial = self._landscape.at(self._x)
        if not trial.is_feasible or self._is_fresh:
            left = self._violation(self._cuts.predicted(change, len(self._weights)))
            # Within a small radius, a share of what it allows is all that can be asked.
            asked = _LEAST_PROGRESS * min(self._radius, 1.0)
            if left < (1 - asked) * self._violation(trial.slack):
                return True
        # Back-off's last corrections save next to nothing, and must still be followed.
        return self._promised(change) > (_FIRST_GAIN if self._is_fresh else NO_GAIN)

    def _try(self, step: Step) -> None:
        landscape = self._landscape
        x = np.clip(self._x + step.change, *landscape.coordinates.bounds.T)
        old, new = landscape.at(self._x), landscape.at(x)
        promised = self._promised(step.change)
        here = self._violation(old.slack), self._cost(old)
        there = self._violation(new.slack), self._cost(new)
        is_accepted = all(_beats(there, entry) for entry in [*self._filter, here])
        is_accepted &= there[0] <= here[0] or new.scores_outside < _FAR_OUTSIDE
        if promised > 0 and old.meets_roughly:
            is_accepted &= here[1] - there[1] >= _SUFFICIENT * promised
        elif is_accepted and here[0]:
            self._filter.append(here)
        length = float(np.abs(step.change).max())
        self._is_fresh = False
        if not is_accepted:
            is_first_sight = np.setdiff1d(np.flatnonzero(new.slack < 0), self._cuts.owners).size > 0
            if not is_first_sight:
                self._radius = _SHRINKAGE * length if length > _SHORTEST_REFUSED else 0.0
            self._linearise(x)
            return
        has_come_round = new.is_feasible and not old.is_feasible and there[1] >= self._least_cost
        if new.is_feasible:
            self._least_cost = min(self._least_cost, there[1])
        if has_come_round or self._has_misled(step, old, new):
            self._radius = length / 2
        elif length > _AT_THE_EDGE * self._radius:
            self._radius *= 2
        if not step.multipliers[old.is_hidden | new.is_hidden].any():
            self._learn_curvature(x, step.multipliers)
        self._x = x
        self._linearise(x)
        landscape.forget_all_but(x)

    def _has_misled(self, step: Step, old: Trial, new: Trial) -> bool:
        """Whether the Lagrangian has risen by more than the model said that it would fall.

        The filter lets such steps pass, and on a kink they could go on for ever.
        """
        curvature = step.change @ self._hessian @ step.change / 2
        gained = np.where(old.is_hidden | new.is_hidden, 0.0, new.slack - old.slack)
        rise = self._cost(new) - self._cost(old) - step.multipliers @ gained
        return bool(step.multipliers.any() and rise > max(curvature, NO_GAIN))

    def _linearise(self, tried: Array) -> None:
        """About the iterate, with the tangents at what was just tried."""
        landscape = self._landscape
        self._tangents.add(tried, landscape.at(tried), landscape.slopes_at(tried).slack)
        # Corrections follow the curve of a constraint on the design, so old tangents only hinder.
        self._tangents.forget(self._on_the_design)
        self._tangents.add(self._x, landscape.at(self._x), landscape.slopes_at(self._x).slack)
        self._cuts = self._tangents.cuts_at(self._x, landscape.at(self._x))
        self._gradient = landscape.slopes_at(self._x).objective / landscape.coordinates.cost_unit

    def _learn_curvature(self, x: Array, multipliers: Array) -> None:
        """The damped BFGS update, from the change in the Lagrangian's gradient on the way to x."""
        old, new = self._landscape.slopes_at(self._x), self._landscape.slopes_at(x)
        change = (new.objective - old.objective) / self._landscape.coordinates.cost_unit
        change -= multipliers @ (new.slack - old.slack)
        moved = x - self._x
        expected = self._hessian @ moved
        assumed, found = moved @ expected, moved @ change
        if not assumed > 0:
            return
        if found < _DAMPING * assumed:
            share = (1 - _DAMPING) * assumed / (assumed - found)
            change = share * change + (1 - share) * expected
        learnt = np.outer(change, change) / (moved @ change)
        curvatures, axes = np.linalg.eigh(
            self._hessian + learnt - np.outer(expected, expected) / assumed
        )
        curvatures = np.clip(curvatures, *np.multiply(_CURVATURES, self._first_curvature))
        self._hessian = axes * curvatures @ axes.T

    def _drops_old_tangents(self) -> bool:
        """Where a slack is not concave, they can bar the way into the limits."""
        owners, _, _, distances = self._cuts
        trial = self._landscape.at(self._x)
        barring = owners[(distances > 0) & ~trial.is_hidden[owners]]
        if trial.is_feasible or not len(barring) or not self._radius:
            return False
        self._tangents.forget(barring)
        self._linearise(self._x)
        return True

    def _turns_back(self) -> bool:
        """Outside the limits, there may be no slope to lead back, as where a control saturates.

        The search then begins again from the best trial, with shorter steps.
        """
        landscape = self._landscape
        best = landscape.best_seen(mendable=True)
        radius = _SHRINKAGE * min(np.abs(best - self._x).max(), self._last_way_back)
        here, there = landscape.at(self._x), landscape.at(best)
        if here.meets_roughly or there.violation > here.violation / 2 or radius < _STALE:
            return False
        self._last_way_back = radius
        self._begin_at(best, radius)
        return True

    def _looks_again(self) -> bool:
        """Forget any far tangent that holds the search in place, if that has paid so far."""
        trial = self._landscape.at(self._x)
        owners, slack, _, distances = self._cuts
        stale = owners[trial.is_hidden[owners] & (distances > _STALE) & (slack < HOLDS)]
        if not len(stale) or self._cost(trial) > self._cost_at_last_look - NO_GAIN:
            return False
        self._cost_at_last_look = self._cost(trial)
        self._tangents.forget(stale)
        self._linearise(self._x)
        self._filter = []
        self._radius = _STALE / 2
        return True

    def _promised(self, change: Array) -> float:
        """The fall in the cost, by the model."""
        return float(-self._gradient @ change - change @ self._hessian @ change / 2)

    def _cost(self, trial: Trial) -> float:
        return trial.objective / self._landscape.coordinates.cost_unit

    def _violation(self, slack: Array) -> float:
        return float(self._weights @ np.maximum(-slack - _NEGLIGIBLE, 0))


def _beats(pair: tuple[float, float], entry: tuple[float, float]) -> bool:
    """Each is a violation and a cost."""
    return pair[0] < (1 - _LEAST_PROGRESS / 100) * entry[0] or pair[1] < entry[1]
