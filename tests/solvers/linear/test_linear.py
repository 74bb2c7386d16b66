"""The linear path, against Pyomo's own HiGHS on extensive forms that are built here."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import farmer, market_split, model_with
from hypothesis import given, settings, strategies as st

import uqdesign as uq
from uqdesign.examples import site
from uqdesign.solvers.linear import _benders, _problem, _samples

DAYS = site.periods(site.made_up_record(12, seed=3))
OTHER_DAYS = site.periods(site.made_up_record(6, seed=4))


@pytest.fixture
def decomposed(monkeypatch):
    """However small the problem, with a bundle for each point."""
    monkeypatch.setattr(_problem, "_VARIABLES_TO_PAY", 0)
    monkeypatch.setattr(_problem, "_VARIABLES_FOR_INTEGERS", 0)
    monkeypatch.setattr(_problem, "_BUNDLE_VARIABLES", 1)


def in_modules(model):
    model.modules = pyo.Var(list(site.YEARLY_COST), domain=pyo.NonNegativeIntegers)
    model.modular = pyo.Constraint(
        model.modules.index_set(), rule=lambda m, k: m.size[k] == 150 * m.modules[k]
    )
    return model


def without_outages(model):
    model.short.setub(0)
    return model


def by_hand(build, scenarios, design, most_bought=None, tail=None, risk=(1, 0)):
    """The least cost, with a limit on the mean of `bought`, or on that of its tail."""
    whole, rows = pyo.ConcreteModel(), scenarios.table.to_dict("records")
    whole.rows, whole.excess = pyo.ConstraintList(), pyo.VarList(bounds=(0, None))
    cases = [build() for _ in rows]
    for k, (case, row) in enumerate(zip(cases, rows, strict=True)):
        whole.add_component(f"case{k}", case)
        case.cost.deactivate()
        for name, value in row.items():
            case.find_component(name).set_value(value)
        for name in design * bool(k):
            for index, variable in case.component(name).items():
                whole.rows.add(variable == cases[0].component(name)[index])

    def mean(terms):
        return sum(float(p) * term for p, term in zip(scenarios.probabilities, terms, strict=True))

    def tail_mean(terms, share):
        threshold, excesses = whole.excess.add(), [whole.excess.add() for _ in terms]
        for term, excess in zip(terms, excesses, strict=True):
            whole.rows.add(excess >= term - threshold)
        return threshold + mean(excesses) / share

    costs, bought = [case.cost.expr for case in cases], [case.bought for case in cases]
    if most_bought:
        whole.rows.add((tail_mean(bought, tail) if tail else mean(bought)) <= most_bought)
    whole.cost = pyo.Objective(
        expr=(1 - risk[1]) * mean(costs) + risk[1] * tail_mean(costs, risk[0])
    )
    pyo.SolverFactory("highs").solve(whole, options={"mip_rel_gap": 1e-9})
    return pyo.value(whole.cost)


CASES = {
    "plain": (site.build_model, [], {}),
    "hard": (lambda: without_outages(site.build_model()), [], {}),
    "integer": (lambda: without_outages(in_modules(site.build_model())), [], {}),
    "mean": (site.build_model, [uq.MaxMean("bought", 1500)], {"most_bought": 1500}),
    "CVaR": (
        site.build_model,
        [uq.MaxCVaR("bought", 0.75, 3000)],
        {"most_bought": 3000, "tail": 0.25},
    ),
    "risk": (site.build_model, [uq.RiskAverse(0.25, 1)], {"risk": (0.25, 1)}),
    "risk and mean": (
        site.build_model,
        [uq.RiskAverse(0.2, 0.6), uq.MaxMean("bought", 1500)],
        {"most_bought": 1500, "risk": (0.2, 0.6)},
    ),
}


@pytest.mark.parametrize("split", [False, True], ids=["whole", "decomposed"])
@pytest.mark.parametrize("case", CASES)
def test_the_site_matches_its_extensive_form(case, split, request):
    if split:
        request.getfixturevalue("decomposed")
    build, criteria, options = CASES[case]
    design = ["size", "modules"] if case == "integer" else ["size"]
    solution = uq.solve(uq.Problem(build(), DAYS, design, criteria))
    assert ("Benders" in solution.record.solver) == split
    assert solution.objective == pytest.approx(by_hand(build, DAYS, design, **options), rel=1e-6)
    assert solution.optimality == "global" and solution.bound == solution.objective
    # Moved by a hair, so that the policy solves each day itself and recalls none.
    replay = uq.validate(solution, inputs=uq.Scenarios(DAYS.table * (1 - 1e-12)))
    assert replay.objective.value == pytest.approx(solution.objective, rel=1e-6)
    if "most_bought" in options:
        assert replay.criteria["value"].iloc[0] == pytest.approx(options["most_bought"], rel=1e-6)


def test_a_decomposed_price_is_the_slope_of_the_cost(decomposed):
    first, second = (
        uq.solve(uq.Problem(site.build_model(), DAYS, ["size"], [uq.MaxMean("bought", most)]))
        for most in (1500, 1500.1)
    )
    slope = (second.objective - first.objective) / 0.1
    assert first.limits["shadow_price"].iloc[0] == pytest.approx(slope, rel=1e-3)


def test_an_executor_changes_nothing(decomposed):
    problem = uq.Problem(site.build_model(), DAYS, ["size"])
    with ProcessPoolExecutor(2) as pool:
        assert uq.solve(problem, executor=pool).policy.equals(uq.solve(problem).policy)
    with pytest.raises(uq.InputError, match="executor must be"):
        uq.solve(problem, executor=4)


def test_a_decomposition_cut_short_has_a_design_and_a_true_bound(decomposed, time_ends):
    problem = uq.Problem(site.build_model(), uq.Scenarios(DAYS.table.head(8)), ["size"])
    best = uq.solve(problem).objective
    time_ends(_benders.Benders, "_tried", 24)
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        cut = uq.solve(problem, time_limit=9)
    assert cut.optimality == "unproven" and cut.bound < best < cut.objective


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda m: without_outages(m).size.setub(20), uq.InfeasibleError, "no design"),
        (
            lambda m: m.size.setub(None) or m.cost.set_value(m.cost.expr - 99 * m.size["solar"]),
            uq.SolveError,
            "unbounded",
        ),
    ],
)
def test_a_decomposition_with_no_optimum_says_why(decomposed, change, error, words):
    change(model := site.build_model())
    with pytest.raises(error, match=words):
        uq.solve(uq.Problem(model, OTHER_DAYS, ["size"]))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_decomposition_agrees_with_the_whole_on_random_farms(seed):
    random = np.random.default_rng(seed)
    problem = farmer()
    table = problem.inputs.sample(9, seed) * random.uniform(0.7, 1.3, (9, 1))
    problem = farmer(uq.Scenarios(table, random.dirichlet(np.full(9, 0.5))))
    whole = uq.solve(problem)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_problem, "_VARIABLES_TO_PAY", 0)
        patch.setattr(_problem, "_BUNDLE_VARIABLES", 12)
        split = uq.solve(problem)
    assert "Benders" in split.record.solver
    assert split.objective == pytest.approx(whole.objective, rel=1e-8)


@pytest.mark.parametrize("on_off", [False, True])
def test_operation_matches_pyomo_and_recalls_what_was_solved(on_off, monkeypatch):
    sizes = {"size[solar]": 500, "size[battery]": 300, "size[generator]": 200, "size[grid]": 200}
    days = uq.Scenarios(DAYS.table.head(3))
    solution = uq.solve(uq.Problem(site.build_model(on_off=on_off), days, ["size"]), fix=sizes)
    found = solution.operate(OTHER_DAYS.table)
    assert found.iloc[::-1].equals(solution.operate(OTHER_DAYS.table.iloc[::-1]))

    def built():
        model = site.build_model(on_off=on_off)
        for name, size in sizes.items():
            model.find_component(name).fix(size)
        return model

    assert found["cost"].mean() == pytest.approx(by_hand(built, OTHER_DAYS, []), rel=1e-8)
    monkeypatch.delattr(_samples.Resolver, "solve")
    assert uq.validate(solution).objective.value == pytest.approx(solution.objective)


def test_inoperable_days_name_what_blocks_them():
    model = without_outages(site.build_model())
    solution = uq.solve(uq.Problem(model, uq.Scenarios(DAYS.table.head(3)), ["size"]))
    raised = DAYS.table.head(3).apply(lambda c: c * 5 if "demand" in c.name else c)
    checked = uq.validate(solution, inputs=uq.Scenarios(pd.concat([raised, DAYS.table.head(2)])))
    assert (checked.infeasible, checked.failed) == (3, 0)
    assert checked.blocking.index.str.startswith("limits[").any()


@pytest.mark.parametrize("solver", [None, "highs"])
def test_an_allowed_gap_is_reported_and_never_called_global(solver):
    problem = market_split()
    problem.model.cost.expr += 200
    solution = uq.solve(problem, mip_gap=0.3, solver=solver)
    assert solution.optimality == "unproven" and "gap that was allowed" in str(solution)
    assert 0.7 * solution.objective <= solution.bound < solution.objective
    with pytest.raises(uq.InputError, match="write mip_gap=0.01"):
        uq.solve(problem, mip_gap=5)


@pytest.mark.parametrize("option", [("time_limit", 0.5), ("mip_max_nodes", 50)])
def test_a_limit_among_a_solvers_options_keeps_its_design(option):
    solver = pyo.SolverFactory("appsi_highs")
    solver.options[option[0]] = option[1]
    with pytest.warns(uq.UqDesignWarning, match="solver's options"):
        solution = uq.solve(market_split(), solver=solver)
    assert solution.optimality == "unproven" and solution.design.isin([0, 1]).all()


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e9])
def test_units_do_not_matter(unit):
    m = model_with(demand=unit)
    m.size, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=m.size + m.short >= m.demand)
    m.cost = pyo.Objective(expr=(m.size + 3 * m.short) / unit)
    cases = uq.Scenarios(pd.DataFrame({"demand": unit * np.arange(1.0, 11)}))
    assert uq.solve(uq.Problem(m, cases, ["size"])).design["size"] == pytest.approx(7 * unit)


def test_a_decomposition_builds_for_a_rare_scenario_that_alone_is_infeasible(decomposed):
    """The peak is so unlikely that, at first, the penalty on missing it is cheaper than size."""
    m = model_with(demand=10)
    m.size, m.made = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.fits = pyo.Constraint(expr=m.made <= m.size)
    m.meet = pyo.Constraint(expr=m.made >= m.demand)
    m.cost = pyo.Objective(expr=m.size + 0.1 * m.made)
    demands, probabilities = [10.0, 20.0, 30.0, 50.0], [0.4, 0.3, 0.299, 0.001]
    cases = uq.Scenarios(pd.DataFrame({"demand": demands}), probabilities)
    solution = uq.solve(uq.Problem(m, cases, ["size"]))
    assert "Benders" in solution.record.solver
    assert solution.design["size"] == pytest.approx(50)
    assert solution.objective == pytest.approx(50 + 0.1 * np.dot(demands, probabilities))
