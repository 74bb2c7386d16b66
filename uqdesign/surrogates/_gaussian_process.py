"""Gaussian process regression."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from uqdesign.support import Array
from uqdesign.surrogates._surrogate import Surrogate

if TYPE_CHECKING:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import Kernel


class _Start(NamedTuple):
    """Where a search for the most likely kernel starts."""

    length: float
    """The length scale, over the square root of the dimension."""
    noise: float
    """The noise's share of the variance."""


# The first start also finds short waves, which the second takes for noise. The second still sees a
# slope where the runs lie far apart.
_STARTS = (_Start(length=0.3, noise=1e-3), _Start(length=1.0, noise=0.1))
# In standard deviations: from finer than runs can resolve, to so long that a parameter is ignored.
_LENGTH_BOUNDS = (1e-2, 1e4)
# The kernel's variance, over the output's. A nearly linear response needs a very large one.
_VARIANCE_BOUNDS = (1e-4, 1e6)
# Log likelihoods this close belong to one peak, or to two that are as good.
_SAME_PEAK = 0.1
# The search stops at this relative gain in log likelihood. Finer gains are mostly round-off.
_LEAST_GAIN = 1e-6
# This share of the variance is always noise, which keeps the kernel's matrix invertible.
_LEAST_NOISE = 1e-8
# The noise may exceed the whole variance, so that a fit to pure noise does not end on its bound.
_MOST_NOISE = 10


class GaussianProcess(Surrogate):
    """A Gaussian process with a length scale for each parameter, and a term for noise.

    Its kernel is the squared exponential or Matérn's 5/2, whichever makes the runs more likely.
    """

    _folds = 5
    _most_runs = 2_000
    kind = "Gaussian process"

    def predict(self, samples: pd.DataFrame) -> pd.DataFrame:
        """The predictive `mean` and `std` at each row.

        Where cross-validation finds the process too sure of itself, `std` is widened to match.
        """
        parts = [_with_std(self._model, batch) for batch in self._batches(samples)]
        mean, std = self._spread * np.concatenate(parts, axis=1)
        return pd.DataFrame(
            {"mean": self._mean + mean, "std": self._widening * std}, index=samples.index
        )

    @cached_property
    def _widening(self) -> float:
        """The factor on `std`: the root-mean-square standardised error of the folds, or one."""
        features = self._features(self.inputs.rows_of(self.runs))
        misses = (self.held_out - self.runs[self.column].to_numpy()) / (self._spread or 1.0)
        scores = []
        for left_out, refit in self._refits:
            _, std = _with_std(refit, features[left_out])
            scores.append(misses[left_out] / std)
        return max(float(np.sqrt(np.mean(np.concatenate(scores) ** 2))), 1.0)

    @cached_property
    def _standardisation(self) -> tuple[Array, Array]:
        rows = self.inputs.rows_of(self.runs)
        # An infinite spread turns a constant column into zeros.
        spread = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.inf)
        return rows.mean(axis=0), spread

    def _features(self, rows: Array) -> Array:
        centre, spread = self._standardisation
        return (rows - centre) / spread

    def _train(
        self, features: Array, values: Array, whole: "GaussianProcessRegressor | None"
    ) -> "GaussianProcessRegressor":
        """Return the process with the greatest marginal likelihood, from several starts."""
        kernels = list(_starting_kernels(features.shape[1]))
        enough = np.inf
        # A refit keeps the kernel's kind, but finds its own length scales and noise from scratch.
        # It tries another start only if the whole fit's values show that there is a higher peak.
        if whole is not None:
            kernels = [k for k in kernels if _kind(k) is _kind(whole.kernel)]
            enough = _likelihood(_process(whole.kernel, features, values)) - _SAME_PEAK
        fits = []
        for kernel in kernels:
            fits.append(_most_likely(kernel, features, values))
            if _likelihood(fits[-1]) >= enough:
                break
        return max(fits, key=_likelihood)


def _starting_kernels(dimension: int) -> Iterator["Kernel"]:
    """Yield a kernel of each kind for each start. Each is variance * shape + noise."""
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

    for start in _STARTS:
        lengths = np.full(dimension, start.length * np.sqrt(dimension))
        for shape in (RBF(lengths, _LENGTH_BOUNDS), Matern(lengths, _LENGTH_BOUNDS, nu=2.5)):
            variance = ConstantKernel(1, _VARIANCE_BOUNDS)
            noise = WhiteKernel(start.noise, (_LEAST_NOISE, _MOST_NOISE))
            yield variance * shape + noise


def _kind(kernel: "Kernel") -> type:
    """Return the class of the shape in variance * shape + noise."""
    return type(kernel.k1.k2)


def _process(kernel: "Kernel", features: Array, values: Array) -> "GaussianProcessRegressor":
    """Return the process conditioned on the runs, with this kernel as it is."""
    from sklearn.gaussian_process import GaussianProcessRegressor

    return GaussianProcessRegressor(kernel, optimizer=None).fit(features, values)


def _likelihood(process: "GaussianProcessRegressor") -> float:
    return float(process.log_marginal_likelihood_value_)


def _most_likely(kernel: "Kernel", features: Array, values: Array) -> "GaussianProcessRegressor":
    """The process at the peak of the likelihood that lies uphill from this kernel."""
    process = _process(kernel, features, values)
    # L-BFGS-B's first step is the whole gradient. That can leap to the shortest length scales,
    # where all is noise and no slope leads back. In these units it is at most one e-fold.
    slope = process.log_marginal_likelihood(kernel.theta, eval_gradient=True)[1]
    unit = max(float(np.linalg.norm(slope)), 1.0) ** -0.5

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient = process.log_marginal_likelihood(
            unit * point, eval_gradient=True, clone_kernel=False
        )
        return -value, -unit * gradient

    peak = minimize(
        loss,
        kernel.theta / unit,
        method="L-BFGS-B",
        jac=True,
        bounds=kernel.bounds / unit,
        options={"ftol": _LEAST_GAIN},
    )
    return _process(kernel.clone_with_theta(unit * peak.x), features, values)


def _with_std(model: "GaussianProcessRegressor", features: Array) -> Array:
    """Return two rows: the predictive mean at each point, and its standard deviation."""
    # `predict(return_std=True)` warns where round-off takes a variance below zero.
    cross = model.kernel_(features, model.X_train_)
    explained = (solve_triangular(model.L_, cross.T, lower=True) ** 2).sum(axis=0)
    variance = np.maximum(model.kernel_.diag(features) - explained, _LEAST_NOISE)
    return np.array([cross @ model.alpha_, np.sqrt(variance)])
