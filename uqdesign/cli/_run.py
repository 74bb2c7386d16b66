"""`uqdesign run`: load a study, solve it, validate it and print the results."""

import argparse
import contextlib
import importlib
import json
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from uqdesign.cli._brief import before_calibration, brief
from uqdesign.cli._json import as_json
from uqdesign.errors import InputError, SolveError, UqDesignError
from uqdesign.methods import solve
from uqdesign.postoptimal.calibration import calibrate
from uqdesign.postoptimal.studies import drivers
from uqdesign.postoptimal.validation import Validation, validate
from uqdesign.problem import PlantKind, Solution
from uqdesign.support import figure, text_blocks

# The modules of `uqdesign.examples` that may be named in place of a file.
_EXAMPLES = ("reactor", "separation", "site", "simulated_reactor")


def run(options: argparse.Namespace) -> bool:
    """Carry out the command, and return whether the last validation passed."""
    _check_files(options)
    # Whatever the study prints must stay out of the JSON.
    with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout):
        study = _Study(_load(options.study), options)
    history = None
    if options.calibrate:
        validation, history = study.calibrated()
    else:
        validation = study.solved()
    # Scripts read the Sobol indices from the plain output, and from the JSON.
    driving = drivers(validation, grouped=options.json or not options.calibrate)
    if options.json:
        print(json.dumps(as_json(validation, driving, history), indent=2), flush=True)
    elif options.verbose:
        print(*driving.values(), sep="\n", flush=True)
    else:
        print(text_blocks(brief(validation, driving, study.first_try)), end="", flush=True)
    if options.calibrate:
        verdict = "passes" if validation.passed else "does not pass"
        objective = figure(validation.solution.objective)
        study.show(f"The calibrated design {verdict}, at an expected objective of {objective}.")
    if options.report:
        from uqdesign.report import write_report

        write_report(options.report, validation.solution, validation)
    return validation.passed


class _Study:
    """What a study's file defines, overruled by the command's options."""

    def __init__(self, defined: dict[str, Any], options: argparse.Namespace) -> None:
        self.first_try = ""
        """A sentence on the design that calibration began from."""
        self._options = options
        self._problem = defined["problem"]
        self._rule = defined.get("rule")
        self._held_out = defined.get("held_out")
        seed = defined.get("seed", 0) if options.seed is None else options.seed
        self._common = {"seed": seed, "time_limit": options.time_limit}
        runs = defined.get("runs") if options.runs is None else options.runs
        # In a study of a Pyomo model, that name may mean anything.
        self._is_simulated = getattr(self._problem, "kind", None) is PlantKind.SIMULATOR
        self._runs = runs if self._is_simulated else options.runs
        self._sampling = self._common | {
            "samples": defined.get("samples") if options.samples is None else options.samples,
            "min_feasibility": defined.get("min_feasibility"),
        }
        self._confidence = options.confidence
        if options.confidence and self._held_out is not None and not options.calibrate:
            raise InputError("--confidence needs fitted inputs, and this study has held_out ones.")

    def show(self, result: object) -> None:
        if self._options.verbose and not self._options.json:
            print(result, flush=True)

    def solved(self) -> Validation:
        solution = solve(self._problem, self._rule, runs=self._runs, **self._common)
        if not self._options.calibrate:
            self._save(solution)
        self.show(solution)
        return self._validated(solution)

    def calibrated(self) -> tuple[Validation, pd.DataFrame]:
        """For a reader, the design as it is stated comes first, to show what calibration mends."""
        try:
            # That would spend a simulator's runs on a design that is not wanted.
            if not (self._options.json or self._is_simulated):
                self.first_try = before_calibration(self.solved())
        except SolveError as error:
            self.first_try = f"As it is stated, the problem has no design: {error}"
            self.show(f"{self.first_try}\n")
        self.show("Calibrating: looking for the cheapest design that passes.\n")
        found = calibrate(
            self._problem,
            self._rule,
            runs=self._runs,
            confidence=self._confidence,
            **self._sampling,
        )
        self._save(found.solution)
        self.show(found)
        tested = found.validation if self._held_out is None else self._validated(found.solution)
        return tested, found.history

    def _validated(self, solution: Solution) -> Validation:
        confidence = self._confidence if self._held_out is None else None
        validation = validate(
            solution, inputs=self._held_out, confidence=confidence, **self._sampling
        )
        self.show(validation)
        return validation

    def _save(self, solution: Solution) -> None:
        if self._options.save:
            solution.save(self._options.save)


def _check_files(options: argparse.Namespace) -> None:
    """Refuse output paths that are unusable or clash, before any work is done and lost."""
    taken = {Path(options.study).resolve(): f"the study {options.study}"}
    for what, name in (("report", options.report), ("solution", options.save)):
        if not name:
            continue
        path = Path(name).expanduser().resolve()
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {name}: its folder does not exist.")
        if path.is_dir():
            raise InputError(f"Cannot write {name}: it is a folder.")
        if path in taken:
            raise InputError(f"The {what} would overwrite {taken[path]}.")
        taken[path] = f"the {what} {name}"


def _load(name: str) -> dict[str, Any]:
    """Return the global names of a bundled example, or of a Python file after running it."""
    if name in _EXAMPLES:
        return vars(importlib.import_module(f"uqdesign.examples.{name}"))
    path = Path(name)
    if not path.is_file():
        raise InputError(
            f"There is no file {name!r}. Give a Python file that defines `problem`, or one of the "
            f"examples: {', '.join(_EXAMPLES)}."
        )
    try:
        with _importable(path.resolve().parent):
            study = runpy.run_path(name, run_name="uqdesign_study")
    except (UqDesignError, BrokenPipeError):
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == name]
        line = f", line {frames[-1].lineno}," if frames else ""
        raise InputError(f"{name}{line} raised {type(error).__name__}: {error}") from error
    if "problem" not in study:
        raise InputError(
            f"{name} does not define `problem`. Add problem = uq.Problem(model, inputs, ...), "
            "outside any `if __name__ == '__main__'` block."
        )
    return study


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Let the study import its neighbours, as it could when run by Python."""
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
