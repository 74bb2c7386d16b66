"""The sizes of a linear model's variables, where their values do not tell them.

A linear model's slopes are exact wherever they are taken, so sizes can follow from its data. A
need of 1e9 gives that size to the flows that can meet it, and they give it to the capacities that
limit them. The solver then sees much the same problem whatever the units are.
"""

import numpy as np

from uqdesign.model._point import PointModel
from uqdesign.model.scaling._probe import TINY, Probe
from uqdesign.model.scaling._variables import LEAST_TELLING_SIZE, MOST_LINKS, NEGLIGIBLE, RowTerms
from uqdesign.support import Array


def sized_by_the_data(
    model: PointModel, probe: Probe, rows: RowTerms, constants: Array, sizes: Array, guessed: bool
) -> Array:
    """Return the sizes, with each doubtful one raised to its least rival size if it is far below.

    A size is doubtful if it is tiny, or if it was `guessed` from a start. Only a row's right-hand
    side and the variables that are no longer in doubt count as rivals.
    """
    is_variable = probe.is_variable
    is_tiny = probe.may_be_zero & (sizes < TINY)
    doubtful = is_variable & ~probe.integer & (~probe.stated if guessed else is_tiny)
    sizes = np.where(probe.integer & is_tiny, 1.0, sizes)
    at_zero = model.by_row(lambda bodies: probe.values(bodies, zeroed=is_variable))
    right_hand_sides = np.maximum(constants, np.nan_to_num(np.abs(at_zero), posinf=0.0))

    # The rows that we added were themselves written from a start, so they are asked last.
    is_internal = np.array([row.internal for row in model.rows], bool)[rows.row]
    is_telling = ~is_internal & ~rows.in_floor
    for counts, least_rival in ((is_telling, LEAST_TELLING_SIZE), (is_telling, 0.0), (True, 0.0)):
        for _ in range(MOST_LINKS):
            known_sizes = np.where(is_variable & ~doubtful, sizes, 0.0)
            rivals = rows.rival_sizes(known_sizes, right_hand_sides)
            least = rows.least_by_variable(rivals, counts & (rivals > least_rival))
            told = doubtful & np.isfinite(least)
            if not told.any():
                break
            least = np.minimum(least, probe.widths)
            sizes = np.where(told & (sizes < NEGLIGIBLE * least), least, sizes)
            doubtful &= ~told
    return np.where(sizes == 0, np.minimum(probe.widths, 1.0), sizes)
