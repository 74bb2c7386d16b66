"""Made-up limit states whose probability of failing has a closed form, or needs one quadrature.

Each is a function of a matrix with a row a sample, and fails where it is negative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

import uqdesign as uq

tail = stats.norm.sf


class Case(NamedTuple):
    margin: Callable[[Any], Any]
    marginals: list[Any]
    truth: float
    correlation: float = 0.0
    """Of the first two inputs."""

    def inputs(self) -> uq.Uncertainty:
        named = {f"x{k}": marginal for k, marginal in enumerate(self.marginals)}
        return uq.Uncertainty(named, {("x0", "x1"): self.correlation} if self.correlation else None)

    def response(self) -> uq.Response:
        return uq.Response(lambda samples: self.margin(samples.to_numpy()), self.inputs())


def normals(n: int) -> list[Any]:
    return [stats.norm()] * n


def average(function: Callable[[float], float], law: Any = stats.norm) -> float:
    ends = law.ppf(1e-25), law.isf(1e-25)
    found = integrate.quad(
        lambda x: function(x) * law.pdf(x),
        *ends,
        epsabs=0,
        points=np.linspace(*ends, 40),
        limit=500,
    )
    return float(found[0])


def plane(n: int, beta: float) -> Case:
    return Case(lambda x: beta - x.sum(axis=1) / n**0.5, normals(n), tail(beta))


def any_of(n: int, betas: list[float]) -> Case:
    truth = -np.expm1(stats.norm.logcdf(betas).sum())
    return Case(lambda x: (betas - x[:, : len(betas)]).min(axis=1), normals(n), truth)


def all_of(n: int, betas: list[float]) -> Case:
    return Case(lambda x: (betas - x[:, : len(betas)]).max(axis=1), normals(n), tail(betas).prod())


def parabola(n: int, beta: float, bend: float) -> Case:
    truth = average(lambda r: tail(beta + bend * r), stats.chi2(n - 1))
    return Case(lambda x: beta + bend * (x[:, 1:] ** 2).sum(axis=1) - x[:, 0], normals(n), truth)


def four_branches() -> Case:
    def margin(x: Any) -> Any:
        along, across = (x[:, 0] + x[:, 1]) / 2**0.5, (x[:, 0] - x[:, 1]) / 2**0.5
        return np.minimum(4.5 + 0.2 * across**2 - np.abs(along), 4.7 - np.abs(across))

    truth = average(lambda v: 2 * tail(4.5 + 0.2 * v**2) * (abs(v) < 4.7)) + 2 * tail(4.7)
    return Case(margin, normals(2), truth)


def plane_or_corner() -> Case:
    one, other = tail(5.0), tail(3.2) ** 2
    return Case(
        lambda x: np.minimum(5 - x[:, 0], 30 * (3.2 + x[:, 1:3]).max(axis=1)),
        normals(6),
        one + other - one * other,
    )


def yes_or_no(case: Case) -> Case:
    return case._replace(margin=lambda x: np.where(case.margin(x) < 0, -1.0, 1.0))


CASES = {
    "plane, 2 inputs": plane(2, 2.326),
    "plane, 10 inputs": plane(10, 6.0),
    "plane, 10 inputs, yes or no": yes_or_no(plane(10, 5.0)),
    "four branches": four_branches(),
    "four planes, 10 inputs": any_of(10, [5.5, 5.6, 5.7, 5.8]),
    "four planes, 10 inputs, yes or no": yes_or_no(any_of(10, [4.5, 4.6, 4.7, 4.8])),
    "corner of two": all_of(2, [4.0, 4.0]),
    "corner of five, 10 inputs": all_of(10, [2.1] * 5),
    "a plane or a corner, 6 inputs": plane_or_corner(),
    "convex parabola, 10 inputs": parabola(10, 3.5, 0.2),
    "concave parabola, 10 inputs": parabola(10, 6.0, -0.06),
    "saddle": Case(
        lambda x: 12 - x[:, 0] * x[:, 1],
        normals(2),
        average(lambda x: tail(12 / max(abs(x), 1e-9))),
    ),
    "outside a sphere, 10 inputs": Case(
        lambda x: 50 - (x**2).sum(axis=1), normals(10), stats.chi2(10).sf(50)
    ),
    "correlated lognormals": Case(
        lambda x: x[:, 0] * x[:, 1] - 0.1,
        [stats.lognorm(0.3), stats.lognorm(0.2)],
        tail(np.log(10) / (0.09 + 0.04 + 2 * 0.6 * 0.06) ** 0.5),
        correlation=0.6,
    ),
    "sum of 10 exponentials": Case(
        lambda x: 36 - x.sum(axis=1), [stats.expon()] * 10, stats.gamma(10).sf(36)
    ),
    "Gumbel load, Weibull strength": Case(
        lambda x: x[:, 1] - x[:, 0],
        [stats.gumbel_r(10, 1.5), stats.weibull_min(14, scale=36)],
        average(stats.gumbel_r(10, 1.5).sf, stats.weibull_min(14, scale=36)),
    ),
}

HARDER = {
    "plane, 100 inputs": plane(100, 5.0),
    "two planes, 100 inputs": any_of(100, [4.5, 4.6]),
    "corner of two, 100 inputs": all_of(100, [3.0, 3.0]),
    "concave parabola, 100 inputs": parabola(100, 6.0, -0.01),
    "plane, 100 inputs, yes or no": yes_or_no(plane(100, 4.0)),
    "a count and a normal": Case(
        lambda x: 19 - x[:, 0] - 2 * x[:, 1],
        [stats.poisson(3), stats.norm()],
        stats.poisson(3).pmf(np.arange(60)) @ tail((19 - np.arange(60)) / 2),
    ),
    "six of ten units out": Case(
        lambda x: 5.5 - x.sum(axis=1), [stats.bernoulli(0.05)] * 10, stats.binom(10, 0.05).sf(5)
    ),
}
