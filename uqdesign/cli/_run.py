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

from uqdesign.cli._json import as_json
from uqdesign.design import solve
from uqdesign.errors import InputError, UqDesignError
from uqdesign.postoptimal.studies import drivers
from uqdesign.postoptimal.validation import validate

_EXAMPLES = ("reactor", "separation", "site")


def run(options: argparse.Namespace) -> bool:
    """Whether the validation passed."""
    if options.report and not Path(options.report).expanduser().parent.is_dir():
        raise InputError(f"Cannot write {options.report}: its folder does not exist.")
    if options.report and Path(options.report).resolve() == Path(options.study).resolve():
        raise InputError(f"The report would overwrite the study {options.study}.")
    # Whatever the study prints must stay out of the JSON.
    with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout):
        study = _load(options.study)
    seed = study.get("seed", 0) if options.seed is None else options.seed
    samples = study.get("samples") if options.samples is None else options.samples
    solution = solve(study["problem"], study.get("rule"), seed=seed, time_limit=options.time_limit)
    if not options.json:
        print(solution, flush=True)
    validation = validate(
        solution,
        samples=samples,
        seed=seed,
        time_limit=options.time_limit,
        inputs=study.get("held_out"),
        min_feasibility=study.get("min_feasibility"),
    )
    if not options.json:
        print(validation, flush=True)
    driving = drivers(validation)
    if options.json:
        print(json.dumps(as_json(validation, driving), indent=2))
    else:
        print(*driving.values(), sep="\n")
    if options.report:
        from uqdesign.report import write_report

        write_report(options.report, solution, validation)
    return validation.passed


def _load(name: str) -> dict[str, Any]:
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
    except UqDesignError:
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
