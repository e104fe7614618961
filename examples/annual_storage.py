"""A year of hourly decisions for a borehole heat store.

The ground around a borehole conducts heat, so the store has memory. On elements of one point, the
heating, the price and the demand are constant over each hour, which Fourier nodes cannot express.
The model is a linear program, and the derivative is compressed automatically.

    python examples/annual_storage.py [steps] [solver]
"""

import math
import sys

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_fractional import PeriodicFractionalDerivativeVar, PeriodicMean, solve

YEAR = 8760  # hours


def wave(hour, period, peak):
    return math.cos(2 * math.pi * (hour - peak) / period)


def price(hour):
    """Money per unit of heat: dear in winter, on weekdays and in the evening."""
    return (
        1 + 0.4 * wave(hour, YEAR, 400) + 0.1 * wave(hour, YEAR / 52, 60) + 0.3 * wave(hour, 24, 18)
    )


def demand(hour):
    return 1 + 0.7 * wave(hour, YEAR, 400) + 0.2 * wave(hour, 24, 8)


def store(hours=YEAR):
    m = pyo.ConcreteModel("annual storage")
    m.t = ContinuousSet(bounds=(0, hours))
    m.temperature = pyo.Var(m.t, bounds=(0, 40), initialize=20)  # above the far ground's
    m.heating = pyo.Var(m.t, bounds=(0, 3), initialize=1)
    m.uptake = PeriodicFractionalDerivativeVar(m.temperature, order=0.8)

    @m.Constraint(m.t)
    def balance(m, t):
        return 5 * m.uptake[t] == m.heating[t] - demand(t) - 0.002 * m.temperature[t]

    m.cost = PeriodicMean(m.t, rule=lambda m, t: price(t) * m.heating[t])
    m.objective = pyo.Objective(expr=m.cost)
    return m


def build(steps=YEAR):
    m = store()
    pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=steps, ncp=1, tol=1e-5)
    return m


def main(steps=YEAR, solver=None):
    m = build(int(steps))
    m.without = PeriodicMean(m.t, rule=lambda m, t: price(t) * demand(t))
    solve(m, solver)
    print(f"mean cost without the store: {m.without():.6f}")
    print(f"mean cost with the store:    {m.cost():.6f}")
    return m


if __name__ == "__main__":
    main(*sys.argv[1:])
