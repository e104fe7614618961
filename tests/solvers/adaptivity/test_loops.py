"""Delays, integrals and tables, with nothing but `rtol`."""

import math

import adaptive
import loops
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from loops import OPTIMISATIONS, SIMULATIONS

from pyomo_fractional import DelayVar, costates, diagnose, interpolate, simulate, solve


def check(m, error, rtol=1e-6):
    found = diagnose(m)
    assert found.findings == []
    assert error() <= min(rtol, 10 * found.error + 1e-11)


def test_the_reference_loop(caplog):
    m, error = loops.loop()
    simulate(m)
    check(m, error)
    assert interpolate(m.y)(list(loops.LOOP)) == pytest.approx(list(loops.LOOP.values()), abs=1e-6)
    assert {0.5, 1.0, 1.5} <= set(diagnose(m).mesh.start) and not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", SIMULATIONS)
def test_a_simulation(name, rtol):
    m, error = SIMULATIONS[name]()
    simulate(m, rtol=rtol)
    check(m, error, rtol)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("order", [0.7, 1])
def test_a_switch_through_a_delay(order, rtol, main_solver):
    m, error = loops.late_switch(order)
    solve(m, main_solver, rtol=rtol)
    check(m, error, rtol)


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.7, 1])
def test_a_switch_that_the_solvers_tolerance_may_blur_is_met_or_reported(order, main_solver):
    m, error = loops.late_switch(order)
    solve(m, main_solver, rtol=1e-8)
    found = diagnose(m)
    assert error() <= min(1e-6, 10 * found.error + 1e-11)
    reports = [(finding.kind, finding.data["cause"]) for finding in found.findings]
    assert reports == [("unresolved", "tolerance")] if reports else error() <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize("name", [*OPTIMISATIONS, "loop", "recycle", "delayed pulse", "integral"])
def test_a_solver(name, rtol, main_solver):
    m, error = (SIMULATIONS | OPTIMISATIONS)[name]()
    solve(m, main_solver, rtol=rtol)
    check(m, error, rtol)


@settings(max_examples=12)
@example(1.117, 1e-20, 0.0, -6.0)  # The state changes by less than its rounding.
@given(st.floats(0.3, 1.9), st.floats(-1, 2), st.floats(-2.5, 0.6), st.floats(-8, -3))
def test_any_delayed_feedback(order, gain, delay, rtol):
    m, error = loops.feedback(order, gain, 10**delay, 3)
    simulate(m, rtol=10**rtol)
    check(m, error, 10**rtol)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(["previous", "linear"]), st.none() | st.floats(0, 3))
def test_any_log(seed, kind, delay):
    chance = np.random.default_rng(seed)
    rows = np.cumsum([0, *10 ** chance.uniform(-3, 0.3, 6)])
    m, error = loops.logged(rows, chance.normal(size=7), 5, kind, delay, chance.uniform(0.4, 1))
    simulate(m, rtol=1e-5)
    check(m, error, 1e-5)


@pytest.mark.slow
def test_a_log_needs_few_points_a_row():
    m, error = loops.noisy(300)
    simulate(m, rtol=1e-4)
    check(m, error, 1e-4)
    assert len(m.t) <= 8 * 300


def test_a_new_delay_gets_a_new_mesh_and_the_old_edges_go():
    m, error = loops.feedback()
    for delay in (1, 0.77, 0.31, 1.9, 1):
        m.delay = delay
        simulate(m)
        check(m, error)
        assert delay in m.t
    assert len(m.t) < 100


def test_new_data_get_a_new_mesh():
    m, _ = loops.logged(delay=7.3)
    for rows in ([0, 100, 100.25], [0, 20, 20.001], [0, 150, 151]):
        m.u.store_values((rows, [0, 40, 0]))
        simulate(m)
        times = np.linspace(1, 168, 50)
        exact = loops.lag_response(times, np.add(rows, 7.3), [0, 40, 0], 0.7)
        assert interpolate(m.x)(times) == pytest.approx(exact, abs=1e-6 * max(m.x[:].value))
        assert diagnose(m).ok and len(m.t) < 200


def test_a_jump_in_a_history_function_is_found():
    m = adaptive.horizon(3)
    adaptive.state(m, "x", 0.7, 0)
    m.u = pyo.Var(m.t)
    m.u.fix(0)
    m.late = DelayVar(m.u, 2, history=lambda t: 5.0 * (-1.3 < t < -1.29))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.late[t] - m.x[t])
    simulate(m)
    exact = loops.lag_response(3, [0.7, 0.71], [5, 0], 0.7)
    assert m.x[3].value == pytest.approx(exact, rel=1e-5)


def test_the_costate_of_a_state_with_a_delay():
    m, _ = loops.state_delay()
    solve(m)
    found = costates(m)
    assert list(found) == ["x"]
    for time in (0.3, 0.999, 1.5):
        assert found[m.x](time) == pytest.approx(m.exact(time, 2), abs=1e-6)


def test_a_delayed_control_stops_one_delay_before_the_end():
    m, _ = loops.steering()
    solve(m)
    control = interpolate(m.u)
    assert control([1.64, 1.8, 2]) == pytest.approx(0, abs=1e-6) and control(1.6) > 0.1
    assert any(math.isclose(edge, 2 - 0.37) for edge in diagnose(m).mesh.start)
