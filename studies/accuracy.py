"""Accuracy against cost: every rule on both plants, the newsvendor, and known integrals.

python studies/accuracy.py [problems] [functions]
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from markdown_table import print_table
from scipy import stats

import uqdesign as uq
from uqdesign.examples import reactor, separation


def newsvendor() -> uq.Problem:
    m = pyo.ConcreteModel("newsvendor")
    m.D = pyo.Param(initialize=50, mutable=True)
    m.q, m.over, m.under = (pyo.Var(bounds=(0, None)) for _ in range(3))
    m.balance = pyo.Constraint(expr=m.over - m.under == m.q - m.D)
    m.cost = pyo.Objective(expr=0.18 * m.over + 0.70 * m.under)
    return uq.Problem(m, uq.Uncertainty({"D": uq.Normal(50, 8)}), design=["q"])


def on_problems() -> None:
    cubatures = [uq.SC51(), uq.ProductGauss(3), uq.Stroud7()]
    sampled = [
        kind(n) for n in (42, 256, 1024) for kind in (uq.Hammersley, uq.LatinHypercube, uq.Sobol)
    ]
    one_axis = [uq.SC51(), uq.Stroud7(), uq.ProductGauss(5), uq.ProductGauss(9)]
    cases = [
        ("Reactor R4", reactor.build_problem(), cubatures, None, 4096),
        # With its structure fixed, since the search over structures always agrees.
        ("Separation R2", separation.build_problem(), cubatures, {"yF": 1, "yC": 1}, 1024),
        ("Newsvendor", newsvendor(), one_axis, None, 8192),
    ]
    for name, problem, rules, fix, reference in cases:
        found = uq.compare_rules(
            problem, rules + sampled, fix=fix, reference_points=reference, replicates=5
        )
        table, objective = found.table, found.reference.loc["objective"]
        table["regret"] /= abs(objective["value"])
        shown = table[
            [
                "points",
                "seconds",
                "objective_error",
                "design_error",
                "std_error",
                "regret",
                "feasibility",
            ]
        ]
        print(
            f"\n### {name}\n\n"
            f"Reference objective {objective['value']:.6g} ± {objective['error']:.2g}.\n"
        )
        print_table(shown, {"points": ".0f", "seconds": ".2f", "feasibility": ".4f"}, ".1e")


def smooth(n: int) -> tuple[Callable[[pd.DataFrame], np.ndarray], float]:
    """exp(u/2), with u a standard normal made of all the parameters, and its mean."""
    return (lambda z: np.exp(0.5 * mixed(z, n))), np.exp(0.125)


def kinked(n: int) -> tuple[Callable[[pd.DataFrame], np.ndarray], float]:
    """max(u − ½, 0), and its mean."""
    return (lambda z: np.maximum(mixed(z, n) - 0.5, 0)), stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(
        0.5
    )


def mixed(z: pd.DataFrame, n: int) -> np.ndarray:
    weights = 1 / np.arange(1, n + 1)
    return z.to_numpy() @ (weights / np.linalg.norm(weights))


def on_functions() -> None:
    """Relative errors of the mean, with the points in brackets."""
    kinds: dict[str, Callable[[int], list[uq.Rule]]] = {
        "SC51": lambda _: [uq.SC51()],
        "ThinnedSC51": lambda _: [uq.ThinnedSC51()],
        "Stroud7": lambda _: [uq.Stroud7()],
        "ProductGauss(3)": lambda _: [uq.ProductGauss(3)],
        "SparseGauss(2)": lambda _: [uq.SparseGauss(2)],
        "Hammersley": lambda n: [uq.Hammersley(n)],
        "LatinHypercube": lambda n: [uq.LatinHypercube(n, seed) for seed in range(20)],
        "Sobol": lambda n: [uq.Sobol(n, seed) for seed in range(20)],
        "Sobol, ten times as many": lambda n: [uq.Sobol(10 * n, seed) for seed in range(20)],
    }
    for family in (smooth, kinked):
        table = pd.DataFrame("–", index=pd.Index(list(kinds), name="rule"), columns=[3, 5, 10, 20])
        for n in table.columns:
            inputs = uq.Uncertainty({f"z{i}": uq.Normal(0, 1) for i in range(n)})
            (function, mean), size = family(n), len(uq.ThinnedSC51().points(inputs))
            for name, rules in kinds.items():
                try:
                    runs = [
                        uq.propagate(uq.Response(function, inputs), rule) for rule in rules(size)
                    ]
                except uq.InputError:
                    continue
                error = np.sqrt(np.mean([(run.mean / mean - 1) ** 2 for run in runs]))
                table.at[name, n] = f"{error:.0e} ({len(runs[0].points):,})"
        print(f"\n### {family.__name__.capitalize()}\n")
        print_table(table.add_prefix("n = "))


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    parts = {"problems": on_problems, "functions": on_functions}
    for part in sys.argv[1:] or parts:
        parts[part]()
