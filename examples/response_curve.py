"""The response curve of a Duffing oscillator with fractional damping.

x'' + 0.2 D^0.5 x + x + x^3 = 0.5 cos(frequency t). Between its two folds there are three cycles,
and the middle one is unstable.
"""

import math

import pyomo.environ as pyo

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    continuation,
    solve,
    stability,
)


def build(frequency=1.0):
    m = pyo.ConcreteModel()
    m.frequency = pyo.Var(initialize=frequency)
    m.frequency.fix()
    m.period = pyo.Var(initialize=2 * math.pi / frequency)
    m.one_turn = pyo.Constraint(expr=m.frequency * m.period == 2 * math.pi)
    m.s = PeriodicSet(m.period, nodes=41)  # the members are fractions of the period
    m.x = pyo.Var(m.s, initialize=lambda m, s: 0.8 * math.cos(2 * math.pi * s))
    m.acceleration = PeriodicFractionalDerivativeVar(m.x, 2)
    m.damping = PeriodicFractionalDerivativeVar(m.x, 0.5)

    @m.Constraint(m.s)
    def oscillator(m, s):
        spring = m.x[s] + m.x[s] ** 3
        return m.acceleration[s] + 0.2 * m.damping[s] + spring == 0.5 * math.cos(2 * math.pi * s)

    return m


def main(solver=None):
    m = build()
    solve(m, solver)
    branch = continuation(m, m.frequency, to=3.0)
    print(branch)
    branch.plot().savefig("response_curve.png", dpi=110)

    first, second = branch.table.index[branch.table["event"] == "fold"]
    branch.load((first + second) // 2)
    print(f"At frequency {m.frequency.value:.4f}, between the folds:", stability(m), sep="\n")
    return branch


if __name__ == "__main__":
    main()
