"""Finds the likeliest point of each way to fail, to centre the samples on."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls
from scipy.special import softmax

from uqdesign.responses.rare._mixture import Gaussian
from uqdesign.support import Array

Margins = Callable[[Array], Array]
"""A number for each row of scores, which is negative or NaN where that row fails."""

# In normal scores: a finite difference; a step that ends a search; and the furthest that it goes,
# past which a probability underflows.
_STEP, _SETTLED, _FURTHEST = 2e-3, 0.2, 25.0
# Failures lie about this far behind a face of their region, and spread this much across it.
_DEPTH, _ACROSS = 0.3, 0.45
_BISECTIONS, _MOST_PLANES, _MOST_SEARCHES, _MOST_RAYS = 6, 14, 16, 24
# How sharply a mean of failures favours those in its own direction; and the cosine at which two
# directions are one.
_FOCUS, _SAME = 4.5, 0.95
# The numbers of inputs to which a failure is tried cut down.
_FEW = 8, 4, 2, 1
# The rays of one look for overlooked regions.
_A_LOOK = 8


class Counted:
    """The margins, within a budget of evaluations. `graded` ones say how badly a sample fails."""

    def __init__(self, margins: Margins, graded: Margins | None, budget: int) -> None:
        self._margins, self._graded, self.left = margins, graded or margins, budget

    def exact(self, scores: Array) -> Array:
        self.left -= len(scores)
        return self._margins(scores)

    def __call__(self, scores: Array) -> Array:
        self.left -= len(scores)
        return self._graded(scores) if len(scores) else np.empty(0)


def fails(margins: Array) -> Array:
    return ~(margins >= 0)


class CentreSearch:
    """Spends no more than so many evaluations."""

    def __init__(self, margins: Counted, most: int) -> None:
        self._margins, self._floor = margins, margins.left - most

    def behind(self, failures: Array) -> list[Gaussian]:
        """Bells that account for these failures: by slopes where there are any, else by rays."""
        failures, bells = failures[np.argsort(_radius(failures))], list[Gaussian]()
        unexplained, untried = np.ones((2, len(failures)), bool)
        for tries in range(_MOST_SEARCHES):
            if not (waiting := unexplained & untried).any() or tries > 2 * len(bells) + 1:
                break
            untried[k := waiting.argmax()] = False
            for bell in self._by_planes(failures[k], failing=True, reserve=_MOST_RAYS // 2):
                unexplained &= ~bell.hides(failures)
                bells.append(bell)
        return bells + [Gaussian.round(centre) for centre in self._by_rays(failures[unexplained])]

    def beyond(self, starts: Array) -> list[Gaussian]:
        """Those that the slopes lead to from these safe points."""
        return [bell for start in starts for bell in self._by_planes(start, failing=False)]

    def overlooked(self, failures: Array, centres: Array) -> Array | None:
        """Edges at which these fail once the known ways are taken out. None with no budget left."""
        if self._margins.left - self._floor < len(failures) + _A_LOOK * (_BISECTIONS + len(_FEW)):
            return None
        rest = failures.copy()
        for centre, unit in zip(centres, _unit(centres), strict=True):
            rest -= np.outer(Gaussian.round(centre).hides(rest) * (rest @ unit), unit)
        if not len(rest := rest[fails(self._margins(rest))]):
            return rest
        rest = _distinct(rest[np.argsort(_radius(rest))])[:_A_LOOK]
        return _to_the_edge(self._margins, self._thinned(rest), 0.0)

    def _by_planes(self, point: Array, failing: bool, reserve: int = 0) -> list[Gaussian]:
        """Steps to the nearest point behind the tangent planes. Several planes make a corner."""
        planes, inside, edges = list[Array](), None, list[Array]()
        for _ in range(_MOST_PLANES):
            if self._margins.left - self._floor < 2 * len(point) + 4 + _BISECTIONS * (1 + reserve):
                break
            at = point
            if failing:
                at = _to_the_edge(self._margins, point[None], 0.0)[0]
                if planes[1:] and _radius(at - point) < 2 * _SETTLED:
                    break
                planes, inside = [], point if inside is None else inside
            elif inside is not None:
                at = _to_the_edge(self._margins, inside[None], point)[0]
            if (plane := self._tangent(at)) is None:
                break
            edges += [at] * (inside is not None)
            if _radius(at - point) > _SETTLED > plane[-1] - plane[:-1] @ point and not failing:
                # The edge was met on a face that is known already. Others may tie at the point.
                own = self._tangent(point + 20 * _STEP * np.cos(np.arange(len(point))))
                plane = plane if own is None else own
            planes.append(plane)
            last, point = point, _nearest_behind(planes, _DEPTH * (inside is None))[0]
            if _radius(point - last) < _SETTLED:
                break
            failing = fails(self._margins(point[None]))[0]
        if not planes:
            return []
        if fails(self._margins((bell := _bell_behind(planes)).centre[None]))[0]:
            return [bell]
        return [bell, Gaussian.round(min(edges, key=_radius))] if edges else []

    def _tangent(self, at: Array) -> Array | None:
        """(a, b), for failure where a·x ≥ b. None where the margin has no slope."""
        here, *near = self._margins(at + _STEP * np.eye(len(at) + 1, len(at), -1))
        with np.errstate(invalid="ignore", over="ignore"):
            steepness = _radius(slope := (np.array(near) - here) / _STEP)
        return np.r_[-slope, here - slope @ at] / steepness if 0 < steepness < np.inf else None

    def _by_rays(self, failures: Array) -> list[Array]:
        """The nearest failures, and the means of their neighbours, which are far less noisy."""
        count = min((self._margins.left - self._floor) // (_BISECTIONS + len(_FEW)), 2 * _MOST_RAYS)
        if not len(failures) or count < 1:
            return list(failures[:_MOST_RAYS])
        means = failures[: 4 * _MOST_RAYS]
        for _ in range(6):
            near = softmax(_FOCUS * _unit(means) @ _unit(failures).T, axis=1)
            means = near @ failures
        starts = np.vstack([_distinct(means)[: count // 2], _distinct(failures)])
        return list(_to_the_edge(self._margins, self._thinned(starts[:count]), 0.0))

    def _thinned(self, starts: Array) -> Array:
        """Each in as few of its largest scores as still fail, since most inputs do not matter."""
        ranks, thinned = np.argsort(np.argsort(-np.abs(starts)), axis=1), starts.copy()
        for few in (few for few in _FEW if few < starts.shape[1]):
            fewer = np.where(ranks < few, starts, 0.0)
            failing = fails(self._margins(fewer * 1.1))
            thinned[failing] = fewer[failing] * 1.1
        return _distinct(thinned)


def on_the_edge(margins: Counted, centres: Array) -> Array:
    """The first failure on the way to each centre, for those that have one."""
    centres = centres[:_MOST_SEARCHES] * 1.1
    return _to_the_edge(margins, centres[fails(margins(centres))], 0.0)


def _to_the_edge(margins: Counted, failures: Array, safe: Array | float) -> Array:
    """The last failure on the way from each to a safe point. One that does not fail stays."""
    for _ in range(_BISECTIONS if len(failures) else 0):
        failing = fails(margins(middle := (failures + safe) / 2))[:, None]
        failures, safe = np.where(failing, middle, failures), np.where(failing, safe, middle)
    return failures


def _nearest_behind(planes: list[Array], depth: float) -> tuple[Array, Array]:
    """The least x this deep behind every plane, and the normals of those that hold it there.

    This is Lawson and Hanson's reduction to nonnegative least squares.
    """
    target = np.eye(len(planes[0]))[-1]
    matrix = np.array(planes) + depth * target
    residual = (multipliers := nnls(matrix.T, target)[0]) @ matrix - target
    if -residual[-1] > _FURTHEST**-2:
        return -residual[:-1] / residual[-1], matrix[multipliers > 0, :-1]
    return matrix[-1, :-1] * min(matrix[-1, -1], _FURTHEST), matrix[-1:, :-1]


def _bell_behind(planes: list[Array]) -> Gaussian:
    centre, normals = _nearest_behind(planes, _DEPTH)
    if not len(normals):
        return Gaussian.round(centre)
    _, sizes, axes = np.linalg.svd(normals, full_matrices=False)
    axes = axes[sizes > 0.3]
    return Gaussian(centre, axes, np.full(len(axes), _ACROSS))


def _radius(scores: Array) -> Array:
    return np.linalg.norm(scores, axis=-1)


def _unit(scores: Array) -> Array:
    return scores / np.maximum(_radius(scores), 1e-300)[:, None]


def _distinct(scores: Array) -> Array:
    units = _unit(scores := scores[: 8 * _MOST_RAYS])
    return scores[~np.tril(units @ units.T > _SAME, -1).any(axis=1)]
