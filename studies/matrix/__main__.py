"""Runs the matrix, and prints each cell that is wrong or crashes.

PYTHONPATH=studies python -m matrix [CELL ...] [OPTIONS]

A cell is named criteria/model/input/law/verb, such as mean+chance/linear/table/free/solve. With
none named, every case is solved and validated, and the other verbs are spread over the cases.
Of the cells that take minutes (`selection.is_costly`), only a few are drawn without --full.
"""

import os

# One process runs on each core, so threads and progress bars would only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("TQDM_DISABLE", "1")

import argparse
import contextlib
import faulthandler
import random
import sys
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

import pandas as pd

from . import selection
from .cases import LAWS
from .cells import Cell, Outcome, Status, run
from .criteria import CRITERIA
from .inputs import INPUTS
from .plant import MODELS
from .verbs import VERBS

AXES = {
    "criterion": ["none", *CRITERIA],
    "model": list(MODELS),
    "input": list(INPUTS),
    "law": list(LAWS),
    "verb": list(VERBS),
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="matrix", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cells", nargs="*", type=Cell.parse, metavar="CELL")
    for axis, values in AXES.items():
        parser.add_argument(f"--{axis}", nargs="+", choices=values, help="only these")
    parser.add_argument("--full", action="store_true", help="every cell, the costly ones too")
    parser.add_argument("--ci", action="store_true", help="start from the tests' sample")
    parser.add_argument("--sample", type=int, help="run only so many cases, drawn at random")
    parser.add_argument("--skip", type=int, default=0, help="so many cases, to go on from there")
    parser.add_argument("--seed", type=int, default=0, help="of the sample and the spreading")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    parser.add_argument("--verbose", action="store_true", help="print every cell, with its time")
    return parser.parse_args()


def passes_filters(cell: Cell, arguments: argparse.Namespace) -> bool:
    values = selection.values_of(cell)
    for axis in AXES:
        wanted = getattr(arguments, axis)
        if wanted and not any((axis, value) in values for value in wanted):
            return False
    return True


def choose(arguments: argparse.Namespace) -> list[list[Cell]]:
    """The cells to run, grouped by case so that they share a solve."""
    cells = arguments.cells
    if not cells:
        cells = selection.ci_sample(arguments.seed) if arguments.ci else selection.full_cross()
        cells = [cell for cell in cells if passes_filters(cell, arguments)]
        if not arguments.full and not arguments.ci:
            cells = selection.study(cells, arguments.seed)
    by_case = defaultdict(list)
    for cell in cells:
        by_case[cell.case].append(cell)
    groups = list(by_case.values())
    random.Random(arguments.seed).shuffle(groups)
    return groups[arguments.skip :][: arguments.sample]


def run_group(cells: list[Cell]) -> list[Outcome]:
    return [run(cell) for cell in cells]


def run_all(groups: list[list[Cell]], processes: int | None) -> Iterator[Outcome]:
    if processes == 1 or len(groups) == 1:
        for group in groups:
            yield from run_group(group)
        return
    processes = processes or os.cpu_count() or 1
    waiting = dict(enumerate(groups))
    while waiting:
        with contextlib.suppress(BrokenProcessPool):
            yield from run_in_a_pool(waiting, processes)
        # A solver has killed its process. The first groups that are left were running then.
        for number in list(waiting)[: processes + 1]:
            group = waiting.pop(number)
            try:
                yield from run_in_a_pool({number: group}, 1)
            except BrokenProcessPool:
                yield Outcome(group[0], Status.CRASHED, "the process died in this case", 0.0)


def run_in_a_pool(waiting: dict[int, list[Cell]], processes: int) -> Iterator[Outcome]:
    """Each group is taken out of `waiting` as it finishes."""
    pool = ProcessPoolExecutor(processes, initializer=faulthandler.enable)
    try:
        numbers = {pool.submit(run_group, group): number for number, group in waiting.items()}
        for future in as_completed(numbers):
            outcomes = future.result()
            del waiting[numbers[future]]
            yield from outcomes
    finally:
        pool.shutdown(cancel_futures=True)


def summary(outcomes: list[Outcome]) -> str:
    verbs = pd.Series([outcome.cell.verb for outcome in outcomes], name="verb")
    statuses = pd.Series([outcome.status.value for outcome in outcomes], name="")
    counts = pd.crosstab(verbs, statuses, margins=True, margins_name="all")
    seconds = sum(outcome.seconds for outcome in outcomes)
    return f"{counts.to_string()}\n{len(outcomes)} cells in {seconds:.0f} s of CPU"


def main() -> int:
    arguments = parse_arguments()
    groups = choose(arguments)
    if not groups:
        sys.exit("No cell passes those filters.")
    print(f"{sum(map(len, groups))} cells of {len(groups)} cases", flush=True)
    outcomes = []
    for outcome in run_all(groups, arguments.processes):
        outcomes.append(outcome)
        if arguments.verbose or arguments.cells:
            print(f"{outcome.seconds:5.1f} s  {outcome}", flush=True)
        elif outcome.is_bad:
            print(outcome, flush=True)
    print(summary(outcomes))
    return 1 if any(outcome.is_bad for outcome in outcomes) else 0


if __name__ == "__main__":
    sys.exit(main())
