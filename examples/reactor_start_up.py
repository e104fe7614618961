"""The IDAES stirred tank, full of water when its feed starts, with and without memory."""

import math

import matplotlib.pyplot as plt
from idaes_reactor import flowsheet, set_feed

from pyomo_fractional import CaputoDerivativeVar, interpolate, simulate, to_dataframe

SOLUTES = ["NaOH", "EthylAcetate", "SodiumAcetate", "Ethanol"]


def build(order=1):
    m = flowsheet()
    volume = m.fs.tank.control_volume
    if order != 1:
        m.material_memory = CaputoDerivativeVar(
            volume.material_holdup, order, replaces=volume.material_accumulation
        )
        m.energy_memory = CaputoDerivativeVar(
            volume.energy_holdup, order, replaces=volume.energy_accumulation
        )
    set_feed(m)
    inlet, outlet = m.fs.tank.inlet, m.fs.tank.outlet
    # The points in time are yet to be chosen, so a feed that varies needs a rule.
    inlet.conc_mol_comp[:, "NaOH"].unfix()

    @m.fs.Constraint(m.fs.time)
    def dosing(fs, t):
        return inlet.conc_mol_comp[t, "NaOH"] == 100 + 50 * math.sin(2 * math.pi * t / 10)

    outlet.flow_vol[0].fix(1e-3)  # The property package holds the water's concentration.
    for solute in SOLUTES:
        outlet.conc_mol_comp[0, solute].fix(0)
    outlet.temperature[0].fix(298.15)
    return m


def main():
    models = {order: build(order) for order in (1, 0.8)}
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for order, m in models.items():
        simulate(m)
        ethanol = interpolate(m.fs.tank.outlet.conc_mol_comp[:, "Ethanol"])
        print(
            f"order {order}: ethanol {ethanol(2):.4f} mol/m3 after 2 s, {ethanol(10):.4f} after 10"
        )
        times = to_dataframe(m, 200).index
        axes.plot(times, ethanol(times), label=f"order {order}")
    axes.set(xlabel="time [s]", ylabel="ethanol [mol/m3]")
    axes.legend()
    figure.savefig("reactor_start_up.png", dpi=110)
    print("wrote reactor_start_up.png")
    return models


if __name__ == "__main__":
    main()
