import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats

import uqdesign as uq
from uqdesign.statistics import (
    mean_interval,
    moments,
    proportion_interval,
    tail_terms,
    variance_interval,
)


@given(st.floats(-1.5, 1.5), st.floats(-3, 3))
def test_gram_charlier_cdf_is_the_integral_of_its_pdf(skewness, u):
    series = uq.GramCharlier(5, 2, skewness)
    integral = integrate.quad(series.pdf, -25, 5 + 2 * u)[0]
    assert series.cdf(5 + 2 * u) == pytest.approx(np.clip(integral, 0, 1), abs=1e-9)


@pytest.mark.parametrize("skewness", [-3.5, -0.64, 0, 0.2, 2])
def test_negative_mass_matches_quadrature(skewness):
    series, x = uq.GramCharlier(0, 1, skewness), np.linspace(-12, 12, 200_001)
    assert series.negative_mass == pytest.approx(
        np.trapezoid(np.maximum(-series.pdf(x), 0), x), abs=1e-7
    )


def test_a_constant_is_a_point_mass():
    assert moments(np.full(7, 0.1), np.full(7, 1 / 7))[1:] == (0, 0)
    assert list(uq.GramCharlier(3, 0, 0).cdf([2.9, 3.1])) == [0, 1]


def test_weights_count_like_repeats():
    repeated = np.array([1.0, 1, 1, 2, 7])
    expected = repeated.mean(), repeated.std(), stats.skew(repeated)
    assert moments(np.array([1.0, 2, 7]), np.array([0.6, 0.2, 0.2])) == pytest.approx(expected)


def test_tail_mean_splits_an_atom():
    values, weights = np.array([1.0, 2, 10]), np.array([0.5, 0.4, 0.1])
    assert weights @ tail_terms(values, 0.8, True, weights) == pytest.approx(6)
    assert weights @ tail_terms(values, 0.6, False, weights) == pytest.approx(7 / 6)


@pytest.mark.parametrize("hits", [0, 1, 37, 1000])
def test_proportion_interval_is_the_exact_one(hits):
    found, exact = proportion_interval(hits, 1000), stats.binomtest(hits, 1000).proportion_ci()
    assert (found.low, found.high) == pytest.approx((exact.low, exact.high), abs=1e-10)
    assert found.high > found.low


@pytest.mark.parametrize(("interval", "truth"), [(mean_interval, 4), (variance_interval, 4)])
def test_intervals_cover_on_skewed_samples(interval, truth):
    samples = np.random.default_rng(0).gamma(4, size=(1000, 2000))
    covered = np.mean([(e := interval(row)).low <= truth <= e.high for row in samples])
    assert 0.93 <= covered <= 0.97
