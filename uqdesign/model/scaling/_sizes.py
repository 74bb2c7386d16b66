"""The magnitudes by which variables, rows and the cost are scaled before a solver sees them.

Every tolerance is relative to these, so a size that is too large hides real differences. A size
that the user states in a `scaling_factor` suffix stands, unless it is far too small. The rest
are read off a solution.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from uqdesign.model._point import PointModel, Row, Values, Variable, bounds_of
from uqdesign.model.scaling._probe import TINY, Probe
from uqdesign.model.scaling._variables import RowTerms, settled_by_parameters, variable_sizes
from uqdesign.support import Array

# An integer's coefficient of this many times its row's size is past what solvers can resolve.
_HUGE_M = 2e6
# The cost's size is at least this share of its largest term, or round-off would show in it,
_COST_RESOLUTION = 1e-7
# and this share of what a variable at zero, or at a minimum, could add to it.
_POTENTIAL_SHARE = 1e-3
# Between these magnitudes, absolute tolerances of 1e-7 are neither loose nor lost in round-off.
_SMALL, _LARGE = 0.5, 1e4
# A size that is read off a start, and not a solution, is often too small by chance.
_GUESSED_SMALL = 1e-4


@dataclass(frozen=True)
class Sizes:
    variables: Mapping[str, float]
    rows: Mapping[str, float]
    cost: float

    def of_variables(self, variables: Sequence[Variable]) -> Array:
        return np.array([self.variables.get(v.name, v.size or 1.0) for v in variables])

    def of_rows(self, rows: Sequence[Row]) -> Array:
        return np.array([self.rows.get(row.name, row.size or 1.0) for row in rows])


UNSCALED = Sizes({}, {}, 1.0)


def stated_sizes(model: PointModel) -> Sizes:
    """No scaling but the user's own."""
    return Sizes({}, {}, model.cost_size or 1.0)


def measured_sizes(model: PointModel, values: Values) -> Sizes:
    """A row's size is its largest term, and the cost's how much it moves."""
    probe = Probe(model, values)
    slopes = model.by_row(probe.slopes)
    equations = slopes[np.flatnonzero([row.is_equality for row in model.rows])]
    rows = RowTerms(_without_big_ms(slopes, probe.integer))
    constants = np.nan_to_num(np.abs(bounds_of(model.rows)).min(axis=0), posinf=0.0)
    settled, spreads = settled_by_parameters(probe, equations)
    sizes = variable_sizes(probe, RowTerms(equations), rows, constants, spreads)
    by_row = np.maximum(rows.largest_by_row(rows.at(sizes)), TINY * constants).tolist()
    return Sizes(
        dict(zip(probe.names, sizes.tolist(), strict=True)),
        {row.name: row.size or size or 1.0 for row, size in zip(model.rows, by_row, strict=True)},
        model.cost_size or _cost_size(model, probe, sizes, settled),
    )


def rounded_sizes(sizes: Sizes, guessed: bool = False) -> Sizes:
    """For a simplex method: powers of two that scale only what lies outside an ordinary range.

    Whole numbers then stay whole, which a search over integers makes much use of.
    """

    def rounded(values: Any) -> Any:
        small = values < (_GUESSED_SMALL if guessed else _SMALL)
        scales = np.where(small, values, np.maximum(values / _LARGE, 1.0))
        return np.exp2(np.log2(scales).round()).tolist()

    variables, rows = (
        dict(zip(named, rounded(np.array(list(named.values()))), strict=True))
        for named in (sizes.variables, sizes.rows)
    )
    cost = sizes.cost / _POTENTIAL_SHARE if guessed and sizes.cost < _GUESSED_SMALL else sizes.cost
    return Sizes(variables, rows, rounded(cost))


def rows_with_a_huge_m(model: PointModel, values: Values) -> list[str]:
    """Rows in which an integer's coefficient dwarfs all else."""
    if not model.has_integers:
        return []
    probe = Probe(model, values)
    rows = RowTerms(model.by_row(probe.slopes))
    largest = rows.largest_by_row(rows.at(probe.integer))
    huge = largest > _HUGE_M * measured_sizes(model, values).of_rows(model.rows)
    return [model.rows[k].name for k in np.flatnonzero(huge)]


def _without_big_ms(slopes: sparse.csr_array, integer: Array) -> sparse.csr_array:
    """A big M says nothing of the quantities that it switches, so it counts only among integers."""
    if not integer.any():
        return slopes
    rows, kept = RowTerms(slopes), slopes.copy()
    mixed = rows.largest_by_row(rows.at(~integer)) > 0
    kept.data[integer[rows.variable] & mixed[rows.row]] = 0.0
    kept.eliminate_zeros()
    return kept


def _cost_size(model: PointModel, probe: Probe, sizes: Array, settled: Array) -> float:
    """How much the cost moves with what there is to decide.

    Neither a cost that the parameters alone settle, nor a large penalty on a variable that is at
    zero, may drown the other terms.
    """
    slopes, curvatures = probe.slopes_and_curvatures(model.cost, sizes)
    potential = slopes * sizes
    largest = potential[probe.parameters :].max(initial=0.0)
    decided = ~settled & (potential > 0)
    if not decided.any():
        return float(largest) or 1.0
    actual = slopes * np.minimum(probe.magnitudes, sizes)
    floors = potential[decided].min(), (curvatures * sizes**2)[decided].max()
    return float(
        max(actual[decided].max(), _POTENTIAL_SHARE * max(floors), _COST_RESOLUTION * largest)
    )
