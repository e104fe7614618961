"""Fit a circuit with two constant-phase elements to an impedance spectrum.

Each element carries the current q D^a v. The first lies beside a resistor, and another resistor is
in series with both. The spectrum is made up.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_fractional import CaputoDerivativeVar, fit_response

TRUE = [20, 150, 2e-5, 4e-3, 0.85, 0.55]


def spectrum(noise=0.01):
    (r0, r1, q1, q2, a1, a2), omega = TRUE, 2 * np.pi * np.geomspace(0.02, 1e5, 60)
    exact = r0 + 1 / (1 / r1 + q1 * (1j * omega) ** a1) + 1 / (q2 * (1j * omega) ** a2)
    return omega, exact * (1 + np.random.default_rng(0).normal(0, noise, (60, 2)) @ [1, 1j])


def build():
    m = pyo.ConcreteModel("cell")
    m.t = ContinuousSet(bounds=(0, 1))
    m.r = pyo.Var([0, 1], initialize=50, bounds=(0, None))
    m.q = pyo.Var([1, 2], initialize={1: 1e-4, 2: 1e-3}, bounds=(0, None))
    m.a = pyo.Var([1, 2], initialize=0.7, bounds=(0, 1))
    m.i, m.v1, m.v2 = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.D1, m.D2 = CaputoDerivativeVar(m.v1, m.a[1]), CaputoDerivativeVar(m.v2, m.a[2])
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.q[1] * m.D1[t] + m.v1[t] / m.r[1] == m.i[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.q[2] * m.D2[t] == m.i[t])
    m.v = pyo.Expression(m.t, rule=lambda m, t: m.r[0] * m.i[t] + m.v1[t] + m.v2[t])
    return m


def main():
    m, (omega, measured) = build(), spectrum()
    report = fit_response(m, [m.r, m.q, m.a], m.i, m.v, omega, measured, sigma=0.01 * abs(measured))
    print(report)
    report.plot().savefig("impedance_spectrum.png", dpi=110)
    print("wrote impedance_spectrum.png")
    return report


if __name__ == "__main__":
    main()
