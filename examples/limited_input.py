"""Move a viscoelastic load to a new position and hold it there, with a limited force."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_fractional import CaputoDerivativeVar, diagnose, interpolate, plot, simulate, solve


def build(order=0.5, limit=1.5):
    m = pyo.ConcreteModel("load")
    m.t = ContinuousSet(bounds=(0, 6))
    m.position, m.speed = pyo.Var(m.t), pyo.Var(m.t)
    m.force = pyo.Var(m.t, bounds=(-limit, limit), initialize=0)
    m.dposition, m.dspeed = DerivativeVar(m.position), DerivativeVar(m.speed)
    m.damper = CaputoDerivativeVar(m.position, order)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dposition[t] == m.speed[t])
    m.newton = pyo.Constraint(
        m.t, rule=lambda m, t: m.dspeed[t] + 0.8 * m.damper[t] + m.position[t] == m.force[t]
    )
    m.position[0].fix(0)
    m.speed[0].fix(0)
    m.cost = Integral(m.t, rule=lambda m, t: (m.position[t] - 1) ** 2 + 0.02 * m.force[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m


def main(solver=None):
    m = build()
    simulate(m, inputs=[m.force])
    print(f"cost with no force {m.cost():.5f}")
    solve(m, solver)
    print(f"least cost {m.cost():.5f}, position at t = 3: {interpolate(m.position)(3):.4f}")
    print(diagnose(m))
    plot(m, panels=["trajectories", "elements", "feasibility"]).savefig(
        "limited_input.png", dpi=110
    )
    print("wrote limited_input.png")
    return m


if __name__ == "__main__":
    main()
