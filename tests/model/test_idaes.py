"""A real IDAES flowsheet, against the same reactor's balances written out by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

import uqdesign as uq

FLOW, TEMPERATURE = "fs.heater.inlet.flow_vol[0]", "fs.heater.inlet.temperature[0]"
ESTER = "fs.tank.outlet.conc_mol_comp[0,EthylAcetate]"
INPUTS = uq.Uncertainty({FLOW: uq.Normal(1e-3, 1e-4), TEMPERATURE: uq.Normal(303.15, 2)})
HEAT_CAPACITY = 55388.0 * 75.327  # J/(m³ K)


def flowsheet():
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples.saponification_reactions import (
        SaponificationReactionParameterBlock,
    )
    from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
    from idaes.models.unit_models import CSTR, Heater
    from pyomo.network import Arc

    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    fs.heater = Heater(property_package=fs.properties)
    fs.tank = CSTR(
        property_package=fs.properties, reaction_package=fs.reactions, has_heat_of_reaction=True
    )
    fs.pipe = Arc(source=fs.heater.outlet, destination=fs.tank.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    feed = {
        "H2O": 55388.0,
        "NaOH": 100.0,
        "EthylAcetate": 100.0,
        "SodiumAcetate": 1e-8,
        "Ethanol": 1e-8,
    }
    for species, concentration in feed.items():
        fs.heater.inlet.conc_mol_comp[0, species].fix(concentration)
    fs.heater.inlet.flow_vol.fix(1e-3)
    fs.heater.inlet.temperature.fix(303.15)
    fs.heater.inlet.pressure.fix(101325.0)
    fs.heater.heat_duty.setlb(0)
    fs.tank.volume.setlb(1e-5)
    ester = fs.tank.outlet.conc_mol_comp[0, "EthylAcetate"]
    m.cost = pyo.Objective(
        expr=2000 * fs.tank.volume[0] + 1e-8 * fs.heater.heat_duty[0] ** 2 + ester
    )
    return m


def by_hand(volume, flow, temperature):
    """The least cost of operating at one point."""

    def cost(duty):
        def balance(ester):
            heat = duty / flow + 49000 * (100 - ester)
            rate = 3.132e6 * np.exp(-43000 / 8.314462618 / (temperature + heat / HEAT_CAPACITY))
            return flow * (100 - ester) - volume * rate * ester**2

        return 2000 * volume + 1e-8 * duty**2 + optimize.brentq(balance, 0, 100, xtol=1e-13)

    return optimize.minimize_scalar(cost, bounds=(0, 1e5), options={"xatol": 1e-3}).fun


@pytest.mark.filterwarnings("ignore:The model declares .*temperature")
def test_a_flowsheet_with_uncertain_inlets():
    problem = uq.Problem(flowsheet(), INPUTS, design=["fs.tank.volume"], outputs=[ESTER])
    solution = uq.solve(problem, uq.SC51())
    points = solution.points
    exact = optimize.minimize_scalar(
        lambda volume: (
            points.weights @ [by_hand(volume, *point) for point in points.values.to_numpy()]
        ),
        bounds=(1e-4, 0.1),
        options={"xatol": 1e-9},
    )
    assert solution.objective == pytest.approx(exact.fun, rel=1e-7)
    assert solution.design.item() == pytest.approx(exact.x, rel=1e-4)
    validation = uq.validate(solution, samples=5000)
    assert validation.passed and validation.tiers["library solver"] < 50
    head = validation.samples.head(10)
    expected = [
        by_hand(solution.design.item(), *point) for point in head[[FLOW, TEMPERATURE]].to_numpy()
    ]
    assert head["cost"].to_numpy() == pytest.approx(expected, rel=1e-7)


def test_an_adiabatic_flash_that_was_never_initialised():
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import (
        BTXParameterBlock,
    )
    from idaes.models.unit_models import Flash

    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    m.fs.drum = drum = Flash(property_package=m.fs.properties)
    feed = {"flow_mol": 1, "temperature": 368, "pressure": 101325, "mole_frac_comp": 0.5}
    for name, value in feed.items():
        getattr(drum.inlet, name).fix(value)
    drum.heat_duty.fix(0)
    drum.deltaP.fix(0)
    inputs = uq.Uncertainty({"fs.drum.inlet.temperature[0]": uq.Normal(368, 1)})
    samples = uq.validate(uq.solve(uq.Problem(m, inputs), uq.SC51()), samples=200).samples
    # With no duty and no pressure drop, what leaves is what came in.
    state = "fs.drum.control_volume.properties_{}[0.0].flow_mol_phase[Vap]"
    assert np.allclose(samples[state.format("out")], samples[state.format("in")], atol=1e-5)
    assert samples[state.format("out")].median() == pytest.approx(0.396, abs=0.03)
