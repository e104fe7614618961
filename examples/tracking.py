"""A fractional Duffing spring follows a sine wave with a limited force: solve, check and plot."""

import math

import pyomo.environ as pyo

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    costates,
    diagnose,
    plot,
    refine,
)

PERIOD = 4.4


def build(nodes):
    m = pyo.ConcreteModel("tracking")
    m.t = PeriodicSet(period=PERIOD, nodes=nodes)
    m.position = pyo.Var(m.t, initialize=0)
    m.velocity = pyo.Var(m.t, initialize=0)
    m.force = pyo.Var(m.t, initialize=0, bounds=(-1, 1))
    m.Dx = PeriodicFractionalDerivativeVar(m.position, order=0.8)
    m.Dv = PeriodicFractionalDerivativeVar(m.velocity, order=0.8)
    m.kinematics = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.velocity[t])

    @m.Constraint(m.t)
    def spring(m, t):
        return m.Dv[t] == m.force[t] - 4 * m.position[t] - m.position[t] ** 3 - 0.3 * m.velocity[t]

    @m.PeriodicMean(m.t)
    def cost(m, t):
        target = 0.5 * math.sin(2 * math.pi * t / PERIOD)
        return (m.position[t] - target) ** 2 + 0.01 * m.force[t] ** 2

    m.objective = pyo.Objective(expr=m.cost)
    return m


def main(solver=None):
    result = refine(build, tol=1e-5, solver=solver)
    m = result.model
    print(result, diagnose(m), sep="\n")
    print(f"costate of the velocity at t = 0: {costates(m)[m.velocity](0):.6f}")
    plot(m).savefig("tracking.png", dpi=110)
    print("wrote tracking.png")
    return m


if __name__ == "__main__":
    main()
