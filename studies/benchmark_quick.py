"""`benchmark.py --quick`: has anything that users do by default become much slower?

Every timed call has its default arguments, so a new check or a larger default shows up here. Each
ratio is printed beside the one in docs/performance.md, and the run fails if one has halved.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import benchmark_models as models
import benchmark_peers as peers
from benchmark_peers import timed

import uqdesign as uq
from uqdesign.examples import reactor, separation, site

MANUAL = Path(__file__).parents[1] / "docs" / "performance.md"
# Ratios vary by about 30 % between runs, so only a halving is sure to be real.
LEAST_SHARE = 0.5


class Measurement(NamedTuple):
    work: str
    against: str
    ours: float
    theirs: float

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours


def loop_seconds(solution: uq.Solution, solver: str, timed_samples: int) -> float:
    """What one sample takes in a Pyomo loop."""
    operate = peers.pyomo_loop(solution, solver)
    samples = solution.problem.inputs.sample(timed_samples)
    operate(samples.head(1))
    return timed(partial(operate, samples), 1)[0] / timed_samples


def validating(name: str, solution: uq.Solution, solver: str, timed_samples: int) -> Measurement:
    seconds, validation = timed(partial(uq.validate, solution), 1)
    looping = len(validation.samples) * loop_seconds(solution, solver, timed_samples)
    return Measurement(f"`validate`, {name}", "Pyomo loop on its samples", seconds, looping)


def solving(
    name: str, problem: uq.Problem, build_model: Callable, solver: str, repeats: int = 1
) -> tuple[Measurement, uq.Solution]:
    seconds, solution = timed(partial(uq.solve, problem), repeats)
    peer = partial(peers.extensive_form, build_model, problem, solution.points, solver)
    theirs = timed(peer, repeats)[0]
    return Measurement(f"`solve`, {name}", "mpi-sppy on its points", seconds, theirs), solution


def measurements() -> Iterator[Measurement]:
    r5 = reactor.build_problem(max_std=0.006)
    # The first calls import the solvers, which no figure should include.
    uq.validate(uq.solve(r5, uq.SC51()), samples=1000)

    yield solving("reactor R4", reactor.build_problem(), reactor.build_model, "pounce", 2)[0]
    yield validating("reactor R5", uq.solve(r5), "pounce", 100)
    # Only the validation is timed. On the default rule this solve would take minutes.
    yield validating("separation R3", uq.solve(separation.problem, separation.rule), "pounce", 100)

    seconds, calibration = timed(partial(uq.calibrate, reactor.problem), 1)
    a_sample = loop_seconds(uq.solve(reactor.problem, uq.SC51()), "pounce", 100)
    looping = len(calibration.validation.samples) * a_sample
    yield Measurement("`calibrate`, reactor R6", "Pyomo loop on its validation", seconds, looping)

    seconds, solution = timed(partial(uq.solve, models.backup_plant()), 2)
    plain = uq.Problem(solution.problem.model, solution.problem.inputs, ["capacity"])
    looping = len(solution.points) * loop_seconds(uq.solve(plain, uq.Sobol(64)), "highs", 200)
    yield Measurement("`solve`, a `Chance`", "Pyomo loop on its points", seconds, looping)

    name = "column of 2,015 variables"
    build = partial(models.dynamic_column, 31)
    measurement, solution = solving(name, models.column_problem(31), build, "pounce")
    yield measurement
    yield validating(name, solution, "pounce", 10)

    name = "site, 168 hours × 50"
    build = partial(site.build_model, 168)
    measurement, solution = solving(name, models.site_problem(168, 50), build, "highs")
    yield measurement
    fresh = models.site_periods(168, 500, 1)
    seconds = timed(partial(uq.validate, solution, inputs=fresh), 1)[0]
    looping = len(fresh.table) * loop_seconds(solution, "appsi_highs", 50)
    yield Measurement("`validate`, site, 500 fresh weeks", "Pyomo loop on them", seconds, looping)


def stated_ratios() -> dict[str, float]:
    """The manual's ratio for each piece of work, from the table under "Quick benchmark"."""
    section = MANUAL.read_text("utf-8").partition("## Quick benchmark")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| .+? \| ([\d,.]+)× \|", section, re.MULTILINE)
    return {work: float(ratio.replace(",", "")) for work, ratio in rows}


def shown(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def main() -> str | None:
    """Print a row for each measurement. Returns what has gone wrong, if anything has."""
    stated = stated_ratios()
    faults = []
    print("| Work | Against | Ratio | Seconds | In the manual |\n|---|---|---|---|---|")
    for found in measurements():
        expected = stated.get(found.work)
        if expected is None:
            faults.append(f"{found.work} has no figure in the manual.")
        elif found.ratio < LEAST_SHARE * expected:
            faults.append(f"{found.work} fell from {shown(expected)} to {shown(found.ratio)}.")
        cells = [
            found.work,
            found.against,
            shown(found.ratio),
            f"{found.ours:.3g} against {found.theirs:,.1f}",
            "–" if expected is None else shown(expected),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    return "\n".join(faults) or None
