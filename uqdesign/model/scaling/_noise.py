"""Finds the variables whose values are only a solver's way of saying zero.

An interior-point method stops just inside a bound. Where flows are of 10,000, a unit that is not
built may get a capacity of 0.0001, and a load to match. Users also write such values themselves, as
lower bounds that stand for zero. Scaled by them, the two variables could not move the cost enough
for a solver to notice, and the unit would stay unbuilt even where it pays.

A small value alone does not tell them from a real trace. But a trace is held where it is by the
cost, or by a row that is more than a bound, whereas noise can be set to zero and nothing changes.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from uqdesign.model._point import PointModel, violation
from uqdesign.model.scaling._probe import Probe
from uqdesign.model.scaling._variables import NEGLIGIBLE, RowTerms
from uqdesign.support import Array


def solver_noise(model: PointModel, probe: Probe, rows: RowTerms) -> Array:
    """Return a mask of the parameters and variables, true for those that are to be read as zero.

    Variables whose terms balance each other in a row form a group, and are judged together.
    """
    terms = rows.at(probe.magnitudes)
    negligible_in_row = NEGLIGIBLE * rows.largest_by_row(terms)
    is_negligible = terms < negligible_in_row[rows.row]
    lost_in_a_row = np.zeros(len(probe.names), dtype=bool)
    lost_in_a_row[rows.variable[is_negligible]] = True
    keeps_its_size = ~probe.is_variable | probe.stated | probe.integer
    suspects = lost_in_a_row & ~keeps_its_size & (probe.magnitudes > 0)
    if not suspects.any():
        return suspects

    groups = _groups(rows, ~is_negligible & (terms > 0), len(probe.names), len(model.rows))

    def with_their_groups(mask: Array) -> Array:
        return np.isin(groups, groups[mask])

    noise = with_their_groups(suspects) & ~with_their_groups(keeps_its_size)
    if noise.any():
        noise &= ~with_their_groups(_moves_the_cost(model, probe))
    if noise.any():
        added = _added_violation(model, probe, noise)
        broken = (added > negligible_in_row) | np.isnan(added)
        noise &= ~with_their_groups(rows.variable[broken[rows.row] & ~rows.in_floor])
    return noise


def _groups(rows: RowTerms, linking: Array, variables: int, height: int) -> Array:
    """Return a label for each variable. The `linking` terms join variables through their rows."""
    nodes = variables + height
    ends = (rows.variable[linking], variables + rows.row[linking])
    links = sparse.coo_array((np.ones(linking.sum()), ends), shape=(nodes, nodes))
    labels: Array = connected_components(links, directed=False)[1]
    return labels[:variables]


def _moves_the_cost(model: PointModel, probe: Probe) -> Array:
    magnitudes = probe.magnitudes
    sizes = np.where(magnitudes > 0, magnitudes, 1.0)
    slopes, curvatures = probe.slopes_and_curvatures(model.cost, sizes)
    terms = np.maximum(slopes * magnitudes, curvatures * magnitudes**2)
    moves: Array = terms > NEGLIGIBLE * terms.max()
    return moves


def _added_violation(model: PointModel, probe: Probe, zeroed: Array) -> Array:
    """Return how much more each row is broken with these variables at zero. It may be NaN."""
    before = model.by_row(probe.values)
    after = model.by_row(lambda bodies: probe.values(bodies, zeroed))
    with np.errstate(invalid="ignore"):
        broken_before, broken_after = violation(model.rows, np.c_[before, after]).T
        added: Array = broken_after - broken_before
    return added
