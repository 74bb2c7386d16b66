import pyomo.environ as pyo
import pytest
from cases import backed_up, capacity, model_with, shifted
from scipy import stats

import uqdesign as uq
from uqdesign.estimators import _failures


def validated(limit, d, **options):
    """`limit` judged on y ~ N(d, 2)."""
    return uq.validate(uq.solve(shifted([limit]), uq.SC51(), fix={"d": d}), **options)


@pytest.mark.parametrize(
    ("limit", "truth"),
    [
        (uq.MinMean("y", 9), 10),
        (uq.MaxStd("y", 2.1), 2),
        (uq.MaxVariance("y", 4.2), 4),
        (uq.MinQuantile("y", 0.05, 6), stats.norm.cdf(-2)),
        (uq.MaxQuantile("y", 0.95, 14), stats.norm.cdf(2)),
        (uq.MaxCVaR("y", 0.9, 14), 10 + 2 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1),
    ],
)
def test_each_row_holds_the_closed_form(limit, truth):
    validation = validated(limit, 10, seed=1)
    row = validation.criteria.iloc[0]
    assert row.low <= truth <= row.high
    assert row.verdict == "met" and validation.passed
    assert row.agrees == (not isinstance(limit, uq.MaxCVaR))
    assert list(validation.criteria.columns) == [
        *("required", "predicted", "value", "low", "high"),
        *("agrees", "verdict", "samples_to_decide", "method", "beta"),
    ]


def test_no_failure_in_few_samples_proves_little():
    validation = validated(uq.MinQuantile("y", 0.001, -20), 10, samples=100)
    assert validation.criteria["high"].iloc[0] == pytest.approx(1 - 0.025 ** (1 / 100))
    assert validation.criteria["verdict"].tolist() == ["undecided", "undecided"]
    assert validation.criteria["samples_to_decide"].between(3688, 3900).all()
    assert not validation.passed
    assert "samples would decide" in str(validation)


@pytest.mark.parametrize("limit", [uq.MinMean("y", 10), uq.MinQuantile("y", 0.05, 6.6)])
def test_the_suggested_sample_count_scales_with_the_gap(limit):
    row = validated(limit, 10, samples=400).criteria.iloc[0]
    expected = 400 * ((row.high - row.low) / 2 / (row.value - row.required)) ** 2
    assert row.verdict == "undecided"
    assert row.samples_to_decide == pytest.approx(expected, rel=0.35)


def test_inoperable_samples_count_against_both_kinds_of_quantile(solver):
    limits = [uq.MinQuantile("x", 0.05, 0), uq.MaxQuantile("x", 0.95, 100)]
    solution = uq.solve(capacity(criteria=limits), uq.Nominal(), fix={"V": 55}, solver=solver)
    count = 40 if solver else 20_000
    validation = uq.validate(solution, samples=count)
    too_much = validation.samples["D"] > 55
    share = too_much.mean()
    assert (validation.infeasible, validation.failed) == (too_much.sum(), 0)
    assert ((validation.samples["status"] == "infeasible") == too_much).all()
    assert validation.samples["x"].isna().equals(too_much)
    assert validation.criteria["value"].tolist() == pytest.approx([share, 1 - share, 1 - share])
    assert (validation.criteria["verdict"] == "violated").all()
    assert validation.blocking.to_dict() == {"demand": too_much.sum(), "fits": too_much.sum()}
    assert "conditional on feasible operation" in " ".join(str(validation).split())
    assert validation.moments.at["x", "mean"] == pytest.approx(validation.samples["x"].mean())


def test_failures_are_kept_apart_from_inoperable_samples():
    m = model_with(p=1)
    m.x = pyo.Var(bounds=(0, None))
    m.most = pyo.Constraint(expr=m.p <= 2)
    m.cost = pyo.Objective(expr=m.p * m.x)  # unbounded where p < 0
    solution = uq.solve(uq.Problem(m, uq.Uncertainty({"p": uq.Normal(1, 0.8)})), uq.Nominal())
    validation = uq.validate(solution, samples=300)
    p = validation.samples["p"]
    assert (validation.failed, validation.infeasible) == ((p < 0).sum(), (p > 2).sum())
    assert validation.failed > 0 and list(validation.blocking.index) == ["most"]


def test_a_constant_output():
    problem = shifted([uq.MinQuantile("d", 0.05, 3), uq.MaxStd("d", 1), uq.MinMean("d", 3)])
    validation = uq.validate(uq.solve(problem, uq.SC51()), samples=5000)
    assert validation.passed and validation.criteria["agrees"].all()
    assert validation.moments.loc["d"].tolist() == pytest.approx([3, 0, 0], abs=1e-5)


def test_a_negative_density_is_warned_of():
    problem = shifted([uq.MaxQuantile("y", 0.95, 5)], -1, noise=uq.LogNormal(1, 0.8))
    solution = uq.solve(problem, uq.ProductGauss(5))
    with pytest.warns(uq.UqDesignWarning, match="density of 'y' is negative"):
        uq.validate(solution, samples=100)


def test_a_seed_fixes_the_samples(r6):
    a, b, c = (uq.validate(r6, samples=300, seed=k, min_feasibility=0.9) for k in (5, 5, None))
    assert a.samples.equals(b.samples) and not a.samples.equals(c.samples)
    assert uq.validate(r6, samples=300, seed=c.seed, min_feasibility=0.9).samples.equals(c.samples)


def test_long_work_shows_progress(r6, monkeypatch, capsys):
    monkeypatch.setattr("uqdesign.support._progress._DELAY_SECONDS", 1e-9)
    uq.validate(r6, samples=10_000, min_feasibility=0.9)
    assert " of 10000 samples" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "samples must be a whole number"),
        ({"samples": 10**10}, "past the limit"),
        ({"seed": -1}, "seed must be"),
        ({"min_feasibility": 99.9}, "from 0 to 1"),
        ({"executor": 4, "samples": 10}, "concurrent.futures"),
    ],
)
def test_wrong_input_is_named(r6, options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.validate(r6, **options)


def test_a_tiny_spread_beside_a_large_output_is_not_round_off():
    m = model_with(impurity=1e-5)
    m.purity = pyo.Var(initialize=1)
    m.balance = pyo.Constraint(expr=m.purity == 1 - m.impurity)
    m.grade = pyo.Constraint(expr=m.purity >= 1 - 1.02e-5)
    inputs = uq.Uncertainty({"impurity": uq.Normal(1e-5, 1e-7)})
    limits = [uq.MinQuantile("purity", 0.01, 1 - 1.01e-5), uq.MinCVaR("purity", 0.05, 1 - 1.01e-5)]
    rows = uq.validate(uq.solve(uq.Problem(m, inputs, criteria=limits), uq.Nominal())).criteria
    assert (rows["verdict"] == "violated").all()
    assert rows["value"].iloc[[0, 2]].tolist() == pytest.approx(stats.norm.cdf([-1, 2]), abs=0.004)


@pytest.mark.parametrize(
    ("limit", "side"),
    [(uq.MinMean("y", 10), -1), (uq.MaxStd("y", 2), 1), (uq.MinQuantile("y", 0.5, 10), 1)],
    ids=["mean", "spread", "probability"],
)
def test_an_estimate_past_the_limit_is_undecided_while_its_interval_holds_the_limit(limit, side):
    """y ~ N(10, 2) lies exactly on each limit, so about half of the estimates fall past it."""
    solution = uq.solve(shifted([limit]), uq.SC51(), fix={"d": 10})
    rows = [uq.validate(solution, samples=400, seed=seed).criteria.iloc[0] for seed in range(10)]
    past = [row for row in rows if side * (row.value - row.required) > 0]
    by_chance = [row for row in past if row.low < row.required < row.high]
    assert len(by_chance) >= 2
    assert {row.verdict for row in by_chance} == {"undecided"}


@pytest.mark.parametrize("factor", [0.1, 10], ids=["too low", "too high"])
def test_importance_sampling_that_the_plain_samples_contradict_is_not_used(factor, monkeypatch):
    limit = uq.MinQuantile("y", 0.01, stats.norm(10, 2).ppf(0.0099))
    sound = validated(limit, 10, samples=4000).criteria.iloc[0]
    assert sound.method == "importance sampling"

    # The search starts from the plain samples' failures, so it has to be made to go wrong.
    sample_failures = _failures.sample_failures

    def mistaken(*given, **options):
        found = sample_failures(*given, **options)
        value, low, high = found.estimate.value, found.estimate.low, found.estimate.high
        shift = (factor - 1) * value
        return found._replace(estimate=uq.Estimate(value + shift, low + shift, high + shift))

    monkeypatch.setattr(_failures, "sample_failures", mistaken)
    validation = validated(limit, 10, samples=4000)
    row = validation.criteria.iloc[0]
    assert row.method != "importance sampling" and row.verdict == "undecided"
    assert row.low < 0.0099 < row.high
    assert any("which the plain samples contradict" in note for note in validation.notes)


def test_a_design_that_breaks_its_own_constraint_fails(tmp_path):
    problem = backed_up(most_backup=80, land=110)
    with pytest.warns(uq.UqDesignWarning, match="breaks 'land'"):
        solution = uq.evaluate(problem, {"capacity": 130}, uq.Sobol(16))
    solution.save(tmp_path / "saved.json")
    for each in (solution, uq.load(tmp_path / "saved.json", problem)):
        validation = uq.validate(each, samples=5000)
        assert validation.criteria["verdict"].to_dict() == {
            "constraint land": "violated",
            "feasibility": "met",
        }
        assert str(validation).startswith("FAILED") and "misses it by 20" in str(validation)
    assert uq.validate(uq.evaluate(problem, {"capacity": 110}, uq.Sobol(16)), samples=5000).passed
