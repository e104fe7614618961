"""Switch a heater on or off for each hour of a day: a mixed-integer program for HiGHS.

A thick floor stores heat as a half-order element does. It needs the `highs` extra.
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_fractional import PeriodicFractionalDerivativeVar, PeriodicMean, plot, solve

TARIFF = [0.10] * 6 + [0.30] * 3 + [0.20] * 7 + [0.40] * 5 + [0.15] * 3  # for each hour
COMFORT = 10  # the least rise over the outside temperature, from 7 to 22 o'clock


def price(t):
    return TARIFF[math.ceil(t) - 1]  # An edge belongs to the hour before it.


def build():
    m = pyo.ConcreteModel("on-off heating")
    m.t = ContinuousSet(bounds=(0, 24))
    m.rise = pyo.Var(m.t, bounds=lambda m, t: (COMFORT if 7 <= t <= 22 else 0, None))
    m.on = pyo.Var(m.t, domain=pyo.Binary)
    m.uptake = PeriodicFractionalDerivativeVar(m.rise, order=0.5)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.uptake[t] == 3 * m.on[t] - 0.15 * m.rise[t])
    m.spending = PeriodicMean(m.t, rule=lambda m, t: price(t) * m.on[t])
    m.bill = pyo.Objective(expr=24 * m.spending)

    radau = pyo.TransformationFactory("fractional.radau")
    radau.apply_to(m, nfe=24, ncp=3, breaks=range(24), layers=2, tol=1e-6)
    radau.reduce_collocation_points(m, var=m.on, ncp=1, contset=m.t)
    return m


def main():
    m = build()
    solve(m)
    print("on in the hours that end at", [hour for hour in range(1, 25) if m.on[hour].value > 0.5])
    print(f"bill: {m.bill():.2f}")
    plot(m).savefig("on_off_heating.png", dpi=110)
    print("wrote on_off_heating.png")
    return m


if __name__ == "__main__":
    main()
