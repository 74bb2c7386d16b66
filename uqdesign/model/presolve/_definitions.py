"""Finds the operating variables that a linear equation defines in terms of others.

A flowsheet has many, since every stream between two units is a set of equations x = y. So has a
dynamic model, where each derivative is a difference of states.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from uqdesign.model._point import PointModel, bounds_of, names_of
from uqdesign.model.expressions import Slopes
from uqdesign.support import Array

# The root of a variable that is fixed at a number.
_FIXED = -1
# A larger factor between two variables, or a smaller one than its reciprocal, would lose digits.
_LARGEST_FACTOR = 1e6
# A longer definition would fill the rows that it goes into. Collocation needs this many terms.
_MOST_TERMS = 6


class Definitions(NamedTuple):
    """The variables of `model.recourse` are `factors` @ those that stay + `offsets`."""

    stays: Array
    """A mask."""
    factors: sparse.csr_array
    offsets: Array
    bounds: Array
    """For a variable that stays, the bounds that keep all its aliases within theirs."""
    equations: frozenset[str]
    """The names of the rows that now hold by themselves."""


def find_definitions(model: PointModel) -> Definitions:
    """Use each equation a·x = c or a·x + b·y = c, and repeat with those that this simplifies.

    Then use longer equations, for variables that have no bounds and occur in only one other row.

    An equation is left alone if it would put a variable outside its bounds. The solver then meets
    the conflict, and it is diagnosed like any other.
    """
    search = _Search(model)
    while search.next_round():
        pass
    return search.with_longer_equations()


class _Search:
    """Variables that are tied to each other form a chain, of which only the *root* stays."""

    def __init__(self, model: PointModel) -> None:
        self._model = model
        self._recourse = model.recourse
        self._names = names_of(self._recourse)
        symbols = [*names_of(model.parameters + model.variables), *model.settings]
        self._others = sorted(set(symbols) - set(self._names))
        self._is_open = np.array([row.is_equality and not row.internal for row in model.rows], bool)
        self._bounds = bounds_of(self._recourse)
        self._used: list[str] = []
        self._links: dict[int, tuple[int, float, float]] = {}
        """For each variable that has gone: the one that it follows, the factor and the offset."""
        lower, upper = self._bounds
        for j in np.flatnonzero(lower == upper).tolist():
            self._links[j] = _FIXED, 0.0, lower[j]

    def next_round(self) -> bool:
        """Use the equations that are short by now, and return whether there were any."""
        before = len(self._used)
        for k, coefficients, right_side in self._equations(most_terms=2):
            if self._eliminate(coefficients, right_side):
                self._use(k)
        return len(self._used) > before

    def with_longer_equations(self) -> Definitions:
        """Return the result. No longer definition uses another, so none needs a further round."""
        model = self._model
        to_roots, offsets, is_root = self._resolved()
        used = set(self._used)
        is_left = [not row.internal and row.name not in used for row in model.rows]
        incidence = model.incidence(self._recourse)[np.flatnonzero(is_left)].astype(float)
        row_counts = np.diff((incidence @ abs(to_roots)).tocsc().indptr)
        may_go = is_root & np.isinf(self._bounds).all(axis=0) & (row_counts <= 2)
        stays = is_root.copy()
        shifts = np.zeros(len(stays))
        entries: list[tuple[int, int, float]] = []
        for k, coefficients, right_side in self._equations(_MOST_TERMS if may_go.any() else 0):
            least = max(map(abs, coefficients.values()), default=0.0) / _LARGEST_FACTOR
            choices = [j for j, factor in coefficients.items() if may_go[j] and abs(factor) > least]
            is_finite = math.isfinite(right_side + sum(coefficients.values()))
            if not (choices and is_finite and stays[list(coefficients)].all()):
                continue
            going = min(choices, key=lambda j: (row_counts[j], -j))
            may_go[list(coefficients)] = False
            pivot = coefficients.pop(going)
            entries += [(going, j, -factor / pivot) for j, factor in coefficients.items()]
            shifts[going] = right_side / pivot
            stays[going] = False
            self._use(k)
        entries += [(j, j, 1.0) for j in np.flatnonzero(stays).tolist()]
        rows, columns, factors = np.reshape(entries, (-1, 3)).T
        places = rows.astype(int), columns.astype(int)
        from_staying = sparse.csr_array((factors, places), to_roots.shape)[:, np.flatnonzero(stays)]
        offsets = offsets + to_roots @ shifts
        return Definitions(
            stays, to_roots @ from_staying, offsets, self._bounds, frozenset(self._used)
        )

    def _use(self, row: int) -> None:
        self._is_open[row] = False
        self._used.append(self._model.rows[row].name)

    def _resolved(self) -> tuple[sparse.csr_array, Array, Array]:
        """Return the matrix and offsets that give every variable from the roots, and their mask."""
        count = len(self._names)
        roots, factors, offsets = np.arange(count), np.ones(count), np.zeros(count)
        for j in self._links:
            roots[j], factors[j], offsets[j] = self._in_terms_of_root(j)
        free = np.flatnonzero(roots != _FIXED)
        to_roots = sparse.csr_array((factors[free], (free, roots[free])), (count, count))
        return to_roots, offsets, roots == np.arange(count)

    def _equations(self, most_terms: int) -> Iterator[tuple[int, dict[int, float], float]]:
        """Yield each short linear equation in the roots: its row, coefficients and right side."""
        model = self._model
        if not (most_terms and self._is_open.any()):
            return
        to_roots, offsets, _ = self._resolved()
        free = np.flatnonzero(np.diff(to_roots.indptr))
        free_names = [self._names[j] for j in free]
        is_linear = self._is_open & (model.degrees({*free_names, *self._others}) == 1)
        rows = np.flatnonzero(is_linear & (model.degrees(set(self._others)) == 0))
        if not len(rows):
            return
        # With every root at zero, a linear row's value is its constant.
        at_zero = dict.fromkeys(self._others, 0.0) | dict(zip(self._names, offsets, strict=True))
        bodies = model.by_row(lambda terms: model.evaluate(terms, at_zero, 1))[rows, 0]
        slopes = model.by_row(lambda terms: Slopes.of(model.graph, terms)(at_zero, free_names))
        matrix = slopes[rows] @ to_roots[free]
        for i in np.flatnonzero(np.diff(matrix.indptr) <= most_terms).tolist():
            entries = slice(matrix.indptr[i], matrix.indptr[i + 1])
            pairs = zip(
                matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True
            )
            yield rows[i], dict(pairs), model.rows[rows[i]].upper - float(bodies[i])

    def _eliminate(self, coefficients: dict[int, float], right_side: float) -> bool:
        """Take one variable out by this equation, and return whether that could be done."""
        # An earlier equation of this round may already have taken one of its variables out.
        by_root: dict[int, float] = {}
        for j, coefficient in coefficients.items():
            root, factor, offset = self._in_terms_of_root(j)
            right_side -= coefficient * offset
            if root in by_root:
                return False
            if root != _FIXED:
                by_root[root] = coefficient * factor
        numbers = [right_side, *by_root.values()]
        if not by_root or not all(by_root.values()) or not all(map(math.isfinite, numbers)):
            return False
        # A variable whose size the user has stated is the better one to keep.
        going, *staying = sorted(by_root, key=lambda j: (self._recourse[j].size is not None, -j))
        offset = right_side / by_root[going]
        if not staying:
            return self._fix(going, offset)
        return self._tie(going, staying[0], -by_root[staying[0]] / by_root[going], offset)

    def _fix(self, going: int, value: float) -> bool:
        lower, upper = self._bounds[:, going]
        if not lower <= value <= upper:
            return False
        self._links[going] = _FIXED, 0.0, value
        return True

    def _tie(self, going: int, root: int, factor: float, offset: float) -> bool:
        if not 1 / _LARGEST_FACTOR < abs(factor) < _LARGEST_FACTOR:
            return False
        lower, upper = sorted((self._bounds[:, going] - offset) / factor)
        lower = max(lower, self._bounds[0, root])
        upper = min(upper, self._bounds[1, root])
        if lower > upper:
            return False
        self._bounds[:, root] = lower, upper
        self._links[going] = root, factor, offset
        return True

    def _in_terms_of_root(self, j: int) -> tuple[int, float, float]:
        factor, offset = 1.0, 0.0
        while j in self._links:
            j, link_factor, link_offset = self._links[j]
            offset += factor * link_offset
            factor *= link_factor
        return j, factor, offset
