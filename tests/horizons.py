"""Initial-value problems with known answers. `draw()` gives each quantity a unit of its own."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp

from pyomo_fractional import CaputoDerivativeVar

import oracles

AGRAWAL_COSTS = {1: 0.1929092980932, 0.8: 0.1670768394694, 0.5: 0.1353436625016}
BANG_BANG_COST = 8 * math.sqrt(2) / (3 * math.sqrt(math.pi)) - 2.5
# Published, for the Brusselator of order 0.7 at t = 5.
BRUSSELATOR = 0.8904632064, 3.3266035327


def mesh(m, name="fractional.radau", **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


def relaxation(order, end=1, **keywords):
    """D x = -x from 1, not yet discretised. `order` may be a Param or a Var."""
    m = pyo.ConcreteModel()
    m.order = order
    m.t = ContinuousSet(bounds=(0, end))
    m.x = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, order, **keywords)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == -m.x[t])
    m.x[0].fix(1)
    if m.D.component("rate") is not None:
        m.D.rate[0].fix(0)
    return m


def relaxed(order, t):
    return oracles.mittag_leffler(-(t**order), order)


def equations(rates, start, end, order=1, form="plain", origin=0, **options):
    """D x = rates(t, x) on a mesh, written in one of the `FORMS`, with no values but the first."""
    m, states = pyo.ConcreteModel(), range(len(start))
    m.t = ContinuousSet(bounds=(origin, origin + end))
    m.x = pyo.Var(states, m.t)
    m.D = DerivativeVar(m.x) if form == "dae" else CaputoDerivativeVar(m.x, order)

    def rate(i, t):
        return rates(t - origin, [m.x[j, t] for j in states])[i]

    if form == "algebraic":
        m.r = pyo.Var(states, m.t)
        m.law = pyo.Constraint(states, m.t, rule=lambda m, i, t: m.r[i, t] == 1e3 * rate(i, t))
        m.ode = pyo.Constraint(states, m.t, rule=lambda m, i, t: 1e3 * m.D[i, t] == m.r[i, t])
    elif form != "list":
        m.ode = pyo.Constraint(states, m.t, rule=lambda m, i, t: m.D[i, t] == rate(i, t))
    m.conditions = pyo.ConstraintList()
    for i in states:
        if form == "conditions":
            m.conditions.add(m.x[i, origin] == start[i])
        else:
            m.x[i, origin].fix(start[i])
        if order > 1:
            m.D.rate[i, origin].fix(0)
    mesh(m, **options)
    if form == "list":
        m.ode = pyo.ConstraintList()
        for t in list(m.t)[1:]:
            for i in states:
                m.ode.add(m.D[i, t] == rate(i, t))
    return m


FORMS = ["plain", "dae", "algebraic", "list", "conditions"]


def error_by_scipy(m, rates):
    """Return the largest error of the first state of `equations`, relative to its size."""
    times, start = list(m.t), [member.value for member in m.x[:, 0]]
    right = solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-12, atol=1e-14).y[0]
    return np.abs([member.value for member in m.x[0, :]] - right).max() / np.abs(right).max()


def script(order=None, limits=(None, None)):
    """Agrawal's problem as a user of pyomo.dae has it, with one more line if there is an order."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=limits)
    m.dxdt = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dxdt[t] == -m.x[t] + m.u[t])
    m.x[0].fix(1)
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] ** 2 + m.u[t] ** 2) / 2)
    m.objective = pyo.Objective(expr=m.cost)
    if order is not None:
        m.D = CaputoDerivativeVar(m.x, order, replaces=m.dxdt)
    return m


def diethelm_rate(t, y, a):
    """The right side of Diethelm, Ford and Freed's problem, for which y(1) is 1/4."""
    gamma = math.gamma
    return (
        40320 * t ** (8 - a) / gamma(9 - a)
        - 3 * t ** (4 - a / 2) * gamma(5 + a / 2) / gamma(5 - a / 2)
        + 9 * gamma(1 + a) / 4
        + (1.5 * t ** (a / 2) - t**4) ** 3
        - y**1.5
    )


class Horizon:
    """Written in natural units, with every variable, equation, time and cost stored in its own."""

    def __init__(self, end, draw=lambda: 1.0):
        self.m, self.draw, self.second = pyo.ConcreteModel(), draw, draw()
        self.m.t = ContinuousSet(bounds=(0, end * self.second))
        self.end = self.m.t.last()

    def variable(self, name, bounds=(None, None), origin=0.0):
        unit = self.draw()
        own = pyo.Var(self.m.t, bounds=[None if b is None else (b + origin) / unit for b in bounds])
        self.m.add_component(name, own)
        return (lambda t: unit * own[t] - origin), own, unit

    def state(self, name, order, start, origin=0.0):
        """Return the state and its derivative, as functions of the set's time."""
        state, own, unit = self.variable(name, origin=origin)
        self.m.add_component(f"D{name}", block := CaputoDerivativeVar(own, order))
        own[0].fix((start + origin) / unit)
        if order > 1:
            block.rate[0].fix(0)
        return state, lambda t: unit * self.second**order * block[t]

    def equation(self, name, residual):
        factor = self.draw()
        rule = lambda m, t: factor * residual(t) == 0  # noqa: E731
        self.m.add_component(name, pyo.Constraint(self.m.t, rule=rule))

    def minimise(self, integrand):
        m, money = self.m, self.draw()
        m.cost = Integral(m.t, rule=lambda m, t: money * integrand(t))
        m.objective = pyo.Objective(expr=m.cost)
        return lambda: m.cost() / money / self.second

    def done(self, answer, expected, **options):
        """`answer()` should be `expected` once the model is solved."""
        mesh(self.m, **options)
        self.answer, self.expected = answer, expected
        return self


def decay(draw=lambda: 1.0, order=0.6, origin=0.0, **options):
    b = Horizon(2, draw)
    x, Dx = b.state("x", order, 1, origin)
    b.equation("ode", lambda t: Dx(t) + x(t))
    return b.done(lambda: pyo.value(x(b.end)), relaxed(order, 2), **options)


def swing(draw=lambda: 1.0):
    return decay(draw, order=1.7)


def warm(draw=lambda: 1.0):
    return decay(draw, origin=300.0)


def diethelm(draw=lambda: 1.0, order=0.5, **options):
    b = Horizon(1, draw)
    y, Dy = b.state("y", order, 0)
    b.equation("ode", lambda t: Dy(t) - diethelm_rate(t / b.second, y(t), order))
    return b.done(lambda: pyo.value(y(b.end)), 0.25, **options)


def brusselator(draw=lambda: 1.0, **options):
    """With the reaction's rate as an algebraic variable."""
    b = Horizon(5, draw)
    (x, Dx), (y, Dy) = b.state("x", 0.7, 1.2), b.state("y", 0.7, 2.8)
    r = b.variable("r")[0]
    b.equation("reaction", lambda t: r(t) - x(t) ** 2 * y(t))
    b.equation("first", lambda t: Dx(t) - 1 + 4 * x(t) - r(t))
    b.equation("second", lambda t: Dy(t) - 3 * x(t) + r(t))
    return b.done(lambda: pyo.value(x(b.end) + y(b.end)), sum(BRUSSELATOR), **options)


def agrawal(draw=lambda: 1.0, order=0.8, **options):
    b = Horizon(1, draw)
    (x, Dx), u = b.state("x", order, 1), b.variable("u")[0]
    b.equation("ode", lambda t: Dx(t) + x(t) - u(t))
    cost = b.minimise(lambda t: (x(t) ** 2 + u(t) ** 2) / 2)
    return b.done(cost, AGRAWAL_COSTS[order], **options)


def bang_bang(draw=lambda: 1.0, **options):
    b = Horizon(2, draw)
    (x, Dx), (y, Dy) = b.state("x", 0.5, 0), b.state("y", 0.5, 1)
    u = b.variable("u", (0, 1))[0]
    b.equation("first", lambda t: Dx(t) - y(t) + u(t))
    b.equation("second", lambda t: Dy(t) + u(t))
    cost = b.minimise(lambda t: x(t) - y(t) + u(t))
    return b.done(cost, BANG_BANG_COST, **{"breaks": [b.second], **options})


SIMULATIONS = [decay, swing, warm, diethelm, brusselator]
OPTIMISATIONS = [agrawal, bang_bang]
