"""The van der Pol limit cycle, with ordinary and with fractional damping. The period is unknown.

x'' - mu (1 - a x^2) D^order x + x = 0. The fractional case and its frequency are from Wang, Lu,
Liu and Liu (github.com/owenyaa/AMC_fractional_system_codes).
"""

import math

import pyomo.environ as pyo

from pyomo_fractional import PeriodicFractionalDerivativeVar, PeriodicSet, solve


def build(order, mu, a, period_guess, amplitude_guess):
    m = pyo.ConcreteModel()
    m.period = pyo.Var(initialize=period_guess, bounds=(2, 12))
    m.s = PeriodicSet(m.period, nodes=65)  # the members are fractions of the period
    m.x = pyo.Var(m.s, initialize=lambda m, s: amplitude_guess * math.cos(2 * math.pi * s))
    m.velocity = PeriodicFractionalDerivativeVar(m.x, 1)
    m.acceleration = PeriodicFractionalDerivativeVar(m.x, 2)
    m.damping = PeriodicFractionalDerivativeVar(m.x, order)

    @m.Constraint(m.s)
    def oscillator(m, s):
        return m.acceleration[s] - mu * (1 - a * m.x[s] ** 2) * m.damping[s] + m.x[s] == 0

    m.phase = pyo.Constraint(expr=m.velocity[0] == 0)  # the cycle starts at its peak
    m.x[0].setlb(0.5)  # which keeps it from collapsing to x = 0
    return m


def main(solver=None):
    ordinary = build(order=1, mu=1, a=1, period_guess=6.5, amplitude_guess=2)
    fractional = build(order=0.5, mu=0.8, a=1.1, period_guess=4.5, amplitude_guess=1.8)
    for m in (ordinary, fractional):
        solve(m, solver)
    period, frequency = ordinary.period.value, 2 * math.pi / fractional.period.value
    print(f"order 1:   period    {period:.12f} (published 6.663286859323)")
    print(f"order 0.5: frequency {frequency:.12f} (published 1.487441725813)")
    return period, frequency


if __name__ == "__main__":
    main()
