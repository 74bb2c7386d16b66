import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import standard_normals
from scipy import stats

import uqdesign as uq

ISHIGAMI = uq.Response(
    lambda x: np.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * np.sin(x["b"]) ** 2,
    uq.Uncertainty(dict.fromkeys("abc", uq.Uniform(-np.pi, np.pi))),
)
ISHIGAMI_INDICES = np.array([[0.313905, 0.557589], [0.442411, 0.442411], [0, 0.243684]])

# exp(Σ cᵢzᵢ) is a product, so its indices follow from vᵢ = exp(cᵢ²) − 1.
C = np.array([0.5, 0.3, 0.1, 0.0])
PRODUCT = uq.Response(lambda z: np.exp(z.to_numpy() @ C), standard_normals(4))
V = np.expm1(C**2)
PRODUCT_INDICES = np.column_stack([V, V * np.prod(1 + V) / (1 + V)]) / (np.prod(1 + V) - 1)

# a + b has variance 1 + 4 + 2·0.5·2 = 7, and 3c has 9.
CORRELATED = uq.Response(
    lambda x: x["a"] + x["b"] + 3 * x["c"],
    uq.Uncertainty(
        {"a": uq.Normal(0, 1), "c": uq.Normal(5, 1), "b": uq.Normal(1000, 2)}, {("a", "b"): 0.5}
    ),
)
known = pytest.mark.parametrize(
    ("response", "exact"),
    [
        (ISHIGAMI, ISHIGAMI_INDICES),
        (PRODUCT, PRODUCT_INDICES),
        (CORRELATED, np.array([[7, 7], [9, 9], [7, 7]]) / 16),
    ],
    ids=["Ishigami", "product", "correlated"],
)
surrogates = pytest.mark.parametrize("kind", [uq.PolynomialChaos, uq.GaussianProcess])


def true_error(surrogate, response):
    samples = response.inputs.sample(4000, seed=99)
    return np.sqrt(np.mean((surrogate(samples) - response(samples)) ** 2)) / response(samples).std()


@known
def test_indices_by_sampling(response, exact):
    table = uq.sobol_indices(response, samples=8192).table
    assert table[["first", "total"]].to_numpy() == pytest.approx(exact, abs=0.01)
    assert (table[["first_low", "total_low"]].to_numpy() <= exact + 1e-12).all()
    assert (table[["first_high", "total_high"]].to_numpy() >= exact - 1e-12).all()


@known
def test_indices_by_chaos(response, exact):
    chaos = uq.PolynomialChaos.fit(response, points=200)
    found = chaos.sobol_indices().table[["first", "total"]].to_numpy()
    # An index is off by no more than the fit is. Ishigami's are given to six places.
    assert chaos.error < 0.02 and found == pytest.approx(exact, abs=chaos.error + 1e-6)


def test_chaos_on_ishigami_from_100_runs():
    fits = [uq.PolynomialChaos.fit(ISHIGAMI, points=100, seed=seed) for seed in range(5)]
    errors = [
        np.abs(fit.sobol_indices().table[["first", "total"]] - ISHIGAMI_INDICES).max(axis=None)
        for fit in fits
    ]
    assert np.median(errors) < 1e-6
    assert (fits[0].mean, fits[0].std ** 2) == pytest.approx((3.5, 13.8446), abs=1e-4)


def test_correlated_parameters_are_one_group():
    indices = uq.sobol_indices(CORRELATED, samples=64)
    assert indices.table["group"].tolist() == ["a + b", "c", "a + b"]
    assert "a + b: correlated, and so treated as one group" in str(indices)
    alone = uq.sobol_indices(uq.Response(lambda z: z["z0"], standard_normals(1)), samples=64)
    assert alone.table.at["z0", "total"] == 1


def test_seed_zero_is_a_seed_and_global_state_is_untouched():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    with ThreadPoolExecutor(2) as pool:
        a, b = (uq.sobol_indices(ISHIGAMI, 100, seed=0, executor=e).table for e in (None, pool))
    assert a.equals(b) and not a.equals(uq.sobol_indices(ISHIGAMI, 100, seed=1).table)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.parametrize(
    "indices", [uq.sobol_indices, lambda r: uq.PolynomialChaos.fit(r).sobol_indices()]
)
def test_round_off_is_not_variance_and_nan_is_not_zero(indices):
    one = uq.Response(lambda z: np.sin(z["z0"]) ** 2 + np.cos(z["z0"]) ** 2, standard_normals(2))
    with pytest.warns(uq.UqDesignWarning, match="is constant"):
        found = indices(one)
    assert found.constant and not found.table["total"].any() and "is constant" in str(found)
    with pytest.raises(uq.EvaluationError, match="no finite value"):
        indices(uq.Response(lambda z: z["z0"].where(z["z0"] < 2), standard_normals(2)))


def test_chaos_far_from_the_origin_and_on_other_marginals():
    inputs = uq.Uncertainty(
        {"n": uq.Normal(1000, 1), "t": uq.Triangular(999, 1000, 1002), "w": stats.weibull_min(2)}
    )
    response = uq.Response(lambda x: (x["n"] - 1000) ** 2 + 3 * x["t"] + x["w"] ** 2, inputs)
    chaos = uq.PolynomialChaos.fit(response, points=150)
    assert (chaos.mean, chaos.std**2) == pytest.approx((1 + 3001 + 1, 2 + 3.5 + 1), rel=1e-4)


def test_chaos_in_twenty_dimensions():
    response = uq.Response(
        lambda z: z.to_numpy() @ np.arange(20) + 30 * z["z0"] * z["z1"] ** 2, standard_normals(20)
    )
    chaos = uq.PolynomialChaos.fit(response, points=200)
    assert chaos.error < 1e-8 and chaos.std**2 == pytest.approx(2470 + 900 * 3)


@surrogates
def test_the_stated_error_is_honest_and_a_poor_fit_warns(kind):
    kinked = uq.Response(lambda x: np.abs(x["a"] + x["b"]) + np.sin(40 * x["c"]), ISHIGAMI.inputs)
    with pytest.warns(uq.UqDesignWarning, match="poorly"):
        surrogate = kind.fit(kinked, points=120)
    assert 0.8 < surrogate.error / true_error(surrogate, kinked) < 1.6


@pytest.mark.filterwarnings("ignore:.*poorly")
@pytest.mark.parametrize("seed", range(6))
def test_a_gaussian_process_and_its_refits_all_find_the_trend_under_a_ripple(seed):
    rippled = uq.Response(lambda x: np.abs(x["a"] - x["b"]) + np.cos(50 * x["c"]), ISHIGAMI.inputs)
    process = uq.GaussianProcess.fit(rippled, points=100, seed=seed)
    # The ripple, which these runs cannot resolve, leaves 0.43. Taking all for noise leaves 1.
    assert 0.35 < process.error < 0.65 and true_error(process, rippled) < 0.65


def test_a_gaussian_process_does_not_take_short_waves_for_noise():
    waves = uq.Response(lambda x: np.sin(6 * x["a"]), uq.Uncertainty({"a": uq.Uniform(-3, 3)}))
    for seed in range(4):
        assert true_error(uq.GaussianProcess.fit(waves, points=48, seed=seed), waves) < 0.01


def test_a_gaussian_process_knows_where_it_is_unsure():
    process, samples = uq.GaussianProcess.fit(PRODUCT, points=80), PRODUCT.inputs.sample(1000)
    predicted = process.predict(samples)
    assert true_error(process, PRODUCT) < 0.05
    assert predicted["mean"].to_numpy() == pytest.approx(process(samples))
    assert ((predicted["mean"] - PRODUCT(samples)).abs() < 2 * predicted["std"]).mean() > 0.88
    assert process.predict(samples.head(1) + 8)["std"].item() > 10 * predicted["std"].median()


@surrogates
def test_a_table_of_runs(kind, tmp_path):
    runs = CORRELATED.inputs.sample(60)
    runs.assign(duty=CORRELATED(runs), note="ok").to_csv(
        tmp_path / "runs.csv", sep=";", decimal=","
    )
    surrogate = kind.from_runs(tmp_path / "runs.csv", CORRELATED.inputs, "duty")
    assert true_error(surrogate, CORRELATED) < 1e-3
    assert uq.propagate(surrogate, uq.SC51()).std == pytest.approx(4, rel=1e-3)


@surrogates
def test_repeated_runs_do_not_vouch_for_each_other(kind):
    runs = standard_normals(2).sample(30).assign(y=np.random.default_rng(0).normal(size=30))
    with pytest.warns(uq.UqDesignWarning, match="poorly"):
        assert kind.from_runs(pd.concat([runs] * 3), standard_normals(2), "y").error > 0.9


def test_runs_that_do_not_cover_the_inputs():
    runs = 0.2 * standard_normals(1).sample(50)
    with pytest.warns(uq.UqDesignWarning, match="outside the range of the runs"):
        uq.PolynomialChaos.from_runs(runs.assign(y=runs["z0"]), standard_normals(1), "y")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uq.PolynomialChaos.fit(ISHIGAMI, points=3), "from 8 different runs"),
        (lambda: uq.GaussianProcess.fit(ISHIGAMI, points=10**5), "up to 2,000"),
        (lambda: uq.PolynomialChaos.fit(pd.DataFrame()), "from_runs"),
        (
            lambda: uq.PolynomialChaos.fit(
                uq.Response(len, uq.Uncertainty({"n": stats.poisson(3)}))
            ),
            "discrete",
        ),
        (
            lambda: uq.sobol_indices(uq.Response(len, uq.Scenarios(pd.DataFrame({"a": [1, 2]})))),
            "scenarios",
        ),
        (lambda: uq.sobol_indices(len), "must be a Response"),
    ],
)
def test_wrong_input_is_named(make, message):
    with pytest.raises(uq.InputError, match=message):
        make()


def test_runs_in_which_parameters_move_together():
    z = standard_normals(1).sample(100)["z0"]
    with pytest.warns(uq.UqDesignWarning, match="move together"):
        uq.PolynomialChaos.from_runs(
            pd.DataFrame({"z0": z, "z1": z, "y": 4 * z}), standard_normals(2), "y"
        )


def test_indices_that_rest_on_a_few_samples():
    with pytest.warns(uq.UqDesignWarning, match="not reliable"):
        uq.sobol_indices(uq.Response(lambda z: z["z0"] > 2.6, standard_normals(2)), 256)


def test_importing_loads_no_library_that_only_a_fit_needs():
    script = "import sys, uqdesign.surrogates; assert not {'sklearn', 'SALib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
