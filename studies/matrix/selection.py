"""Which cells to run: all of them, the study's, or the tests' sample."""

import itertools
import random

from .cells import Cell, all_cases
from .verbs import VERBS

# The study gives these verbs to every case, and spreads the others.
EVERY_CASE = ("solve", "validate")
# Each cell of a covering is the best of so many. More give fewer cells, and take longer to choose.
CANDIDATES = 100
# With their solves, so many costly cells take about five minutes.
COSTLY_CELLS = 8

Value = tuple[str, str]


def full_cross() -> list[Cell]:
    return [Cell(case, verb) for case in all_cases() for verb in VERBS]


def values_of(cell: Cell) -> list[Value]:
    """Its value on each axis. It has two on the axis of criteria if it has a pair of them."""
    case = cell.case
    return [
        *(("criterion", name) for name in case.criteria_names or ("none",)),
        ("model", case.model_name),
        ("input", case.input_name),
        ("law", case.law_name),
        ("verb", cell.verb),
    ]


def pairs_of(cell: Cell) -> set[tuple[Value, Value]]:
    return set(itertools.combinations(values_of(cell), 2))


def covering(cells: list[Cell], seed: int) -> list[Cell]:
    """A few of the cells, in which any two values meet that meet in any of them."""
    shuffled = random.Random(seed).sample(cells, len(cells))
    missing = set().union(*map(pairs_of, cells))
    chosen = []
    while missing:
        useful = (cell for cell in shuffled if not missing.isdisjoint(pairs_of(cell)))
        candidates = itertools.islice(useful, CANDIDATES)
        best = max(candidates, key=lambda cell: len(missing & pairs_of(cell)))
        chosen.append(best)
        missing -= pairs_of(best)
        # The next candidates are fresh ones.
        shuffled = shuffled[CANDIDATES:] + shuffled[:CANDIDATES]
    return chosen


def is_costly(cell: Cell) -> bool:
    """Whether it takes from five seconds to minutes, where the others take about one."""
    case = cell.case
    names = set(case.criteria_names)
    solves_many = cell.verb in ("compare_rules", "value_of_information")
    if solves_many and case.is_searched and case.model.integer_design:
        # Each of its searches tries many neighbours.
        return True
    if not case.is_slow:
        return False
    if cell.verb in ("report", "compare") and names:
        # Each evaluates a second design, under limits that it misses.
        return True
    if case.signals and len(names) > 1:
        # A law's clip makes the mixed-integer problem nonlinear.
        return True
    repeats_its_solve = solves_many or cell.verb in ("optimality_gap", "sweep")
    if "flexible" in names and (len(names) > 1 or repeats_its_solve):
        # A flexibility index takes hundreds of samples, in each round of each solve.
        return True
    if cell.verb.startswith("evaluate") and "quantile" in names:
        return True
    return case.is_searched or (cell.verb == "calibrate" and not case.input.is_table)


def study(cells: list[Cell], seed: int) -> list[Cell]:
    """Every case is solved and validated, and each other verb meets every pair of values.

    The exception is the costly cells. They would take hours, so only a few are drawn.
    """
    cheap = [cell for cell in cells if not is_costly(cell)]
    chosen = [cell for cell in cheap if cell.verb in EVERY_CASE]
    for number, verb in enumerate(VERBS):
        if verb not in EVERY_CASE:
            cells_of_verb = [cell for cell in cheap if cell.verb == verb]
            chosen += covering(cells_of_verb, seed * len(VERBS) + number)
    costly = [cell for cell in cells if is_costly(cell)]
    drawn = random.Random(seed).sample(costly, min(COSTLY_CELLS, len(costly)))
    cases_drawn = {cell.case for cell in drawn}
    chosen += [cell for cell in costly if cell.case in cases_drawn and cell.verb in EVERY_CASE]
    return chosen + [cell for cell in drawn if cell.verb not in EVERY_CASE]


def ci_sample(seed: int = 0) -> list[Cell]:
    return covering([cell for cell in full_cross() if not is_costly(cell)], seed)
