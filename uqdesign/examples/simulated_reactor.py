"""The paper's reactor as a black box: sizes and flows go in, and temperatures come out.

It stands for a simulator whose runs are dear. The data are those of `reactor`.
"""

from typing import Any

import numpy as np

import uqdesign as uq

# Molar heat capacities in kJ/(kmol K), and that of water in kJ/(kg K).
_HEAT_CAPACITY, _OF_WATER = 167.4, 4.184
# The heat of reaction in kJ/kmol, the feed's concentration in kmol/m³, and E/R in K.
_HEAT, _CONCENTRATION, _ACTIVATION = 23_260, 32.04, 555.6
# The balance of heat converges to round-off in this many substitutions.
_SUBSTITUTIONS = 12


def simulate(given: dict[str, Any]) -> dict[str, Any]:
    """One steady state. The values may also be arrays."""
    feed, recycle, water = (
        _HEAT_CAPACITY * given["F0"],
        _HEAT_CAPACITY * given["F1"],
        _OF_WATER * given["Fw"],
    )
    # The counter-current exchanger's duty for each kelvin between its two inlets.
    transfer = given["U"] * given["A"]
    exponent = transfer * (1 / recycle - 1 / water) + 1e-13
    conductance = 1 / (1 / water - exponent / np.expm1(-exponent) / transfer)

    def conversion_at(temperature: Any) -> Any:
        pace = given["kR"] * np.exp(-_ACTIVATION / temperature) * _CONCENTRATION * given["V"]
        return pace / (given["F0"] + pace)

    temperature = 380.0
    for _ in range(_SUBSTITUTIONS):
        heat = feed * given["T0"] + _HEAT * given["F0"] * conversion_at(temperature)
        temperature = (heat + conductance * given["Tw1"]) / (feed + conductance)
    duty = conductance * (temperature - given["Tw1"])
    returned = temperature - duty / recycle
    capital = 691.2 * given["V"] ** 0.7 + 873.6 * given["A"] ** 0.6
    return {
        "cost": capital + 1.76 * given["Fw"] + 7.056 * given["F1"],
        "xA": conversion_at(temperature),
        "T1": temperature,
        "T2": returned,
        "Tw2": given["Tw1"] + duty / water,
        "approach": returned - given["Tw1"],
    }


def build_problem(log: str | None = None) -> uq.Problem:
    """Case R6, in which the two flows adapt to each day."""
    simulator = uq.Simulator(
        simulate,
        {"V": (3, 8), "A": (4, 12), "F1": (25, 250), "Fw": (1500, 12_000)},
        objective="cost",
        constraints=["T1 <= 389", "T2 >= 311", "Tw2 <= 323", "approach >= 11.1"],
        log=log,
    )
    # Each mean, and the share of it that 3.09 standard deviations make.
    data = {"F0": (45.36, 0.2), "T0": (333, 0.04), "Tw1": (293, 0.04), "kR": (12, 0.2)}
    data["U"] = 1635, 0.2
    marginals = {name: uq.Normal(mean, share * mean / 3.09) for name, (mean, share) in data.items()}
    criteria = [
        uq.LargerIsBetter("xA", target=0.9, k=6.4e6),
        uq.MinQuantile("xA", q=0.05, limit=0.9),
        uq.Operable(0.99),
    ]
    inputs = uq.Uncertainty(marginals, correlation={("T0", "Tw1"): 0.7})
    return uq.Problem(simulator, inputs, design=["V", "A"], criteria=criteria)


problem = build_problem()
runs = 120
