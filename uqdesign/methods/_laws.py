"""Prepares control laws for a solver, and judges the laws that it finds."""

import contextlib
import itertools
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from uqdesign.model import Law, PointModel, Values, Variable, names_of, without_laws
from uqdesign.model.expressions import Slopes
from uqdesign.model.scaling import measured_sizes
from uqdesign.support import Array

# Of a signal's spread: with less of its own than this, it moves together with the others.
_ITS_OWN = 0.03
# Of its magnitude: a signal with less spread is constant.
_CONSTANT = 1e-9
# A fed-back signal is taken to have at least this spread, since control may be what keeps it still.
_LEAST_SPREAD = 1e-3
# A noise-free feedback often wants an infinite gain. It stops at this many of its sizes.
_MOST_GAIN = 1e3
# The points at which the loops are checked.
_PROBED = 8
# A loop gain above this is as good as infinite.
TIGHT_LOOP = 100
# Of a control's magnitude: this near to a bound, it is saturated.
_AT_A_BOUND = 1e-3
# A control that is saturated at this share of the points is stuck there.
_NEARLY_ALL = 0.75
# Of a control's size: in a regression, a point this near to a bound is on it.
_ON_THE_BOUND = 1e-6
# Of an average weight: a lighter point has none.
_WEIGHTLESS = 1e-12
# A censored regression settles in a few fits. After this many it is cycling.
_MOST_FITS = 20


def fitted(
    model: PointModel,
    values: Values,
    weights: Array,
    held: Collection[str] = (),
    open_loop: bool = False,
) -> tuple[PointModel, Values]:
    """The model with its laws centred and sized on this operation, and laws that imitate it.

    The gains that are `held` stay at zero. With `open_loop`, those on outputs start there.
    """
    plain = without_laws(model)
    values = plain.completed(values)
    sizes = measured_sizes(plain, values).variables
    first_stage = {variable.name: variable for variable in model.first_stage}
    unused = set(held)
    if open_loop:
        unused.update(feedback_gains(model))
    changes: dict[str, Variable] = {}
    for law in model.laws:
        size = sizes[law.control.name]
        control = values[law.control.name]
        readings = law.readings(model, values, len(weights))
        means, spreads, standard = _standardised(readings, weights)
        usable = np.array([gain not in unused for gain in law.gains], bool)
        level, *slopes = _regression(law, control, standard * usable, weights, size)
        gains = np.array(slopes) / np.where(spreads > 0, spreads, np.inf)
        for k, (gain, centre, mean) in enumerate(zip(law.gains, law.centres, means, strict=True)):
            unit = size / (spreads[k] or abs(mean) or 1.0)
            most = np.inf
            if centre in first_stage:
                if mean:
                    unit = min(unit, size / _LEAST_SPREAD / abs(mean))
                most = _MOST_GAIN * unit
                changes[centre] = Variable(centre, mean, mean, mean, size=abs(mean) or 1.0)
            if gain in held:
                most = 0.0
            changes[gain] = Variable(gain, -most, most, np.clip(gains[k], -most, most), size=unit)
        changes[law.intercept] = replace(first_stage[law.intercept], start=level, size=size)
    changed = [replace(changes.get(v.name, v), internal=v.internal) for v in model.first_stage]
    return model.copy(first_stage=changed), values | {name: v.start for name, v in changes.items()}


def _standardised(readings: Array, weights: Array) -> tuple[Array, Array, Array]:
    readings = np.nan_to_num(readings)
    means = weights @ readings
    spreads = np.sqrt(weights @ (readings - means) ** 2)
    spreads[spreads <= _CONSTANT * np.abs(means)] = 0.0
    return means, spreads, (readings - means) / np.where(spreads > 0, spreads, np.inf)


def _regression(law: Law, control: Array, signals: Array, weights: Array, size: float) -> Array:
    """Censored least squares: a point at a bound says only that the law lies beyond that bound.

    So it counts only while the fit does not, and the fit is repeated until those points settle.
    """
    control = np.broadcast_to(control, len(weights))
    # The law must serve a worst point of a box too, although that has no weight.
    weights = np.where(weights > _WEIGHTLESS * weights.mean(), weights, weights.mean())
    margin = _ON_THE_BOUND * size
    is_low = control <= law.control.lower + margin
    is_high = control >= law.control.upper - margin
    matrix = np.c_[np.ones(len(weights)), signals]
    beyond = np.zeros(len(weights), bool)
    for _ in range(_MOST_FITS):
        roots = np.sqrt(weights * ~beyond)
        fit = np.linalg.lstsq(matrix * roots[:, None], control * roots, rcond=_ITS_OWN / 10)[0]
        excess = matrix @ fit - control
        now_beyond = (is_low & (excess < -margin)) | (is_high & (excess > margin))
        if (now_beyond == beyond).all():
            break
        beyond = now_beyond
    return fit


def with_rounded_clips(model: PointModel, values: Values, share: float) -> PointModel:
    """Each over this share of its control's spread."""
    sizes = {v.name: v.size or 1.0 for v in model.first_stage}
    model = model.copy()
    for law in model.laws:
        if law.rounding not in model.settings:
            continue
        spread = max(float(np.std(values[law.control.name])), 1e-2 * sizes[law.intercept])
        model.settings[law.rounding] = share * spread
    return model


def feedback_gains(model: PointModel) -> list[str]:
    first_stage = set(names_of(model.first_stage))
    pairs = (pair for law in model.laws for pair in zip(law.gains, law.centres, strict=True))
    return [gain for gain, centre in pairs if centre in first_stage]


class Feedback(NamedTuple):
    """The controls whose loops need a word."""

    runaway: list[str]
    """Positive, with a gain above one: the equations hold, but no plant would settle there."""
    tight: list[str]
    """So strong that it holds a signal at a setpoint."""


def feedback_of(model: PointModel, values: Values) -> Feedback:
    if not feedback_gains(model):
        return Feedback([], [])
    controls = [law.control.name for law in model.laws]
    runaway: list[str] = []
    strong = np.zeros(len(controls), bool)
    for loop in _loops(model, values):
        strong |= loop.diagonal() > TIGHT_LOOP
        with np.errstate(invalid="ignore"):
            unstable_alone = loop.diagonal() < 0
            unstable_together = np.linalg.slogdet(loop)[0] < 0
        if not runaway and unstable_alone.any():
            runaway = list(itertools.compress(controls, unstable_alone))
        elif not runaway and unstable_together:
            runaway = controls
    return Feedback(runaway, list(itertools.compress(controls, strong)))


def saturated(model: PointModel, values: Values) -> set[tuple[str, float]]:
    """The controls that have signals to follow, but are at a bound at nearly every point.

    Each comes with the bound that it is at most often.
    """
    found = set[tuple[str, float]]()
    for law in model.laws:
        if not law.signals:
            continue
        control = np.atleast_1d(values[law.control.name])
        low, high = law.control.lower, law.control.upper
        margin = _AT_A_BOUND * np.abs([*control, *filter(np.isfinite, (low, high))]).max()
        is_low = control < low + margin
        is_high = control > high - margin
        if np.mean(is_low | is_high) > _NEARLY_ALL:
            found.add((law.control.name, low if is_low.sum() >= is_high.sum() else high))
    return found


def _loops(model: PointModel, values: Values) -> Iterator[Array]:
    """I − KG at a few points: the Schur complement of the plant's equations.

    It takes a plant with feedback, and no freedom left.
    """
    controls = [law.control.name for law in model.laws]
    laws = {law.name for law in model.laws}
    fixed = {*controls, *(v.name for v in model.recourse if v.lower == v.upper)}
    states = [v for v in model.recourse if v.name not in fixed]
    rows = [row for row in model.rows if row.is_equality and not row.internal]
    rows = list(
        itertools.compress(rows, model.copy(rows=rows).degrees(set(names_of(model.recourse))))
    )
    if len(rows) != len(states) + len(controls):
        return
    rows.sort(key=lambda row: row.name in laws)
    slopes = Slopes.of(model.graph, [row.body for row in rows])
    n = len(states)
    for share in np.linspace(0, 1, _PROBED, endpoint=False):
        point = {name: np.take(v, int(share * np.size(v))) for name, v in values.items()}
        jacobian = slopes(model.settings | point, names_of(states) + controls).tocsc()
        loop = jacobian[n:, n:].toarray()
        with contextlib.suppress(RuntimeError):
            if n:
                loop -= jacobian[n:, :n] @ splu(jacobian[:n, :n]).solve(jacobian[:n, n:].toarray())
            yield loop


class Redundant(NamedTuple):
    """A signal that tells a law next to nothing that those before it do not."""

    law: Law
    signal: str
    gain: str
    constant: bool


def redundant(model: PointModel, values: Values, weights: Array) -> Iterator[Redundant]:
    for law in model.laws:
        _, spreads, standard = _standardised(law.readings(model, values, len(weights)), weights)
        basis = np.empty((len(weights), 0))
        for k, column in enumerate(standard.T * np.sqrt(weights)):
            rest = column - basis @ (basis.T @ column)
            its_own = np.linalg.norm(rest)
            if its_own < _ITS_OWN:
                yield Redundant(law, law.signals[k], law.gains[k], not spreads[k])
            else:
                basis = np.c_[basis, rest / its_own]
