"""Tries one design, with one steering of the other limits, at all the points."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.criteria import (
    LagrangianTerm,
    Limit,
    Probable,
    Weighted,
    limit_key,
    output_scales,
    scales_of,
    with_lagrangian_terms,
)
from uqdesign.design._record import Compliance
from uqdesign.design.chances._smoothing import (
    Mode,
    room_by_margins,
    room_by_probability,
    smooth_step,
    weighed,
)
from uqdesign.model import PointModel, Values, as_matrix, as_values, bounds_of
from uqdesign.model.expressions import Term
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import ON_A_CONDITION, Relaxed, cost_and_misses, modes_of, operating_model
from uqdesign.rules import Points
from uqdesign.solvers import Solver
from uqdesign.support import Array

# A trial's room is in normal scores or, for a statistic, in these parts of its unit.
ROOM_IN_A_UNIT = 10


class Trial(NamedTuple):
    design: dict[str, float]
    steering: tuple[LagrangianTerm, ...]
    objective: float
    reached: Array
    """Each limit's statistic or probability."""
    room: Array
    """How far inside each limit the design could be, and then inside each row of its own."""
    prices: dict[int, float]
    """For the limits that operation can comply with, by position: the most that it pays."""
    values: Values
    """Of the free operation."""


class Trials:
    """`start` has a design, and operation under it, that set the scales."""

    def __init__(
        self, model: PointModel, backend: Solver, limits: Sequence[Limit], start: Values
    ) -> None:
        self.model, self._backend = model, backend
        start = model.completed(start)
        self.sizes = measured_sizes(model, start)
        margins = {
            name: term
            for limit in limits
            if isinstance(limit, Probable)
            for name, term in limit.margins(model).items()
        }
        scales = scales_of(model, list(margins.values()), [None] * len(margins), start)
        self.margin_sizes = {name: scale.size for name, scale in zip(margins, scales, strict=True)}
        self.scales = output_scales(model, limits, start)
        self._middle = {v.name: float(np.median(start[v.name])) for v in model.recourse}
        self._last: dict[tuple[int, ...], Values] = {}
        self._shared_rows = list(itertools.compress(model.rows, model.stands_once()))

    def has_freedom(self, design: dict[str, float]) -> bool:
        return not self._relaxed(design, ()).is_determined

    def compliance(self, trial: Trial) -> Compliance:
        prices = {limit_key(k): price for k, price in trial.prices.items()}
        return Compliance(prices, self.margin_sizes, ON_A_CONDITION * self.sizes.cost)

    def tried(
        self,
        design: dict[str, float],
        steering: tuple[LagrangianTerm, ...],
        limits: Sequence[Limit],
        points: Points,
    ) -> Trial:
        relaxed, weights = self._relaxed(design, steering), points.weights
        model, plain = relaxed.model, operating_model(self.model, design)
        margins = {
            k: limit.scaled_margins(model, self.margin_sizes)
            for k, limit in enumerate(limits)
            if isinstance(limit, Probable) and not limit.on_operability
        }
        parameters = points.values.to_numpy()
        operations, modes, violations = self._modes(relaxed, [*margins.values()], parameters)
        operable = 1 - smooth_step(violations, weights)
        allowed = np.array([limits[k].allowed for k in margins])
        found = weighed(modes, weights, operable, allowed)
        mixed = partial(_mixed, plain, operations, found.shares)
        # With the prices on what is left over, the objective does not jump as points change mode.
        fined = (found.prices * (found.failing - allowed)) @ (found.unavoidable < allowed)
        objective = plain.aversion.of(*mixed(plain.cost, not plain.aversion.weight)) + fined

        def standing(k: int, limit: Limit) -> tuple[float, float]:
            """What a limit has reached, and its room."""
            if isinstance(limit, Probable) and relaxed.is_determined:
                signed = relaxed.room(operations[0], weights, margins.get(k, ()))
                room = room_by_margins(signed, limit.allowed, weights)
                return float(ndtr(room - ndtri(max(limit.allowed, 1e-15)))), room
            if limit.on_operability:
                fails = float(weights @ (1 - operable))
                return 1 - fails, room_by_probability(fails, limit.allowed, violations, weights)
            if k not in margins:
                reached = limit.measure(*mixed(plain.outputs[limit.output]))
                room = limit.side * (limit.bound - reached) / limit.unit(self.scales[k])
                return reached, ROOM_IN_A_UNIT * room
            j = list(margins).index(k)
            depths = violations + np.min([mode.misses[j] for mode in modes], axis=0)
            room = room_by_probability(found.unavoidable[j], limit.allowed, depths, weights)
            return 1 - found.failing[j], room

        reached, room = np.reshape([standing(*each) for each in enumerate(limits)], (-1, 2)).T
        in_the_box = -100 * violations[weights == 0]
        if relaxed.is_determined and len(in_the_box):
            in_the_box = relaxed.room(operations[0], weights)[weights == 0]
        room = np.r_[room, in_the_box, self.room_in_rows(design)]
        prices = dict(zip(margins, found.prices.tolist(), strict=True))
        return Trial(design, steering, float(objective), reached, room, prices, operations[0])

    def room_in_rows(self, design: dict[str, float]) -> Array:
        """Inside the finite sides of the constraints on the design alone."""
        rows = self._shared_rows
        bodies = self.model.evaluate([row.body for row in rows], design, 1)[:, 0]
        room = (bounds_of(rows) - bodies) * [[-100], [100]] / self.sizes.of_rows(rows)
        return np.nan_to_num(room[np.isfinite(bounds_of(rows))], nan=-1e3)

    def _relaxed(self, design: dict[str, float], steering: tuple[LagrangianTerm, ...]) -> Relaxed:
        model = with_lagrangian_terms(operating_model(self.model, design), steering)
        return Relaxed(model, self.sizes, self._backend)

    def _modes(
        self, relaxed: Relaxed, margins: list[list[Term]], parameters: Array
    ) -> tuple[list[Values], list[Mode], Array]:
        model, count = relaxed.model, len(parameters)

        def operated(mode: tuple[int, ...], at: Array, fallback: Values) -> tuple[Values, Array]:
            """From this mode's last operation, where it had one."""
            last = self._last.get(mode, {})
            fits = all(np.size(last.get(v.name, ())) == count for v in model.recourse)
            start = as_matrix(model.recourse, last if fits else fallback, count)
            start = np.where(np.isfinite(start), start, as_matrix(model.recourse, self._middle, 1))
            enforced = [margin for k in mode for margin in margins[k]]
            first = as_values(model.recourse, start[at])
            if (values := relaxed.simulated(parameters[at], first)) is None:
                values, violations = relaxed.operate(parameters[at], first, enforced)
            else:
                violations = relaxed.measured(
                    parameters, as_matrix(model.recourse, values, count).T
                )[1]
            start[at] = as_matrix(model.recourse, values, len(at))
            self._last[mode] = as_values(model.recourse, start)
            return model.completed(
                self._last[mode] | model.parameter_values(parameters)
            ), violations

        free, violations = operated((), np.arange(count), self._middle)
        operations, modes = [free], [Mode((), *cost_and_misses(model, margins, free, count))]
        for mode in modes_of(len(margins)) if not relaxed.is_determined else ():
            missed = modes[0].misses[list(mode)].any(axis=0) & np.isfinite(modes[0].cost)
            values, broken = free, np.zeros(count)
            if missed.any():
                values, broken[missed] = operated(mode, np.flatnonzero(missed), free)
            cost, misses = cost_and_misses(model, margins, values, count)
            # To comply by breaking a constraint is not to comply.
            misses[list(mode)] += broken * (violations == 0)
            misses = np.where(missed, np.minimum(misses, 1e6), modes[0].misses)
            operations.append(values)
            modes.append(Mode(mode, np.where(missed, cost, np.inf), misses))
        return operations, modes, violations


def _mixed(
    model: PointModel, operations: list[Values], shares: Array, term: Term, signed: bool = False
) -> Weighted:
    """A term in each mode at each point, with its probability given operability.

    Smoothing makes a few shares negative, which only a mean can take.
    """
    count = shares.shape[1]
    values = np.vstack([model.evaluate([term], model.completed(o), count) for o in operations])
    used = (shares != 0) & np.isfinite(values)
    shares = shares[used] if signed else np.maximum(shares[used], 0)
    if shares.sum() > 1e-6:
        return Weighted(values[used], shares / shares.sum())
    return Weighted(np.zeros(1), np.ones(1))
