"""The least effort that takes a rider round a hilly circuit in a given time.

The distance is not periodic: it gains one lap. Nor is the effort, which a state sums. The rider's
fatigue has memory, and adds to the cost of each push.
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import PeriodicFractionalDerivativeVar, diagnose, interpolate, solve

LAP, DURATION = 1000, 100  # m, s
GRAVITY, DRAG = 9.81, 0.003  # m/s^2, 1/m


def build(nodes=31, steepest=0.02):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, DURATION))
    m.distance = pyo.Var(m.t, initialize=lambda m, t: LAP * t / DURATION)
    m.speed = pyo.Var(m.t, initialize=LAP / DURATION)
    m.push, m.fatigue, m.effort = (pyo.Var(m.t, initialize=0) for _ in range(3))
    m.advance, m.acceleration = DerivativeVar(m.distance), DerivativeVar(m.speed)
    m.exertion = DerivativeVar(m.effort)
    m.tiring = PeriodicFractionalDerivativeVar(m.fatigue, order=0.6)

    @m.Constraint(m.t)
    def forces(m, t):
        slope = steepest * pyo.sin(2 * math.pi * m.distance[t] / LAP)
        return m.acceleration[t] == m.push[t] - DRAG * m.speed[t] ** 2 - GRAVITY * slope

    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.advance[t] == m.speed[t])
    m.recovery = pyo.Constraint(m.t, rule=lambda m, t: 8 * m.tiring[t] == m.push[t] - m.fatigue[t])
    m.summing = pyo.Constraint(
        m.t, rule=lambda m, t: m.exertion[t] == m.push[t] ** 2 + m.fatigue[t] ** 2
    )
    m.distance[0].fix(0)
    m.distance[DURATION].fix(LAP)
    m.effort[0].fix(0)
    m.objective = pyo.Objective(expr=m.effort[DURATION])

    fourier = pyo.TransformationFactory("fractional.fourier")
    fourier.apply_to(m, nodes=nodes, drifting=[m.distance, m.effort])
    return m


def main(solver=None):
    m = build()
    solve(m, solver)
    speeds = [speed.value for speed in m.speed.values()]
    print(f"effort {m.objective():.6f}, at speeds from {min(speeds):.2f} to {max(speeds):.2f} m/s")
    print(f"distance after {1.5 * DURATION:.0f} s: {interpolate(m.distance)(1.5 * DURATION):.1f} m")
    print(diagnose(m))
    return m


if __name__ == "__main__":
    main()
