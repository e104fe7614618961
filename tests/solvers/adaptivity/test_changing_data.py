"""The mesh follows the tables and the delays, or the solve is refused."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from horizons import mesh, relaxed
from pyomo.dae import ContinuousSet, Integral

import pyomo_fractional as pf
from pyomo_fractional import SolveError, advance, simulate, solve

PULSE = {0: 0, 4: 1, 4.3: 0}


def _accumulate(m, t):
    return m.Dx[t] == m.inflow[t]


def tank(table, kind="previous", delay=None, points=(0, 1, 10)):
    """The state is the integral of a table, which may be delayed."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.t), pf.TabulatedParam(m.t, table, kind=kind)
    m.Dx = pf.CaputoDerivativeVar(m.x, 1)
    m.x[0].fix(0)
    m.delay = pyo.Param(initialize=delay or 0, mutable=True)
    m.inflow = pf.DelayVar(m.u, m.delay)
    m.law = pyo.Constraint(m.t, rule=_accumulate)
    return m


def test_a_new_table_without_the_check():
    solve(m := tank({0: 0}))
    m.u.store_values(PULSE)
    solve(m, check=False)
    assert pf.interpolate(m.x)([4.1, 10]) == pytest.approx([0.1, 0.3])


def test_a_new_spline_without_the_check():
    solve(m := tank({0: 0, 10: 0}, "cubic"))
    times = np.linspace(0, 10, 1001)
    m.u.store_values((times, np.exp(-(((times - 6.1) / 0.1) ** 2))))
    solve(m, check=False)
    assert m.x[10].value == pytest.approx(0.1 * math.sqrt(math.pi), rel=1e-5)


def test_a_new_delay_without_the_check():
    solve(m := tank(PULSE, delay=1))
    m.delay = 2.17
    solve(m, check=False)
    assert pf.interpolate(m.x)([6.17, 6.3, 10]) == pytest.approx([0, 0.13, 0.3], abs=1e-7)


def test_an_advance_without_the_check():
    solve(m := tank({0: 0, 10.4: 1, 10.45: 0}))
    advance(m, 1)
    solve(m, check=False)
    assert m.x[10].value == pytest.approx(0.05)


@pytest.mark.parametrize("copy", [lambda m: m, pyo.ConcreteModel.clone, "pickle"])
def test_unchanged_data_keep_the_mesh_without_the_check(copy):
    m = tank(PULSE)
    m.rate = pyo.Param(initialize=0, mutable=True)
    m.y = pyo.Var(m.t)
    m.output = pyo.Constraint(m.t, rule=_wave)
    solve(m)
    m = pickle.loads(pickle.dumps(m)) if copy == "pickle" else copy(m)
    points, m.rate = list(m.t), 200
    m.u.store_values(PULSE)
    solve(m, check=False)
    assert list(m.t) == points
    solve(m)
    assert len(m.t) > len(points)


def _wave(m, t):
    return m.y[t] == pyo.sin(m.rate * m.x[t])


RUNS = [solve, simulate, lambda m: solve(m, check=False)]
MISSED = {
    "pulse": (PULSE, "previous"),
    "pulse on an offset": ({0: 1e6, 4: 1e6 + 1, 4.3: 1e6}, "previous"),
    "brief pulse beside a step": ({0: 0, 1: 1, 4: 2, 4.0001: 1}, "previous"),
    "impulse beside an edge": ({0: 0, 1 + 1e-7: 1e7, 1 + 2e-7: 0}, "previous"),
    "step just before an edge": ({0: 0, 1 - 1e-7: 1}, "previous"),
    "spike": ({0: 0, 4: 0, 4.1: 1, 4.2: 0}, "linear"),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("scheme", ["fractional.radau", "dae.collocation"])
@pytest.mark.parametrize("case", MISSED)
def test_a_given_mesh_that_misses_a_change_is_refused(case, scheme, run):
    table, kind = MISSED[case]
    m = mesh(tank({0: 0}, kind), scheme, nfe=4, ncp=4)
    m.u.store_values(table)
    with pytest.raises(SolveError, match=r"u: it changes at .* no edge.*before the transformation"):
        run(m)
    assert m.x[10].value is None


@pytest.mark.parametrize("run", RUNS)
def test_a_dense_log_of_something_smooth_needs_no_edges(run):
    m, times = mesh(tank({0: 0}, "linear")), np.linspace(0, 10, 1001)
    m.u.store_values((times, np.cos(times)))
    run(m)
    assert m.x[10].value == pytest.approx(math.sin(10), abs=1e-4)


def test_a_delayed_change_between_edges_is_refused_without_the_check():
    m = mesh(tank(PULSE, delay=1), ncp=3)
    m.delay = 2.17
    with pytest.raises(SolveError, match=r"u through inflow: it changes at 6\.17"):
        solve(m, check=False)


@pytest.mark.parametrize("check", [True, False])
def test_a_chosen_mesh_that_cannot_change_is_refused(check):
    solve(m := tank({0: 0}))
    m.limits = pyo.ConstraintList()
    for t in m.t:
        m.limits.add(m.x[t] <= 9)
    m.u.store_values(PULSE)
    with pytest.raises(SolveError, match=r"no edge.*The mesh cannot change, since limits"):
        solve(m, check=check)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("chosen", [True, False])
def test_a_cycle_that_is_given_jumps(chosen, check):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4)) if chosen else pf.PeriodicSet(4, 17)
    m.x, m.u = pyo.Var(m.t), pf.TabulatedParam(m.t, {0: 1})
    m.Dx = pf.PeriodicFractionalDerivativeVar(m.x, 1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t] - m.x[t])
    solve(m)
    m.u.store_values({0: 0, 1: 1, 2: 0})
    if chosen:
        solve(m, check=check)
        assert pf.interpolate(m.x)(2) == pytest.approx((1 - math.exp(-1)) / (1 - math.exp(-4)))
    else:
        with pytest.raises(SolveError, match="Fourier nodes have no edges"):
            solve(m, check=check)


STEP, STEPS, ORDER, DELAY = 0.5, 16, 0.7, 0.73
LOG = {math.sqrt(2) * k: k % 3 for k in range(20)}


def lag(case, points=(0, STEP, 2)):
    """A lag behind a delay of a table, a state, a controller's output or a free input."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.Dx = pf.CaputoDerivativeVar(m.x, ORDER)
    m.x[0].fix(0)
    source = m.x if case == "state" else m.u
    if case in ("previous", "linear"):
        source = m.log = pf.TabulatedParam(m.t, LOG, kind=case)
    m.late = pf.DelayVar(source, DELAY, history=0)
    gain, offset = (-0.5, 1) if case == "state" else (1, 0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == offset + gain * m.late[t] - m.x[t])
    if case == "loop":
        m.controller = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 1.2 * (1 - m.x[t]))
    return m


def assert_bounded(sizes):
    assert max(sizes[-4:]) < 1.6 * max(sizes[:4])


@pytest.mark.parametrize("case", ["previous", "linear", "state", "loop"])
def test_a_moving_mesh_does_not_grow_and_equals_one_long_horizon(case):
    m, sizes = lag(case), []
    for _ in range(STEPS):
        simulate(m)
        sizes.append(len(m.t))
        advance(m, STEP)
    assert_bounded(sizes)
    simulate(whole := lag(case, (0, STEP * STEPS)))
    assert m.x[0].value == pytest.approx(whole.x[STEP * STEPS].value, abs=2e-6)


def test_a_moving_mesh_under_an_input_that_is_fixed_by_hand():
    """Each plan also has a later step, at another edge each time, which is never applied."""
    m, sizes, levels = lag("input"), [], [step % 3 for step in range(STEPS)]
    for step, level in enumerate(levels):
        m.u.fix(level)
        later = [edge for edge in m.t.get_finite_elements() if STEP < edge < 2]
        for t in m.t if later else ():
            if t > later[step % len(later)]:
                m.u[t].fix(5)
        simulate(m)
        sizes.append(len(m.t))
        advance(m, STEP, rules="stay")
    assert_bounded(sizes)
    ages = STEP * (STEPS - np.arange(STEPS)) - DELAY
    changes = zip(np.diff(levels, prepend=0), ages, strict=True)
    expected = sum(change * (1 - relaxed(ORDER, age)) for change, age in changes if age > 0)
    assert m.x[0].value == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_moving_mesh_under_an_optimiser():
    m, sizes = lag("input"), []
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] - 1) ** 2 + 0.1 * m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    for _ in range(STEPS):
        solve(m, rtol=1e-4)
        assert pf.diagnose(m).ok
        sizes.append(len(m.t))
        advance(m, STEP)
    assert_bounded(sizes)
