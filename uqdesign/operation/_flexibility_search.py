"""Searches for the nearest parameter values at which a plant cannot be operated.

Rays leave the nominal point towards corners, faces and at random. The best of them are then turned,
a little less each round, towards the largest violation. So no convexity is assumed.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from uqdesign.errors import InputError
from uqdesign.model import PointModel, Values
from uqdesign.operation._relaxed import Relaxed
from uqdesign.operation._tiers import Operator
from uqdesign.solvers import Solver
from uqdesign.support import Array, Stream, among, generator, instance, number
from uqdesign.uncertainty import Inputs, by_member

_RAYS, _MOST_CORNERS, _KEPT, _ROUNDS = 256, 1024, 4, 14
# Each look cuts a ray's bracket into this many parts, so many times over.
_PARTS, _CUTS = 16, 5
# A box can grow to this multiple, and a ball to this radius. Past them the index is infinite.
_LARGEST_BOX, _LARGEST_BALL = 64.0, 8.0
# A smaller index is zero, as for a design that was sized for the nominal point alone.
_AT_THE_EDGE = 1e-4


class Box(NamedTuple):
    low: Array
    nominal: Array
    high: Array


class Edge(NamedTuple):
    distance: float
    direction: Array


def box_of(inputs: Inputs, ranges: Any) -> Box:
    instance(ranges, Mapping, "ranges", "a dict from parameters to (low, high)")
    ranges = by_member(ranges, "range")
    among(ranges, inputs.names, "ranges names no uncertain parameter in")
    ends = np.tile(inputs.centre(), (3, 1))
    for name, given in ranges.items():
        j = inputs.names.index(name)
        values = [number(x, f"The range of {name!r}") for x in np.ravel(given).tolist()]
        values = [values[0], ends[1, j], values[1]] if len(values) == 2 else values
        if len(values) != 3 or sorted(values) != values:
            raise InputError(
                f"The range of {name!r} must be (low, high) about its mean of {ends[1, j]:g}, or "
                f"(low, nominal, high), but is {given}."
            )
        ends[:, j] = values
    if not np.ptp(ends, axis=0).any():
        raise InputError("ranges must let at least one parameter vary.")
    return Box(*ends)


class FlexibilitySearch:
    """In a box, or with none in independent normal scores."""

    def __init__(
        self, model: PointModel, solved: Values, backend: Solver, inputs: Inputs, box: Box | None
    ) -> None:
        self._inputs, self._box, self._relaxed = inputs, box, Relaxed.about(model, solved, backend)
        self._moving = np.ones(inputs.dimension, bool) if box is None else box.high > box.low
        self._rays = _RAYS if Operator(model, backend, solved).is_fast else _RAYS // 8
        self._random = generator(0, Stream.FLEXIBILITY)

    def at(self, offsets: Array) -> Array:
        """Parameter values, from a row of offsets each."""
        full = np.zeros((len(offsets), len(self._moving)))
        full[:, self._moving] = offsets
        if self._box is None:
            return self._inputs.from_scores(full)
        low, nominal, high = self._box
        return nominal + full * np.where(full < 0, nominal - low, high - nominal)

    def violations(self, offsets: Array) -> Array:
        return self._relaxed.violations(self.at(offsets))

    def nearest(self) -> Edge:
        rays, most = self._first_rays(), _LARGEST_BALL if self._box is None else _LARGEST_BOX
        if self.violations(0 * rays[:1])[0] > 0:
            return Edge(0.0, rays[0])
        for radius in most * 2.0 ** np.arange(-9, 0.1, 0.5):
            if ((found := self.violations(radius * rays)) > 0).any():
                break
        else:
            return Edge(math.inf, rays[0])
        if (self.violations(_AT_THE_EDGE * (worst := rays[[found.argmax()]])) > 0).all():
            return Edge(0.0, worst[0])
        # Other constraints may be nearer, and be violated by less.
        wider = self.violations(min(1.3 * radius, most) * rays) > 0
        rays = rays[
            np.argsort(-found - 1e-12 * wider)[: min(int((wider | (found > 0)).sum()), self._rays)]
        ]
        reach = self._crossings(rays, np.full(len(rays), 1.3 * radius), 2)
        rays, reach = rays[np.argsort(reach)[:_KEPT]], np.sort(reach)[:_KEPT]
        for spread in 0.5 * 0.65 ** np.arange(_ROUNDS):
            rays = self._turned(rays, 1.02 * reach, spread)
            reach = self._crossings(rays, 1.03 * reach, 2)
        reach = self._crossings(rays, 1.01 * reach, _CUTS)
        return Edge(float(reach.min()), rays[reach.argmin()])

    def worst(self) -> Array:
        """The parameter values in the box that are furthest from operable. Empty if none is."""
        rays = self._first_rays()
        found = self.violations(rays)
        if not found.any():
            index, direction = self.nearest()
            beyond = np.clip(1.05 * index, _AT_THE_EDGE, 1.0)
            return self.at(beyond * direction[None])[: int(index < 1 - 1e-5)]
        rays = rays[np.argsort(-found)[:_KEPT]]
        for spread in 0.5 * 0.65 ** np.arange(_ROUNDS):
            rays = self._turned(rays, np.ones(len(rays)), spread)
        return self.at(np.unique(rays[self.violations(rays) > 0], axis=0))

    def _first_rays(self) -> Array:
        n = int(self._moving.sum())
        if 2**n <= _MOST_CORNERS * self._rays / _RAYS:
            corners = np.array(list(itertools.product((-1.0, 1.0), repeat=n)))
        else:
            corners = self._random.choice([-1.0, 1.0], (self._rays, n))
        rays = [corners, np.eye(n), -np.eye(n), self._random.standard_normal((self._rays, n))]
        return np.unique(self._unit(np.vstack(rays)), axis=0)

    def _unit(self, rays: Array) -> Array:
        norms = np.linalg.norm(rays, 2 if self._box is None else np.inf, axis=-1, keepdims=True)
        return rays / np.maximum(norms, 1e-300)

    def _turned(self, rays: Array, radii: Array, spread: float) -> Array:
        """For each ray, the neighbour that is most violated at its radius."""
        n = rays.shape[1]
        steps = np.vstack(
            [
                np.zeros(n),
                np.eye(n),
                -np.eye(n),
                self._random.standard_normal((self._rays // 16, n)),
            ]
        )
        near = rays[:, None] + spread * steps * (1 if self._box is None else 4)
        near = self._unit(near if self._box is None else np.clip(near, -1, 1))
        found = self.violations((radii[:, None, None] * near).reshape(-1, n)).reshape(len(rays), -1)
        # Each axis's better step, all taken at once, makes the way in many dimensions.
        gains = np.maximum(found[:, 1 : 2 * n + 1] - found[:, :1], 0).reshape(len(rays), 2, n)
        moves = gains[:, 0] - gains[:, 1]
        if self._box is None:
            joint = self._unit(rays + spread * n**0.5 * self._unit(moves))
        else:
            joint = self._unit(np.clip(rays + 4 * spread * np.sign(moves), -1, 1))
        near = np.concatenate([near, joint[:, None]], axis=1)
        found = np.c_[found, self.violations(radii[:, None] * joint)]
        return near[np.arange(len(rays)), found.argmax(axis=1)]

    def _crossings(self, rays: Array, beyond: Array, cuts: int) -> Array:
        """Just past where each ray first turns inoperable, or `beyond` if it does not by then."""
        low, high, rows = np.zeros(len(rays)), beyond.copy(), np.arange(len(rays))
        for _ in range(cuts):
            radii = np.linspace(low, high, _PARTS + 1).T
            offsets = (radii[:, 1:, None] * rays[:, None]).reshape(-1, rays.shape[1])
            violated = self.violations(offsets).reshape(len(rays), -1) > 0
            first = np.where(violated.any(axis=1), violated.argmax(axis=1), _PARTS - 1)
            low, high = radii[rows, first], radii[rows, first + 1]
        return high
