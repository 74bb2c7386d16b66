import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import model_with, standard_normals, tracking
from scipy import stats

import uqdesign as uq
from uqdesign.uncertainty._chaospy import load_chaospy


def worst_error(rule, n, degree):
    """Over all monomials of exactly this degree in n standard normals."""
    points = rule.points(standard_normals(n))
    values, errors = points.values.to_numpy(), []
    for factors in itertools.combinations_with_replacement(range(n), degree):
        powers = np.bincount(np.array(factors, dtype=int), minlength=n)
        exact = math.prod(0 if p % 2 else math.prod(range(1, p, 2)) for p in powers)
        errors.append(abs(points.weights @ values[:, factors].prod(axis=1) - exact))
    return max(errors)


@pytest.mark.parametrize(
    ("rule", "n", "degree"),
    [
        *((uq.SC51(), n, 5) for n in (1, 2, 3, 5, 7)),
        *((uq.ThinnedSC51(), n, 5) for n in (2, 4, 6, 9)),
        *((uq.Stroud7(), n, 7) for n in (2, 3, 5)),
        (uq.SparseGauss(1), 4, 3),
        (uq.SparseGauss(3), 3, 7),
        (uq.ProductGauss(2), 3, 3),
        (uq.ProductGauss(4), 2, 7),
        (uq.Nominal(), 3, 1),
    ],
)
def test_degree_is_exactly_as_stated(rule, n, degree):
    assert max(worst_error(rule, n, d) for d in range(degree + 1)) < 1e-11
    assert worst_error(rule, n, degree + 1) > 0.1


@pytest.mark.parametrize(
    ("n", "size"), [(6, 44), (9, 146), (12, 280), (18, 548), (22, 1068), (30, 2108)]
)
def test_thinned_sc51_stays_small_positive_and_exact(n, size):
    points = uq.ThinnedSC51().points(standard_normals(n))
    assert len(points) == size and points.weights.min() > 0
    projected = points.values.to_numpy() @ np.random.default_rng(n).normal(size=n)
    projected /= np.sqrt(points.weights @ projected**2)
    assert points.weights @ (1 + projected) ** 5 == pytest.approx(26, abs=1e-10)


def test_sparse_gauss_is_chaospys_grid_with_repeats_merged():
    chaospy = load_chaospy()
    joint = chaospy.J(chaospy.Normal(), chaospy.Uniform(-1, 1))
    nodes, weights = chaospy.generate_quadrature(4, joint, rule="gaussian", sparse=True)
    points = uq.SparseGauss(4).points(
        uq.Uncertainty({"a": uq.Normal(0, 1), "b": uq.Uniform(-1, 1)})
    )
    assert not points.values.round(8).duplicated().any()
    assert points.weights @ np.exp(points.values.prod(axis=1)) == pytest.approx(
        weights @ np.exp(nodes.prod(axis=0))
    )


@pytest.mark.parametrize("rule", [uq.SparseGauss(2), uq.Stroud7()])
def test_negative_weights_propagate_but_do_not_optimise(rule):
    m, inputs = model_with(**{f"z{i}": 0 for i in range(9)}), standard_normals(9)
    m.cost = pyo.Objective(expr=sum(m.component(name) for name in inputs.names))
    response = uq.Response(lambda z: z.sum(axis=1) ** 2, inputs)
    found = uq.propagate(response, rule)
    assert (found.mean, found.std) == pytest.approx((9, 162**0.5))
    with pytest.raises(uq.InputError, match="negative weights"):
        uq.solve(uq.Problem(m, inputs), rule)


def test_sc51_has_the_papers_42_points():
    assert len(uq.SC51().points(standard_normals(5))) == 42


@pytest.mark.parametrize(
    ("marginal", "exact"),
    [
        (uq.Uniform(10, 11), stats.uniform(10, 1)),
        (uq.Triangular(999, 1000, 1002), stats.triang(1 / 3, 999, 3)),
        (stats.weibull_min(0.8), stats.weibull_min(0.8)),
        (uq.LogNormal(np.exp(0.125), np.sqrt(np.exp(0.5) - np.exp(0.25))), stats.lognorm(0.5)),
    ],
)
def test_gauss_gives_each_marginal_its_own_nodes(marginal, exact):
    points = uq.ProductGauss(7).points(uq.Uncertainty({"p": marginal}))
    u = (points.values["p"].to_numpy() - exact.mean()) / exact.std()
    found = [points.weights @ u**k for k in (1, 2, 3, 4)]
    assert found == pytest.approx([0, 1, exact.stats("s"), 3 + exact.stats("k")], abs=1e-6)
    assert points.values["p"].between(*exact.support()).all()


@pytest.mark.parametrize("rule", [uq.SC51(), uq.ProductGauss(2)])
def test_cubatures_reproduce_a_covariance(rule):
    marginals = {"a": uq.Normal(1, 2), "b": uq.Normal(300, 4), "c": uq.Normal(0, 1)}
    points = rule.points(uq.Uncertainty(marginals, {("a", "b"): 0.7}))
    found = np.cov(points.values.T, aweights=points.weights, bias=True)
    assert found == pytest.approx(np.array([[4, 5.6, 0], [5.6, 16, 0], [0, 0, 1]]), abs=1e-10)


@pytest.mark.parametrize(
    ("make", "order"),
    [
        (uq.MonteCarlo, 0.4),
        (uq.LatinHypercube, 0.4),
        (uq.Sobol, 0.7),
        (lambda n, k: uq.Hammersley(n - k * n // 64), 0.7),
    ],
)
def test_sampling_rules_converge_on_correlated_lognormals(make, order):
    inputs = uq.Uncertainty(dict.fromkeys("ab", uq.LogNormal(1, 0.3)), {("a", "b"): 0.5})

    def error(n):
        points = [make(n, seed).points(inputs) for seed in range(20)]
        return np.sqrt(
            np.mean([(p.weights @ p.values.prod(axis=1) - 1.09**0.5) ** 2 for p in points])
        )

    assert error(8192) < error(32) / 256**order


def test_hammersley_columns_do_not_correlate():
    matrix = uq.Hammersley(100).points(standard_normals(20)).values.corr().to_numpy()
    assert np.abs(matrix - np.eye(20)).max() < 0.4


@pytest.mark.parametrize("make", [uq.MonteCarlo, uq.LatinHypercube, uq.Sobol])
def test_a_seed_fixes_the_points(make):
    a, b, c = (make(9, seed=seed).points(standard_normals(2)).values for seed in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)


def test_validation_never_reuses_the_rules_points():
    inputs = standard_normals(1)
    assert not set(uq.MonteCarlo(50, seed=0).points(inputs).values["z0"]) & set(
        inputs.sample(50)["z0"]
    )


def test_a_cubature_warns_when_it_misses_a_variance():
    uniforms = uq.Uncertainty(dict.fromkeys("abcde", uq.Uniform(0, 1)))
    with pytest.warns(uq.UqDesignWarning, match=r"misses the variance of '\w' by -1[45]\.\d%"):
        uq.SC51().points(uniforms)


def test_a_rule_of_ones_own_is_one_small_class():
    class TwoPoint(uq.Rule):
        def nodes(self, dimension):
            axes = np.sqrt(dimension) * np.eye(dimension)
            return np.vstack([axes, -axes]), np.full(2 * dimension, 0.5 / dimension)

    solution = uq.solve(tracking([uq.MaxStd("x", 1)]), TwoPoint())
    assert solution.objective == pytest.approx(1)
    assert "TwoPoint()" in str(solution)


class Unnormalised(uq.Rule):
    def nodes(self, dimension):
        return np.zeros((2, dimension)), np.ones(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uq.Sobol(0), "whole number of at least 1"),
        (lambda: uq.ProductGauss(2.5), "points_per_axis"),
        (lambda: uq.solve(tracking([]), uq.SC51), r"such as SC51\(\)"),
        (lambda: uq.solve(tracking([]), Unnormalised()), "summing to 2"),
        (lambda: uq.ProductGauss(5).points(standard_normals(20)), "95,367,431,640,625 .* Sobol"),
        (lambda: uq.MonteCarlo(10**10).points(standard_normals(2)), "past the limit"),
        (lambda: uq.solve(tracking([]), uq.Sobol(2**20)), "past the limit of 200,000"),
        (lambda: uq.SC51().points(uq.Uncertainty({"n": stats.poisson(3)})), "discrete .* 'n'"),
        (lambda: uq.ProductGauss(3).points(uq.Uncertainty({"p": stats.cauchy()})), "no finite var"),
    ],
)
def test_wrong_input_is_named(make, message):
    with pytest.raises(uq.InputError, match=message):
        make()
