import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import uqdesign as uq
from uqdesign.uncertainty._chaospy import load_chaospy

SIGMA = np.sqrt(np.log(1.01))
TWINS = [
    (uq.Normal(3, 2), stats.norm(3, 2)),
    (uq.LogNormal(5, 0.5), stats.lognorm(SIGMA, scale=5 / np.sqrt(1.01))),
    (uq.Uniform(-1, 4), stats.uniform(-1, 5)),
    (uq.Triangular(999, 1000, 1002), stats.triang(1 / 3, 999, 3)),
    (uq.Triangular(0, 0, 2), stats.triang(0, 0, 2)),
    (uq.Triangular(0, 2, 2), stats.triang(1, 0, 2)),
]


@pytest.mark.parametrize(("ours", "theirs"), TWINS)
def test_named_marginals_match_scipy(ours, theirs):
    scores = np.linspace(-4, 4, 17)
    assert (ours.mean, ours.std) == pytest.approx((theirs.mean(), theirs.std()))
    assert ours.from_scores(scores) == pytest.approx(theirs.ppf(stats.norm.cdf(scores)))
    assert ours.to_scores(ours.from_scores(scores)) == pytest.approx(scores, abs=1e-6)


def test_every_library_gives_the_same_samples():
    kinds = [
        stats.gamma(3, scale=2),
        load_chaospy().Gamma(3, 2),
        stats.make_distribution(stats.gamma)(a=3) * 2,
    ]
    inputs = [uq.Uncertainty({"p": kind}) for kind in kinds]
    for other in inputs[1:]:
        assert other.sample(50).to_numpy() == pytest.approx(inputs[0].sample(50).to_numpy())
        assert (other.mean["p"], other.std["p"]) == pytest.approx((6, 12**0.5))


def test_correlation_is_that_of_the_copula():
    inputs = uq.Uncertainty(
        {"a": uq.Uniform(0, 1), "b": stats.expon(), "c": uq.Normal(0, 1)}, {("a", "b"): 0.7}
    )
    ranks = inputs.sample(50_000).corr("spearman")
    assert ranks.loc["a", "b"] == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=0.01)
    assert ranks.loc["a", "c"] == pytest.approx(0, abs=0.015)


def test_points_do_not_depend_on_the_order_of_parameters():
    marginals = {"a": uq.Normal(0, 1), "b": uq.Normal(5, 300), "c": uq.Normal(1, 0.1)}
    pairs = {("a", "b"): 0.6, ("b", "c"): -0.3}
    found = [
        uq.SC51().points(uq.Uncertainty(order, pairs)).values[list(marginals)].round(9)
        for order in (marginals, dict(reversed(marginals.items())))
    ]
    assert set(found[0].itertuples(index=False)) == set(found[1].itertuples(index=False))


def test_perfect_correlation_and_matrices_are_accepted():
    inputs = uq.Uncertainty({"a": uq.Normal(0, 1), "b": uq.Normal(0, 2)}, [[1, -1], [-1, 1]])
    samples = inputs.sample(10)
    assert samples["b"].to_numpy() == pytest.approx(-2 * samples["a"].to_numpy())


THREE = dict.fromkeys("abc", uq.Normal(0, 1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uq.Normal(0, -1), "standard deviation .* must be positive, not -1"),
        (lambda: uq.Normal(np.nan, 1), "mean of a Normal must be a finite number"),
        (lambda: uq.LogNormal(-1, 1), "mean of a LogNormal must be positive"),
        (lambda: uq.Uniform(2, 1), "low < high"),
        (lambda: uq.Triangular(0, 3, 2), "mode of a Triangular"),
        (lambda: uq.Uncertainty({}), "at least one"),
        (lambda: uq.Uncertainty({"p": 3.0}), "distribution of 'p' is 3.0"),
        (lambda: uq.Uncertainty({"p": stats.norm(0, -1)}), "'p' is not valid"),
        (lambda: uq.Uncertainty({"p": stats.gamma}), "'p' is not valid"),
        (lambda: uq.Uncertainty({"p": load_chaospy().Normal(0, -1)}), "'p' is not valid"),
        (lambda: uq.Uncertainty({"p": load_chaospy().Iid(load_chaospy().Normal(), 2)}), "multiv"),
        (lambda: uq.Uncertainty(THREE, {("a", "B"): 0.5}), "Did you mean 'b'"),
        (lambda: uq.Uncertainty(THREE, {("a", "b"): 1.5}), "from -1 to 1"),
        (lambda: uq.Uncertainty(THREE, {("a", "b"): 0.5, ("b", "a"): 0.4}), "both 0.5 and 0.4"),
        (lambda: uq.Uncertainty(THREE, {("a", "b"): 0.9, ("b", "c"): 0.9}), "impossible together"),
        (lambda: uq.Uncertainty(THREE, np.eye(2)), "3 by 3"),
    ],
)
def test_wrong_input_is_named(make, message):
    with pytest.raises(uq.InputError, match=message):
        make()


def test_global_state_is_left_alone():
    script = """
import logging, random, numpy as np, uqdesign as uq
from uqdesign.examples import reactor
state = lambda: (random.getstate(), np.random.get_state()[1].tobytes(), np.random.get_state()[2],
                 logging.getLogger().level, list(logging.getLogger().handlers))
before = state()
uq.validate(uq.solve(reactor.problem, uq.ProductGauss(2)), samples=100)
uq.LatinHypercube(10).points(reactor.inputs)
assert state() == before
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
