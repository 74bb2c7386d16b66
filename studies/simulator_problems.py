"""Black boxes with known optima, for the study of design through a simulator.

Each is a formula on arrays, so that any design can be scored on the truth. Youn and Choi's problem
and the speed reducer are published. The reactor is the paper's. The others are made up.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.special import lambertw, ndtr

import uqdesign as uq
from uqdesign.examples import simulated_reactor
from uqdesign.rules import WideSobol


class Score(NamedTuple):
    objective: float
    use: float
    """Of the tightest limit: its true statistic over what is allowed, so that 1 is on the limit."""


@dataclass
class BlackBox:
    formulas: Callable[[dict[str, Any]], dict[str, Any]]
    variables: dict[str, Any]
    inputs: uq.Uncertainty
    criteria: list[Any]
    runs: int
    optimum: float
    """From `true_optimum`, or for the reactor from its equations."""
    controls: tuple[str, ...] = ()
    constraints: tuple[str, ...] = ()
    calls: list[int] = field(default_factory=lambda: [0])

    @property
    def design(self) -> list[str]:
        return [name for name in self.variables if name not in self.controls]

    def problem(self, **options: Any) -> uq.Problem:
        simulator = uq.Simulator(
            self.run, self.variables, objective="cost", constraints=self.constraints, **options
        )
        return uq.Problem(simulator, self.inputs, self.design, self.criteria)

    def run(self, given: dict[str, float]) -> dict[str, float]:
        self.calls[0] += 1
        return self.formulas({name: np.float64(value) for name, value in given.items()})

    @cached_property
    def points(self) -> uq.Points:
        return WideSobol(2**13 if self.controls else 2**16, 987).points(self.inputs)

    def score_of(self, solution: uq.Solution) -> Score:
        decided = solution.design.to_dict()
        if self.controls:
            _, expected = solution.operating_policy.expected(self.points.values.to_numpy())
            decided |= {name: expected[name] for name in self.controls}
        return self.score(decided)

    def score(self, decided: dict[str, Any]) -> Score:
        given = {name: column.to_numpy() for name, column in self.points.values.items()}
        return self.score_on(self.formulas(given | decided), self.points.weights)

    def score_on(self, outputs: dict[str, Any], weights: np.ndarray) -> Score:
        outputs = {name: np.broadcast_to(y, weights.shape) for name, y in outputs.items()}
        works = np.isfinite(sum(outputs.values()))
        for text in self.constraints:
            works &= holds(text, outputs)
        if not works.any():
            return Score(np.inf, np.inf)
        given_operation = weights[works] / weights[works].sum()
        cost, uses = outputs["cost"][works], [0.0]
        for each in self.criteria:
            if isinstance(each, uq.Operable):
                uses.append(weights[~works].sum() / each.allowed)
            elif isinstance(each, uq.Chance):
                fails = ~(works & holds(each.conditions[0], outputs))
                uses.append(weights[fails].sum() / each.allowed)
            elif isinstance(each, uq.MinQuantile):
                fails = ~(works & (outputs[each.output] >= each.limit))
                uses.append(weights[fails].sum() / each.q)
            elif hasattr(each, "target"):
                cost = cost + each.at(outputs[each.output][works])
            else:
                reached = each.measure.of(outputs[each.output][works], given_operation)
                uses.append((reached / each.limit) ** each.side)
        return Score(float(given_operation @ cost), float(max(uses)))

    def true_optimum(self) -> tuple[float, np.ndarray]:
        """By brute force on the formulas. It takes a minute or two."""
        ranges = [self.variables[name] for name in self.design]

        def penalised(design: np.ndarray) -> float:
            objective, use = self.score(dict(zip(self.design, design, strict=True)))
            return min(objective * (1 + 3 * max(np.log(max(use, 1e-9)), 0)), 1e12)

        found = differential_evolution(
            penalised,
            [(each[0], each[-1]) for each in ranges],
            integrality=[isinstance(each, range) for each in ranges],
            popsize=10,
            tol=1e-4,
            polish=False,
            rng=0,
        )
        return found.fun, found.x


def holds(text: str, outputs: dict[str, Any]) -> np.ndarray:
    name, relation, edge = text.split()
    return outputs[name] >= float(edge) if relation == ">=" else outputs[name] <= float(edge)


def reliable(count: int, beta: float) -> list[uq.Chance]:
    return [uq.Chance(f"g{k} >= 0", float(ndtr(beta))) for k in range(1, count + 1)]


def youn_and_choi(x):
    first, second = x["d1"] + x["e1"], x["d2"] + x["e2"]
    return {
        "cost": x["d1"] + x["d2"],
        "g1": first**2 * second / 20 - 1,
        "g2": (first + second - 5) ** 2 / 30 + (first - second - 12) ** 2 / 120 - 1,
        "g3": 80 / (first**2 + 8 * second + 5) - 1,
    }


def runaway(x):
    """A cooled reactor has no steady state once its Semenov number passes 1/e."""
    coolant = x["Tc"] + x["dT"]
    rate = x["V"] * x["k"] * np.exp(6000 / 360 - 6000 / coolant)
    semenov = 0.8 * rate * (360 / coolant) ** 2 / (x["U"] * x["A"])
    rise = np.where(semenov < 1 / np.e, -lambertw(-np.minimum(semenov, 0.36787)).real, np.nan)
    cost = 100 * x["V"] ** 0.6 + 60 * x["A"] ** 0.8 + 0.06 * (x["Tc"] - 330) ** 2
    return {"cost": cost, "product": rate * np.exp(rise)}


def islands(x):
    """The safe designs are several islands, and the cheapest corner lies in none."""
    first, second = x["d1"] + x["e1"], x["d2"] + x["e2"]
    return {
        "cost": 5 + (x["d1"] - 3.7) ** 2 + (x["d2"] - 4) ** 2,
        "g1": -first * np.sin(4 * first) - 1.1 * second * np.sin(2 * second),
        "g2": first + second - 3,
    }


def speed_reducer(x):
    """Golinski's, with a tolerance on each of its seven sizes, and four loads that vary."""
    b, m, z, l1, l2, d1, d2 = (x[f"x{k}"] + x[f"e{k}"] for k in range(1, 8))
    n = [x[f"x{k}"] for k in range(1, 8)]
    weight = 0.7854 * n[0] * n[1] ** 2 * (3.3333 * n[2] ** 2 + 14.9334 * n[2] - 43.0934)
    weight += 7.477 * (n[5] ** 3 + n[6] ** 3) - 1.508 * n[0] * (n[5] ** 2 + n[6] ** 2)
    weight += 0.7854 * (n[3] * n[5] ** 2 + n[4] * n[6] ** 2)
    ratios = [
        27 * x["f1"] / (b * m**2 * z),
        397.5 * x["f2"] / (b * m**2 * z**2),
        1.93 * l1**3 / (m * z * d1**4),
        1.93 * l2**3 / (m * z * d2**4),
        np.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) * x["f3"] / (110 * d1**3),
        np.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) * x["f4"] / (85 * d2**3),
        m * z / 40,
        5 * m / b,
        (1.5 * d1 + 1.9) / l1,
        (1.1 * d2 + 1.9) / l2,
    ]
    return {"cost": weight} | {f"g{k}": 1 - ratio for k, ratio in enumerate(ratios, 1)}


def cascade(x):
    """Equal stirred tanks in series."""
    rate = x["k"] * np.exp(8 * (1 - 350 / x["T"]))
    left = (1 + rate * x["V"] / x["flow"]) ** -x["tanks"]
    cost = x["tanks"] * (8 + 20 * x["V"] ** 0.6) + 0.02 * (x["T"] - 320) ** 2
    return {"cost": cost, "conversion": 1 - left, "product": x["flow"] * (1 - left)}


def ignition(x):
    """Conversion leaps within a few kelvin, and the outlet's temperature with it."""
    inlet = x["T"] + x["dT"]
    damkoehler = x["tau"] * x["k"] * np.exp(25 - 25_000 / inlet)
    burnt = 0.03 * damkoehler / (1 + damkoehler) + 0.97 * ndtr(12 * np.log(damkoehler))
    cost = 50 * x["tau"] ** 0.7 + 0.004 * (x["T"] - 800) ** 2
    return {"cost": cost, "burnt": burnt, "outlet": inlet + 400 * burnt}


def _tolerances(std: float, count: int) -> dict[str, Any]:
    return {f"e{k}": uq.Normal(0, std) for k in range(1, count + 1)}


_SIZES = [(2.6, 3.7), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5.0, 5.5)]
_REACTOR = simulated_reactor.build_problem()

BLACK_BOXES = {
    "three reliability limits": BlackBox(
        youn_and_choi,
        {"d1": (0, 10), "d2": (0, 10)},
        uq.Uncertainty(_tolerances(0.3, 2)),
        reliable(3, 3),
        runs=50,
        optimum=6.7289,
    ),
    "crashes": BlackBox(
        runaway,
        {"V": (1, 8), "A": (4, 20), "Tc": (335, 375)},
        uq.Uncertainty(
            {"k": uq.LogNormal(1, 0.12), "U": uq.Normal(1, 0.08), "dT": uq.Normal(0, 1.5)}
        ),
        [uq.LargerIsBetter("product", 6, 60), uq.Operable(0.95)],
        runs=125,
        optimum=686.53,
    ),
    "reactor with two controls": BlackBox(
        simulated_reactor.simulate,
        _REACTOR.model.variables,
        _REACTOR.inputs,
        list(_REACTOR.criteria),
        runs=120,
        optimum=12946,
        controls=("F1", "Fw"),
        constraints=_REACTOR.model.constraints,
    ),
    "safe islands": BlackBox(
        islands,
        {"d1": (0, 3.7), "d2": (0, 4)},
        uq.Uncertainty(_tolerances(0.1, 2)),
        reliable(2, 2),
        runs=80,
        optimum=6.3260,
    ),
    "18 dimensions": BlackBox(
        speed_reducer,
        {f"x{k}": ends for k, ends in enumerate(_SIZES, 1)},
        uq.Uncertainty(_tolerances(0.005, 7) | {f"f{k}": uq.Normal(1, 0.02) for k in range(1, 5)}),
        reliable(10, 2),
        runs=120,
        optimum=3073.2,
    ),
    "an integer, a loss, a spread and a CVaR": BlackBox(
        cascade,
        {"tanks": range(1, 9), "V": (0.2, 5), "T": (320, 400)},
        uq.Uncertainty({"k": uq.LogNormal(1, 0.2), "flow": uq.Uniform(0.8, 1.2)}),
        [
            uq.LargerIsBetter("product", 0.95, 2000),
            uq.MaxStd("conversion", 0.02),
            uq.MinCVaR("conversion", 0.1, 0.9),
        ],
        runs=100,
        optimum=128.01,
    ),
    "an ignition cliff": BlackBox(
        ignition,
        {"tau": (0.3, 10), "T": (850, 1100)},
        uq.Uncertainty({"k": uq.LogNormal(1, 0.2), "dT": uq.Normal(0, 6)}),
        [uq.Chance("burnt >= 0.95", 0.98), uq.Chance("outlet <= 1450", 0.98)],
        runs=120,
        optimum=240.10,
    ),
}
