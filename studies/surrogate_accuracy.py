"""Error against evaluations for sampling, chaos and Gaussian process, and what validation gains.

pip install ".[peers]"
python studies/surrogate_accuracy.py [ishigami] [validation] [dimensions] [honesty]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import openturns as ot
import pandas as pd
from markdown_table import print_table
from matplotlib.figure import Figure

import uqdesign as uq
from uqdesign.examples import reactor

SEEDS = range(5)
FIGURE = Path(__file__).parents[1] / "docs" / "images" / "surrogate-accuracy.png"
ISHIGAMI = uq.Response(
    lambda x: np.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * np.sin(x["b"]) ** 2,
    uq.Uncertainty(dict.fromkeys("abc", uq.Uniform(-np.pi, np.pi))),
)
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
EXACT = np.array([[V1, V1 + V13], [V2, V2], [0, V13]]) / (V1 + V2 + V13)


def shares(indices: uq.SobolIndices) -> np.ndarray:
    return indices.table[["first", "total"]].to_numpy()


def openturns_chaos(n: int, seed: int) -> np.ndarray:
    """Sparse chaos of degree 12 on a Latin hypercube, by LARS and corrected leave-one-out."""
    ot.RandomGenerator.SetSeed(seed)
    joint = ot.JointDistribution([ot.Uniform(-np.pi, np.pi)] * 3)
    x = ot.LHSExperiment(joint, n).generate()
    y = ISHIGAMI(pd.DataFrame(np.array(x), columns=list("abc")))
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * 3)
    terms = ot.FixedStrategy(basis, basis.getEnumerateFunction().getBasisSizeFromTotalDegree(12))
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    fit = ot.FunctionalChaosAlgorithm(
        x, ot.Sample(y[:, None]), joint, terms, ot.LeastSquaresStrategy(selection)
    )
    fit.run()
    found = ot.FunctionalChaosSobolIndices(fit.getResult())
    return np.array([[found.getSobolIndex(j), found.getSobolTotalIndex(j)] for j in range(3)])


def ishigami() -> None:
    """The worst index's error, as the median of five seeds."""
    methods = {
        "sampling": lambda n, k: shares(uq.sobol_indices(ISHIGAMI, n // 5, k)),
        "Gaussian process": lambda n, k: shares(
            uq.sobol_indices(uq.GaussianProcess.fit(ISHIGAMI, n, k), 8192)
        ),
        "OpenTURNS chaos": openturns_chaos,
        "polynomial chaos": lambda n, k: shares(
            uq.PolynomialChaos.fit(ISHIGAMI, n, k).sobol_indices()
        ),
    }
    sizes = [50, 100, 200, 400]
    table = pd.DataFrame(index=pd.Index([*sizes, 5120, 40_960], name="evaluations"))
    for name, method in methods.items():
        for n in table.index if name == "sampling" else sizes:
            table.loc[n, name] = np.median([np.abs(method(n, k) - EXACT).max() for k in SEEDS])
    print_table(table, default=".0e")
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, colour, marker in zip(
        table, ("#E69F00", "#009E73", "#555555", "#0072B2"), "s^Do", strict=True
    ):
        axes.loglog(table[name].dropna(), color=colour, marker=marker, label=name)
    axes.set(xlabel="evaluations", ylabel="worst error of a Sobol index", title="Ishigami function")
    axes.legend()
    figure.savefig(FIGURE, dpi=110)


def validation() -> None:
    """How many times fewer true solves give the same interval on R6, over nine seeds."""
    solution = uq.solve(reactor.problem, uq.SC51())

    def widths(**options: object) -> np.ndarray:
        found = uq.validate(solution, **options)
        return np.array(
            [e.high - e.low for e in (found.objective, found.probability_below("xA", 0.9))]
        )

    plain, rows = np.median([widths(samples=100_000, seed=k) for k in range(7)], axis=0), {}
    for kind, n in [(k, n) for k in (uq.PolynomialChaos, uq.GaussianProcess) for n in (400, 2000)]:
        gains = np.array(
            [(plain / widths(samples=n, seed=k, surrogate=kind)) ** 2 * 1e5 / n for k in range(9)]
        )
        rows[f"{kind.__name__}, {n:,} solves"] = [
            f"{np.median(g):.0f}× ({g.min():.0f} to {g.max():.0f})" for g in gains.T
        ]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["expected cost", "P(xA < 0.9)"])
    print_table(table.rename_axis("surrogate"))


def dimensions() -> None:
    inputs = uq.Uncertainty({f"z{i}": uq.Normal(0, 1) for i in range(20)})
    response = uq.Response(lambda z: np.exp(0.3 * z.to_numpy() @ (1 / np.arange(1, 21))), inputs)
    started = time.perf_counter()
    chaos, fresh = uq.PolynomialChaos.fit(response), inputs.sample(20_000)
    seconds, true = (
        time.perf_counter() - started,
        np.std(chaos(fresh) - response(fresh)) / chaos.std,
    )
    print(
        f"20 parameters, 400 runs: {seconds:.1f} s; stated error {chaos.error:.3f}, true {true:.3f}"
    )


def honesty() -> None:
    """A Gaussian process's stated error over its error on fresh samples, over twenty seeds."""
    cube, normals = ISHIGAMI.inputs, uq.Uncertainty(dict.fromkeys("abcd", uq.Normal(0, 1)))
    cases = {
        "A kink and a ripple": (lambda x: abs(x["a"] + x["b"]) + np.sin(40 * x["c"]), cube, 120),
        "A step": (lambda x: (x["a"] + x["b"] > 0.5) + 0.1 * x["c"], cube, 60),
        "Ishigami's function": (ISHIGAMI, cube, 100),
        "An exponential of normals": (lambda x: np.exp(x @ [0.5, 0.3, 0.1, 0]), normals, 80),
    }
    rows = {}
    for name, (function, inputs, runs) in cases.items():
        response, fresh = uq.Response(function, inputs), inputs.sample(4000, 99)
        truth = response(fresh)
        fits = [uq.GaussianProcess.fit(response, runs, k) for k in range(20)]
        true = np.array([np.sqrt(np.mean((f(fresh) - truth) ** 2)) for f in fits]) / truth.std()
        ratios = [fit.error for fit in fits] / true
        rows[f"{name}, {runs} runs"] = [
            f"{np.median(true):.2g}",
            f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
        ]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["true error", "stated / true"])
    print_table(table.rename_axis("response"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    parts = {part.__name__: part for part in (ishigami, validation, dimensions, honesty)}
    for part in sys.argv[1:] or parts:
        parts[part]()
