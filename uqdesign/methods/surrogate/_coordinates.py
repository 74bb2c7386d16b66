"""All that is decided up front, as a position in a cube from −1 to 1."""

from collections.abc import Sequence

import numpy as np

from uqdesign.model import PointModel, Values
from uqdesign.simulators import Space
from uqdesign.support import Array

# In half-ranges of its control: how far from the middle a law's intercept may lie. A law that
# saturates on most days needs one beyond its bounds.
_INTERCEPTS = 3.0
# In the same units: the most that a signal's standard deviation may move a control.
_GAINS = 1.5
# A limit's price runs from nothing up to this many times its natural size.
_MOST_PRICE = 100.0


class Coordinates:
    """The variables of one value come first, then the laws' coefficients, and last the prices."""

    def __init__(self, model: PointModel, space: Space, prices: int) -> None:
        fixed = {law.control.name: law.intercept for law in model.laws if not law.signals}
        decided = {v.name: v.name for v in model.first_stage if not v.internal} | fixed
        self._names = list(decided.values())
        self.space = space.part(np.array([space.names.index(name) for name in decided], int))
        self._held = {v.name: 0.0 for v in model.first_stage}
        spreads = {parameter.name: parameter.spread for parameter in model.parameters}
        middles, reaches, draws = [], [], []
        for law in (law for law in model.laws if law.signals):
            half = (law.control.upper - law.control.lower) / 2
            self._names += [law.intercept, *law.gains]
            middles += [law.control.lower + half, *(0.0 for _ in law.signals)]
            reaches.append(_INTERCEPTS * half)
            reaches += [_GAINS * half / (spreads[signal] or np.inf) for signal in law.signals]
            draws += [1 / _INTERCEPTS, *(1 / _INTERCEPTS**2 for _ in law.signals)]
        self._middles, self._reaches = np.array(middles), np.array(reaches)
        self._draws = np.r_[np.ones(len(decided)), draws, np.ones(prices)]
        self.size = len(self._draws)
        self.integers: list[int] = np.flatnonzero(self.space.steps).tolist()

    def values(self, positions: Array) -> list[Values]:
        """Of the first-stage variables. An integer is taken as it is, whole or not."""
        split = len(self.space.names)
        variables = self.space.values(positions[:, :split])
        variables = np.clip(variables, self.space.low, self.space.high)
        snapped = self.space.snapped(variables)
        variables = np.where(np.isclose(variables, snapped, 1e-12, 1e-12), snapped, variables)
        coefficients = self._middles + self._reaches * positions[:, split : len(self._names)]
        rows = np.c_[variables, coefficients].tolist()
        return [self._held | dict(zip(self._names, row, strict=True)) for row in rows]

    def prices(self, positions: Array) -> Array:
        return (_MOST_PRICE ** (positions[:, len(self._names) :] + 1) - 1) / _MOST_PRICE

    def snapped(self, positions: Array) -> Array:
        split, space = len(self.space.names), self.space
        positions = np.clip(positions, -1, 1)
        positions[:, :split] = space.features(space.snapped(space.values(positions[:, :split])))
        return positions

    def spread_out(self, count: int, random: np.random.Generator) -> Array:
        """Positions that cover the cube evenly, but for laws that would always saturate."""
        from scipy.stats import qmc

        evenly = 2 * qmc.Sobol(self.size, rng=random).random(count) - 1
        return self.snapped(evenly * self._draws)

    def whole_beside(self, position: Array, k: int) -> Sequence[Array]:
        """With the integer at k moved to the value below it, and to the one above."""
        space = self.space.part(np.array([k]))
        value = space.values(position[[k]])
        ends = space.snapped(value + (0.5 - 1e-6) * space.steps * np.array([[-1], [1]]))
        moved = np.tile(position, (2, 1))
        moved[:, k] = space.features(ends)[:, 0]
        return list(np.unique(moved, axis=0))
