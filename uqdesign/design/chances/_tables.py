"""Chances on a table of scenarios, where each row either complies or does not."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from uqdesign.criteria import Probable, stated_operability
from uqdesign.design._assembly import OPERATED, assemble
from uqdesign.design._extensive_form import solve_design
from uqdesign.design._pricing import Design, Priced
from uqdesign.design._record import LimitRecord, SolveRecord, Unproven
from uqdesign.design._solution import Solution, basis_of
from uqdesign.design._task import Task
from uqdesign.design.chances._trial import Trials
from uqdesign.errors import InfeasibleError
from uqdesign.model import as_matrix, as_values, names_of
from uqdesign.model.scaling import measured_sizes
from uqdesign.operation import Operator
from uqdesign.rules import Points
from uqdesign.solvers import Optimiser, Status
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import Array, stage, time_left, untimed

# Of a probability: the round-off in a sum.
_ROUND_OFF = 1e-9
# The rows that press hardest on the design, of which the best to leave out is sought.
_CANDIDATES = 3


def solve_on_table(task: Task, rule: Any) -> Solution:
    """A chance has a binary a row. Rows that `Operable` lets go are left out one by one."""
    points, model = task.points(rule), task.model
    stated = stated_operability(task.limits)
    kept, spare = np.ones(len(points), bool), 1 - (stated or 1.0) + _ROUND_OFF
    try:
        kept = _operable_at_all(task, points) if stated else kept
        if points.weights[~kept].sum() > spare:
            raise InfeasibleError(
                f"No design operates more than {points.weights[kept].sum():.4g} of the scenarios."
            )
        best, design = _solved(task, points, kept)
    except InfeasibleError as error:
        raise _highest(task, points, kept) or error from None
    while stated:
        room = kept & (points.weights <= spare - points.weights[~kept].sum())
        pressure = np.zeros(len(points))
        sizes = measured_sizes(model, design.outcome.values).of_rows(model.rows)
        for row, size in zip(model.rows, sizes, strict=True):
            pressure[kept] += size * design.outcome.multipliers.get(row.name, 0.0)
        candidates = [k for k in np.argsort(-pressure * room)[:_CANDIDATES] if room[k]]
        if not candidates or not time_left():
            break
        options = []
        for k in candidates:
            with contextlib.suppress(InfeasibleError):
                options.append((*_solved(task, points, kept & (np.arange(len(kept)) != k)), k))
        if not options:
            break
        solution, design, left_out = min(
            options, key=lambda option: model.sense * option[0].objective
        )
        kept[left_out], best = False, min(best, solution, key=lambda s: model.sense * s.objective)
    return replace(best, rule=rule)


def _operable_at_all(task: Task, points: Points) -> Array:
    model = task.model.copy(
        first_stage=[], operating=task.model.first_stage + task.model.operating, cost=0.0
    )
    parameters = points.values.to_numpy()
    start = as_values(
        model.recourse, as_matrix(model.recourse, model.completed({}), len(parameters))
    )
    operator = Operator(model, task.backend, start | model.parameter_values(parameters))
    return operator.operate(parameters).status != Status.INFEASIBLE


def _solved(task: Task, points: Points, kept: Array) -> tuple[Solution, Design]:
    model, parameters, share = task.model, points.values.to_numpy(), points.weights[kept].sum()
    limits = [
        limit.moved_to(min(limit.bound / share, 1.0)) if isinstance(limit, Probable) else limit
        for limit in task.limits
    ]
    optimiser = Optimiser(
        task.backend, parameters[kept], points.weights[kept] / share, True, task.search
    )
    with stage(f"Solving on {kept.sum():,} scenarios"):
        design = solve_design(optimiser, model, limits, list(points.values.index[kept]))
    found, priced = design.outcome.values, Priced(design)
    chosen = {v.name: found[v.name] for v in model.first_stage}
    trials = Trials(model, task.backend, limits, found)
    with untimed():
        trial = trials.tried(chosen, priced.steering, task.limits, points)
    own = np.full((len(points), len(model.recourse)), np.nan)
    own[kept] = as_matrix(model.recourse, found, int(kept.sum()))
    records = [
        LimitRecord(limit.bound, price, scale.size, True, limit.imposed_z)
        for limit, price, scale in zip(task.limits, priced.prices, design.scales, strict=True)
    ]
    outcome, exact = design.outcome, stated_operability(limits) is None
    optimum = SolveRecord(
        chosen | as_values(model.recourse, own) | {OPERATED: kept.astype(float)},
        *(task.fix, tuple(records), priced.steering, outcome.solver),
        convex=exact and is_convex(design.limited, optimiser.parameters),
        unproven=None
        if outcome.optimal and outcome.proven
        else Unproven(cut_short=not outcome.optimal),
        compliance=trials.compliance(trial),
    )
    assembled = partial(
        assemble, task.problem, task.whole, model, None, points, backend=task.backend
    )
    if not kept.all():
        # The plant runs whenever it can, left out or not.
        with untimed():
            rest = basis_of(assembled(optimum=optimum)).policy.run(
                parameters[~kept], keep=names_of(model.recourse)
            )
        own[~kept], operated = rest.values[:-1].T, kept.copy()
        operated[~kept] = rest.operated
        optimum = replace(
            optimum,
            values=chosen | as_values(model.recourse, own) | {OPERATED: operated.astype(float)},
        )
    return assembled(optimum=optimum), design


def _highest(task: Task, points: Points, kept: Array) -> InfeasibleError | None:
    """The error for the first chance that would do at a lower probability."""
    for k, limit in enumerate(task.limits):
        if isinstance(limit, Probable) and not limit.on_operability and kept.any():
            low, high, best = 0.0, limit.bound, 0.0
            while high - low > max(points.weights.min() / 2, 1e-4):
                limits = [
                    *task.limits[:k],
                    limit.moved_to(middle := (low + high) / 2),
                    *task.limits[k + 1 :],
                ]
                try:
                    best = (
                        _solved(replace(task, limits=limits), points, kept)[0]
                        .limits["reached"]
                        .iloc[k]
                    )
                    low = max(middle, best)
                except InfeasibleError:
                    high = middle
            if best:
                return InfeasibleError(
                    f"No design meets {limit.label}. The highest probability that can be had is "
                    f"{best:.4g}."
                )
    return None
