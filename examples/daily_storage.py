"""A daily schedule for a heat store with memory, on a plain RangeSet. A linear program for HiGHS.

It needs the `highs` extra. `solve` warns that the level leaves its bounds between the hours: the
interpolant overshoots where the store fills or empties. The hourly values keep to them.
"""

import math

import pyomo.environ as pyo

from pyomo_fractional import PeriodicFractionalDerivativeVar, solve, to_dataframe


def build():
    m = pyo.ConcreteModel("daily storage")
    m.hour = pyo.RangeSet(0, 23)
    m.price = pyo.Param(
        m.hour, initialize=lambda m, h: 0.2 + 0.1 * math.cos(math.pi * (h - 18) / 12)
    )
    m.demand = pyo.Param(m.hour, initialize=lambda m, h: 2 + math.cos(math.pi * (h - 8) / 6))
    m.level = pyo.Var(m.hour, bounds=(0, 10))
    m.bought = pyo.Var(m.hour, bounds=(0, 5))
    m.uptake = PeriodicFractionalDerivativeVar(m.level, order=0.9, period=24)

    @m.Constraint(m.hour)
    def balance(m, h):
        return m.uptake[h] == m.bought[h] - m.demand[h] - 0.01 * m.level[h]

    m.bill = pyo.Objective(expr=sum(m.price[h] * m.bought[h] for h in m.hour))
    return m


def main(solver="highs"):
    m = build()
    solve(m, solver)
    print(to_dataframe(m).round(2))
    without = sum(m.price[h] * m.demand[h] for h in m.hour)
    print(f"bill: {m.bill():.4f}, without the store {without:.4f}")
    return m


if __name__ == "__main__":
    main()
