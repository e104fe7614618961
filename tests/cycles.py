"""Periodic models with no objective, for stability and continuation, and time marching for them."""

import math

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

from pyomo_fractional import PeriodicDelayVar, PeriodicSet, solve
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative

from problems import discretise, time_set

DUFFING_FOLDS = [2.3159924585, 1.4953135573]
# A first harmonic and a phase near each of the three cycles at the frequency 1.7.
LOWER, UPPER, MIDDLE = (0.0, 0.0), (1.6, 0.5), (1.34, 2.6)


def fix(m, **values):
    for name, number in values.items():
        m.add_component(name, pyo.Var(initialize=number))
        m.component(name).fix()
    return m


def first_order(field, start, nodes=21, order=1, memory=math.inf, kind="periodic", **fixed):
    """Solve D x = field(m, t, x) over 2 pi, for a list x that begins at `start`."""
    m = fix(pyo.ConcreteModel(), **fixed)
    m.t, keywords, phase = time_set(kind, math.tau, nodes)
    m.i = pyo.RangeSet(0, len(start) - 1)
    m.x = pyo.Var(m.i, m.t, initialize=lambda m, i, t: start[i])
    order, memory = (m.component(a) if isinstance(a, str) else a for a in (order, memory))
    m.Dx = Derivative(m.x, order, memory, wrt=m.t, **keywords)

    @m.Constraint(m.i, m.t)
    def ode(m, i, t):
        return m.Dx[i, t] == field(m, phase(t), [m.x[j, t] for j in m.i])[i]

    solve(discretise(m, nodes) if kind == "continuous" else m)
    return m


def logistic(start, **options):
    def field(m, t, x):
        return [x[0] * (1 - x[0]) - m.harvest * (1 + 0.5 * math.cos(t))]

    return first_order(field, [start], harvest=0.1, **options)


def linear(matrix, **options):
    """D x = matrix(t) x + cos t."""
    size = len(matrix(0.0))

    def field(m, t, x):
        return [
            sum(float(a) * own for a, own in zip(row, x, strict=True)) + math.cos(t)
            for row in matrix(t)
        ]

    return first_order(field, [0.0] * size, **options)


def duffing(frequency=1.7, start=LOWER, nodes=33, order=0.5, memory=math.inf, force=0.5):
    """x'' + 0.2 D^order x + x + x^3 = force cos(frequency t), with a fixed Var for the period."""
    m = fix(pyo.ConcreteModel(), period=math.tau / frequency, force=force)
    m.t = PeriodicSet(m.period, nodes)
    m.x = pyo.Var(m.t, initialize=lambda m, s: start[0] * math.cos(math.tau * s - start[1]))
    m.a, m.Dx = Derivative(m.x, 2), Derivative(m.x, order, memory)

    @m.Constraint(m.t)
    def newton(m, s):
        spring = m.x[s] + m.x[s] ** 3
        return m.a[s] + 0.2 * m.Dx[s] + spring == m.force * math.cos(math.tau * s)

    solve(m)
    return m


def oscillator(mu=1.0, nodes=65, order=1):
    """x'' - (mu - x^2) D^order x + x = 0, whose cycle is born at mu = 0."""
    m = fix(pyo.ConcreteModel(), mu=mu)
    m.period = pyo.Var(initialize=6.4 if order == 1 else 4.5)
    m.t = PeriodicSet(m.period, nodes)
    m.x = pyo.Var(m.t, initialize=lambda m, s: 2 * mu**0.5 * math.cos(math.tau * s))
    m.v, m.a, m.Dx = (Derivative(m.x, own) for own in (1, 2, order))
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, s: m.a[s] - (m.mu - m.x[s] ** 2) * m.Dx[s] + m.x[s] == 0
    )
    m.phase = pyo.Constraint(expr=m.v[0] == 0)
    solve(m)
    return m


def delayed(k=1.0, delay=1.0, nodes=9, varying=0.0):
    """x' = -k (1 + varying cos t) x(t - delay) + cos t."""
    m = fix(pyo.ConcreteModel(), k=k, delay=delay)
    m.t = PeriodicSet(math.tau, nodes)
    m.x = pyo.Var(m.t)
    m.Dx, m.before = Derivative(m.x, 1), PeriodicDelayVar(m.x, m.delay)

    @m.Constraint(m.t)
    def ode(m, t):
        return m.Dx[t] == -m.k * (1 + varying * math.cos(t)) * m.before[t] + math.cos(t)

    solve(m)
    return m


def rotor(torque=2.0, nodes=33):
    """A driven pendulum that goes over the top: angle'' + angle' / 2 + sin(angle) = torque."""
    m = fix(pyo.ConcreteModel(), torque=torque)
    m.period = pyo.Var(initialize=math.pi / torque)
    m.t = PeriodicSet(m.period, nodes)
    m.angle = pyo.Var(m.t, initialize=lambda m, s: math.tau * s)
    m.speed, m.a = Derivative(m.angle, 1, drift=math.tau), Derivative(m.angle, 2)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, s: m.a[s] + m.speed[s] / 2 + pyo.sin(m.angle[s]) == m.torque
    )
    m.angle[0].fix(0)
    solve(m)
    return m


def marched_multipliers(matrix, period=math.tau):
    """Return the eigenvalues of the monodromy matrix of x' = matrix(t) x, the largest first."""
    size = len(matrix(0.0))

    def field(t, flat):
        return (np.array(matrix(t)) @ flat.reshape(size, size)).ravel()

    end = solve_ivp(field, (0, period), np.eye(size).ravel(), "DOP853", rtol=1e-12, atol=1e-14)
    return in_order(np.linalg.eigvals(end.y[:, -1].reshape(size, size)))


def in_order(numbers):
    return sorted(numbers, key=lambda z: (-float(f"{abs(z):.5g}"), -z.imag))
