"""Jumps: finding them, saying when they are, and showing them without ripple."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_fractional as pf
from pyomo_fractional import diagnose, interpolate, solve

import any_units
from problems import (
    BANG_BANG_COST,
    SWITCHES,
    bang_bang,
    cycle,
    discretise,
    driven,
    kinds,
    solved,
    square_wave,
    tracking,
)

TAU = 2 * math.pi


def said(m):
    return " ".join(finding.message for finding in diagnose(m).findings)


def reported(m, key):
    return [finding.data[key] for finding in diagnose(m).findings if key in finding.data]


def breaks(m):
    [listed] = reported(m, "breaks")
    assert f"breaks=[{listed[0]:.10g}" in said(m)
    return listed


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [33, 64, {}, {"nfe": 11, "ncp": 8}])
def test_the_breaks_that_diagnose_gives_solve_the_bang_bang_problem(solver, nodes):
    first = solved(discretise(bang_bang(), nodes), solver)
    assert breaks(first) == pytest.approx(SWITCHES, abs=1e-6)
    assert ("'fractional.radau'" in said(first)) == isinstance(nodes, int)
    m = solved(discretise(bang_bang(), {"breaks": breaks(first)}), solver)
    assert m.cost() == pytest.approx(BANG_BANG_COST, rel=1e-8)
    assert diagnose(m).findings == []


def test_a_break_beside_the_switch_is_corrected():
    m = solved(discretise(bang_bang(), {"breaks": [0.6, SWITCHES[1]], "ncp": 8, "layers": 4}))
    assert breaks(m) == pytest.approx(SWITCHES, abs=1e-4)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_the_times_are_in_the_sets_own_units(seed):
    chance = np.random.default_rng(seed)
    b = any_units.Model(lambda: 10 ** chance.uniform(-6, 6), "continuous", mesh={})
    b.time(4.4, None)
    x, u, dx = b.variable("x"), b.variable("u", bounds=(0, 1)), b.derivative("x", 0.6)
    b.equation("lag", lambda t: dx(t) + x(t) - u(t))
    b.minimise(lambda t: 0.1 * u(t) - x(t) * math.cos(b.phase(t)))
    solve(discretise(b.m, {}))
    assert np.array(breaks(b.m)) / b.second == pytest.approx(SWITCHES, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [49, {}, {"breaks": [8], "ncp": 8}, {"nfe": 24, "ncp": 3}])
def test_data_that_jump_are_a_fault_with_their_times(nodes):
    m = solved(discretise(square_wave(), nodes))
    assert (kinds(m), breaks(m)) == (["unresolved"], [8, 18])


@pytest.mark.slow
def test_a_sawtooth_jumps_where_the_period_closes(warnings_logged):
    m = discretise(cycle(24, forcing=lambda t: t / 24), {})
    assert "pass 0 in breaks=" in warnings_logged()[0]
    assert breaks(solved(m)) == [0]
    assert kinds(solved(discretise(cycle(24, forcing=lambda t: t / 24), {"breaks": [0]}))) == []


def test_a_step_that_is_written_from_the_wrong_side_is_named():
    m = cycle(24, 0.6, 0.3, lambda t: float(8 <= t < 18))
    solve(discretise(m, {"nfe": 12, "ncp": 3, "breaks": [8, 18], "layers": 0}))
    assert not diagnose(m).ok and reported(m, "early") == [[8, 18]]


def test_a_finite_memory_is_told_what_the_mesh_needs():
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(24, 49)
    m.x = pyo.Var(m.t)
    m.D = pf.PeriodicFractionalDerivativeVar(m.x, 0.6, 30)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == float(8 < t <= 18) - m.x[t])
    assert "needs infinite memory" in said(solved(m))


@pytest.mark.parametrize(
    "build",
    [
        lambda: tracking(5, 0.8, math.inf),
        lambda: tracking(33, 0.8, math.inf, 1),
        lambda: tracking({"nfe": 12, "ncp": 4}, 0.8, math.inf, 1, "continuous"),
        lambda: driven(lambda t: math.exp(3 * math.sin(t)), 9),
        lambda: driven(lambda t: math.cos(6 * t) + math.sin(7 * t), 17),
        lambda: driven(lambda t: abs(math.sin(t)), 31),
        lambda: discretise(cycle(TAU, forcing=lambda t: math.cos(9 * t)), {"nfe": 4, "ncp": 6}),
    ],
)
def test_what_is_merely_coarse_or_has_a_corner_is_no_jump(build):
    m = solved(build())
    assert kinds(m) and not reported(m, "jumping")


@pytest.mark.parametrize("mesh", [{}, {"breaks": SWITCHES, "ncp": 6, "layers": 3}])
def test_a_step_is_drawn_and_interpolated_as_a_step(mesh):
    m = bang_bang(bounds=(None, None))
    m.limits = pyo.Constraint(m.t, rule=lambda m, t: (0, m.u[t], 1))
    solve(discretise(m, mesh))
    times = np.linspace(0, 4.4, 2001)
    away = np.abs(times[:, None] - SWITCHES).min(axis=1) > 0.06
    exact = (times < SWITCHES[0]) | (times > SWITCHES[1])
    assert interpolate(m.u)(times[away]) == pytest.approx(1.0 * exact[away], abs=1e-4)
    x, y = pf.plot(m, m.u, panels="trajectories").axes[0].lines[0].get_data()
    assert np.abs(np.diff(y)).sum() == pytest.approx(2, abs=0.01)
    assert np.diff(x) @ np.abs(np.diff(y)) < 1e-4
