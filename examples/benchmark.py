"""The benchmark of Elgindy (arXiv:2304.04454), with the paper's 40-point rule and converged.

Minimise the mean of 0.5 x1^2 + 0.25 x2^4 - 0.5 x2^2 + 0.12375 u^2, with D x1 = x2 and D x2 = u.
"""

import math

import pyomo.environ as pyo

from pyomo_fractional import (
    GegenbauerRule,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    diagnose,
    solve,
)

PERIOD = 4.431736


def build(order=0.99, nodes=12, quadrature=None, harmonic=1):
    m = pyo.ConcreteModel("benchmark")
    m.t = PeriodicSet(period=PERIOD, nodes=nodes)

    def cosine(m, t):  # From a constant start, a solver can stay at the steady state.
        return 0.1 * math.cos(2 * math.pi * harmonic * t / PERIOD)

    m.x1 = pyo.Var(m.t, initialize=cosine)
    m.x2 = pyo.Var(m.t, initialize=cosine)
    m.u = pyo.Var(m.t, initialize=cosine)
    add_problem(m, order, quadrature)
    return m


def add_problem(m, order, quadrature=None):
    m.Dx1 = PeriodicFractionalDerivativeVar(m.x1, order, memory=30, quadrature=quadrature)
    m.Dx2 = PeriodicFractionalDerivativeVar(m.x2, order, memory=30, quadrature=quadrature)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.Dx1[t] == m.x2[t])
    m.velocity = pyo.Constraint(m.t, rule=lambda m, t: m.Dx2[t] == m.u[t])

    @m.PeriodicMean(m.t)
    def cost(m, t):
        return 0.5 * m.x1[t] ** 2 + 0.25 * m.x2[t] ** 4 - 0.5 * m.x2[t] ** 2 + 0.12375 * m.u[t] ** 2

    m.objective = pyo.Objective(expr=m.cost)


def main(solver=None):
    # The 40-point rule is too coarse for this memory, and each derivative logs a warning of that.
    models = {"40-point rule": build(quadrature=GegenbauerRule(40)), "converged": build()}
    print(f"\n{'quadrature':16}{'cost':>16}{'feasibility error':>20}")
    for name, m in models.items():
        solve(m, solver)
        print(f"{name:16}{m.cost():16.8e}{diagnose(m).feasibility_error:20.1e}")


if __name__ == "__main__":
    main()
