"""Published flowsheets through `solve` and `validate` with no arguments, beside a Pyomo loop.

pip install ".[peers]" idaes-pse pyyaml
pip install --no-deps idaes-examples watertap watertap-solvers
python studies/flowsheets.py [toluene] [methanol] [desalination]
"""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}

import sys
import warnings
from functools import partial

import benchmark_peers as peers
import flowsheet_models as models
import numpy as np
import pandas as pd
from benchmark import timed
from markdown_table import print_table

import uqdesign as uq

LOOPED = 20


def row(problem: uq.Problem) -> dict[str, str]:
    solving, solution = timed(partial(uq.solve, problem), 1)
    validating, validation = timed(partial(uq.validate, solution), 1)
    count, head = len(validation.samples), validation.samples.head(LOOPED)
    loop = peers.pyomo_loop(solution, "pounce", **peers.WARM)
    looping, found = timed(partial(loop, head[list(problem.inputs.names)]), 1)
    errors = np.abs(found / head[problem.outputs[-1]].to_numpy() - 1)
    ours, theirs = validating / count, looping / LOOPED
    return {
        "variables": f"{solution.policy.shape[1] - len(problem.inputs.names):,}",
        "`solve`": f"{solving:.1f} s, {len(solution.points)} points",
        "integration error": f"{solution.integration_error:.0e}",
        "`validate`": f"{validating:.1f} s, {count:,} samples",
        "tiers": "/".join(map(str, validation.tiers)),
        "a sample, against the loop": f"{1e3 * ours:.2f} against {1e3 * theirs:,.0f} ms",
        "ratio": f"{theirs / ours:,.0f}×",
        "both, in plain solves": f"{(solving + validating) / theirs:,.0f}",
        "agree to": f"{np.nanmax(errors):.0e} on {np.isfinite(errors).sum()} of {LOOPED}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or ["toluene", "methanol", "desalination"]
    rows = {name: row(getattr(models, name)()) for name in names}
    print_table(pd.DataFrame(rows).T.rename_axis("flowsheet"))
