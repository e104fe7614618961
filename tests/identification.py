"""Models to fit and to take responses of, with their closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from loops import inverted
from pyomo.dae import ContinuousSet
from scipy.optimize import least_squares

from pyomo_fractional import CaputoDerivativeVar, DelayVar, TabulatedParam

CIRCUIT = {"r0": 20.0, "r1": 150.0, "q1": 2e-5, "a1": 0.85, "q2": 4e-3, "a2": 0.55}


def param(value):
    return pyo.Param(initialize=value, mutable=True)


def free(value):
    return pyo.Var(initialize=value, bounds=(0, 1 if value < 1 else None))


def fixed(value):
    (var := free(value)).construct()
    var.fix()
    return var


def plant(order=0.7, tau=2.0, gain=3.0, delay=None, end=20, inputs=None, kind=param, **table):
    """tau^order D^order y + y = gain u(t - delay), from rest. The default input is a step."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    m.order, m.tau, m.gain = (kind(v) if np.isscalar(v) else v for v in (order, tau, gain))
    m.u = late = TabulatedParam(m.t, {0: 1} if inputs is None else inputs, **table)
    if delay is not None:
        m.delay = kind(delay) if np.isscalar(delay) else delay
        m.late = late = DelayVar(m.u, m.delay, history=0)
    m.y = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.y, m.order)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.tau**m.order * m.D[t] + m.y[t] == m.gain * late[t]
    )
    m.y[0].fix(0)
    if m.D.component("rate") is not None:
        m.D.rate[0].fix(0)
    return m


def step(times, order, tau, gain, delay=0.0):
    return gain * inverted(lambda s: 1 / (s * (s**order + 1)), (np.asarray(times) - delay) / tau)


def noisy(times, exact, noise=0.01, seed=0, name="y"):
    draws = np.random.default_rng(seed).normal(0, noise, len(times))
    return pd.DataFrame({name: exact + draws}, index=times)


def by_scipy(residuals, start, absolute=False):
    """Return the estimates and their standard errors, as curve_fit has them."""
    start = np.array(start, dtype=float)
    found = least_squares(
        lambda x: residuals(*x * start), np.ones(start.size), "3-point", xtol=1e-13, ftol=1e-13
    )
    variance = 1 if absolute else 2 * found.cost / (found.fun.size - start.size)
    errors = np.sqrt(variance * np.linalg.inv(found.jac.T @ found.jac).diagonal())
    return found.x * start, errors * np.abs(start)


def circuit(kind=param, **values):
    """A resistor, another beside a constant-phase element, and a second such element, in series."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name, value in (CIRCUIT | values).items():
        m.add_component(name, kind(value))
    m.i, m.v1, m.v2 = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.D1, m.D2 = CaputoDerivativeVar(m.v1, m.a1), CaputoDerivativeVar(m.v2, m.a2)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.q1 * m.D1[t] + m.v1[t] / m.r1 == m.i[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.q2 * m.D2[t] == m.i[t])
    m.v = pyo.Expression(m.t, rule=lambda m, t: m.r0 * m.i[t] + m.v1[t] + m.v2[t])
    return m


def impedance(omega, r0, r1, q1, a1, q2, a2):
    return r0 + 1 / (1 / r1 + q1 * (1j * omega) ** a1) + 1 / (q2 * (1j * omega) ** a2)


def spectrum(noise=0.5, seed=0):
    omega, draws = np.geomspace(0.1, 1e6, 60), np.random.default_rng(seed).normal(0, noise, (60, 2))
    return omega, impedance(omega, **CIRCUIT) + draws @ [1, 1j]


def chain(count, order=0.7):
    """Lags that each feel both neighbours. Return it, and its matrix."""
    m, places = pyo.ConcreteModel(), range(count)
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(places, m.t), pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, order)

    @m.Constraint(places, m.t)
    def law(m, k, t):
        before, after = m.x[k - 1, t] if k else m.u[t], m.x[k + 1, t] if k + 1 < count else 0
        return m.D[k, t] == before - 2 * m.x[k, t] + after

    return m, np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
