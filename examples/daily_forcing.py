"""Predictive control of a wall's temperature, under weather that is a rule of the time of day.

The horizon is six hours, and it moves on by one. With rules="move" the rule for the weather gets
the real time, so the controller sees the night coming. The numbers are made up.
"""

import math

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

from pyomo_fractional import CaputoDerivativeVar, advance, solve

HORIZON, LOSS = 6, 0.4


def outdoors(hour):
    """The temperature outside, relative to the set point. It is coldest at three at night."""
    return -5 - 4 * math.cos(2 * math.pi * (hour - 3) / 24)


def build():
    m, hours = pyo.ConcreteModel(), list(range(HORIZON + 1))
    m.t = ContinuousSet(initialize=hours)
    m.wall, m.heat = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 3))
    m.warming = CaputoDerivativeVar(m.wall, 0.5)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.warming[t] == m.heat[t] + LOSS * (outdoors(t) - m.wall[t])
    )
    m.wall[0].fix(0)
    m.discomfort = Integral(m.t, rule=lambda m, t: m.wall[t] ** 2)
    m.objective = pyo.Objective(expr=m.discomfort)

    radau = pyo.TransformationFactory("fractional.radau")
    radau.apply_to(m, nfe=HORIZON, ncp=8, stretch=2, breaks=hours)
    radau.reduce_collocation_points(m, var=m.heat, ncp=1, contset=m.t)  # one move an hour
    return m


def main():
    m, log = build(), {}
    for hour in range(1, 25):
        solve(m)
        log[hour] = {"outdoors": outdoors(hour), "heat": m.heat[1].value, "wall": m.wall[1].value}
        advance(m, 1, rules="move")
    table = pd.DataFrame(log).T.rename_axis("hour")
    print(table.iloc[2::3].round(2))
    return table


if __name__ == "__main__":
    main()
