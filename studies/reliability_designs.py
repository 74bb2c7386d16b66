"""Design problems with limits on rare failures, each with its true optimum by another method.

The first two are published: Youn and Choi (2004), and Golinski's speed reducer as Lee and Lee
(2005) made it uncertain. The rest are made up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import integrate, optimize, stats

import uqdesign as uq

tail = stats.norm.sf


class Design(NamedTuple):
    problem: uq.Problem
    optimum: float
    cost: Callable[[Any], float]
    failing: Callable[[Any], Any]
    """The true probability that each limit fails, for a design."""


def with_tolerances(
    cost: Any, margins: Any, failing: Any, bounds: list[Any], std: float, beta: float
) -> Design:
    """Each dimension is built with a normal error, and each margin has a limit."""
    m, keys = pyo.ConcreteModel(), range(len(bounds))
    m.d = pyo.Var(keys, bounds=lambda m, k: bounds[k], initialize=lambda m, k: np.mean(bounds[k]))
    m.e = pyo.Param(keys, initialize=0.0, mutable=True)
    terms = margins([m.d[k] + m.e[k] for k in keys])
    m.g = pyo.Expression(range(len(terms)), rule=lambda m, k: terms[k])
    m.cost = pyo.Objective(expr=cost([m.d[k] for k in keys]))
    inputs = uq.Uncertainty({"e": {k: uq.Normal(0, std) for k in keys}})
    problem = uq.Problem(m, inputs, ["d"], [uq.MinQuantile("g", tail(beta), 0)])

    def solved(constraint: Any, start: Any) -> Any:
        rows, unit = {"type": "ineq", "fun": constraint}, abs(cost(start))
        options = {"ftol": 1e-10, "eps": 1e-6, "maxiter": 300}
        return optimize.minimize(
            lambda d: cost(d) / unit, start, bounds=bounds, constraints=rows, options=options
        ).x

    certain = solved(margins, np.mean(bounds, axis=1))
    best = solved(lambda d: stats.norm.isf(np.clip(failing(d), 1e-300, 0.999)) - beta, certain)
    return Design(problem, cost(best), cost, failing)


def youn_and_choi(beta: float) -> Design:
    def margins(x: Any) -> list[Any]:
        return [
            x[0] ** 2 * x[1] / 20 - 1,
            (x[0] + x[1] - 5) ** 2 / 30 + (x[0] - x[1] - 12) ** 2 / 120 - 1,
            80 / (x[0] ** 2 + 8 * x[1] + 5) - 1,
        ]

    def failing(d: Any) -> Any:
        """By quadrature over the first dimension. Each margin is solved for the second."""
        scores = np.linspace(-9, 9, 2001)
        x, weights = d[0] + 0.3 * scores, stats.norm.pdf(scores) * (scores[1] - scores[0])
        middle = -(3 * x - 8) / 5
        half = np.sqrt(np.maximum(middle**2 - (4 * (x - 5) ** 2 + (x - 12) ** 2 - 120) / 5, 0))
        below = stats.norm(d[1], 0.3).cdf
        shares = below(20 / x**2), below(middle + half) - below(middle - half)
        return np.array([*shares, stats.norm(d[1], 0.3).sf((75 - x**2) / 8)]) @ weights

    return with_tolerances(sum, margins, failing, [(2, 8), (1, 8)], 0.3, beta)


def speed_reducer(beta: float) -> Design:
    def cost(x: Any) -> Any:
        gears = 0.7854 * x[0] * x[1] ** 2 * (3.3333 * x[2] ** 2 + 14.9334 * x[2] - 43.0934)
        shafts = 7.477 * (x[5] ** 3 + x[6] ** 3) + 0.7854 * (x[3] * x[5] ** 2 + x[4] * x[6] ** 2)
        return gears + shafts - 1.508 * x[0] * (x[5] ** 2 + x[6] ** 2)

    def margins(x: Any) -> list[Any]:
        ratios = [
            27 / (x[0] * x[1] ** 2 * x[2]),
            397.5 / (x[0] * x[1] ** 2 * x[2] ** 2),
            1.93 * x[3] ** 3 / (x[1] * x[2] * x[5] ** 4),
            1.93 * x[4] ** 3 / (x[1] * x[2] * x[6] ** 4),
            ((745 * x[3] / (x[1] * x[2])) ** 2 + 16.9e6) ** 0.5 / (110 * x[5] ** 3),
            ((745 * x[4] / (x[1] * x[2])) ** 2 + 157.5e6) ** 0.5 / (85 * x[6] ** 3),
            x[1] * x[2] / 40,
            5 * x[1] / x[0],
            x[0] / (12 * x[1]),
            (1.5 * x[5] + 1.9) / x[3],
            (1.1 * x[6] + 1.9) / x[4],
        ]
        return [1 - ratio for ratio in ratios]

    def failing(d: Any) -> Any:
        """To first order at each likeliest failure: the margins are all but flat over 0.005."""
        indices = []
        for k in range(11):
            u = np.zeros(7)
            for _ in range(4):
                near = np.asarray(d)[:, None] + 0.005 * (u[:, None] + 1e-3 * np.eye(7, 8, 1))
                here, *others = margins(near)[k]
                slope = (np.array(others) - here) / 1e-3
                index = (here - slope @ u) / np.linalg.norm(slope)
                u = -np.clip(index, -9, 9) * slope / np.linalg.norm(slope)
            indices.append(index)
        return tail(indices)

    bounds = [(2.6, 3.7), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5.0, 5.5)]
    return with_tolerances(cost, margins, failing, bounds, 0.005, beta)


def dozen_planes(beta: float) -> Design:
    """Twelve linear limits on ten dimensions."""
    rows = np.random.default_rng(1).random((12, 10)) ** 3

    def margins(x: Any) -> list[Any]:
        return [sum(a * each for a, each in zip(row, x, strict=True)) - row.sum() for row in rows]

    def failing(d: Any) -> Any:
        return tail(np.array(margins(d)) / (0.2 * np.linalg.norm(rows, axis=1)))

    return with_tolerances(
        lambda d: sum(x**2 for x in d), margins, failing, [(0, 5)] * 10, 0.2, beta
    )


def capacity_with_backup(beta: float, criterion: str = "Chance") -> Design:
    """Demand is lognormal, and a dearer backup covers up to 80 of it."""
    m, allowed = pyo.ConcreteModel(), tail(beta)
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.capacity, m.backup = pyo.Var(bounds=(0, 2000)), pyo.Var(bounds=(0, 80))
    m.meet = pyo.Constraint(expr=m.capacity + m.backup >= m.demand)
    m.cost = pyo.Objective(expr=m.capacity + 3 * m.backup)
    limit = uq.Chance("meet", 1 - allowed) if criterion == "Chance" else uq.Operable(1 - allowed)
    problem = uq.Problem(m, uq.Uncertainty({"demand": uq.LogNormal(100, 40)}), "capacity", [limit])
    demand = stats.lognorm(np.log(1.16) ** 0.5, scale=100 / 1.16**0.5)

    def cost(d: Any) -> float:
        backup = integrate.quad(lambda x: (x - d[0]) * demand.pdf(x), d[0], d[0] + 80)[0]
        return float(d[0] + 3 * backup / (1 if criterion == "Chance" else demand.cdf(d[0] + 80)))

    optimum = cost([demand.isf(allowed) - 80])
    return Design(problem, optimum, cost, lambda d: demand.sf(np.asarray(d) + 80))


DESIGNS: dict[str, Callable[[float], Design]] = {
    "Youn and Choi, 3 limits": youn_and_choi,
    "speed reducer, 11 limits": speed_reducer,
    "twelve planes, 10 dimensions": dozen_planes,
    "backup, Chance": capacity_with_backup,
    "backup, Operable": lambda beta: capacity_with_backup(beta, "Operable"),
}
