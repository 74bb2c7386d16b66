from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import model_with
from scipy import integrate, optimize, stats

import uqdesign as uq
from uqdesign.examples import reactor

MEAN, COVARIANCE, EFFORT = np.array([1.0, 2.0]), np.array([[1, 0.3], [0.3, 0.25]]), 0.5
LOADS = uq.Uncertainty({"a": uq.Normal(1, 1), "b": uq.Normal(2, 0.5)}, {("a", "b"): 0.6})
LOAD = stats.norm(MEAN.sum(), COVARIANCE.sum() ** 0.5)


def regulator(signals, bounds=(None, None), criteria=(), effort=EFFORT, inputs=LOADS):
    """y = a + b + u, at a cost of y² + effort·u²."""
    m = model_with(a=1, b=2)
    m.u, m.y = pyo.Var(bounds=bounds), pyo.Var()
    m.plant = pyo.Constraint(expr=m.y == m.a + m.b + m.u)
    m.twice = pyo.Expression(expr=2 * m.a + 1)
    m.cost = pyo.Objective(expr=m.y**2 + effort * m.u**2)
    controls = None if signals is None else {"u": signals}
    return uq.Problem(m, inputs, criteria=criteria, outputs=["y"], controls=controls)


def least_cost(explained):
    """Control removes a share of the load's mean square that its signals explain."""
    return LOAD.mean() ** 2 + LOAD.var() - (LOAD.mean() ** 2 + explained) / (1 + EFFORT)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_feed_forward_is_a_regression_on_the_reading(noise):
    solution = uq.solve(regulator([uq.Measured("a", noise)]), uq.SC51())
    slope = COVARIANCE[0].sum() / (1 + noise**2)
    law = np.array([3 - slope, slope]) / -(1 + EFFORT)
    assert solution.control_laws.loc["u"].tolist() == pytest.approx(law, rel=1e-6)
    assert solution.objective == pytest.approx(least_cost(slope * COVARIANCE[0].sum()))
    validation = uq.validate(solution)
    assert validation.objective_agrees and validation.tiers["library solver"] == 0


def test_no_signal_is_a_fixed_setpoint_and_every_signal_is_perfect_information():
    assert uq.solve(regulator([])).objective == pytest.approx(least_cost(0))
    laws, free = uq.solve(regulator(["a", "b"])), uq.solve(regulator(None))
    assert laws.objective == pytest.approx(free.objective) and not laws.adapting
    assert "perfect information" in repr(free) and "perfect information" not in repr(laws)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_feedback_sees_the_load_through_the_output(noise):
    solution = uq.solve(regulator([uq.Measured("y", noise)]), uq.SC51())
    share = LOAD.var() / (LOAD.var() + noise**2)
    open_gain = -share / (1 + EFFORT)
    assert solution.control_laws.at["u", "y"] == pytest.approx(open_gain / (1 + open_gain), 1e-5)
    assert solution.objective == pytest.approx(least_cost(share * LOAD.var()))


@pytest.mark.parametrize("signals", [["a", "b"], ["y"]])
def test_saturation_is_exact(signals):
    def cost(load):
        u = np.clip(-load / (1 + EFFORT), -2.5, 0)
        return ((load + u) ** 2 + EFFORT * u**2) * LOAD.pdf(load)

    solution = uq.solve(regulator(signals, (-2.5, 0)))
    assert solution.objective == pytest.approx(integrate.quad(cost, -9, 15)[0], rel=1e-3)
    days = solution.operate(pd.DataFrame({"a": [-9.0, 1, 9], "b": 2.0}))
    assert days["u"].tolist() == pytest.approx([0, -2, -2.5], abs=1e-4)
    assert "kept at least -2.5 and at most 0" in repr(solution)


def test_operate_takes_errors_where_given():
    solution = uq.solve(regulator([uq.Measured("a", 0.5)]), uq.SC51())
    (intercept, gain), day = solution.control_laws.loc["u"], pd.DataFrame({"a": [2.0], "b": 1.0})
    assert solution.operate(day).at[0, "u"] == pytest.approx(intercept + 2 * gain)
    misread = solution.operate(day.assign(**{"error in a": 1.0}))
    assert misread.at[0, "u"] == pytest.approx(intercept + 3 * gain)
    with pytest.raises(uq.InputError, match="'error in b' is the error of no noisy sensor"):
        solution.operate(day.assign(**{"error in b": 1.0}))


@pytest.mark.parametrize(("noise", "seed"), [(2, 0), (2, 3), (5, 0)])
def test_feedback_does_not_stop_where_the_valve_is_always_saturated(noise, seed):
    m = model_with(F=10, U=1)
    m.A, m.v = pyo.Var(bounds=(1, 100), initialize=20), pyo.Var(bounds=(0, 1), initialize=0.5)
    m.T = pyo.Var(bounds=(290, 362), initialize=350)
    m.heat = pyo.Constraint(expr=m.U * m.A * m.v * (400 - m.T) == m.F * (m.T - 300))
    m.cost = pyo.Objective(expr=2 * m.A + 5 * m.v + (m.T - 350) ** 2)
    inputs = uq.Uncertainty({"F": uq.Normal(10, 1.5), "U": uq.LogNormal(1, 0.2)})
    problem = uq.Problem(m, inputs, ["A"], controls={"v": ["F", uq.Measured("T", noise)]})
    solution = uq.solve(problem, uq.Sobol(64 if seed else 128, seed))
    F, U, error = solution.points.values.to_numpy().T

    def simulated(x):
        (A, level, on_F, on_T), low, high = x, 0 * F, 0 * F + 1
        for _ in range(40):
            v = (low + high) / 2
            T = 400 - 100 * F / (F + U * A * v)
            short = level + on_F * (F - 10) + on_T * (T + error - 350) > v
            low, high = np.where(short, v, low), np.where(short, high, v)
        return np.mean(2 * A + 5 * v + (T - 350) ** 2)

    best = optimize.minimize(simulated, [13, 0.8, 0.07, -0.1], method="Nelder-Mead")
    assert solution.objective == pytest.approx(best.fun, rel=2e-3)


def test_a_law_fitted_to_too_few_points_is_warned_of():
    with pytest.warns(uq.UqDesignWarning, match="fits 3 coefficients to 8 points"):
        uq.solve(regulator(["a", "b"]), uq.Sobol(8))


def test_laws_under_a_limit_on_spread():
    solution = uq.solve(regulator(["a"], criteria=[uq.MaxStd("y", 0.45)]), uq.SC51())
    left = (0.45**2 - 0.25 * (1 - 0.6**2)) ** 0.5
    assert solution.control_laws.at["u", "a"] == pytest.approx(left - 1.3, rel=1e-5)
    with pytest.raises(uq.InfeasibleError, match="control laws that fall short"):
        uq.solve(regulator(["a"], criteria=[uq.MaxStd("y", 0.3)]), uq.SC51())


def test_laws_under_a_chance_and_its_studies():
    def cost(gain):
        spread = ((1.3 + gain) ** 2 + 0.16) ** 0.5
        mean = 1 - stats.norm.ppf(0.99) * spread
        return mean**2 + spread**2 + EFFORT * ((mean - 3) ** 2 + gain**2)

    best = optimize.minimize_scalar(cost, bounds=(-2, 0), method="bounded")
    problem = regulator(["a"], criteria=[uq.Chance("y <= 1", 0.99)])
    assert (solution := uq.solve(problem)).objective == pytest.approx(best.fun, rel=2e-3)
    assert uq.failure_probability(solution, "y", above=1).value == pytest.approx(0.01, rel=0.1)
    assert uq.calibrate(problem).validation.passed


def test_flexibility_is_that_of_the_laws():
    problem = regulator(["a"])
    problem.model.y.setub(4)
    solution = uq.solve(problem, uq.ProductGauss(2))
    y = stats.norm(1, ((1.3 / 3) ** 2 + 0.16) ** 0.5)
    assert uq.flexibility(solution).index == pytest.approx(3 / y.std(), rel=1e-3)


def test_laws_on_a_table_with_and_without_noise():
    days = LOADS.sample(40)
    slope, intercept = np.polyfit(days["a"], days.sum(axis=1), 1) / -(1 + EFFORT)
    solution = uq.solve(regulator(["a"], inputs=uq.Scenarios(days)))
    assert solution.control_laws.loc["u"].tolist() == pytest.approx([intercept, slope], rel=1e-5)
    noisy = uq.solve(regulator([uq.Measured("a", 1)], inputs=uq.Scenarios(days)))
    share = days["a"].var(ddof=0) / (days["a"].var(ddof=0) + 1)
    assert noisy.control_laws.at["u", "a"] == pytest.approx(share * slope, rel=0.02)
    assert uq.validate(noisy, inputs=uq.Scenarios(LOADS.sample(50, 1))).samples["error in a"].any()


def tank(steps, signals):
    """Its level is corrected before each step's draw is known."""
    m, times = pyo.ConcreteModel(), range(steps)
    m.draw = pyo.Param(times, initialize=0, mutable=True)
    m.feed, m.level = pyo.Var(times), pyo.Var(times)
    m.balance = pyo.Constraint(
        times, rule=lambda m, t: m.level[t] == (m.level[t - 1] if t else 0) + m.feed[t] - m.draw[t]
    )
    m.cost = pyo.Objective(expr=sum(m.level[t] ** 2 + m.feed[t] ** 2 for t in times))
    inputs = uq.Uncertainty({"draw": dict.fromkeys(times, uq.Normal(0, 1))})
    return uq.Problem(m, inputs, controls={"feed": signals})


@pytest.mark.parametrize(
    "past", [lambda t: [f"draw[{k}]" for k in range(t)], lambda t: [f"level[{t - 1}]"][:t]]
)
def test_each_step_sees_only_its_past_and_reaches_riccatis_cost(past):
    to_go = [1.0]
    for _ in range(5):
        to_go.append(1 + to_go[-1] / (1 + to_go[-1]))
    solution = uq.solve(tank(6, past), uq.ThinnedSC51())
    assert solution.objective == pytest.approx(sum(to_go), rel=1e-6)
    assert not np.triu(solution.control_laws.iloc[:, 1:]).any()
    assert uq.plot(solution).axes


def test_freedom_that_is_left_is_named():
    solution = uq.solve(tank(2, {0: []}), uq.SC51())
    assert set(solution.adapting) == {"feed[1]", "level[1]"} and "'feed[1]'" in repr(solution)


def test_gains_that_cannot_be_determined_or_want_no_end():
    with pytest.warns(uq.UqDesignWarning, match="'twice' moves together"):
        laws = uq.solve(regulator(["a", "twice"]), uq.SC51()).control_laws
    assert laws.loc["u", ["a", "twice"]].tolist() == pytest.approx([-1.3 / 1.5, 0])
    with pytest.warns(uq.UqDesignWarning, match="holds a signal at a setpoint"):
        assert uq.solve(regulator(["y"], effort=0), uq.SC51()).objective < 1e-3


@pytest.mark.parametrize(
    ("design", "controls", "words"),
    [
        ([], {"u": [], "y": []}, "already determine"),
        ([], {"u": ["c"]}, "no 'c'"),
        (["u"], {"u": ["a"]}, "both a control and in design"),
        ([], {"u": ["u"]}, "follow itself"),
        ([], {"u": ["a", uq.Measured("a", 1)]}, "one sensor"),
        ([], ["u"], "must be a dict"),
    ],
)
def test_mistakes_are_named(design, controls, words):
    with pytest.raises(uq.UqDesignError, match=words):
        uq.Problem(regulator(None).model, LOADS, design, controls=controls)


def test_what_the_laws_lose_and_each_sensor_is_worth():
    with pytest.warns(uq.UqDesignWarning, match="stand in for one another"):
        found = uq.value_of_information(regulator([uq.Measured("a", 0.5), "b"]), uq.SC51())
    readings, shared = COVARIANCE + np.diag([0.25, 0]), COVARIANCE.sum(axis=0)
    both, alone = shared @ np.linalg.solve(readings, shared), shared**2 / readings.diagonal()
    assert found.law_price == pytest.approx((LOAD.var() - both) / 1.5, rel=1e-5)
    assert found.sensors[["b", "a"]].tolist() == pytest.approx((both - alone) / 1.5, rel=1e-5)
    assert "worth of measuring a" in repr(found)


def test_laws_are_saved_drawn_and_reported(tmp_path):
    problem = regulator([uq.Measured("y", 0.5), "b"], (-2.5, 0))
    (solution := uq.solve(problem, uq.Sobol(64))).save(path := tmp_path / "laws.json")
    days = problem.all_inputs.sample(200)
    pd.testing.assert_frame_equal(uq.load(path, problem).operate(days), solution.operate(days))
    stored = uq.load(Path(__file__).parents[1] / "fixtures" / "laws.json", problem)
    pd.testing.assert_frame_equal(stored.control_laws, solution.control_laws, rtol=1e-3)
    with pytest.raises(uq.InputError, match="another problem"):
        uq.load(path, regulator([uq.Measured("y", 0.4), "b"], (-2.5, 0)))
    assert [axes.get_xlabel() for axes in uq.plot(solution).axes] == ["y, as measured", "b"]
    uq.write_report(page := tmp_path / "laws.html", solution, uq.validate(solution, samples=500))
    assert "Control laws" in (text := page.read_text("utf-8")) and 'alt="u on b: gain' in text


def simulated(design, F1, Fw, day):
    """The reactor by hand: the exchanger in closed form, and one equation in the temperature."""
    hot, cold = F1 * reactor.CP, Fw * reactor.CP_WATER
    decay = np.exp(design["A"] * day.U * (1 / hot - 1 / cold))
    conductance = (decay - 1) / (decay / hot - 1 / cold)

    def conversion(T):
        reach = day.kR * np.exp(-reactor.E_OVER_R / T) * reactor.CA0 * design["V"]
        return reach / (day.F0 + reach)

    def surplus(T):
        released = day.F0 * (reactor.CP * (day.T0 - T) - reactor.HEAT_OF_REACTION * conversion(T))
        return released - conductance * (T - day.Tw1)

    T1 = optimize.brentq(surplus, 300, 500)
    duty = conductance * (T1 - day.Tw1)
    return conversion(T1), T1, T1 - duty / hot, day.Tw1 + duty / cold


def test_the_reactor_against_a_simulation_by_hand():
    signals, criteria = ["F0", "T0", "Tw1"], reactor.build_problem().criteria
    controls = {"F1": signals, "Fw": signals}
    problem = uq.Problem(reactor.build_model(), reactor.inputs, ["V", "A"], criteria, [], controls)
    solution = uq.solve(problem, uq.SC51())
    days, laws = uq.validate(solution, samples=600).samples, solution.control_laws
    flows = laws["intercept"].to_numpy() + days[signals].to_numpy() @ laws[signals].to_numpy().T
    states = [
        simulated(solution.design, *f, d) for f, d in zip(flows, days.itertuples(), strict=True)
    ]
    _, T1, T2, Tw2 = np.transpose(states)
    holds = (T1 <= 389) & (T2 >= 311) & (Tw2 <= 323) & (np.minimum(T1 - Tw2, T2 - days.Tw1) >= 11.1)
    assert ((days["status"] == "optimal") == holds).all() and not holds.all()
    found = days.loc[holds, ["xA", "T1", "T2", "Tw2"]].to_numpy()
    assert found == pytest.approx(np.array(states)[holds], rel=1e-6)


def test_with_no_freedom_left_the_edge_of_operability_is_still_found():
    controls, loss = {"F1": [], "Fw": []}, uq.LargerIsBetter("xA", target=0.9, k=6.4e6)
    problem = uq.Problem(reactor.build_model(), reactor.inputs, ["V", "A"], [loss], [], controls)
    solution = uq.solve(problem, uq.Sobol(64))
    edge, flows = uq.flexibility(solution), solution.control_laws["intercept"]
    day = pd.Series(edge.critical)
    _, T1, T2, Tw2 = simulated(solution.design, flows["F1"], flows["Fw"], day)
    room = min(389 - T1, T2 - 311, 323 - Tw2, T1 - Tw2 - 11.1, T2 - day.Tw1 - 11.1)
    assert edge.index > 1 and room == pytest.approx(0, abs=0.02)


def test_a_law_saturates_at_bounds_that_move_with_a_parameter():
    """u would follow a, but only within ±b, which its law does not see."""
    m = model_with(a=0, b=2)
    m.u = pyo.Var(bounds=(-m.b, m.b))
    m.cost = pyo.Objective(expr=(m.u - m.a) ** 2)
    inputs = uq.Uncertainty({"a": uq.Normal(0, 1.5), "b": uq.Uniform(1, 3)})
    solution = uq.solve(uq.Problem(m, inputs, controls={"u": ["a"]}), uq.Sobol(64))
    assert solution.control_laws.loc["u"].tolist() == pytest.approx([0, 1], abs=1e-4)
    days = pd.DataFrame({"a": [0.5, 2.0, 2.0, 5.0, -5.0], "b": [2.0, 1.5, 2.5, 3.0, 1.0]})
    assert solution.operate(days)["u"].tolist() == pytest.approx([0.5, 1.5, 2, 3, -1], abs=1e-3)
