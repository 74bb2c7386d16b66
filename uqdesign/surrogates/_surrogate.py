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
from uqdesign.tables import Reading, TableSource, read_table
from uqdesign.uncertainty import Inputs, as_inputs

# With fewer distinct runs, cross-validation has too little left to fit to.
FEWEST_RUNS = 8
# An error above this share of the output's standard deviation leaves 1 % of its variance
# unexplained, and draws a warning.
POOR_FIT = 0.1
# By default, a fit takes this many runs for each parameter: twice the usual rule of thumb.
_DEFAULT_RUNS_PER_PARAMETER = 20
# It takes at least this many, so that the cross-validated error is steady.
_LEAST_DEFAULT_RUNS = 100
# Predictions are made for this many rows at a time, which bounds the size of their matrices.
_PREDICTION_BATCH = 4096
# The runs' coverage is judged against this many samples of the inputs, to about 1 %.
_COVERAGE_SAMPLES = 2000
# This much of a distribution may lie outside the runs' range, besides what their number explains.
_MOST_UNCOVERED = 0.05
# Of n random runs' distribution, about 2/n lies outside their range. Three times that is allowed.
_UNCOVERED_RUNS = 6
# Runs are collinear if their correlation's least eigenvalue is below this share of the inputs'.
_LEAST_INDEPENDENCE = 0.02
# Independent runs give the product of two standardised parameters a variance of one. With less than
# this left over from single effects, an interaction would not show.
_LEAST_INTERACTION_VARIANCE = 0.01
# Only this many parameters are checked for that, since each pair takes a regression.
_MOST_PAIRED = 60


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
        self._mean = float(values.mean())
        self._spread = 0.0 if constant else float(values.std())
        self._model = self._train(self._features(rows), self._scaled(values), None)
        # For each fold: a mask of the runs that it leaves out, and the model fitted to the others.
        self._refits: list[tuple[Array, Any]] = []
        self.error = math.nan
        self.blind_spot = ""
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
        """Evaluate the response at Sobol points, and fit to them.

        Args:
            response: The function of the uncertain parameters.
            points: The number of runs: by default, 20 for each parameter.
            seed: Fixes every random result. None draws a fresh seed.
            executor: A `concurrent.futures` executor or a Dask client, to share the work. The
                result is the same without it.

        Returns:
            The surrogate, which is a `Response` too.
        """
        if isinstance(response, pd.DataFrame):
            raise InputError(
                f"To fit a table, use {cls.__name__}.from_runs(table, inputs, output)."
            )
        check_response(response)
        inputs = response.inputs
        seed = settle_seed(seed)
        if points is None:
            size = max(_LEAST_DEFAULT_RUNS, _DEFAULT_RUNS_PER_PARAMETER * len(inputs.names))
        else:
            size = count(points, "points")
        cls.check_runs(inputs, size, size)
        rows = sobol_values(inputs, size, generator(seed, Stream.SURROGATE))
        values = response.evaluate_rows(rows, executor)
        fitted = cls(inputs, response.name, rows, values, response.is_constant(values))
        fitted._cross_validate(seed)
        return fitted

    @classmethod
    def from_runs(
        cls,
        table_or_path: TableSource,
        inputs: Inputs,
        output: str,
        *,
        seed: int | None = 0,
        **reading: Any,
    ) -> Self:
        """Fit to a table with a column for each parameter and one named `output`.

        `reading` takes the options of `Scenarios`, such as `sheet` and `missing`. The error is
        measured where the runs lie, so they should cover the inputs.

        Args:
            table_or_path: A DataFrame, or the path of a CSV, TSV or xlsx file.
            inputs: The uncertain parameters.
            output: The heading of the output's column.
            seed: Fixes every random result. None draws a fresh seed.
            **reading: The options of `Scenarios` for reading a file, such as `sheet` and `missing`.

        Returns:
            The surrogate, which is a `Response` too.
        """
        inputs = as_inputs(inputs)
        if output in inputs.names:
            raise InputError(f"The output {output!r} is one of the uncertain parameters.")
        table = read_table(table_or_path, [*inputs.names, output], Reading(**reading))
        rows = inputs.rows_of(table.values)
        values = table.values[output].to_numpy()
        _warn_of_gaps(inputs, rows)
        fitted = cls(inputs, output, rows, values, is_constant(values))
        fitted._cross_validate(settle_seed(seed))
        fitted._notes = table.notes
        pair = _unseen_interaction(rows, inputs.std.to_numpy() != 0)
        if pair is not None:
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

    def _cross_validate(self, seed: int) -> None:
        """Set `held_out` and `error` by k-fold cross-validation, and warn of a poor fit."""
        rows = self.inputs.rows_of(self.runs)
        features = self._features(rows)
        scaled = self._scaled(self.runs[self.column].to_numpy())
        # Repeats of one run stay in one fold, or each would vouch for the other.
        distinct = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        order = generator(seed, Stream.SURROGATE, 1).permutation(distinct.max() + 1)
        folds = order[distinct] % self._folds
        held_out = np.empty(len(rows))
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

    def _scaled(self, values: Array) -> Array:
        """Return the values standardised, or zeros for a constant output."""
        return (values - self._mean) / (self._spread or np.inf)

    def _features(self, rows: Array) -> Array:
        """Return the rows of parameter values in the form that the model takes."""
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

    def summary_blocks(self) -> list[Block]:
        note = "The error is cross-validated, and relative to the output's standard deviation."
        if self.error > POOR_FIT:
            note += " That is a poor fit."
        return [
            f"A {self.kind} of {self.name}",
            pd.DataFrame(self._facts(), index=[self.name]),
            note,
            *self._notes,
        ]


def _warn_of_gaps(inputs: Inputs, rows: Array) -> None:
    """Warn if the runs miss part of a parameter's range, or are more collinear than the inputs."""
    likely = inputs.draw(_COVERAGE_SAMPLES, generator(0, Stream.SURROGATE))
    round_off = 1e-9 * np.abs(rows).max(axis=0)
    below = likely < rows.min(axis=0) - round_off
    above = likely > rows.max(axis=0) + round_off
    outside = (below | above).mean(axis=0)
    if outside.max() > _MOST_UNCOVERED + _UNCOVERED_RUNS / len(rows):
        warn(
            f"{outside.max():.0%} of the distribution of {inputs.names[outside.argmax()]!r} lies "
            "outside the range of the runs. The surrogate extrapolates there, and its error does "
            "not show how well."
        )
    elif len(inputs.names) > 1 and _independence(rows) < _LEAST_INDEPENDENCE * _independence(
        likely
    ):
        warn(
            "Some parameters move together in the runs, as they do not in the inputs. The "
            "surrogate cannot tell their effects apart, and its error does not show that."
        )


def _unseen_interaction(rows: Array, uncertain: Array) -> tuple[int, int] | None:
    """Return the positions of two parameters whose interaction the runs could not show, if any.

    Their product is regressed on a quadratic in each. If little of it is left, as in runs that
    vary one parameter at a time, an interaction cannot be told from their single effects.
    """
    spreads = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.inf)
    x = (rows - rows.mean(axis=0)) / spreads
    checked = np.flatnonzero(uncertain)[:_MOST_PAIRED].tolist()
    for i, j in itertools.combinations(checked, 2):
        product = x[:, i] * x[:, j]
        single_effects = np.hstack([np.vander(x[:, i], 3), np.vander(x[:, j], 3)])
        left = product - single_effects @ np.linalg.lstsq(single_effects, product)[0]
        # A fractional design can also confound it with a third parameter.
        confounded = ((left @ x / len(x)) ** 2).max()
        if np.mean(left**2) - confounded < _LEAST_INTERACTION_VARIANCE:
            return i, j
    return None


def _independence(rows: Array) -> float:
    """Return the least eigenvalue of the correlation matrix: zero where columns are collinear."""
    varying = rows[:, rows.std(axis=0) > 0]
    if not varying.size:
        return 1.0
    correlation = np.atleast_2d(np.corrcoef(varying.T))
    return float(np.linalg.eigvalsh(correlation)[0])
