"""Random small problems, solved by uqdesign and by an extensive form that is written out here.

python studies/differential.py [FIRST_SEED] [LAST_SEED]

uqdesign gets each model in arbitrary units and either sense, with Pyomo's disjunctions. The
reference is well scaled, has its own big Ms, and goes to HiGHS or pounce through Pyomo. Half the
models are made awkward as well: their flows are of up to 1e12, and they have some of the `HABITS`.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)
from pyomo.gdp import Disjunction

import uqdesign as uq

KINDS = ("linear", "convex", "integer design", "integer operation", "disjunctive")
LIMITS = (None, "mean", "CVaR", "risk")
UNITS, NEEDS, SCENARIOS, TAIL = range(3), range(2), 8, 0.25
# Ways of writing a model that leave its optimum as it is, but can mislead about its magnitudes.
HABITS = ("starts at one", "no upper bounds", "floors as rows", "floors as bounds")
# In units of flow, a lower limit that stands for zero.
FLOOR = 1e-9
PARAMETERS = ["need[0]", "need[1]", "price"]


class Plant:
    """Three units, sized up front, meet two needs. What they lack is bought in."""

    def __init__(self, seed: int, flow: float | None = None) -> None:
        random = np.random.default_rng(seed)
        self.kind, self.limit = KINDS[seed % 5], LIMITS[seed // 5 % 4]
        self.sense = int(random.choice([1, -1]))
        self.build, self.run, self.start = random.uniform(
            [0.5, 0.2, 1], [3, 2, 4], (3, 3)
        ).T.tolist()
        self.yields = random.uniform(0.2, 1.5, (2, 3)).tolist()
        self.solved, self.fresh = (
            pd.DataFrame(
                random.uniform([1, 1, 2], [top, top, 5], (SCENARIOS, 3)), columns=PARAMETERS
            )
            for top in (8, 14)
        )
        self.weights = random.dirichlet(np.full(SCENARIOS, 4))
        self.most = float(random.uniform(0.1, 1.0))
        # Of flows, of rows, and of money.
        self.units = (
            10.0 ** random.integers(-4, 5, 3) if random.random() < 0.6 else np.ones(3)
        ).tolist()
        if flow is not None:
            self.units[0] = flow

    def add_design(self, b: Any, flow: float) -> list[Any]:
        if self.kind == "integer design":
            b.size = pyo.Var(UNITS, domain=pyo.Integers, bounds=(0, 5))
            return [2 * flow * size for size in b.size.values()]
        b.size = pyo.Var(UNITS, bounds=(0, 10 * flow))
        return list(b.size.values())

    def add_operation(self, b: Any, sizes: list[Any], given: list[Any], units: list[float]) -> Any:
        """Returns the cost. With a model's own `Param`s it uses a disjunction, and else a big M."""
        (flow, row, money), (*needs, price) = units, given
        b.x, b.short = pyo.Var(UNITS, bounds=(0, 10 * flow)), pyo.Var(NEEDS, bounds=(0, 20 * flow))
        b.rows, b.lack = pyo.ConstraintList(), pyo.Expression(expr=sum(b.short.values()))
        x, cost = [v / flow for v in b.x.values()], price * b.lack / flow
        for j in UNITS:
            b.rows.add(row * b.x[j] <= row * sizes[j])
            cost += self.build[j] * sizes[j] / flow + self.run[j] * x[j]
            cost += 0.1 * x[j] ** 2 if self.kind == "convex" else 0
        for i in NEEDS:
            made = sum(self.yields[i][j] * x[j] for j in UNITS) + b.short[i] / flow
            b.rows.add(row * made >= row * needs[i])
        if self.kind == "integer operation":
            b.on = pyo.Var(UNITS, domain=pyo.Binary)
            for j in UNITS:
                b.rows.add(x[j] <= 10 * b.on[j])
                cost += self.start[j] * b.on[j]
        if self.kind == "disjunctive":
            # Unit 0 is off, or covers half the first need and pays a fee.
            b.fee = pyo.Var(bounds=(0, 10))
            cost += b.fee
            if isinstance(price, float):
                b.on = pyo.Var(domain=pyo.Binary)
                b.rows.add(x[0] <= 10 * b.on)
                b.rows.add(x[0] >= needs[0] / 2 * b.on)
                b.rows.add(b.fee >= price / 2 * b.on)
            else:
                b.mode = Disjunction(expr=[[x[0] <= 0], [x[0] >= needs[0] / 2, b.fee >= price / 2]])
        return money * cost

    def problem(self, habits: Collection[str] = ()) -> uq.Problem:
        m, flow = pyo.ConcreteModel(), self.units[0]
        m.need, m.price = (
            pyo.Param(NEEDS, initialize=4, mutable=True),
            pyo.Param(initialize=3, mutable=True),
        )
        cost = self.add_operation(
            m, self.add_design(m, flow), [*m.need.values(), m.price], self.units
        )
        m.cost = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        self.take_up(habits, m)
        criteria = {
            None: [],
            "mean": [uq.MaxMean("lack", flow * self.most)],
            "CVaR": [uq.MaxCVaR("lack", 1 - TAIL, flow * self.most)],
            "risk": [uq.RiskAverse(TAIL, 0.7)],
        }
        return uq.Problem(
            m, uq.Scenarios(self.solved, self.weights), ["size"], criteria[self.limit]
        )

    def take_up(self, habits: Collection[str], m: Any) -> None:
        flow = self.units[0]
        # A floor on a flow that an integer switches off would change the optimum.
        is_switched = self.kind not in ("linear", "convex")
        flows = [*m.short.values(), *([] if is_switched else m.x.values())]
        for variable in flows:
            if "floors as rows" in habits:
                m.rows.add(variable >= FLOOR * flow)
            if "floors as bounds" in habits:
                variable.setlb(FLOOR * flow)
            if "no upper bounds" in habits:
                variable.setub(None)
        if "starts at one" in habits and flow >= 1:
            for variable in m.component_data_objects(pyo.Var):
                variable.set_value(max(variable.lb, 1))

    def reference(self, table: pd.DataFrame, design: pd.Series | None = None) -> float:
        """The least cost. For a given design, the plain mean with no limit."""
        m, limit = pyo.ConcreteModel(), self.limit if design is None else None
        sizes, m.case, m.rows = (
            self.add_design(m, 1.0),
            pyo.Block(range(len(table))),
            pyo.ConstraintList(),
        )
        for j, size in enumerate(() if design is None else design):
            m.size[j].fix(min(size / (1 if self.kind == "integer design" else self.units[0]), 10))
        costs = [
            self.add_operation(m.case[k], sizes, row, [1, 1, 1])
            for k, row in enumerate(table.to_numpy().tolist())
        ]
        lacks = [case.lack for case in m.case.values()]

        def mean(terms: Any) -> Any:
            return sum(w * term for w, term in zip(self.weights.tolist(), terms, strict=True))

        def tail(terms: list[Any]) -> Any:
            m.threshold, m.excess = pyo.Var(), pyo.Var(range(len(terms)), bounds=(0, None))
            for term, excess in zip(terms, m.excess.values(), strict=True):
                m.rows.add(excess >= term - m.threshold)
            return m.threshold + mean(m.excess.values()) / TAIL

        if limit in ("mean", "CVaR"):
            m.rows.add((mean if limit == "mean" else tail)(lacks) <= self.most)
        m.cost = pyo.Objective(
            expr=0.3 * mean(costs) + 0.7 * tail(costs) if limit == "risk" else mean(costs)
        )
        solver, options = (
            ("pounce", {}) if self.kind == "convex" else ("highs", {"mip_rel_gap": 1e-9})
        )
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m, options=options))
        return pyo.value(m.cost)


def awkwardness(seed: int) -> tuple[float, list[str]]:
    """A unit of flow and some habits. A nonlinear model needs the user's help below 1e-6."""
    random = np.random.default_rng([seed, 1])
    least = -5 if Plant(seed).kind == "convex" else -12
    flow = float(10.0 ** random.integers(least, 13))
    return flow, [habit for habit in HABITS if random.random() < 0.5]


def faults(seed: int, flow: float | None = None, habits: Collection[str] = ()) -> list[str]:
    """What uqdesign gets wrong in silence, and then what it warns of.

    `flow` is the unit of the flows, in place of the one that the seed draws.
    """
    plant, found = Plant(seed, flow), []
    unit, best = plant.sense * plant.units[2], plant.reference(plant.solved)

    def compare(what: str, value: float, truth: float) -> None:
        if not abs(value / unit / truth - 1) < 2e-5:
            found.append(f"{what} is {value / unit:.8g} for {truth:.8g}")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", uq.UqDesignWarning)
        try:
            solution = uq.solve(plant.problem(habits))
        except uq.UqDesignError as error:
            return [f"refused: {error}"]
        validation = uq.validate(solution)
    warned = [f"warned: {w.message}" for w in caught if w.category is uq.UqDesignWarning]
    compare("the objective", solution.objective, best)
    if not warned:
        compare("the validated objective", validation.objective.value, best)
        found += ["it does not pass"] * (not validation.passed)
    if plant.limit in (None, "risk"):
        operated = solution.operate(plant.fresh)["cost"] @ plant.weights
        compare("the cost of fresh cases", operated, plant.reference(plant.fresh, solution.design))
    return found + warned


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:] or (0, 1000))
    counts: Counter[str] = Counter()
    for seed in range(first, last):
        # Twenty seeds in a row cover each kind of model under each kind of limit.
        flow, habits = awkwardness(seed) if seed // 20 % 2 else (None, [])
        for fault in (found := faults(seed, flow, habits)):
            plant = Plant(seed, flow)
            traits = [plant.kind, plant.limit, plant.units, *habits]
            print(f"{seed} {traits}: {fault:.110}", flush=True)
        counts[
            "right" if not found else "warned" if found[0].startswith("warned") else "wrong"
        ] += 1
    print(dict(counts))
