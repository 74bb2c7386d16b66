"""The magnitudes by which variables, rows and the cost are scaled before a solver sees them.

Every tolerance is relative to these, so a size that is too large hides real differences. A size
that the user states in a `scaling_factor` suffix stands, unless it is far too small. The rest
are read off a solution.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from uqdesign.model._point import PointModel, Row, Values, Variable, bounds_of, violation
from uqdesign.model.expressions import Program
from uqdesign.model.scaling._linear import sized_by_the_data
from uqdesign.model.scaling._noise import solver_noise
from uqdesign.model.scaling._probe import TINY, Probe
from uqdesign.model.scaling._variables import (
    RowTerms,
    large_enough_to_matter,
    own_sizes,
    settled_by_parameters,
    with_zeros_sized,
)
from uqdesign.support import Array

# An integer's coefficient of this many times its row's size is past what solvers can resolve.
_HUGE_M = 2e6
# The cost's size is at least this share of its largest term, or round-off would show in it.
_COST_RESOLUTION = 1e-7
# The cost's size is at least this share of what a variable could add to it that now adds nothing,
# because the variable is at zero or the cost is at a minimum in it.
_POTENTIAL_SHARE = 1e-3
# Below this magnitude, a simplex solver's absolute tolerances of 1e-7 are too loose.
_SMALL = 0.5
# Above this magnitude, those tolerances are lost in round-off.
_LARGE = 1e4
# A size that is read off a start, and not a solution, is often too small by chance. So it counts
# as small only below this.
_GUESSED_SMALL = 1e-4


@dataclass(frozen=True)
class Sizes:
    """The sizes of the variables and rows by name, and of the cost.

    Whatever is not listed has its stated size, or else 1.
    """

    variables: Mapping[str, float]
    rows: Mapping[str, float]
    cost: float

    def of_variables(self, variables: Sequence[Variable]) -> Array:
        return np.array([self.variables.get(v.name, v.size or 1.0) for v in variables])

    def of_rows(self, rows: Sequence[Row]) -> Array:
        return np.array([self.rows.get(row.name, row.size or 1.0) for row in rows])


# These sizes leave the cost, and every variable and row that states no size, as they are.
UNSCALED = Sizes({}, {}, 1.0)


def stated_sizes(model: PointModel) -> Sizes:
    """No scaling but the user's own."""
    return Sizes({}, {}, model.cost_size or 1.0)


def measured_sizes(model: PointModel, values: Values, guessed: bool = False) -> Sizes:
    """Return sizes read off these values of the model, which are `guessed` if they are a start.

    A row's size is its largest term, where a term is a slope times a variable's size. The cost's
    size is how much the decisions move it.
    """
    probe = Probe(model, values)
    slopes = model.by_row(probe.slopes)
    equations = slopes[np.flatnonzero([row.is_equality for row in model.rows])]
    rows = RowTerms(_without_big_ms(slopes, probe.integer), _floors(model, probe, slopes))
    if not model.is_linear:
        # Only an interior-point method leaves noise. The zeros of a simplex method are exact.
        probe.read_as_zero(solver_noise(model, probe, rows))
    constants = np.nan_to_num(np.abs(bounds_of(model.rows)).min(axis=0), posinf=0.0)
    settled, spreads = settled_by_parameters(probe, equations)
    sizes = own_sizes(probe, RowTerms(equations), spreads)
    if model.is_linear:
        sizes = sized_by_the_data(model, probe, rows, constants, sizes, guessed)
    else:
        sizes = with_zeros_sized(probe, rows, constants, sizes)
    sizes = large_enough_to_matter(probe, rows, sizes)
    largest_terms = np.maximum(rows.largest_by_row(rows.at(sizes)), TINY * constants)
    row_sizes = {}
    for row, largest in zip(model.rows, largest_terms.tolist(), strict=True):
        row_sizes[row.name] = row.size or largest or 1.0
    return Sizes(
        variables=dict(zip(probe.names, sizes.tolist(), strict=True)),
        rows=row_sizes,
        cost=model.cost_size or _cost_size(model, probe, sizes, settled),
    )


def rounded_sizes(sizes: Sizes, guessed: bool = False) -> Sizes:
    """Return sizes for a simplex method: powers of two, and 1 for any size in an ordinary range.

    Whole numbers then stay whole, which a search over integers makes much use of. `guessed` says
    that the sizes were read off a start, and not off a solution.
    """
    small = _GUESSED_SMALL if guessed else _SMALL

    def rounded(values: Array | float) -> Array:
        scales = np.where(values < small, values, np.maximum(values / _LARGE, 1.0))
        return np.exp2(np.log2(scales).round())

    def rounded_by_name(named: Mapping[str, float]) -> dict[str, float]:
        values = np.array(list(named.values()))
        return dict(zip(named, rounded(values).tolist(), strict=True))

    cost = sizes.cost
    if guessed and cost < _GUESSED_SMALL:
        cost = cost / _POTENTIAL_SHARE
    return Sizes(
        rounded_by_name(sizes.variables), rounded_by_name(sizes.rows), float(rounded(cost))
    )


def rows_with_a_huge_m(model: PointModel, values: Values) -> list[str]:
    """Rows in which an integer's coefficient dwarfs all else."""
    if not model.has_integers:
        return []
    probe = Probe(model, values)
    rows = RowTerms(model.by_row(probe.slopes))
    largest = rows.largest_by_row(rows.at(probe.integer))
    huge = largest > _HUGE_M * measured_sizes(model, values).of_rows(model.rows)
    return [
        model.rows[k].label
        for k in np.flatnonzero(huge)
        if largest[k] > _HUGE_M * _least_slack(model, model.rows[k], values)
    ]


def _least_slack(model: PointModel, row: Row, values: Values) -> float:
    """How near a row comes to its bound, with its one binary on or off. Zero for other rows.

    That gives it a size even where all that it switches is zero: 3, for x ≤ 3 + M·y at x = 0.
    """
    used = set(Program.of(model.graph, [row.body]).symbols)
    integers = [v for v in model.variables if v.integer and v.name in used]
    if len(integers) != 1 or integers[0].lower < 0 or integers[0].upper > 1:
        return 0.0
    values = model.completed(values)
    points = max(np.size(value) for value in values.values())
    states = [values | {integers[0].name: state} for state in (0.0, 1.0)]
    bodies = np.array([model.evaluate([row.body], each, points) for each in states])
    return float(np.minimum(abs(bodies - row.lower), abs(bodies - row.upper)).min())


def _floors(model: PointModel, probe: Probe, slopes: sparse.csr_array) -> Array:
    """Return a mask of the inequalities that have one term, and do not hold where it is zero."""
    is_equality = np.array([row.is_equality for row in model.rows], bool)
    floors: Array = (np.diff(slopes.indptr) == 1) & ~is_equality
    if floors.any():
        bounding = list(itertools.compress(model.rows, floors))
        at_zero = probe.values([row.body for row in bounding], zeroed=probe.is_variable)
        with np.errstate(invalid="ignore"):
            floors[floors] = violation(bounding, at_zero[:, None])[:, 0] > 0
    return floors


def _without_big_ms(slopes: sparse.csr_array, integer: Array) -> sparse.csr_array:
    """Return the slopes without those of integers in rows that also have continuous terms.

    Such a slope may be a big M, which says nothing of the size of the quantities that it switches.
    """
    if not integer.any():
        return slopes
    rows = RowTerms(slopes)
    kept = slopes.copy()
    mixed = rows.largest_by_row(rows.at(~integer)) > 0
    kept.data[integer[rows.variable] & mixed[rows.row]] = 0.0
    kept.eliminate_zeros()
    return kept


def _cost_size(model: PointModel, probe: Probe, sizes: Array, settled: Array) -> float:
    """Return how much the cost moves with the variables that are left to decide.

    This is its largest term, slope times magnitude, among those variables. Neither a cost that the
    parameters alone determine, nor a large penalty on a variable that is at zero, may drown the
    other terms.
    """
    slopes, curvatures = probe.slopes_and_curvatures(model.cost, sizes)
    potential = slopes * sizes
    largest = potential[probe.parameters :].max(initial=0.0)
    decided = ~settled & (potential > 0)
    if not decided.any():
        return float(largest) or 1.0
    actual = slopes * np.minimum(probe.magnitudes, sizes)
    least_potential = potential[decided].min()
    second_order = (curvatures * sizes**2)[decided].max()
    floor = _POTENTIAL_SHARE * max(least_potential, second_order)
    return float(max(actual[decided].max(), floor, _COST_RESOLUTION * largest))
