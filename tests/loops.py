"""Delays, integrals and tables. Each problem returns a model, and its true error's function."""

import cmath
import functools
import math

import mpmath
import numpy as np
import pyomo.environ as pyo
from adaptive import TIMES, horizon, largest, mean, state
from pyomo.dae import DerivativeVar, Integral

from pyomo_fractional import DelayVar, FractionalIntegralVar, TabulatedParam, solve

LOOP = {1: 0.3619303052, 3: 0.7748079113, 10: 0.9716336005}
# Off the round times, where a state may be in the instant after a jump.
BETWEEN = np.r_[TIMES[:-1] * 0.99137, 1]


def inverted(transform, times, points=32):
    """The inverse Laplace transform, on Weideman's Talbot contour. It is 0 before the time 0."""
    times = np.asarray(times, dtype=float)[..., None]
    angles = np.pi * (np.arange(points // 2) + 0.5) * 2 / points
    z = points * (0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles)
    slope = (
        0.5017 / np.tan(0.6407 * angles) - 0.5017 * 0.6407 * angles / np.sin(0.6407 * angles) ** 2
    )
    after = np.where(times > 0, times, 1.0)
    terms = np.exp(z) * transform(z / after) * (slope + 0.2645j) / after
    return 2 * (terms * (times > 0)).sum(axis=-1).imag


def lag_response(times, rows, values, order, linear=False):
    """For D^a x = -x + u from rest: the sum over the jumps of u, or over its corners."""
    steps = np.diff(values, prepend=0.0)
    ages = np.subtract.outer(times, rows)
    if not linear:
        return inverted(lambda s: 1 / (s * (s**order + 1)), ages) @ steps
    bends = np.diff(np.r_[0, np.diff(values) / np.diff(rows), 0])
    first = values[0] * inverted(lambda s: 1 / (s * (s**order + 1)), ages[..., 0])
    return first + inverted(lambda s: 1 / (s**2 * (s**order + 1)), ages) @ bends


def differences(order, step, end=10):
    """Grunwald and Letnikov's weights. A negative order is an integral."""
    ratios = 1 - (order + 1) / np.arange(1, round(end / step))
    return np.r_[1, np.cumprod(ratios)] / step**order


def by_steps(time, order, gain=1, delay=1):
    """For D^a x = -gain x(t - delay), with x = 1 until the start."""
    with mpmath.workdps(60):
        a, total, j = mpmath.mpf(order), mpmath.mpf(1), 1
        while (age := time - (j - 1) * mpmath.mpf(delay)) > 0 and j < 400:
            total += mpmath.mpf(-gain) ** j * age ** (j * a) / mpmath.gamma(j * a + 1)
            j += 1
        return float(total)


def feedback(order=0.7, gain=1, delay=1, end=5):
    m = horizon(end)
    state(m, "x", order, 1)
    m.delay = pyo.Param(initialize=delay, mutable=True)
    m.before = DelayVar(m.x, m.delay)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -gain * m.before[t])
    return m, lambda: largest(m.x, lambda t: by_steps(t, order, gain, m.delay.value), end * BETWEEN)


def echoes(time, controller, delay=0.5):
    """The step response of a loop around 1 / (2 s^0.8 + 1), as a sum over its passes."""
    return sum(
        -float(
            inverted(lambda s, j=j: (-controller(s) / (2 * s**0.8 + 1)) ** j / s, time - j * delay)
        )
        for j in range(1, math.ceil(time / delay) + 1)
    )


def loop(end=10, order=0.9):
    m = horizon(end)
    state(m, "y", 0.8, 0)
    m.e, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.I = FractionalIntegralVar(m.e, order)
    m.late = DelayVar(m.u, 0.5, history=0)
    m.plant = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.Dy[t] + m.y[t] == m.late[t])
    m.error = pyo.Constraint(m.t, rule=lambda m, t: m.e[t] == 1 - m.y[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 1.2 * m.e[t] + 0.6 * m.I[t])

    def exact(time):
        return echoes(time, lambda s: 1.2 + 0.6 * s ** -pyo.value(order))

    return m, lambda: largest(m.y, exact, end * BETWEEN)


def recycle(delay=0.13, end=10):
    """No derivative: the jump at the start comes round again and again, and never softens."""
    m = horizon(end)
    m.x = pyo.Var(m.t)
    m.back = DelayVar(m.x, delay, history=0)
    m.mix = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1 + 0.95 * m.back[t])
    return m, lambda: mean(m.x, lambda t: (1 - 0.95 ** np.ceil(t / delay)) / 0.05, end)


def two_delays():
    """With its own past, exp(s t) solves it. One delay is short, and one outlasts the set."""
    m, s = horizon(6), -0.2 + 2j
    m.x = pyo.Var(m.t)
    m.dxdt = DerivativeVar(m.x)
    m.x[0].fix(1)
    delays = 0.004, math.sqrt(2), 7.5

    def exact(time):
        return cmath.exp(s * time).real

    m.short, m.middle, m.long = (DelayVar(m.x, d, history=exact) for d in delays)
    shifts = np.exp(-s * np.array(delays))
    wanted = s - 0.1 * shifts[2]
    a, b = np.linalg.solve([shifts[:2].real, shifts[:2].imag], [wanted.real, wanted.imag])
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dxdt[t] == a * m.short[t] + b * m.middle[t] + 0.1 * m.long[t]
    )
    return m, lambda: largest(m.x, exact, 6 * TIMES)


def integral(order=0.4):
    """Abel's equation of the second kind, which has no derivative."""
    m = horizon(3)
    m.x = pyo.Var(m.t)
    m.I = FractionalIntegralVar(m.x, order)
    m.abel = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] + m.I[t] == 1)

    def exact(time):
        return inverted(lambda s: 1 / (s * (s ** pyo.value(order) + 1)), time)

    return m, lambda: largest(m.I, exact, 3 * TIMES)


def logged(
    rows=(0, 100, 100.25), values=(0, 40, 0), end=168, kind="previous", delay=None, order=0.7
):
    m = horizon(end)
    state(m, "x", order, 0)
    m.u = u = TabulatedParam(m.t, (rows, values), kind=kind)
    if delay is not None:
        m.late = u = DelayVar(m.u, delay, history=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == u[t] - m.x[t])
    rows, values = np.array(rows, dtype=float) + (delay or 0), np.array(values, dtype=float)
    some = rows[:: max(1, rows.size // 40)]
    times = np.r_[end * BETWEEN, some + 1.1e-6 * end, some + 1e-4 * end, some[1:] - 1e-9 * end]

    def exact(time):
        return lag_response(time, rows, values, order, kind == "linear")

    return m, lambda: largest(m.x, exact, times[times <= end])


def noisy(count, **options):
    values = np.random.default_rng(count).uniform(0, 1, count)
    return logged(np.arange(count) / 10, values, count / 10, **options)


def spline():
    """A spline through a cubic is that cubic."""
    m, rows = horizon(2), np.linspace(0, 2, 9) ** 2 / 2
    state(m, "x", 0.6, 0)
    m.u = TabulatedParam(m.t, (rows, rows**3), kind="cubic")
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    return m, lambda: largest(m.x, lambda t: 6 * t**3.6 / math.gamma(4.6), 2 * TIMES)


def goellmann():
    """Goellmann, Kern and Maurer (2009), Optimal Control Appl. Methods 30, section 7."""
    m = horizon(3)
    state(m, "x", 1, 1)
    m.u = pyo.Var(m.t, initialize=0)
    m.x1, m.u2 = DelayVar(m.x, 1), DelayVar(m.u, 2, history=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.x1[t] * m.u2[t])
    m.cost = Integral(m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)

    def control(t):
        return np.where(t < 1, -np.sinh(1 - t) / math.cosh(1), 0)

    return m, lambda: max(abs(m.cost() / (2 + math.tanh(1)) - 1), mean(m.u, control, 3))


def steering(delay=0.37, end=2, order=0.8):
    """Nothing moves during the dead time, and what is left is the problem without one."""
    m = horizon(end)
    state(m, "x", order, 0)
    m.u = u = pyo.Var(m.t)
    if delay:
        m.late = u = DelayVar(m.u, delay, history=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == u[t] - m.x[t])
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] - 1) ** 2 + 0.1 * m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m, lambda: abs(m.cost() / (delay + _undelayed(end - delay, order)) - 1)


@functools.cache
def _undelayed(end, order):
    m, _ = steering(0, end, order)
    solve(m, rtol=1e-9)
    return m.cost()


def late_switch(order=1):
    """The control switches once. In the last dead time it has no effect, and is in no equation."""
    m = horizon(3)
    state(m, "x", order, 0)
    m.u = pyo.Var(m.t, bounds=(-1, 1))
    m.late = DelayVar(m.u, 0.7, history=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.late[t])
    m.cost = Integral(m.t, rule=lambda m, t: m.x[t] - 0.55 * m.late[t])
    m.objective = pyo.Objective(expr=m.cost)
    switch = 3 - (0.55 * math.gamma(order + 1)) ** (1 / order)

    def exact(time):
        return (2 * max(time - switch, 0) ** order - max(time - 0.7, 0) ** order) / math.gamma(
            order + 1
        )

    return m, lambda: largest(m.x, exact, 3 * BETWEEN)


def state_delay():
    """For x' = x(t - 1) + u over [0, 2], the two halves are an ordinary boundary-value problem."""
    from scipy.linalg import expm

    m = horizon(2)
    state(m, "x", 1, 1)
    m.u, m.before = pyo.Var(m.t), DelayVar(m.x, 1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.before[t] + m.u[t])
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] ** 2 + m.u[t] ** 2) / 2)
    m.objective = pyo.Objective(expr=m.cost)
    # The states and the costates on the two halves, and a constant.
    rates = np.array(
        [[0, 0, -1, 0, 1], [1, 0, 0, -1, 0], [-1, 0, 0, -1, 0], [0, -1, 0, 0, 0], [0] * 5], float
    )
    flow, unit = expm(rates), np.eye(5)
    ends = [unit[0], flow[0] - unit[1], flow[2] - unit[3], flow[3], unit[4]]
    start = np.linalg.solve(ends, [1, 0, 0, 0, 1])
    m.exact = lambda time, place=0: (expm(rates * (time - (time > 1))) @ start)[place + (time > 1)]
    return m, lambda: largest(m.x, m.exact, 2 * TIMES)


partial = functools.partial
SIMULATIONS = {
    "feedback": feedback,
    "ordinary feedback": partial(feedback, 1),
    "slow feedback": partial(feedback, 0.3, 0.5, 0.7),
    "inertial feedback": partial(feedback, 1.5, 0.5, 0.7),
    "short delay": partial(feedback, 0.7, 1, 0.003),
    "long delay": partial(feedback, 0.7, 1, 8),
    "no delay": partial(feedback, 0.7, 1, 0),
    "unstable feedback": partial(feedback, 0.9, 3, 1, 12),
    "loop": loop,
    "recycle": recycle,
    "two delays": two_delays,
    "integral": integral,
    "high integral": partial(integral, 1.6),
    "pulse": logged,
    "delayed pulse": partial(logged, delay=7.3),
    "log": partial(noisy, 30),
    "linear log": partial(noisy, 30, kind="linear"),
    "delayed log": partial(noisy, 30, kind="linear", delay=0.437),
    "spline": spline,
}
OPTIMISATIONS = {
    "goellmann": goellmann,
    "steering": steering,
    "state delay": state_delay,
}
