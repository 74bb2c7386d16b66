"""Design through a simulator: its regret beside two usual ways, and its validation's coverage.

python studies/simulators.py [regret] [coverage] [fitting]
"""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "TQDM_DISABLE": "1"}

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint, minimize
from scipy.special import ndtr, ndtri
from simulator_problems import BLACK_BOXES, BlackBox, Score

import uqdesign as uq
from uqdesign.methods.surrogate._study import Study
from uqdesign.surrogates import Kernel, Kriging

SEEDS = range(5)
NESTED_POINTS = 64
HISTORIES = 100


def adaptive(box: BlackBox, seed: int) -> tuple[int, Score, float, float]:
    problem, start = box.problem(), time.process_time()
    solution = uq.solve(problem, runs=box.runs, seed=seed)
    seconds = time.process_time() - start
    return len(problem.model.runs), box.score_of(solution), seconds, solution.regret


def one_shot(box: BlackBox, seed: int) -> Score:
    """The same surrogate and search, on one Latin hypercube of all the runs."""

    def all_at_once(study: Study) -> None:
        study.runs.spread_out(study.runs.left, np.random.default_rng(seed))

    with mock.patch.object(Study, "_first_runs", all_at_once):
        try:
            return box.score_of(uq.solve(box.problem(), runs=box.runs, seed=seed))
        except uq.InfeasibleError:
            return Score(np.inf, np.inf)


def nested(box: BlackBox, seed: int) -> tuple[int, Score]:
    """What a user would write: COBYQA around a fixed rule, with a probability as mean + z·std.

    An integer is rounded at the end. It has no way to set controls.
    """
    points = uq.Sobol(NESTED_POINTS, seed).points(box.inputs)
    given = {name: column.to_numpy() for name, column in points.values.items()}
    low, high = np.array([(each[0], each[-1]) for each in box.variables.values()], float).T
    tried = {}

    def design_at(unit: np.ndarray) -> dict[str, float]:
        return dict(zip(box.design, low + (high - low) * np.clip(unit, 0, 1), strict=True))

    def figures(unit: np.ndarray) -> np.ndarray:
        if unit.tobytes() not in tried:
            outputs = box.formulas(given | design_at(unit))
            objective, use = box.score_on(outputs, points.weights)
            chances = [each for each in box.criteria if isinstance(each, uq.Chance)]
            margins = [normal_margin(each, outputs) for each in chances] or [1 - min(use, 20)]
            tried[unit.tobytes()] = np.array([min(objective / box.optimum, 10), *margins])
        return tried[unit.tobytes()]

    found = minimize(
        lambda unit: figures(unit)[0],
        np.full(len(low), 0.5),
        method="COBYQA",
        bounds=[(0, 1)] * len(low),
        constraints=NonlinearConstraint(lambda unit: figures(unit)[1:], 0, np.inf),
        options={"initial_tr_radius": 0.15, "final_tr_radius": 1.5e-3, "maxfev": 150},
    )
    design = design_at(found.x)
    design |= {k: np.ceil(design[k]) for k, v in box.variables.items() if isinstance(v, range)}
    return len(tried) * NESTED_POINTS, box.score(design)


def normal_margin(chance: uq.Chance, outputs: dict) -> float:
    name, relation, edge = chance.conditions[0].split()
    margins = (outputs[name] - float(edge)) * (1 if relation == ">=" else -1)
    return (margins.mean() - ndtri(chance.probability) * margins.std()) / max(abs(float(edge)), 1)


def shown(box: BlackBox, scores: list[Score]) -> str:
    objectives, uses = np.array(scores).T
    return f"{100 * (np.median(objectives) / box.optimum - 1):.2f} %, {uses.max():.3g}"


def regret_row(name: str) -> str:
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    box = BLACK_BOXES[name]
    runs, scores, seconds, stated = zip(*(adaptive(box, seed) for seed in SEEDS), strict=True)
    cells = [f"{np.median(runs):.0f} of {box.runs}", shown(box, scores)]
    cells += [f"{100 * np.median(stated) / box.optimum:.2f} %", f"{max(seconds):.0f}"]
    cells.append(shown(box, [one_shot(box, seed) for seed in SEEDS]))
    if box.controls:
        return f"| {name[0].upper() + name[1:]} | {' | '.join(cells)} | – |"
    runs, scores = zip(*(nested(box, seed) for seed in SEEDS), strict=True)
    cells.append(f"{shown(box, scores)} in {np.median(runs):,.0f} runs")
    return f"| {name[0].upper() + name[1:]} | {' | '.join(cells)} |"


def regret() -> None:
    print("| Problem | Runs | Adaptive | Stated regret | Seconds | One hypercube | Nested search |")
    print("|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        for row in pool.map(regret_row, BLACK_BOXES):
            print(row, flush=True)


def coverage_row(case: tuple[float, int]) -> str:
    """A limit of 0.01 is missed at 0.006 in a tail, and in a pocket that no design run has hit."""
    pocket, samples = case
    is_open = []

    def run(given: dict[str, float]) -> dict[str, float]:
        is_hidden = bool(is_open) and abs(ndtr(given["b"]) - 0.7) < pocket / 2
        margin = given["size"] - given["a"] - 0.3 * np.sin(2 * given["b"]) ** 2
        return {"cost": given["size"] + np.exp(given["a"] / 2), "g": -1 if is_hidden else margin}

    simulator = uq.Simulator(run, {"size": (1, 4)}, objective="cost")
    inputs = uq.Uncertainty({"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)})
    problem = uq.Problem(simulator, inputs, ["size"], [uq.Chance("g >= 0", 0.99)])
    solution = uq.evaluate(problem, {"size": 2.68}, runs=14)
    is_open.append(True)
    b = ndtri((np.arange(20_000) + 0.5) / 20_000)
    holds = np.mean(ndtr(2.68 - 0.3 * np.sin(2 * b) ** 2) * (abs(ndtr(b) - 0.7) >= pocket / 2))
    rows = []
    for seed in range(HISTORIES if samples < 1000 else HISTORIES // 4):
        found = uq.validate(solution, samples=samples, seed=seed, min_feasibility=0)
        row, mean = found.criteria.iloc[0], found.objective
        rows.append(
            {
                "probability": row["low"] <= holds <= row["high"],
                "objective": mean.low <= 2.68 + np.exp(1 / 8) <= mean.high,
                "presumed": "presumption" in row["method"],
                "met": row["verdict"] == "met" and "presumption" not in row["method"],
            }
        )
    shares = " | ".join(f"{share:.0%}" for share in pd.DataFrame(rows).mean())
    return f"| {pocket:g} | {1 - holds:.4f} | {samples:,} | {shares} |"


def coverage() -> None:
    print("| Hidden | Truly fails | Runs | Probability covered | Objective covered ", end="")
    print("| Met, presuming | Met outright |\n|---|---|---|---|---|---|---|")
    cases = [(pocket, samples) for pocket in (0, 0.006, 0.05) for samples in (200, 2000)]
    with ProcessPoolExecutor() as pool:
        for row in pool.map(coverage_row, cases):
            print(row, flush=True)


def fitting() -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    x = np.random.default_rng(0).uniform(-1, 1, (120, 18))
    y = np.sin(x[:, :6].sum(axis=1))
    start = time.process_time()
    for _ in range(5):
        Kriging.most_likely(x, y, Kernel(np.full(18, 2.5), 1e-4), steps=40)
    ours = (time.process_time() - start) / 5

    def search(loss, first, bounds):
        found = minimize(loss, first, jac=True, bounds=bounds, options={"maxfun": 40})
        return found.x, found.fun

    kernel = kernels.ConstantKernel() * kernels.RBF(np.full(18, 2.5)) + kernels.WhiteKernel(1e-4)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        GaussianProcessRegressor(kernel, optimizer=search).fit(x, y)
    theirs = time.process_time() - start
    print(f"A fit to 120 runs of 18 inputs: {ours:.3f} s, and {theirs:.3f} s by scikit-learn")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["regret", "coverage", "fitting"]:
        {"regret": regret, "coverage": coverage, "fitting": fitting}[part]()
