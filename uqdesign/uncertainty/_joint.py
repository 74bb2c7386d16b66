"""Marginals joined by a Gaussian copula."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, Block, instance
from uqdesign.tables import read_table
from uqdesign.uncertainty._adapters import as_marginal
from uqdesign.uncertainty._correlation import correlation_matrix, symmetric_root
from uqdesign.uncertainty._inputs import Inputs
from uqdesign.uncertainty._marginals import Marginal


class Uncertainty(Inputs):
    """Uncertain parameters: a distribution for each name, and their correlation.

    `correlation` maps pairs of names to coefficients, or is a matrix. It is the correlation of
    the Gaussian copula, which for normal marginals is the usual one (Eq. A.7).
    """

    def __init__(self, marginals: Mapping[str, Any], correlation: Any = None) -> None:
        instance(marginals, Mapping, "marginals", "a dict from names to distributions")
        if not marginals:
            raise InputError("An Uncertainty needs at least one uncertain parameter.")
        for name in marginals:
            instance(name, str, "Each uncertain parameter's key", "its name, as a string")
        self.names = tuple(marginals)
        self.fit: pd.DataFrame | None = None
        self._notes: list[str] = []
        self._marginals = [as_marginal(name, given) for name, given in marginals.items()]
        self._correlation = correlation_matrix(correlation, self.names)
        self.dependent = np.flatnonzero(np.count_nonzero(self._correlation, axis=0) > 1)
        self.correlation_root = symmetric_root(
            self._correlation[np.ix_(self.dependent, self.dependent)]
        )

    @classmethod
    def from_data(
        cls,
        table_or_path: Any,
        *,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Uncertainty":
        """Fit marginals and their dependence to observations, a row each. `fit` says how well.

        The table and the options are those of `Scenarios`.
        """
        from uqdesign.uncertainty._fitting import fit

        table = read_table(table_or_path, columns, sheet, decimal, encoding)
        marginals, correlation, summary = fit(table.values)
        fitted = cls(marginals, correlation)
        fitted.fit, fitted._notes = summary, table.notes
        return fitted

    @property
    def marginals(self) -> dict[str, Marginal]:
        """The distribution of each parameter."""
        return dict(zip(self.names, self._marginals, strict=True))

    @property
    def correlation(self) -> pd.DataFrame:
        """The full correlation matrix."""
        return pd.DataFrame(self._correlation.copy(), index=self.names, columns=self.names)

    @property
    def mean(self) -> pd.Series:
        return pd.Series([m.mean for m in self._marginals], index=self.names, dtype=float)

    @property
    def std(self) -> pd.Series:
        return pd.Series([m.std for m in self._marginals], index=self.names, dtype=float)

    @property
    def dimension(self) -> int:
        return len(self.names)

    def from_scores(self, scores: Array) -> Array:
        columns = np.array(scores.T, dtype=float, order="C")
        columns[self.dependent] = self.correlation_root @ columns[self.dependent]
        for column, marginal in zip(columns, self._marginals, strict=True):
            column[:] = marginal.from_scores(column)
        return columns.T

    def groups(self) -> list[list[int]]:
        """The parameters' positions, in sets that are independent of one another."""
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(self._correlation != 0, directed=False)[1]
        return [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels)]

    def ranges(self) -> list[tuple[float, float]]:
        ends = [marginal.from_scores(np.array([-8.0, 8.0])) for marginal in self._marginals]
        return [(float(low), float(high)) for low, high in ends]

    def _summary(self) -> list[Block]:
        table = pd.DataFrame(
            {
                "distribution": [
                    re.sub(r"\d+\.\d{7,}", _rounded, repr(m)) for m in self._marginals
                ],
                "mean": self.mean,
                "std": self.std,
            }
        )
        blocks: list[Block] = ["Uncertain parameters", table.rename_axis("parameter")]
        if self.fit is not None:
            blocks = ["Uncertain parameters, fitted to data", self.fit]
        if len(self.dependent):
            dependent = self.correlation.iloc[self.dependent, self.dependent]
            blocks.append(dependent.round(3).rename_axis("correlation"))
        return [*blocks, *self._notes]


def _rounded(number: re.Match[str]) -> str:
    return f"{float(number[0]):.7g}"
