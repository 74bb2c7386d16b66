"""A tank that must convert 80 % of its feed, and made-up histories of its rate constant."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import signal, stats

import uqdesign as uq

ALLOWED = 0.05
LOGNORMAL = stats.lognorm(0.2, scale=2)


def tank(inputs, criteria=None) -> uq.Problem:
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=2, mutable=True)
    m.V, m.x = pyo.Var(bounds=(1, 500), initialize=20), pyo.Var(bounds=(0, 1), initialize=0.8)
    m.balance = pyo.Constraint(expr=10 * m.x == m.k * m.V * (1 - m.x))
    m.cost = pyo.Objective(expr=50 * m.V**0.7)
    return uq.Problem(m, inputs, ["V"], criteria or [uq.MinQuantile("x", ALLOWED, 0.8)])


def history(truth, rows: int, lagged: float, seed: int) -> uq.Uncertainty:
    noise = np.random.default_rng(seed).standard_normal(rows + 100)
    scores = signal.lfilter([(1 - lagged**2) ** 0.5], [1, -lagged], noise)[100:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uq.UqDesignWarning)
        return uq.Uncertainty.from_data(pd.DataFrame({"k": truth.ppf(stats.norm.cdf(scores))}))
