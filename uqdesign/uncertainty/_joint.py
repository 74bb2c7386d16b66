"""Marginals joined by a Gaussian copula."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, Block, held_warnings, instance
from uqdesign.tables import Reading, TableSource, read_table
from uqdesign.uncertainty._adapters import as_marginal
from uqdesign.uncertainty._correlation import Correlation, correlation_matrix, symmetric_root
from uqdesign.uncertainty._estimates import from_estimates
from uqdesign.uncertainty._history import History
from uqdesign.uncertainty._inputs import FURTHEST_SCORE, Inputs, by_member
from uqdesign.uncertainty._marginals import Marginal


class Uncertainty(Inputs):
    """Uncertain parameters: a distribution for each name, and their correlation.

    Args:
        marginals: For each name, a `Normal`, `LogNormal`, `Uniform` or `Triangular`, or a
            distribution from scipy.stats or chaospy. An indexed parameter takes a dict: `{"need":
            {"a": Normal(5, 1)}}` stands for `need[a]`.
        correlation: A dict from pairs of names to coefficients, or a matrix. It is the correlation
            of the Gaussian copula, which for normal marginals is the usual one (Eq. A.7).

    Attributes:
        names: The parameters' names.
        fit: After `from_data`, a table of each column's family and how well it fits. Otherwise
            None.

    Examples:
        >>> import uqdesign as uq
        >>> marginals = {"flow": uq.Normal(10, 1), "k": uq.LogNormal(2, 0.4)}
        >>> inputs = uq.Uncertainty(marginals, correlation={("flow", "k"): 0.5})
        >>> inputs.sample(1000).shape
        (1000, 2)
    """

    def __init__(
        self, marginals: Mapping[str, Any], correlation: Correlation | None = None
    ) -> None:
        instance(marginals, Mapping, "marginals", "a dict from names to distributions")
        if not marginals:
            raise InputError("An Uncertainty needs at least one uncertain parameter.")
        for name in marginals:
            instance(name, str, "Each uncertain parameter's key", "its name, as a string")
        marginals = by_member(marginals, "distribution")
        self.names = tuple(marginals)
        self.fit: pd.DataFrame | None = None
        self._notes: list[str] = []
        self.fitted_to: pd.DataFrame | None = None
        self._marginals = [as_marginal(name, given) for name, given in marginals.items()]
        self.dependent, self._correlation = correlation_matrix(correlation, self.names)
        self.correlation_root = symmetric_root(self._correlation)

    @classmethod
    def from_data(
        cls,
        table_or_path: TableSource,
        *,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        header: int | str | None = "auto",
        missing: str = "error",
        fault_codes: Sequence[float] = (),
    ) -> "Uncertainty":
        """Fit a distribution to each column of observations, and their correlation.

        A validation on such inputs also says how far the data can be trusted.

        Args:
            table_or_path: A DataFrame, or the path of a CSV, TSV or xlsx file.
            columns: The columns to take, or a dict from their headings to parameter names. By
                default, all but those that hold names or times.
            sheet: The worksheet to read, if several hold numbers.
            decimal: The decimal mark, "." or ",", if the file leaves it in doubt.
            encoding: The file's encoding, if it is not Unicode or Windows-1252.
            header: The number of the header's row, from 1. With None, the columns are called
                "column 1", "column 2" and so on.
            missing: "drop" leaves out the rows that have a gap, which is otherwise an error.
            fault_codes: Numbers that stand for a gap, such as -9999.

        Returns:
            An `Uncertainty`, whose `fit` says how well each column was fitted.

        Examples:
            >>> import uqdesign as uq
            >>> import numpy as np, pandas as pd
            >>> rows = pd.DataFrame({"k": np.random.default_rng(0).lognormal(0.7, 0.5, 200)})
            >>> uq.Uncertainty.from_data(rows).fit.at["k", "family"]
            'lognormal'
        """
        from uqdesign.uncertainty._dependence import evident_correlation
        from uqdesign.uncertainty._fitting import fit_marginals

        reading = Reading(sheet, decimal, encoding, header, missing, fault_codes)
        table = read_table(table_or_path, columns, reading)
        marginals, summary = fit_marginals(table.values)
        correlation, notes = evident_correlation(table.values)
        fitted = cls(marginals, correlation)
        return fitted._with_its_data(table.values, summary, notes + table.notes)

    @classmethod
    def from_covariance(
        cls, mean: Mapping[str, float] | pd.Series, covariance: Any, *, dof: float | None = None
    ) -> "Uncertainty":
        """Parameters that were estimated, as by parmest or `scipy.optimize.curve_fit`.

        Args:
            mean: The estimates, by name.
            covariance: A DataFrame with those names, or a matrix in their order.
            dof: The number of measurements less the number of parameters, if the noise was
                estimated from the residuals. Each parameter is then a Student t about its estimate,
                scaled by its standard error. Otherwise they are jointly normal.

        Returns:
            An `Uncertainty` of those parameters.

        Examples:
            >>> import uqdesign as uq
            >>> inputs = uq.Uncertainty.from_covariance({"a": 1.0, "b": 2.0}, [[4, -1], [-1, 1]])
            >>> print(inputs.correlation.at["a", "b"])
            -0.5
        """
        return cls(*from_estimates(mean, covariance, dof))

    def _with_its_data(self, data: pd.DataFrame, summary: pd.DataFrame, notes: list[str]) -> Self:
        self.fit, self.fitted_to, self._notes = summary, data, notes
        varying = list(data.columns[np.ptp(data, axis=0) > 0])
        if varying:
            among = self.correlation.loc[varying, varying]
            self.histories = (History(data[varying], self.marginals, among),)
        return self

    @property
    def marginals(self) -> dict[str, Marginal]:
        """The distribution of each parameter."""
        return dict(zip(self.names, self._marginals, strict=True))

    @property
    def correlation(self) -> pd.DataFrame:
        """The full correlation matrix."""
        full = np.eye(len(self.names))
        full[np.ix_(self.dependent, self.dependent)] = self._correlation
        return pd.DataFrame(full, index=self.names, columns=self.names)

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

        # Each independent parameter has a label of its own, above those of the correlated sets.
        labels = np.arange(len(self.names)) + len(self.names)
        labels[self.dependent] = connected_components(self._correlation != 0, directed=False)[1]
        groups: dict[int, list[int]] = {}
        for position, label in enumerate(labels.tolist()):
            groups.setdefault(label, []).append(position)
        return list(groups.values())

    @classmethod
    def joined(cls, parts: "Sequence[Uncertainty]") -> "Uncertainty":
        """Parts that are independent of one another, as one."""
        if len(parts) == 1:
            return parts[0]
        marginals = {name: each for part in parts for name, each in part.marginals.items()}
        joined = cls(marginals, pd.concat([part._among_dependent for part in parts]).fillna(0.0))
        joined.histories = tuple(history for part in parts for history in part.histories)
        return joined

    def _reordered(self, names: list[str]) -> Self:
        marginals = self.marginals
        reordered = type(self)({name: marginals[name] for name in names}, self._among_dependent)
        reordered.histories = self.histories
        return reordered

    @property
    def _among_dependent(self) -> pd.DataFrame:
        names = [self.names[k] for k in self.dependent]
        return pd.DataFrame(self._correlation, index=names, columns=names)

    def ranges(self) -> list[tuple[float, float]]:
        furthest = np.array([-FURTHEST_SCORE, FURTHEST_SCORE])
        ends = [marginal.from_scores(furthest) for marginal in self._marginals]
        return [(float(low), float(high)) for low, high in ends]

    def summary_blocks(self) -> list[Block]:
        descriptions = [re.sub(r"\d+\.\d{7,}", _rounded, repr(m)) for m in self._marginals]
        table = pd.DataFrame({"distribution": descriptions, "mean": self.mean, "std": self.std})
        blocks: list[Block] = ["Uncertain parameters", table.rename_axis("parameter")]
        if self.fit is not None:
            blocks = ["Uncertain parameters, fitted to data", self.fit]
        if len(self.dependent):
            blocks.append(self._among_dependent.round(3).rename_axis("correlation"))
        return [*blocks, *self._notes]


def as_first_fitted(inputs: Inputs) -> Uncertainty | None:
    """Return the first release's fit to the same data, or None if the inputs were not fitted.

    Solutions that were saved by that release were solved for this fit.
    """
    from uqdesign.uncertainty._dependence import rank_scores
    from uqdesign.uncertainty._fitting import fit_marginals

    data = inputs.fitted_to if isinstance(inputs, Uncertainty) else None
    if data is None:
        return None
    with held_warnings():
        marginals, summary = fit_marginals(data, keep_spread=False)
    fitted = Uncertainty(marginals, rank_scores(data).corr())
    note = "This is an earlier release's fit, which the saved solution was solved for."
    return fitted._with_its_data(data, summary, [note])


def _rounded(number: re.Match[str]) -> str:
    return f"{float(number[0]):.7g}"
