"""Speed and memory, as ratios measured in one run on one core, at equal answers.

pip install ".[peers]"
python studies/benchmark.py [million] [validate] [explicit] [solve] [large] [growth] [tape]
    [linear] [year] [reading]
python studies/benchmark.py --quick
"""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}

import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import benchmark_models as models
import benchmark_peers as peers
import benchmark_quick
import numpy as np
import pandas as pd
from benchmark_models import site_periods, site_problem
from benchmark_peers import timed

import uqdesign as uq
from uqdesign.examples import reactor, separation, site
from uqdesign.solvers.compiled.batches import BatchSolver, _system, _tape

R5 = partial(reactor.build_problem, max_std=0.006)


def report(work: str, against: str, ratio: float, detail: str) -> None:
    print(f"| {work} | {against} | {ratio:,.{0 if ratio > 99 else 1}f}× | {detail} |", flush=True)


def timed_validation(
    problem: uq.Problem, rule: uq.Rule, samples: int
) -> tuple[float, uq.Validation]:
    """Each run validates a new solution, so that compiling the policy is counted."""
    runs = [
        timed(partial(uq.validate, uq.solve(problem, rule), samples=samples), 1) for _ in range(3)
    ]
    return min(runs, key=lambda run: run[0])


def validation_speed() -> None:
    cases = [
        ("reactor R5", R5(), uq.SC51(), 100_000, "pounce", 300),
        ("separation R3", separation.problem, uq.SC51(), 100_000, "pounce", 300),
        ("farmer (linear)", models.farmer(), uq.Sobol(256), 100_000, "highs", 1000),
        ("20 parameters", models.parallel_reactors(), uq.Sobol(256), 100_000, "pounce", 200),
        ("300 variables", models.reactor_train(), uq.SC51(), 20_000, "pounce", 50),
    ]
    for name, problem, rule, samples, solver, few in cases:
        seconds, validation = timed_validation(problem, rule, samples)
        loop = peers.pyomo_loop(validation.solution, solver)
        against_loop(name, seconds, validation, f"Pyomo loop, {solver}", loop, few)
        if name == "reactor R5":
            mapped = peers.mapped_fatrop(validation.solution, 2000)
            against_loop(name, seconds, validation, "Fatrop, mapped", mapped, 2000)


def against_loop(
    name: str, seconds: float, validation: uq.Validation, rival: str, operate: Callable, count: int
) -> None:
    problem, samples = validation.solution.problem, validation.samples
    looping, found = timed(partial(operate, samples[list(problem.inputs.names)].head(count)), 1)
    error = np.abs(found / samples[problem.outputs[-1]].head(count).to_numpy() - 1).max()
    ours, theirs = 1e6 * seconds / len(samples), 1e6 * looping / count
    report(
        f"`validate`, {name}, {len(samples):,} samples",
        rival,
        theirs / ours,
        f"{ours:,.1f} against {theirs:,.0f} µs a sample; agree to {error:.0e}; tiers "
        + "/".join(map(str, validation.tiers)),
    )


def explicit_speed() -> None:
    problem = models.short_column()
    for samples in (100_000, 1_000_000):
        ours, validation = timed_validation(problem, uq.SC51(), samples)
        theirs, found = timed(partial(peers.column_in_numpy, *validation.solution.design, samples))
        probabilities = f"P(g < 0) {validation.criteria['value'].iloc[0]:.4f} and {found[-1]:.4f}"
        detail = f"{ours * 1e3:.1f} against {theirs * 1e3:.1f} ms; {probabilities}"
        report(
            f"`validate`, short column, {samples:,} samples",
            "numpy, time ratio",
            ours / theirs,
            detail,
        )


def against_extensive_form(
    name: str, build_model: Callable, build_problem: Callable, rule: uq.Rule, repeats: int
) -> None:
    ours, solution = timed(lambda: uq.solve(build_problem(), rule), repeats)
    extensive_form = partial(peers.extensive_form, build_model, solution.problem, solution.points)
    theirs, cost = timed(extensive_form, repeats)
    detail = f"{ours:.3g} against {theirs:.3g} s; agree to {abs(cost / solution.objective - 1):.0e}"
    work = f"`solve`, {name}, {len(solution.points):,} points"
    report(work, "mpi-sppy, pounce", theirs / ours, detail)


def solve_speed() -> None:
    for rule in (uq.SC51(), uq.Sobol(1024)):
        against_extensive_form("reactor R4", reactor.build_model, reactor.build_problem, rule, 3)


def large_speed() -> None:
    for steps, repeats in ((8, 2), (31, 1), (77, 1)):
        builders = partial(models.dynamic_column, steps), partial(models.column_problem, steps)
        against_extensive_form(f"column of {65 * steps:,} variables", *builders, uq.SC51(), repeats)
    plain, limited = (
        timed(partial(uq.solve, models.column_problem(8, criteria), uq.SC51()), 2)[0]
        for criteria in ([], [uq.MinQuantile("purity", 0.05, 0.5)])
    )
    work = "`solve`, column of 520 variables, a limit that does not bind"
    report(work, "no limit, time ratio", limited / plain, f"{limited:.2f} against {plain:.2f} s")
    solution = uq.solve(models.column_problem(31), uq.SC51())
    seconds, validation = timed(partial(uq.validate, solution, samples=2000), 1)
    loop = "Pyomo loop, pounce", peers.pyomo_loop(solution, "pounce"), 20
    against_loop("column of 2,015 variables", seconds, validation, *loop)


def solved_site(*shape: Any) -> uq.Solution:
    return uq.solve(site_problem(*shape))


def linear_speed() -> None:
    for hours, count, on_off in ((168, 50, False), (168, 200, False), (24, 10, True)):
        site_periods(hours, count)
        ours, solution = timed(partial(solved_site, hours, count, on_off), 1 if count > 50 else 3)
        build = partial(site.build_model, hours, on_off)
        peer = partial(peers.extensive_form, build, solution.problem, solution.points, "highs")
        theirs, cost = timed(peer, 3 if on_off else 1)
        detail = (
            f"{ours:.3g} against {theirs:.3g} s; agree to {abs(cost / solution.objective - 1):.0e}"
        )
        work = f"`solve`, site{' with on/off' * on_off}, {hours} hours × {count}"
        report(work, "mpi-sppy, HiGHS", theirs / ours, detail)
    for hours, on_off in ((168, False), (24, True)):
        solution = uq.solve(site_problem(hours, 10, on_off), fix={"size[generator]": 150})
        seconds, validation = timed(
            partial(uq.validate, solution, inputs=site_periods(hours, 500, 1)), 1
        )
        loop = "persistent Pyomo loop", peers.pyomo_loop(solution, "appsi_highs"), 100
        against_loop(f"site{' with on/off' * on_off}, {hours} hours", seconds, validation, *loop)


def year() -> None:
    """In a process of its own, so that the peak memory is this work's."""
    subprocess.run([sys.executable, __file__, "_year"], check=True)


def year_here() -> None:
    def solved(count: int) -> tuple[float, uq.Solution]:
        site_periods(8760, count)
        return timed(partial(solved_site, 8760, count), 1)

    two, solution = solved(2)
    peak, twenty = peak_megabytes(), solved(20)[0]
    detail = f"{twenty:.0f} against {two:.0f} s; peak {peak_megabytes():.0f} against {peak:.0f} MB"
    report("`solve`, site, 8,760 hours × 20", "× 2, time ratio", twenty / two, detail)
    build = partial(site.build_model, 8760)
    theirs, cost = timed(
        partial(peers.extensive_form, build, solution.problem, solution.points, "highs"), 1
    )
    detail = f"{two:.3g} against {theirs:.3g} s; agree to {abs(cost / solution.objective - 1):.0e}"
    report("`solve`, site, 8,760 hours × 2", "mpi-sppy, HiGHS", theirs / two, detail)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def growth() -> None:
    cases = [
        ("reactor R4", reactor.build_problem(), 1024),
        ("reactor R5", R5(), 1024),
        ("20 parameters", models.parallel_reactors(), 256),
        ("300 variables", models.reactor_train(), 32),
    ]
    for name, problem, n in cases:
        small, large = (timed(partial(uq.solve, problem, uq.Sobol(k)), 2)[0] for k in (n, 10 * n))
        detail = f"{large:.2f} against {small:.2f} s"
        report(
            f"`solve`, {name}, {10 * n:,} points",
            f"{n:,} points, time ratio",
            large / small,
            detail,
        )


def million() -> None:
    """In a process of its own, so that the peak memory is this work's."""
    subprocess.run([sys.executable, __file__, "_million"], check=True)


def million_here() -> None:
    small, large = (timed_validation(R5(), uq.SC51(), n)[0] for n in (100_000, 1_000_000))
    peak = peak_megabytes()
    detail = f"{large:.2f} against {small:.2f} s; peak {peak:.0f} MB, three results held"
    report(
        "`validate`, reactor R5, a million samples", "100,000, time ratio", large / small, detail
    )


def tape_speed() -> None:
    """Why instructions are run through numpy and not by CasADi's own interpreter."""
    operator = uq.solve(R5(), uq.SC51()).operating_policy.operator
    batch = BatchSolver(operator.model, operator.sizes, samples=100_000)
    x, parameters = np.ones((len(operator.model.operating), 4096)), reactor.inputs.sample(4096)
    ones = np.ones((len(batch.constraints.sources), 4096))
    question = _system.KktInput(x, parameters.to_numpy().T.copy(), ones, ones, ones, ones[:1])
    ours = timed(partial(batch.direction, question), 9)[0]
    with mock.patch.object(_tape, "_FEWEST_FOR_NUMPY", np.inf):
        theirs = timed(partial(batch.direction, question), 9)[0]
    detail = f"{ours / 4096 * 1e6:.2f} against {theirs / 4096 * 1e6:.2f} µs a sample"
    report("one Newton direction, reactor R5", "CasADi's interpreter", theirs / ours, detail)


def reading_speed() -> None:
    for rows, columns in (87_600, 8), (876_000, 8), (365, 876), (365, 8760):
        values = np.random.default_rng(0).normal(50, 5, (rows, columns)).round(3)
        times = pd.date_range("2000", periods=rows, freq="h", name="time")
        with tempfile.TemporaryDirectory() as folder:
            pd.DataFrame(values, times).add_prefix("x").to_csv(path := f"{folder}/log.csv")
            ours, theirs = (timed(partial(f, path), 3)[0] for f in (uq.Scenarios, pd.read_csv))
        work = f"`Scenarios`, a CSV file of {rows:,} × {columns:,}"
        report(work, "pandas, time ratio", ours / theirs, f"{ours:.2f} against {theirs:.2f} s")


# The first two come first, since a child process inherits its parent's peak memory.
PARTS = {
    "million": million,
    "year": year,
    "validate": validation_speed,
    "explicit": explicit_speed,
    "solve": solve_speed,
    "large": large_speed,
    "linear": linear_speed,
    "growth": growth,
    "tape": tape_speed,
    "reading": reading_speed,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    if sys.argv[1:] == ["--quick"]:
        sys.exit(benchmark_quick.main())
    for part in sys.argv[1:] or PARTS:
        (PARTS | {"_million": million_here, "_year": year_here})[part]()
