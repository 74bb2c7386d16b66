"""The optimum under control laws, from laws that imitate perfect information."""

import contextlib
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Limit
from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.methods._laws import (
    feedback_gains,
    feedback_of,
    fitted,
    redundant,
    saturated,
    with_rounded_clips,
)
from uqdesign.methods.extensive._attempts import START_SHARE, Attempts
from uqdesign.methods.extensive._exploration import Exploration
from uqdesign.methods.extensive._instance import Instance
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._starts import simulated_start
from uqdesign.model import PointModel, Values, never_saturating, without_laws
from uqdesign.model.scaling import measured_sizes
from uqdesign.solvers import Effort, Optimiser, Outcome
from uqdesign.support import Array, OutOfTimeError, stage, within_share

# Of a control's spread: how far from a bound its clip is rounded, in one solve after another.
_ROUNDINGS = 0.1, 1e-2, 1e-4, 1e-6
# Of a control's size: it follows its law if it is this near.
_EXACT = 1e-6
# Of the cost's size: laws that differ by less are as good as each other.
_NO_LOSS = 1e-4


class _Judged(NamedTuple):
    optimum: Optimum
    cost: float
    """Infinite where the plant would run away."""
    sound: bool
    """Where a gain is huge or a control saturated, a solver stops however poor the law is."""


def optimum_under_laws(instance: Instance, exploration: Exploration) -> Optimum:
    model = instance.model
    with stage("with perfect information"), within_share(START_SHARE):
        informed = exploration.best(replace(instance, model=without_laws(model)))
    search = _LawSearch(instance.optimiser, model, instance.limits, instance.labels, informed)
    if not (search.can_saturate and any(variable.integer for variable in instance.form.operating)):
        return search.simplified(search.best())
    return search.with_integers_at_each_point()


@dataclass(frozen=True)
class _LawSearch:
    optimiser: Optimiser
    model: PointModel
    limits: Sequence[Limit]
    labels: Sequence[object]
    with_hindsight: Optimum
    """The optimum with perfect information."""

    @property
    def informed(self) -> Values:
        return self.with_hindsight.outcome.values

    @property
    def can_saturate(self) -> bool:
        return any(law.rounding in self.model.settings for law in self.model.laws)

    @property
    def _no_loss(self) -> float:
        return _NO_LOSS * measured_sizes(without_laws(self.model), self.informed).cost

    def best(self) -> _Judged:
        """The cheapest from several starts, which are tried until one ends soundly."""
        best: _Judged | None = None
        errors: list[SolveError] = []
        for open_loop, clip in self._starts():
            if best is None and not clip:
                continue
            try:
                found = self._judged(self._solved_from(self.informed, (), open_loop, clip))
            except OutOfTimeError:
                if best is None:
                    raise
                return best._replace(optimum=best.optimum.cut_short())
            except SolveError as error:
                errors.append(error)
                continue
            if best is None or found.cost < best.cost:
                best = found
            if best.sound:
                break
        try:
            with_held = self._with_informed_integers()
        except OutOfTimeError:
            if best is None:
                raise
            return best._replace(optimum=best.optimum.cut_short())
        if with_held is not None and (best is None or with_held.cost < best.cost - self._no_loss):
            return with_held
        if best is None:
            raise _blaming_the_laws(errors[0])
        return best

    def with_integers_at_each_point(self) -> Optimum:
        """Local solves set the laws with the integers held. One search chooses those anew.

        A search over integers can take the clips exactly, and fails on rounded ones.
        """
        held = replace(self, optimiser=self.optimiser.holding_integers())
        sized, start = fitted(self.model, self.informed, self.optimiser.weights)
        best = None
        with contextlib.suppress(SolveError):
            best = held.best()
            sized, start = best.optimum.model, best.optimum.outcome.values
        exact = with_rounded_clips(sized, self.informed, 0.0)
        optimiser = self.optimiser if best is None else self.optimiser.impatient()
        try:
            found = Attempts(optimiser, exact, self.limits, self.labels, start=start).optimum()
        except SolveError as error:
            if best is None:
                raise _blaming_the_laws(error) from None
            is_late = isinstance(error, OutOfTimeError)
            found = best.optimum.cut_short() if is_late else best.optimum
        searched = self._judged(found)
        if best is not None and best.cost <= searched.cost + self._no_loss:
            outcome = best.optimum.with_proof_of(found).outcome
            found = replace(best.optimum, outcome=replace(outcome, status=found.outcome.status))
        elif found.outcome.optimal and not found.outcome.multipliers:
            found = _with_laws_held(found) or found
        return replace(found, optimiser=self.optimiser)

    def _with_informed_integers(self) -> _Judged | None:
        """The best laws for the integers that perfect information chooses, if any will do.

        A clip is not convex, so a search over integers can miss these.
        """
        if not (self.can_saturate and self.with_hindsight.limited.has_integers):
            return None
        optimiser, values = self.optimiser, self.informed
        sized, start = fitted(self.model, values, optimiser.weights)
        for share in _ROUNDINGS:
            rounded = replace(self.with_hindsight, model=with_rounded_clips(sized, values, share))
            outcome = optimiser.solve_with_integers_held(rounded.limited, start)
            if outcome.optimal:
                sharpened = _sharpened(replace(rounded, outcome=outcome), values)
                return self._judged(replace(_with_exact_clips(sharpened, values), model=sized))
        return None

    def simplified(self, best: _Judged) -> Optimum:
        """With the gains that change nothing at zero."""
        values = best.optimum.outcome.values
        held = {each.gain for each in redundant(self.model, values, self.optimiser.weights)}
        if held:
            with contextlib.suppress(SolveError):
                simpler = self._judged(self._solved_from(values, held))
                if simpler.cost <= best.cost + self._no_loss:
                    return simpler.optimum
        return best.optimum

    def _starts(self) -> Iterator[tuple[bool, bool]]:
        """Whether to start with the feedback loops open, and with the controls clipped."""
        open_loop = (True, False) if feedback_gains(self.model) else (False,)
        clip = (True, False) if self.can_saturate else (True,)
        return itertools.product(open_loop, clip)

    def _solved_from(
        self, values: Values, held: Collection[str], open_loop: bool = False, clip: bool = True
    ) -> Optimum:
        """From laws that are fitted to these values. The gains that are `held` stay at zero."""
        optimiser, model = self.optimiser, self.model
        sized, start = fitted(model, values, optimiser.weights, held, open_loop)
        if open_loop:
            # Perfect information may hold a signal still. Its size shows with the loop open.
            rounded = with_rounded_clips(sized, values, _ROUNDINGS[0])
            opened = simulated_start(optimiser, rounded, start)
            sized, start = fitted(model, opened, optimiser.weights, held, open_loop)
        rounded = with_rounded_clips(sized, values, _ROUNDINGS[0])
        attempts = Attempts(optimiser, rounded, self.limits, self.labels, start=start)
        if not clip:
            unclipped = replace(attempts, model=never_saturating(sized)).optimum()
            start = simulated_start(optimiser, rounded, unclipped.outcome.values)
            attempts = replace(attempts, start=start, effort=Effort.CLOSE)
        sharpened = _sharpened(attempts.optimum(), values)
        return replace(_with_exact_clips(sharpened, values), model=sized)

    def _judged(self, optimum: Optimum) -> _Judged:
        model = self.model
        values = optimum.outcome.values
        runaway, tight = feedback_of(model, values)
        stuck = saturated(model, values) - saturated(model, self.informed)
        cost = math.inf if runaway else self.optimiser.expected(model, values)
        return _Judged(optimum, cost, sound=not (stuck or tight or runaway))


def _blaming_the_laws(error: SolveError) -> SolveError:
    if not isinstance(error, InfeasibleError):
        return error
    return InfeasibleError(
        f"{error} With perfect information there is a design, so it is the control laws that fall "
        "short. Give them more signals, or allow rare failures with Operable(0.999)."
    )


def _sharpened(optimum: Optimum, informed: Values) -> Optimum:
    """Round the clips less and less, until no point lies on a rounded part.

    A sharp clip can throw the solver onto the plateau where a control is always saturated.
    """
    optimiser = optimum.optimiser
    cost_size = measured_sizes(without_laws(optimum.model), informed).cost
    for last_share, share in itertools.pairwise(_ROUNDINGS):
        model = optimum.model
        values = optimum.outcome.values
        sharper = replace(optimum, model=with_rounded_clips(model, informed, share))
        if (_residuals(optimum) == _residuals(sharper)).all():
            break
        try:
            outcomes = [outcome for outcome in _solved_again(sharper) if outcome.feasible]
        except OutOfTimeError:
            return optimum.cut_short()
        costs = [optimiser.expected(model, outcome.values) for outcome in outcomes]
        if costs and min(costs) <= optimiser.expected(model, values) + last_share * cost_size:
            optimum = replace(sharper, outcome=outcomes[int(np.argmin(costs))])
    return optimum


def _solved_again(last: Optimum) -> Iterator[Outcome]:
    """Yield its model's optimum from its values: with the integers free, and then held.

    A search over integers does not keep to its start, and so can lose a law that it was given.
    """
    optimiser = last.optimiser
    values = last.outcome.values
    limited = last.limited
    start = values | simulated_start(optimiser, last.model, values)
    yield optimiser.solve(limited, start, retry=False)
    if limited.has_integers and not optimiser.search.hold_integers:
        held = optimiser.solve_with_integers_held(limited, start)
        if held.feasible:
            yield replace(last, outcome=held).with_proof_of(last).outcome


def _with_exact_clips(optimum: Optimum, informed: Values) -> Optimum:
    """If the optimum lies on a kink, a clip may stay too round for the real law to follow it."""
    values = optimum.outcome.values
    exact = replace(optimum, model=with_rounded_clips(optimum.model, informed, 0.0))
    model = exact.model
    sizes = measured_sizes(model, values).of_variables([law.control for law in model.laws])
    if not optimum.outcome.optimal or (np.abs(_residuals(exact).T) <= _EXACT * sizes).all():
        return optimum
    return _with_laws_held(exact) or _with_laws_moved(exact) or optimum


def _with_laws_held(exact: Optimum) -> Optimum | None:
    """Solved again with the laws and the integers as they are, which leaves no kink to cross."""
    model, values = exact.model, exact.outcome.values
    coefficients = {name for law in model.laws for name in (law.intercept, *law.gains)}
    held = [
        replace(v, lower=values[v.name], upper=values[v.name]) if v.name in coefficients else v
        for v in model.first_stage
    ]
    limited = replace(exact, model=model.copy(first_stage=held)).limited
    outcome = exact.optimiser.solve_with_integers_held(limited, values)
    if not outcome.optimal:
        return None
    return replace(exact, outcome=outcome).with_proof_of(exact)


def _with_laws_moved(exact: Optimum) -> Optimum | None:
    """Solved again with the laws free, for when their exact clips just miss a limit that binds."""
    optimiser = exact.optimiser
    outcome = optimiser.solve_with_integers_held(exact.limited, exact.outcome.values, Effort.CLOSE)
    if not outcome.optimal:
        return None
    return replace(exact, outcome=outcome).with_proof_of(exact)


def _residuals(optimum: Optimum) -> Array:
    """How far each control, a row each, is from its law at each point."""
    model = optimum.model
    bodies = {row.name: row.body for row in model.rows}
    laws = [bodies[law.name] for law in model.laws]
    return model.evaluate(laws, optimum.outcome.values, len(optimum.optimiser.weights))
