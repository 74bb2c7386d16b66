"""Where the search for a design under limits on a probability starts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria import (
    LagrangianTerm,
    Limit,
    Probable,
    Solved,
    Weighted,
    held_always,
    limit_key,
)
from uqdesign.design._extensive_form import solve_design
from uqdesign.design._laws import fitted
from uqdesign.design._pricing import Priced
from uqdesign.design._refinement import default_budget
from uqdesign.design._task import Task
from uqdesign.design.chances._trial import Trials
from uqdesign.errors import SolveError
from uqdesign.model import PointModel, Values
from uqdesign.operation import complying
from uqdesign.rules import Nominal, Points, Sobol
from uqdesign.solvers import Optimiser
from uqdesign.support import stage

# The start holds every condition at up to this many points.
_MOST_POINTS = 128
_POINTS_FOR_LAWS = 64


class Start(NamedTuple):
    model: PointModel
    """With its laws centred and sized."""
    values: Values
    prices: Sequence[float]
    """Of the limits. Empty if it could not keep them."""

    def steering(
        self, trials: Trials, limits: Sequence[Limit]
    ) -> list[tuple[LagrangianTerm, float, float]]:
        """For each limit on a statistic: its term, the share of it to start from, and a spread."""
        model, terms, cost_size = trials.model, [], trials.sizes.cost
        count = len(self.values[model.parameters[0].name])
        for k, (limit, scale) in enumerate(zip(limits, trials.scales, strict=False)):
            if not isinstance(limit, Probable):
                key, known = limit_key(k), self.prices[k] if self.prices else 0.0
                outputs = model.output_at(limit.output, model.completed(self.values), count)
                at = Weighted(outputs, np.full(count, 1 / count))
                price = known or cost_size / limit.unit(scale)
                values = {f"{key}: threshold": 0.0} | self.values
                term = limit.steering(Solved(key, scale, price, at, values, cost_size))
                terms.append((term, float(known > 0), scale.spread))
        return terms


def start_of(task: Task, seed: int) -> Start:
    """The single-level optimum with every condition hard, on as many points as allow it."""
    rarest = max(min((limit.allowed for limit in task.limits), default=1e-2), 1e-9)
    size = 2 ** int(np.log2(np.clip(1 / rarest, 8, min(_MOST_POINTS, default_budget(task)))))
    size = max(size, _POINTS_FOR_LAWS) if task.model.laws else size
    hard, few = held_always(task.limits), Sobol(4, seed)
    many = task.points(Sobol(size, seed))
    attempts: list[tuple[Points, PointModel, Sequence[Limit]]]
    attempts = [(many, task.model, hard), (task.points(few), task.model, hard)]
    attempts += [(task.points(r), _nearest_to_complying(task), []) for r in (few, Nominal())]
    if task.model.laws and rarest * size < 1:
        attempts.insert(0, (_with_a_sphere(task, many, rarest, seed), task.model, hard))
    for points, model, limits in attempts:
        last = points is attempts[-1][0]
        optimiser = Optimiser(task.backend, points.values.to_numpy(), points.weights, last)
        try:
            with stage("Finding a start"):
                found = solve_design(optimiser, model, limits, list(points.values.index))
        except SolveError:
            if last and not task.given:
                raise
        else:
            values, prices = found.outcome.values, Priced(found).prices if limits else ()
            if not model.laws or len(points) >= size:
                return Start(found.model if model.laws else task.model, values, prices)
            # Too few points to say that any gain is of no use.
            return Start(*fitted(task.model, values, points.weights), prices)
    values = task.model.completed(task.model.parameter_values(points.values.to_numpy()))
    return Start(task.model, values, ())


def _with_a_sphere(task: Task, points: Points, rarest: float, seed: int) -> Points:
    """Laws that fit ordinary points may be wild in the tails, which a search is slow to mend."""
    inputs = task.problem.all_inputs
    scores = Sobol(2 * _MOST_POINTS, seed).nodes(inputs.dimension)[0]
    scores *= -ndtri(rarest) / np.linalg.norm(scores, axis=1, keepdims=True)
    return points.with_weightless(inputs.from_scores(np.unique(scores.round(9), axis=0)))


def _nearest_to_complying(task: Task) -> PointModel:
    """Without its conditions, the cheapest plant may be none at all, which would set no scale."""
    chances = [limit for limit in task.limits if isinstance(limit, Probable)]
    margins = [margin for each in chances for margin in each.margins(task.model).values()]
    return complying(task.model.copy(cost=0.0), margins, 1.0) if margins else task.model
