import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import capacity, standard_normals

import uqdesign as uq

INPUTS = standard_normals(2)


def test_propagation_against_a_lognormal():
    response = uq.Response(lambda z: np.exp(0.3 * z["z0"] + 0.4 * z["z1"]), INPUTS)
    found, spread = uq.propagate(response, uq.ProductGauss(12)), np.expm1(0.25) ** 0.5
    exact = np.exp(0.125), np.exp(0.125) * spread, spread * (3 + spread**2)
    assert (found.mean, found.std, found.skewness) == pytest.approx(exact)


def test_a_solutions_output_is_a_response(r5):
    found = uq.propagate(r5.response("xA"), uq.SC51())
    assert [found.mean, found.std] == pytest.approx(list(r5.moments.loc["xA"])[:2], rel=1e-6)
    with pytest.raises(uq.InputError, match="Did you mean 'xA'"):
        r5.response("xa")


def test_a_negative_variance_is_not_passed_off():
    spike = uq.Response(lambda z: (z.abs().sum(axis=1) < 1e-9) * 1.0, standard_normals(6))
    with pytest.warns(uq.UqDesignWarning, match="negative variance"):
        assert np.isnan(uq.propagate(spike, uq.SparseGauss(1)).std)


@pytest.mark.parametrize("workers", [None, 2])
def test_a_function_that_raises_loses_nothing(workers):
    samples = INPUTS.sample(200)

    def fragile(z):
        if (z["z0"] == samples["z0"][137]).any():
            raise ZeroDivisionError("no flow")
        return z["z0"] ** 2

    with ThreadPoolExecutor(2) as pool, pytest.raises(uq.EvaluationError) as raised:
        uq.Response(fragile, INPUTS, "duty")(samples, executor=workers and pool)
    error = raised.value
    assert f"ZeroDivisionError: no flow at sample 137 (z0 = {samples['z0'][137]:.6g}" in str(error)
    assert error.sample.equals(samples.iloc[137]) and isinstance(error.__cause__, ZeroDivisionError)
    assert list(error.evaluations.index[:137]) == list(range(137))
    assert np.allclose(error.evaluations["duty"], error.evaluations["z0"] ** 2)


def test_an_inoperable_sample_is_an_error_and_not_a_number():
    response = uq.solve(capacity(), uq.Nominal()).response("x")
    with pytest.raises(uq.EvaluationError, match="'x' has no finite value at 32 of 64 samples"):
        uq.propagate(response, uq.Hammersley(64))


@pytest.mark.parametrize(
    "function", [lambda z: z, lambda z: 1.0, lambda z: None, lambda z: z["z0"] * 1j]
)
def test_a_function_must_return_a_number_a_row(function):
    with pytest.raises(uq.InputError, match="one real number for each row"):
        uq.propagate(uq.Response(function, INPUTS), uq.SC51())


def test_a_function_cannot_spoil_the_points():
    def doubling(z):
        z *= 2
        return z["z0"]

    found = uq.propagate(uq.Response(doubling, INPUTS), uq.SC51())
    assert found.points.values.equals(uq.SC51().points(INPUTS).values)


def test_a_reordered_series_is_put_back_in_order():
    found = uq.propagate(
        uq.Response(lambda z: z.sort_values("z1").eval("z0 + 2 * z1"), INPUTS), uq.ProductGauss(5)
    )
    assert (found.mean, found.std) == pytest.approx((0, 5**0.5))


def test_an_executor_that_has_been_shut_down():
    (pool := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(uq.InputError, match="takes no work"):
        uq.propagate(uq.Response(lambda z: z["z0"], INPUTS), uq.SC51(), executor=pool)


def test_threads_share_a_function_that_cannot_be_pickled():
    lock, seen = threading.Lock(), []

    def simulator(z):
        with lock:
            seen.extend(z["z0"])
        return z["z0"]

    with ThreadPoolExecutor(2) as pool:
        uq.propagate(uq.Response(simulator, INPUTS), uq.Sobol(100), executor=pool)
    assert len(seen) == 100
