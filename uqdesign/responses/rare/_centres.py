"""Finds the likeliest point of each way to fail, to centre the samples on.

These are the design points of the first-order reliability method. Where the margin has a slope,
they are found from its tangent planes. Where it has none, they are found by bisection along rays
from the origin. The boundary between safe points and failures is called the edge.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls
from scipy.special import softmax

from uqdesign.responses.rare._mixture import Gaussian
from uqdesign.support import Array

Margins = Callable[[Array], Array]
"""A number for each row of scores, which is negative or NaN where that row fails."""

# The step of a finite difference, in normal scores. It is large enough to outweigh solver noise.
_DIFFERENCE_STEP = 2e-3
# A search ends on a step shorter than this, in normal scores. Adaptation refines the centre later.
_SETTLED_STEP = 0.2
# A search goes no further from the origin, since squares of probabilities underflow soon after.
_FURTHEST_RADIUS = 25.0
# Failures lie about this far behind a face of their region, so a centre is put there.
_FAILURE_DEPTH = 0.3
# They have about this spread across the face, since the density falls off fast behind it.
_SPREAD_ACROSS_FACE = 0.45
# The normals of a corner add an axis only with a singular value above this. Others nearly repeat.
_LEAST_SINGULAR_VALUE = 0.3
# This many bisections find the edge to 1/64 of a ray, which is well within a Gaussian's spread.
_BISECTIONS = 6
# The most tangent planes in one search. Each costs an evaluation for every dimension.
_MOST_PLANES = 14
# The most searches by planes, and so about the most regions that are found by them.
_MOST_SEARCHES = 16
# About the most regions that are found by rays. The numbers of starts are multiples of it.
_MOST_RAYS = 24
# Mean shift weights a failure by exp(this times its cosine), which keeps opposite regions apart.
_MEAN_SHIFT_CONCENTRATION = 4.5
# A few steps of mean shift are enough, since the result only starts a ray.
_MEAN_SHIFT_STEPS = 6
# Two directions whose cosine is above this lead to the same region.
_SAME_DIRECTION_COSINE = 0.95
# A failure is tried with only this many of its largest scores, since most inputs do not matter.
_THINNED_SIZES = (8, 4, 2, 1)
# A point that may lie just short of the edge is moved out by this factor before it is tried.
_OVERSHOOT = 1.1
# The evaluations that one ray may take: its thinning, and then its bisection.
_RAY_COST = _BISECTIONS + len(_THINNED_SIZES)
# One look for overlooked regions follows this many rays, which leaves budget for further looks.
_RAYS_PER_LOOK = 8


class Counted:
    """The margins, with a count of the evaluations that are `left` in the budget.

    A call gives the `graded` margins, which say how badly a sample fails and guide the search.
    `exact` gives the true ones, for the final count.
    """

    def __init__(self, margins: Margins, graded: Margins | None, budget: int) -> None:
        self._margins = margins
        self._graded = graded or margins
        self.left = budget

    def exact(self, scores: Array) -> Array:
        self.left -= len(scores)
        return self._margins(scores)

    def __call__(self, scores: Array) -> Array:
        self.left -= len(scores)
        return self._graded(scores) if len(scores) else np.empty(0)


def fails(margins: Array) -> Array:
    """Whether each margin is negative or NaN."""
    return ~(margins >= 0)


class CentreSearch:
    """A search for the centres of the regions of failure, in at most `most` evaluations."""

    def __init__(self, margins: Counted, most: int) -> None:
        self._margins = margins
        self._floor = margins.left - most

    @property
    def _left(self) -> int:
        """The evaluations that this search may still make."""
        return self._margins.left - self._floor

    def from_failures(self, failures: Array) -> list[Gaussian]:
        """Return Gaussians whose regions cover these failures.

        A search by planes starts from the nearest failure that is not yet covered, until they all
        are or most searches find nothing. Rays deal with the failures that are left.
        """
        failures = failures[np.argsort(_radius(failures))]
        gaussians: list[Gaussian] = []
        uncovered = np.ones(len(failures), bool)
        untried = np.ones(len(failures), bool)
        for tries in range(_MOST_SEARCHES):
            waiting = uncovered & untried
            if not waiting.any() or tries > 2 * len(gaussians) + 1:
                break
            k = waiting.argmax()
            untried[k] = False
            for gaussian in self._by_planes(failures[k], failing=True, reserve=_MOST_RAYS // 2):
                uncovered &= ~gaussian.covers(failures)
                gaussians.append(gaussian)
        return gaussians + [Gaussian.round(centre) for centre in self._by_rays(failures[uncovered])]

    def from_safe_points(self, starts: Array) -> list[Gaussian]:
        """Return Gaussians for the regions that the margin's slopes lead to from these points."""
        gaussians = []
        for start in starts:
            gaussians += self._by_planes(start, failing=False)
        return gaussians

    def overlooked(self, failures: Array, centres: Array) -> Array | None:
        """Return points on the edges of regions that have no centre, or None if the budget is out.

        Each failure loses its component along every known centre that covers it. If it still
        fails, it does so in another way, and its ray is followed to the edge.
        """
        if self._left < len(failures) + _RAYS_PER_LOOK * _RAY_COST:
            return None
        rest = failures.copy()
        for centre, unit in zip(centres, _unit(centres), strict=True):
            covered = Gaussian.round(centre).covers(rest)
            rest -= np.outer(covered * (rest @ unit), unit)
        rest = rest[fails(self._margins(rest))]
        if not len(rest):
            return rest
        starts = _distinct(rest[np.argsort(_radius(rest))])[:_RAYS_PER_LOOK]
        return _to_the_edge(self._margins, self._thinned(starts), 0.0)

    def _by_planes(self, point: Array, failing: bool, reserve: int = 0) -> list[Gaussian]:
        """Return a Gaussian for the region that a search from this point reaches, if it does.

        As in the Hasofer–Lind iteration, each step goes to the point nearest the origin behind the
        tangent plane. While the steps land on safe points, the planes are kept, so that several
        can form a corner. If the final centre does not fail, the nearest point found on the edge
        gets a Gaussian too.

        `failing` says whether the point fails. Budget for `reserve` bisected rays is left unspent.
        """
        planes: list[Array] = []
        edges: list[Array] = []
        first_failure = None
        # A step may take two tangents, one bisection and a few single evaluations.
        needed = 2 * len(point) + 4 + _BISECTIONS * (1 + reserve)
        for _ in range(_MOST_PLANES):
            if self._left < needed:
                break
            if failing:
                at = _to_the_edge(self._margins, point[None], 0.0)[0]
                found_a_corner = len(planes) > 1 and _radius(at - point) < 2 * _SETTLED_STEP
                if found_a_corner:
                    break
                planes = []
                if first_failure is None:
                    first_failure = point
            elif first_failure is not None:
                at = _to_the_edge(self._margins, first_failure[None], point)[0]
            else:
                at = point

            plane = self._tangent(at)
            if plane is None:
                break
            if first_failure is not None:
                edges.append(at)
            distance_to_plane = plane[-1] - plane[:-1] @ point
            if not failing and _radius(at - point) > _SETTLED_STEP > distance_to_plane:
                # The edge was met on a face that is known already, so this plane adds nothing.
                # Take one at the point instead, nudged aside in case several faces tie there.
                nudge = 20 * _DIFFERENCE_STEP * np.cos(np.arange(len(point)))
                nudged_plane = self._tangent(point + nudge)
                if nudged_plane is not None:
                    plane = nudged_plane
            planes.append(plane)

            # Until a failure is found, aim past the plane so as to land on one.
            depth = _FAILURE_DEPTH if first_failure is None else 0.0
            previous = point
            point, _normals = _nearest_behind(planes, depth)
            if _radius(point - previous) < _SETTLED_STEP:
                break
            failing = self._fails_at(point)

        if not planes:
            return []
        gaussian = _gaussian_behind(planes)
        if self._fails_at(gaussian.centre):
            return [gaussian]
        if edges:
            return [gaussian, Gaussian.round(min(edges, key=_radius))]
        return []

    def _fails_at(self, point: Array) -> bool:
        return bool(fails(self._margins(point[None]))[0])

    def _tangent(self, at: Array) -> Array | None:
        """Return the margin's tangent plane by forward differences, or None if it has no slope.

        A plane is a unit normal a followed by a number b. It predicts failure where a·x ≥ b.
        """
        # The first row is the point itself, and each later one steps along one axis.
        steps = _DIFFERENCE_STEP * np.eye(len(at) + 1, len(at), -1)
        here, *near = self._margins(at + steps)
        with np.errstate(invalid="ignore", over="ignore"):
            slope = (np.array(near) - here) / _DIFFERENCE_STEP
            steepness = _radius(slope)
        if not 0 < steepness < np.inf:
            return None
        return np.r_[-slope, here - slope @ at] / steepness

    def _by_rays(self, failures: Array) -> list[Array]:
        """Return centres on the edge, found without slopes. `failures` has the nearest first.

        Rays go to the nearest failures, and to local means of them, which are far less noisy.
        Those are found by mean shift on the failures' directions.
        """
        count = min(self._left // _RAY_COST, 2 * _MOST_RAYS)
        if not len(failures) or count < 1:
            return list(failures[:_MOST_RAYS])
        means = failures[: 4 * _MOST_RAYS]
        for _ in range(_MEAN_SHIFT_STEPS):
            near = softmax(_MEAN_SHIFT_CONCENTRATION * _unit(means) @ _unit(failures).T, axis=1)
            means = near @ failures
        starts = np.vstack([_distinct(means)[: count // 2], _distinct(failures)])
        return list(_to_the_edge(self._margins, self._thinned(starts[:count]), 0.0))

    def _thinned(self, starts: Array) -> Array:
        """Return each point with only as few of its largest scores as still make it fail."""
        ranks = np.argsort(np.argsort(-np.abs(starts)), axis=1)
        thinned = starts.copy()
        for size in _THINNED_SIZES:
            if size < starts.shape[1]:
                trials = np.where(ranks < size, starts, 0.0) * _OVERSHOOT
                failing = fails(self._margins(trials))
                thinned[failing] = trials[failing]
        return _distinct(thinned)


def on_the_edge(margins: Counted, centres: Array) -> Array:
    """Return where the ray through each centre crosses the edge, for the rays that do."""
    centres = centres[:_MOST_SEARCHES] * _OVERSHOOT
    return _to_the_edge(margins, centres[fails(margins(centres))], 0.0)


def _to_the_edge(margins: Counted, failures: Array, safe: Array | float) -> Array:
    """Return the last failing point on the way from each failure to a safe point, by bisection.

    A start stays where it is if no point that is tried on its way fails.
    """
    if not len(failures):
        return failures
    for _ in range(_BISECTIONS):
        middle = (failures + safe) / 2
        failing = fails(margins(middle))[:, None]
        failures = np.where(failing, middle, failures)
        safe = np.where(failing, safe, middle)
    return failures


def _nearest_behind(planes: list[Array], depth: float) -> tuple[Array, Array]:
    """Return the nearest point this deep behind every plane, and the normals of the active ones.

    This is a least-distance problem, which Lawson and Hanson reduce to nonnegative least squares.
    If there is no such point within reach, only the last plane is used.
    """
    target = np.eye(len(planes[0]))[-1]
    matrix = np.array(planes) + depth * target
    multipliers, _ = nnls(matrix.T, target)
    residual = multipliers @ matrix - target
    if -residual[-1] > _FURTHEST_RADIUS**-2:
        return -residual[:-1] / residual[-1], matrix[multipliers > 0, :-1]
    return matrix[-1, :-1] * min(matrix[-1, -1], _FURTHEST_RADIUS), matrix[-1:, :-1]


def _gaussian_behind(planes: list[Array]) -> Gaussian:
    """Return a Gaussian just behind the planes, which is narrow across those that are active."""
    centre, normals = _nearest_behind(planes, _FAILURE_DEPTH)
    if not len(normals):
        return Gaussian.round(centre)
    _, singular_values, axes = np.linalg.svd(normals, full_matrices=False)
    axes = axes[singular_values > _LEAST_SINGULAR_VALUE]
    return Gaussian(centre, axes, np.full(len(axes), _SPREAD_ACROSS_FACE))


def _radius(scores: Array) -> Array:
    return np.linalg.norm(scores, axis=-1)


def _unit(scores: Array) -> Array:
    return scores / np.maximum(_radius(scores), 1e-300)[:, None]


def _distinct(scores: Array) -> Array:
    """Return the leading points, less those that have the direction of an earlier one."""
    scores = scores[: 8 * _MOST_RAYS]
    units = _unit(scores)
    repeats_earlier = np.tril(units @ units.T > _SAME_DIRECTION_COSINE, -1).any(axis=1)
    return scores[~repeats_earlier]
