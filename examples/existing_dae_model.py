"""An ordinary pyomo.dae model, before and after it is made periodic and fractional."""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import PeriodicFractionalDerivativeVar, solve


def existing_model():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4.4))
    m.x = pyo.Var(m.t, initialize=0)
    m.v = pyo.Var(m.t, initialize=0)
    m.u = pyo.Var(m.t, initialize=0)
    m.dxdt = DerivativeVar(m.x)
    m.dvdt = DerivativeVar(m.v)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dxdt[t] == m.v[t])
    m.forces = pyo.Constraint(
        m.t, rule=lambda m, t: m.dvdt[t] == m.u[t] - 4 * m.x[t] - m.x[t] ** 3 - 0.3 * m.v[t]
    )
    m.periodic_x = pyo.Constraint(expr=m.x[0] == m.x[4.4])
    m.periodic_v = pyo.Constraint(expr=m.v[0] == m.v[4.4])

    @m.Integral(m.t)
    def error(m, t):
        return (m.x[t] - 0.5 * math.sin(2 * math.pi * t / 4.4)) ** 2 + 0.01 * m.u[t] ** 2

    m.objective = pyo.Objective(expr=m.error / 4.4)
    return m


def main(solver=None):
    before = existing_model()
    pyo.TransformationFactory("dae.finite_difference").apply_to(before, nfe=500)
    solve(before, solver)

    after = existing_model()
    after.Dx = PeriodicFractionalDerivativeVar(after.x, order=0.8, memory=30, replaces=after.dxdt)
    after.Dv = PeriodicFractionalDerivativeVar(after.v, order=0.8, memory=30, replaces=after.dvdt)
    pyo.TransformationFactory("fractional.fourier").apply_to(after, nodes=17)
    solve(after, solver)

    print(f"order 1, 500 steps:      {before.objective():.3e}")
    print(f"order 0.8, 17 nodes:     {after.objective():.10e}")
    return before, after


if __name__ == "__main__":
    main()
