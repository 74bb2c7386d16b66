"""Explains a design problem that has no optimum, in the user's own terms."""

from collections.abc import Sequence

import numpy as np

from uqdesign.criteria import Limit, Scale, limit_key, with_limits
from uqdesign.errors import InfeasibleError, SolveError
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.model import PointModel, Values
from uqdesign.model.scaling import UNSCALED, Sizes, measured_sizes
from uqdesign.operation import Operator
from uqdesign.solvers import (
    VIOLATED,
    Conflicts,
    Effort,
    Optimiser,
    Outcome,
    Status,
    broken_row,
    elastic,
)
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import Array, assignments, listing

# A message names this many of the points at fault.
_POINTS_SHOWN = 3
_AT_EVERY_POINT = (
    "Constraints and bounds must hold at every point. To allow rare violations, replace the "
    "constraint with a MinQuantile or MaxQuantile limit. If a parameter cannot take such values, "
    "narrow or bound its distribution."
)
LOCAL_VERDICT = (
    "\nThe model is not convex, so this search was local. If it should be feasible, initialise its "
    "variables at a nominal solution."
)
# Of a row's size: twice what the library solvers allow.
_NEAR_MISS = 2e-8
# With no cost at all, a nonlinear model drifts to its extremes. So the cost is faded out.
_FADING_COST = (1e-2, 1e-4, 0.0)


def feasible_start(
    optimiser: Optimiser,
    model: PointModel,
    limits: Sequence[Limit],
    scales: Sequence[Scale],
    start: Values,
    labels: Sequence[object],
) -> Values | None:
    """Values that satisfy every row and limit, or None where the search for them fails.

    Raises InfeasibleError, with the cause, where there are none.
    """
    bare = model.without_additions()
    start = optimiser.completed(model, start)
    _check_defined(optimiser, model, start, labels)
    sizes = measured_sizes(bare, start)
    effort = None if model.is_large else Effort.FAR
    # A row must hold at a point of any weight, so a violation counts the same at each.
    evenly = optimiser.with_even_weights()
    nearest = evenly.solve(elastic(bare, bare.rows, sizes), start, effort)
    if not nearest.optimal:
        return None
    caveat = _if_local(bare, optimiser.parameters)
    lines = _violated_points(evenly, bare, sizes, nearest, labels)
    if lines:
        raise InfeasibleError("\n".join(lines) + caveat)
    if not limits:
        return nearest.values
    unlimited = optimiser.solve(model, start)
    start = (unlimited if unlimited.optimal else nearest).values
    reached, missed = _nearest_to_limits(optimiser, model, limits, scales, start)
    if not missed:
        return reached
    for k in missed:
        still_missed = missed
        if len(limits) > 1:
            alone = [limit if j == k else None for j, limit in enumerate(limits)]
            _, still_missed = _nearest_to_limits(optimiser, model, alone, scales, start)
        if still_missed:
            nearest_reached = limits[k].out_of_reach(still_missed[k])
            raise InfeasibleError(
                f"No design meets the limit {limits[k].label}. {nearest_reached}{caveat}"
            )
    nearest_text = "; ".join(f"{limits[k].label} reaches {at:.6g}" for k, at in missed.items())
    raise InfeasibleError(
        f"The limits {listing(limit.label for limit in limits)} cannot be met together. "
        f"At the best compromise, {nearest_text}.{caveat}"
    )


def with_hindsight(nominal: Optimum) -> Operator:
    """Operates each point under a design of its own."""
    return Operator(
        nominal.model.with_hindsight(), nominal.optimiser.solver, nominal.outcome.values
    )


def refuse_inoperable_points(
    free: Operator, parameters: Array, labels: Sequence[object], suspects: Array
) -> None:
    """Raise InfeasibleError if no design operates one of these points, even on its own."""
    lines = []
    for k in suspects:
        operation = free.operate(parameters[[k]])
        if operation.status[0] == Status.INFEASIBLE:
            culprits = listing(operation.blockers) or "its constraints"
            lines.append(
                f"  {_point(free.model, parameters[k], labels[k])}: {culprits} cannot hold"
            )
    if lines:
        headline = "Found no design that operates these points, even one at a time:"
        caveat = _if_local(free.model, parameters)
        raise InfeasibleError("\n".join([headline, *lines, _AT_EVERY_POINT]) + caveat)


def refuse_a_near_miss(optimiser: Optimiser, model: PointModel, nearest: Values) -> None:
    """Raise InfeasibleError for a row missed by too little to show, and too much for a solver."""
    bare = model.without_additions()
    weights = optimiser.weights
    row = broken_row(bare, nearest, weights, measured_sizes(bare, nearest), _NEAR_MISS)
    if row is not None:
        amount = bare.copy(rows=[row]).violations(nearest, weights).max()
        raise InfeasibleError(
            f"No design satisfies {row.label!r}: the nearest misses it by {amount:.2g}. If that is "
            "round-off in your data or in fix=, give those numbers more digits."
        )


def _if_local(model: PointModel, parameters: Array) -> str:
    return "" if is_convex(model, parameters) else LOCAL_VERDICT


def failure(outcome: Outcome) -> SolveError:
    solver = outcome.solver
    if outcome.status is Status.UNBOUNDED:
        return SolveError(
            f"The problem is unbounded: the objective improves without limit ({solver}: "
            f"{outcome.message}). Check the objective's sense, and give bounds to the variables "
            "that can run away."
        )
    if outcome.status is Status.REFUSED:
        return SolveError(
            f"The solver {solver!r} cannot take this problem ({outcome.message.rstrip('.')}). Note "
            "that losses, limits on a spread or a quantile, and the clip of a control law are "
            "nonlinear. Leave solver= out to use the built-in solvers, or pin integer design "
            "variables with fix=."
        )
    kind = InfeasibleError if outcome.status is Status.INFEASIBLE else SolveError
    return kind(
        f"{solver} stopped without an optimum ({outcome.message}). Check that the model solves at "
        "the nominal parameters, and give its variables initial values, bounds and scaling "
        "factors. Where abs or Expr_if puts a kink at the optimum, model it with extra variables."
    )


def _point(model: PointModel, parameters: Array, label: object) -> str:
    values = dict(zip((p.name for p in model.parameters), parameters.tolist(), strict=True))
    return f"point {label} ({assignments(values)})"


def _check_defined(
    optimiser: Optimiser, model: PointModel, start: Values, labels: Sequence[object]
) -> None:
    """Name a point at which the parameters alone take an expression outside its domain."""
    count = len(labels)
    owners = ["The objective", *(f"The constraint {row.label!r}" for row in model.rows)]
    found = model.evaluate([model.cost, *model.bodies], start, count)
    for owner, undefined in zip(owners, ~np.isfinite(found), strict=True):
        if undefined.any() and not undefined.all():
            first = int(undefined.argmax())
            raise SolveError(
                f"{owner} is not a finite number at {undefined.sum()} of {count} points, such as "
                f"{_point(model, optimiser.parameters[first], labels[first])}. If a parameter "
                "cannot take that value, give it a bounded or a LogNormal distribution."
            )


def _violated_points(
    optimiser: Optimiser,
    model: PointModel,
    sizes: Sizes,
    nearest: Outcome,
    labels: Sequence[object],
) -> list[str]:
    count = len(labels)
    conflicts = Conflicts(model, sizes)
    multipliers = conflicts.multipliers(nearest, count) / optimiser.weights
    violations, involved = conflicts.find(nearest.values, multipliers)
    if not (violations > VIOLATED).any():
        return []
    names = np.array(conflicts.names)
    varying = np.flatnonzero(~model.stands_once())
    if not involved[varying].any():
        return [f"No design satisfies {listing(names[involved[:, 0]])}, whatever the parameters."]
    worst = np.argsort(-violations[varying].sum(axis=0), kind="stable")
    points = [i for i in worst if involved[varying, i].any()]
    lines = [f"Found no design feasible at all the points. At best, {len(points)} of {count} fail:"]
    for i in points[:_POINTS_SHOWN]:
        amounts = violations[:, i] * sizes.of_rows(model.rows)
        k = int(violations[:, i].argmax())
        missing = f"; {names[k]} misses by {amounts[k]:.4g}" if violations[k, i] > VIOLATED else ""
        lines.append(
            f"  {_point(model, optimiser.parameters[i], labels[i])}: "
            f"{listing(names[involved[:, i]])} cannot hold{missing}"
        )
    return [*lines, _AT_EVERY_POINT]


def _nearest_to_limits(
    optimiser: Optimiser,
    model: PointModel,
    limits: Sequence[Limit | None],
    scales: Sequence[Scale],
    start: Values,
) -> tuple[Values | None, dict[int, float]]:
    """The values that come nearest to these limits, and the statistic of each that they miss."""
    limited = with_limits(model, limits, scales)
    keys = set(map(limit_key, range(len(limits))))
    relaxed = elastic(limited, [row for row in limited.rows if row.name in keys], UNSCALED)
    cost_size = measured_sizes(model, start).cost
    outcome = None
    for weight in _FADING_COST:
        faded = relaxed.copy()
        if weight:
            faded.cost += faded.add_setting("weight of the cost", weight / cost_size) * model.cost
        attempt = optimiser.solve(faded, start, retry=outcome is None)
        if attempt.optimal:
            start = attempt.values
            # Under the first weight, a limit may be missed only because that is cheaper.
            outcome = attempt if weight < _FADING_COST[0] else None
    if outcome is None:
        return None, {}
    weights = optimiser.weights
    return outcome.values, {
        k: limit.measure.of(model.output_at(limit.output, outcome.values, len(weights)), weights)
        for k, limit in enumerate(limits)
        if limit is not None and outcome.values.get(f"{limit_key(k)}: over", 0.0) > VIOLATED
    }
