"""The Gaussian process under `GaussianProcess`, and under the design through a simulator.

scikit-learn's builds an array of runs × runs × inputs for each slope of the likelihood, and has no
slopes of the mean. A design refits thousands of times, and needs those (docs/performance.md).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from uqdesign.support import Array

# In the features' units: from finer than runs can resolve, to so long that an input is ignored.
_LENGTHS = (5e-2, 1e3)
# Of the kernel's variance. The least keeps its matrix invertible.
_NOISE = (1e-11, 1e4)
_NOISE_GROWTH = (1e-11, 3.0)
# The variance of the logarithm of a length, under the prior.
_PRIOR_VARIANCE = 4.0
# The search stops at this relative gain in likelihood.
_LEAST_GAIN = 1e-6
# What the search is told where round-off makes the matrix singular.
_SINGULAR = 1e9


class Kernel(NamedTuple):
    """A squared exponential or, if it `is_rough`, Matérn's 5/2."""

    lengths: Array
    noise: float
    """As a share of the kernel's variance."""
    noise_growth: float = _NOISE_GROWTH[0]
    """The further noise for each unit of a run's `leeway`."""
    is_rough: bool = False


class Derivatives(NamedTuple):
    """Of the mean at each point, in some of the features."""

    values: Array
    slopes: Array
    curvatures: Array


@dataclass(frozen=True, eq=False)
class Kriging:
    """A process of mean zero, given `targets`: a vector, or a column for each of several."""

    features: Array
    targets: Array
    kernel: Kernel
    noises: Array
    """Each run's, as a share of the kernel's variance."""

    @classmethod
    def most_likely(
        cls,
        features: Array,
        targets: Array,
        start: Kernel,
        steps: int = 200,
        leeway: Array | None = None,
        has_prior: bool = False,
    ) -> "Kriging":
        """At the peak of the likelihood that lies uphill from a kernel, within so many steps.

        A run with more `leeway` need be fitted only more roughly. A prior keeps the lengths from
        extremes where the runs are few.
        """
        leeway = np.zeros(len(features)) if leeway is None else leeway
        likelihood = _Likelihood(features, targets, leeway, start.is_rough, has_prior)
        bounds = np.log([_LENGTHS] * features.shape[1] + [_NOISE, _NOISE_GROWTH])
        first = np.clip(np.log([*start.lengths, start.noise, start.noise_growth]), *bounds.T)
        options = {"maxfun": steps, "maxiter": steps, "ftol": _LEAST_GAIN}
        peak = minimize(
            likelihood.loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        kernel = likelihood.kernel_at(peak.x)
        return cls(features, targets, kernel, kernel.noise + kernel.noise_growth * leeway)

    @cached_property
    def variance(self) -> float:
        """The kernel's, at its most likely."""
        return float(np.vdot(self.targets, self._weights)) / self.targets.size

    @property
    def log_likelihood(self) -> float:
        """Of one column of targets, up to a constant."""
        log_determinant = -2 * np.log(self._whitening.diagonal()).sum()
        return -(len(self.features) * math.log(self.variance or 1e-300) + log_determinant) / 2

    def predict(self, features: Array) -> Array:
        return self._with_runs(features) @ self._weights

    def doubt(self, features: Array) -> Array:
        """The share of the kernel's variance that is left at each point, the noise included."""
        explained = ((self._with_runs(features) @ self._whitening.T) ** 2).sum(axis=1)
        return np.maximum(1 - explained, 0.0) + self.kernel.noise

    def left_out(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each run's target, by all the other runs."""
        precisions = (self._whitening**2).sum(axis=0)
        return self.targets - self._weights / precisions, np.sqrt(self.variance / precisions)

    def covariance(self, features: Array) -> Array:
        """Between these points, as a share of the kernel's variance."""
        scaled = features / self.kernel.lengths
        whitened = self._with_runs(features) @ self._whitening.T
        return _correlations(scaled, scaled, self.kernel.is_rough)[0] - whitened @ whitened.T

    # These need the squared exponential, which is a product over the features.

    def factor(self, features: Array, columns: slice) -> Array:
        """The correlation with each run in these columns alone, which are all that is given."""
        lengths = self.kernel.lengths[columns]
        return _correlations(features / lengths, self._scaled[:, columns], False)[0]

    def predict_pairs(self, first: Array, second: Array) -> Array:
        """For each pair of a row of one `factor` and a row of the other columns'."""
        return (first * self._weights) @ second.T

    def derivatives(self, features: Array, columns: Array) -> Derivatives:
        lengths = self.kernel.lengths[columns]
        runs, points = self._scaled[:, columns], features[:, columns] / lengths
        count = len(columns)
        squares = (runs[:, :, None] * runs[:, None, :]).reshape(len(runs), -1)
        powers = np.c_[np.ones(len(runs)), runs, squares]
        sums = self._with_runs(features) @ (self._weights[:, None] * powers)
        values, firsts = sums[:, 0], sums[:, 1 : 1 + count]
        slopes = firsts - values[:, None] * points
        curvatures = sums[:, 1 + count :].reshape(-1, count, count)
        curvatures = curvatures - firsts[:, :, None] * points[:, None, :]
        curvatures -= points[:, :, None] * slopes[:, None, :]
        curvatures -= values[:, None, None] * np.eye(count)
        return Derivatives(values, slopes / lengths, curvatures / np.outer(lengths, lengths))

    def _with_runs(self, features: Array) -> Array:
        scaled = features / self.kernel.lengths
        return _correlations(scaled, self._scaled, self.kernel.is_rough)[0]

    @cached_property
    def _scaled(self) -> Array:
        return self.features / self.kernel.lengths

    @cached_property
    def _whitening(self) -> Array:
        """The inverse of the Cholesky factor of the runs' matrix."""
        matrix = self._with_runs(self.features)
        noises = self.noises
        while (factor := _cholesky(matrix + np.diag(noises))) is None:
            noises = 10 * noises + _NOISE[0]
        return lapack.dtrtri(factor, lower=True)[0]

    @cached_property
    def _weights(self) -> Array:
        return self._whitening.T @ (self._whitening @ self.targets)


@dataclass(frozen=True)
class _Likelihood:
    """In the logarithms of the lengths and the noises. The variance is at its best throughout."""

    features: Array
    targets: Array
    leeway: Array
    is_rough: bool
    has_prior: bool

    def kernel_at(self, logs: Array) -> Kernel:
        *lengths, noise, growth = np.exp(logs).tolist()
        return Kernel(np.array(lengths), noise, growth, self.is_rough)

    def loss(self, logs: Array) -> tuple[float, Array]:
        """Its negative logarithm for each run, and the slopes of that."""
        kernel = self.kernel_at(logs)
        runs, inputs = self.features.shape
        targets = self.targets.reshape(runs, -1)
        scaled = self.features / kernel.lengths
        matrix, decay = _correlations(scaled, scaled, self.is_rough)
        factor = _cholesky(matrix + np.diag(kernel.noise + kernel.noise_growth * self.leeway))
        if factor is None:
            return _SINGULAR, np.zeros(len(logs))
        weights = lapack.dpotrs(factor, targets, lower=True)[0]
        total = np.vdot(targets, weights)
        if not total > 0:
            return _SINGULAR, np.zeros(len(logs))
        loss = runs * math.log(total) / 2 + np.log(factor.diagonal()).sum()

        # The slope in any parameter is half the sum of `influence` times the matrix's own slope.
        inverse = lapack.dpotri(factor, lower=True)[0]
        influence = inverse + np.tril(inverse, -1).T - runs / total * (weights @ weights.T)
        pairs = influence * decay
        in_lengths = pairs.sum(axis=1) @ scaled**2 - ((pairs @ scaled) * scaled).sum(axis=0)
        in_noise = kernel.noise * np.trace(influence) / 2
        in_growth = kernel.noise_growth * (influence.diagonal() @ self.leeway) / 2
        if self.has_prior:
            excess = logs[:inputs] - math.log(inputs) / 2
            loss += excess @ excess / (2 * _PRIOR_VARIANCE)
            in_lengths += excess / _PRIOR_VARIANCE
        return loss / runs, np.r_[in_lengths, in_noise, in_growth] / runs


def _correlations(first: Array, second: Array, is_rough: bool) -> tuple[Array, Array]:
    """Between two sets of points, and how fast they fall with half the squared distance."""
    halves = first @ second.T
    halves -= (first**2).sum(axis=1)[:, None] / 2
    halves -= (second**2).sum(axis=1) / 2
    if not is_rough:
        np.exp(halves, out=halves)
        return halves, halves
    reach = np.sqrt(np.maximum(-10 * halves, 0.0))
    falling = np.exp(-reach)
    return (1 + reach + reach**2 / 3) * falling, 5 / 3 * (1 + reach) * falling


def _cholesky(matrix: Array) -> Array | None:
    factor, failure = lapack.dpotrf(matrix, lower=True)
    return None if failure else factor
