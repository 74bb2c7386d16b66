"""The benchmark's models. Their numbers are made up, except the farmer's and the batch plant's."""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo import dae
from pyomo.gdp import Disjunction
from scipy import optimize, stats

import uqdesign as uq
from uqdesign.examples import site


def farmer() -> uq.Problem:
    """Birge and Louveaux's two-stage linear model, with continuous yields."""
    m = pyo.ConcreteModel("farmer")
    crops = ["wheat", "corn", "beets"]
    mean = dict(zip(crops, (2.5, 3, 20), strict=True))
    m.yield_ = pyo.Param(crops, initialize=mean, mutable=True)
    m.acres = pyo.Var(crops, bounds=(0, None))
    m.buy = pyo.Var(crops[:2], bounds=(0, None))
    m.sell = pyo.Var([*crops, "surplus"], bounds=(0, None))
    m.sell["beets"].setub(6000)
    grown = {crop: m.yield_[crop] * m.acres[crop] for crop in crops}
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    m.wheat = pyo.Constraint(expr=grown["wheat"] + m.buy["wheat"] - m.sell["wheat"] >= 200)
    m.corn = pyo.Constraint(expr=grown["corn"] + m.buy["corn"] - m.sell["corn"] >= 240)
    m.beets = pyo.Constraint(expr=m.sell["beets"] + m.sell["surplus"] <= grown["beets"])
    prices = (150, 230, 260, 238, 210, -170, -150, -36, -10)
    amounts = [*m.acres.values(), *m.buy.values(), *m.sell.values()]
    m.cost = pyo.Objective(expr=sum(p * x for p, x in zip(prices, amounts, strict=True)))
    yields = {f"yield_[{crop}]": uq.Normal(t, 0.15 * t) for crop, t in mean.items()}
    return uq.Problem(m, uq.Uncertainty(yields), design=["acres"])


def reactor_train(stages: int = 60) -> uq.Problem:
    """A → B → C in cooled tanks in series: five variables and one control a stage."""
    m = pyo.ConcreteModel("train")
    nominal = {"flow": 1.0, "feed": 2.0, "T0": 335.0, "k1": 1.0, "k2": 0.08}
    for name, value in nominal.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.stage = pyo.RangeSet(stages)
    m.V = pyo.Var(bounds=(0.1, 20), initialize=3)
    m.A = pyo.Var(m.stage, bounds=(0, None), initialize=1)
    m.B = pyo.Var(m.stage, bounds=(0, None), initialize=1)
    m.rate = pyo.Var(m.stage, initialize=1)
    m.T = pyo.Var(m.stage, bounds=(300, 352), initialize=340)
    m.cooling = pyo.Var(m.stage, bounds=(0, None), initialize=1)
    m.balance = pyo.ConstraintList()
    a, b, temperature, volume = m.feed, 0, m.T0, m.V / stages
    for i in m.stage:
        side = m.k2 * pyo.exp(8000 * (1 / 340 - 1 / m.T[i])) * m.B[i]
        m.balance.add(m.rate[i] == m.k1 * pyo.exp(4000 * (1 / 340 - 1 / m.T[i])) * m.A[i])
        m.balance.add(m.flow * (a - m.A[i]) == volume * m.rate[i])
        m.balance.add(m.flow * (m.B[i] - b) == volume * (m.rate[i] - side))
        m.balance.add(m.flow * (m.T[i] - temperature) == volume * (25 * m.rate[i] - m.cooling[i]))
        a, b, temperature = m.A[i], m.B[i], m.T[i]
    m.product = pyo.Expression(expr=m.flow * b)
    cooling = volume * sum(0.05 * q + 0.002 * q**2 for q in m.cooling.values())
    m.profit = pyo.Objective(expr=100 * m.product - 6 * m.V**0.7 - cooling, sense=pyo.maximize)
    spread = {name: 3.0 if name == "T0" else 0.07 * value for name, value in nominal.items()}
    inputs = uq.Uncertainty({name: uq.Normal(nominal[name], spread[name]) for name in nominal})
    return uq.Problem(m, inputs, design=["V"], criteria=[uq.LargerIsBetter("product", 1.4, 200)])


def parallel_reactors(units: int = 10) -> uq.Problem:
    """A feed shared among reactors, each with an uncertain activity and running cost."""
    m = pyo.ConcreteModel("parallel")
    m.unit = pyo.RangeSet(units)
    m.activity = pyo.Param(m.unit, initialize=lambda m, i: 1 + 0.03 * i, mutable=True)
    m.running = pyo.Param(m.unit, initialize=lambda m, i: 1 + 0.05 * i, mutable=True)
    m.V = pyo.Var(m.unit, bounds=(2, 20), initialize=5)
    m.feed = pyo.Var(m.unit, bounds=(0.2, 1.4), initialize=1)
    m.x = pyo.Var(m.unit, bounds=(0, 1), initialize=0.8)
    m.total = pyo.Constraint(expr=sum(m.feed.values()) == units)
    m.balance = pyo.Constraint(
        m.unit, rule=lambda m, i: m.feed[i] * m.x[i] == m.activity[i] * m.V[i] * (1 - m.x[i])
    )
    m.conversion = pyo.Expression(expr=sum(m.feed[i] * m.x[i] for i in m.unit) / units)
    costs = sum(0.3 * m.V[i] + 0.02 * m.V[i] ** 2 + m.running[i] * m.feed[i] for i in m.unit)
    m.cost = pyo.Objective(expr=costs - 15 * units * m.conversion)
    parameters = [*m.activity.values(), *m.running.values()]
    inputs = uq.Uncertainty({p.name: uq.LogNormal(p.value, 0.15 * p.value) for p in parameters})
    return uq.Problem(m, inputs, design=["V"], criteria=[uq.MinQuantile("conversion", 0.05, 0.84)])


def short_column() -> uq.Problem:
    """From Dakota's manual: no operating freedom, and one explicit output."""
    m = pyo.ConcreteModel("column")
    m.P, m.M, m.Y = (pyo.Param(initialize=value, mutable=True) for value in (500, 2000, 5))
    m.b = pyo.Var(bounds=(5, 15), initialize=10)
    m.h = pyo.Var(bounds=(15, 25), initialize=20)
    m.g = pyo.Expression(expr=column_margin(m.b, m.h, m.P, m.M, m.Y))
    m.area = pyo.Objective(expr=m.b * m.h)
    inputs = uq.Uncertainty(
        {"P": uq.Normal(500, 100), "M": uq.Normal(2000, 400), "Y": uq.LogNormal(5, 0.5)},
        correlation={("P", "M"): 0.5},
    )
    return uq.Problem(m, inputs, ["b", "h"], [uq.MinQuantile("g", q=0.00621, limit=0)])


def column_margin(
    b: float, h: float, force: np.ndarray, moment: np.ndarray, stress: np.ndarray
) -> np.ndarray:
    return 1 - 4 * moment / (b * h**2 * stress) - force**2 / (b * h * stress) ** 2


def dynamic_column(steps: int = 8, trays: int = 32) -> pyo.ConcreteModel:
    """A binary column, steered by its reflux from a poor start: 65 variables a time step."""
    m = pyo.ConcreteModel("dynamic column")
    for name, value in {"volatility": 1.6, "feed": 0.4, "richness": 0.5}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.time, m.tray = dae.ContinuousSet(bounds=(0, 50)), pyo.RangeSet(trays)
    m.vapour_capacity = pyo.Var(bounds=(0.5, 3), initialize=1.2)
    m.reflux = pyo.Var(m.time, bounds=(1, 8), initialize=3)
    m.x = pyo.Var(m.tray, m.time, initialize=lambda m, n, t: 0.9 - 0.8 * n / trays)
    m.rate = dae.DerivativeVar(m.x, wrt=m.time, initialize=0)
    distillate, fed = m.feed / 2, trays // 2 + 1

    @m.Expression(m.tray, m.time)
    def y(m, n, t):
        return m.volatility * m.x[n, t] / (1 + (m.volatility - 1) * m.x[n, t])

    @m.Constraint(m.tray, m.time)
    def balance(m, n, t):
        if t == 0:
            return pyo.Constraint.Skip
        reflux, x, y = m.reflux[t] * distillate, m.x, m.y
        vapour, stripping = reflux + distillate, reflux + m.feed
        if n == 1:
            return 0.5 * m.rate[n, t] == vapour * (y[2, t] - x[n, t])
        if n == trays:
            return m.rate[n, t] == stripping * x[n - 1, t] - distillate * x[n, t] - vapour * y[n, t]
        entering = (reflux if n <= fed else stripping) * x[n - 1, t] + vapour * y[n + 1, t]
        leaving = (reflux if n < fed else stripping) * x[n, t] + vapour * y[n, t]
        return 0.25 * m.rate[n, t] == entering - leaving + (m.feed * m.richness if n == fed else 0)

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=steps, scheme="BACKWARD")
    m.x[:, 0].fix()
    later = list(m.time)[1:]
    m.flooding = pyo.Constraint(
        later, rule=lambda m, t: (m.reflux[t] + 1) * distillate <= m.vapour_capacity
    )
    m.purity = pyo.Expression(expr=m.x[1, 50])
    running = sum(1000 * (0.97 - m.x[1, t]) ** 2 + 0.05 * m.reflux[t] ** 2 for t in later) / steps
    m.cost = pyo.Objective(expr=m.vapour_capacity**0.8 + running)
    return m


def column_problem(steps: int, criteria: Sequence[uq.Criterion] = ()) -> uq.Problem:
    marginals = {"volatility": (1.6, 0.03), "feed": (0.4, 0.02), "richness": (0.5, 0.01)}
    inputs = uq.Uncertainty({name: uq.Normal(*pair) for name, pair in marginals.items()})
    return uq.Problem(dynamic_column(steps), inputs, ["vapour_capacity"], criteria)


def site_problem(hours: int, count: int, on_off: bool = False) -> uq.Problem:
    return uq.Problem(site.build_model(hours, on_off), site_periods(hours, count), ["size"])


@cache
def site_periods(hours: int, count: int, seed: int = 0) -> uq.Scenarios:
    return site.periods(site.made_up_record(hours * count // 24, seed), hours)


def backup_plant() -> uq.Problem:
    """A capacity and an expensive backup that must meet the demand on 19 days in 20."""
    m = pyo.ConcreteModel("backup")
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.capacity = pyo.Var(bounds=(0, 1000))
    m.backup = pyo.Var(bounds=(0, 80))
    m.meet = pyo.Constraint(expr=m.capacity + m.backup >= m.demand)
    m.cost = pyo.Objective(expr=m.capacity + 3 * m.backup)
    inputs = uq.Uncertainty({"demand": uq.LogNormal(100, 40)})
    return uq.Problem(m, inputs, ["capacity"], [uq.Chance("meet", 0.95)])


class SharedLoad:
    """Made-up units of uncertain output that share an uncertain load, with an exact optimum.

    Unit j makes at most √size[j]·(1 + effects[j]·t), for five standard normal t.
    """

    def __init__(self, units: int) -> None:
        random = np.random.default_rng(units)
        self._effects = 0.03 * (1 + random.normal(size=(units, 5)))
        self._prices = random.uniform(0.7, 1.4, units) / units

    def problem(self, criterion: uq.Criterion) -> uq.Problem:
        units = range(len(self._prices))
        m = pyo.ConcreteModel()
        m.t = pyo.Param(range(6), initialize=0.0, mutable=True)
        m.size = pyo.Var(units, bounds=(0.1, 10), initialize=2)
        m.output = pyo.Var(units, bounds=(0, None), initialize=1)
        m.capacity = pyo.ConstraintList()
        for j, effects in enumerate(self._effects):
            efficiency = 1 + sum(effect * m.t[k] for k, effect in enumerate(effects))
            m.capacity.add(m.output[j] ** 2 <= m.size[j] * efficiency**2)
        m.demand = pyo.Constraint(expr=sum(m.output.values()) / len(units) >= 1 + 0.05 * m.t[5])
        m.cost = pyo.Objective(expr=sum(self._prices[j] * m.size[j] for j in units))
        inputs = uq.Uncertainty({"t": {k: uq.Normal(0, 1) for k in range(6)}})
        return uq.Problem(m, inputs, ["size"], [criterion])

    def probability(self, sizes: np.ndarray) -> float:
        """That these sizes meet the load."""
        return float(stats.norm.cdf(self._index(sizes)))

    def optimum(self, probability: float) -> float:
        count, index = len(self._prices), stats.norm.ppf(probability)
        found = optimize.minimize(
            lambda sizes: count * self._prices @ sizes,
            np.full(count, 1.5),
            method="SLSQP",
            jac=lambda _: count * self._prices,
            bounds=[(0.1, 10)] * count,
            constraints={"type": "ineq", "fun": lambda sizes: self._index(sizes) - index},
            options={"ftol": 1e-12, "maxiter": 300},
        )
        return found.fun / count

    def _index(self, sizes: np.ndarray) -> float:
        roots = np.sqrt(sizes)
        return (roots.mean() - 1) / np.linalg.norm([*roots @ self._effects / len(sizes), 0.05])


# The demands enter one constraint, and linearly, so the probability has a closed form. This is the
# least cost under it, over all 27 numbers of units.
BATCH_PLANT_OPTIMUM = 179_135.65


def batch_plant() -> uq.Problem:
    """Example 4 of Kocis and Grossmann (1988), in logarithms, with made-up spreads of demand."""
    prices = [250, 500, 340]
    litres = np.log([[2, 3, 4], [4, 6, 3]])
    hours = np.log([[8, 20, 4], [10, 12, 3]])
    means = {0: 2e5, 1: 1.5e5}
    products, stages = range(2), range(3)
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(products, initialize=means, mutable=True)
    m.volume = pyo.Var(stages, bounds=tuple(np.log([250, 2500])))
    m.units = pyo.Var(stages, bounds=(0, np.log(3)))
    m.batch = pyo.Var(products, bounds=(0, 7))
    m.cycle = pyo.Var(products, bounds=(0, 5))
    m.count = Disjunction(stages, rule=lambda m, j: [[m.units[j] == np.log(n)] for n in (1, 2, 3)])
    m.limits = pyo.ConstraintList()
    for i, j in itertools.product(products, stages):
        m.limits.add(m.batch[i] + litres[i, j] <= m.volume[j])
        m.limits.add(m.cycle[i] + m.units[j] >= hours[i, j])
    m.limits.add(sum(m.demand[i] * pyo.exp(m.cycle[i] - m.batch[i]) for i in products) <= 6000)
    costs = (prices[j] * pyo.exp(m.units[j] + 0.6 * m.volume[j]) for j in stages)
    m.cost = pyo.Objective(expr=sum(costs))
    inputs = uq.Uncertainty({"demand": {i: uq.Normal(mean, 1e4) for i, mean in means.items()}})
    return uq.Problem(m, inputs, ["volume", "units", "count"], [uq.Operable(0.95)])


def site_with_an_engine(seed: int) -> tuple[Callable[[], pyo.ConcreteModel], uq.Problem]:
    """The site with on/off decisions, at prices that make its generator worth running."""

    def build() -> pyo.ConcreteModel:
        with mock.patch.dict(site.YEARLY_COST, generator=20, grid=400, battery=120):
            return site.build_model(24, on_off=True)

    return build, uq.Problem(build(), site_periods(24, 10, seed), ["size"])


def freight(
    terminals: int = 21, kinds: int = 3
) -> tuple[Callable[[], pyo.ConcreteModel], uq.Uncertainty]:
    """A made-up carrier that stations vehicles of each kind at each terminal, before the loads."""
    random = np.random.default_rng(terminals)
    places = random.uniform(0, 10, (terminals, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    routes = [(i, j) for i in range(terminals) for j in np.argsort(distances[i])[:12].tolist()]
    fleet = list(itertools.product(range(kinds), range(terminals)))
    carries = random.uniform(0.6, 1.4, (kinds, terminals))

    def build() -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.loads = pyo.Param(range(terminals), initialize=20.0, mutable=True)
        m.stationed = pyo.Var(fleet, bounds=(0, 200))
        m.sent = pyo.Var(range(kinds), routes, bounds=(0, None))
        m.hired = pyo.Var(range(terminals), bounds=(0, None))
        m.limits = pyo.ConstraintList()
        for k, i in fleet:
            m.limits.add(sum(m.sent[k, a, b] for a, b in routes if a == i) <= m.stationed[k, i])
        for j in range(terminals):
            arriving = [(k, a) for k in range(kinds) for a, b in routes if b == j]
            carried = sum(carries[k, j] * m.sent[k, a, j] for k, a in arriving)
            m.limits.add(carried + m.hired[j] >= m.loads[j])
        driving = sum(distances[a, b] * m.sent[k, a, b] for k, a, b in m.sent)
        m.cost = pyo.Objective(
            expr=10 * sum(m.stationed.values()) + driving + 40 * sum(m.hired.values())
        )
        return m

    return build, uq.Uncertainty({"loads": {j: uq.Uniform(5, 35) for j in range(terminals)}})


def stores(criterion: uq.Criterion, count: int = 5, rows: int = 365, seed: int = 0) -> uq.Problem:
    """Stores in a ring, each of which may draw on its neighbour, on a made-up table of demands."""
    random = np.random.default_rng(seed)
    demands = random.lognormal(3, 0.3, (rows, count)) * random.lognormal(0, 0.2, (rows, 1))
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(count), initialize=20.0, mutable=True)
    m.stock = pyo.Var(range(count), bounds=(0, 500))
    m.lent = pyo.Var(range(count), bounds=(0, 3))

    @m.Constraint(range(count))
    def meet(m: pyo.ConcreteModel, j: int) -> object:
        return m.stock[j] - m.lent[j] + m.lent[(j + 1) % count] >= m.demand[j]

    m.cost = pyo.Objective(expr=sum((1 + 0.2 * j) * m.stock[j] for j in range(count)))
    table = pd.DataFrame(demands, columns=[f"demand[{j}]" for j in range(count)])
    return uq.Problem(m, uq.Scenarios(table), ["stock"], [criterion])
