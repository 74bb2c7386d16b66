"""Gaussian process regression."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from uqdesign.support import Array
from uqdesign.surrogates._kriging import Kernel, Kriging
from uqdesign.surrogates._surrogate import Surrogate

# A length over the square root of the dimension, and the noise's share of the variance. The first
# start also finds short waves, which the second takes for noise. The second still sees a slope
# where the runs lie far apart.
_STARTS = ((0.3, 1e-3), (1.0, 0.1))
# Log likelihoods this close belong to one peak, or to two that are as good.
_SAME_PEAK = 0.1
# Of the output's variance: no prediction is surer than this.
_LEAST_VARIANCE = 1e-8


class GaussianProcess(Surrogate):
    """A surrogate: a Gaussian process, made by `fit` or `from_runs`.

    It has a length scale for each parameter, and a term for noise. Its kernel is the squared
    exponential or Matérn's 5/2, whichever makes the runs more likely.

    Attributes:
        error: Its error on runs that it was not fitted to, as a share of the output's standard
            deviation.
        runs: The runs that it was fitted to.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> process = uq.GaussianProcess.fit(ratio, 30)
        >>> process.error < 0.05
        True
    """

    _folds = 5
    _most_runs = 2_000
    kind = "Gaussian process"

    def predict(self, samples: pd.DataFrame) -> pd.DataFrame:
        """The predictive `mean` and `std` at each row.

        Where cross-validation finds the process too sure of itself, `std` is widened to match.

        Args:
            samples: A DataFrame with a column for each parameter.

        Returns:
            The predicted mean and standard deviation at each row.
        """
        model = self._model
        parts = [[model.predict(batch), _std(model, batch)] for batch in self._batches(samples)]
        mean, std = self._spread * np.concatenate(parts, axis=1)
        return pd.DataFrame(
            {"mean": self._mean + mean, "std": self._widening * std}, index=samples.index
        )

    @cached_property
    def _widening(self) -> float:
        """The factor on `std`: the root-mean-square standardised error of the folds, or one."""
        features = self._features(self.inputs.rows_of(self.runs))
        misses = (self.held_out - self.runs[self.column].to_numpy()) / (self._spread or 1.0)
        scores = [misses[out] / _std(refit, features[out]) for out, refit in self._refits]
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

    def _train(self, features: Array, values: Array, whole: Kriging | None) -> Kriging:
        """Return the process with the greatest marginal likelihood, from several starts."""
        kernels = list(_starting_kernels(features.shape[1]))
        enough = np.inf
        # A refit keeps the kernel's kind, but finds its own length scales and noise from scratch.
        # It tries another start only if the whole fit's values show that there is a higher peak.
        if whole is not None:
            kernels = [kernel for kernel in kernels if kernel.is_rough == whole.kernel.is_rough]
            noises = whole.noises[: len(values)]
            as_whole = replace(whole, features=features, targets=values, noises=noises)
            enough = as_whole.log_likelihood - _SAME_PEAK
        fits = []
        for kernel in kernels:
            fits.append(Kriging.most_likely(features, values, kernel))
            if fits[-1].log_likelihood >= enough:
                break
        return max(fits, key=lambda fit: fit.log_likelihood)


def _starting_kernels(dimension: int) -> Iterator[Kernel]:
    for length, noise in _STARTS:
        for is_rough in (False, True):
            lengths = np.full(dimension, length * np.sqrt(dimension))
            yield Kernel(lengths, noise, is_rough=is_rough)


def _std(model: Kriging, features: Array) -> Array:
    return np.sqrt(np.maximum(model.variance * model.doubt(features), _LEAST_VARIANCE))
