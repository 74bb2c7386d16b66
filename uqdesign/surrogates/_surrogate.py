"""What the surrogates share: where their runs come from, and an honest measure of their error."""

import itertools
import math
from concurrent.futures import Executor
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.responses import Response, check_response
from uqdesign.rules import sobol_values
from uqdesign.statistics import is_constant
from uqdesign.support import Array, Block, Stream, count, generator, progress_bar, settle_seed, warn
from uqdesign.tables import Reading, read_table
from uqdesign.uncertainty import Inputs, check_inputs

FEWEST_RUNS = 8
POOR_FIT = 0.1
_PREDICTION_BATCH = 4096
# Of the variance that independent runs give a product: with less, an interaction would not show.
_BLIND, _MOST_PAIRED = 0.01, 60


class Surrogate(Response):
    """A response fitted to runs of another.

    Attributes:
        error: The root-mean-square error over the output's standard deviation, by cross-validation:
            the whole fit, with all its choices, is repeated without the runs that it predicts.
        runs: The parameters and the output at each run.
    """

    _folds: ClassVar[int]
    _most_runs: ClassVar[int]
    kind: ClassVar[str]

    def __init__(
        self, inputs: Inputs, name: str, rows: Array, values: Array, constant: bool
    ) -> None:
        """Use `fit` or `from_runs`."""
        super().__init__(self._predicted, inputs, name)
        self.check_runs(inputs, len(rows), len(np.unique(rows, axis=0)))
        self.runs = inputs.frame(rows).assign(**{self.column: values})
        self._mean, self._spread = float(values.mean()), 0.0 if constant else float(values.std())
        self._model = self._train(self._features(rows), self._scaled(values), None)
        self._refits: list[tuple[Array, Any]] = []
        self.error, self.blind_spot = math.nan, ""
        self._notes: list[str] = []

    @classmethod
    def fit(
        cls,
        response: Response,
        points: int | None = None,
        seed: int | None = 0,
        *,
        executor: Executor | None = None,
    ) -> Self:
        """Evaluate the response at Sobol points, by default 20 a parameter, and fit to them."""
        if isinstance(response, pd.DataFrame):
            raise InputError(
                f"To fit a table, use {cls.__name__}.from_runs(table, inputs, output)."
            )
        check_response(response)
        inputs, seed = response.inputs, settle_seed(seed)
        size = max(100, 20 * len(inputs.names)) if points is None else count(points, "points")
        cls.check_runs(inputs, size, size)
        rows = sobol_values(inputs, size, generator(seed, Stream.SURROGATE))
        values = response.evaluate_rows(rows, executor)
        return cls(inputs, response.name, rows, values, response.is_constant(values))._judged(seed)

    @classmethod
    def from_runs(
        cls,
        table_or_path: Any,
        inputs: Inputs,
        output: str,
        *,
        seed: int | None = 0,
        **reading: Any,
    ) -> Self:
        """Fit to a table with a column for each parameter and one named `output`.

        `reading` takes the options of `Scenarios`, such as `sheet` and `missing`. The error is
        measured where the runs lie, so they should cover the inputs.
        """
        check_inputs(inputs)
        if output in inputs.names:
            raise InputError(f"The output {output!r} is one of the uncertain parameters.")
        table = read_table(table_or_path, [*inputs.names, output], Reading(**reading))
        rows, values = inputs.rows_of(table.values), table.values[output].to_numpy()
        _warn_of_gaps(inputs, rows)
        fitted = cls(inputs, output, rows, values, is_constant(values))._judged(settle_seed(seed))
        fitted._notes = table.notes
        if pair := _unseen_interaction(rows, inputs.std.to_numpy() != 0):
            fitted.blind_spot = (
                f"The runs could not have shown an interaction of {inputs.names[pair[0]]!r} and "
                f"{inputs.names[pair[1]]!r}, so the shares of the variance are not known. Add runs "
                "that vary the parameters together."
            )
        return fitted

    @classmethod
    def check_runs(cls, inputs: Inputs, runs: int, distinct: int) -> None:
        """Refuse what cannot be fitted, before any evaluation is spent on it."""
        if distinct < FEWEST_RUNS or runs > cls._most_runs:
            raise InputError(
                f"A {cls.kind} takes from {FEWEST_RUNS} different runs up to {cls._most_runs:,}, "
                f"not {distinct if distinct < FEWEST_RUNS else runs:,}."
            )

    def _judged(self, seed: int) -> Self:
        rows = self.inputs.rows_of(self.runs)
        features, scaled = self._features(rows), self._scaled(self.runs[self.column].to_numpy())
        # Repeats of one run stay in one fold, or each would vouch for the other.
        distinct = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        order = generator(seed, Stream.SURROGATE, 1).permutation(distinct.max() + 1)
        folds, held_out = order[distinct] % self._folds, np.empty(len(rows))
        with progress_bar(self._folds, "Cross-validating", "fits") as bar:
            for fold in np.unique(folds):
                out = folds == fold
                refit = self._train(features[~out], scaled[~out], self._model)
                held_out[out] = refit.predict(features[out])
                self._refits.append((out, refit))
                bar.update()
        self.held_out = self._mean + self._spread * held_out
        self.error = float(np.sqrt(np.mean((held_out - scaled) ** 2)))
        if self.error > POOR_FIT:
            warn(
                f"The {self.kind} fits {self.name!r} poorly: out of sample, its error is "
                f"{self.error:.0%} of the output's standard deviation. Use more runs."
            )
        return self

    def _scaled(self, values: Array) -> Array:
        return (values - self._mean) / (self._spread or np.inf)

    def _features(self, rows: Array) -> Array:
        return rows

    def _train(self, features: Array, values: Array, whole: Any) -> Any:
        """A model with `predict(features)`. `whole` is the fit to all the runs, if made."""
        raise NotImplementedError

    def _batches(self, samples: pd.DataFrame) -> list[Array]:
        features = self._features(self.inputs.rows_of(samples))
        return np.split(features, range(_PREDICTION_BATCH, len(features), _PREDICTION_BATCH))

    def _predicted(self, samples: pd.DataFrame) -> Array:
        scaled = [self._model.predict(batch) for batch in self._batches(samples)]
        return self._mean + self._spread * np.concatenate(scaled)

    def _facts(self) -> dict[str, float]:
        return {"runs": len(self.runs), "error": self.error}

    def _summary(self) -> list[Block]:
        poor = " That is a poor fit." * (self.error > POOR_FIT)
        return [
            f"A {self.kind} of {self.name}",
            pd.DataFrame(self._facts(), index=[self.name]),
            f"The error is cross-validated, and relative to the output's standard deviation.{poor}",
            *self._notes,
        ]


def _warn_of_gaps(inputs: Inputs, rows: Array) -> None:
    likely = inputs.draw(2000, generator(0, Stream.SURROGATE))
    margin = 1e-9 * np.abs(rows).max(axis=0)
    outside = ((likely < rows.min(axis=0) - margin) | (likely > rows.max(axis=0) + margin)).mean(
        axis=0
    )
    if outside.max() > 0.05 + 6 / len(rows):
        warn(
            f"{outside.max():.0%} of the distribution of {inputs.names[outside.argmax()]!r} lies "
            "outside the range of the runs. The surrogate extrapolates there, and its error does "
            "not show how well."
        )
    elif len(inputs.names) > 1 and _independence(rows) < 0.02 * _independence(likely):
        warn(
            "Some parameters move together in the runs, as they do not in the inputs. The "
            "surrogate cannot tell their effects apart, and its error does not show that."
        )


def _unseen_interaction(rows: Array, uncertain: Array) -> tuple[int, int] | None:
    """Two parameters whose product the runs cannot tell from effects of one at a time."""
    x = (rows - rows.mean(axis=0)) / np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.inf)
    for i, j in itertools.combinations(np.flatnonzero(uncertain)[:_MOST_PAIRED].tolist(), 2):
        alone = np.hstack([np.vander(x[:, k], 3) for k in (i, j)])
        left = x[:, i] * x[:, j] - alone @ np.linalg.lstsq(alone, x[:, i] * x[:, j])[0]
        # A fractional design can also confound it with a third parameter.
        if np.mean(left**2) - ((left @ x / len(x)) ** 2).max() < _BLIND:
            return i, j
    return None


def _independence(rows: Array) -> float:
    """The least eigenvalue of the correlation matrix: zero where columns are collinear."""
    spreads = rows.std(axis=0)
    varying = rows[:, spreads > 0]
    return (
        float(np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(varying.T)))[0]) if varying.size else 1.0
    )
