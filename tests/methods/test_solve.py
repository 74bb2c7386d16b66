import io

import pyomo.environ as pyo
import pytest
from cases import capacity, model_with, newsvendor, shifted
from pyomo.contrib.solver.solvers.highs import Highs

import uqdesign as uq
from uqdesign.examples import reactor, separation

NOISE = uq.Uncertainty({"p": uq.Normal(1, 0.1)})


@pytest.mark.parametrize(("size", "q"), [(3, 50), (5, 60.85), (9, 58.19)])
def test_linear_designs(size, q, linear_solver):
    solution = uq.solve(newsvendor(), uq.ProductGauss(size), solver=linear_solver)
    assert solution.design["q"] == pytest.approx(q, abs=0.006)
    assert solution.optimality == "global"


def test_integer_designs(linear_solver):
    problem = newsvendor()
    problem.model.q.domain = pyo.NonNegativeIntegers
    assert uq.solve(problem, uq.Hammersley(200), solver=linear_solver).design["q"] == 57


@pytest.mark.parametrize("make", [Highs, lambda: pyo.SolverFactory("appsi_highs")])
def test_solver_objects(make):
    solution = uq.solve(newsvendor([uq.MinMean("over", 12)]), uq.Hammersley(20), solver=make())
    reference = uq.solve(solution.problem, uq.Hammersley(20))
    assert solution.limits.to_numpy() == pytest.approx(
        reference.limits.to_numpy(), rel=1e-3, nan_ok=True
    )


def test_a_solver_that_ignores_integers_is_caught():
    class Relaxing:
        def solve(self, model, **options):
            pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
            return pyo.SolverFactory("highs").solve(model, **options)

    problem = newsvendor(demand=uq.Normal(50.5, 8))
    problem.model.q.domain = pyo.NonNegativeIntegers
    with pytest.raises(uq.SolveError, match="left the integer variable 'q' fractional"):
        uq.solve(problem, uq.Nominal(), solver=Relaxing())
    with pytest.raises(uq.SolveError, match=r"'pounce' cannot take this problem.*fix="):
        uq.solve(problem, uq.Nominal(), solver="pounce")


def test_a_solver_that_fails_raises():
    import pyomo_pounce  # noqa: F401

    hasty = pyo.SolverFactory("pounce")
    hasty.options["max_iter"] = 1
    with pytest.raises(uq.SolveError, match="stopped without an optimum"):
        uq.solve(reactor.problem, uq.SC51(), solver=hasty)
    with pytest.raises(uq.SolveError, match="'highs' cannot take this problem"):
        uq.solve(reactor.problem, uq.SC51(), solver="highs")


def test_formulate_gives_a_model_that_any_solver_solves(r6):
    model = uq.formulate(reactor.problem, uq.SC51())
    import pyomo_pounce  # noqa: F401

    pyo.SolverFactory("pounce").solve(model)
    assert pyo.value(model.objective) == pytest.approx(r6.objective, rel=1e-6)
    assert model.design["V"].value == pytest.approx(r6.design["V"], rel=1e-4)
    mean = sum(model.weight[i] * pyo.value(point.output["xA"]) for i, point in model.point.items())
    assert mean == pytest.approx(r6.moments.at["xA", "mean"], abs=1e-6)
    assert "exchanger" in model.point[41].constraint


def test_formulate_keeps_the_models_sense():
    assert uq.formulate(separation.problem, uq.SC51()).objective.sense == pyo.maximize


def test_the_users_model_is_never_changed(solver):
    def listing():
        problem.model.pprint(text := io.StringIO())
        return text.getvalue()

    problem = reactor.build_problem(max_std=0.006)
    before = listing()
    uq.validate(uq.solve(problem, uq.SC51(), solver=solver, fix={"V": 6}), samples=5)
    uq.formulate(problem, uq.SC51())
    assert listing() == before


def test_a_solution_outlives_changes_to_the_model():
    problem = newsvendor()
    solution = uq.solve(problem, uq.SC51())
    problem.model.cost.expr *= 2
    assert uq.solve(problem, uq.SC51()).objective == pytest.approx(2 * solution.objective)
    assert solution.operate(solution.points.values)["cost"].tolist() == pytest.approx(
        solution.policy["cost"].tolist()
    )


def test_a_control_in_design_is_a_fixed_setpoint():
    problem = capacity(uq.Uniform(40, 60))
    both = uq.Problem(problem.model, problem.inputs, design=[problem.model.V, "x"])
    solution = uq.solve(both, uq.Hammersley(10))
    assert solution.design.to_dict() == pytest.approx({"V": 59, "x": 59})


def test_a_start_on_a_saddle_is_left(solver):
    m = model_with(p=1)
    m.d, m.x = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=(m.d**2 - 1) ** 2 + (m.x**2 - m.p) ** 2)
    solution = uq.solve(uq.Problem(m, NOISE, ["d"]), uq.SC51(), solver=solver)
    assert solution.objective == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("cost", "optimality"),
    [
        (lambda m: m.p * m.a**2 + pyo.exp(m.b) - pyo.log(m.a + m.b), "global"),
        (lambda m: m.a**2 + m.p * m.a * m.b + m.b**2, "global"),
        (lambda m: m.p / m.a + m.a**1.5 - pyo.sqrt(m.b), "global"),
        (lambda m: m.a**2 + 3 * m.p * m.a * m.b + m.b**2, "local"),
        (lambda m: (m.p - 0.9) * m.a**2 + m.b, "local"),
        (lambda m: m.p * m.a**0.7 + m.b, "local"),
        (lambda m: (m.a**2 - m.p) ** 2 + m.b, "local"),
        (lambda m: (m.a - m.p) ** 3 + m.b, "local"),
    ],
)
def test_global_is_claimed_only_where_convexity_is_proven(cost, optimality):
    m = model_with(p=1)
    m.a, m.b = pyo.Var(bounds=(0.1, 3)), pyo.Var(bounds=(0.1, 3))
    m.cost = pyo.Objective(expr=cost(m))
    solution = uq.solve(uq.Problem(m, NOISE, ["a"]), uq.SC51())
    assert solution.optimality == optimality
    assert f"A {optimality} optimum" in str(solution)


def test_solving_is_silent(capfd, monkeypatch):
    # On a busy machine the work could last long enough to show its progress.
    monkeypatch.setattr("uqdesign.support._progress._DELAY_SECONDS", 1e6)
    uq.validate(uq.solve(separation.build_problem(), uq.SC51()), samples=100)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"D": 1}}, "not a design variable. Did you mean 'd'"),
        ({"fix": {"d": 500}}, "outside its bounds of -100 to 100"),
        ({"fix": [1]}, "fix must be a dict"),
        ({"solver": "no-such-solver"}, "no working solver named 'no-such-solver'"),
        ({"solver": 3}, "must be a Pyomo solver"),
    ],
)
def test_wrong_input_is_named(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.solve(shifted([]), uq.SC51(), **options)
