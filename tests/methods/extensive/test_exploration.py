"""The search for other starts and structures, and for better ways to operate."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with
from hypothesis import given, settings, strategies as st
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import linprog
from superstructure_models import SUPERSTRUCTURES, reactor_series

import uqdesign as uq
from uqdesign.methods.extensive import _other_structures

NEAR_ONE = uq.Uncertainty({"p": uq.Uniform(0.9, 1.1)})


def wells(cost, start=1.0, bounds=(-2, 2), inputs=NEAR_ONE):
    m = model_with(p=1)
    m.d = pyo.Var(bounds=bounds, initialize=start)
    m.cost = pyo.Objective(expr=cost(m.d, m.p))
    return uq.Problem(m, inputs, ["d"])


def test_the_deeper_of_two_wells_is_found_and_both_are_counted():
    solution = uq.solve(wells(lambda d, p: (d**2 - 1) ** 2 + 0.3 * p * d + 1))
    assert solution.design["d"] == pytest.approx(min(np.roots([4, 0, -4, 0.3])), abs=1e-6)
    assert (solution.optimality, solution.local_optima) == ("local", 2)
    assert "best of 2 local optima" in str(solution) and solution.alternatives.empty


@settings(max_examples=10)
@given(st.floats(2, 6), st.floats(-3, 3), st.floats(-4, 4))
def test_the_deepest_of_many_wells(frequency, centre, start):
    def cost(d, p, sin=pyo.sin):
        return sin(frequency * d) + 0.2 * p * (d - centre) ** 2

    solution = uq.solve(wells(cost, start, (-5, 5)), uq.SC51())
    assert solution.objective <= cost(np.linspace(-5, 5, 20_001), 1, np.sin).min() + 1e-6


def test_a_broad_well_beats_the_narrow_one_that_is_deeper_at_nominal_values():
    def cost(d, p):
        return -1.3 / (1 + ((d + p - 2) / 0.03) ** 2) - 1 / (1 + (d + p) ** 2)

    problem = wells(cost, start=1.0)
    assert uq.solve(problem, uq.Nominal()).design["d"] == pytest.approx(1, abs=0.01)
    assert uq.solve(problem, uq.Sobol(64)).design["d"] == pytest.approx(-1, abs=0.01)


def test_a_seed_fixes_the_search():
    problem = wells(lambda d, p: pyo.sin(5 * d) + 0.05 * p * d**2)
    assert len({str(uq.solve(problem, uq.SC51(), seed=3)) for _ in range(2)}) == 1


def best_pool(sulphur, for_x, for_y, size):
    """With the pool's quality on a grid, the rest is linear: pooled and direct, to x and to y."""
    profits = []
    for quality in [*np.linspace(1, sulphur, 21), 1.5, 2.5]:
        pooled = 16 - 10 * (quality - 1) / (sulphur - 1)
        rows = [[1, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1]]
        rows += [[quality - 2.5, 0, -0.5, 0], [0, quality - 1.5, 0, 0.5]]
        profits.append(
            -linprog([pooled - 9, pooled - 15, 1, -5], rows, [size, for_x, for_y, 0, 0]).fun
        )
    return max(profits) - 0.5 * size


def test_haverlys_pool_is_designed_and_operated_in_its_better_valley():
    problem = SUPERSTRUCTURES["Haverly's pool"].problem()
    solution = uq.solve(problem, uq.Sobol(16))
    proven = uq.solve(problem, uq.Sobol(16), optimality="global")
    assert solution.objective == pytest.approx(proven.bound, rel=1e-4)
    samples = problem.inputs.sample(5)
    best = [best_pool(*row, solution.design["size"]) for row in samples.to_numpy()]
    assert solution.operate(samples)["profit"].tolist() == pytest.approx(best, rel=1e-6)


def tilted(inputs):
    """Operation has a well at each of ±1, and the sign of p says which is the deeper."""
    m = model_with(p=0)
    m.x = pyo.Var(bounds=(-2, 2), initialize=1)
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2 + 0.3 * m.p * m.x)
    return uq.Problem(m, uq.Uncertainty({"p": inputs}))


def test_each_sample_is_operated_in_its_own_best_valley(tmp_path):
    problem = tilted(uq.Uniform(-1, 1.2))
    solution = uq.solve(problem, uq.ProductGauss(3))
    solution.save(tmp_path / "saved.json")
    samples = pd.DataFrame({"p": np.linspace(-0.99, 1.19, 200)})
    for each in (solution, uq.load(tmp_path / "saved.json", problem)):
        assert (each.operate(samples)["x"] * samples["p"] < 0).all()


def test_validation_uses_a_valley_that_only_it_finds():
    """The second well opens only where p is large, so the nominal problem has but one."""
    m = model_with(p=0)
    m.x = pyo.Var(bounds=(-1, 5), initialize=0)
    m.cost = pyo.Objective(expr=0.2 * m.x**2 - 10 * m.p**4 * pyo.exp(-2 * (m.x - 4) ** 2))
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Uniform(-1, 1)})), uq.Nominal())
    validation = uq.validate(solution, samples=500)
    p, x = validation.samples["p"].to_numpy()[:, None], np.linspace(-1, 5, 6001)
    best = (0.2 * x**2 - 10 * p**4 * np.exp(-2 * (x - 4) ** 2)).min(axis=1)
    assert validation.samples["cost"].to_numpy() == pytest.approx(best, abs=1e-4)
    assert any("validation.solution" in note for note in validation.notes)
    assert validation.solution.operate(pd.DataFrame({"p": [1.0]}))["x"].item() > 3


def test_a_design_that_only_other_starts_reach_is_not_called_infeasible():
    m = model_with(p=1)
    m.d = pyo.Var(bounds=(-3, 3), initialize=1)
    m.window = pyo.Constraint(expr=(m.d**2 - 4) ** 2 + m.p * m.d <= 0)
    m.cost = pyo.Objective(expr=m.d**2)
    assert -2 < uq.solve(uq.Problem(m, NEAR_ONE, ["d"]), uq.SC51()).design["d"] < -1.5


def test_infeasibility_is_confirmed_by_a_global_search():
    m = model_with(p=1)
    m.d = pyo.Var(bounds=(-3, 3), initialize=1)
    m.window = pyo.Constraint(expr=(m.d**2 - 4) ** 2 + m.p * m.d <= -5)
    with pytest.raises(uq.InfeasibleError, match="(?s)'window'.*SCIP's global search confirms"):
        uq.solve(uq.Problem(m, NEAR_ONE, ["d"]), uq.SC51())


# Each unit's fee, the factor on its size**0.6, its running cost and its largest size.
UNITS = {
    "a": (2, 3.0, 0.5, 10.5),
    "b": (6, 2.0, 0.6, 30),
    "c": (1, 2.5, 1.5, 4),
    "d": (9, 3.5, 0.1, 30),
}


def parallel_units(criteria=(), demand=None):
    m = model_with(demand=10)
    m.size, m.duty, m.capital = (
        pyo.Var(list(UNITS), bounds=(0, 50), initialize=3) for _ in range(3)
    )
    m.built, m.absent = Disjunct(list(UNITS)), Disjunct(list(UNITS))
    for k, (fee, factor, _, largest) in UNITS.items():
        m.built[k].price = pyo.Constraint(expr=m.capital[k] == fee + factor * m.size[k] ** 0.6)
        m.built[k].range = pyo.Constraint(expr=(1, m.size[k], largest))
        m.absent[k].price = pyo.Constraint(expr=m.capital[k] == 0)
        m.absent[k].range = pyo.Constraint(expr=m.size[k] == 0)
    m.choice = Disjunction(list(UNITS), rule=lambda m, k: [m.built[k], m.absent[k]])
    m.fits = pyo.Constraint(list(UNITS), rule=lambda m, k: m.duty[k] <= m.size[k])
    m.meet = pyo.Constraint(expr=sum(m.duty.values()) == m.demand)
    m.spare = pyo.Expression(expr=sum(m.size.values()) - m.demand)
    m.cost = pyo.Objective(expr=sum(m.capital[k] + UNITS[k][2] * m.duty[k] for k in UNITS))
    inputs = uq.Uncertainty({"demand": demand or uq.Uniform(6, 14)})
    return uq.Problem(m, inputs, ["choice", "size", "capital"], criteria)


def by_enumeration(points):
    """The best cost of each choice of one or two units, which are loaded in merit order."""
    demand, weights = points.values["demand"].to_numpy(), points.weights
    most = demand.max()

    def cost(sizes):
        total, left = 0.0, demand
        for k in sorted(sizes, key=lambda k: UNITS[k][2]):
            fee, factor, running, largest = UNITS[k]
            load = np.minimum(left, sizes[k])
            total += fee + factor * sizes[k] ** 0.6 + running * weights @ load
            total, left = total if sizes[k] <= largest else np.inf, left - load
        return total

    best = {(k,): cost({k: most}) for k in UNITS}
    for j, k in itertools.combinations(UNITS, 2):
        splits = [*np.linspace(1, most - 1, 400), 4, 10.5, most - 4, most - 10.5]
        best[j, k] = min(cost({j: x, k: most - x}) for x in splits)
    return best


def built_in(design):
    return tuple(k for k in UNITS if design[f"built[{k}]"])


def test_the_best_structures_are_ranked_as_enumeration_ranks_them(tmp_path):
    problem = parallel_units()
    assert built_in(uq.solve(problem, uq.Nominal()).design) == ("a",)
    solution = uq.solve(problem, uq.ProductGauss(4))
    best = sorted(by_enumeration(solution.points).items(), key=lambda pair: pair[1])
    found = [solution.design, *(row for _, row in solution.alternatives.iterrows())]
    assert [built_in(design) for design in found[:3]] == [structure for structure, _ in best[:3]]
    costs = [solution.objective, *solution.alternatives["objective"]]
    assert costs[:3] == pytest.approx([cost for _, cost in best[:3]], rel=1e-6)
    assert "next best structures" in str(solution) and "_pyomo" not in str(solution)
    solution.save(tmp_path / "saved.json")
    assert uq.load(tmp_path / "saved.json", problem).alternatives.equals(solution.alternatives)


def test_a_superstructure_is_calibrated():
    spec = uq.MinQuantile("spare", q=0.05, limit=1)
    found = uq.calibrate(parallel_units([spec], uq.Normal(10, 1)), min_feasibility=0.95)
    assert found.validation.passed and built_in(found.solution.design) == ("b",)
    assert found.solution.design["size[b]"] == pytest.approx(12.645, abs=0.06)


def test_an_inoperable_sample_is_blamed_on_the_users_constraints():
    solution = uq.solve(parallel_units(), uq.Nominal())
    validation = uq.validate(solution, samples=200)
    assert validation.blocking.index[0] == "fits[a]"
    assert "_pyomo" not in str(validation) and not validation.failed


def test_the_published_reactor_series():
    problem = uq.Problem(
        reactor_series(), uq.Uncertainty({"k": uq.Uniform(1.8, 2.2)}), ["unit", "inlet", "volume"]
    )
    solution = uq.solve(problem, uq.Nominal())
    assert solution.objective == pytest.approx(3.062, abs=5e-4)
    assert solution.design["receives[1]"] == 1 and solution.design["bypass[1]"] == 0


def test_a_search_that_time_cuts_short_is_unproven(time_ends):
    time_ends(_other_structures.StructureSearch, "_on_all_points", 1)
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(parallel_units(), uq.ProductGauss(4), time_limit=1000)
    assert solution.optimality == "unproven"


def test_whole_numbers_with_economies_of_scale():
    m = model_with(p=1)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 40), initialize=1)
    m.size = pyo.Var(bounds=(1, 9), initialize=1)
    m.covers = pyo.Constraint(expr=m.n * m.size >= 100 * m.p)
    m.cost = pyo.Objective(expr=m.n * (m.size**0.6 + 0.02 * m.size**2))
    solution = uq.solve(uq.Problem(m, NEAR_ONE, ["n", "size"]), uq.SC51())
    sizes = 100 * solution.points.values["p"].max() / np.arange(12, 41)
    least = (np.arange(12, 41) * (sizes**0.6 + 0.02 * sizes**2)).min()
    assert solution.objective == pytest.approx(least, rel=1e-7)


def test_a_choice_of_technology_and_its_number_of_modules():
    """The nominal case needs four modules, and the highest load five."""
    m = model_with(p=1)
    m.modules = pyo.Var(domain=pyo.Integers, bounds=(0, 20))
    m.area, m.capital = pyo.Var(bounds=(0, 200), initialize=50), pyo.Var(bounds=(0, 500))
    m.modular, m.bespoke = Disjunct(), Disjunct()
    m.modular.area = pyo.Constraint(expr=m.area == 10 * m.modules)
    m.modular.price = pyo.Constraint(expr=m.capital == 9 * m.modules)
    m.bespoke.none = pyo.Constraint(expr=m.modules == 0)
    m.bespoke.price = pyo.Constraint(expr=m.capital >= 20 + 3 * m.area**0.6)
    m.kind = Disjunction(expr=[m.modular, m.bespoke])
    m.enough = pyo.Constraint(expr=m.area >= 39 * m.p)
    m.cost = pyo.Objective(expr=m.capital)
    problem = uq.Problem(m, NEAR_ONE, ["kind", "modules", "area", "capital"])
    assert uq.solve(problem, uq.Nominal()).objective == pytest.approx(36)
    assert uq.solve(problem, uq.SC51()).objective == pytest.approx(45)
