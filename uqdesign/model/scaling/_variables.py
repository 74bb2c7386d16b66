"""The size of each variable: its magnitude, unless that would mislead.

It misleads in two ways. A pressure of 101325 ± 1 matters in its last digits, so its size comes from
its spread. A flow that happens to be zero has no magnitude, so its size comes from its rows.
"""

import numpy as np
from scipy import sparse

from uqdesign.model._structure import substitution_order
from uqdesign.model.scaling._probe import TINY, Probe
from uqdesign.support import Array

# No size is more than this many of its variable's standard deviations.
_MOST_SPREADS = 1e3
# A spread balances another in an equation if its term is at least this share of the other's.
_BALANCING = 1e-2
# A term under this share of its row's largest is as good as zero.
_NEGLIGIBLE = 1e-5
# Least share of the size at which a variable's term would rival the largest in a row. It is more
# where the variable may be small by chance: at a single point, or as good as zero.
_LEAST_SHARE, _LEAST_SHARE_BY_CHANCE = 0.01, 0.1
# Sizes pass along a chain of rows a link at a time. Further on, a variable keeps its magnitude.
_MOST_LINKS = 100


def parameter_sizes(centres: Array, spreads: Array) -> Array:
    magnitudes = np.maximum(np.abs(centres), spreads)
    sizes = np.where(spreads > 0, _within_spreads(magnitudes, spreads), magnitudes)
    return np.where(sizes > 0, sizes, 1.0)


def _within_spreads(magnitudes: Array, spreads: Array) -> Array:
    return np.clip(_MOST_SPREADS * spreads, TINY * magnitudes, magnitudes)


class RowTerms:
    """A row's terms are its slopes times the variables' sizes. Arrays of them follow `entries`."""

    def __init__(self, slopes: sparse.csr_array) -> None:
        self._height, self._width = slopes.shape
        self.entries, self.variable = slopes.data, slopes.indices
        self.row = np.repeat(np.arange(self._height), np.diff(slopes.indptr))

    def at(self, sizes: Array) -> Array:
        return self.entries * sizes[self.variable]

    def largest_by_row(self, terms: Array) -> Array:
        largest = np.zeros(self._height)
        np.maximum.at(largest, self.row, terms)
        return largest

    def rival_sizes(self, sizes: Array, constants: Array | float = 0.0) -> Array:
        """The size at which each term would equal the largest in its row, or the constant."""
        largest = np.maximum(self.largest_by_row(self.at(sizes)), constants)
        return largest[self.row] / self.entries

    def least_by_variable(self, by_term: Array, among: Array | slice = slice(None)) -> Array:
        """Infinite for a variable with no such term."""
        least = np.full(self._width, np.inf)
        np.minimum.at(least, self.variable[among], by_term[among])
        return least


def settled_by_parameters(probe: Probe, equations: sparse.csr_array) -> tuple[Array, Array]:
    """Which variables the equations leave no say in, and the spread of every variable.

    One point shows no spread, so for those variables it is carried over from the parameters.
    """
    settled, spreads = np.arange(len(probe.names)) < probe.parameters, probe.spreads.copy()
    for equation, variable in substitution_order(equations, settled):
        settled[variable] = True
        if probe.points == 1:
            entries = slice(*equations.indptr[equation : equation + 2])
            slopes, columns = equations.data[entries], equations.indices[entries]
            with np.errstate(over="ignore"):
                spreads[variable] = (slopes * spreads[columns]).max() / slopes[columns == variable][
                    0
                ]
    return settled, spreads


def variable_sizes(
    probe: Probe, equations: RowTerms, rows: RowTerms, constants: Array, spreads: Array
) -> Array:
    """`constants` has the magnitude of each row's bound."""
    by_spread = _has_a_real_spread(probe, equations, spreads) & ~probe.stated
    with np.errstate(over="ignore"):
        sizes = np.where(by_spread, _within_spreads(probe.magnitudes, spreads), probe.magnitudes)
    return _large_enough_to_matter(probe, rows, _with_zeros_sized(probe, rows, constants, sizes))


def _has_a_real_spread(probe: Probe, equations: RowTerms, spreads: Array) -> Array:
    """A tiny spread is a solver's noise, unless it balances a real one in an equation."""
    real = (spreads >= probe.magnitudes / _MOST_SPREADS) & (probe.magnitudes > TINY)
    real[: probe.parameters] = True
    with np.errstate(over="ignore"):
        terms = equations.at(spreads)
    for _ in range(_MOST_LINKS):
        known = real[equations.variable]
        driving = equations.largest_by_row(np.where(known, terms, 0.0))[equations.row]
        balancing = ~known & (driving > 0) & (terms >= _BALANCING * driving)
        if not balancing.any():
            break
        real[equations.variable[balancing]] = True
    return real


def _with_zeros_sized(probe: Probe, rows: RowTerms, constants: Array, sizes: Array) -> Array:
    """A variable at zero gets the least size at which it would rival a row, up to 1."""
    sizes, waiting = sizes.copy(), probe.may_be_zero & (sizes < TINY)
    for _ in range(_MOST_LINKS):
        rivals = rows.rival_sizes(sizes, constants)
        # A row whose own terms are all but zero has nothing to tell yet.
        telling = (rivals > 100 * TINY) & (sizes[rows.variable] < _NEGLIGIBLE * rivals)
        least = rows.least_by_variable(rivals, telling)
        told = waiting & np.isfinite(least)
        if not told.any():
            break
        sizes[told], waiting[told] = np.minimum(least[told], 1.0), False
    fallback = np.minimum(rows.least_by_variable(rivals, rivals > 0), 1.0)
    return np.where(sizes == 0, fallback, sizes)


def _large_enough_to_matter(probe: Probe, rows: RowTerms, sizes: Array) -> Array:
    rival = rows.least_by_variable(rows.rival_sizes(sizes))
    by_chance = (probe.points == 1) | (probe.magnitudes < _NEGLIGIBLE * rival)
    least = np.where(by_chance, _LEAST_SHARE_BY_CHANCE, _LEAST_SHARE) * rival
    # A variable in no row has only its bounds to go by.
    alone = np.isinf(rival)
    least[alone] = np.where(probe.may_be_zero & (sizes < TINY), 1.0, 0.0)[alone]
    return np.where(probe.stated, sizes, np.maximum(sizes, np.minimum(least, probe.widths)))
