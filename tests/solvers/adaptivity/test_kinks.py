"""A kink that the unknowns pass between the nodes is found. The references are closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from adaptive import horizon, largest, state
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyomo.dae import Integral

from pyomo_fractional import DelayVar, PeriodicMean, diagnose, interpolate, simulate, solve

from oracles import mittag_leffler

FEW = settings(max_examples=6, phases=[Phase.generate])
RTOLS = st.sampled_from([1e-4, 1e-6, 1e-8])


def check(m, true, rtol):
    found = diagnose(m)
    assert {finding.kind for finding in found.findings} <= {"unchecked"}
    assert found.error <= rtol
    assert true <= min(rtol, 10 * found.error + 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.3, 0.95])
@pytest.mark.parametrize(
    "sign", [lambda x: pyo.Expr_if(x >= 0, 1, -1), lambda x: pyo.tanh(1e6 * x)], ids=["if", "tanh"]
)
def test_a_relay_with_dead_time_makes_a_triangular_wave(sign, start):
    m = horizon(6)
    state(m, "x", 1, start)
    m.seen = DelayVar(m.x, 1)
    m.relay = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -sign(m.seen[t]))
    simulate(m)
    corners = [0, *(start + np.arange(1, 8, 2))], [start, -1, 1, -1, 1]
    check(m, largest(m.x, lambda t: np.interp(t, *corners), np.linspace(0.1, 6, 30)), 1e-6)


@pytest.mark.parametrize("half", [0.01, 0.02])
def test_a_brief_passage_over_a_threshold_is_timed(half):
    m = horizon(3)
    state(m, "x", 1, 0)
    state(m, "y", 1, 1)
    m.wave = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == math.cos(t))
    m.clock = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dy[t] == pyo.Expr_if(m.x[t] >= math.cos(half), 1, 0)
    )
    simulate(m, rtol=1e-4)
    check(m, abs(m.y[3].value - 1 - 2 * half), 1e-4)


def decay(size=1):
    m = horizon(4)
    state(m, "x", 1, size)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.x[t])
    return m


@pytest.mark.parametrize("rounded", [False, True])
@FEW
@given(level=st.floats(0.05, 0.95), size=st.sampled_from([1e-6, 1, 1e6]), rtol=RTOLS)
def test_the_integral_of_an_absolute_error(rounded, level, size, rtol):
    m = decay(size)
    absolute = (lambda e: pyo.sqrt(e**2 + 1e-14 * size**2)) if rounded else abs
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: absolute(m.x[t] - level * size))
    simulate(m, rtol=rtol)
    exact = size * (1 + 2 * level * (1 + math.log(level)) + math.exp(-4))
    check(m, abs(pyo.value(m.cost) / exact - 1), rtol)


@FEW
@given(low=st.floats(0.05, 0.4), high=st.floats(0.45, 0.95), rtol=RTOLS)
def test_the_time_within_a_band(low, high, rtol):
    m = decay()
    m.within = Integral(
        m.t, wrt=m.t, rule=lambda m, t: pyo.Expr_if(pyo.inequality(low, m.x[t], high), 1, 0)
    )
    simulate(m, rtol=rtol)
    check(m, abs(pyo.value(m.within) / math.log(high / low) - 1), rtol)


def test_a_small_error_from_a_moving_target_keeps_its_digits():
    m = horizon(3 * math.pi)
    state(m, "x", 1, 0.01)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == math.cos(t) - 0.01 * math.sin(t))
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: abs(m.x[t] - math.sin(t)))
    simulate(m)
    check(m, abs(pyo.value(m.cost) / 0.06 - 1), 1e-6)


def sine():
    m = horizon(2 * math.pi)
    state(m, "x", 1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] + m.x[t] == math.cos(t) + math.sin(t))
    return m


@pytest.mark.parametrize("half", [0.04, 0.9])
def test_the_mean_absolute_error_of_a_cycle(half):
    m, level = sine(), math.cos(half)
    m.cost = PeriodicMean(m.t, rule=lambda m, t: abs(m.x[t] - level))
    solve(m)
    exact = level + 2 * (math.sin(half) - half * level) / math.pi
    check(m, abs(pyo.value(m.cost) / exact - 1), 1e-6)


def test_a_cycle_that_passes_a_threshold_between_two_fourier_nodes():
    m, half = sine(), 0.02
    state(m, "y", 1)
    m.lag = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dy[t] + m.y[t] == pyo.Expr_if(m.x[t] >= math.cos(half), 2, 1)
    )
    solve(m, solver="pounce")
    after = math.expm1(-2 * half) / math.expm1(-2 * math.pi)
    check(m, abs(interpolate(m.y)(math.pi / 2 + half + 2) - 1 - after * math.exp(-2)), 1e-6)


def test_a_kink_that_is_never_reached_leaves_a_cycle_on_fourier_nodes():
    m = sine()
    m.cost = PeriodicMean(m.t, rule=lambda m, t: abs(m.x[t] - 1.01))
    solve(m)
    check(m, abs(pyo.value(m.cost) / 1.01 - 1), 1e-6)
    assert diagnose(m).mesh is None


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.3, 0.5])
def test_the_instant_after_a_switch_is_left_out_as_after_a_jump(order):
    m = horizon(10)
    state(m, "x", order, 0)
    state(m, "y", 1, 0)
    m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.Dy[t] == 1)
    m.lag = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == pyo.Expr_if(m.y[t] >= 3.3, 1, 0) - m.x[t]
    )
    simulate(m)
    since = np.geomspace(1e-5, 6.7, 12)
    exact = [1 - mittag_leffler(-(time**order), order) for time in since]
    assert interpolate(m.x)(3.3 + since) == pytest.approx(exact, abs=1e-6)
    assert diagnose(m).error <= 1e-6
