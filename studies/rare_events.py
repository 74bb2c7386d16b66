"""Rare failures: our estimates beside OpenTURNS', and calibrated designs beside the true optima.

pip install ".[peers]"
python studies/rare_events.py [estimates] [designs]
"""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}

import sys
import time
import warnings
from typing import Any

import numpy as np
import openturns as ot
import pandas as pd
from markdown_table import print_table
from rare_problems import CASES, HARDER, Case
from reliability_designs import DESIGNS, tail

import uqdesign as uq

BUDGET, SEEDS, PEER_SEEDS = 5000, 40, 10


def by_peer(case: Case, method: str, seed: int) -> tuple[float, int]:
    """In the same independent normal scores, with OpenTURNS' default settings but for the size."""
    inputs, calls = case.inputs(), [0]

    def margins(scores: Any) -> Any:
        calls[0] += len(scores)
        if calls[0] > 100 * BUDGET:
            raise RuntimeError("It does not converge.")
        return case.margin(inputs.from_scores(np.array(scores)))[:, None]

    function = ot.PythonFunction(inputs.dimension, 1, func_sample=margins)
    scores = ot.RandomVector(ot.Normal(inputs.dimension))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, scores), ot.Less(), 0.0)
    ot.RandomGenerator.SetSeed(seed)
    algorithm = ot.NAIS(event) if method == "NAIS" else ot.SubsetSampling(event)
    algorithm.setBlockSize(100)
    algorithm.setMaximumOuterSampling(10 if method == "NAIS" else 20)
    algorithm.setMaximumTimeDuration(5)
    try:
        algorithm.run()
    except Exception:
        return np.nan, calls[0]
    return algorithm.getResult().getProbabilityEstimate(), calls[0]


def error(values: Any, truth: float) -> float:
    return float(np.sqrt(np.mean((np.array(values) / truth - 1) ** 2)))


def estimates() -> None:
    rows = {}
    for name, case in (CASES | HARDER).items():
        found = [
            uq.failure_probability(case.response(), below=0, samples=BUDGET, seed=seed)
            for seed in range(SEEDS)
        ]
        rows[name] = row = {
            "truth": f"{case.truth:.0e}",
            "error": f"{error([each.value for each in found], case.truth):.1%}",
            "covered": f"{np.mean([each.low <= case.truth <= each.high for each in found]):.0%}",
            "trusted": f"{np.mean([each.trusted for each in found]):.0%}",
        }
        # Both of these need a margin that says how near a safe sample is to failing.
        for method in ("subset sampling", "NAIS") * (name in CASES and "yes" not in name):
            values, calls = np.array([by_peer(case, method, s) for s in range(PEER_SEEDS)]).T
            found_error = error(np.nan_to_num(values), case.truth)
            row[method] = f"{found_error:.0%} in {calls.mean():,.0f}"
    print_table(pd.DataFrame(rows).T.rename_axis("problem"))


def designs() -> None:
    rows = {}
    for name, make in DESIGNS.items():
        for beta in (2, 3.5, 5):
            design, started = make(beta), time.perf_counter()
            result = uq.calibrate(design.problem)
            found = result.solution.design.to_numpy()
            rows[f"{name}, β = {beta}"] = {
                "over the optimum": f"{design.cost(found) / design.optimum - 1:.2%}",
                "of the allowed probability": f"{max(design.failing(found)) / tail(beta):.0%}",
                "passed": str(result.validation.passed),
                "seconds": f"{time.perf_counter() - started:.0f}",
            }
    print_table(pd.DataFrame(rows).T.rename_axis("problem"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    ot.Log.Show(ot.Log.NONE)
    for part in (estimates, designs):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
