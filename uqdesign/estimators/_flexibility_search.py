"""Searches for the nearest parameter values at which a plant cannot be operated.

Rays leave the nominal point towards corners, faces and at random. The best of them are then turned,
a little less each round, towards the largest violation. So no convexity is assumed. A linear
plant can name its worst corners outright, and those then settle the matter.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from uqdesign.criteria import Box
from uqdesign.operation import Policy
from uqdesign.support import Array, Stream, check_time, generator
from uqdesign.uncertainty import Inputs

# The random rays, where samples are fast.
_RAYS = 256
# The same where they are not.
_SLOW_RAYS = 32
# Every corner gets a ray, unless there are more than this many for each random one.
_CORNERS_A_RAY = 4
# The best rays, which are turned.
_KEPT = 4
# How far they may turn in each round.
_TURNS = 0.5 * 0.65 ** np.arange(14)
# Each look along a ray cuts its bracket into this many parts.
_PARTS = 16
# This many looks leave a millionth of it.
_CUTS = 5
# The search goes outwards in shells, each this many times as far as the last.
_SHELL = math.sqrt(2)
# Their radii as multiples of a box, from an eighth to 256.
_BOX_SIZES = 2.0 ** np.arange(-3, 8.1, 0.5)
# The same in normal scores, up to 16. That has a probability of 1e-57 beyond it.
_BALL_SIZES = 2.0 ** np.arange(-6, 4.1, 0.5)
# Each of a linear plant's worst corners leads to a nearer edge, and a few lead to the nearest.
_MOST_CORNERS = 20
# A smaller index is zero, as for a design that was sized for the nominal point alone.
_AT_THE_EDGE = 1e-4
# An index within this of one is the solver's round-off on the box's own corner.
_ON_THE_BOX = 1e-5


class Edge(NamedTuple):
    """Where operability ends. The distance is infinite if the search did not reach it."""

    distance: float
    direction: Array


class FlexibilitySearch:
    """In a box, or with none in independent normal scores."""

    def __init__(self, policy: Policy, inputs: Inputs, box: Box | None) -> None:
        self._policy = policy
        self._inputs = inputs
        self._box = box
        self._moving = np.ones(inputs.dimension, bool) if box is None else box.high > box.low
        self._sizes = _BALL_SIZES if box is None else _BOX_SIZES
        self._rays = _RAYS if policy.cost.is_fast else _SLOW_RAYS
        self._random = generator(0, Stream.FLEXIBILITY)

    @property
    def reach(self) -> float:
        """How far it looks."""
        return float(self._sizes[-1])

    def parameters_at(self, offsets: Array) -> Array:
        """Parameter values, from a row of offsets each."""
        full = np.zeros((len(offsets), len(self._moving)))
        full[:, self._moving] = offsets
        if self._box is None:
            return self._inputs.from_scores(full)
        low, nominal, high = self._box
        return nominal + full * np.where(full < 0, nominal - low, high - nominal)

    def nearest(self, within: float = math.inf) -> Edge:
        """The nearest inoperable point. The search gives up once it has looked past `within`."""
        edge = self._nearest_by_rays(within)
        for _ in range(_MOST_CORNERS):
            radius = min(edge.distance, within, self.reach) * (1 - _ON_THE_BOX)
            rays, _ = self._violated_corners(radius)
            if not len(rays):
                break
            distances = self._crossings(rays, np.full(len(rays), radius), _CUTS)
            edge = Edge(float(distances.min()), rays[distances.argmin()])
        return edge

    def _violated_corners(self, radius: float) -> tuple[Array, bool]:
        """As rays, with the box at this size, and whether it is proven that none is worse."""
        ends = self.parameters_at(np.outer([-radius, radius], np.ones(self._moving.sum())))
        corners = self._policy.violated_corners(*ends) if self._box and radius else None
        if corners is None:
            return np.empty((0, self._moving.sum())), False
        rays = np.unique(corners.signs[:, self._moving], axis=0)
        return rays[self._violations(radius * rays) > 0] if len(rays) else rays, corners.is_proven

    def _nearest_by_rays(self, within: float) -> Edge:
        rays = self._first_rays()
        if self._violations(0 * rays[:1])[0] > 0:
            return Edge(0.0, rays[0])
        for outer in self._sizes[self._sizes <= 2 * within]:
            radius, found = self._first_failing(rays, outer)
            if found.any():
                break
        else:
            return Edge(math.inf, rays[0])
        worst = rays[[found.argmax()]]
        if self._violations(_AT_THE_EDGE * worst)[0] > 0:
            return Edge(0.0, worst[0])
        # Other constraints may be nearer, and be violated by less.
        fails_further = self._violations(min(1.3 * radius, self.reach) * rays) > 0
        failing = min(int((fails_further | (found > 0)).sum()), self._rays)
        rays = rays[np.argsort(-found - 1e-12 * fails_further)[:failing]]
        distances = self._crossings(rays, np.full(len(rays), 1.3 * radius), 2)
        best = np.argsort(distances)[:_KEPT]
        rays, distances = rays[best], distances[best]
        for turn in _TURNS:
            rays = self._turned(rays, 1.02 * distances, turn)
            distances = self._crossings(rays, 1.03 * distances, 2)
        distances = self._crossings(rays, 1.01 * distances, _CUTS)
        return Edge(float(distances.min()), rays[distances.argmin()])

    def worst(self, tolerance: float = 0.0) -> Array:
        """The parameter values in the box that are furthest from operable. Empty if none is.

        Inoperability in the outermost `tolerance` share of the box is let pass.
        """
        corners, is_proven = self._violated_corners(1 - tolerance)
        if len(corners) or is_proven:
            return self.parameters_at(corners)
        rays = self._first_rays()
        found = self._violations((1 - tolerance) * rays)
        if found.any():
            rays = rays[np.argsort(-found)[:_KEPT]]
            for turn in _TURNS:
                rays = self._turned(rays, np.ones(len(rays)), turn)
            failing = rays[self._violations(rays) > 0]
            if len(failing):
                return self.parameters_at(np.unique(failing, axis=0))
        # The surface is operable where it was sampled. A pocket may lie between, or inside.
        index, direction = self.nearest(within=2.0)
        if index >= 1 - max(tolerance, _ON_THE_BOX):
            return self.parameters_at(rays[:0])
        return self.parameters_at(self._deepest(direction, index) * direction[None])

    def _deepest(self, ray: Array, edge: float) -> float:
        """How far along a ray the violation is largest, from its `edge` to the box's surface."""
        edge = max(edge, _AT_THE_EDGE)
        # A pocket may be of any width, so the first look is at every scale.
        radii = edge + (1 - edge) * np.r_[0.0, np.geomspace(_ON_THE_BOX, 1.0, _PARTS)]
        for _ in range(_CUTS):
            k = int(self._violations(radii[:, None] * ray).argmax())
            deepest = float(radii[k])
            below = np.linspace(radii[max(k - 1, 0)], deepest, _PARTS // 2, endpoint=False)
            radii = np.r_[below, np.linspace(deepest, radii[min(k + 1, _PARTS)], _PARTS // 2 + 1)]
        return deepest

    def _first_failing(self, rays: Array, outer: float) -> tuple[float, Array]:
        """The least radius in the shell up to `outer` at which some ray fails, and the violations.

        With few parameters there are few rays, so each can afford many radii. A thin pocket, as at
        the kink of a control law, would otherwise lie between two.
        """
        count = max(self._rays // len(rays), 1)
        radii = outer * _SHELL ** (np.arange(1 - count, 1) / count)
        offsets = (radii[:, None, None] * rays).reshape(-1, rays.shape[1])
        found = self._violations(offsets).reshape(count, len(rays))
        first = int(found.any(axis=1).argmax())
        return float(radii[first]), found[first]

    def _violations(self, offsets: Array) -> Array:
        check_time()
        return self._policy.violations(self.parameters_at(offsets))

    def _first_rays(self) -> Array:
        n = int(self._moving.sum())
        if 2**n <= _CORNERS_A_RAY * self._rays:
            corners = np.array(list(itertools.product((-1.0, 1.0), repeat=n)))
        else:
            corners = self._random.choice([-1.0, 1.0], (self._rays, n))
        rays = [corners, np.eye(n), -np.eye(n), self._random.standard_normal((self._rays, n))]
        return np.unique(self._unit(np.vstack(rays)), axis=0)

    def _unit(self, rays: Array) -> Array:
        """Scaled onto the surface of the box, or of the unit ball."""
        norms = np.linalg.norm(rays, 2 if self._box is None else np.inf, axis=-1, keepdims=True)
        return rays / np.maximum(norms, 1e-300)

    def _turned(self, rays: Array, radii: Array, turn: float) -> Array:
        """For each ray, the neighbour that is most violated at its radius."""
        count, n = rays.shape
        random_steps = self._random.standard_normal((self._rays // 16, n))
        steps = np.vstack([np.zeros(n), np.eye(n), -np.eye(n), random_steps])
        if self._box is None:
            near = self._unit(rays[:, None] + turn * steps)
        else:
            near = self._unit(np.clip(rays[:, None] + 4 * turn * steps, -1, 1))
        found = self._violations((radii[:, None, None] * near).reshape(-1, n)).reshape(count, -1)
        # Each axis's better step, all taken at once, makes the way in many dimensions.
        gains = np.maximum(found[:, 1 : 2 * n + 1] - found[:, :1], 0).reshape(count, 2, n)
        moves = gains[:, 0] - gains[:, 1]
        if self._box is None:
            joint = self._unit(rays + turn * n**0.5 * self._unit(moves))
        else:
            joint = self._unit(np.clip(rays + 4 * turn * np.sign(moves), -1, 1))
        near = np.concatenate([near, joint[:, None]], axis=1)
        found = np.c_[found, self._violations(radii[:, None] * joint)]
        return near[np.arange(count), found.argmax(axis=1)]

    def _crossings(self, rays: Array, beyond: Array, cuts: int) -> Array:
        """Just past where each ray first turns inoperable, or `beyond` if it does not by then."""
        low, high = np.zeros(len(rays)), beyond.copy()
        rows = np.arange(len(rays))
        for _ in range(cuts):
            radii = np.linspace(low, high, _PARTS + 1).T
            offsets = (radii[:, 1:, None] * rays[:, None]).reshape(-1, rays.shape[1])
            violated = self._violations(offsets).reshape(len(rays), -1) > 0
            first = np.where(violated.any(axis=1), violated.argmax(axis=1), _PARTS - 1)
            low, high = radii[rows, first], radii[rows, first + 1]
        return high
