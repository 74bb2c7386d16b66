"""The batched tiers, held to the library solver on random problems."""

from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import model_with, short_column
from hypothesis import given, settings, strategies as st
from scipy import optimize

import uqdesign as uq
from uqdesign.examples import reactor
from uqdesign.operation import Operator, Tier, _inoperable
from uqdesign.solvers.compiled import _ipopt
from uqdesign.solvers.compiled.batches import _newton

seeds = given(st.integers(0, 10**6))
INPUTS = uq.Uncertainty({f"p[{k}]": uq.Normal(0, 1) for k in range(3)})
SAMPLES = INPUTS.sample(160).to_numpy()


def random_model(seed, kind):
    """Four bounded variables, one equation, and inequalities that some samples cannot meet."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(3), initialize=0.0, mutable=True)
    m.x = pyo.Var(range(4), bounds=(-1, 2), initialize=0.3)

    def mix(terms):
        weights = (
            random.integers(-2, 3, len(terms))
            if kind == "degenerate"
            else random.normal(size=len(terms))
        )
        return sum(float(w) * term for w, term in zip(weights, terms.values(), strict=True))

    m.rows = pyo.ConstraintList()
    bodies = [mix(m.x) + 0.01 * m.x[k] + 0.6 * mix(m.p) for k in range(4)]
    curved = 0.2 * m.x[0] ** 2 if kind == "smooth" else 0
    for body in bodies[1:]:
        m.rows.add(body + curved <= 0.5)
    m.rows.add(bodies[0] == 0)
    cost = mix(m.x) + sum(0.5 * m.p[k] * m.x[k] for k in range(3))
    if kind == "degenerate":
        m.rows.add(2 * bodies[0] == 0)
        m.rows.add(bodies[1] + bodies[2] <= 1)
        m.rows.add(m.x[3] <= 2)
    if kind == "smooth":
        cost += sum(pyo.exp(0.5 * mix(m.x)) for _ in range(2)) + 0.1 * sum(
            x**2 for x in m.x.values()
        )
    m.cost = pyo.Objective(expr=cost)
    return m


class LibraryOnly(Operator):
    in_batches = False


def both_tiers(model):
    policy = uq.solve(uq.Problem(model, INPUTS), uq.Nominal()).operating_policy
    library = LibraryOnly(policy.operator.model, policy.solver, policy.solved)
    return policy, policy.operator.operate(SAMPLES), library.operate(SAMPLES)


def costs(policy, operation):
    values = dict(zip((v.name for v in policy.operator.recourse), operation.values, strict=True))
    return policy.report(values | policy.model.parameter_values(SAMPLES), len(SAMPLES), [])[-1]


@pytest.mark.parametrize("kind", ["smooth", "linear", "degenerate"])
@settings(max_examples=4)
@seeds
def test_convex_problems_agree_with_the_library(kind, seed):
    # Ipopt's usual relaxation of the bounds would lower its costs by more than is allowed here.
    with mock.patch.dict(_ipopt._BOUNDS_RELAXED, operation=1e-10):
        policy, fast, library = both_tiers(random_model(seed, kind))
    assert (library.tier == Tier.LIBRARY).all() and (fast.tier != Tier.LIBRARY).mean() > 0.85
    assert np.array_equal(fast.status, library.status)
    assert costs(policy, fast) == pytest.approx(costs(policy, library), abs=2e-6, nan_ok=True)
    if kind == "smooth":
        assert fast.values == pytest.approx(library.values, abs=1e-4, nan_ok=True)


@settings(max_examples=3)
@seeds
def test_no_saddle_is_accepted(seed):
    """Each sample starts at a stationary point, and must end on a minimum."""
    random = np.random.default_rng(seed)
    root = np.linalg.qr(random.normal(size=(3, 3)))[0]
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(3), initialize=0.0, mutable=True)
    m.x = pyo.Var(range(3), bounds=(-3, 3), initialize=0)
    turned = root @ list(m.x.values())
    # At the nominal point the origin is the minimum. For p < −0.3 it turns into a saddle.
    m.cost = pyo.Objective(expr=sum((m.p[k] + 0.3) * u**2 + u**4 for k, u in enumerate(turned)))
    policy, fast, library = both_tiers(m)
    exact = -(np.minimum(SAMPLES + 0.3, 0) ** 2).sum(axis=1) / 4
    assert costs(policy, fast) == pytest.approx(exact, abs=1e-6)
    assert costs(policy, library) == pytest.approx(exact, abs=1e-6)


def test_a_maximum_on_a_bound_with_no_multiplier_is_left():
    m = model_with(p=1)
    m.x = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.p * m.x**2)
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Normal(1, 2)})), uq.Nominal())
    samples = uq.validate(solution, samples=300).samples
    assert samples["cost"].to_numpy() == pytest.approx(samples["p"].clip(upper=0), abs=1e-6)


def test_a_linear_model_against_scipy():
    random = np.random.default_rng(0)
    matrix, price = random.uniform(0.2, 1, (3, 5)), random.uniform(1, 2, 5)
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(3), initialize=0.0, mutable=True)
    m.x = pyo.Var(range(5), bounds=(0, 0.8))
    m.need = pyo.Constraint(
        range(3), rule=lambda m, k: matrix[k] @ list(m.x.values()) >= 1 + m.p[k]
    )
    m.cost = pyo.Objective(expr=price @ list(m.x.values()))
    policy, fast, _ = both_tiers(m)
    exact = [optimize.linprog(price, -matrix, -1 - p, bounds=(0, 0.8)).fun for p in SAMPLES]
    assert 10 < exact.count(None) < 100
    assert costs(policy, fast) == pytest.approx(np.array(exact, float), abs=1e-7, nan_ok=True)


def test_the_reactor_against_the_library(r5):
    policy, samples = r5.operating_policy, reactor.inputs.sample(150).to_numpy()
    library = LibraryOnly(policy.operator.model, policy.solver, policy.solved)
    assert policy.operator.operate(samples).values == pytest.approx(
        library.operate(samples).values, rel=2e-5
    )


@pytest.mark.filterwarnings("ignore:The Gram")
def test_the_result_says_which_tier_solved_each_sample(r5):
    tiers = uq.validate(r5, samples=5000, min_feasibility=0.9).tiers
    assert tiers.sum() == 5000 and tiers["Newton steps"] > 4900
    column = uq.validate(uq.solve(short_column(), uq.SC51()), samples=5000)
    assert column.tiers["formulas"] == 5000


def test_explicit_equations_need_no_solver():
    m = model_with(p=2)
    m.a, m.b = pyo.Var(), pyo.Var(bounds=(None, 3))
    m.second = pyo.Constraint(expr=pyo.exp(m.a) == (m.b - 1) / 2)
    m.first = pyo.Constraint(expr=m.p * m.a + 1 == 0)
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Normal(2, 1)})), uq.Nominal())
    validation = uq.validate(solution, samples=2000)
    samples = validation.samples.query("p > 0")
    assert samples["b"].to_numpy() == pytest.approx(1 + 2 * np.exp(-1 / samples["p"]))
    assert validation.blocking.to_dict() == {"upper bound of b": 2000 - len(samples)}
    assert validation.tiers["formulas"] == 2000


def test_a_row_over_all_the_variables_needs_no_solver_call():
    m = model_with(p=1)
    m.x = pyo.Var(range(200), bounds=(0, None))
    m.total = pyo.Constraint(expr=sum(m.x.values()) == m.p)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Uniform(1, 2)})), uq.Nominal())
    validation = uq.validate(solution, samples=5)
    assert validation.tiers["Newton steps"] == 5
    assert validation.samples["x[7]"].to_numpy() == pytest.approx(
        validation.samples["p"] / 200, rel=1e-5
    )


def test_the_library_audits_what_a_batch_calls_inoperable(monkeypatch):
    """A batch that solves nothing, and finds every sample inoperable, must not be believed."""
    m = model_with(p=1)
    m.x = pyo.Var(bounds=(0, 9))
    m.need = pyo.Constraint(expr=m.x >= m.p)
    m.cost = pyo.Objective(expr=m.x)
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Uniform(1, 2)})), uq.Nominal())

    def all_inoperable(self, parameters, *_):
        return np.ones(len(parameters)), np.ones((len(self.names), len(parameters)), bool)

    monkeypatch.setattr(_newton._Linearised, "is_minimum", lambda _: False)
    monkeypatch.setattr(_inoperable.Inoperability, "in_batch", all_inoperable)
    validation = uq.validate(solution, samples=12)
    assert validation.feasibility.value == 1 and validation.tiers["library solver"] == 12


@pytest.mark.parametrize("scale", [1, 1e3])
def test_a_step_stays_in_its_valley(scale):
    """The cost is least, at 0, for x = t. Its other valleys are 2π apart, and dearer."""
    m = model_with(t=0)
    m.x = pyo.Var(bounds=(-20 * scale, 20 * scale), initialize=0)
    miss = m.x / scale - m.t
    m.cost = pyo.Objective(expr=1 - pyo.cos(miss) + 0.01 * miss**2)
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"t": uq.Normal(0, 1.5)})), uq.SC51())
    t = np.linspace(-5, 5, 161)[:, None]
    found = solution.operating_policy.operator.operate(t)
    assert found.values[0] / scale == pytest.approx(t[:, 0], abs=1e-6)
