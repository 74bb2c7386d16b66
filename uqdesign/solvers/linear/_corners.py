"""The corners of a box of parameters at which a linear plant is furthest from operable.

With u the parameters' offsets from nominal, the plant needs A·x + B·u ≤ b for some operation x. By
Farkas's lemma its violation is the greatest yᵀ(B·u − b) over weights y ≥ 0 with Aᵀy = 0 that sum to
one. That is convex in u, so it is greatest at a corner: the one that the signs of Bᵀy point to.

The weights form a polytope. With few operating variables, its vertices are listed, and each that is
violated gives a corner. Otherwise each constraint leads to a corner by a few steps between weights
and signs. If none of those is violated, a mixed-integer program finds the worst, or proves none is.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from uqdesign.model import PointModel, bounds_of, names_of
from uqdesign.model.expressions import NONLINEAR, Slopes
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Status
from uqdesign.solvers.linear._highs import FINE_INTEGERS, Highs, Lp
from uqdesign.support import Array, check_time, warn

# Of a constraint's size: a smaller violation is round-off.
_VIOLATED = 1e-7
# A slope of the violation in a parameter that is smaller than this is none.
_FLAT = 1e-12
# Each step to another corner raises the violation, and few take more than two.
_MOST_STEPS = 10
# The bases of the weights are listed if they have at most this many entries in all, which is 80 MB.
_MOST_ENTRIES = 10**7
# Weights that miss their equations by less lie on the polytope.
_ON_IT = 1e-10
# In one group of constraints, at most this many lead to a corner of their own.
_MOST_STARTS = 200
# The search for the worst corner can take exponential time, and gives up after this many nodes.
_MOST_NODES = 5000


class Corners(NamedTuple):
    signs: Array
    """A row for each violated corner: −1 at a parameter's low end, and 1 at its high end."""
    is_proven: bool
    """Whether the worst of all is among them, or there is none."""


class _Group(NamedTuple):
    """Inequalities that share operating variables, with the box scaled to −1 ≤ u ≤ 1."""

    of_operation: sparse.csr_array
    of_parameters: sparse.csr_array
    limits: Array


def violated_corners(model: PointModel, sizes: Sizes, low: Array, high: Array) -> Corners | None:
    """None unless the constraints are linear in the parameters and the operation together."""
    model = model.without_additions()
    unknowns = names_of(model.operating + model.parameters)
    if model.has_integers or (model.degrees(set(unknowns)) == NONLINEAR).any():
        return None
    whole = _inequalities(model, sizes, low, high)
    uses = whole.of_operation != 0
    neighbours = sparse.block_array([[None, uses], [uses.T, None]])
    labels = connected_components(neighbours, directed=False)[1][: uses.shape[0]]
    found = [np.empty((0, len(low)))]
    is_proven = True
    for label in np.unique(labels[whole.of_parameters.nonzero()[0]]):
        check_time()
        rows = np.flatnonzero(labels == label)
        of_operation = whole.of_operation[rows]
        of_operation = of_operation[:, np.unique(of_operation.indices)]
        corners = _corners_of(_Group(of_operation, whole.of_parameters[rows], whole.limits[rows]))
        found.append(corners.signs)
        is_proven &= corners.is_proven
    return Corners(np.unique(np.vstack(found), axis=0), is_proven)


def _inequalities(model: PointModel, sizes: Sizes, low: Array, high: Array) -> _Group:
    """One for each finite side of a row or a bound."""
    operating = model.operating
    middle = dict(zip(names_of(model.parameters), ((low + high) / 2).tolist(), strict=True))
    values = model.settings | middle | dict.fromkeys(names_of(operating), 0.0)
    terms = [*model.bodies, *(model.graph.symbol(variable.name) for variable in operating)]
    slopes = Slopes.of(model.graph, terms)(values, names_of(operating + model.parameters))
    scale = sizes.of_variables(operating)
    term_sizes = np.r_[sizes.of_rows(model.rows), scale]
    slopes = sparse.diags_array(1 / term_sizes) @ slopes
    slopes = sparse.csr_array(slopes @ sparse.diags_array(np.r_[scale, (high - low) / 2]))
    bounds = np.c_[bounds_of(model.rows), bounds_of(operating)]
    lower, upper = (bounds - model.evaluate(terms, values, 1)[:, 0]) / term_sizes
    matrix, limits = sparse.vstack([slopes, -slopes], "csr"), np.r_[upper, -lower]
    matrix = matrix[np.flatnonzero(np.isfinite(limits))]
    matrix.eliminate_zeros()
    return _Group(matrix[:, : len(scale)], matrix[:, len(scale) :], limits[np.isfinite(limits)])


def _corners_of(group: _Group) -> Corners:
    moved = np.flatnonzero(np.diff(group.of_parameters.indptr))
    starts = _signs(group.of_parameters[moved[:_MOST_STARTS]].toarray())
    if not group.of_operation.shape[1]:
        # A constraint with nothing to operate is a group of its own.
        is_violated = np.abs(group.of_parameters).sum() - group.limits[0] > _VIOLATED
        return Corners(starts if is_violated else starts[:0], True)
    weights = _Weights(group)
    vertices = weights.vertices()
    if vertices is not None:
        slopes = vertices @ group.of_parameters
        violations = np.abs(slopes).sum(axis=1) - vertices @ group.limits
        worst_first = np.argsort(-violations)[: np.count_nonzero(violations > _VIOLATED)]
        return Corners(_signs(slopes[worst_first[: len(group.limits)]]), True)
    violated = weights.violated_from(starts)
    if len(violated):
        return Corners(violated, False)
    worst = _worst_corner(group, weights)
    violated = weights.violated_from(worst.signs)
    if not (worst.is_proven or len(violated)):
        warn(
            f"The search for the worst corner of the box stopped after {_MOST_NODES:,} nodes. It "
            "found none that is inoperable, but may have missed one. Give fewer parameters ranges."
        )
    return Corners(violated, worst.is_proven)


def _signs(slopes: Array) -> Array:
    """A parameter that does not matter goes to its high end, so that the result is a corner."""
    return np.where(slopes < -_FLAT, -1.0, 1.0)


class _Weights:
    """The polytope of the weights y."""

    def __init__(self, group: _Group) -> None:
        self._group = group
        count, width = group.of_operation.shape
        matrix = sparse.vstack([group.of_operation.T, np.ones((1, count))], "csc")
        sides = np.tile(np.r_[np.zeros(width), 1.0], (2, 1))
        bounds = np.tile([[0.0], [1.0]], count)
        self.lp = Lp(np.zeros(count), bounds, matrix, sides, np.zeros(count, bool))
        self._highs = Highs(self.lp)

    def vertices(self) -> Array | None:
        """A row each, from every choice of a basis. None if there are too many choices."""
        height, count = self.lp.matrix.shape
        if height > count or math.comb(count, height) * height**2 > _MOST_ENTRIES:
            return None
        matrix = self.lp.matrix.toarray()
        if np.linalg.matrix_rank(matrix) < height:
            return None
        bases = np.array(list(itertools.combinations(range(count), height)))
        squares = matrix[:, bases].swapaxes(0, 1)
        is_regular = np.linalg.slogdet(squares).sign != 0
        bases, squares = bases[is_regular], squares[is_regular]
        sides = self.lp.row_bounds[0]
        basic = np.maximum(np.linalg.solve(squares, sides[:, None])[..., 0], 0)
        is_vertex = np.abs(np.einsum("bij,bj->bi", squares, basic) - sides).max(axis=1) < _ON_IT
        vertices = np.zeros((np.count_nonzero(is_vertex), count))
        np.put_along_axis(vertices, bases[is_vertex], basic[is_vertex], axis=1)
        return vertices

    def best(self, gains: Array) -> Array | None:
        """Those with the greatest gains·y. None if there are none, so that nothing can fail."""
        check_time()
        self._highs.set_costs(-gains)
        answer = self._highs.run(multipliers=False)
        return answer.variables if answer.status is Status.OPTIMAL else None

    def violated_from(self, starts: Array) -> Array:
        """The violated corners that these lead to, a row each."""
        ends = map(self._climbed, np.unique(starts, axis=0))
        violated = [corner for corner, violation in ends if violation > _VIOLATED]
        return np.reshape(violated, (-1, starts.shape[1]))

    def _climbed(self, corner: Array) -> tuple[Array, float]:
        """A corner that is no better than this one, with its violation."""
        group, violation = self._group, 0.0
        for _ in range(_MOST_STEPS):
            gains = group.of_parameters @ corner - group.limits
            y = self.best(gains)
            if y is None:
                break
            violation = float(gains @ y)
            slopes = y @ group.of_parameters
            if (slopes * corner > -_FLAT).all():
                break
            corner = np.where(np.abs(slopes) > _FLAT, _signs(slopes), corner)
        return corner, violation


def _worst_corner(group: _Group, weights: _Weights) -> Corners:
    """Maximise Σ|g| − limits·y with g = Bᵀy, by a binary for the sign of each g.

    The variables are y, then t = max(g, 0), and then the binaries. So |g| = 2t − g.
    """
    size = group.of_parameters.shape[1]
    used = np.unique(group.of_parameters.indices)
    columns = group.of_parameters[:, used].T.tocsr()
    ranges = np.zeros((2, len(used)))
    for j in range(len(used)):
        column = columns[[j]].toarray()[0]
        least, most = weights.best(-column), weights.best(column)
        if least is None or most is None:
            check_time()
            return Corners(np.empty((0, size)), True)
        ranges[:, j] = column @ least, column @ most
    lowest, highest = ranges

    count, identity = len(used), sparse.eye_array(len(used))
    base = weights.lp
    matrix = sparse.block_array(
        [
            [base.matrix, None, None],
            # Where the binary is 0, t ≤ 0. Where it is 1, t ≤ g.
            [None, identity, sparse.diags_array(-highest)],
            [-columns, identity, sparse.diags_array(-lowest)],
        ],
        format="csc",
    )
    is_rising, is_falling = lowest > -_FLAT, highest < _FLAT
    lp = Lp(
        np.r_[group.limits + columns.sum(axis=0), np.full(count, -2.0), np.zeros(count)],
        np.c_[
            base.bounds, np.tile([[-np.inf], [np.inf]], count), [is_rising, is_rising | ~is_falling]
        ],
        matrix,
        np.c_[base.row_bounds, [np.full(2 * count, -np.inf), np.r_[np.zeros(count), -lowest]]],
        np.repeat([False, True], [len(base.costs) + count, count]),
    )
    options = FINE_INTEGERS | {"mip_max_nodes": _MOST_NODES, "mip_abs_gap": _VIOLATED}
    answer = Highs(lp, None, options).run()
    corner = np.ones((1, size))
    if len(answer.variables):
        corner[0, used] = 2 * answer.variables[-count:].round() - 1
    return Corners(corner, answer.status is Status.OPTIMAL)
