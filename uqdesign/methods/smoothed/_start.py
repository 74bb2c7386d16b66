"""Where the search for a design under limits on a probability starts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from uqdesign.criteria import Limit, Weighted, held_always, statistics_among
from uqdesign.errors import SolveError
from uqdesign.methods._laws import fitted
from uqdesign.methods._rules import default_max_points
from uqdesign.methods.extensive import Exploration, Instance, Priced, optimum_of
from uqdesign.methods.smoothed._position import Position, priced_term
from uqdesign.methods.smoothed._trials import Trials
from uqdesign.model import PointModel, Values
from uqdesign.operation import complying
from uqdesign.problem import Task
from uqdesign.rules import Nominal, Points, Sobol
from uqdesign.solvers import Optimiser
from uqdesign.support import OutOfTimeError, power_of_two_within, stage

# The start holds every condition at about as many points as one failure is allowed in, within this
# range.
_POINTS = (8, 128)
# The gains of a control law need at least this many.
_POINTS_FOR_LAWS = 64
# Where the conditions cannot hold at all of those, it tries this many.
_FEW_POINTS = 4
# No start is made for a rarer failure than this.
_RAREST = 1e-9
# At a linear model's own price, operation is indifferent. This much more makes it respond.
_PAST_A_TIE = 1.05


class Start(NamedTuple):
    model: PointModel
    """With its laws centred and sized."""
    values: Values
    prices: Sequence[float]
    """Of the limits. Empty if it could not keep them."""

    def position(self, trials: Trials, limits: Sequence[Limit]) -> Position:
        """With a Lagrangian term for each limit on a statistic that had a price."""
        model = trials.model
        design = {v.name: float(self.values[v.name]) for v in model.first_stage}
        count = len(self.values[model.parameters[0].name])
        terms = {}
        for k, limit in statistics_among(limits).items():
            if trials.has_freedom and self.prices and self.prices[k]:
                outputs = model.output_at(limit.output, model.completed(self.values), count)
                at_points = Weighted(outputs, np.full(count, 1 / count))
                price = _PAST_A_TIE * self.prices[k]
                terms[k] = priced_term(trials, k, limit, price, at_points, self.values)
        return Position(design, terms)


class _Attempt(NamedTuple):
    points: Points
    model: PointModel
    limits: Sequence[Limit]


def start_of(task: Task, limits: Sequence[Limit], seed: int) -> Start:
    """The extensive form's optimum with every condition hard, on as many points as allow it."""
    rarest = max(min((limit.allowed for limit in limits), default=1e-2), _RAREST)
    size = min(max(1 / rarest, _POINTS[0]), _POINTS[1], default_max_points(task))
    size = power_of_two_within(int(size))
    if task.model.laws:
        size = max(size, _POINTS_FOR_LAWS)
    attempts = list(_attempts(task, limits, size, rarest, seed))
    for attempt in attempts:
        points, model, imposed = attempt
        is_last = attempt is attempts[-1]
        optimiser = Optimiser(task.solver, points.values.to_numpy(), points.weights, is_last)
        instance = Instance(optimiser, model, imposed, list(points.values.index))
        try:
            with stage("Finding a start"):
                found = optimum_of(instance, Exploration(seed))
        except OutOfTimeError:
            raise
        except SolveError:
            if is_last and not task.given:
                raise
            continue
        values = found.outcome.values
        has_true_cost = model is task.model
        prices = Priced(found).prices if imposed and has_true_cost else ()
        if not model.laws:
            return Start(task.model, values, prices)
        if has_true_cost and len(points) >= size:
            return Start(found.model, values, prices)
        # This attempt cannot say that any gain is of no use.
        return Start(*fitted(task.model, values, points.weights), prices)
    nominal = task.model.parameter_values(attempts[-1].points.values.to_numpy())
    return Start(task.model, task.model.completed(nominal), ())


def _attempts(
    task: Task, limits: Sequence[Limit], size: int, rarest: float, seed: int
) -> Iterator[_Attempt]:
    """From the most demanding to the least."""
    hard = held_always(limits)
    many = task.points(Sobol(size, seed))
    few = task.points(Sobol(_FEW_POINTS, seed))
    if task.model.laws and rarest * size < 1:
        yield _Attempt(_with_a_sphere(task, many, rarest, seed), task.model, hard)
    yield _Attempt(many, task.model, hard)
    nearest = _nearest_to_complying(task.model, limits)
    if (task.given or task.fix) and task.model.laws:
        # A few points may not call on a control at all, and a fixed design cannot make up for that.
        on_statistics = list(statistics_among(limits).values())
        if on_statistics and nearest is not task.model:
            yield _Attempt(many, nearest, on_statistics)
        yield _Attempt(many, nearest, [])
    yield _Attempt(few, task.model, hard)
    yield _Attempt(few, nearest, [])
    yield _Attempt(task.points(Nominal()), nearest, [])


def _with_a_sphere(task: Task, points: Points, rarest: float, seed: int) -> Points:
    """Laws that fit ordinary points may be wild in the tails, which a search is slow to mend."""
    scores = Sobol(2 * _POINTS[1], seed).nodes(task.inputs.dimension)[0]
    scores *= -ndtri(rarest) / np.linalg.norm(scores, axis=1, keepdims=True)
    return points.with_weightless(task.inputs.from_scores(np.unique(scores.round(9), axis=0)))


def _nearest_to_complying(model: PointModel, limits: Sequence[Limit]) -> PointModel:
    """Without its conditions, the cheapest plant may be none at all, which would set no scale."""
    margins = [margin for limit in limits for margin in limit.margins(model).values()]
    return complying(model.copy(cost=0.0), margins, 1.0) if margins else model
