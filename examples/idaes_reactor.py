"""An IDAES stirred tank with a periodic feed, with ordinary and with fractional holdups."""

import math

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR

from pyomo_fractional import PeriodicFractionalDerivativeVar, solve


def flowsheet():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=True, time_set=[0, 10], time_units=pyo.units.s)
    m.fs.properties = SaponificationParameterBlock()
    m.fs.reactions = SaponificationReactionParameterBlock(property_package=m.fs.properties)
    m.fs.tank = CSTR(
        property_package=m.fs.properties,
        reaction_package=m.fs.reactions,
        has_holdup=True,
        has_heat_of_reaction=True,
    )
    return m


def build(order=1, nodes=25):
    m = flowsheet()
    if order != 1:
        volume = m.fs.tank.control_volume
        m.material_memory = PeriodicFractionalDerivativeVar(
            volume.material_holdup, order, replaces=volume.material_accumulation
        )
        m.energy_memory = PeriodicFractionalDerivativeVar(
            volume.energy_holdup, order, replaces=volume.energy_accumulation
        )
    pyo.TransformationFactory("fractional.fourier").apply_to(m, nodes=nodes)
    set_feed(m)
    return m


def set_feed(m):
    inlet = m.fs.tank.inlet
    m.fs.tank.volume.fix(1.5e-3)
    inlet.flow_vol.fix(1e-3)
    inlet.temperature.fix(303.15)
    inlet.pressure.fix(101325)
    inlet.conc_mol_comp.fix(0)
    inlet.conc_mol_comp[:, "H2O"].fix(55388)
    inlet.conc_mol_comp[:, "EthylAcetate"].fix(100)
    for t in m.fs.time:
        inlet.conc_mol_comp[t, "NaOH"].fix(100 + 50 * math.sin(2 * math.pi * t / 10))

    # As for any flowsheet, the solver needs a sensible start. The unit's initialize() works too.
    for name, feed in inlet.vars.items():
        for index in feed:
            m.fs.tank.outlet.vars[name][index].set_value(feed[index].value)


def main(solver=None):
    models = {order: build(order) for order in (1, 0.8)}
    for order, m in models.items():
        solve(m, solver)
        ethanol = m.fs.tank.outlet.conc_mol_comp[0, "Ethanol"].value
        freedom = degrees_of_freedom(m)
        print(f"order {order}: {freedom} degrees of freedom, ethanol {ethanol:.5f} mol/m3")
    return models


if __name__ == "__main__":
    main()
