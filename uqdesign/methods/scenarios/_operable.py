"""The best design under `Operable`, whose objective is conditional on the rows that it operates.

A mixed-integer problem chooses the rows to leave out. That choice is proven the best if the cost
depends on the design alone. Otherwise the best of these designs is returned:

- those for that choice, for the choice that allows the smallest design, and for all the rows;
- those on the way as rows are left out one by one, each time the one that saves most;
- those that fall just short of a row, which takes an expensive row out of the objective.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from uqdesign.criteria import SUM_ROUND_OFF, Limit
from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.methods._method import Candidate
from uqdesign.methods.scenarios._design_bounds import with_hindsight
from uqdesign.methods.scenarios._rows_to_leave_out import Choice, rows_to_leave_out
from uqdesign.methods.scenarios._subsets import Subset, Table
from uqdesign.model import PointModel, Values, Variable, names_of, without_laws
from uqdesign.model.expressions import Term
from uqdesign.model.scaling import measured_sizes
from uqdesign.solvers.linear import CLOSED
from uqdesign.support import Array, OutOfTimeError, check_time, stage, within_share

# The rows that press hardest on the design, among which the best to leave out is sought.
_ROWS_TRIED = 3
# Beside a choice of all of them at once, rows are left out one by one only if at most this many go.
_MOST_ONE_BY_ONE = 6
# Of the time that is left, for choosing them at once.
_CHOICE_SHARE = 0.4
# Of its value: a design variable this far short of what a row needs leaves it plainly inoperable.
_SHORT = 3e-5


def under_operable(table: Table, possible: Array, allowed: float) -> Candidate:
    """`possible` are the rows that some design operates."""
    model = table.task.model
    choice = _choice(table, model, table.limits_on(possible), possible, allowed)
    proof = choice.proof if choice else None
    may_fail = choice is None or bool(choice.design)
    smallest = None
    if may_fail and not proof:
        smallest = _choice(table, model.copy(cost=_total_size(model)), [], possible, allowed)
    choices = [each for each in (choice, smallest) if each]
    subsets = [_without(possible, each.left_out) for each in choices]
    is_small = len(table.points) * allowed <= _MOST_ONE_BY_ONE

    found: list[Subset] = []
    cut_short = any(each.cut_short for each in choices)
    try:
        for subset in _solved_on_each(table, subsets, possible, allowed):
            found.append(subset)
            if proof:
                break
        if may_fail and not proof and (is_small or not subsets):
            for start in found.copy():
                found.extend(_one_by_one(table, start, allowed + SUM_ROUND_OFF))
        if smallest and smallest.design and not model.laws:
            found.extend(_just_short(table, min(found, key=_rank), smallest.design))
    except OutOfTimeError:
        if not found:
            raise
        cut_short = True
    best = min(found, key=_rank)
    candidate = best.candidate
    if proof and best.cost <= proof.cost + CLOSED * abs(proof.cost):
        return proof.as_candidate(candidate.draft, candidate.standings)
    if not (cut_short or any(each.candidate.cut_short for each in found)):
        return candidate.without_proof()
    note = (
        f"The search had left out rows with a probability of "
        f"{table.points.weights[~best.kept].sum():.3g}, of the {allowed:.3g} that Operable allows."
    )
    return replace(candidate.without_proof(), cut_short=True, notes=(*candidate.notes, note))


def _rank(subset: Subset) -> tuple[bool, float]:
    return subset.rank


def _total_size(model: PointModel) -> Term:
    sizes = [v for v in model.first_stage if not v.internal and np.isfinite(v.lower)]
    return model.graph.total(model.graph.symbol(variable.name) for variable in sizes)


def _choice(
    table: Table, model: PointModel, limits: Sequence[Limit], possible: Array, allowed: float
) -> Choice | None:
    share = table.points.weights[possible].sum()
    may_go = ~table.points.is_required[possible]
    spare = (allowed - (1 - share)) / share
    try:
        with stage("Choosing the rows to leave out"), within_share(_CHOICE_SHARE):
            return rows_to_leave_out(table.optimiser(possible), model, limits, spare, may_go)
    except OutOfTimeError:
        return Choice(np.zeros(len(may_go), bool), {}, None, cut_short=True)


def _without(possible: Array, left_out: Array) -> Array:
    kept = possible.copy()
    kept[possible] = ~left_out
    return kept


def _solved_on_each(
    table: Table, subsets: Sequence[Array], possible: Array, allowed: float
) -> Iterator[Subset]:
    """Those that have a design, and then all the `possible` rows, whose error is the one given."""
    has_a_design = False
    for kept in {kept.tobytes(): kept for kept in subsets if (kept != possible).any()}.values():
        with contextlib.suppress(InfeasibleError):
            yield table.solved(kept)
            has_a_design = True
    try:
        yield table.solved(possible)
    except InfeasibleError:
        if has_a_design:
            return
        last_resort = None if subsets else _on_the_easiest_rows(table, possible, allowed)
        if last_resort is None:
            raise
        yield last_resort


def _on_the_easiest_rows(table: Table, possible: Array, allowed: float) -> Subset | None:
    """Without the rows that need the largest design on their own. This needs no convexity."""
    model = without_laws(table.task.model).relaxed()
    optimiser = table.optimiser(possible)
    size = _total_size(model)
    alone = with_hindsight(optimiser, model, size, optimiser.parameters)
    own_designs = dict(zip(names_of(model.first_stage), alone.values, strict=False))
    needs = np.full(len(possible), np.inf)
    needs[possible] = np.nan_to_num(model.evaluate([size], own_designs, len(alone))[0], nan=np.inf)
    hardest_first = np.argsort(-needs, kind="stable")
    may_go = hardest_first[~table.points.is_required[hardest_first]]
    kept = possible.copy()
    kept[may_go[np.cumsum(table.points.weights[may_go]) <= allowed + SUM_ROUND_OFF]] = False
    if (kept != possible).any():
        with contextlib.suppress(InfeasibleError):
            return table.solved(kept)
    return None


def _just_short(table: Table, best: Subset, smallest: Values) -> Iterator[Subset]:
    """The designs just short of each row that is lost on the way from the best to the smallest."""
    model = table.task.model.without_additions().without_first_stage_rows()
    graph, largest = model.graph, best.optimum.outcome.values
    shrinks = {v.name: largest[v.name] - smallest[v.name] for v in model.first_stage}
    way = Variable("(share of the way from the smallest design)", 0.0, 1.0, start=1.0)
    on_the_way = {
        name: smallest[name] + graph.symbol(way.name) * by for name, by in shrinks.items()
    }
    bodies = graph.substituted(model.bodies, on_the_way)
    rows = [replace(row, body=body) for row, body in zip(model.rows, bodies, strict=True)]
    operated = best.candidate.draft.operated
    optimiser = table.optimiser(operated)
    model = model.copy(first_stage=[way], rows=rows)
    needed = np.full(len(table.points), np.inf)
    least = with_hindsight(optimiser, model, graph.symbol(way.name), optimiser.parameters)
    needed[operated] = least.values[0]

    for share in np.unique(needed[np.isfinite(needed) & (needed > _SHORT)])[:_MOST_ONE_BY_ONE]:
        edge = {name: smallest[name] + share * by for name, by in shrinks.items() if by > 0}
        at_most = {name: value - _SHORT * abs(value) for name, value in edge.items()}
        check_time()
        with contextlib.suppress(SolveError):
            yield table.solved(needed < share, at_most)


def _one_by_one(table: Table, last: Subset, allowed: float) -> Iterator[Subset]:
    """The designs as rows are left out, until they have the `allowed` probability."""
    while options := _each_with_one_less(table, last, allowed):
        last = min(options, key=_rank)
        yield last


def _each_with_one_less(table: Table, last: Subset, allowed: float) -> list[Subset]:
    model, points = table.task.model, table.points
    spare = allowed - points.weights[~last.kept].sum()
    may_go = last.kept & ~points.is_required & (points.weights <= spare)
    outcome = last.optimum.outcome
    if may_go.any() and any(variable.integer for variable in model.first_stage):
        # With the whole numbers held, no row presses on them.
        relaxed = last.optimum.limited.relaxed()
        outcome = last.optimum.optimiser.solve(relaxed, outcome.values, retry=False)
    sizes = measured_sizes(model, last.optimum.outcome.values).of_rows(model.rows)
    pressure = np.zeros(len(points))
    for row, size in zip(model.rows, sizes, strict=True):
        pressure[last.kept] += size * outcome.multipliers.get(row.name, 0.0)
    by_pressure = np.argsort(-pressure, kind="stable")
    options = []
    for row_number in by_pressure[may_go[by_pressure]][:_ROWS_TRIED]:
        check_time()
        kept = last.kept.copy()
        kept[row_number] = False
        with contextlib.suppress(InfeasibleError):
            options.append(table.solved(kept))
    return options
