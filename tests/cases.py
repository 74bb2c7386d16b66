"""Small problems with known answers, shared by the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import uqdesign as uq


def model_with(**parameters):
    m = pyo.ConcreteModel()
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    return m


def shifted(criteria, slope=1.0, sense=pyo.minimize, noise=None):
    """y = d + p with p ~ N(0, 2), and a design d that costs `slope` a unit."""
    m = model_with(p=0)
    m.d = pyo.Var(bounds=(-100, 100))
    m.y = pyo.Expression(expr=m.d + m.p)
    m.objective = pyo.Objective(expr=sense * slope * m.d, sense=sense)
    inputs = uq.Uncertainty({"p": noise or uq.Normal(0, 2)})
    return uq.Problem(m, inputs, design=["d"], criteria=criteria, outputs=["y"])


def tracking(criteria, sense=pyo.minimize):
    """A control x that would like to follow p ~ N(10, 2), at a cost of (x − p)²."""
    m = model_with(p=10)
    m.x = pyo.Var()
    m.objective = pyo.Objective(expr=sense * (m.x - m.p) ** 2, sense=sense)
    inputs = uq.Uncertainty({"p": uq.Normal(10, 2)})
    return uq.Problem(m, inputs, criteria=criteria, outputs=["x"])


def newsvendor(criteria=(), demand=None):
    m = model_with(D=50)
    m.q = pyo.Var(bounds=(0, None))
    m.over = pyo.Var(bounds=(0, None))
    m.under = pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.over - m.under == m.q - m.D)
    m.cost = pyo.Objective(expr=0.18 * m.over + 0.70 * m.under)
    inputs = uq.Uncertainty({"D": demand or uq.Normal(50, 8)})
    return uq.Problem(m, inputs, design=["q"], criteria=criteria)


def capacity(demand=None, most=None, criteria=()):
    """A capacity that must cover the demand, whatever it is."""
    m = model_with(D=50)
    m.V = pyo.Var(bounds=(0, most))
    m.x = pyo.Var(bounds=(0, None))
    m.fits = pyo.Constraint(expr=m.x <= m.V)
    m.demand = pyo.Constraint(expr=m.x >= m.D)
    m.cost = pyo.Objective(expr=m.V + 0.1 * m.x)
    inputs = uq.Uncertainty({"D": demand or uq.Normal(50, 8)})
    return uq.Problem(m, inputs, design=["V"], criteria=criteria)


def short_column():
    """From Dakota's manual."""
    m = model_with(P=500, M=2000, Y=5)
    m.b = pyo.Var(bounds=(5, 15), initialize=10)
    m.h = pyo.Var(bounds=(15, 25), initialize=20)
    m.g = pyo.Expression(expr=1 - 4 * m.M / (m.b * m.h**2 * m.Y) - m.P**2 / (m.b * m.h * m.Y) ** 2)
    m.area = pyo.Objective(expr=m.b * m.h)
    inputs = uq.Uncertainty(
        {"P": uq.Normal(500, 100), "M": uq.Normal(2000, 400), "Y": uq.LogNormal(5, 0.5)},
        correlation={("P", "M"): 0.5},
    )
    limit = uq.MinQuantile("g", q=0.00621, limit=0)
    return uq.Problem(m, inputs, design=["b", "h"], criteria=[limit])


def standard_normals(n):
    return uq.Uncertainty({f"z{i}": uq.Normal(0, 1) for i in range(n)})


CROPS = ["wheat", "corn", "beets"]
DATA = Path(__file__).parents[1] / "data"


def farmer(inputs=None, criteria=()):
    """Birge and Louveaux's."""
    m = pyo.ConcreteModel()
    m.yield_ = pyo.Param(
        CROPS, initialize=dict(zip(CROPS, (2.5, 3, 20), strict=True)), mutable=True
    )
    m.acres = pyo.Var(CROPS, domain=pyo.NonNegativeReals)
    m.buy = pyo.Var(CROPS[:2], domain=pyo.NonNegativeReals)
    m.sell = pyo.Var([*CROPS, "surplus"], domain=pyo.NonNegativeReals)
    grown = {crop: m.yield_[crop] * m.acres[crop] for crop in CROPS}
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    m.feed = pyo.Constraint(
        CROPS[:2],
        rule=lambda m, c: grown[c] + m.buy[c] - m.sell[c] >= (200 if c == "wheat" else 240),
    )
    m.beets = pyo.Constraint(expr=m.sell["beets"] + m.sell["surplus"] <= grown["beets"])
    m.quota = pyo.Constraint(expr=m.sell["beets"] <= 6000)
    amounts = [*m.acres.values(), *m.buy.values(), *m.sell.values()]
    m.cost = pyo.Objective(expr=np.dot([150, 230, 260, 238, 210, -170, -150, -36, -10], amounts))
    inputs = inputs or uq.Scenarios(DATA / "farmer_scenarios.csv")
    return uq.Problem(m, inputs, design=["acres"], criteria=criteria)


def cascade(stages=60, criteria=(), most=4.0):
    """Tanks in series, large enough to count as a flowsheet. The last must be clean enough."""
    m = model_with(feed=1.0, k=3.0)
    m.volume = pyo.Var(bounds=(0.5, most), initialize=2)
    m.c = pyo.Var(range(stages), bounds=(0, None), initialize=0.5)
    m.heat = pyo.Var(range(stages), bounds=(0, 0.3), initialize=0.1)

    @m.Constraint(range(stages))
    def balance(m, i):
        rate = m.k * pyo.exp(m.heat[i]) * m.c[i] ** 2
        return (m.c[i - 1] if i else m.feed) - m.c[i] == m.volume / stages * rate

    m.left = pyo.Expression(expr=m.c[stages - 1])
    m.clean = pyo.Constraint(expr=m.left <= 0.15)
    m.cost = pyo.Objective(
        expr=m.volume + 20 * m.left + 5 * sum(q**2 for q in m.heat.values()) / stages
    )
    inputs = uq.Uncertainty({"feed": uq.Normal(1, 0.1), "k": uq.Normal(3, 0.3)})
    return uq.Problem(m, inputs, ["volume"], criteria)


def market_split(curved=False, items=50):
    """Cornuéjols and Dawande's: any choice is feasible, and none is proven best for hours."""
    sizes = np.random.default_rng(0).integers(0, 100, (6, items))
    m = model_with(share=0.5)
    m.take = pyo.Var(range(items), domain=pyo.Binary)
    m.over, m.under = (pyo.Var(range(6), bounds=(0, None)) for _ in range(2))

    @m.Constraint(range(6))
    def split(m, i):
        taken = sum(int(size) * m.take[j] for j, size in enumerate(sizes[i]))
        return taken - m.over[i] + m.under[i] == m.share * int(sizes[i].sum() // 2 * 2)

    misses = [*m.over.values(), *m.under.values()]
    m.cost = pyo.Objective(expr=sum(x + 0.01 * x**2 if curved else x for x in misses))
    return uq.Problem(m, uq.Scenarios(pd.DataFrame({"share": [0.5]})), ["take"])


def backed_up(criteria=(), demand=None, most_backup=30, land=None):
    """A capacity at 1 a unit, and a backup at 3. `land` limits the capacity by a constraint."""
    m = model_with(demand=100)
    m.capacity = pyo.Var(bounds=(0, 1000))
    m.backup = pyo.Var(bounds=(0, most_backup))
    m.meet = pyo.Constraint(expr=m.capacity + m.backup >= m.demand)
    if land is not None:
        m.land = pyo.Constraint(expr=m.capacity <= land)
    m.cost = pyo.Objective(expr=m.capacity + 3 * m.backup)
    inputs = demand or uq.Uncertainty({"demand": uq.Normal(100, 10)})
    return uq.Problem(m, inputs, ["capacity"], criteria, outputs=["backup"])


def days(demands):
    return uq.Scenarios(pd.DataFrame({"demand": np.asarray(demands, float)}))


def in_one_line(result):
    """What it prints, with no line breaks to get in a search's way."""
    return " ".join(str(result).split())
