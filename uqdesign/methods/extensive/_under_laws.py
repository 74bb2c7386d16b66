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
from uqdesign.methods.extensive._attempts import START_SHARE, Attempts, free_optimum
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.methods.extensive._starts import simulated_start
from uqdesign.model import PointModel, Values, never_saturating, without_laws
from uqdesign.model.scaling import measured_sizes
from uqdesign.solvers import Effort, Optimiser
from uqdesign.support import Array, OutOfTimeError, stage, within_share

# Of a control's spread: how far from a bound its clip is rounded, in one solve after another.
_ROUNDINGS = 0.1, 1e-2, 1e-4, 1e-6
# Of a control's size: it follows its law if it is this near.
_EXACT = 1e-6
# Of the cost's size: what doing without a redundant signal may cost.
_NO_LOSS = 1e-4


class _Judged(NamedTuple):
    optimum: Optimum
    cost: float
    """Infinite where the plant would run away."""
    sound: bool
    """Where a gain is huge or a control saturated, a solver stops however poor the law is."""


def optimum_under_laws(
    optimiser: Optimiser, model: PointModel, limits: Sequence[Limit], labels: Sequence[object]
) -> Optimum:
    with stage("with perfect information"), within_share(START_SHARE):
        informed = free_optimum(optimiser, without_laws(model), limits, labels).outcome.values
    search = _LawSearch(optimiser, model, limits, labels, informed)
    return search.simplified(search.best())


@dataclass(frozen=True)
class _LawSearch:
    optimiser: Optimiser
    model: PointModel
    limits: Sequence[Limit]
    labels: Sequence[object]
    informed: Values
    """The optimum with perfect information."""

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
        if best is None:
            raise _blaming_the_laws(errors[0])
        return best

    def simplified(self, best: _Judged) -> Optimum:
        """With the gains that change nothing at zero."""
        values = best.optimum.outcome.values
        held = {each.gain for each in redundant(self.model, values, self.optimiser.weights)}
        if held:
            with contextlib.suppress(SolveError):
                tolerance = _NO_LOSS * measured_sizes(without_laws(self.model), values).cost
                simpler = self._judged(self._solved_from(values, held))
                if simpler.cost <= best.cost + tolerance:
                    return simpler.optimum
        return best.optimum

    def _starts(self) -> Iterator[tuple[bool, bool]]:
        """Whether to start with the feedback loops open, and with the controls clipped."""
        model = self.model
        can_saturate = any(law.rounding in model.settings for law in model.laws)
        open_loop = (True, False) if feedback_gains(model) else (False,)
        clip = (True, False) if can_saturate else (True,)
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
            start = values | simulated_start(optimiser, sharper.model, values)
            outcome = optimiser.solve(sharper.limited, start, retry=False)
        except OutOfTimeError:
            return optimum.cut_short()
        most = optimiser.expected(model, values) + last_share * cost_size
        if outcome.feasible and optimiser.expected(model, outcome.values) <= most:
            optimum = replace(sharper, outcome=outcome)
    return optimum


def _with_exact_clips(optimum: Optimum, informed: Values) -> Optimum:
    """If the optimum lies on a kink, a clip may stay too round for the real law to follow it.

    The laws and integers are then held, which leaves no kink to cross, and the rest is re-solved.
    """
    values = optimum.outcome.values
    exact = replace(optimum, model=with_rounded_clips(optimum.model, informed, 0.0))
    model = exact.model
    sizes = measured_sizes(model, values).of_variables([law.control for law in model.laws])
    if not optimum.outcome.optimal or (np.abs(_residuals(exact).T) <= _EXACT * sizes).all():
        return optimum
    coefficients = {name for law in model.laws for name in (law.intercept, *law.gains)}
    held = [
        replace(v, lower=values[v.name], upper=values[v.name]) if v.name in coefficients else v
        for v in model.first_stage
    ]
    exact = replace(exact, model=model.copy(first_stage=held))
    outcome = optimum.optimiser.solve_with_integers_held(exact.limited, values)
    if not outcome.optimal:
        return optimum
    found = optimum.outcome
    return replace(exact, outcome=replace(outcome, gap=found.gap, proven=found.proven))


def _residuals(optimum: Optimum) -> Array:
    """How far each control, a row each, is from its law at each point."""
    model = optimum.model
    bodies = {row.name: row.body for row in model.rows}
    laws = [bodies[law.name] for law in model.laws]
    return model.evaluate(laws, optimum.outcome.values, len(optimum.optimiser.weights))
