"""Models in stages whose optima are known. All but the financial plan are made up."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.special import ndtri

import uqdesign as uq

ORDERING, HOLDING, BACKLOG = 1.0, 0.2, 3.0
MOST_ORDERED = 130


def financial_plan(criteria=()) -> uq.Problem:
    """Birge and Louveaux, Introduction to Stochastic Programming, section 1.2: −1.514 at best."""
    m, kinds = pyo.ConcreteModel(), ["stocks", "bonds"]
    m.gain = pyo.Param([1, 2, 3], kinds, initialize=1.14, mutable=True)
    m.hold = pyo.Var([0, 1, 2], kinds, bounds=(0, None))
    m.over, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    wealth = [55, *(sum(m.gain[t + 1, k] * m.hold[t, k] for k in kinds) for t in range(3))]
    m.invested = pyo.Constraint(range(3), rule=lambda m, t: sum(m.hold[t, :]) == wealth[t])
    m.goal = pyo.Constraint(expr=wealth[3] + m.short == 80 + m.over)
    m.utility = pyo.Objective(expr=m.over - 4 * m.short, sense=pyo.maximize)
    paths = np.reshape(list(itertools.product([(1.25, 1.14), (1.06, 1.12)], repeat=3)), (8, 6))
    inputs = uq.Scenarios(pd.DataFrame(paths, columns=[each.name for each in m.gain.values()]))
    stages = [uq.Stage(f"gain[{t},*]", f"hold[{t},*]" if t < 3 else ()) for t in (1, 2, 3)]
    return uq.Problem(m, inputs, ["hold[0,*]"], criteria, stages=stages)


def capacity_model(curvature: float = 0.0, whole: bool = False) -> pyo.ConcreteModel:
    """Build now at 1 a unit, or at 0.7 once the first demand is known. A shortfall costs 2."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([1, 2], initialize=100, mutable=True)
    domain = pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals
    m.build = pyo.Var([0, 1], domain=domain, bounds=(0, 400), initialize=50)
    m.short = pyo.Var([1, 2], bounds=(0, None))
    m.meet = pyo.Constraint(
        [1, 2], rule=lambda m, t: sum(m.build[s] for s in range(t)) + m.short[t] >= m.demand[t]
    )
    m.late = pyo.Expression(expr=m.short[2])
    m.cost = pyo.Objective(
        expr=m.build[0] + 0.7 * m.build[1] + 2 * sum(m.short.values()) + curvature * m.build[1] ** 2
    )
    return m


def capacity(criteria=(), correlation: float = 0.7, inputs=None, **options) -> uq.Problem:
    demands = {"demand": {1: uq.Normal(100, 20), 2: uq.Normal(160, 30)}}
    inputs = inputs or uq.Uncertainty(demands, {("demand[1]", "demand[2]"): correlation})
    stages = [uq.Stage("demand[1]", ["short[1]", "build[1]"]), uq.Stage("demand[2]", "short[2]")]
    return uq.Problem(capacity_model(**options), inputs, ["build[0]"], criteria, stages=stages)


def capacity_by_grids(correlation: float = 0.7, curvature: float = 0.0) -> tuple[float, float]:
    """The best first build, and its expected cost."""
    scores = ndtri((np.arange(400) + 0.5) / 400)
    totals = np.arange(60, 300, 0.25)
    second = 160 + 30 * (correlation * scores[:, None] + (1 - correlation**2) ** 0.5 * scores)
    late = np.array([2 * np.maximum(row - totals[:, None], 0).mean(axis=1) for row in second])
    costs = []
    for k, first in enumerate(totals[:400]):
        added = totals[k:] - first
        later = (0.7 * added + curvature * added**2 + late[:, k:]).min(axis=1).mean()
        costs.append(first + 2 * np.maximum(100 + 20 * scores - first, 0).mean() + later)
    return float(totals[np.argmin(costs)]), float(min(costs))


def mean_demands(months: int) -> np.ndarray:
    return 100 + 25 * np.sin(2 * np.pi * np.arange(1, months + 1) / 12)


def inventory_model(months: int) -> pyo.ConcreteModel:
    """Each month's order is placed before its demand is known."""
    m = pyo.ConcreteModel()
    m.months = pyo.RangeSet(months)
    m.demand = pyo.Param(m.months, initialize=100, mutable=True)
    m.order = pyo.Var(m.months, bounds=(0, MOST_ORDERED))
    m.level = pyo.Var(m.months)
    m.penalty = pyo.Var(m.months)
    m.rows = pyo.ConstraintList()
    for t in m.months:
        m.rows.add(m.level[t] == (m.level[t - 1] if t > 1 else 0) + m.order[t] - m.demand[t])
        m.rows.add(m.penalty[t] >= HOLDING * m.level[t])
        m.rows.add(m.penalty[t] >= -BACKLOG * m.level[t])
    m.cost = pyo.Objective(expr=sum(ORDERING * m.order[t] + m.penalty[t] for t in m.months))
    return m


def inventory(months: int = 12) -> uq.Problem:
    demands = {t: uq.Normal(mean, 20) for t, mean in enumerate(mean_demands(months), 1)}
    stages = [
        uq.Stage(f"demand[{t}]", [f"penalty[{t}]", *([f"order[{t + 1}]"] if t < months else [])])
        for t in range(1, months + 1)
    ]
    inputs = uq.Uncertainty({"demand": demands})
    return uq.Problem(inventory_model(months), inputs, ["order[1]"], stages=stages)


def inventory_by_dynamic_programming(months: int = 12) -> float:
    levels = np.arange(-400.0, 401)
    scores = ndtri((np.arange(400) + 0.5) / 400)
    to_go = np.zeros(len(levels))
    for mean in mean_demands(months)[::-1]:
        left = levels[:, None] - mean - 20 * scores
        costs = np.maximum(HOLDING * left, -BACKLOG * left) + np.interp(left, levels, to_go)
        stocked = ORDERING * levels + costs.mean(axis=1)
        best = [stocked[k : k + MOST_ORDERED + 1].min() for k in range(len(levels))]
        to_go = np.array(best) - ORDERING * levels
    return float(to_go[levels == 0][0])
