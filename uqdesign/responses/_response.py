"""A function of the uncertain parameters."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqdesign.errors import EvaluationError, InputError
from uqdesign.statistics import ROUND_OFF, is_constant
from uqdesign.support import Array, Block, Result, assignments, instance, map_chunks
from uqdesign.uncertainty import Inputs, check_inputs

# Batches grow while they take less than this, which bounds the work that one failure repeats.
_QUICK_SECONDS = 0.25
_CHUNKS_ON_AN_EXECUTOR = 64


class _Evaluated(NamedTuple):
    values: Array
    """For the leading rows, up to the one that raised."""
    error: Exception | None


class Response(Result):
    """One output as a function of the uncertain parameters.

    Args:
        function: Takes a DataFrame with a row a sample and a column a parameter, and returns an
            array with one number for each row.
        inputs: The uncertain parameters.
        name: What to call the output in tables and plots.
    """

    round_off = ROUND_OFF

    def __init__(
        self, function: Callable[[pd.DataFrame], Any], inputs: Inputs, name: str = "response"
    ) -> None:
        if not callable(function):
            raise InputError(f"A Response takes a function first, not {type(function).__name__}.")
        check_inputs(inputs)
        self.function, self.inputs, self.name = function, inputs, str(name)

    def __call__(self, samples: pd.DataFrame, *, executor: Executor | None = None) -> Array:
        """The output at each row. Raises `EvaluationError` unless every value is finite."""
        return self.evaluate_rows(self.inputs.rows_of(samples), executor)

    def evaluate_rows(
        self, rows: Array, executor: Executor | None = None, undefined: bool = False
    ) -> Array:
        """With `undefined`, values need not be finite."""
        size = max(len(rows) if executor is None else -(-len(rows) // _CHUNKS_ON_AN_EXECUTOR), 1)
        values, errors = np.full(len(rows), np.nan), {}
        for chunk, (found, error) in map_chunks(self, "evaluate_chunk", rows, size, executor):
            values[chunk][: len(found)] = found
            if error is not None:
                errors[chunk.start + len(found)] = error
        bad = ~np.isfinite(values)
        if not (errors if undefined else bad.any()):
            return values
        first, cause = min(errors.items()) if errors else (int(bad.argmax()), None)
        fault = f"raised {type(cause).__name__}: {cause}"
        if cause is None:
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
        return f"{self.name} (output)" if self.name in self.inputs.names else self.name

    def evaluate_chunk(self, rows: Array, tick: Callable[[int], Any]) -> _Evaluated:
        values, done, size, searching_until = np.empty(len(rows)), 0, 1, 0
        while done < len(rows):
            batch, started = rows[done : done + size], time.perf_counter()
            try:
                found = self.function(self.inputs.frame(batch.copy()))
            except Exception as error:
                if len(batch) == 1:
                    return _Evaluated(values[:done], error)
                # Halve the batch until the sample is found, keeping all that come before it.
                size, searching_until = len(batch) // 2, done + len(batch)
                continue
            values[done : done + len(batch)] = self._checked(found, len(batch))
            done += len(batch)
            tick(len(batch))
            if done >= searching_until and time.perf_counter() - started < _QUICK_SECONDS:
                size *= 4
        return _Evaluated(values, None)

    def _checked(self, found: Any, count: int) -> Array:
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

    def _summary(self) -> list[Block]:
        return [f"{self.name}, a function of the uncertain parameters", *self.inputs._summary()[1:]]


def check_response(response: Any) -> None:
    instance(
        response, Response, "response", "a Response(function, inputs) or solution.response(name)"
    )
