"""A pulse in the user's Python code gives the right answer, whatever its shape, place and width."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import adaptive
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, Integral
from scipy.integrate import quad

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    PeriodicFractionalDerivativeVar,
    TabulatedParam,
    diagnose,
    simulate,
    solve,
)

SHAPES = ["box", "triangle", "Gaussian", "Lorentzian", "tanh gate", "periodic dose"]


class Pulse(NamedTuple):
    """A `function` of time with an area of about 1, which is smooth between the times `cuts`."""

    function: Callable[[float], float]
    cuts: list[float]

    def integral(self, weight, start, end):
        """Return SciPy's integral of the pulse times a weight."""
        edges = sorted({start, end, *(cut for cut in self.cuts if start < cut < end)})
        return sum(
            quad(lambda t: self.function(t) * weight(t), low, high, epsabs=1e-10, epsrel=1e-9)[0]
            for low, high in itertools.pairwise(edges)
        )

    def response(self, order, end):
        """Return x(end), where D^order x is the pulse from rest at 0."""
        return self.integral(lambda t: (end - t) ** (order - 1), 0, end) / math.gamma(order)


def pulse_of(shape, at, width, period):
    doses = [at % period + lap * period for lap in range(math.ceil(at / period) + 4)]
    functions = {
        "box": lambda t: 1.0 * (at <= t < at + width),
        "triangle": lambda t: max(0, 1 - abs(t - at) / width),
        "Gaussian": lambda t: math.exp(-(((t - at) / width) ** 2)),
        "Lorentzian": lambda t: width**2 / ((t - at) ** 2 + width**2),
        "tanh gate": lambda t: math.tanh((t - at) / width) - math.tanh((t - at) / width - 5),
        "periodic dose": lambda t: 1.0 * (t > 0 and doses[0] < t % period <= doses[0] + width),
    }
    cuts = [at, *(at + side * width * 2.0**k for k in range(22) for side in (-1, 1))]
    if shape == "periodic dose":
        cuts = [dose + side * width for dose in doses for side in (0, 1)]
    return Pulse(lambda t: functions[shape](t) / width, cuts)


def random_case(shape, *seeds):
    """Return a horizon in any unit, and a pulse in it as narrow as a millionth of that."""
    chance = np.random.default_rng([SHAPES.index(shape), *seeds])
    end = float(10 ** chance.uniform(-2, 5))
    at, width = end * chance.uniform(0.05, 0.9), end * 10 ** chance.uniform(-6, -2.5)
    return end, pulse_of(shape, float(at), float(width), 0.2871 * end)


def integrator(end, order, rate):
    m = adaptive.horizon(end)
    adaptive.state(m, "x", order, 0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == rate(m, t))
    return m


def assert_final_value(m, expected):
    """The tolerance is relative to the state's largest value, which a narrow pulse makes large."""
    largest = max(abs(x.value) for x in m.x.values())
    assert m.x[m.t.last()].value == pytest.approx(expected, abs=3e-6 * largest)
    assert m.x[m.t.last()].value == pytest.approx(expected, rel=1e-4)
    assert diagnose(m).ok


def in_an_equation(end, order, pulse):
    m = integrator(end, order, lambda m, t: pulse.function(t))
    simulate(m)
    assert_final_value(m, pulse.response(order, end))


def in_a_param(end, order, pulse):
    m = adaptive.horizon(end)
    adaptive.state(m, "x", order, 0)
    m.u = pyo.Param(m.t, default=lambda m, t: pulse.function(t), mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    simulate(m)
    assert_final_value(m, pulse.response(order, end))


def in_a_cost(end, order, pulse):
    """The state is (t / end)^order, and the best level is its mean under the pulse."""
    m = integrator(end, order, lambda m, t: math.gamma(1 + order) / end**order)
    m.level = pyo.Var(initialize=0)
    m.misfit = Integral(m.t, wrt=m.t, rule=lambda m, t: pulse.function(t) * (m.x[t] - m.level) ** 2)
    m.cost = pyo.Objective(expr=m.misfit + m.level**2)
    solve(m)
    moment = pulse.integral(lambda t: (t / end) ** order, 0, end)
    area = pulse.integral(lambda t: 1, 0, end)
    assert m.level.value == pytest.approx(moment / (1 + area), rel=1e-5)
    assert diagnose(m).ok


def delayed(end, order, pulse):
    m = adaptive.horizon(end)
    adaptive.state(m, "x", order, 0)
    m.u = TabulatedParam(m.t, {0: 0})
    m.late = DelayVar(m.u, 2 * end, history=lambda t: pulse.function(t + 2 * end))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.late[t])
    return m


def in_the_history_of_a_delay(end, order, pulse):
    m = delayed(end, order, pulse)
    simulate(m)
    assert_final_value(m, pulse.response(order, end))


def in_the_history_of_a_derivative(end, order, pulse):
    """With D^a x = 0, x(t) is the history's mean under the kernel of the arcsine law."""
    m = adaptive.horizon(end)
    m.x = pyo.Var(m.t)
    m.Dx = CaputoDerivativeVar(m.x, order, history=lambda t: pulse.function(max(t + end, 0)))
    m.x[0].fix(pulse.function(end))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == 0)
    simulate(m)

    def kernel(t):
        return math.sin(math.pi * order) / math.pi * (end / (end - t)) ** order / (2 * end - t)

    earlier = pulse.function(0) * quad(lambda s: end * kernel(-s * end), 0, math.inf)[0]
    assert_final_value(m, earlier + pulse.integral(kernel, 0, end))


PLACES = [in_an_equation, in_a_param, in_a_cost, in_the_history_of_a_delay]
CASES = [*itertools.product(PLACES, [1, 0.7]), (in_the_history_of_a_derivative, 0.7)]


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("place", "order"), CASES)
def test_a_random_pulse(place, order, shape):
    end, pulse = random_case(shape, CASES.index((place, order)))
    place(end, order, pulse)


@pytest.mark.parametrize("shape", ["box", "Gaussian"])
def test_a_pulse_of_a_millionth_of_the_horizon(shape):
    in_an_equation(10, 1, pulse_of(shape, 6.13, 1e-5, 3))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_given_mesh_has_the_integral_of_a_delays_history(shape):
    end, pulse = random_case(shape, 99)
    m = delayed(end, 1, pulse)
    pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=3, ncp=4)
    simulate(m)
    assert m.x[end].value == pytest.approx(pulse.response(1, end), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("at", [0.0, 2.3])
@pytest.mark.parametrize("shape", ["box", "Gaussian"])
def test_a_pulse_in_a_cycle(shape, at):
    """The Gaussian at 0 lies across the ends of the period."""
    period, pulse = 4.0, pulse_of(shape, at, 1e-4, 4.0)
    m = adaptive.horizon(period)
    m.x = pyo.Var(m.t)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, 1)

    def forcing(t):
        return pulse.function(t) + pulse.function(t - period) * (shape != "box")

    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == forcing(t) - m.x[t])
    solve(m)
    lap = Pulse(forcing, [*pulse.cuts, *(cut + period for cut in pulse.cuts)])
    expected = lap.integral(lambda t: math.exp(t - period), 0, period) / -math.expm1(-period)
    assert_final_value(m, expected)


def test_the_next_solve_finds_a_pulse_that_a_param_has_moved():
    def rate(m, t):
        return pyo.exp(-(((t - m.at) / 1e-4) ** 2)) / 1e-4 * t

    m = adaptive.horizon(10)
    m.at = pyo.Param(initialize=2.7, mutable=True)
    adaptive.state(m, "x", 1, 0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == rate(m, t))
    sizes = []
    for at in (2.7, 6.13, 8.4):
        m.at = at
        simulate(m)
        assert_final_value(m, at * math.sqrt(math.pi))
        sizes.append(len(m.t))
    assert max(sizes) < 1.5 * sizes[0]


def test_a_narrow_peak_on_a_wider_one():
    def rate(m, t):
        return sum(math.exp(-(((t - 6.13) / width) ** 2)) for width in (1e-6, 1e-3))

    m = integrator(10, 1, rate)
    simulate(m)
    assert_final_value(m, 1.001e-3 * math.sqrt(math.pi))


def test_a_peak_in_a_delayed_input():
    m = adaptive.horizon(10)
    adaptive.state(m, "x", 1, 0)
    pulse = pulse_of("Gaussian", 2.2, 1e-4, 10)
    m.u = pyo.Var(m.t, initialize=lambda m, t: 1 + pulse.function(t))
    m.u.fix()
    m.late = DelayVar(m.u, 3.3)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.late[t])
    simulate(m)
    assert_final_value(m, 10 + math.sqrt(math.pi))


@pytest.mark.parametrize("elements", [1, 3])
def test_a_peak_of_any_width_in_a_rule_shows_on_a_coarse_mesh(elements):
    """Between those that nodes meet and those that are narrow, no width is left out."""
    for number, width in enumerate(0.7 ** np.arange(9, 22)):
        centre = 0.1 + 0.8 * (number * 0.618 % 1)
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        m.x = pyo.Var(m.t)
        m.Dx = CaputoDerivativeVar(m.x, 1)
        m.x[0].fix(0)
        m.law = pyo.Constraint(
            m.t,
            rule=lambda m, t, a=centre, w=width: m.Dx[t] == 1 + math.exp(-(((t - a) / w) ** 2)) / w,
        )
        pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=elements, ncp=4)
        simulate(m)
        error = abs(m.x[1].value / (1 + math.sqrt(math.pi)) - 1)
        assert diagnose(m).error > min(error, 1) / 50
