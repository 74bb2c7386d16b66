"""Published superstructures. The uncertainties are made up.

All but the last two come from the gdplib package: pip install --no-deps gdplib==20.6.2
"""

import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.gdp import Disjunct, Disjunction

import uqdesign as uq


class Superstructure(NamedTuple):
    build: Callable[[], Any]
    inputs: dict[str, Any]
    design: list[str]

    def problem(self) -> uq.Problem:
        return uq.Problem(self.build(), uq.Uncertainty(self.inputs), self.design)


def from_gdplib(module: str, function: str, *arguments: Any) -> Any:
    """The package's own __init__ imports models that no longer load, so it is passed over."""
    if "gdplib" not in sys.modules:
        locations = importlib.util.find_spec("gdplib").submodule_search_locations
        sys.modules["gdplib"] = types.ModuleType("gdplib")
        sys.modules["gdplib"].__path__ = locations
    before = pyo.Param.DefaultMutable
    try:
        with LoggingIntercept():
            build = getattr(importlib.import_module(f"gdplib.{module}"), function)
            pyo.Param.DefaultMutable = True
            return build(*arguments)
    finally:
        pyo.Param.DefaultMutable = before


def tray_column() -> Any:
    """The conditions are those of the package's own script. The feed stays fixed."""
    model = from_gdplib("gdp_col.column", "build_column", 8, 17, 0.95, 0.95)
    model.feed.fix(50)
    model.T_feed.fix(368)
    model.feed_vap_frac.fix(0.40395)
    model.reflux_ratio.set_value(1.4)
    model.reboil_ratio.set_value(1.3)
    model.partial_cond.deactivate()
    model.total_cond.indicator_var.fix(True)
    for tray in model.conditional_trays:
        model.tray[tray].indicator_var.set_value(True)
        model.no_tray[tray].indicator_var.set_value(False)
    model.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.BigM[None] = 100
    return model


def reactor_series(units: int = 5) -> Any:
    """Equal stirred tanks for an autocatalytic reaction, with one recycle, of the least volume.

    The problem is from Liñán, Bernal, Ricardez-Sandoval and Gómez, Computers & Chemical
    Engineering 137, 2020. With five units, the best known volume is 3.0618. The feed enters unit 1.
    """
    m = pyo.ConcreteModel()
    m.units, m.species = pyo.RangeSet(units), pyo.Set(initialize=["A", "B"])
    m.k = pyo.Param(initialize=2.0, mutable=True)
    feed, made = {"A": 0.99, "B": 0.01}, {"A": -1, "B": 1}
    m.volume = pyo.Var(bounds=(0, 10), initialize=1)
    m.recycle = pyo.Var(bounds=(0, 10), initialize=0)
    m.flow = pyo.Var(m.units, bounds=(1, 11), initialize=1)
    m.fraction = pyo.Var(m.species, m.units, bounds=(0, 1), initialize=0.5)
    m.returned = pyo.Var(m.units, bounds=(0, 10), initialize=0)
    m.reacted = pyo.Var(m.units, bounds=(0, 20), initialize=0)
    m.built = pyo.Var(m.units, bounds=(0, 10), initialize=0)
    m.balances = pyo.ConstraintList()
    for n in m.units:
        entering = m.flow[n - 1] if n > 1 else 1
        m.balances.add(m.flow[n] == entering + m.returned[n])
        for i in m.species:
            upstream = entering * m.fraction[i, n - 1] if n > 1 else feed[i]
            gained = upstream + m.returned[n] * m.fraction[i, units] + made[i] * m.reacted[n]
            m.balances.add(m.flow[n] * m.fraction[i, n] == gained)
    m.purity = pyo.Constraint(expr=m.fraction["B", units] >= 0.95)
    m.reactor, m.bypass = Disjunct(m.units), Disjunct(m.units)
    m.receives, m.receives_none = Disjunct(m.units), Disjunct(m.units)
    for n in m.units:
        rate = m.k * m.fraction["A", n] * m.fraction["B", n]
        m.reactor[n].kinetics = pyo.Constraint(expr=m.reacted[n] == rate * m.volume)
        m.reactor[n].size = pyo.Constraint(expr=m.built[n] == m.volume)
        m.bypass[n].kinetics = pyo.Constraint(expr=m.reacted[n] == 0)
        m.bypass[n].size = pyo.Constraint(expr=m.built[n] == 0)
        m.receives[n].stream = pyo.Constraint(expr=m.returned[n] == m.recycle)
        m.receives_none[n].stream = pyo.Constraint(expr=m.returned[n] == 0)
    m.unit = Disjunction(m.units, rule=lambda m, n: [m.reactor[n], m.bypass[n]])
    m.inlet = Disjunction(m.units, rule=lambda m, n: [m.receives[n], m.receives_none[n]])
    m.one_inlet = pyo.LogicalConstraint(
        expr=pyo.exactly(1, [m.receives[n].indicator_var for n in m.units])
    )
    m.logic = pyo.LogicalConstraintList()
    for n in m.units:
        m.logic.add(m.receives[n].indicator_var.implies(m.reactor[n].indicator_var))
        if n < units:
            m.logic.add(m.reactor[n].indicator_var.implies(m.reactor[n + 1].indicator_var))
    m.total = pyo.Objective(expr=sum(m.built.values()))
    return m


def haverly() -> Any:
    """Haverly's pooling problem, ACM SIGMAP Bulletin 25, 1978. The best nominal profit is 400."""
    m = pyo.ConcreteModel()
    m.sulphur = pyo.Param(initialize=3.0, mutable=True)
    m.demand = pyo.Param(["x", "y"], initialize={"x": 100, "y": 200}, mutable=True)
    m.sour, m.sweet = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, 500))
    m.pooled, m.direct = pyo.Var(["x", "y"], bounds=(0, 500)), pyo.Var(["x", "y"], bounds=(0, 500))
    m.quality = pyo.Var(bounds=(1, 4), initialize=3)
    m.size = pyo.Var(bounds=(0, 500))
    through = m.pooled["x"] + m.pooled["y"]
    m.mass = pyo.Constraint(expr=m.sour + m.sweet == through)
    m.mixing = pyo.Constraint(expr=m.sulphur * m.sour + m.sweet == m.quality * through)
    m.fits = pyo.Constraint(expr=through <= m.size)
    most, price = {"x": 2.5, "y": 1.5}, {"x": 9, "y": 15}
    sold = {k: m.pooled[k] + m.direct[k] for k in most}
    m.market = pyo.Constraint(most, rule=lambda m, k: sold[k] <= m.demand[k])
    m.grade = pyo.Constraint(
        most, rule=lambda m, k: m.quality * m.pooled[k] + 2 * m.direct[k] <= most[k] * sold[k]
    )
    bought = 6 * m.sour + 16 * m.sweet + 10 * (m.direct["x"] + m.direct["y"])
    income = sum(price[k] * sold[k] for k in most)
    m.profit = pyo.Objective(expr=income - bought - 0.5 * m.size, sense=pyo.maximize)
    return m


_STREAMS = {"overall_FCp": {"H1": uq.Uniform(27, 33), "C2": uq.Uniform(36, 44)}}
_EXCHANGERS = ["exchanger_exists_or_absent", "exchanger_area"]

SUPERSTRUCTURES = {
    "heat network": Superstructure(
        partial(from_gdplib, "mod_hens.conventional", "build_model", False, 4),
        _STREAMS,
        _EXCHANGERS,
    ),
    "heat network, modules optional": Superstructure(
        partial(from_gdplib, "mod_hens.modular_integer", "build_modular_option", False, 4),
        _STREAMS,
        [*_EXCHANGERS, "num_modules", "exchanger_exists[*,*,*].modular_or_not"],
    ),
    "heat network, one module size": Superstructure(
        partial(from_gdplib, "mod_hens.modular_integer", "build_single_module", False, 4),
        _STREAMS,
        [
            *_EXCHANGERS,
            "num_modules",
            "exchanger_exists[*,*,*].modular_or_not",
            "select_one_module_type",
        ],
    ),
    "tray column": Superstructure(tray_column, {"T_feed": uq.Uniform(366, 370)}, ["tray_no_tray"]),
    "reactor series": Superstructure(
        reactor_series, {"k": uq.Uniform(1.8, 2.2)}, ["unit", "inlet", "volume"]
    ),
    "Haverly's pool": Superstructure(
        haverly,
        {
            "sulphur": uq.Uniform(2.8, 3.2),
            "demand": {"x": uq.Uniform(80, 120), "y": uq.Uniform(160, 240)},
        },
        ["size"],
    ),
}
