"""How often a design that was calibrated on a few rows truly meets its limit, and what it costs.

    python studies/few_data.py [histories]

A tank must convert 80 % of its feed on 19 days in 20. Its rate constant has a known, made-up
distribution, so the true optimum is known too. Each history is a fresh set of rows from it.
"""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from few_data_models import ALLOWED, LOGNORMAL, history, tank
from scipy import stats

import uqdesign as uq

CONFIDENCE = 0.9
# The true distribution, the number of rows, and the correlation of each row with the next.
CASES = {
    "Lognormal": (LOGNORMAL, 20, 0.0),
    "Normal": (stats.norm(2, 0.3), 20, 0.0),
    "Gamma": (stats.gamma(20, scale=0.1), 20, 0.0),
    "Weibull": (stats.weibull_min(7, scale=2), 20, 0.0),
    "Logistic, not on the list": (stats.logistic(2, 0.16), 20, 0.0),
    "Gumbel, not on the list": (stats.gumbel_r(2, 0.3), 20, 0.0),
    "Beta, not on the list": (stats.beta(4, 2, loc=1, scale=1.5), 20, 0.0),
    "Lognormal, 12 rows": (LOGNORMAL, 12, 0.0),
    "Lognormal, 120 rows": (LOGNORMAL, 120, 0.0),
    "Lognormal, 120 rows, autocorrelation 0.7": (LOGNORMAL, 120, 0.7),
}


def trial(case: str, seed: int) -> tuple[bool, bool, float, bool]:
    """Whether the plain design holds; and whether the confident one does, its cost, its verdict."""
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    truth = CASES[case][0]
    inputs = history(*CASES[case], 1000 * list(CASES).index(case) + seed)
    best = 40 / truth.ppf(ALLOWED)
    plain = 40 / inputs.marginals["k"].from_scores(stats.norm.ppf([ALLOWED]))[0]
    try:
        result = uq.calibrate(tank(inputs), confidence=CONFIDENCE, seed=seed)
    except uq.InfeasibleError:
        # A wide normal fit makes k negative too often. Having no design counts against us.
        return plain >= best, False, np.inf, False
    volume = result.solution.design["V"]
    return plain >= best, volume >= best, (volume / best) ** 0.7 - 1, result.validation.passed


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 60
    print("| Truth | Holds, by the fit alone | Holds, at 0.9 | Median extra cost | Passed |")
    print("|---|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        for case in CASES:
            plain, holds, extra, passed = np.transpose(
                list(pool.map(partial(trial, case), range(count)))
            )
            cells = (plain.mean(), holds.mean(), np.median(extra), passed.mean())
            print(f"| {case} | {' | '.join(f'{100 * x:.0f} %' for x in cells)} |", flush=True)
