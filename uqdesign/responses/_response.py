"""A function of the uncertain parameters."""

import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqdesign.errors import EvaluationError, InputError
from uqdesign.statistics import ROUND_OFF, is_constant
from uqdesign.support import Array, Block, Result, assignments, budgeted, instance, map_chunks
from uqdesign.uncertainty import Inputs, as_inputs

# Batches grow while they take less than this, which bounds the work that one failure repeats.
_QUICK_SECONDS = 0.25
# A quick batch is followed by one this many times as large, so a cheap function is called seldom.
_BATCH_GROWTH = 4
# An executor gets this many chunks: enough to balance its workers, with little overhead for each.
_CHUNKS_ON_AN_EXECUTOR = 64


class _Evaluated(NamedTuple):
    values: Array
    """The values of the leading rows, up to the one that raised `error`."""
    error: Exception | None


class Response(Result):
    """One output as a function of the uncertain parameters.

    Args:
        function: Takes a DataFrame with a row a sample and a column a parameter, and returns an
            array with one number for each row.
        inputs: The uncertain parameters.
        name: What to call the output in tables and plots.

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> ratio = uq.Response(lambda x: x["flow"] / x["k"], tank.inputs, name="ratio")
        >>> ratio(tank.inputs.sample(5)).shape
        (5,)
    """

    round_off = ROUND_OFF
    shares_itself_out = False
    """Whether its function is to get all the rows at once, and use the budget's executor."""

    def __init__(
        self, function: Callable[[pd.DataFrame], Any], inputs: Inputs, name: str = "response"
    ) -> None:
        if not callable(function):
            raise InputError(f"A Response takes a function first, not {type(function).__name__}.")
        inputs = as_inputs(inputs)
        self.function = function
        self.inputs = inputs
        self.name = str(name)

    def __call__(self, samples: pd.DataFrame, *, executor: Executor | None = None) -> Array:
        """The output at each row. Raises `EvaluationError` unless every value is finite."""
        return self.evaluate_rows(self.inputs.rows_of(samples), executor)

    def evaluate_rows(
        self, rows: Array, executor: Executor | None = None, undefined: bool = False
    ) -> Array:
        """Return the output at each row of parameter values, which must be in the inputs' order.

        Raise `EvaluationError` if the function raises, or if a value is not finite. With
        `undefined`, values that are not finite are returned as they are.
        """
        chunks = 1 if executor is None else _CHUNKS_ON_AN_EXECUTOR
        size = max(math.ceil(len(rows) / chunks), 1)
        values = np.full(len(rows), np.nan)
        errors = {}
        parts: Iterable[tuple[slice, Any]]
        if self.shares_itself_out:
            with budgeted(executor=executor):
                parts = [(slice(0, len(rows)), (self.function(self.inputs.frame(rows)), None))]
        else:
            parts = map_chunks(self, "evaluate_chunk", rows, size, executor)
        for chunk, (found, error) in parts:
            values[chunk][: len(found)] = found
            if error is not None:
                errors[chunk.start + len(found)] = error
        bad = ~np.isfinite(values)
        if not errors and (undefined or not bad.any()):
            return values

        if errors:
            first = min(errors)
            cause = errors[first]
            fault = f"raised {type(cause).__name__}: {cause}"
        else:
            first = int(bad.argmax())
            cause = None
            fault = f"has no finite value at {bad.sum():,} of {len(rows):,} samples."
            fault += f" It is {values[first]}"
        frame = self.inputs.frame(rows)
        sample = frame.iloc[first]
        raise EvaluationError(
            f"{self.name!r} {fault} at sample {first} ({assignments(sample.to_dict())}). "
            f"The {(~bad).sum():,} good evaluations are in this error's `evaluations`.",
            sample,
            frame[~bad].assign(**{self.column: values[~bad]}),
        ) from cause

    def is_constant(self, values: Array) -> bool:
        return is_constant(values, self.round_off)

    @property
    def column(self) -> str:
        """The output's heading in a table that also has the parameters."""
        return f"{self.name} (output)" if self.name in self.inputs.names else self.name

    def evaluate_chunk(self, rows: Array, tick: Callable[[int], object]) -> _Evaluated:
        """Return the values up to the first row at which the function raises, and that error.

        The rows go to the function in batches that grow while they are quick. A batch that raises
        is bisected, which finds the row and keeps the values before it. `tick` reports progress.
        """
        values = np.empty(len(rows))
        done = 0
        size = 1
        bisecting_until = 0
        while done < len(rows):
            batch = rows[done : done + size]
            started = time.perf_counter()
            try:
                found = self.function(self.inputs.frame(batch.copy()))
            except Exception as error:
                if len(batch) == 1:
                    return _Evaluated(values[:done], error)
                size = len(batch) // 2
                bisecting_until = done + len(batch)
                continue
            values[done : done + len(batch)] = self._checked(found, len(batch))
            done += len(batch)
            tick(len(batch))
            if done >= bisecting_until and time.perf_counter() - started < _QUICK_SECONDS:
                size *= _BATCH_GROWTH
        return _Evaluated(values, None)

    def _checked(self, found: Any, count: int) -> Array:
        """Return what the user's function gave as one float for each row, or refuse it."""
        # A function that sorts or groups its rows still says, by the index, which is which.
        labelled = isinstance(found, pd.Series | pd.DataFrame) and len(found) == count
        if (
            labelled
            and found.index.dtype.kind == "i"
            and found.index.sort_values().equals(pd.RangeIndex(count))
        ):
            found = found.sort_index()
        try:
            values = None if found is None or np.iscomplexobj(found) else np.asarray(found, float)
        except (TypeError, ValueError):
            values = None
        if values is None or values.size != count:
            got = type(found).__name__ if values is None else f"an array of shape {values.shape}"
            raise InputError(
                f"The function of {self.name!r} must return one real number for each row. "
                f"For {count} it returned {got}."
            )
        return values.ravel()

    def summary_blocks(self) -> list[Block]:
        return [
            f"{self.name}, a function of the uncertain parameters",
            *self.inputs.summary_blocks()[1:],
        ]


def check_response(response: object) -> None:
    instance(
        response, Response, "response", "a Response(function, inputs) or solution.response(name)"
    )
