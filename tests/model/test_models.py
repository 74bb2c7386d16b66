"""Models as users write them, each solved and validated against a closed form."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import model_with
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Arc, Port
from scipy import optimize

import uqdesign as uq

NORMAL = uq.Uncertainty({"p": uq.Normal(2, 0.1)})
UNIFORM = uq.Uncertainty({"p": uq.Uniform(1, 3)})


def operated(solution, samples=200):
    validation = uq.validate(solution, samples=samples)
    assert validation.feasibility.value == 1
    return validation.samples


def test_nested_and_indexed_blocks_with_references(solver):
    m = pyo.ConcreteModel()
    m.plant = pyo.Block()
    m.plant.load = pyo.Param([("a", 1), ("b", 2)], initialize=1.0, mutable=True)

    @m.plant.Block([("a", 1), ("b", 2)])
    def unit(block, *key):
        block.size, block.flow = pyo.Var(), pyo.Var()
        block.gap = pyo.Expression(expr=block.size - block.flow)
        block.balance = pyo.Constraint(expr=block.flow == 2 * m.plant.load[key])

    m.sizes = pyo.Reference(m.plant.unit[:, :].size)
    m.cost = pyo.Objective(expr=sum(unit.gap**2 for unit in m.plant.unit.values()))
    inputs = uq.Uncertainty(
        {"plant.load[a, 1]": uq.Normal(1, 0.1), "plant.load['b',2]": uq.Normal(4, 1)}
    )
    problem = uq.Problem(m, inputs, design=["sizes"], outputs=[m.plant.unit["b", 2].gap])
    solution = uq.solve(problem, uq.SC51(), solver=solver)
    assert solution.design.to_dict() == pytest.approx({"sizes[a,1]": 2, "sizes[b,2]": 8})
    assert solution.objective == pytest.approx(4.04)
    samples = operated(solution, 5)
    assert np.allclose(samples["plant.unit[b,2].gap"], 8 - 2 * samples["plant.load['b',2]"])


@pytest.mark.parametrize("expanded", [True, False])
def test_ports_and_arcs(expanded):
    m = pyo.ConcreteModel()
    m.source, m.sink = pyo.Block(), pyo.Block()
    for block in (m.source, m.sink):
        block.flow = pyo.Var(initialize=2)
        block.port = Port(initialize={"rate": block.flow})
    m.source.flow.fix()
    m.pipe = Arc(source=m.source.port, destination=m.sink.port)
    m.size = pyo.Var()
    m.cost = pyo.Objective(expr=(m.size - m.sink.flow) ** 2)
    if expanded:
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    inputs = uq.Uncertainty({"source.port.rate": uq.Normal(3, 0.5)})
    solution = uq.solve(uq.Problem(m, inputs, ["size"]), uq.SC51())
    assert (solution.design["size"], solution.objective) == pytest.approx((3, 0.25))
    samples = operated(solution)
    assert np.allclose(samples["sink.flow"], samples["source.port.rate"])
    assert m.pipe.active != expanded


def test_units(solver):
    u, m = pyo.units, pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2, mutable=True, units=u.km)
    m.length = pyo.Var(units=u.m, bounds=(0.1 * u.km, None))
    m.reach = pyo.Constraint(expr=m.length >= u.convert(m.p, u.m) + 5 * u.m)
    m.cost = pyo.Objective(expr=m.length / u.m)
    solution = uq.solve(uq.Problem(m, NORMAL), uq.SC51(), solver=solver)
    assert solution.objective == pytest.approx(2005)
    samples = operated(solution, 5)
    assert np.allclose(samples["length"], 1000 * samples["p"] + 5)


def test_ranged_and_deactivated_constraints_and_uncertain_bounds(linear_solver):
    m = model_with(p=2)
    m.a, m.b = pyo.Var(), pyo.Var()
    m.c = pyo.Var(domain=pyo.NonNegativeReals, bounds=(m.p - 2, 2 * m.p))
    m.d = pyo.Var(bounds=(m.p, None))
    m.window = pyo.Constraint(expr=pyo.inequality(m.p - 1, m.a, m.p + 1))
    m.fixed_window = pyo.Constraint(expr=(0, m.b - m.p, 0.5))
    m.off = pyo.Constraint(expr=m.a >= 100)
    m.off.deactivate()
    m.unused = pyo.Block()
    m.unused.rule = pyo.Constraint(expr=m.b <= -5)
    m.unused.deactivate()
    m.idle = pyo.Var()
    m.cost = pyo.Objective(expr=m.a - m.b + m.c + m.d)
    solution = uq.solve(uq.Problem(m, UNIFORM, ["d"]), uq.Hammersley(10), solver=linear_solver)
    assert solution.design["d"] == pytest.approx(2.9)
    samples = uq.validate(solution, samples=60).samples
    assert ((samples["status"] == "infeasible") == (samples["p"] > 2.9)).all()
    a, b, c, p = samples.dropna()[["a", "b", "c", "p"]].to_numpy().T
    assert np.allclose([a, b, c], [p - 1, p + 0.5, np.maximum(p - 2, 0)], atol=1e-7)


INTRINSIC = (
    "log log10 exp sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"
)


@pytest.mark.parametrize("name", [*INTRINSIC.split(), "abs"])
def test_every_intrinsic_function(name):
    function = abs if name == "abs" else getattr(pyo, name)
    shift = {"acosh": 1.0, "abs": -1.0, "ceil": 0.5, "floor": 0.5}.get(name, 0.0)
    m = model_with(p=2)
    m.x, m.y = pyo.Var(initialize=0.4), pyo.Var()
    # Written so that no formula gives x, and a solver must.
    m.first = pyo.Constraint(expr=m.x**3 == (m.p / 4) ** 3)
    m.second = pyo.Constraint(
        expr=m.y == function((m.p / 4 if name in ("ceil", "floor") else m.x) + shift)
    )
    m.z = pyo.Expression(expr=function(m.x + shift))
    solution = uq.solve(uq.Problem(m, UNIFORM, outputs=["z"]), uq.ProductGauss(2))
    samples = operated(solution)
    expected = [getattr(math, name, abs)(p / 4 + shift) for p in samples["p"]]
    assert np.allclose([samples["y"], samples["z"]], expected, atol=1e-7)


def test_expr_if_with_a_branch_that_is_undefined(solver):
    m = model_with(p=2)
    m.x = pyo.Var()
    target = pyo.Expr_if(
        m.p > 2, pyo.sqrt(m.p - 2), pyo.Expr_if(pyo.inequality(1.5, m.p, 2), 7, -m.p)
    )
    m.cost = pyo.Objective(expr=(m.x - target) ** 2 + pyo.Expr_if(m.x >= 50, pyo.log(m.x - 49), 0))
    solution = uq.solve(uq.Problem(m, UNIFORM), uq.Hammersley(8), solver=solver)
    samples = operated(solution, 12 if solver else 300)
    expected = [math.sqrt(p - 2) if p > 2 else 7 if p >= 1.5 else -p for p in samples["p"]]
    assert np.allclose(samples["x"], expected, atol=1e-6)


@pytest.mark.parametrize(
    "cost",
    [
        lambda e: 0.44 * abs(e) - 0.26 * e,
        lambda e: pyo.Expr_if(e >= 0, 0.18 * e, -0.7 * e),
        lambda e: 0.18 * pyo.Expr_if(e > 0, e, 0) - 0.7 * pyo.Expr_if(e <= 0, e, 0),
    ],
)
def test_a_newsvendor_written_with_kinks(cost):
    m = model_with(D=50)
    m.q = pyo.Var()
    m.cost = pyo.Objective(expr=cost(m.q - m.D))
    solution = uq.solve(
        uq.Problem(m, uq.Uncertainty({"D": uq.Normal(50, 8)}), ["q"]), uq.Hammersley(2000)
    )
    assert (solution.design["q"], solution.objective) == pytest.approx((56.604, 1.99761), rel=5e-4)
    assert solution.optimality == "global"
    objective = uq.validate(solution).objective
    assert objective.low < 1.99761 < objective.high


@pytest.mark.parametrize("form", ["SOS2", "CC", "INC"])
def test_piecewise(form, linear_solver):
    knots, heights = [0, 1.5, 2.5, 4], [0, 3, 3.5, 9]
    m = model_with(p=2)
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var()
    m.curve = pyo.Piecewise(
        m.y, m.x, pw_pts=knots, f_rule=heights, pw_constr_type="EQ", pw_repn=form
    )
    m.need = pyo.Constraint(expr=m.x >= m.p)
    m.cost = pyo.Objective(expr=m.y)
    solution = uq.solve(uq.Problem(m, UNIFORM), uq.Hammersley(8), solver=linear_solver)
    assert solution.objective == pytest.approx(
        np.interp(solution.policy["p"], knots, heights).mean()
    )
    samples = operated(solution, 15)
    assert np.allclose(samples["y"], np.interp(samples["p"], knots, heights))


def batch_reactor():
    m = model_with(p=2)
    m.t = ContinuousSet(bounds=(0, 1))
    m.c, m.charge = pyo.Var(m.t, initialize=1), pyo.Var()
    m.rate = DerivativeVar(m.c)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == -m.p * m.c[t])
    m.start = pyo.Constraint(expr=m.c[0] == m.charge)
    m.exposure = Integral(m.t, wrt=m.t, rule=lambda m, t: m.c[t])
    m.cost = pyo.Objective(expr=(m.c[1] - 1) ** 2)
    return m


def test_a_discretised_dae_model():
    m = batch_reactor()
    with pytest.raises(uq.ModelError, match="ContinuousSet 't' has not been discretised"):
        uq.Problem(m, NORMAL)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=12, ncp=3)
    solution = uq.solve(uq.Problem(m, NORMAL, ["charge"], outputs=["exposure"]), uq.ProductGauss(5))
    assert solution.design["charge"] == pytest.approx(math.exp(-2 + 0.005) / math.exp(-4 + 0.02))
    samples = operated(solution)
    assert np.allclose(samples["c[1]"], samples["charge"] * np.exp(-samples["p"]), rtol=1e-6)
    assert np.allclose(
        samples["exposure"], (samples["charge"] - samples["c[1]"]) / samples["p"], rtol=2e-3
    )


def two_suppliers():
    """A flat fee of 2.2, or 1 a unit."""
    m = model_with(p=1)
    m.bill = pyo.Var(bounds=(0, 10))
    m.flat, m.metered = Disjunct(), Disjunct()
    m.flat.fee = pyo.Constraint(expr=m.bill >= 2.2)
    m.metered.fee = pyo.Constraint(expr=m.bill >= m.p)
    m.tariff = Disjunction(expr=[m.flat, m.metered])
    m.cost = pyo.Objective(expr=m.bill)
    return m


@pytest.mark.parametrize("entry", ["tariff", "flat", "flat.indicator_var"])
def test_a_disjunction_in_design_is_decided_up_front(entry, linear_solver):
    m = two_suppliers()
    solution = uq.solve(uq.Problem(m, UNIFORM, [entry]), uq.Hammersley(10), solver=linear_solver)
    assert solution.objective == pytest.approx(2) and solution.design.iloc[0] == 0
    samples = operated(solution, 10)
    assert np.allclose(samples["bill"], samples["p"]) and m.tariff.active


def test_a_disjunction_left_out_of_design_adapts():
    """The model's p is 1: a big-M taken there would cut off the flat fee wherever p is high."""
    solution = uq.solve(uq.Problem(two_suppliers(), UNIFORM), uq.Hammersley(10))
    assert solution.objective == pytest.approx(1.84)
    samples = operated(solution, 20)
    assert np.allclose(samples["bill"], samples["p"].clip(upper=2.2))


def test_logic_and_uncertain_bounds_with_disjunctions():
    m = two_suppliers()
    m.bill.setub(5 * m.p)
    m.contract = pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=m.contract.implies(m.flat.indicator_var))
    problem = uq.Problem(m, UNIFORM, ["tariff", "contract"])
    solution = uq.solve(problem, uq.Hammersley(10), fix={"contract": True})
    assert solution.design.to_dict() == {"flat": 1, "metered": 0, "contract": 1}
    assert solution.objective == pytest.approx(2.2)


def test_a_disjunct_needs_bounds():
    m = two_suppliers()
    m.bill.setlb(None)
    with pytest.raises(uq.ModelError, match="needs bounds"):
        uq.Problem(m, UNIFORM)


@pytest.mark.parametrize("power", [1, 2], ids=["linear", "nonlinear"])
def test_integer_operating_variables(power):
    m = model_with(p=2)
    m.pumps = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 10))
    m.need = pyo.Constraint(expr=0.5 * m.pumps >= m.p)
    m.cost = pyo.Objective(expr=m.pumps**power)
    solution = uq.solve(uq.Problem(m, UNIFORM), uq.Hammersley(4))
    assert solution.objective == pytest.approx(np.mean(np.array([3, 4, 5, 6]) ** power))
    samples = operated(solution, 15)
    assert (samples["pumps"] == np.ceil(2 * samples["p"])).all()


@pytest.mark.parametrize("hint", ["suffix", "initial values"])
def test_a_badly_scaled_model(hint, solver):
    m = model_with(p=2)
    m.trace, m.pressure = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.equilibrium = pyo.Constraint(expr=1e-18 * m.trace**2 * m.pressure == 1e-29 * m.p)
    m.cost = pyo.Objective(expr=1e-9 * (1e9 * m.trace + 1e-7 * m.pressure))
    if hint == "suffix":
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update(
            [(m.trace, 1e9), (m.pressure, 1e-7), (m.equilibrium, 1e29), (m.cost, 1e9)]
        )
    else:
        m.trace.value, m.pressure.value = 3e-9, 4e6
    problem = uq.Problem(m, UNIFORM, ["pressure"])
    solution = uq.solve(problem, uq.ProductGauss(8), solver=solver)
    root = (3**1.5 - 1) / 3
    assert solution.design["pressure"] == pytest.approx(1e7 * (root / 2) ** (2 / 3), rel=1e-5)
    samples = operated(solution, 5 if solver else 200)
    assert np.allclose(
        samples["trace"] ** 2 * samples["pressure"], 1e-11 * samples["p"], rtol=1e-6, atol=0
    )
    if hint == "suffix":
        exported = uq.formulate(problem, uq.Nominal())
        assert exported.scaling_factor[exported.point[0].variable["trace"]] == pytest.approx(1e9)


@pytest.mark.parametrize(
    "log_mean",
    [
        lambda a, b: 3 * ((a - b) / pyo.log(a / b)),
        lambda a, b: 3 * (a - b) / pyo.log(a / b),
        lambda a, b: (b - a) / (pyo.log(b) - pyo.log(a)) * 3,
        lambda a, b: 6 * (a - b) / (2 * pyo.log(a / b)),
    ],
)
def test_a_naive_log_mean_whose_ends_are_always_equal(log_mean, solver):
    m = model_with(p=2)
    m.hot, m.cold, m.duty = (pyo.Var(bounds=(1, None), initialize=10) for _ in range(3))
    m.balanced = pyo.Constraint(expr=m.hot == m.cold)
    m.transfer = pyo.Constraint(expr=m.duty == log_mean(m.hot, m.cold))
    m.need = pyo.Constraint(expr=m.duty == 30 * m.p)
    samples = operated(uq.solve(uq.Problem(m, UNIFORM), uq.SC51(), solver=solver), 5)
    assert np.allclose(samples["hot"], 10 * samples["p"])


def test_the_log_mean_keeps_its_value_and_lookalikes_are_left_alone():
    m = model_with(p=2)
    m.mean = pyo.Expression(expr=(m.p - 5) / pyo.log(m.p / 5))
    m.other = pyo.Expression(expr=(m.p - 4) / pyo.log(m.p / 5))
    m.folded = pyo.Expression(expr=abs(m.p - 5) / pyo.log(m.p / 5))
    inputs = uq.Uncertainty({"p": uq.LogNormal(10, 30)})
    samples = operated(
        uq.solve(uq.Problem(m, inputs, outputs=["mean", "other", "folded"]), uq.Nominal())
    )
    p = samples["p"].to_numpy()
    expected = np.array([p - 5, p - 4, abs(p - 5)]) / np.log(p / 5)
    assert np.allclose(samples[["mean", "other", "folded"]].T, expected, rtol=1e-11, atol=0)


def test_an_external_function_is_refused_by_name_and_runs_through_a_solver():
    m = model_with(p=2)
    m.lookup = pyo.ExternalFunction(lambda p: optimize.brentq(lambda x: x**3 - p, 0, 9))
    m.x = pyo.Var()
    m.tabulated = pyo.Constraint(expr=m.x >= m.lookup(m.p))
    m.cost = pyo.Objective(expr=m.x)
    problem = uq.Problem(m, UNIFORM)
    with pytest.raises(
        uq.ModelError, match=r"'tabulated' uses the external function 'lookup'.*solver="
    ):
        uq.solve(problem, uq.SC51())
    validation = uq.validate(uq.solve(problem, uq.SC51(), solver="highs"), samples=10)
    assert np.allclose(validation.samples["x"] ** 3, validation.samples["p"])
    assert validation.tiers["library solver"] == 10


@pytest.mark.parametrize("design", [["built"], []])
def test_a_big_m_does_not_leak(design, linear_solver):
    m = model_with(p=2)
    m.built, m.made, m.bought = (
        pyo.Var(domain=pyo.Binary),
        pyo.Var(bounds=(0, None)),
        pyo.Var(bounds=(0, None)),
    )
    m.switch = pyo.Constraint(expr=m.made <= 2e6 * m.built)
    m.supply = pyo.Constraint(expr=m.made + m.bought == m.p)
    m.cost = pyo.Objective(expr=2 * m.built + m.made + 5 * m.bought)
    solution = uq.solve(uq.Problem(m, UNIFORM, design), uq.SC51(), solver=linear_solver)
    assert solution.objective == pytest.approx(4) and (operated(solution, 10)["built"] == 1).all()
    m.switch.set_value(m.made <= 1e9 * m.built)
    with pytest.warns(uq.UqDesignWarning, match="'switch', a big M is millions of times"):
        assert uq.solve(uq.Problem(m, UNIFORM, design), uq.SC51()).optimality == "local"


def test_a_six_tenths_cost_where_nothing_is_built(solver):
    m = model_with(p=2)
    m.size, m.made = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, None))
    m.fits = pyo.Constraint(expr=m.made <= m.size)
    m.cost = pyo.Objective(expr=50 * m.size**0.6 + 2 * m.p - m.made)
    solution = uq.solve(uq.Problem(m, UNIFORM, ["size"]), uq.SC51(), solver=solver)
    assert solution.design["size"] == pytest.approx(
        0, abs=1e-12
    ) and solution.objective == pytest.approx(4)


@pytest.mark.parametrize(("offset", "feed_cost"), [(1e7, 0), (10, 1e7)])
@pytest.mark.parametrize(
    ("limit", "control"), [(uq.MaxStd, lambda p: 1 - p / 2), (uq.MinMean, lambda p: 1 + 0 * p)]
)
def test_large_constants_do_not_drown_the_policy(offset, feed_cost, limit, control):
    m = model_with(p=2)
    m.u, m.y, m.feed = pyo.Var(), pyo.Var(initialize=offset), pyo.Var()
    m.balance = pyo.Constraint(expr=m.y == offset + m.u + m.p)
    m.flow = pyo.Constraint(expr=m.feed == 1)
    m.cost = pyo.Objective(expr=m.u**2 + feed_cost * m.feed)
    criterion = limit("y", 0.05 if limit is uq.MaxStd else offset + 3)
    samples = operated(uq.solve(uq.Problem(m, NORMAL, criteria=[criterion]), uq.SC51()), 20)
    assert np.allclose(samples["u"], control(samples["p"]), atol=1e-4)


def test_an_unused_penalty_does_not_drown_the_costs(linear_solver):
    m = model_with(p=2)
    m.stock, m.rushed, m.short = (pyo.Var(bounds=(0, None)) for _ in range(3))
    m.supply = pyo.Constraint(expr=m.stock + m.rushed + m.short >= m.p)
    m.cost = pyo.Objective(expr=m.stock + 4 * m.rushed + 1e11 * m.short)
    solution = uq.solve(uq.Problem(m, UNIFORM, ["stock"]), uq.Hammersley(10), solver=linear_solver)
    assert solution.design["stock"] == pytest.approx(2.5)


def test_an_equation_with_several_branches():
    m = model_with(p=0)
    m.x = pyo.Var(initialize=1.7, bounds=(-3, 3))
    m.curve = pyo.Constraint(expr=m.x**3 - 3 * m.x == m.p)
    samples = operated(
        uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Normal(0, 2)})), uq.Nominal()), 1000
    )
    assert np.allclose(samples["x"] ** 3 - 3 * samples["x"], samples["p"], atol=1e-6)


def test_an_external_function_whose_library_is_missing(tmp_path):
    m = model_with(p=2)
    m.root, m.x = pyo.ExternalFunction(library="no-such-library.so", function="sinc"), pyo.Var()
    m.underwood = pyo.Constraint(expr=m.root(m.x) + m.root(8) == m.p)
    with pytest.raises(uq.ModelError, match="'underwood' uses the external function"):
        uq.solve(uq.Problem(m, UNIFORM), uq.SC51())
    m.underwood.set_value(m.root(m.x) == m.p)
    uq.formulate(uq.Problem(m, UNIFORM), uq.SC51()).write(str(tmp_path / "for_ipopt.nl"))
    assert "sinc" in (tmp_path / "for_ipopt.nl").read_text()
