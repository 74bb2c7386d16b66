"""Speed and memory, as ratios measured in one run, at equal answers.

It runs on one core, as the peers do, except in the rows that say otherwise.

pip install ".[peers]"
python studies/benchmark.py [memory] [million] [validate] [explicit] [solve] [large] [growth]
    [kernel] [linear] [year] [reading] [integers] [decomposition] [tables] [probabilities]
    [stages]
python studies/benchmark.py --quick
"""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}

import contextlib
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import benchmark_models as models
import benchmark_peers as peers
import benchmark_quick
import numpy as np
import pandas as pd
import staged_models
from benchmark_models import site_periods, site_problem
from benchmark_peers import timed

import uqdesign as uq
from uqdesign.examples import reactor, separation, site
from uqdesign.solvers.compiled import PointFunctions, constants
from uqdesign.solvers.compiled.batches import BatchSolver, KktInput
from uqdesign.solvers.compiled.schur import SchurProblem

R5 = partial(reactor.build_problem, max_std=0.006)
CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()


def use_cores(cores: set[int]) -> None:
    if cores:
        os.sched_setaffinity(0, cores)
    os.environ["OMP_NUM_THREADS"] = str(len(cores) or 1)


@contextlib.contextmanager
def on_every_core() -> Iterator[None]:
    use_cores(CORES)
    try:
        yield
    finally:
        use_cores(set(sorted(CORES)[-1:]))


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
    quantile = [uq.MinQuantile("purity", 0.05, 0.946)]
    for steps, rule, repeats in (
        (8, uq.SC51(), 3),
        (8, uq.Sobol(64), 2),
        (31, uq.SC51(), 3),
        (77, uq.SC51(), 1),
    ):
        builders = partial(models.dynamic_column, steps), partial(models.column_problem, steps)
        against_extensive_form(f"column of {65 * steps:,} variables", *builders, rule, repeats)
    plain, limited = (
        timed(lambda given=criteria: uq.solve(models.column_problem(31, given), uq.SC51()), 3)
        for criteria in ([], quantile)
    )
    assert limited[1].limits["shadow_price"].item(), "The limit is meant to bind."
    work = "`solve`, column of 2,015 variables, a quantile limit that binds"
    detail = f"{limited[0]:.2f} against {plain[0]:.2f} s"
    report(work, "no limit, time ratio", limited[0] / plain[0], detail)
    for cores, name in ((contextlib.nullcontext, ""), (on_every_core, f", {len(CORES)} cores")):
        with cores():
            seconds, validation = timed_validation(models.column_problem(31), uq.SC51(), 4000)
        loop = peers.pyomo_loop(validation.solution, "pounce", **peers.WARM)
        loop(validation.samples[list(validation.inputs.names)].tail(1))
        name = f"column of 2,015 variables{name}"
        against_loop(name, seconds, validation, "Pyomo loop, pounce", loop, 20)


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


def stages() -> None:
    capacity, inventory = staged_models.capacity_model, staged_models.inventory_model
    curved = {"curvature": 0.005}
    for name, build_model, build_problem, branches, solver in (
        ("capacity", capacity, staged_models.capacity, 32, "highs"),
        (
            "capacity, nonlinear",
            partial(capacity, **curved),
            partial(staged_models.capacity, **curved),
            32,
            "pounce",
        ),
        ("six months", partial(inventory, 6), partial(staged_models.inventory, 6), 4, "highs"),
    ):
        rule = uq.Sobol(branches)
        ours, solution = timed(lambda build=build_problem, rule=rule: uq.solve(build(), rule))
        theirs, cost = timed(
            partial(peers.multistage_extensive_form, build_model, solution, solver)
        )
        detail = (
            f"{ours:.3g} against {theirs:.3g} s; agree to {abs(cost / solution.objective - 1):.0e}"
        )
        work = f"`solve`, {name}, a tree of {len(solution.points):,} paths"
        report(work, f"mpi-sppy, {solver}", theirs / ours, detail)

    model, days = site.build_model(level=0), site_periods(24, 365)
    solution = uq.solve(uq.Problem(model, days.reduced(40), ["size"], stages=site.hour_by_hour()))
    seconds, validation = timed(partial(uq.validate, solution, inputs=site_periods(24, 365, 1)), 1)
    dearer = validation.objective.value / validation.foresight.value
    detail = f"{100 * (dearer - 1):.1f} % more; {1e3 * seconds / 365:.0f} ms a day"
    report("`validate`, site, hour by hour", "foresight, cost ratio", dearer, detail)


def probabilities() -> None:
    for units in (30, 100):
        plant = models.SharedLoad(units)
        for criterion in (uq.Operable(0.95), uq.Chance("demand", 0.95)):
            seconds, solution = timed(partial(uq.solve, plant.problem(criterion)), 1)
            excess = solution.objective / plant.optimum(0.95) - 1
            reached = plant.probability(solution.design.to_numpy())
            work = f"{units} design variables, `{type(criterion).__name__}` of 0.95"
            print(f"| {work} | {seconds:.1f} | {excess:+.2%} | {reached:.4f} |", flush=True)
    seconds, solution = timed(partial(uq.solve, models.batch_plant()), 1)
    excess = solution.objective / models.BATCH_PLANT_OPTIMUM - 1
    print(f"| Batch plant, 27 structures, `Operable` of 0.95 | {seconds:.1f} | {excess:+.2%} | – |")
    criteria = [uq.LargerIsBetter("xA", 0.9, 6.4e6), uq.Operable(0.999)]
    controls = dict.fromkeys(["F1", "Fw"], ("F0", "T0", "Tw1"))
    problem = uq.Problem(reactor.build_model(), reactor.inputs, ["V", "A"], criteria, (), controls)
    seconds = timed(partial(uq.solve, problem), 1)[0]
    print(f"| Reactor with two control laws, `Operable` of 0.999 | {seconds:.1f} | – | – |")


def tables() -> None:
    def site_under(*criteria: uq.Criterion) -> uq.Solution:
        days = site_periods(24, 365)
        return uq.solve(uq.Problem(site.build_model(), days, ["size"], criteria, ["unserved"]))

    free = timed(site_under, 2)[0]
    slack = timed(partial(site_under, uq.Chance("unserved <= 0.001", 0.997)), 2)[0]
    work = "`solve`, site, 365 days, a slack `Chance`"
    report(work, "no limit, time ratio", slack / free, f"{slack:.2f} against {free:.2f} s")
    by_operable, by_chance = (
        timed(partial(uq.solve, models.stores(criterion)), 2)
        for criterion in (uq.Operable(0.95), uq.Chance("meet", 0.95))
    )
    agreement = abs(by_operable[1].objective / by_chance[1].objective - 1)
    detail = f"{by_operable[0]:.2f} against {by_chance[0]:.2f} s; agree to {agreement:.0e}"
    work = "`solve`, five stores, 365 rows, `Operable`"
    report(work, "`Chance`, time ratio", by_operable[0] / by_chance[0], detail)


def integers() -> None:
    for seed in range(3):
        build, problem = models.site_with_an_engine(seed)
        ours, solution = timed(partial(uq.solve, problem), 1)
        peer = partial(peers.extensive_form, build, problem, solution.points, "highs")
        theirs, cost = timed(peer, 1)
        agreement = abs(cost / solution.objective - 1)
        work = f"`solve`, site whose engine runs, 24 hours × 10, record {seed + 1}"
        detail = f"{ours:.3g} against {theirs:.3g} s; agree to {agreement:.0e}"
        report(work, "mpi-sppy, HiGHS", theirs / ours, detail)


def decomposition() -> None:
    """On either side of where Benders takes over, it is timed against the extensive form."""
    for terminals, count in ((21, 24), (21, 256), (50, 48)):
        build, inputs = models.freight(terminals)
        solve = partial(uq.solve, uq.Problem(build(), inputs, ["stationed"]), uq.Sobol(count))
        solution = solve()
        seconds = {}
        for pays in (True, False):
            with mock.patch("uqdesign.solvers.linear._problem._pays_to_decompose") as choice:
                choice.return_value = pays
                seconds[pays] = timed(solve, 1)[0]
        chosen = "Benders" if "Benders" in str(solution) else "the extensive form"
        detail = f"{seconds[True]:.3g} against {seconds[False]:.3g} s; {chosen} is chosen"
        work = f"Benders, freight, {3 * terminals} design variables × {count}"
        report(work, "our extensive form", seconds[False] / seconds[True], detail)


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


def kernel_speed() -> None:
    """Why the kernel and the Schur steps are our own, and not left to CasADi and Ipopt."""
    for name, problem in (("reactor R5", R5()), ("column", models.column_problem(31))):
        operator = uq.solve(problem, uq.SC51()).operating_policy.operator
        model, sizes = operator.model, operator.sizes
        count = 4096 if len(model.operating) < 100 else 64
        batch = BatchSolver(model, sizes)
        x, parameters = np.ones((len(model.operating), count)), problem.inputs.sample(count)
        ones = np.ones((len(batch.constraints.sources), count))
        kkt = KktInput(x, parameters.to_numpy().T.copy(), ones, ones, ones, ones[:1])
        ours = timed(partial(batch.direction, kkt), 9)[0]
        by_casadi = peers.direction_in_casadi(
            PointFunctions.of(model), constants(model, sizes), kkt
        )
        theirs = timed(by_casadi, 3)[0]
        detail = f"{ours / count * 1e6:,.2f} against {theirs / count * 1e6:,.2f} µs a sample"
        report(f"one Newton direction, {name}", "CasADi's interpreter", theirs / ours, detail)
    for name, build, rule in (
        ("reactor R5, 1,024 points", R5, uq.Sobol(1024)),
        ("column of 2,015 variables, 14 points", partial(models.column_problem, 31), uq.SC51()),
    ):
        ours = timed(partial(uq.solve, build(), rule), 2)[0]
        with mock.patch.object(SchurProblem, "_by_schur_steps", return_value=None):
            theirs = timed(partial(uq.solve, build(), rule), 2)[0]
        detail = f"{ours:.2f} against {theirs:.2f} s"
        report(f"`solve`, {name}", "Ipopt in place of Schur steps", theirs / ours, detail)


def reading_speed() -> None:
    for rows, columns in (87_600, 8), (876_000, 8), (365, 876), (365, 8760):
        values = np.random.default_rng(0).normal(50, 5, (rows, columns)).round(3)
        times = pd.date_range("2000", periods=rows, freq="h", name="time")
        with tempfile.TemporaryDirectory() as folder:
            pd.DataFrame(values, times).add_prefix("x").to_csv(path := f"{folder}/log.csv")
            ours, theirs = (timed(partial(f, path), 3)[0] for f in (uq.Scenarios, pd.read_csv))
        work = f"`Scenarios`, a CSV file of {rows:,} × {columns:,}"
        report(work, "pandas, time ratio", ours / theirs, f"{ours:.2f} against {theirs:.2f} s")


def memory() -> None:
    """Each in a process of its own, so that the peak is that work's."""
    peaks = {}
    for steps, samples in ((31, 20_000), (31, 60_000), (310, 200)):
        command = [sys.executable, __file__, "_peak", str(steps), str(samples)]
        peaks[steps, samples] = float(subprocess.check_output(command))
    for work, against, large in (
        ("column of 2,015 variables, 60,000 samples", "20,000", (31, 60_000)),
        ("column of 20,150 variables, 200 samples", "2,015 and 20,000", (310, 200)),
    ):
        small = peaks[31, 20_000]
        detail = f"peak {peaks[large]:,.0f} against {small:,.0f} MB"
        report(
            f"`solve` and `validate`, {work}",
            f"{against}, memory ratio",
            peaks[large] / small,
            detail,
        )


def peak_here(steps: int, samples: int) -> None:
    with on_every_core():
        uq.validate(uq.solve(models.column_problem(steps), uq.SC51()), samples=samples)
    print(peak_megabytes())


# The first three come first, since a child process inherits its parent's peak memory.
PARTS = {
    "memory": memory,
    "million": million,
    "year": year,
    "validate": validation_speed,
    "explicit": explicit_speed,
    "solve": solve_speed,
    "large": large_speed,
    "linear": linear_speed,
    "integers": integers,
    "decomposition": decomposition,
    "tables": tables,
    "probabilities": probabilities,
    "stages": stages,
    "growth": growth,
    "kernel": kernel_speed,
    "reading": reading_speed,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    use_cores(set(sorted(CORES)[-1:]))
    if sys.argv[1:] == ["--quick"]:
        sys.exit(benchmark_quick.main())
    if sys.argv[1:2] == ["_peak"]:
        sys.exit(peak_here(*map(int, sys.argv[2:])))
    for part in sys.argv[1:] or PARTS:
        (PARTS | {"_million": million_here, "_year": year_here})[part]()
