"""A reactor and its heat exchanger (Bernardo, Pistikopoulos and Saraiva, 2001, Tables 7 to 9).

A first-order exothermic reaction runs in a stirred tank, cooled by a recycle through an exchanger.
The volume V and the area A are built once; the flows F1 and Fw adapt to the parameters.
"""

import pyomo.environ as pyo

import uqdesign as uq

# The concentration of A in the feed, kmol/m³.
CA0 = 32.04
# The activation energy over the gas constant, K.
E_OVER_R = 555.6
# In kJ/kmol. It is negative, since the reaction gives off heat.
HEAT_OF_REACTION = -23_260
# The heat capacity of the reacting mixture, kJ/(kmol K).
CP = 167.4
# The heat capacity of the cooling water, kJ/(kg K).
CP_WATER = 4.184
# The least difference in temperature at either end of the exchanger, K.
LEAST_APPROACH = 11.1


def build_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("reactor")
    u = pyo.units
    flow, transfer = u.kmol / u.h, u.kJ / (u.m**2 * u.h * u.K)
    m.F0 = pyo.Param(initialize=45.36, mutable=True, units=flow, doc="Feed")
    m.T0 = pyo.Param(initialize=333, mutable=True, units=u.K, doc="Feed temperature")
    m.Tw1 = pyo.Param(initialize=293, mutable=True, units=u.K, doc="Water inlet")
    m.kR = pyo.Param(initialize=12, mutable=True, units=u.h**-1, doc="Rate constant")
    m.U = pyo.Param(initialize=1635, mutable=True, units=transfer, doc="Heat transfer")

    m.V = pyo.Var(bounds=(0, None), initialize=5, units=u.m**3, doc="Reactor volume")
    m.A = pyo.Var(bounds=(0, None), initialize=7, units=u.m**2, doc="Exchanger area")
    m.F1 = pyo.Var(bounds=(0, None), initialize=80, units=flow, doc="Recycle")
    m.Fw = pyo.Var(bounds=(0, None), initialize=4000, units=u.kg / u.h, doc="Cooling water")
    m.xA = pyo.Var(bounds=(0, 1), initialize=0.9, doc="Conversion")
    m.T1 = pyo.Var(bounds=(311, 389), initialize=380, units=u.K, doc="Reactor temperature")
    m.T2 = pyo.Var(bounds=(311, 389), initialize=340, units=u.K, doc="Cooled recycle")
    m.Tw2 = pyo.Var(bounds=(294, 323), initialize=320, units=u.K, doc="Water outlet")

    rate = m.kR * pyo.exp(-E_OVER_R / m.T1) * CA0 * (1 - m.xA)
    duty = m.F1 * CP * (m.T1 - m.T2)
    hot_end = m.T1 - m.Tw2
    cold_end = m.T2 - m.Tw1
    log_mean = (hot_end - cold_end) / pyo.log(hot_end / cold_end)

    m.material = pyo.Constraint(expr=m.F0 * m.xA == rate * m.V)
    m.heat = pyo.Constraint(expr=m.F0 * CP * (m.T0 - m.T1) - HEAT_OF_REACTION * m.F0 * m.xA == duty)
    m.exchanger = pyo.Constraint(expr=duty == m.A * m.U * log_mean)
    m.water = pyo.Constraint(expr=duty == m.Fw * CP_WATER * (m.Tw2 - m.Tw1))
    m.recycle_cools = pyo.Constraint(expr=m.T1 >= m.T2)
    m.water_warms = pyo.Constraint(expr=m.Tw2 >= m.Tw1)
    m.hot_approach = pyo.Constraint(expr=hot_end >= LEAST_APPROACH)
    m.cold_approach = pyo.Constraint(expr=cold_end >= LEAST_APPROACH)

    m.cost = pyo.Objective(expr=691.2 * m.V**0.7 + 873.6 * m.A**0.6 + 1.76 * m.Fw + 7.056 * m.F1)
    return m


def _within(mean: float, fraction: float) -> uq.Normal:
    """A normal distribution that lies within this fraction of its mean 99.8 % of the time."""
    return uq.Normal(mean, fraction * mean / 3.09)


inputs = uq.Uncertainty(
    {
        "F0": _within(45.36, 0.20),
        "T0": _within(333, 0.04),
        "Tw1": _within(293, 0.04),
        "kR": _within(12, 0.20),
        "U": _within(1635, 0.20),
    },
    correlation={("T0", "Tw1"): 0.7},
)


def build_problem(
    k: float = 6.4e6, max_std: float | None = None, min_conversion: float | None = None
) -> uq.Problem:
    """The paper's case R4; with `max_std`, R5; with `min_conversion` as a 5 % quantile, R6."""
    criteria: list[uq.Criterion] = [uq.LargerIsBetter("xA", target=0.9, k=k)]
    if max_std is not None:
        criteria.append(uq.MaxStd("xA", limit=max_std))
    if min_conversion is not None:
        criteria.append(uq.MinQuantile("xA", q=0.05, limit=min_conversion, z=1.65))
    return uq.Problem(build_model(), inputs, design=["V", "A"], criteria=criteria)


problem = build_problem(min_conversion=0.9)
rule = uq.SC51()
