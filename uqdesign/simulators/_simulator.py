"""`Simulator`: a function that stands where a Pyomo model does, and the runs made of it."""

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from uqdesign.errors import EvaluationError, InputError
from uqdesign.model import Variable
from uqdesign.simulators._calls import Caller, Ended
from uqdesign.simulators._log import FIRST, IMPORTED, OPERATION, Key, Run, RunLog, key_of
from uqdesign.support import (
    Array,
    Block,
    OutOfTimeError,
    Result,
    abridged,
    assignments,
    check_time,
    current_executor,
    instance,
    listing,
    map_chunks,
    number,
    plural,
    positive,
    suggestion,
    time_left,
)
from uqdesign.tables import Reading, TableSource, read_table

# These are as a rule mistakes in the function, and not faults of the plant.
_MISTAKES = (
    "KeyError",
    "NameError",
    "TypeError",
    "AttributeError",
    "ImportError",
    "ModuleNotFoundError",
    "FileNotFoundError",
    "The function returned",
    "The output",
)
# If this many first runs fail, and all by such a mistake, no more are tried.
_RUNS_FOR_A_MISTAKE = 2
_IF_THE_FUNCTION_IS_RIGHT = (
    "Unless that is a mistake, narrow the ranges, or import a run that works."
)
_RAGGED = "The length differs from that in the first run, in the array "
# The columns of `runs` that are neither inputs nor outputs.
_ABOUT_A_RUN = ("error", "seconds", "purpose")


class Simulator(Result):
    """A function that stands in a `Problem` where a Pyomo model does.

    Args:
        function: Takes one dict of the variables and the uncertain parameters, and returns a dict
            of outputs. An array `T` becomes `T[0]`, `T[1]` and so on. A run that raises or returns
            NaN counts as inoperable.
        variables: For each name, `(low, high)`, or a `range` for an integer. Those that are not in
            the problem's `design` or `controls` adapt to the parameters.
        objective: The name of the output to minimise.
        maximize: Whether to maximise it instead.
        constraints: Comparisons that must hold for the plant to be operable, such as "T1 <= 389".
        log: A file to which each run is appended as it ends. A study resumes from it.
        timeout: Seconds after which a run is ended, and counts as failed. Each run then has a
            process of its own, so a crash cannot end the study either.

    Examples:
        >>> import uqdesign as uq
        >>> def run(x):
        ...     return {"cost": x["size"], "spare": x["size"] - x["demand"]}
        >>> simulator = uq.Simulator(run, {"size": (5, 20)}, objective="cost")
        >>> inputs = uq.Uncertainty({"demand": uq.Normal(10, 1)})
        >>> problem = uq.Problem(simulator, inputs, ["size"], [uq.MinQuantile("spare", 0.05, 0)])
        >>> print(round(uq.solve(problem, runs=20).design["size"]))
        12
    """

    def __init__(
        self,
        function: Callable[[dict[str, Any]], Any],
        variables: Mapping[str, Any],
        *,
        objective: str,
        maximize: bool = False,
        constraints: Iterable[str] = (),
        log: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"A Simulator takes a function first, not {type(function).__name__}.")
        instance(variables, Mapping, "variables", "a dict from names to (low, high) or a range")
        instance(objective, str, "objective", "the name of an output")
        instance(maximize, (bool, np.bool_), "maximize", "True or False")
        instance(constraints, Iterable, "constraints", "a list of strings such as 'T1 <= 389'")
        self.constraints = (constraints,) if isinstance(constraints, str) else tuple(constraints)
        for text in self.constraints:
            instance(text, str, "Each constraint", "a string such as 'T1 <= 389'")
        if log is not None:
            instance(log, (str, os.PathLike), "log", "the path of a file")
        self.function = function
        self.variables = dict(variables)
        self.objective = objective
        self.maximize = bool(maximize)
        self.timeout = None if timeout is None else positive(timeout, "timeout")
        self.described = [_described(name, given) for name, given in variables.items()]
        self.steps = {
            name: abs(given.step) for name, given in variables.items() if isinstance(given, range)
        }
        """Between the values of each integer."""
        self._log = RunLog(log, variables)
        self._outputs: list[str] = []
        self._traceback = ""
        """Of the last run that raised."""

    @property
    def runs(self) -> pd.DataFrame:
        """A row for every run: its inputs, its outputs, any `error`, `seconds` and `purpose`."""
        runs = self.logged()
        numbers = pd.DataFrame([run.inputs | run.outputs for run in runs])
        about = pd.DataFrame(runs, columns=Run._fields)[list(_ABOUT_A_RUN)]
        about = about.rename(columns={name: f"{name} (of the run)" for name in numbers})
        return pd.concat([numbers, about], axis=1).rename_axis("run")

    def import_runs(self, table_or_path: TableSource, parameters: Any, **reading: Any) -> None:
        """Add runs that you already have, so that a design can use them.

        Args:
            table_or_path: A row a run, with a column for each variable, parameter and output. A row
                with a gap among its outputs is a run that failed.
            parameters: The problem's inputs, or the names of its uncertain parameters.
            **reading: The options of `Scenarios` for reading a file.
        """
        given = getattr(parameters, "names", parameters)
        names = [*self.variables, *([given] if isinstance(given, str) else given)]
        if isinstance(table_or_path, pd.DataFrame):
            about = [n if n not in names else f"{n} (of the run)" for n in _ABOUT_A_RUN]
            table_or_path = table_or_path.drop(columns=about, errors="ignore")
        options = Reading(**{"missing": "drop", **reading})
        table = read_table(table_or_path, None, options, keep_gaps=True).values
        for name in names:
            if name not in table:
                hint = suggestion(name, table.columns)
                raise InputError(f"The table of runs has no column {name!r}. {hint}")
            if table[name].isna().any():
                row = table.index[table[name].isna()][0]
                raise InputError(f"In the table of runs, row {row} has no value of {name!r}.")
        outputs = self.outputs or [name for name in table if name not in [*names, *_ABOUT_A_RUN]]
        lacking = [name for name in (*outputs, self.objective) if name not in table]
        if lacking:
            raise InputError(f"The table of runs has no column for the output {listing(lacking)}.")
        self.check_inputs(names)
        runs = []
        for _, row in table.iterrows():
            inputs = row[names].to_dict()
            if row[outputs].isna().any():
                runs.append(Run(inputs, {}, "It has no value in the table", purpose=IMPORTED))
            else:
                runs.append(Run(inputs, row[outputs].to_dict(), purpose=IMPORTED))
        self._log.add(*(run for run in runs if self._log.at(run.inputs) is None))

    def summary_blocks(self) -> list[Block]:
        runs = self.logged()
        failed = sum(run.error is not None for run in runs)
        verb = "maximise" if self.maximize else "minimise"
        return [
            f"A simulator of {abridged(self.variables) or 'no variables'}, to {verb} "
            f"{self.objective}. It has {plural(len(runs), 'run')}, of which {failed:,} failed."
        ]

    # For the rest of uqdesign. These are not part of its API.

    @property
    def outputs(self) -> list[str]:
        """Their names, which are unknown until a run has succeeded."""
        if not self._outputs:
            self._outputs = next((list(run.outputs) for run in self._log.runs if not run.error), [])
        return self._outputs

    def expect(self, outputs: Sequence[str]) -> None:
        """Take these for the names of the outputs, unless a run has shown them."""
        self._outputs = self.outputs or list(outputs)

    def logged(self) -> list[Run]:
        self._log.refresh()
        return self._log.runs

    def runs_for_a_fit(self, study: str) -> tuple[list[Run], dict[int, Run]]:
        """Those that were there when a study began, and its own by number.

        Runs that operated a design are left out, so that they stay a test of it.
        """
        earlier, own = [], {}
        for run in self.logged():
            _refuse_if_ragged(run.error)
            if run.study == study and run.number is not None:
                own[run.number] = run
            elif not own and run.purpose != OPERATION:
                earlier.append(run)
        return earlier, own

    def check_inputs(self, names: Sequence[str]) -> None:
        """Refuse to mix runs of other parameters with those that it has."""
        for run in self._log.runs[:1]:
            if set(run.inputs) != set(names):
                theirs, ours = (sorted(set(n) - set(self.variables)) for n in (run.inputs, names))
                where = f"The log {self._log.path}" if self._log.path else "The simulator"
                raise InputError(
                    f"{where} has runs of the parameters {listing(theirs) or 'none'}, and these "
                    f"are {listing(ours)}. Make another Simulator, with a log of its own."
                )

    def find_outputs(self, names: list[str], rows: Array) -> None:
        """Try these rows one by one, until a run succeeds. Logged failures may have been mended."""
        errors: list[str] = []
        doubtful = [run for run in self.logged() if run.purpose == FIRST]
        for row in rows:
            check_time()
            for run in self.run(names, row[None], FIRST, again=True):
                errors.append(run.error or "")
            if self.outputs:
                tried = rows[: len(errors)].tolist()
                earlier = [[run.inputs[name] for name in names] for run in doubtful]
                untried = [each for each in earlier if each not in tried]
                self.run(names, np.reshape(untried, (-1, len(names))), FIRST, again=True)
                return
            is_mistake = all(error.startswith(_MISTAKES) for error in errors)
            if is_mistake and len(errors) >= _RUNS_FOR_A_MISTAKE:
                break
        check_time()
        sample = pd.Series(row, names)
        raise EvaluationError(
            f"The simulator's first {plural(len(errors), 'run')} all failed. The last was at "
            f"{assignments(sample.to_dict())}:\n{self._traceback or errors[-1]}\n"
            + ("" if is_mistake else _IF_THE_FUNCTION_IS_RIGHT),
            sample,
            self.runs,
        )

    def run(
        self,
        names: list[str],
        rows: Array,
        purpose: str = OPERATION,
        study: str | None = None,
        numbers: Sequence[int] = (),
        again: bool = False,
    ) -> list[Run]:
        """The run at each row, or at the first rows if time runs out. None is made twice."""
        self._log.refresh()
        self.check_inputs(names)
        inputs = [dict(zip(names, row, strict=True)) for row in rows.tolist()]
        wanted: dict[Key, int] = {}
        for k, each in enumerate(inputs):
            if again or self._log.at(each) is None:
                wanted.setdefault(key_of(each), k)
        positions = list(wanted.values())
        executor = current_executor()
        in_other_processes = executor is not None and not isinstance(executor, ThreadPoolExecutor)
        is_isolated = self.timeout is not None or in_other_processes
        caller = Caller(self.function, frozenset(self.steps), self.timeout, is_isolated)
        calls = map_chunks(caller, "call_rows", rows[positions], 1, executor, names)
        with contextlib.closing(calls), contextlib.suppress(OutOfTimeError):
            for chunk, (ended,) in calls if positions and time_left() else ():
                k = positions[chunk.start]
                outputs, error, seconds, _ = self._checked(ended)
                number = numbers[k] if numbers else None
                self._log.add(Run(inputs[k], outputs, error, seconds, purpose, study, number))
                _refuse_if_ragged(error)
                check_time()
        runs = []
        for each in inputs:
            if (run := self._log.at(each)) is None:
                break
            runs.append(run)
        return runs

    def _checked(self, ended: Ended) -> Ended:
        self._traceback = ended.traceback
        lacking = [name for name in self.outputs if name not in ended.outputs]
        arrays = [{name.partition("[")[0] for name in n} for n in (self.outputs, ended.outputs)]
        odd = sorted(set(self.outputs) ^ set(ended.outputs))
        if odd and arrays[0] == arrays[1]:
            return Ended({}, f"{_RAGGED}{odd[0].partition('[')[0]!r}", ended.seconds)
        if not ended.error and (lacking or not ended.outputs):
            return Ended({}, f"It returned no {listing(lacking, 3) or 'outputs'}", ended.seconds)
        return ended


def _refuse_if_ragged(error: str | None) -> None:
    """That is no fault of the plant's, so it must not count as one."""
    if error and error.startswith(_RAGGED):
        raise InputError(
            f"{error}. Give it one length in every run, by padding it or by interpolating on a "
            "fixed grid. Then make a new Simulator, with a new log."
        )


def _described(name: object, given: Any) -> Variable:
    instance(name, str, "Each variable's key", "its name, as a string")
    if isinstance(given, range):
        if not given:
            raise InputError(f"The range of the variable {name!r} is empty: {given}.")
        least, most = sorted((given[0], given[-1]))
        return Variable(str(name), least, most, given[len(given) // 2], integer=True)
    if np.shape(given) != (2,):
        raise InputError(
            f"The variable {name!r} needs (low, high), or a range for an integer, not {given!r}."
        )
    low, high = (number(end, f"Each end of the variable {name!r}") for end in given)
    if low > high:
        raise InputError(f"The variable {name!r} has a low ({low:g}) above its high ({high:g}).")
    return Variable(str(name), low, high, (low + high) / 2)
