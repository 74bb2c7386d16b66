"""A site that sizes its solar panels, battery, generator and grid connection, hour by hour.

The prices and the record of load and sunshine are made up. Without the stages of
`hour_by_hour`, operation sees each period in advance.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import uqdesign as uq

# The cost for a year of a kWh of battery, and of a kW of each of the others.
YEARLY_COST = {"solar": 85.0, "battery": 28.0, "generator": 45.0, "grid": 130.0}
# The price of a kWh from the grid, from 7:00 to 22:00.
PEAK_PRICE = 0.24
# The price of a kWh from the grid at night.
OFF_PEAK_PRICE = 0.11
# The cost of the fuel for a kWh from the generator.
FUEL_PRICE = 0.33
# The loss from a kWh of demand that is not served.
OUTAGE_PRICE = 5.0
# The share of the energy that is kept in charging the battery, and again in discharging it.
EFFICIENCY = 0.94
# The battery takes this long to fill at full power, which ties its power to its size.
HOURS_TO_FILL = 3
# With `on_off`, the most that the generator gives while it is on, kW.
LARGEST_GENERATOR = 400
# With `on_off`, the least that it gives while it is on, kW.
LEAST_OUTPUT = 60
# With `on_off`, the cost of starting it.
START_COST = 12.0
# With `on_off`, the cost of an hour's running, besides the fuel.
RUNNING_COST = 4.0
# The running cost of one period is scaled to this many hours.
HOURS_IN_A_YEAR = 8760


def build_model(
    hours: int = 24, on_off: bool = False, level: float | None = None
) -> pyo.ConcreteModel:
    """One period, which ends with the battery as it began. The cost is scaled to a year.

    With a `level`, the battery begins that share full. Otherwise the level is free.
    """
    m = pyo.ConcreteModel("site")
    m.hours = pyo.RangeSet(0, hours - 1)
    m.demand = pyo.Param(m.hours, initialize=300.0, mutable=True)  # kW
    m.sun = pyo.Param(m.hours, initialize=0.2, mutable=True)  # share of the panels' rating
    m.size = pyo.Var(list(YEARLY_COST), bounds=(0, 10_000))
    for name in ("harvest", "buy", "generate", "charge", "discharge", "stored", "short"):
        m.add_component(name, pyo.Var(m.hours, bounds=(0, None)))

    m.limits = pyo.ConstraintList()
    m.balances = pyo.ConstraintList()
    for t in m.hours:
        supply = m.harvest[t] + m.buy[t] + m.generate[t] + m.discharge[t] + m.short[t]
        m.balances.add(supply == m.demand[t] + m.charge[t])
        gain = EFFICIENCY * m.charge[t] - m.discharge[t] / EFFICIENCY
        before = m.stored[(t - 1) % hours] if t or level is None else level * m.size["battery"]
        m.balances.add(m.stored[t] == before + gain)
        m.limits.add(m.harvest[t] <= m.sun[t] * m.size["solar"])
        m.limits.add(m.buy[t] <= m.size["grid"])
        m.limits.add(m.generate[t] <= m.size["generator"])
        m.limits.add(m.stored[t] <= m.size["battery"])
        m.limits.add(m.charge[t] + m.discharge[t] <= m.size["battery"] / HOURS_TO_FILL)
    if level is not None:
        m.limits.add(m.stored[hours - 1] >= level * m.size["battery"])

    running = sum(
        _grid_price(t) * m.buy[t] + FUEL_PRICE * m.generate[t] + OUTAGE_PRICE * m.short[t]
        for t in m.hours
    )
    if on_off:
        running += _switching_cost(m, hours)
    m.unserved = pyo.Expression(expr=sum(m.short.values()))  # kWh in the period
    m.bought = pyo.Expression(expr=sum(m.buy.values()))
    investment = sum(cost * m.size[name] for name, cost in YEARLY_COST.items())
    m.cost = pyo.Objective(expr=investment + HOURS_IN_A_YEAR / hours * running)
    return m


def hour_by_hour(hours: int = 24) -> list[uq.Stage]:
    """Each hour is dispatched once its own load and sunshine are known. It needs a `level`."""
    flows = "harvest", "buy", "generate", "charge", "discharge", "short"
    return [
        uq.Stage([f"demand[{t}]", f"sun[{t}]"], [f"{name}[{t}]" for name in flows])
        for t in range(hours)
    ]


def _grid_price(hour: int) -> float:
    return PEAK_PRICE if 7 <= hour % 24 < 22 else OFF_PEAK_PRICE


def _switching_cost(m: pyo.ConcreteModel, hours: int) -> pyo.Expression:
    """Add the generator's on-off decisions to the model, and return what they cost."""
    m.on = pyo.Var(m.hours, domain=pyo.Binary)
    m.start = pyo.Var(m.hours, bounds=(0, 1))
    for t in m.hours:
        m.limits.add(m.generate[t] <= LARGEST_GENERATOR * m.on[t])
        m.limits.add(m.generate[t] >= LEAST_OUTPUT * m.on[t])
        m.limits.add(m.start[t] >= m.on[t] - m.on[(t - 1) % hours])
    return START_COST * sum(m.start.values()) + RUNNING_COST * sum(m.on.values())


def made_up_record(days: int = 365, seed: int = 0) -> pd.DataFrame:
    """An hourly record of load and sunshine, with seasons, weekends and cloudy days."""
    random = np.random.default_rng(seed)
    times = pd.date_range("2025-01-01", periods=24 * days, freq="h")
    hour = times.hour.to_numpy()
    # From -1 at the winter solstice, ten days before the new year, to 1 at midsummer.
    summer = -np.cos(2 * np.pi * (times.day_of_year.to_numpy() + 10) / 365)
    # How busy the site is, and how clear the sky, are drawn once a day.
    activity = np.repeat(random.lognormal(0, 0.15, days), 24)
    clearness = np.repeat(random.beta(3, 1.6, days), 24)
    # The working load peaks at 14:00, and is lower at weekends.
    shift = np.exp(-(((hour - 14) / 5) ** 2)) * np.where(times.day_of_week < 5, 1.0, 0.4)
    load = (190 - 25 * summer + 260 * shift) * activity * random.lognormal(0, 0.05, len(times))
    height = 0.85 * np.cos(2 * np.pi * (hour - 12) / 24) + 0.2 * summer - 0.05
    sun = np.clip(height * clearness * random.lognormal(0, 0.1, len(times)), 0, 1)
    return pd.DataFrame({"Time": times, "Load (kW)": load.round(1), "Sun": sun.round(3)})


def periods(record: pd.DataFrame, hours: int = 24) -> uq.Scenarios:
    """Cut the record into scenarios of so many hours each."""
    return uq.Scenarios.from_series(record, hours, columns={"Load (kW)": "demand", "Sun": "sun"})


# The design sees 30 days that stand for one year, and is checked on every day of another.
problem = uq.Problem(
    build_model(),
    periods(made_up_record(seed=0)).reduced(30),
    design=["size"],
    criteria=[uq.RiskAverse(tail=0.1, weight=0.3)],
    outputs=["bought", "unserved"],
)
# The command line validates the design on these periods, and not on those that it was solved for.
held_out = periods(made_up_record(seed=1))
# It asks that the design can be operated in this share of them.
min_feasibility = 0.98
