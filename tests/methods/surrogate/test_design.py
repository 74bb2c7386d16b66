"""Design through a simulator, against closed forms, brute force and the same plant's equations."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, stats
from simulator_problems import BLACK_BOXES

import uqdesign as uq
from uqdesign.cli import main
from uqdesign.simulators._quadratic import least_within
from uqdesign.surrogates import Kernel, Kriging

LOAD = uq.Uncertainty({"load": uq.Normal(10, 1)})


def beam(given):
    sag = given["load"] / given["size"] * np.sin(np.linspace(0, 3, 6))
    return {"cost": given["size"], "spare": given["size"] - given["load"], "sag": sag}


def beam_problem(criteria=(), inputs=LOAD, function=beam, **options):
    simulator = uq.Simulator(function, {"size": (5, 30)}, objective="cost", **options)
    return uq.Problem(simulator, inputs, ["size"], criteria)


def topped_up(criteria=(), controls=None, constraints=("short <= 0",)):
    def run(given):
        short = given["load"] - given["size"] - given["backup"]
        return {
            "profit": -given["size"] - given["backup"] ** 2 - given["backup"] / 2,
            "short": short,
        }

    variables = {"size": (5, 15), "backup": (0, 8)}
    simulator = uq.Simulator(
        run, variables, objective="profit", maximize=True, constraints=constraints
    )
    return uq.Problem(simulator, LOAD, ["size"], criteria, controls=controls)


@pytest.mark.parametrize(
    ("name", "most_regret"),
    [
        ("three reliability limits", 0.003),
        ("crashes", 0.02),
        ("reactor with two controls", 0.008),
        ("safe islands", 0.003),
        ("18 dimensions", 0.003),
        ("an integer, a loss, a spread and a CVaR", 0.003),
    ],
)
def test_it_comes_near_the_true_optimum_within_its_runs(name, most_regret):
    box = BLACK_BOXES[name]
    problem = box.problem()
    solution = uq.solve(problem, runs=box.runs)
    objective, use = box.score_of(solution)
    assert len(problem.model.runs) <= box.runs
    assert objective <= (1 + most_regret) * box.optimum and use <= 1.1


def test_on_a_cliff_the_median_regret_of_five_seeds_is_small():
    box = BLACK_BOXES["an ignition cliff"]
    scores = [box.score_of(uq.solve(box.problem(), runs=box.runs, seed=k)) for k in range(5)]
    objectives, uses = np.transpose(scores)
    assert np.median(objectives) <= 1.022 * box.optimum and uses.max() <= 1.1


def test_a_quantile_is_the_true_one_and_a_simple_problem_stops_early():
    skewed = uq.LogNormal(10, 4)
    problem = beam_problem([uq.MinQuantile("spare", 0.05, 0)], uq.Uncertainty({"load": skewed}))
    solution = uq.solve(problem, runs=300)
    assert solution.design["size"] == pytest.approx(skewed.from_scores(np.array(1.6449)), rel=5e-3)
    assert len(problem.model.runs) < 60 and solution.regret < 0.02
    assert solution.optimality == "local" and solution.bound is None


@pytest.mark.parametrize(
    ("criterion", "size", "price"),
    [
        (uq.MinMean("spare", 2), 12, 1),
        (uq.MinCVaR("spare", 0.1, 0), 11.755, 1),
        (uq.MaxStd("sag[3]", 0.05), 19.477, -389.5),
        (uq.Chance("spare >= 0", 0.9), 11.282, 1 / stats.norm.pdf(1.2816)),
        (uq.Chance(["size >= load", "spare <= 9"], 0.9), 11.282, 1 / stats.norm.pdf(1.2816)),
        (uq.MaxQuantile("sag[3]", 0.9, 0.9), 12.207, -13.56),
    ],
    ids=str,
)
def test_each_limit_and_its_price(criterion, size, price):
    solution = uq.solve(beam_problem([criterion]), runs=40)
    assert solution.design["size"] == pytest.approx(size, rel=3e-3)
    assert solution.limits["shadow_price"].item() == pytest.approx(price, rel=0.1)


def test_a_loss_under_risk_aversion():
    criteria = [uq.LargerIsBetter("spare", 0, 5), uq.RiskAverse(0.1, 0.5)]
    loads = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 10, 1)

    def objective(size):
        costs = size + 5 * np.maximum(loads - size, 0) ** 2
        return (costs.mean() + costs[-400:].mean()) / 2

    best = optimize.minimize_scalar(objective, bounds=(5, 30))
    solution = uq.solve(beam_problem(criteria), runs=40)
    assert solution.objective == pytest.approx(best.fun, rel=2e-3)
    found = uq.validate(solution).objective
    assert found.low - 5e-3 <= objective(solution.design["size"]) <= found.high + 5e-3


def test_a_table_is_designed_for_and_validated_row_by_row():
    days = uq.Scenarios(pd.DataFrame({"load": [8.0, 9, 10, 12, 15]}))
    solution = uq.solve(beam_problem([uq.Chance("spare >= 0", 0.8)], days), runs=30)
    assert 12 <= solution.design["size"] < 12.03
    assert uq.validate(solution).criteria["value"].iloc[0] == pytest.approx(0.8)


def best_top_up(skipped=0.0):
    loads = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 10, 1)[: round(4000 * (1 - skipped))]

    def cost(size):
        backup = np.maximum(loads - size, 0)
        return size + (backup**2 + backup / 2).sum() / 4000

    return -optimize.minimize_scalar(cost, bounds=(5, 15)).fun


def test_a_control_adapts_follows_a_law_or_is_fixed():
    free = uq.solve(topped_up(), runs=50)
    assert free.objective == pytest.approx(best_top_up(), rel=2e-3) and free.adapting == ("backup",)
    assert uq.validate(free).passed
    law = uq.solve(topped_up(controls={"backup": ["load"]}), runs=50)
    assert law.objective == pytest.approx(best_top_up(), rel=0.01)
    assert law.control_laws.at["backup", "load"] == pytest.approx(1, abs=0.15)
    noisy = uq.solve(topped_up(controls={"backup": [uq.Measured("load", 0.3)]}), runs=50)
    fixed = uq.solve(topped_up(controls={"backup": []}), runs=50)
    assert fixed.objective == pytest.approx(-13.29 + 1 / 16, rel=3e-3)
    assert fixed.objective < noisy.objective < law.objective


def test_a_control_skips_a_chance_where_it_is_dearest():
    solution = uq.solve(topped_up([uq.Chance("short <= 0", 0.8)]), runs=50)
    assert solution.objective == pytest.approx(best_top_up(0.2), rel=0.01)
    assert uq.validate(solution).criteria["value"].iloc[0] == pytest.approx(0.81, abs=0.02)


def test_many_controls():
    names = [f"u{k}" for k in range(5)]

    def run(given):
        misses = [given[name] - (k + 1) * given["p"] / 10 for k, name in enumerate(names)]
        return {"cost": 1 + (given["d"] - 1) ** 2 + sum(miss**2 for miss in misses)}

    simulator = uq.Simulator(run, dict.fromkeys([*names, "d"], (-2, 2)), objective="cost")
    solution = uq.solve(uq.Problem(simulator, uq.Uncertainty({"p": uq.Normal(0, 1)}), ["d"]))
    assert uq.validate(solution, samples=30).objective.value == pytest.approx(1, abs=0.01)


def test_an_integer_keeps_to_its_steps_and_a_constraint_on_the_design_holds():
    def run(given):
        assert type(given["pipes"]) is int and given["pipes"] % 3 == 1
        return {
            "cost": given["pipes"] + given["bore (m)"] ** 2,
            "flow.out": given["pipes"] * given["bore (m)"] - given["load"],
        }

    variables = {"pipes": range(1, 20, 3), "bore (m)": (0.5, 4)}
    simulator = uq.Simulator(run, variables, objective="cost", constraints=["bore (m) <= 1.3"])
    problem = uq.Problem(simulator, LOAD, list(variables), [uq.MinMean("flow.out", 0)])
    assert uq.solve(problem, runs=50).design.tolist() == pytest.approx([10, 1], abs=0.01)


def test_arrays_share_their_runs():
    problem = beam_problem([uq.MaxQuantile("sag", 0.95, 0.9)])
    solution = uq.solve(problem, runs=40)
    assert len(solution.limits) == 6
    validation = uq.validate(solution, samples=100)
    shape = np.sin(np.linspace(0, 3, 6))[1] / solution.design["size"]
    assert solution.moments.at["sag[1]", "mean"] == pytest.approx(10 * shape, rel=2e-3)
    standard_error = shape * np.linalg.norm(validation.samples["weight"])
    assert abs(validation.moments.at["sag[1]", "mean"] - 10 * shape) < 3 * standard_error
    uq.PolynomialChaos.fit(solution.response("sag[1]"), 12)
    before = len(problem.model.runs)
    chaos = uq.PolynomialChaos.fit(solution.response("sag[4]"), 12)
    assert len(problem.model.runs) == before and chaos.error < 1e-6
    assert uq.plot(validation, show="sag").axes[0].get_title() == "The range of sag"


def test_calibrate_evaluate_and_a_rare_failure():
    problem = beam_problem([uq.Chance("spare >= 0", 0.99), uq.MinMean("spare", 1)])
    found = uq.calibrate(problem, runs=30)
    assert found.validation.passed and 12.326 < found.solution.design["size"] < 12.55
    assert len(found.validation.samples) == 200
    assert "presumes" in str(found) and "would remove that presumption" in str(found)
    small = uq.validate(uq.evaluate(problem, {"size": 11}))
    assert small.criteria["verdict"].tolist()[0] == "violated"
    rare = uq.failure_probability(found.solution, "spare", below=-2)
    assert rare.value == pytest.approx(stats.norm.sf(found.solution.design["size"] - 8), rel=0.15)


def test_enough_runs_need_no_presumption():
    solution = uq.solve(beam_problem([uq.Chance("spare >= 0", 0.9)]), fix={"size": 13})
    few = uq.validate(solution, samples=40, min_feasibility=0.99)
    needed = int(few.notes[0].split("samples=")[1].split(")")[0])
    many = uq.validate(solution, samples=needed, min_feasibility=0.99)
    assert few.passed and many.passed and "presum" not in str(many) and needed < 2000


def test_a_failure_that_the_surrogate_never_saw_ends_the_presumption():
    is_revealed = []

    def run(given):
        hidden = is_revealed and 9.9 < given["load"] < 10.1
        return {"cost": given["size"], "spare": -1 if hidden else given["size"] - given["load"]}

    solution = uq.solve(
        beam_problem([uq.Chance("spare >= 0", 0.99)], function=run), fix={"size": 14}
    )
    is_revealed.append(True)
    validation = uq.validate(solution)
    row = validation.criteria.iloc[0]
    assert row["verdict"] == "violated" and row["low"] < 1 - 0.0797 < row["high"]


def test_it_is_saved_and_loaded_without_a_run(tmp_path):
    criteria = [uq.Chance("short <= 0", 0.8), uq.MinMean("backup", 0.5)]
    solution = uq.solve(topped_up(criteria), runs=30)
    solution.save(tmp_path / "saved.json")
    problem = topped_up(criteria)
    loaded = uq.load(tmp_path / "saved.json", problem)
    assert problem.model.runs.empty and str(loaded) == str(solution)
    samples = LOAD.sample(20)
    assert loaded.operate(samples).equals(solution.operate(samples))
    assert json.loads((tmp_path / "saved.json").read_text())["version"] == 3
    with pytest.raises(uq.InputError, match="another problem"):
        uq.load(tmp_path / "saved.json", topped_up())


def test_time_cuts_a_study_short(time_ends):
    time_ends(uq.Simulator, "_checked", 9)
    problem = beam_problem([uq.MinMean("spare", 2)])
    with pytest.warns(uq.UqDesignWarning, match="time limit"):
        solution = uq.solve(problem, time_limit=100)
    assert solution.optimality == "unproven" and len(problem.model.runs) == 9


def test_a_limit_out_of_reach_is_named():
    with pytest.raises(
        uq.InfeasibleError, match=r"mean of spare >= 25.*nearest one can get is (20|19.9)"
    ):
        uq.solve(beam_problem([uq.MinMean("spare", 25)]), runs=20)


@pytest.mark.parametrize(
    ("attempt", "reason"),
    [
        (lambda: beam_problem([uq.Flexible({"load": (8, 12)})]), "needs a Pyomo model"),
        (lambda: uq.solve(beam_problem(), solver="highs"), "no equations"),
        (lambda: uq.solve(beam_problem(), optimality="global"), "cannot prove"),
        (lambda: uq.solve(beam_problem(), tolerance=0.1), "takes no 'tolerance'"),
        (lambda: uq.solve(beam_problem(), runs=3), "needs at least 6"),
        (lambda: uq.solve(beam_problem([uq.MinMean("spar", 0)])), "Did you mean 'spare'"),
        (lambda: uq.solve(beam_problem(constraints=["spare = 0"])), "comparison"),
        (lambda: uq.formulate(beam_problem()), "no equations"),
        (lambda: uq.value_of_information(beam_problem()), "needs a Pyomo model"),
        (lambda: topped_up(controls={"backup": ["short"]}), "inside the simulator"),
        (lambda: uq.Simulator(beam, {"size": (3, 1)}, objective="cost"), "above its high"),
        (lambda: uq.Simulator(beam, {"size": 3}, objective="cost"), r"needs \(low, high\)"),
        (
            lambda: uq.Problem(uq.Simulator(beam, {"size": range(3)}, objective="cost"), LOAD),
            "cannot adapt",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(attempt, reason):
    with pytest.raises(uq.UqDesignError, match=reason):
        attempt()


def test_the_command_and_the_report(tmp_path, capsys):
    report = tmp_path / "report.html"
    options = ["--runs", "40", "--samples", "60", "--json", "--report", str(report)]
    assert main(["run", "simulated_reactor", *options]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["validation"]["samples"] == 60 and found["solution"]["regret"] > 0
    assert "How the design converged" in report.read_text("utf-8")


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(0, 5))
def test_the_batched_programs_agree_with_scipy(seed, size, rows):
    random = np.random.default_rng(seed)
    root, slope = random.normal(size=(size, size)), random.normal(size=size)
    curvature = root @ root.T + 1e-3 * np.eye(size)
    margins, jacobian = random.normal(size=rows), random.normal(size=(rows, size))

    def cost(p):
        missed = np.maximum(-margins - jacobian @ p, 0).sum()
        return slope @ p + p @ curvature @ p / 2 + 100 * missed

    box = np.array([-np.ones((1, size)), np.ones((1, size))])
    arrays = (each[None] for each in (slope, curvature, margins, jacobian))
    ours = least_within(*arrays, np.full(rows, 100.0), box).steps[0]
    theirs = optimize.minimize(
        lambda x: slope @ x[:size] + x[:size] @ curvature @ x[:size] / 2 + 100 * x[size:].sum(),
        np.r_[np.zeros(size), np.abs(margins)],
        method="SLSQP",
        bounds=[(-1, 1)] * size + [(0, None)] * rows,
        constraints={"type": "ineq", "fun": lambda x: margins + jacobian @ x[:size] + x[size:]},
    )
    assert cost(ours) <= cost(theirs.x[:size]) + 1e-5


@pytest.mark.parametrize("is_rough", [False, True])
def test_the_process_agrees_with_scikit_learns(is_rough):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    random = np.random.default_rng(0)
    x, at = random.uniform(-1, 1, (30, 3)), random.uniform(-1, 1, (5, 3))
    y = np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.05 * random.normal(size=30)
    ours = Kriging.most_likely(x, y, Kernel(np.ones(3), 1e-2, is_rough=is_rough))
    shape = kernels.Matern(ours.kernel.lengths, nu=2.5 if is_rough else np.inf)
    kernel = ours.variance * (shape + kernels.WhiteKernel(ours.kernel.noise))
    theirs = GaussianProcessRegressor(kernel, optimizer=None).fit(x, y)
    mean, std = theirs.predict(at, return_std=True)
    assert ours.predict(at) == pytest.approx(mean, abs=1e-6)
    assert np.sqrt(ours.variance * ours.doubt(at)) == pytest.approx(std, rel=1e-5)
    assert np.abs(theirs.log_marginal_likelihood(kernel.theta, True)[1]).max() < 0.05
    if not is_rough:
        found, step = ours.derivatives(at, np.arange(3)), np.array([1e-5, 0, 0])
        ahead = ours.derivatives(at + step, np.arange(3))
        assert found.slopes[:, 0] == pytest.approx((ahead.values - found.values) / 1e-5, abs=1e-3)
        assert found.curvatures[:, 0] == pytest.approx(
            (ahead.slopes - found.slopes) / 1e-5, abs=1e-3
        )


def test_a_constant_objective_has_no_regret():
    def run(given):
        return {"cost": 5, "spare": np.sqrt(given["size"]) - given["load"] / 3}

    solution = uq.solve(beam_problem([uq.Chance("spare >= 0", 0.9)], function=run), runs=12)
    assert solution.objective == pytest.approx(5) and solution.regret < 1e-6
