"""Asks SCIP for what no local solver can give: a proof of an optimum, or that there is none."""

import math
from dataclasses import replace

import numpy as np

from uqdesign.criteria import output_scales, risk_neutral, with_limits
from uqdesign.errors import InputError
from uqdesign.methods.extensive._instance import Instance
from uqdesign.methods.extensive._optimum import Optimum
from uqdesign.model import PointModel, Values, names_of
from uqdesign.model.expressions import arguments_of, summands
from uqdesign.model.scaling import measured_sizes, rounded_sizes
from uqdesign.solvers import UNDERCUT, Effort, Outcome, Status
from uqdesign.solvers.compiled import is_convex, terms_not_proven_convex
from uqdesign.solvers.mixed_integer import Scip
from uqdesign.support import Array, OutOfTimeError, listing, overtime, stage, time_left

# In microseconds: if a proof takes longer than this, its variables are checked for bounds.
_FIRST_WORK = 3e6
# In microseconds: what SCIP gets to find a design where the local solvers have found none.
_WORK_FOR_A_DESIGN = 2e6
# It then gets only as many points as have this many variables.
_MOST_VARIABLES = 400


def proved(found: Optimum) -> Optimum:
    """The global optimum or, if the time limit or the gap ends the search, a bound on it."""
    optimiser, model = found.optimiser, found.limited
    outcome = found.outcome
    if (outcome.is_global and outcome.proven) or is_convex(model, optimiser.parameters):
        return found
    values = model.completed(outcome.values)
    sizes = measured_sizes(model, values)
    try:
        with overtime():
            scip = Scip(model, optimiser.parameters, optimiser.weights, rounded_sizes(sizes))
    except OutOfTimeError:
        return found.cut_short()
    scip.start_from(values)
    with stage("proving it"):
        searched, notes = _searched(scip, model, optimiser.parameters, optimiser.search.gap)
    found = _improved(found, searched.values)
    gap = max(found.cost - scip.bound, 0.0)
    if (
        searched.status not in (Status.OPTIMAL, Status.CUT_SHORT)
        or scip.bound > found.cost + UNDERCUT * sizes.cost
    ):
        note = f"SCIP gave no proof: it ended with {searched.message!r}, against this design."
        return replace(found, outcome=found.outcome.as_local(), notes=(*found.notes, note))
    is_confirmed = gap <= searched.gap + UNDERCUT * sizes.cost
    outcome = replace(
        found.outcome,
        status=searched.status,
        gap=gap,
        proven=searched.proven and is_confirmed,
        is_global=True,
    )
    return replace(found, outcome=outcome, notes=(*found.notes, *notes))


def _searched(
    scip: Scip, model: PointModel, parameters: Array, gap: float | None
) -> tuple[Outcome, list[str]]:
    """The outcome, and any note on variables that lack bounds."""
    if not time_left():
        # Even the first node gives a bound.
        with overtime():
            return replace(scip.run(0.0, gap), status=Status.CUT_SHORT), []
    scip.prepare_to_prove()
    outcome = scip.run(_FIRST_WORK, gap)
    if scip.is_finished:
        return outcome, []
    lacking = _in_doubtful_terms(model, parameters, names_of(scip.unbounded_variables()))
    if not lacking:
        return scip.run(gap=gap), []
    advice = _advice_on(lacking, model)
    if math.isinf(time_left()) or (time_left() and math.isinf(scip.bound)):
        raise InputError(f"{advice} Or leave optimality= out, for the best design that is found.")
    return scip.run(gap=gap), [advice]


def _advice_on(lacking: list[str], model: PointModel) -> str:
    internal = {variable.name for variable in model.variables if variable.internal}
    users = [name for name in lacking if name not in internal]
    if not users and model.laws:
        return "A proof needs bounds on the gains of the control laws, and those have none."
    return (
        f"A proof needs bounds on {listing(users or lacking)}: each is in a term that is not "
        "convex, and the constraints imply none. Give each a lower and an upper bound."
    )


def _in_doubtful_terms(model: PointModel, parameters: Array, names: list[str]) -> list[str]:
    """Those of these variables that are in some summand that is not proven convex."""
    graph = model.graph
    doubtful: set[str] = set()
    for term in terms_not_proven_convex(model, parameters):
        for factor, part in summands(graph, term):
            used = set(names).intersection(map(graph.leaves.get, graph.under([part])))
            is_news = bool(used - doubtful) and bool(arguments_of(part))
            if is_news and not is_convex(model.copy(rows=[], cost=factor * part), parameters):
                doubtful |= used
    return [name for name in names if name in doubtful]


def _improved(found: Optimum, values: Values) -> Optimum:
    """With SCIP's design, made exact by a local solve, if that is cheaper."""
    optimiser, model = found.optimiser, found.model
    if not values or optimiser.expected(model, values) >= found.cost:
        return found
    with overtime():
        outcome = optimiser.solve_with_integers_held(found.limited, values, Effort.CLOSE)
    if not outcome.optimal or optimiser.expected(model, outcome.values) >= found.cost:
        return found
    is_another = found.cost - optimiser.expected(model, outcome.values) > UNDERCUT * abs(found.cost)
    return replace(found, outcome=outcome, local_optima=found.local_optima + is_another)


def second_opinion(instance: Instance, to_the_end: bool) -> Outcome:
    """SCIP's search for any design, on as many of the points as it can afford.

    Without all of them it leaves the limits out, so that its "infeasible" still holds for all.
    """
    model, optimiser = instance.model, instance.optimiser
    parameters, weights = optimiser.parameters, optimiser.weights
    count = max(_MOST_VARIABLES // max(len(model.operating), 1), 1)
    if to_the_end or count >= len(weights):
        scales = output_scales(model, instance.limits, {})
        model = with_limits(risk_neutral(model, {}), instance.limits, scales)
    else:
        parameters = instance.most_extreme(count)
        weights = np.full(count, 1 / count)
    start = model.completed(model.parameter_values(parameters))
    scip = Scip(model, parameters, weights, rounded_sizes(measured_sizes(model, start), True))
    with stage("asking SCIP for any design"):
        outcome = scip.run(_WORK_FOR_A_DESIGN)
        while to_the_end and not (outcome.values or scip.is_finished or scip.unbounded_variables()):
            outcome = scip.run(_WORK_FOR_A_DESIGN)
    return outcome
