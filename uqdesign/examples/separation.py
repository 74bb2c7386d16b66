"""A separation superstructure (Bernardo, Pistikopoulos and Saraiva, 2001, Tables 3 to 5).

A feed of A and B is split among a flash drum, a column and two bypasses. Which units to build, and
how large, is decided once; the split fractions adapt. Sizing by squared diameters, and stating
purity as the linear margins y1 and y2, makes the problem convex.
"""

import math

import pyomo.environ as pyo

import uqdesign as uq

# The total flow of the feed. What is not A is B.
FEED = 33
# In kg/kmol. It turns a molar flow into a mass flow, for sizing.
MOLAR_MASS = 92
# In kg/m³. The two densities set how fast the vapour may rise.
LIQUID_DENSITY = 883
# In kg/m³. It also turns the vapour's mass flow into a volume.
VAPOUR_DENSITY = 3
# The number of plates in the column, which its cost grows with.
PLATES = 20
# The least diameter of a unit that is built, m.
LEAST_DIAMETER = 2.2
# The largest diameter of a unit, m.
LARGEST_DIAMETER = 5.5
# The fastest that vapour may rise without carrying liquid along (Souders and Brown), m/s.
VAPOUR_VELOCITY = 0.064 * math.sqrt((LIQUID_DENSITY - VAPOUR_DENSITY) / VAPOUR_DENSITY)


def build_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("separation")
    m.F1A = pyo.Param(initialize=15, mutable=True)  # A in the feed
    m.kB = pyo.Param(initialize=0.84, mutable=True)  # share of B that leaves the flash as liquid
    m.Pr1 = pyo.Param(initialize=75, mutable=True)  # price of product 1
    m.Pr2 = pyo.Param(initialize=55, mutable=True)  # price of product 2
    m.CF = pyo.Param(initialize=8, mutable=True)  # cost of feed

    m.yF = pyo.Var(domain=pyo.Binary, initialize=1)  # build the flash drum
    m.yC = pyo.Var(domain=pyo.Binary, initialize=1)  # build the column
    m.dF = pyo.Var(bounds=(0, None), initialize=9)  # squared diameters, m²
    m.dC = pyo.Var(bounds=(0, None), initialize=20)
    m.S = pyo.Var([1, 2, 3, 4], bounds=(0, 1), initialize=0.25)  # flash, bypasses, column
    m.species = pyo.Set(initialize=["A", "B"])
    m.F = pyo.Var(range(2, 10), m.species, bounds=(0, None), initialize=2)

    feed = {"A": m.F1A, "B": FEED - m.F1A}
    # The share of each species that leaves a unit at the top.
    flash_top = {"A": 0.75, "B": 1 - m.kB}
    column_top = {"A": 0.825, "B": 0.125}
    split_of_stream = {2: 1, 8: 2, 9: 3, 3: 4}
    m.balance = pyo.ConstraintList()
    for s in m.species:
        for stream, split in split_of_stream.items():
            m.balance.add(m.F[stream, s] == m.S[split] * feed[s])
        m.balance.add(m.F[4, s] == flash_top[s] * m.F[2, s])
        m.balance.add(m.F[5, s] == (1 - flash_top[s]) * m.F[2, s])
        m.balance.add(m.F[6, s] == column_top[s] * m.F[3, s])
        m.balance.add(m.F[7, s] == (1 - column_top[s]) * m.F[3, s])
    m.splits = pyo.Constraint(expr=sum(m.S.values()) == 1)
    m.P1 = pyo.Expression(m.species, rule=lambda m, s: m.F[4, s] + m.F[6, s] + m.F[8, s])
    m.P2 = pyo.Expression(m.species, rule=lambda m, s: m.F[5, s] + m.F[7, s] + m.F[9, s])
    total = {stream: m.F[stream, "A"] + m.F[stream, "B"] for stream in (2, 3, 4)}
    product1 = sum(m.P1.values())
    product2 = sum(m.P2.values())

    sizing = 1.27 * MOLAR_MASS / (VAPOUR_VELOCITY * VAPOUR_DENSITY)
    m.flash_size = pyo.Constraint(expr=m.dF >= sizing * total[4] / 45)
    m.column_size = pyo.Constraint(expr=m.dC >= sizing * total[3] / 35)
    m.built = pyo.ConstraintList()
    for built, squared_diameter, split in ((m.yF, m.dF, m.S[1]), (m.yC, m.dC, m.S[4])):
        m.built.add(split <= built)
        m.built.add(squared_diameter >= LEAST_DIAMETER**2 * built)
        m.built.add(squared_diameter <= LARGEST_DIAMETER**2 * built)

    m.y1 = pyo.Expression(expr=m.P1["A"] - 0.78 / 0.22 * m.P1["B"])  # zero at 78 % A
    m.y2 = pyo.Expression(expr=m.P2["B"] - 0.7 / 0.3 * m.P2["A"])  # zero at 70 % B
    m.xA = pyo.Expression(expr=m.P1["A"] / product1)
    m.xB = pyo.Expression(expr=m.P2["B"] / product2)
    m.DF = pyo.Expression(expr=pyo.sqrt(m.dF))
    m.DC = pyo.Expression(expr=pyo.sqrt(m.dC))

    investment = 20 * m.yF + 2 * m.dF + 50 * m.yC + (0.3 * PLATES + 2) * m.dC
    running = m.CF * FEED + 0.2 * total[2] + 2.5 * total[3]
    revenue = m.Pr1 * product1 + m.Pr2 * product2
    m.profit = pyo.Objective(expr=revenue - investment - running, sense=pyo.maximize)
    return m


inputs = uq.Uncertainty(
    {
        "F1A": uq.Normal(15, 0.667),
        "kB": uq.Normal(0.84, 0.1),
        "Pr1": uq.Normal(75, 1.25),
        "Pr2": uq.Normal(55, 1.25),
        "CF": uq.Normal(8, 0.5),
    }
)


def build_problem(
    k: float = 64, one_sided: bool = True, max_std: float | None = None
) -> uq.Problem:
    """The paper's case R2; with a two-sided loss, R1; with `max_std`, R3."""
    loss = uq.LargerIsBetter if one_sided else uq.NominalIsBest
    criteria: list[uq.Criterion] = [loss(margin, target=0, k=k) for margin in ("y1", "y2")]
    if max_std is not None:
        criteria += [uq.MaxStd(margin, limit=max_std) for margin in ("y1", "y2")]
    return uq.Problem(
        build_model(),
        inputs,
        design=["yF", "yC", "dF", "dC"],
        criteria=criteria,
        outputs=["xA", "xB", "DF", "DC"],
    )


problem = build_problem(max_std=0.5)
rule = uq.SC51()
