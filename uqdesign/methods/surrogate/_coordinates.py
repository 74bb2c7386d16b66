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
# In its output's scores: how far from the middle a centre may lie.
_CENTRES = 3.0


class Coordinates:
    """The variables of one value come first, then the laws' coefficients.

    Last, each limit that adapting controls must heed has a price and a centre to steer them by.
    """

    def __init__(self, model: PointModel, space: Space, steered: int) -> None:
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
        self._draws = np.r_[np.ones(len(decided)), draws, np.ones(2 * steered)]
        self.size = len(self._draws)
        self.steerers = list(range(len(self._names), self.size))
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

    def steering(self, positions: Array) -> Array:
        """By position and limit: the factor on its Lagrangian term, and that term's centre."""
        pairs = positions[:, len(self._names) :].reshape(len(positions), -1, 2)
        factors = (_MOST_PRICE ** (pairs[:, :, 0] + 1) - 1) / _MOST_PRICE
        return np.stack([factors, _CENTRES * pairs[:, :, 1]], axis=2)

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
