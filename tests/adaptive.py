"""Problems that are not yet discretised. Each returns a model, and its true error's function."""

import cmath
import functools
import math

import horizons
import mpmath
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp

from pyomo_fractional import (
    CaputoDerivativeVar,
    PeriodicDelayVar,
    PeriodicFractionalDerivativeVar,
    PeriodicMean,
    interpolate,
)

# Shares of a horizon, from the instant after the start on.
TIMES = np.r_[1.1e-6, 1e-5, 1e-4, 1e-3, 0.005, np.linspace(0.02, 1, 23)]


@functools.cache
def decayed(order, time):
    """E_a(-t^a), by Talbot's inversion of its Laplace transform."""
    if time <= 0 or order == 1:
        return math.exp(-max(time, 0))
    return float(mpmath.invertlaplace(lambda s: s ** (order - 1) / (s**order + 1), time))


def horizon(end, *points):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end), initialize=points)
    return m


def state(m, name, order, start=None, **keywords):
    """Add a Var, and its derivative under the same name after a D."""
    m.add_component(name, x := pyo.Var(m.t, **keywords))
    kind = PeriodicFractionalDerivativeVar if start is None else CaputoDerivativeVar
    m.add_component(f"D{name}", derivative := kind(x, order))
    if start is not None:
        x[0].fix(start)
        if pyo.value(order) > 1:
            derivative.rate[0].fix(0)


def largest(trajectory, exact, times):
    """Return a state's largest error, relative to its size."""
    right = np.array([exact(time) for time in times])
    size = max(np.abs(right).max(), abs(interpolate(trajectory)(0)))
    return np.abs(interpolate(trajectory)(times) - right).max() / size


def mean(trajectory, exact, end):
    """Return the mean error of any other trajectory, relative to its size."""
    times = end * (np.arange(200_000) + 0.5) / 200_000
    right = exact(times)
    return np.abs(interpolate(trajectory)(times) - right).mean() / np.abs(right).max()


def decay(order=0.5, rate=1.0, end=1.0, size=1.0):
    m = horizon(end)
    state(m, "x", order, size)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -(rate**order) * m.x[t])
    return m, lambda: largest(m.x, lambda t: size * decayed(order, rate * t), end * TIMES)


def diethelm(order=0.5):
    m = horizon(1)
    state(m, "y", order, 0)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dy[t] == horizons.diethelm_rate(t, m.y[t], order)
    )
    return m, lambda: largest(m.y, lambda t: (1.5 * t ** (order / 2) - t**4) ** 2, TIMES)


def brusselator(end=5, first=0.7):
    m = horizon(end)
    state(m, "x", first, 1.2)
    state(m, "y", 0.7, 2.8)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == 1 - 4 * m.x[t] + m.x[t] ** 2 * m.y[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.Dy[t] == 3 * m.x[t] - m.x[t] ** 2 * m.y[t])
    known, digits = (horizons.BRUSSELATOR[0], 1e-10) if end == 5 else (1.706502, 5e-7)
    return m, lambda: max(abs(m.x[end].value - known) - digits, 0) / 2


def held_input(jumps, end, rule, order=0.7, points=()):
    """A lag from rest, whose input `rule` has those jumps, as times with their sizes."""
    m = horizon(end, *points)
    state(m, "x", order, 0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.x[t] + rule(t))
    times = np.r_[end * TIMES[5:], [t + end * gap for t in jumps for gap in (2e-6, 1e-3)], points]

    def exact(time):
        return sum(size * (1 - decayed(order, time - t)) for t, size in jumps.items())

    return m, lambda: largest(m.x, exact, times)


def pulse(rule=lambda t: 40 * (100 < t <= 100.25), **keywords):
    return held_input({100: 40, 100.25: -40}, 168, rule, **keywords)


def ordinary(rates, start, end, method="LSODA"):
    """Plain pyomo.dae, against SciPy."""
    m, states = horizon(end), range(len(start))
    m.x = pyo.Var(states, m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(
        states, m.t, rule=lambda m, i, t: m.dx[i, t] == rates(t, [m.x[j, t] for j in states])[i]
    )
    for i in states:
        m.x[i, 0].fix(start[i])

    def error():
        times = end * np.r_[np.logspace(-9, -2, 60), np.linspace(0.011, 1, 300)]
        right = solve_ivp(rates, (0, end), start, method, times, rtol=3e-13, atol=1e-18).y
        found = np.array([interpolate(m.x[i, :])(times) for i in states])
        return (np.abs(found - right).max(axis=1) / np.abs(right).max(axis=1)).max()

    return m, error


def robertson():
    def rates(t, y):
        slow, fast = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return [slow, -slow - fast, fast]

    return ordinary(rates, [1, 0, 0], 1e4)


def van_der_pol(mu=5, end=20):
    return ordinary(lambda t, y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]], [2, 0], end, "DOP853")


def growth():
    return ordinary(lambda t, y: [y[0]], [1], 40, "DOP853")


def bump():
    """A smooth pulse that no first mesh has a node in."""
    m = horizon(10)
    state(m, "x", 1, 0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == math.exp(-(((t - 6.1) / 0.01) ** 2)))
    times = np.r_[10 * TIMES, 6.1 + np.linspace(-0.03, 0.03, 14)]
    return m, lambda: largest(
        m.x, lambda t: 0.005 * math.sqrt(math.pi) * math.erfc((6.1 - t) / 0.01), times
    )


def algebraic(order=0.6):
    """y = x^2 is algebraic, and x decays."""
    m, error = decay(order, end=3)
    m.y = pyo.Var(m.t, initialize=1)
    m.square = pyo.Constraint(m.t, rule=lambda m, t: pyo.log(m.y[t]) == 2 * pyo.log(m.x[t]))
    return m, error


def diffusion(order=0.6):
    m = horizon(0.5)
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z)
    m.Dc = CaputoDerivativeVar(m.c, order, wrt=m.t)
    m.czz = DerivativeVar(m.c, wrt=(m.z, m.z))

    @m.Constraint(m.t, m.z)
    def law(m, t, z):
        if z in (0, 1):
            return m.c[t, z] == 0
        return m.Dc[t, z] == m.czz[t, z] if t > 0 else m.c[t, z] == math.sin(math.pi * z)

    pyo.TransformationFactory("dae.finite_difference").apply_to(
        m, nfe=10, wrt=m.z, scheme="CENTRAL"
    )
    rate = (400 * math.sin(math.pi / 20) ** 2) ** (1 / order)  # of the differences' first mode
    return m, lambda: largest(m.c[:, 0.5], lambda t: decayed(order, rate * t), TIMES / 2)


def chain(count, order=0.7):
    """Each lag is drawn to its two neighbours. The start is one of their modes."""
    m = horizon(5)
    m.i = pyo.RangeSet(count)
    m.x = pyo.Var(m.i, m.t)
    m.Dx = CaputoDerivativeVar(m.x, order)

    @m.Constraint(m.i, m.t)
    def law(m, i, t):
        beside = sum(m.x[j, t] for j in (i - 1, i + 1) if 1 <= j <= count)
        return m.Dx[i, t] == beside - 3 * m.x[i, t]

    angle = math.pi * (count // 4) / (count + 1)
    for i in m.i:
        m.x[i, 0].fix(math.sin(angle * i))
    rate = (3 - 2 * math.cos(angle)) ** (1 / order)
    return m, lambda: largest(
        m.x[2, :], lambda t: math.sin(2 * angle) * decayed(order, rate * t), 5 * TIMES
    )


def agrawal(order=0.8):
    m = horizons.script(None if order == 1 else order)

    def error():
        errors = [abs(m.cost() / horizons.AGRAWAL_COSTS[order] - 1)]
        if order == 0.8:
            errors += [abs(m.x[1].value - 0.3101499308) - 5e-11]
            errors += [abs(interpolate(m.u)(0.4) + 0.2006054142) / 10]  # It is one point of a mean.
        return max(errors)

    return m, error


def bang_bang(end=2.0):
    """The control is 1 until one unit of time is left."""
    m = horizon(end)
    state(m, "x", 0.5, 0)
    state(m, "y", 0.5, 1)
    m.u = pyo.Var(m.t, bounds=(0, 1))
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.y[t] - m.u[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.Dy[t] == -m.u[t])
    m.cost = Integral(m.t, rule=lambda m, t: m.x[t] - m.y[t] + m.u[t])
    m.objective = pyo.Objective(expr=m.cost)
    switch = end - 1

    def y(t):
        return 1 - 2 * (math.sqrt(t) - math.sqrt(max(t - switch, 0))) / math.sqrt(math.pi)

    def error():
        cost = abs(m.cost() / horizons.BANG_BANG_COST - 1) if end == 2 else 0
        times = np.r_[end * TIMES, switch + 1e-3 * end]
        return max(cost, largest(m.y, y, times[np.abs(times - switch) > 9e-4 * end]))

    return m, error


def least_energy(order=0.9, **keywords):
    m = horizon(1)
    state(m, "x", order, 0)
    m.u = pyo.Var(m.t, **keywords)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    m.x[1].fix(1)
    m.cost = Integral(m.t, rule=lambda m, t: m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m, lambda: abs(m.cost() / max(math.gamma(order) ** 2 * (2 * order - 1), 1e-9) - 1)


def soonest(order=0.5):
    """A free final time."""
    m = horizon(1)
    m.T = pyo.Var(initialize=1, bounds=(0.1, 10))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-1, 1))
    m.Dx = CaputoDerivativeVar(m.x, order, duration=m.T)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    m.x[0].fix(0)
    m.x[1].fix(2)
    m.objective = pyo.Objective(expr=m.T)
    return m, lambda: abs(m.T.value / (2 * math.gamma(1 + order)) ** (1 / order) - 1)


def parking(brake=2.0):
    """The double integrator in the least time, in plain pyomo.dae. The ends fix its switch."""
    m = horizon(1)
    m.T = pyo.Var(initialize=2, bounds=(0.1, 10))
    m.x, m.v, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-brake, 1))
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.T * m.v[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.T * m.u[t])
    for member, number in ((m.x[0], 0), (m.v[0], 0), (m.x[1], 1), (m.v[1], 0)):
        member.fix(number)
    m.objective = pyo.Objective(expr=m.T)
    least, switch = math.sqrt(2 + 2 / brake), brake / (1 + brake)
    times = np.r_[TIMES, switch]
    speed = lambda s: least * min(s, brake * (1 - s))  # noqa: E731
    return m, lambda: max(abs(m.T.value / least - 1), largest(m.v, speed, times))


def saturated():
    """The control turns a corner where it leaves its bound: u = max(t - 2, -0.7)."""
    m = horizon(2)
    state(m, "x", 1, 0)
    m.u = pyo.Var(m.t, bounds=(-0.7, None))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    m.cost = Integral(m.t, rule=lambda m, t: m.x[t] + m.u[t] ** 2 / 2)
    m.objective = pyo.Objective(expr=m.cost)
    x = lambda t: -0.7 * t + max(t - 1.3, 0) ** 2 / 2  # noqa: E731
    return m, lambda: max(
        largest(m.x, x, np.r_[2 * TIMES, 1.3]), mean(m.u, lambda t: np.maximum(t - 2, -0.7), 2)
    )


def bryson_denham(limit=1 / 9):
    """A bound on a state. The cost is 4 / (9 limit) (Bryson and Ho, 1975)."""
    m = horizon(1)
    state(m, "x", 1, 0, bounds=(None, limit))
    state(m, "v", 1, 1)
    m.u = pyo.Var(m.t)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.v[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.Dv[t] == m.u[t])
    m.x[1].fix(0)
    m.v[1].fix(-1)
    m.cost = Integral(m.t, rule=lambda m, t: m.u[t] ** 2 / 2)
    m.objective = pyo.Objective(expr=m.cost)
    v = lambda t: math.copysign(max(1 - min(t, 1 - t) / 3 / limit, 0) ** 2, 0.5 - t)  # noqa: E731
    return m, lambda: max(abs(m.cost() * 9 * limit / 4 - 1), largest(m.v, v, TIMES))


def regulator():
    """The plant is unstable, so only the control keeps an error from growing."""
    m = horizon(40)
    state(m, "x", 1, 1)
    m.u = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.x[t] + m.u[t])
    m.cost = Integral(m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    x = lambda t: math.exp(-math.sqrt(2) * t)  # noqa: E731
    return m, lambda: max(abs(m.cost() / (1 + math.sqrt(2)) - 1), largest(m.x, x, 20 * TIMES))


def switching():
    """The control is the opposite of the sign of cos t."""
    m = horizon(10)
    state(m, "x", 1, 0)
    m.u = pyo.Var(m.t, bounds=(-1, 1))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    m.cost = Integral(m.t, rule=lambda m, t: m.u[t] * math.cos(t))
    m.objective = pyo.Objective(expr=m.cost)
    return m, lambda: largest(m.x, lambda t: -math.asin(math.sin(t)), 10 * TIMES)


def tracking(order=0.8, memory=math.inf, limit=None):
    m = horizon(4.4)
    m.x, m.v = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.u = pyo.Var(m.t, initialize=0, bounds=(limit and -limit, limit))
    m.Dx, m.Dv = (PeriodicFractionalDerivativeVar(x, order, memory) for x in (m.x, m.v))
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.v[t])
    m.two = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dv[t] == -4 * m.x[t] - 0.3 * m.v[t] - m.x[t] ** 3 + m.u[t]
    )
    m.cost = PeriodicMean(
        m.t,
        rule=lambda m, t: (m.x[t] - 0.5 * math.sin(math.tau * t / 4.4)) ** 2 + 0.01 * m.u[t] ** 2,
    )
    m.objective = pyo.Objective(expr=m.cost)
    costs = {math.inf: 1.14826962928133e-02, 30: 1.15547464906806e-02}
    known, digits = (1.47347e-02, 5e-6) if limit else (costs[memory], 0)
    return m, lambda: max(abs(m.cost() / known - 1) - digits, 0)


def square_wave(rule=lambda t: 1.0 * (8 <= t < 18)):
    m = horizon(24)
    state(m, "x", 0.6)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -0.3 * m.x[t] + rule(t))
    known = {12: 2.0513778, 24: 0.8593872}
    return (
        m,
        lambda: max(max(abs(interpolate(m.x)(t) - x) - 1e-7, 0) for t, x in known.items()) / 2.5,
    )


def on_and_off():
    m = horizon(4.4)
    state(m, "x", 0.6)
    m.u = pyo.Var(m.t, bounds=(0, 1))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.x[t] + m.u[t])
    m.cost = PeriodicMean(
        m.t, rule=lambda m, t: 0.1 * m.u[t] - m.x[t] * math.cos(math.tau * t / 4.4)
    )
    m.objective = pyo.Objective(expr=m.cost)
    return m, lambda: abs(m.cost() / -0.11255964348862 - 1)


def limit_cycle():
    """Van der Pol's, at mu = 1."""
    m = horizon(1)
    m.T = pyo.Var(initialize=6.3, bounds=(3, 12))
    m.x = pyo.Var(m.t, initialize=lambda m, t: 2 * math.cos(math.tau * t))
    m.Dx, m.DDx = (PeriodicFractionalDerivativeVar(m.x, n, period=m.T) for n in (1, 2))
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.DDx[t] - (1 - m.x[t] ** 2) * m.Dx[t] + m.x[t] == 0
    )
    m.phase = pyo.Constraint(expr=m.Dx[0] == 0)
    return m, lambda: max(
        abs(m.T.value / 6.6632868593231302 - 1), abs(m.x[0].value / 2.0086198608748431 - 1)
    )


def delayed(harmonic=23):
    """A forcing that the first nodes would take for a lower harmonic."""
    m = horizon(math.tau)
    state(m, "x", 1)
    m.before = PeriodicDelayVar(m.x, 1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.before[t] + math.cos(harmonic * t))
    gain = 1 / (1j * harmonic + cmath.exp(-1j * harmonic))
    return m, lambda: largest(
        m.x, lambda t: (gain * cmath.exp(1j * harmonic * t)).real, math.tau * TIMES
    )


partial = functools.partial
SIMULATIONS = {
    "decay": decay,
    "slow order": partial(decay, 0.1),
    "oscillating": partial(decay, 1.7, end=10),
    "stiff": partial(decay, 0.8, 1e5),
    "diethelm": diethelm,
    "brusselator": brusselator,
    "mixed orders": partial(brusselator, 100, 0.8),
    "pulse": pulse,
    "early pulse": partial(pulse, lambda t: 40 * (100 <= t < 100.25)),
    "computed pulse": partial(pulse, lambda t: 40 * (abs(t - 100.125) < 0.125)),
    "pulse at points": partial(pulse, lambda t: 40 * (100 <= t < 100.25), points=(100, 100.25)),
    "bump": bump,
    "robertson": robertson,
    "van der pol": van_der_pol,
    "growth": growth,
    "algebraic": algebraic,
    "diffusion": diffusion,
    "chain": partial(chain, 20),
}
OPTIMISATIONS = {
    "agrawal": agrawal,
    "agrawal at 0.5": partial(agrawal, 0.5),
    "agrawal at 1": partial(agrawal, 1),
    "bang-bang": bang_bang,
    "late bang-bang": partial(bang_bang, 2.7),
    "least energy": least_energy,
    "soonest": soonest,
    "parking": parking,
    "saturated": saturated,
    "bryson-denham": bryson_denham,
    "regulator": regulator,
    "switching": switching,
}
CYCLES = {
    "tracking": tracking,
    "finite memory": partial(tracking, memory=30),
    "limited tracking": partial(tracking, limit=1),
    "square wave": square_wave,
    "on and off": on_and_off,
    "limit cycle": limit_cycle,
    "delay": delayed,
}
