"""Problems with known answers, written in any units.

Each builder is written in natural units. `Model` stores every variable, equation, time and cost
in a unit of its own, which `draw()` supplies.
"""

import cmath
import math

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import PeriodicFractionalDerivativeVar, PeriodicMean, PeriodicSet

import oracles
from problems import (
    BANG_BANG_COST,
    BENCHMARK_PERIOD,
    SWITCHES,
    TRACKING_COSTS,
    TRACKING_PERIOD,
    discretise,
    time_set,
)


class Model:
    """`offset()` gives each variable's origin, in natural units. A `mesh` replaces the nodes."""

    def __init__(self, draw, kind="periodic", offset=lambda: 0.0, mesh=None):
        self.m, self.mesh = pyo.ConcreteModel(), mesh
        self.draw, self.kind, self.offset = draw, kind, offset
        self.second = draw()
        self.frames = {}

    def time(self, period, nodes):
        self.nodes = nodes if self.mesh is None else self.mesh
        self.m.t, self.keywords, self.phase = time_set(self.kind, period * self.second, nodes)

    def free_time(self, start, bounds, nodes):
        m, self.kind, self.keywords = self.m, "periodic", {}
        m.period = pyo.Var(initialize=start * self.second, bounds=[b * self.second for b in bounds])
        m.t, self.phase = PeriodicSet(m.period, nodes), lambda s: 2 * math.pi * s

    def variable(self, name, start=lambda phase: 0.0, bounds=(None, None)):
        unit, origin = self.frames[name] = self.draw(), self.offset()
        variable = pyo.Var(
            self.m.t,
            initialize=lambda m, t: (start(self.phase(t)) + origin) / unit,
            bounds=[None if b is None else (b + origin) / unit for b in bounds],
        )
        self.m.add_component(name, variable)
        return lambda t: unit * variable[t] - origin

    def derivative(self, name, order, memory=math.inf):
        state, unit = self.m.component(name), self.frames[name][0]
        block = PeriodicFractionalDerivativeVar(state, order, memory * self.second, **self.keywords)
        self.m.add_component(f"D{order}_{name}".replace(".", "_"), block)
        return lambda t: unit * self.second**order * block[t]

    def equation(self, name, residual):
        factor = self.draw()
        self.m.add_component(
            name, pyo.Constraint(self.m.t, rule=lambda m, t: factor * residual(t) == 0)
        )

    def minimise(self, integrand):
        m, self.money = self.m, self.draw()
        m.cost = PeriodicMean(m.t, rule=lambda m, t: self.money * integrand(t))
        m.objective = pyo.Objective(expr=m.cost)

    def done(self, answer, expected):
        """`answer()` should be `expected` once the model is solved."""
        if self.kind == "continuous":
            discretise(self.m, self.nodes)
        self.answer, self.expected = answer, expected
        return self

    def cost(self):
        return self.m.cost() / self.money


def duffing(b):
    """The forcing is made for x = 0.8 cos t."""
    b.time(2 * math.pi, 11)
    x, a, half = b.variable("x"), b.derivative("x", 2), b.derivative("x", 0.5)

    def forcing(phase):
        linear = (3 + 0.4 * oracles.symbol(1, 0.5)) * 0.8 * cmath.exp(1j * phase)
        return linear.real + 0.2 * (0.8 * math.cos(phase)) ** 3

    b.equation(
        "newton", lambda t: a(t) + 0.4 * half(t) + 4 * x(t) + 0.2 * x(t) ** 3 - forcing(b.phase(t))
    )
    return b.done(lambda: pyo.value(x(b.m.t.first())), 0.8)


def trace(b):
    """A state drives a second one, a billion times smaller, which an output adds to the first."""
    b.time(2 * math.pi, 7)
    x, c, y = (b.variable(name) for name in "xcy")
    dx, dc = b.derivative("x", 0.7, 30), b.derivative("c", 0.7, 30)
    weak = 1e-9 if b.frames["c"][1] == 0 else 1
    b.equation("bulk", lambda t: dx(t) + x(t) - 2 - math.cos(b.phase(t)))
    b.equation("impurity", lambda t: dc(t) + c(t) - weak * x(t))
    b.equation("total", lambda t: y(t) - x(t) - c(t))
    expected = weak * (2 + ((1 + oracles.symbol(1, 0.7, 30)) ** -2).real)
    return b.done(lambda: pyo.value(c(b.m.t.first())), expected)


def tracking(b, nodes=17):
    b.time(TRACKING_PERIOD, nodes)
    x, v, u = b.variable("x"), b.variable("v"), b.variable("u", bounds=(-9, 9))
    dx, dv = b.derivative("x", 0.8, 30), b.derivative("v", 0.8, 30)
    b.equation("position", lambda t: dx(t) - v(t))
    b.equation("velocity", lambda t: dv(t) + 4 * x(t) + 0.3 * v(t) + x(t) ** 3 - u(t))
    b.minimise(lambda t: (x(t) - 0.5 * math.sin(b.phase(t))) ** 2 + 0.01 * u(t) ** 2)
    return b.done(b.cost, TRACKING_COSTS[0.8, 30])


def bang_bang(b):
    """The cost is linear in u, with the weight 0.1 - Re(exp(i t) / (1 + conjugate symbol))."""
    b.time(2 * math.pi, 33)
    x, u, dx = b.variable("x"), b.variable("u", bounds=(0, 1)), b.derivative("x", 0.6)
    b.equation("lag", lambda t: dx(t) + x(t) - u(t))
    b.minimise(lambda t: 0.1 * u(t) - x(t) * math.cos(b.phase(t)))
    turns = np.exp(2j * math.pi * np.arange(33) / 33)
    weights = 0.1 - (turns / (1 + oracles.symbol(1, 0.6).conjugate())).real
    return b.done(b.cost, np.minimum(weights, 0).mean())


def harvest(b):
    """Nothing has a size at the start, but a linear gain from x weighs against a square of u."""
    b.time(2 * math.pi, 7)
    x, u, dx = b.variable("x"), b.variable("u"), b.derivative("x", 0.7)
    b.equation("lag", lambda t: dx(t) + x(t) - u(t))
    b.minimise(lambda t: u(t) ** 2 - x(t) * math.cos(b.phase(t)))
    return b.done(b.cost, -1 / 8 / abs(1 + oracles.symbol(1, 0.7)) ** 2)


def benchmark(b, start=lambda phase: 0.1 * math.cos(phase)):
    b.time(BENCHMARK_PERIOD, 13)
    x, v, u = (b.variable(name, start) for name in "xvu")
    dx, dv = b.derivative("x", 0.99, 30), b.derivative("v", 0.99, 30)
    b.equation("position", lambda t: dx(t) - v(t))
    b.equation("velocity", lambda t: dv(t) - u(t))
    b.minimise(lambda t: x(t) ** 2 / 2 + v(t) ** 4 / 4 - v(t) ** 2 / 2 + 0.12375 * u(t) ** 2)
    return b.done(b.cost, -4.14269849e-06)


def van_der_pol(b):
    b.free_time(6.5, (4, 10), 49)
    x = b.variable("x", lambda phase: 2 * math.cos(phase))
    v, a = b.derivative("x", 1), b.derivative("x", 2)
    b.equation("oscillator", lambda t: a(t) - (1 - x(t) ** 2) * v(t) + x(t))
    b.m.phase = pyo.Constraint(expr=b.draw() * v(0) == 0)
    return b.done(lambda: b.m.period.value / b.second, 6.6632868593231302)


def fit(b):
    """An order and a coefficient from exact data. At the start neither has any effect."""
    b.time(2 * math.pi, 9)
    m, unit, x = b.m, b.draw(), b.variable("x")
    m.order, m.k = pyo.Var(initialize=0.5, bounds=(0.1, 1)), pyo.Var(initialize=1 / unit)
    dx = b.derivative("x", m.order)

    def waves(t, gain=lambda k: 1):
        return sum((gain(k) * cmath.exp(1j * k * b.phase(t))).real for k in (1, 2))

    b.equation("law", lambda t: dx(t) + unit * m.k * x(t) - waves(t))
    b.minimise(lambda t: (x(t) - waves(t, lambda k: 1 / (2 + (1j * k) ** 0.7))) ** 2)
    return b.done(lambda: (m.order.value, unit * m.k.value), (0.7, 2))


def switching(b):
    b.time(TRACKING_PERIOD, None)
    b.nodes = b.mesh | {"breaks": [b.second * t for t in SWITCHES], "layers": 6}
    x, u, dx = b.variable("x"), b.variable("u", bounds=(0, 1)), b.derivative("x", 0.6)
    b.equation("lag", lambda t: dx(t) + x(t) - u(t))
    b.minimise(lambda t: 0.1 * u(t) - x(t) * math.cos(b.phase(t)))
    return b.done(b.cost, BANG_BANG_COST)


PROBLEMS = [duffing, trace, tracking, bang_bang, harvest, benchmark, van_der_pol, fit]
