"""A predictive controller with held moves, for the plant D^a x = -x + u."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_fractional import CaputoDerivativeVar

STEP = 0.25


def controller(order=0.6, moves=10, ncp=7):
    """With no `order` it is an ordinary pyomo.dae model. `target` is the set point."""
    m, samples = pyo.ConcreteModel(), (STEP * np.arange(moves + 1)).tolist()
    m.t = ContinuousSet(initialize=samples)
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, bounds=(-1.5, 1.5), initialize=0)
    m.target = pyo.Param(initialize=1, mutable=True)
    m.D = DerivativeVar(m.x) if order is None else CaputoDerivativeVar(m.x, order)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.u[t] - m.x[t])
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] - m.target) ** 2 + 0.02 * m.u[t] ** 2)
    m.x[0].fix(0)
    if order is None:
        (scheme := pyo.TransformationFactory("dae.collocation")).apply_to(m, nfe=moves, ncp=ncp)
    else:
        scheme = pyo.TransformationFactory("fractional.radau")
        scheme.apply_to(m, nfe=moves, ncp=ncp, stretch=3, breaks=samples)
    scheme.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    m.objective = pyo.Objective(expr=m.cost)
    return m


def target(step):
    return 1.0 if step % 14 < 7 else -0.5
