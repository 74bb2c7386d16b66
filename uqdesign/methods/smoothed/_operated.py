"""What operation does at each point under one design, and how that changes with the design."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqdesign.methods.smoothed._smoothing import Mode
from uqdesign.model import Values
from uqdesign.model.expressions import Term, least_of
from uqdesign.operation import Quantity, Relaxed
from uqdesign.support import Array, check_time


class Wanted(NamedTuple):
    """What the objective and the limits are made of."""

    cost: Term
    """Without any Lagrangian terms."""
    outputs: Sequence[Term]
    """One for each limit on a statistic."""
    margins: Sequence[list[Term]]
    """For each limit on a probability. One on operability has none."""
    weights: Array

    @property
    def chances(self) -> list[list[Term]]:
        return [margins for margins in self.margins if margins]


@dataclass(frozen=True)
class Observed:
    """The last axis of each array runs over the points.

    The slopes of these arrays come in the same form, with an axis of coordinates before that one.
    """

    violations: Array
    totals: Array
    """By mode: the cost with any Lagrangian terms, or infinity where the mode was not tried."""
    costs: Array
    """The same without those terms."""
    misses: Array
    """By mode, and then by chance."""
    outputs: Array
    """By limit on a statistic, and then by mode."""
    margins: Array
    """Only where operation has no freedom: the signed margin under each limit on a probability,
    and then that of operability, if some points have no weight."""

    def moved(self, slopes: "Observed", coordinate: int, step: float) -> "Observed":
        """After a short step in one coordinate, in which no violation begins or ends."""
        arrays = {
            name: array + step * getattr(slopes, name)[..., coordinate, :]
            for name, array in vars(self).items()
        }
        for name in ("violations", "misses"):
            arrays[name] = np.maximum(arrays[name], getattr(self, name) / 2)
        return Observed(**arrays)


@dataclass(frozen=True)
class Operated:
    """A design in every mode at every point. The first mode is the free one."""

    relaxed: Relaxed
    wanted: Wanted
    operations: list[Values]
    modes: list[Mode]
    violations: Array
    given_spreads: list[Array]
    """If there are any, they stand for its own, so that its margins compare with another's."""

    @cached_property
    def observed(self) -> Observed:
        model, wanted = self.relaxed.model, self.wanted
        count = len(self.violations)
        terms = [wanted.cost, *wanted.outputs]
        by_mode = np.array([model.evaluate(terms, values, count) for values in self.operations])
        return Observed(
            violations=self.violations,
            totals=np.array([mode.cost for mode in self.modes]),
            costs=by_mode[:, 0],
            misses=np.array([mode.misses for mode in self.modes]),
            outputs=by_mode[:, 1:].swapaxes(0, 1),
            margins=np.reshape([margins for margins, _ in self._signed], (-1, count)),
        )

    def slopes(self, settings: Sequence[str], directions: Array) -> Observed:
        """In each of some `directions`, which are rows of changes in these settings."""
        count = len(self.violations)
        shapes = [getattr(self.observed, field.name).shape[:-1] for field in fields(Observed)]
        slopes = Observed(*(np.zeros((*shape, len(directions), count)) for shape in shapes))
        for m, mode in enumerate(self.modes):
            check_time()
            enforced = [margin for k in mode.enforced for margin in self.wanted.chances[k]]
            targets, quantities = zip(*self._quantities(m, slopes), strict=True)
            in_settings = self.relaxed.slopes(quantities, self.operations[m], enforced, settings)
            for target, found in zip(targets, in_settings, strict=True):
                target[:] = directions @ found
        if self.relaxed.model.cost is self.wanted.cost:
            slopes.totals[:] = slopes.costs
        return slopes

    def _quantities(self, m: int, slopes: Observed) -> list[tuple[Array, Quantity]]:
        """Each that mode m has, with the place for its slopes."""
        relaxed, wanted = self.relaxed, self.wanted
        mode, values = self.modes[m], self.operations[m]
        tried = np.isfinite(mode.cost)
        found = [(slopes.costs[m], Quantity.of(wanted.cost, tried))]
        for k, output in enumerate(wanted.outputs):
            found.append((slopes.outputs[k, m], Quantity.of(output, tried)))
        if relaxed.model.cost is not wanted.cost and len(self.modes) > 1:
            has_a_choice = tried & self.modes[0].misses.any(axis=0)
            found.append((slopes.totals[m], Quantity.of(relaxed.model.cost, has_a_choice)))
        if m == 0:
            found.append((slopes.violations, relaxed.violation(values, self.violations > 0)))
            return found + list(zip(slopes.margins, (q for _, q in self._signed), strict=True))
        for k in mode.enforced:
            missed = tried & (mode.misses[k] > 0)
            worst = -least_of(relaxed.model.graph, wanted.chances[k])
            is_short = relaxed.model.evaluate([worst], values, len(missed))[0] > 0
            broken = relaxed.violation(values, missed & (self.violations == 0))
            found.append((slopes.misses[m, k], Quantity.of(worst, missed & is_short).plus(broken)))
        return found

    @cached_property
    def spreads(self) -> list[Array]:
        """The units of each signed margin."""
        values, weights = self.operations[0], self.wanted.weights
        return self.given_spreads or [
            self.relaxed.spreads(values, weights, terms) for terms in self._with_signs
        ]

    @cached_property
    def _signed(self) -> list[tuple[Array, Quantity]]:
        return [
            self.relaxed.slack(self.operations[0], spreads, terms, len(self.violations))
            for terms, spreads in zip(self._with_signs, self.spreads, strict=True)
        ]

    @property
    def _with_signs(self) -> Sequence[list[Term]]:
        """The terms of each signed margin."""
        wanted = self.wanted
        if not self.relaxed.is_determined:
            return []
        return wanted.margins if wanted.weights.all() else [*wanted.margins, []]
