"""Do the 95 % intervals cover the truth about 95 % of the time?

python studies/interval_coverage.py
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from markdown_table import print_table
from scipy import stats

import uqdesign as uq
from uqdesign.examples import reactor

SEEDS = 400


def skewed() -> tuple[uq.Solution, dict[str, float]]:
    """A control that follows a gamma-distributed parameter, so that every truth is exact."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=4, mutable=True)
    m.x = pyo.Var()
    m.follow = pyo.Constraint(expr=m.x >= m.p)
    m.cost = pyo.Objective(expr=m.x**2)
    gamma = stats.gamma(4)
    limits = [
        uq.MaxMean("x", 50),
        uq.MaxStd("x", 50),
        uq.MaxQuantile("x", 0.9, 8),
        uq.MaxCVaR("x", 0.9, 50),
    ]
    problem = uq.Problem(m, uq.Uncertainty({"p": gamma}), criteria=limits)
    tail = gamma.expect(lb=gamma.ppf(0.9), conditional=True)
    truths = [20, 4, 2, gamma.cdf(8), tail]
    return uq.solve(problem, uq.Sobol(256)), dict(
        zip(["objective", "mean", "std", "probability", "CVaR"], truths, strict=True)
    )


def of_one_output(distribution: Any, start: float = 0) -> tuple[uq.Solution, dict[str, float]]:
    """A parameter's excess over `start`."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(bounds=(start, None))
    m.follow = pyo.Constraint(expr=m.x >= m.p)
    m.y = pyo.Expression(expr=m.x - start)
    m.cost = pyo.Objective(expr=m.y)
    problem = uq.Problem(
        m, uq.Uncertainty({"p": distribution}), criteria=[uq.MaxMean("y", 50), uq.MaxStd("y", 50)]
    )
    mean, square = (distribution.expect(lambda p, k=k: (p - start) ** k, lb=start) for k in (1, 2))
    truths = {"objective": mean, "mean": mean, "std": (square - mean**2) ** 0.5}
    return uq.solve(problem, uq.Sobol(256)), truths


def reactor_r6() -> tuple[uq.Solution, dict[str, float]]:
    """Its cost has a pole where the exchanger gives out, so one sample can sway any mean."""
    solution, found = uq.solve(reactor.problem, uq.SC51()), []
    for seed in range(10**6, 10**6 + 5):
        samples = solution.operate(uq.Sobol(2**18, seed).points(reactor.inputs).values)
        cost = samples["cost"] + 6.4e6 * (0.9 - samples["xA"]).clip(lower=0) ** 2
        found.append({"objective": cost.mean(), "probability": (~(samples["xA"] >= 0.9)).mean()})
    return solution, pd.DataFrame(found).median().to_dict()


def coverage(
    solution: uq.Solution, truths: dict[str, float], seeds: int, **options: object
) -> pd.Series:
    covered = []
    for seed in range(seeds):
        found = uq.validate(solution, seed=seed, **options)
        ends = [
            (found.objective.low, found.objective.high),
            *found.criteria[["low", "high"]].to_numpy(),
        ]
        covered.append(
            [low <= t <= high for t, (low, high) in zip(truths.values(), ends, strict=False)]
        )
    return pd.Series(np.mean(covered, axis=0), index=list(truths))


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.UqDesignWarning)
    cases = {"gamma": skewed(), "lognormal": of_one_output(stats.lognorm(1.5))}
    cases |= {"rare shortfall": of_one_output(stats.norm(), 3.3), "reactor R6": reactor_r6()}
    rows = {
        f"{name}, {samples:,} samples": coverage(*case, SEEDS, samples=samples)
        for name, case in cases.items()
        for samples in (500, 5000)
    }
    wrong = {
        "x": uq.Response(lambda samples: np.cos(samples["p"]), cases["gamma"][0].problem.inputs)
    }
    rows["gamma, 500 solves, a wrong surrogate"] = coverage(
        *cases["gamma"], SEEDS // 2, samples=500, surrogate=wrong
    )
    rows["reactor R6, 1,000 solves, chaos"] = coverage(
        *cases["reactor R6"], SEEDS // 2, samples=1000, surrogate=uq.PolynomialChaos
    )
    print_table(pd.DataFrame(rows).T.rename_axis("case"), default=".1%")
