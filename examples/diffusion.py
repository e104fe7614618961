"""Time-fractional diffusion in a slab heated periodically on one side, against its closed form.

D^0.7 u = u_zz, with u = cos t at z = 0 and no flux at z = 1. Time gets Fourier nodes, and space
gets pyomo.dae's collocation.
"""

import cmath
import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import PeriodicFractionalDerivativeVar, solve

ORDER = 0.7


def exact(t, z):
    root = 1j ** (ORDER / 2)
    return (cmath.exp(1j * t) * cmath.cosh(root * (1 - z)) / cmath.cosh(root)).real


def main(solver=None):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2 * math.pi))
    m.z = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, m.z, initialize=0)
    m.Du = PeriodicFractionalDerivativeVar(m.u, ORDER, wrt=m.t)
    m.uz = DerivativeVar(m.u, wrt=m.z)
    m.uzz = DerivativeVar(m.u, wrt=(m.z, m.z))

    @m.Constraint(m.t, m.z)
    def diffusion(m, t, z):
        return m.Du[t, z] == m.uzz[t, z] if 0 < z < 1 else pyo.Constraint.Skip

    m.heating = pyo.Constraint(m.t, rule=lambda m, t: m.u[t, 0] == math.cos(t))
    m.insulation = pyo.Constraint(m.t, rule=lambda m, t: m.uz[t, 1] == 0)

    pyo.TransformationFactory("fractional.fourier").apply_to(m, nodes=7, wrt=m.t)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=1, ncp=8, wrt=m.z)
    solve(m, solver)
    error = max(abs(u.value - exact(*index)) for index, u in m.u.items())
    print(f"largest error against the closed form: {error:.1e}")
    return error


if __name__ == "__main__":
    main()
