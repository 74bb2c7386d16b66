"""Gaussian process regression."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from uqdesign.support import Array
from uqdesign.surrogates._surrogate import Surrogate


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
        features = self._features(self.inputs.rows_of(self.runs))
        misses = (self.held_out - self.runs[self.column].to_numpy()) / (self._spread or 1.0)
        scores = [misses[out] / _with_std(refit, features[out])[1] for out, refit in self._refits]
        return max(float(np.sqrt(np.mean(np.concatenate(scores) ** 2))), 1.0)

    @cached_property
    def _standardisation(self) -> tuple[Array, Array]:
        rows = self.inputs.rows_of(self.runs)
        return rows.mean(axis=0), np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.inf)

    def _features(self, rows: Array) -> Array:
        centre, spread = self._standardisation
        return (rows - centre) / spread

    def _train(self, features: Array, values: Array, whole: Any) -> Any:
        lengths = np.full(features.shape[1], np.sqrt(features.shape[1])), (1e-2, 1e4)
        shapes = [RBF(*lengths), Matern(*lengths, nu=2.5)]
        kernels = [
            ConstantKernel(1, (1e-4, 1e6)) * s + WhiteKernel(1e-3, (1e-8, 10)) for s in shapes
        ]
        # A refit keeps the kernel's kind, but finds its own length scales and noise from scratch.
        if whole is not None:
            kernels = [kernels[isinstance(whole.kernel.k1.k2, Matern)]]
        # A length scale on its bound only means that its parameter does not matter.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fits = [GaussianProcessRegressor(kernel).fit(features, values) for kernel in kernels]
        return max(fits, key=lambda fit: fit.log_marginal_likelihood_value_)


def _with_std(model: Any, features: Array) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
        mean, std = model.predict(features, return_std=True)
    return np.array([mean, np.maximum(std, 1e-4)])
