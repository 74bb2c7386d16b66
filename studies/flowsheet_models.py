"""Published flowsheets, loaded from the packages that install them, with made-up uncertainty.

Each is initialised by its own routine, for which pounce stands in for Ipopt.
"""

import contextlib
import functools
import importlib
import io
import json
import logging
import os
import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)

import uqdesign as uq


@functools.cache
def stand_in() -> tempfile.TemporaryDirectory:
    """IDAES looks for a program named ipopt. Pyomo remembers where it was, so it has to stay."""
    folder, pounce = (
        tempfile.TemporaryDirectory(),
        shutil.which("pounce", path=Path(sys.executable).parent),
    )
    Path(folder.name, "ipopt").symlink_to(pounce)
    os.environ["PATH"] = folder.name + os.pathsep + os.environ["PATH"]
    return folder


def initialising() -> contextlib.AbstractContextManager:
    """Quietly: IDAES reports on every unit."""
    stand_in()
    logging.disable(logging.ERROR)
    return contextlib.redirect_stdout(io.StringIO())


def within(shares: dict[str, float], model: pyo.ConcreteModel) -> uq.Uncertainty:
    """Each parameter uniform, within this share of its value."""
    values = {name: pyo.value(model.find_component(name)) for name in shares}
    return uq.Uncertainty(
        {n: uq.Uniform(v * (1 - shares[n]), v * (1 + shares[n])) for n, v in values.items()}
    )


def in_idaes_examples(path: str) -> Path:
    return Path(importlib.import_module("idaes_examples").__file__).parent / "notebooks/docs" / path


def toluene() -> uq.Problem:
    """IDAES's tutorial: hydrodealkylation, with a recycle and two flashes."""
    notebook = json.loads(in_idaes_examples("tut/core/hda_flowsheet_test.ipynb").read_text())
    cells = ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]
    space: dict[str, Any] = {}
    with initialising():
        for cell in cells:
            if not any(
                word in cell for word in ("assert ", "report(", "stream_table", "Optimal V")
            ):
                # pounce has neither Ipopt's newer interface nor HSL's options.
                cell = cell.replace('"ipopt_v2"', '"ipopt"')
                exec(cell.replace('"OF_ma57_automatic_scaling": "yes",', ""), space)
    m = space["m"]
    m.fs.product_purity.deactivate()
    shares = {
        "fs.R101.conversion": 0.05,
        "fs.I101.flow_mol_phase[0,Liq]": 0.05,
        "fs.I102.flow_mol_phase[0,Vap]": 0.05,
        "fs.I101.temperature[0]": 0.01,
    }
    design = [m.fs.F102.vap_outlet.pressure[0], m.fs.H101.outlet.temperature[0]]
    return uq.Problem(m, within(shares, m), design, [uq.MinQuantile("fs.purity", 0.05, 0.77)])


def methanol() -> uq.Problem:
    """IDAES's synthesis loop, with its costing."""
    with initialising():
        script = runpy.run_path(
            str(in_idaes_examples("flowsheets/methanol_flowsheet_w_recycle.py"))
        )
        script["main"].__globals__["report"] = lambda model: None
        m = script["main"](pyo.ConcreteModel("methanol"))
    m.product = pyo.Expression(expr=m.fs.F101.liq_outlet.flow_mol[0])
    shares = {
        "fs.H2.outlet.flow_mol[0]": 0.05,
        "fs.CO.outlet.flow_mol[0]": 0.05,
        "fs.C101.outlet.pressure[0]": 0.03,
        "fs.T101.efficiency_isentropic[0]": 0.05,
    }
    design = [m.fs.S101.split_fraction[0, "purge"]]
    limit = uq.MinQuantile("product", 0.05, round(0.9 * m.product()))
    return uq.Problem(m, within(shares, m), design, [limit])


def desalination() -> uq.Problem:
    """WaterTAP's seawater plant, from intake to remineralisation."""
    with initialising():
        # WaterTAP's own solver needs compiled extensions.
        importlib.import_module("watertap_solvers")._default_solver = "ipopt"
        name = "seawater_RO_desalination"
        plant = importlib.import_module(f"watertap.flowsheets.{name}.{name}")
        m = plant.build(erd_type="pressure_exchanger")
        for step in (plant.set_operating_conditions, plant.initialize_system, plant.solve):
            step(m)
        plant.add_costing(m)
        m.fs.costing.initialize()
    membrane, pump = m.fs.desalination.RO, m.fs.desalination.P1
    pressure = pump.control_volume.properties_out[0].pressure
    for variable in (membrane.area, pressure):
        variable.unfix()
        variable.bounds = 0.5 * variable.value, 1.2 * variable.value
    m.recovery = pyo.Expression(expr=membrane.recovery_vol_phase[0, "Liq"])
    m.cost = pyo.Objective(expr=m.fs.costing.LCOW)
    shares = {
        "fs.desalination.RO.A_comp[0,H2O]": 0.2,
        "fs.desalination.RO.B_comp[0,tds]": 0.2,
        "fs.desalination.P1.efficiency_pump[0]": 0.05,
        "fs.feed.properties[0].flow_mass_phase_comp[Liq,tds]": 0.1,
    }
    limit = uq.MinQuantile("recovery", 0.05, 0.45)
    return uq.Problem(m, within(shares, m), [membrane.area], [limit])
