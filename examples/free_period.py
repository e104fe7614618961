"""The benchmark at order 0.5, where its own period gives only the steady state. Free the period."""

import math

import numpy as np
import pyomo.environ as pyo
from benchmark import PERIOD, add_problem

from pyomo_fractional import PeriodicSet, diagnose, multistart, pi_test
from pyomo_fractional.spectral import fractional_symbol

ORDER = 0.5


def main(solver=None):
    m = pyo.ConcreteModel("benchmark with a free period")
    m.period = pyo.Var(initialize=PERIOD, bounds=(2, 5))
    m.t = PeriodicSet(m.period, nodes=13)
    m.x1 = pyo.Var(m.t, initialize=0)
    m.x2 = pyo.Var(m.t, initialize=0)
    m.u = pyo.Var(m.t, initialize=0)
    add_problem(m, ORDER)
    m.phase = pyo.Constraint(expr=m.x2[0] == 0)

    print(pi_test(m, solver=solver))
    scan = pi_test(m, solver=solver, frequencies=np.linspace(1.3, 3, 400))
    print(scan)
    # The finite memory gives the cost many optima, close together. Keep to the one found.
    m.period = scan.best_period
    m.period.bounds = 0.995 * scan.best_period, 1.005 * scan.best_period
    multistart(m, solver, harmonics=1, amplitude=0.1)

    modulus = abs(fractional_symbol(2 * math.pi / m.period.value, ORDER, 30)) ** 2
    print(f"period {m.period.value:.6f}, cost {m.cost():.4e}, squared symbol {modulus:.4f}")
    print(diagnose(m))
    return m, modulus


if __name__ == "__main__":
    main()
