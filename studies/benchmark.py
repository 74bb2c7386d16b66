"""Speed and memory, as ratios measured in one run on one core, at equal answers.

pip install ".[peers]"
python studies/benchmark.py [validate] [explicit] [solve] [growth] [million] [tape]
"""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}

import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import benchmark_models as models
import benchmark_peers as peers
import numpy as np

import uqdesign as uq
from uqdesign.examples import reactor, separation

R5 = partial(reactor.build_problem, max_std=0.006)


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least time of a few runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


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
        solution, ours = validation.solution, seconds / samples
        rivals = [(f"Pyomo loop, {solver}", peers.pyomo_loop(solution, solver), few)]
        if name == "reactor R5":
            rivals.append(("Fatrop, mapped", peers.mapped_fatrop(solution, 2000), 2000))
        for rival, operate, count in rivals:
            head = validation.samples.iloc[:count]
            seconds, found = timed(partial(operate, head[list(problem.inputs.names)]), 1)
            error = np.abs(found / head[problem.outputs[-1]].to_numpy() - 1).max()
            report(
                f"`validate`, {name}, {samples:,} samples",
                rival,
                seconds / count / ours,
                f"{ours * 1e6:.2f} against {seconds / count * 1e6:,.0f} µs a sample; agree to "
                f"{error:.0e}; tiers {'/'.join(map(str, validation.tiers))}",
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


def solve_speed() -> None:
    for rule in (uq.SC51(), uq.Sobol(1024)):
        points = rule.points(reactor.inputs)
        ours, solution = timed(lambda rule=rule: uq.solve(reactor.build_problem(), rule))
        theirs, cost = timed(partial(peers.extensive_form, solution.problem, points))
        detail = (
            f"{ours:.3f} against {theirs:.2f} s; agree to {abs(cost / solution.objective - 1):.0e}"
        )
        report(
            f"`solve`, reactor R4, {len(points):,} points",
            "mpi-sppy, pounce",
            theirs / ours,
            detail,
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
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    detail = f"{large:.2f} against {small:.2f} s; peak {peak:.0f} MB, three results held"
    report(
        "`validate`, reactor R5, a million samples", "100,000, time ratio", large / small, detail
    )


def tape_speed() -> None:
    """Why instructions are run through numpy and not by CasADi's own interpreter."""
    operator = uq.solve(R5(), uq.SC51())._policy.operator
    parameters = np.ascontiguousarray(reactor.inputs.sample(4096).to_numpy().T)
    inputs = operator._anchors.states_near(parameters), parameters
    tape = operator._batch._newton_step
    ours, theirs = (
        timed(partial(tape, *inputs), 9)[0],
        timed(partial(tape._in_casadi, inputs, 4096), 9)[0],
    )
    detail = f"{ours / 4096 * 1e6:.2f} against {theirs / 4096 * 1e6:.2f} µs a sample"
    report("one Newton step, reactor R5", "CasADi's `map`", theirs / ours, detail)


PARTS = {
    "validate": validation_speed,
    "explicit": explicit_speed,
    "solve": solve_speed,
    "growth": growth,
    "million": million,
    "tape": tape_speed,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for part in sys.argv[1:] or PARTS:
        (PARTS | {"_million": million_here})[part]()
