"""Parameters as an estimation gives them: their best values, and a covariance matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import instance, listing, number, positive
from uqdesign.uncertainty._marginals import Constant, Normal

# Of a correlation: a matrix that was inverted numerically misses symmetry by no more than this.
_ASYMMETRY = 1e-4
# With no more degrees of freedom, a Student t has no variance.
_TOO_FEW = 2


def from_estimates(mean: Any, covariance: Any, dof: Any) -> tuple[dict[str, Any], pd.DataFrame]:
    """The marginals and their correlation."""
    from scipy import stats

    instance(mean, (Mapping, pd.Series), "mean", "a dict or a Series, from names to estimates")
    means = {name: number(value, f"The estimate of {name!r}") for name, value in mean.items()}
    if dof is not None and positive(dof, "dof") <= _TOO_FEW:
        raise InputError(
            f"dof is {dof:g}, but with {_TOO_FEW} or fewer the parameters have no finite spread. "
            "It is the number of measurements less the number of parameters."
        )
    matrix = _in_order(covariance, list(means))
    negative = [
        name for name, variance in zip(means, matrix.diagonal(), strict=True) if variance < 0
    ]
    if negative:
        raise InputError(
            f"The covariance gives {listing(negative)} a negative variance. The estimation has "
            "probably not converged, or the data cannot tell its parameters apart."
        )
    errors = np.sqrt(matrix.diagonal())
    scaled = matrix / np.outer(errors + (errors == 0), errors + (errors == 0))
    if not np.allclose(scaled, scaled.T, rtol=0, atol=_ASYMMETRY):
        raise InputError("The covariance matrix is not symmetric.")
    correlation = (scaled + scaled.T) / 2
    np.fill_diagonal(correlation, 1.0)
    marginals: dict[str, Any] = {}
    for (name, value), error in zip(means.items(), errors.tolist(), strict=True):
        if not error:
            marginals[name] = Constant(value)
        else:
            marginals[name] = Normal(value, error) if dof is None else stats.t(dof, value, error)
    return marginals, pd.DataFrame(correlation, list(means), list(means))


def _in_order(covariance: Any, names: list[str]) -> np.ndarray:
    if isinstance(covariance, pd.DataFrame) and not isinstance(covariance.columns, pd.RangeIndex):
        if isinstance(covariance.index, pd.RangeIndex) and len(covariance) == covariance.shape[1]:
            covariance = covariance.set_axis(covariance.columns)
        missing = [n for n in names if n not in covariance.index or n not in covariance.columns]
        if missing:
            raise InputError(
                f"The covariance has no row and column for {listing(missing)}. It has "
                f"{listing(covariance.columns)}."
            )
        covariance = covariance.loc[names, names]
    try:
        matrix = np.atleast_2d(np.array(covariance, float))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise InputError(
            f"covariance must be a DataFrame with the parameters' names, or a {len(names)} by "
            f"{len(names)} matrix in their order, and hold finite numbers only."
        )
    return matrix
