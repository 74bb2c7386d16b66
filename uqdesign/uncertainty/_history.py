"""The data that some inputs were fitted to, and how many independent rows they are worth."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from uqdesign.support import Array

if TYPE_CHECKING:
    from uqdesign.uncertainty._marginals import Marginal

# In standard errors: a smaller autocorrelation is taken for chance.
_EVIDENT = 1.645
# However alike their neighbours are, rows count as this many.
_FEWEST_ROWS = 4.0


@dataclass(frozen=True, eq=False)
class History:
    data: pd.DataFrame
    """The columns that vary."""
    marginals: Mapping[str, "Marginal"]
    correlation: pd.DataFrame

    @cached_property
    def scores(self) -> pd.DataFrame:
        from uqdesign.uncertainty._dependence import rank_scores

        return rank_scores(self.data)

    @cached_property
    def independent_rows(self) -> pd.Series:
        """For each column."""
        times = self.scores.apply(lambda column: _correlation_time(column.to_numpy()))
        return (len(self.data) / times).clip(lower=_FEWEST_ROWS)


def _correlation_time(scores: Array) -> float:
    """How many rows are worth one: as in an AR(1) process, or by Geyer's sum if that is more."""
    count, centred = len(scores), scores - scores.mean()
    spectrum = np.abs(np.fft.rfft(centred, 2 * count)) ** 2
    correlations = np.fft.irfft(spectrum)[:count] / (centred @ centred)
    if correlations[1] + 1 / count < _EVIDENT / np.sqrt(count):
        return 1.0
    # A short record understates its autocorrelation by about this much.
    lagged = min(correlations[1] + (1 + 3 * correlations[1]) / count, 1 - 1 / count)
    pairs = correlations[: count // 2 * 2].reshape(-1, 2).sum(axis=1)
    summed = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return float(max((1 + lagged) / (1 - lagged), summed))
