"""The size of each variable: its magnitude, unless that would mislead.

It misleads in two ways. A pressure of 101325 ± 1 matters in its last digits, so its size comes from
its spread. A flow that happens to be zero has no magnitude, so its size comes from its rows.
"""

import numpy as np
from scipy import sparse

from uqdesign.model._substitution import substitution_order
from uqdesign.model.scaling._probe import TINY, Probe
from uqdesign.support import Array

# No size is more than this many of its variable's standard deviations.
_MOST_SPREADS = 1e3
# A spread balances another in an equation if its term is at least this share of the other's.
_BALANCING = 1e-2
# A term under this share of its row's largest is as good as zero.
NEGLIGIBLE = 1e-5
# A variable's "rival size" is that at which its term would equal the largest in a row. Its size
# is at least this share of that, or scaling would all but drop it from the row.
_LEAST_SHARE = 0.01
# The share is larger where the variable may be small by chance: it was seen at a single point, or
# is as good as zero.
_LEAST_SHARE_BY_CHANCE = 0.1
# A rival size under this comes from a row whose terms are all nearly zero, and so tells nothing.
LEAST_TELLING_SIZE = 100 * TINY
# The size of a variable at zero is at most 1, or this share of the largest variable's. Among flows
# of a million, a size of 1 would move the cost too little for a solver to notice.
_CEILING_SHARE = 1e-3
# Sizes pass along a chain of rows a link at a time. Further on, a variable keeps its magnitude.
MOST_LINKS = 100


def parameter_sizes(centres: Array, spreads: Array) -> Array:
    """Return each parameter's size: its magnitude, capped by its spread, or 1 if both are zero."""
    magnitudes = np.maximum(np.abs(centres), spreads)
    sizes = np.where(spreads > 0, _within_spreads(magnitudes, spreads), magnitudes)
    return np.where(sizes > 0, sizes, 1.0)


def _within_spreads(magnitudes: Array, spreads: Array) -> Array:
    """Return the magnitudes capped at `_MOST_SPREADS` spreads, but cut by no more than `TINY`."""
    return np.clip(_MOST_SPREADS * spreads, TINY * magnitudes, magnitudes)


class RowTerms:
    """The terms of each row, where a term is a slope times its variable's size.

    An array of terms has one value for each stored slope, in the order of `entries`. `row` and
    `variable` say where each belongs. `floors` marks the rows such as x ≥ 1e-6, which keep a
    variable from zero but say nothing of how large it can be.
    """

    def __init__(self, slopes: sparse.csr_array, floors: Array | None = None) -> None:
        self._height, self._width = slopes.shape
        self.entries = slopes.data
        self.variable = slopes.indices
        self.row = np.repeat(np.arange(self._height), np.diff(slopes.indptr))
        self.in_floor = np.zeros(len(self.row), bool) if floors is None else floors[self.row]

    def at(self, sizes: Array) -> Array:
        """Return the terms when the variables have these sizes."""
        return self.entries * sizes[self.variable]

    def largest_by_row(self, terms: Array) -> Array:
        largest = np.zeros(self._height)
        np.maximum.at(largest, self.row, terms)
        return largest

    def rival_sizes(self, sizes: Array, constants: Array | float = 0.0) -> Array:
        """Return, for each term, the variable's size that would make it the largest in its row.

        The row's entry in `constants` counts as one more term.
        """
        largest = np.maximum(self.largest_by_row(self.at(sizes)), constants)
        return largest[self.row] / self.entries

    def least_by_variable(self, by_term: Array, among: Array | slice = slice(None)) -> Array:
        """Return each variable's least value among the chosen terms, or infinity if it has none."""
        least = np.full(self._width, np.inf)
        np.minimum.at(least, self.variable[among], by_term[among])
        return least


def settled_by_parameters(probe: Probe, equations: sparse.csr_array) -> tuple[Array, Array]:
    """Return a mask of what the parameters alone determine, and the spread of every variable.

    A single point shows no spread. Then the parameters' spreads are passed on to the variables
    that they determine, through the slopes of one equation at a time.
    """
    settled = np.arange(len(probe.names)) < probe.parameters
    spreads = probe.spreads.copy()
    for equation, variable in substitution_order(equations, settled):
        settled[variable] = True
        if probe.points == 1:
            entries = slice(equations.indptr[equation], equations.indptr[equation + 1])
            slopes = equations.data[entries]
            columns = equations.indices[entries]
            variable_slope = slopes[columns == variable][0]
            with np.errstate(over="ignore"):
                spreads[variable] = (slopes * spreads[columns]).max() / variable_slope
    return settled, spreads


def own_sizes(probe: Probe, equations: RowTerms, spreads: Array) -> Array:
    """Return the size that each parameter's and variable's own values give it. It may be zero."""
    by_spread = _has_a_real_spread(probe, equations, spreads) & ~probe.stated
    with np.errstate(over="ignore"):
        return np.where(by_spread, _within_spreads(probe.magnitudes, spreads), probe.magnitudes)


def _has_a_real_spread(probe: Probe, equations: RowTerms, spreads: Array) -> Array:
    """Return a mask of the variables whose spread is more than a solver's noise.

    A tiny spread is taken for noise, unless it balances a real one in an equation.
    """
    real = (spreads >= probe.magnitudes / _MOST_SPREADS) & (probe.magnitudes > TINY)
    real[: probe.parameters] = True
    with np.errstate(over="ignore"):
        terms = equations.at(spreads)
    for _ in range(MOST_LINKS):
        known = real[equations.variable]
        driving = equations.largest_by_row(np.where(known, terms, 0.0))[equations.row]
        balancing = ~known & (driving > 0) & (terms >= _BALANCING * driving)
        if not balancing.any():
            break
        real[equations.variable[balancing]] = True
    return real


def with_zeros_sized(probe: Probe, rows: RowTerms, constants: Array, sizes: Array) -> Array:
    """Return the sizes, with each variable at zero given its least rival size, up to a ceiling.

    The ceiling is there because a nonlinear term's slope at zero can be tiny, which makes the rival
    size huge. `constants` has each row's |bound|.
    """
    largest = sizes[probe.parameters :].max(initial=0.0)
    ceilings = np.maximum(np.minimum(_CEILING_SHARE * largest, probe.widths), 1.0)
    sizes = sizes.copy()
    waiting = probe.may_be_zero & (sizes < TINY)
    for _ in range(MOST_LINKS):
        rivals = rows.rival_sizes(sizes, constants)
        telling = (rivals > LEAST_TELLING_SIZE) & (sizes[rows.variable] < NEGLIGIBLE * rivals)
        least = rows.least_by_variable(rivals, telling & ~rows.in_floor)
        told = waiting & np.isfinite(least)
        if not told.any():
            break
        sizes[told] = np.minimum(least, ceilings)[told]
        waiting[told] = False
    # What is still zero has only tiny rivals, as in a model that is written in very large units.
    for counts in (~rows.in_floor, True):
        for _ in range(MOST_LINKS):
            rivals = rows.rival_sizes(sizes, constants)
            least = rows.least_by_variable(rivals, counts & (rivals > 0))
            told = (sizes == 0) & np.isfinite(least)
            if not told.any():
                break
            sizes[told] = np.minimum(least, 1.0)[told]
    return np.where(sizes == 0, 1.0, sizes)


def large_enough_to_matter(probe: Probe, rows: RowTerms, sizes: Array) -> Array:
    """Return the sizes, raised where a variable's term would be negligible in all its rows.

    A stated size is left alone, and none is raised past the distance between the bounds.
    """
    rivals = rows.rival_sizes(sizes)
    rival = rows.least_by_variable(rivals, ~rows.in_floor)
    rival = np.where(np.isinf(rival), rows.least_by_variable(rivals), rival)
    by_chance = (probe.points == 1) | (probe.magnitudes < NEGLIGIBLE * rival)
    least = np.where(by_chance, _LEAST_SHARE_BY_CHANCE, _LEAST_SHARE) * rival
    # A variable in no row has only its bounds to go by.
    alone = np.isinf(rival)
    least[alone] = np.where(probe.may_be_zero & (sizes < TINY), 1.0, 0.0)[alone]
    return np.where(probe.stated, sizes, np.maximum(sizes, np.minimum(least, probe.widths)))
