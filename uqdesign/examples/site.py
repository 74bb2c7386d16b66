"""A site that sizes its solar panels, battery, generator and grid connection, hour by hour.

The prices and the record of load and sunshine are made up. Operation sees each period in advance.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import uqdesign as uq

# For a year: a kW of each, and a kWh of battery.
YEARLY_COST = {"solar": 85.0, "battery": 28.0, "generator": 45.0, "grid": 130.0}
# For a kWh.
PEAK_PRICE, OFF_PEAK_PRICE, FUEL_PRICE, OUTAGE_PRICE = 0.24, 0.11, 0.33, 5.0
EFFICIENCY, HOURS_TO_FILL = 0.94, 3
# The generator, where it is switched on and off: kW, and the costs of a start and of an hour.
LARGEST_GENERATOR, LEAST_OUTPUT, START_COST, RUNNING_COST = 400, 60, 12.0, 4.0


def build_model(hours: int = 24, on_off: bool = False) -> pyo.ConcreteModel:
    """One period, which ends with the battery as it began. The cost is scaled to a year."""
    m = pyo.ConcreteModel("site")
    m.hours = pyo.RangeSet(0, hours - 1)
    m.demand = pyo.Param(m.hours, initialize=300.0, mutable=True)  # kW
    m.sun = pyo.Param(m.hours, initialize=0.2, mutable=True)  # share of the panels' rating
    m.size = pyo.Var(list(YEARLY_COST), bounds=(0, 10_000))
    for name in ("harvest", "buy", "generate", "charge", "discharge", "stored", "short"):
        m.add_component(name, pyo.Var(m.hours, bounds=(0, None)))

    m.limits, m.balances = pyo.ConstraintList(), pyo.ConstraintList()
    for t in m.hours:
        supply = m.harvest[t] + m.buy[t] + m.generate[t] + m.discharge[t] + m.short[t]
        m.balances.add(supply == m.demand[t] + m.charge[t])
        gain = EFFICIENCY * m.charge[t] - m.discharge[t] / EFFICIENCY
        m.balances.add(m.stored[t] == m.stored[(t - 1) % hours] + gain)
        m.limits.add(m.harvest[t] <= m.sun[t] * m.size["solar"])
        m.limits.add(m.buy[t] <= m.size["grid"])
        m.limits.add(m.generate[t] <= m.size["generator"])
        m.limits.add(m.stored[t] <= m.size["battery"])
        m.limits.add(m.charge[t] + m.discharge[t] <= m.size["battery"] / HOURS_TO_FILL)

    running = sum(
        (PEAK_PRICE if 7 <= t % 24 < 22 else OFF_PEAK_PRICE) * m.buy[t]
        + FUEL_PRICE * m.generate[t]
        + OUTAGE_PRICE * m.short[t]
        for t in m.hours
    )
    if on_off:
        running += _switching_cost(m, hours)
    m.unserved = pyo.Expression(expr=sum(m.short.values()))  # kWh in the period
    m.bought = pyo.Expression(expr=sum(m.buy.values()))
    investment = sum(cost * m.size[name] for name, cost in YEARLY_COST.items())
    m.cost = pyo.Objective(expr=investment + 8760 / hours * running)
    return m


def _switching_cost(m: pyo.ConcreteModel, hours: int) -> pyo.Expression:
    m.on, m.start = pyo.Var(m.hours, domain=pyo.Binary), pyo.Var(m.hours, bounds=(0, 1))
    for t in m.hours:
        m.limits.add(m.generate[t] <= LARGEST_GENERATOR * m.on[t])
        m.limits.add(m.generate[t] >= LEAST_OUTPUT * m.on[t])
        m.limits.add(m.start[t] >= m.on[t] - m.on[(t - 1) % hours])
    return START_COST * sum(m.start.values()) + RUNNING_COST * sum(m.on.values())


def made_up_record(days: int = 365, seed: int = 0) -> pd.DataFrame:
    """An hourly record of load and sunshine, with seasons, weekends and cloudy days."""
    random, times = (
        np.random.default_rng(seed),
        pd.date_range("2025-01-01", periods=24 * days, freq="h"),
    )
    hour, summer = (
        times.hour.to_numpy(),
        -np.cos(2 * np.pi * (times.day_of_year.to_numpy() + 10) / 365),
    )
    activity, clearness = np.repeat(
        [random.lognormal(0, 0.15, days), random.beta(3, 1.6, days)], 24, 1
    )
    shift = np.exp(-(((hour - 14) / 5) ** 2)) * np.where(times.day_of_week < 5, 1.0, 0.4)
    load = (190 - 25 * summer + 260 * shift) * activity * random.lognormal(0, 0.05, len(times))
    height = 0.85 * np.cos(2 * np.pi * (hour - 12) / 24) + 0.2 * summer - 0.05
    sun = np.clip(height * clearness * random.lognormal(0, 0.1, len(times)), 0, 1)
    return pd.DataFrame({"Time": times, "Load (kW)": load.round(1), "Sun": sun.round(3)})


def periods(record: pd.DataFrame, hours: int = 24) -> uq.Scenarios:
    return uq.Scenarios.from_series(record, hours, columns={"Load (kW)": "demand", "Sun": "sun"})


# The design sees 30 days that stand for one year, and is checked on every day of another.
problem = uq.Problem(
    build_model(),
    periods(made_up_record(seed=0)).reduced(30),
    design=["size"],
    criteria=[uq.RiskAverse(tail=0.1, weight=0.3)],
    outputs=["bought", "unserved"],
)
held_out, min_feasibility = periods(made_up_record(seed=1)), 0.98
