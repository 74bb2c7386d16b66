"""Turns a candidate into a solution. What a method claims is checked here, and not trusted."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from uqdesign.criteria import judging_size, statistics_among
from uqdesign.errors import InfeasibleError
from uqdesign.methods._flexible import worst_points
from uqdesign.methods._method import Candidate, Method
from uqdesign.model.scaling import measured_sizes
from uqdesign.problem import Solution, Unproven, assemble
from uqdesign.solvers import BROKEN, broken_row
from uqdesign.statistics import moments
from uqdesign.support import OutOfTimeError, listing

# Of back-off's tolerance: a limit that independent points show to be further out is missed.
_MISSED = 3
# No constraint is so small that a miss of this much matters, so its size need not be measured.
_NEGLIGIBLE = 1e-12
# Of its size at the model's initial values: a smaller miss is a solver's round-off.
_ROUND_OFF = 1e-8
_NOT_FLEXIBLE = "No design was found that is operable throughout the box of Flexible"


def finish(method: Method, candidate: Candidate) -> Solution:
    """The solution, after a check of every constraint and criterion.

    A design that is known to be infeasible raises an error. One that could not be shown to be
    feasible is "unproven", and its notes say why. A design that the user gave may miss anything,
    but what is said of its operation must still be true.
    """
    draft = candidate.draft
    doubts = tuple(_doubts_about_points(draft))
    if not method.task.given:
        try:
            _check_design_constraints(draft)
            doubts += tuple(_doubts_about_limits(method, candidate))
            doubts += tuple(_doubts_about_boxes(method, candidate))
        except InfeasibleError:
            if candidate.cut_short:
                raise OutOfTimeError from None
            raise
    is_unfinished = candidate.cut_short or bool(doubts)
    unproven = None
    lacks_its_proof = method.options.proves and not candidate.has_proof
    if is_unfinished or candidate.gap is not None or lacks_its_proof:
        gap = candidate.gap
        if gap is None and method.options.proves:
            gap = candidate.accepted_gap
        is_bounded = candidate.has_proof and gap is not None and math.isfinite(gap)
        unproven = Unproven(gap if is_bounded else None, is_unfinished)
    record = replace(
        draft.record,
        convex=candidate.convex,
        branched=candidate.branched,
        local_optima=candidate.local_optima,
        runners_up=candidate.runners_up,
        accepted_gap=candidate.accepted_gap,
        unproven=unproven,
        check=candidate.check,
        doubts=doubts,
        notes=candidate.notes,
    )
    if unproven:
        # Its policy may not take the solved operations for optima.
        return assemble(draft.task, draft.rule, draft.points, record)
    return replace(draft, record=record)


def _check_design_constraints(draft: Solution) -> None:
    for name, miss in draft.operating_policy.broken_constraints().items():
        raise InfeasibleError(
            f"No design was found that satisfies {name!r} and the criteria together. The best "
            f"misses it by {miss:.3g}."
        )


def _doubts_about_points(draft: Solution) -> Iterator[str]:
    """Every constraint and control law must hold at each point that is said to be operated."""
    if not draft.operated.any():
        return
    model = draft.operating_policy.model
    values = model.completed(draft.operating_policy.solved)
    weights = np.ones(np.count_nonzero(draft.operated))
    misses = model.violations(values, weights).max(axis=1)
    if (misses <= _NEGLIGIBLE).all():
        return
    # A design may make every term of a constraint vanish, and its size with them.
    at_start = measured_sizes(model, model.completed({})).of_rows(model.rows)
    is_missed = misses > np.maximum(_NEGLIGIBLE, _ROUND_OFF * at_start)
    missed = model.copy(rows=list(itertools.compress(model.rows, is_missed)))
    row = broken_row(missed, values, weights, measured_sizes(model, values), BROKEN)
    if row is not None:
        miss = model.copy(rows=[row]).violations(values, weights).max()
        yield f"At one of the rule's own points, {row.label!r} is missed by {miss:.3g}."


def _doubts_about_limits(method: Method, candidate: Candidate) -> Iterator[str]:
    if method.approximate:
        yield from _doubts_by_estimates(method, candidate)
        return
    draft = candidate.draft
    for imposed, _, _, scale in candidate.standings:
        at_points = draft.at_points(imposed.output)
        spread = moments(*at_points.given_operation()).std
        size = judging_size(scale.size, spread, draft.operating_policy.resolution)
        if imposed.is_missed_at(at_points, scale._replace(size=size)):
            reached = imposed.measure.at(at_points)
            yield f"At the rule's own points, {imposed.label} is missed: it is {reached:.6g}."


def _doubts_by_estimates(method: Method, candidate: Candidate) -> Iterator[str]:
    """An approximate method is judged by what back-off found on independent points."""
    chosen = candidate.back_off.chosen if candidate.back_off else None
    if chosen is None:
        if not candidate.feasible:
            raise OutOfTimeError
        labels = listing(limit.label for limit in method.limits)
        yield f"The time limit passed before {labels} could be checked on independent points."
        return
    if not candidate.feasible and _misses_a_worst_point(candidate.draft):
        together = ", and meets the limits" if method.task.limits else ""
        raise InfeasibleError(f"{_NOT_FLEXIBLE}{together}.")
    excesses = [estimate.excess / estimate.tolerance for estimate in chosen.estimates]
    if max(excesses, default=0.0) <= _MISSED:
        return
    k = int(np.argmax(excesses))
    limit = method.limits[k]
    if not candidate.feasible:
        together = " with the other limits" if len(method.task.limits) > 1 else ""
        message = f"No design was found that meets {limit.label}{together}. "
        message += limit.out_of_reach(chosen.estimates[k].value)
        if method.task.model.laws or statistics_among(method.limits):
            message += " The search is local, so it may have missed a better design."
        if k >= len(method.task.limits):
            message += " That requirement is implied. To allow more, add Operable(probability)."
        raise InfeasibleError(message)
    # Calibration's aim lies inside the limit, and its validation gives the verdict.
    if not method.options.calibrating or candidate.cut_short:
        yield f"The search did not settle on {limit.label}, and the design may miss it."


def _misses_a_worst_point(draft: Solution) -> bool:
    required = draft.points.values.to_numpy()[draft.points.is_required]
    return len(required) > 0 and draft.operating_policy.violations(required).max() > BROKEN


def _doubts_about_boxes(method: Method, candidate: Candidate) -> Iterator[str]:
    worst = candidate.worst_points
    if worst is None:
        try:
            worst = worst_points(method, candidate)
        except OutOfTimeError:
            yield "The time limit passed before the box of Flexible could be searched."
            return
    if len(worst):
        raise InfeasibleError(f"{_NOT_FLEXIBLE}.")
