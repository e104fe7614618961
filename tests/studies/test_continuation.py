"""Branches against closed forms, published folds and plain solves."""

import cmath
import itertools
import math

import cycles
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.special import ellipk

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    continuation,
    diagnose,
    interpolate,
    solve,
    stability,
)

import any_units
import oracles
import problems
from problems import KINDS, all_values, discretise, solved


@pytest.fixture(scope="module")
def response():
    m = cycles.duffing(1.0, (0.8, 0), nodes=41)
    before = all_values(m)
    branch = continuation(m, m.period, math.tau / 3)
    assert all_values(m) == before and m.period.fixed
    return m, branch


@pytest.mark.slow
def test_the_folds_of_the_duffing_curve(response):
    _, branch = response
    assert [math.tau / fold for fold in branch.folds] == pytest.approx(
        cycles.DUFFING_FOLDS, abs=2e-10
    )
    table = branch.table
    assert branch.reason is None and table["period"].iloc[-1] == math.tau / 3
    first, second = table.index[table["event"] == "fold"]
    assert list(table["stable"]) == [not first <= row <= second for row in table.index]
    assert table["resolved"].all() and "fold at period = 2.7129" in str(branch)


def test_load_gives_a_solution_that_the_row_describes(response):
    m, branch = response
    for number in (10, len(branch.table) // 2, -1):
        row = branch.table.iloc[number]
        branch.load(number if number < 0 else row)
        assert m.period.value == row["period"] and m.period.fixed
        assert diagnose(m).ok and stability(m).stable == row["stable"]
        fine = interpolate(m.x)(np.linspace(0, m.period.value, 20001))
        assert [row["x_min"], row["x_max"]] == pytest.approx([fine.min(), fine.max()], rel=1e-6)
    with pytest.raises(IndexError, match="load: row is 999"):
        branch.load(999)


def test_the_diagram(response):
    _, branch = response
    [ax] = branch.plot().axes
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--", "-", "None"]
    assert list(ax.lines[1].get_xdata()[[0, -1]]) == list(ax.lines[3].get_xdata()) == branch.folds
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("period", "x_max")
    assert branch.plot("Dx_min", axes=ax) is ax.figure
    with pytest.raises(ValueError, match="no column is named 'x'"):
        branch.plot("x")
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_fold_against_shooting_and_a_branch_that_turns_back(kind, warnings_logged):
    def conditions(unknowns):
        start, harvest = unknowns

        def field(t, y):
            return [y[0] * (1 - y[0]) - harvest * (1 + 0.5 * math.cos(t)), 1 - 2 * y[0]]

        end = solve_ivp(field, (0, math.tau), [start, 0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        return end - [start, 0]

    m = cycles.logistic(0.9, kind=kind)
    m.harvest.setlb(0.05)
    branch = continuation(m, m.harvest, 0.5)
    assert branch.folds == pytest.approx(
        [fsolve(conditions, [0.5, 0.24], xtol=1e-12)[1]], abs=1e-10
    )
    assert "turned back" in branch.reason and branch.table["harvest"].iloc[-1] == 0.05
    assert warnings_logged() == [f"continuation: {branch.reason}"]
    branch.load(int(branch.table.index[branch.table["event"] == "fold"][0]))
    assert continuation(m, m.harvest, 0.05).reason is None  # It can start from a fold.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "to", "memory"),
    [("alpha", 1.7, math.inf), ("alpha", 1.0, 3.0), ("alpha", 0.05, 3.0), ("length", 40.0, 0.3)],
)
def test_through_the_order_and_the_memory(name, to, memory):
    m = cycles.linear(
        lambda t: [[-1]], nodes=5, order="alpha", alpha=0.5, length=min(memory, 9),
        memory="length" if memory < math.inf else memory,
    )  # fmt: skip
    branch = continuation(m, m.component(name), to)
    assert branch.table[name].iloc[-1] == to and branch.table["stable"].all()
    for _, row in branch.table.iterrows():
        symbol = oracles.symbol(1, row.get("alpha", 0.5), row.get("length", memory))
        assert row["x[0]_max"] == pytest.approx(1 / abs(1 + symbol), rel=1e-6)


@pytest.mark.slow
def test_through_a_delay_to_where_stability_changes():
    m = cycles.delayed(k=2, delay=0)
    branch = continuation(m, m.delay, 1.0)
    table = branch.table
    [change] = table["delay"][table["event"] == "stability"]
    assert change == pytest.approx(math.pi / 4, abs=1e-6) and branch.folds == []
    assert list(table["stable"]) == list(table["delay"] < change)
    expected = [1 / abs(1j + 2 * cmath.exp(-1j * delay)) for delay in table["delay"]]
    assert list(table["x_max"]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_limit_cycle_grows_from_a_hopf_point():
    m = cycles.oscillator(0.3)
    table = continuation(m, m.mu, 1.0).table
    assert table["period"].iloc[-1] == pytest.approx(6.6632868593231302, abs=1e-9)
    assert table["x_max"].iloc[-1] == pytest.approx(2.0086198608748431, abs=1e-7)
    assert table["stable"].all()
    back = continuation(m, m.mu, -1.0)
    assert "Hopf" in back.reason and back.folds == []
    assert 0 < back.table["mu"].iloc[-1] < 1e-4


def test_a_rotation():
    m = cycles.rotor()
    branch = continuation(m, m.torque, 1.2)
    last = branch.table.iloc[-1]
    assert last["period"] == pytest.approx(cycles.rotor(1.2).period.value, rel=1e-9)
    assert (last["angle_min"], last["angle_max"]) == pytest.approx((0, math.tau))
    assert branch.table["stable"].all()


def test_a_conserved_total_and_a_sum_that_drifts():
    m = cycles.fix(pyo.ConcreteModel(), k=1.0, leak=0.0)
    m.t = ContinuousSet(bounds=(0, math.tau))
    m.a, m.b, m.sum = (pyo.Var(m.t, initialize=0.5) for _ in range(3))
    m.da, m.db, m.dsum = (DerivativeVar(own) for own in (m.a, m.b, m.sum))
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.b[t] - m.k * m.a[t] + math.cos(t))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.k * m.a[t] - m.b[t] - m.leak)
    m.third = pyo.Constraint(m.t, rule=lambda m, t: m.dsum[t] == m.a[t])
    m.total = pyo.Constraint(expr=m.a[0] + m.b[0] == 1)
    m.sum[0].fix(0)
    solve(discretise(m, 9, drifting=[m.sum]))
    branch = continuation(m, m.k, 4)
    assert list(branch.table["a_mean"]) == pytest.approx(list(1 / (1 + branch.table["k"])))
    branch.load(-1)
    assert m.sum[math.tau].value == pytest.approx(math.tau / 5) and diagnose(m).ok
    assert "conserved total grows" in continuation(m, m.leak, 1).reason


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_from_rest_in_any_size(size):
    def field(m, t, x):
        return [x[0] ** 2 / size - x[0] + m.push * size]

    m = cycles.first_order(field, [0.0], nodes=3, push=0.0)
    m.push.setlb(0)
    branch = continuation(m, m.push, 1)
    assert branch.folds == pytest.approx([0.25], abs=1e-12) and 20 < len(branch.table) < 150


@pytest.mark.slow
@given(st.integers(0, 10**6))
@settings(max_examples=4)
def test_folds_in_any_units(seed):
    random = np.random.default_rng(seed)
    b = any_units.Model(lambda: 10 ** random.uniform(-9, 9), offset=lambda: 300.0)
    b.time(math.tau, 5)
    x, dx, unit = b.variable("x", lambda phase: -1.5), b.derivative("x", 0.6), b.draw()
    cycles.fix(b.m, p=-1 / unit)
    b.equation("cusp", lambda t: dx(t) + x(t) ** 3 - x(t) - unit * b.m.p)
    branch = continuation(solved(b.m), b.m.p, 1 / unit)
    assert np.multiply(branch.folds, unit) == pytest.approx([2 / 27**0.5, -2 / 27**0.5], abs=1e-9)
    assert [key for key, _ in itertools.groupby(branch.table["stable"])] == [True, False, True]


@pytest.mark.parametrize("width", [0.3, 0.01])
def test_two_folds_close_together(width):
    m = cycles.first_order(lambda m, t, x: [m.p + width * x[0] - x[0] ** 3], [-1], nodes=3, p=-1.0)
    fold = 2 * (width / 3) ** 1.5
    assert continuation(m, m.p, 1.3).folds == pytest.approx([fold, -fold], abs=1e-12)


def test_a_parameter_at_one_node_that_every_equation_uses():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(math.tau, 5)
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=-1)
    m.u.fix()
    m.Dx = PeriodicFractionalDerivativeVar(m.x, 1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[0] * m.x[t] - m.x[t] ** 3)
    table = continuation(solved(m), m.u[0], 1.01).table
    assert list(table[m.u[0].name][table["event"] == "stability"]) == pytest.approx([0], abs=1e-6)


def test_a_closed_loop():
    m = cycles.first_order(lambda m, t, x: [1 - x[0] ** 2 - m.p**2], [1], nodes=3, p=0.0)
    branch = continuation(m, m.p, 2)
    assert branch.folds == pytest.approx([1, -1]) and "closed loop" in branch.reason


@pytest.mark.parametrize("flaw", [0, 1e-4])
def test_it_passes_a_crossing_but_does_not_jump_a_gap(flaw):
    m = cycles.first_order(lambda m, t, x: [m.p * x[0] - x[0] ** 3 + flaw], [0], nodes=3, p=-1.0)
    table = continuation(m, m.p, 1.01).table
    assert table["x[0]_mean"].iloc[-1] == pytest.approx(1.01**0.5 if flaw else 0, abs=1e-3)
    assert list(table["p"][table["event"] != ""]) == pytest.approx([] if flaw else [0], abs=1e-6)


@pytest.mark.slow
def test_a_narrow_resonance_is_not_stepped_over():
    m = cycles.first_order(
        lambda m, t, x: [x[1], math.cos(t) - m.k * x[0] - 1e-3 * x[1]], [0, 0], nodes=3, k=0.2
    )
    assert continuation(m, m.k, 9).table["x[0]_max"].max() == pytest.approx(1e3, rel=1e-2)


def test_it_stops_at_a_bound_an_inequality_a_domain_and_a_count():
    m = cycles.first_order(lambda m, t, x: [pyo.sqrt(m.p) - x[0]], [1], nodes=3, p=1.0)
    assert continuation(m, m.p, -1).table["p"].iloc[-1] == pytest.approx(0, abs=1e-4)
    short = continuation(m, m.p, 9, max_points=3)
    assert len(short.table) == 3 and "max_points" in short.reason
    m.x[0, 0].setub(2.5)
    branch = continuation(m, m.p, 9)
    assert "x[0,0.0] leaves its bounds" in branch.reason
    assert branch.table["p"].iloc[-1] == pytest.approx(6.25, abs=1e-2)
    m.limit = pyo.Constraint(expr=m.x[0, 0] <= 2)
    assert "breaks limit" in continuation(m, m.p, 9).reason
    assert len(continuation(m, m.p, 1).table) == 1


@pytest.mark.slow
def test_it_warns_where_the_nodes_stop_resolving(warnings_logged):
    m = cycles.oscillator(0.1, nodes=25)
    table = continuation(m, m.mu, 3.0).table
    assert table["resolved"].iloc[0] and not table["resolved"].iloc[-1]
    assert table["stable"].iloc[-1] is None
    assert any("25 nodes do not resolve x for mu from" in line for line in warnings_logged())


def test_bad_input_is_refused_and_the_model_left():
    m = cycles.duffing()
    m.unused, m.param = pyo.Var(initialize=1), pyo.Param(initialize=1, mutable=True)
    before = all_values(m)
    for arguments, error, words in [
        ((m.param, 2), TypeError, "declare a Var and fix it"),
        ((m.x, 2), TypeError, "single fixed Var"),
        ((m.unused, 2), ValueError, "'unused' is not a continuous Var fixed"),
        ((m.force, math.nan), ValueError, "to is nan"),
        ((m.force, "2"), TypeError, "real number"),
        ((m.period, -1), ValueError, "as the period of a, is -1"),
        ((cycles.duffing().force, 1), ValueError, "another model"),
    ]:
        with pytest.raises(error, match=words):
            continuation(m, *arguments)
    m.unused.fix()
    with pytest.raises(ValueError, match="no active equation has 'unused'"):
        continuation(m, m.unused, 2)
    assert all_values(m) == before
    m.force.fix(0.7)
    with pytest.raises(ValueError, match="Solve it first"):
        continuation(m, m.force, 2)


def test_a_model_with_freedom_is_refused():
    m = cycles.oscillator(0.3, nodes=21)
    m.phase.deactivate()
    with pytest.raises(ValueError, match="Add a phase condition"):
        continuation(m, m.mu, 1)
    m = problems.lag(problems.follow)
    solve(m)
    m.u[0].fix()
    with pytest.raises(ValueError, match="use sweep"):
        continuation(m, m.u[0], 1)


def test_a_forced_response_that_fades_is_no_collapse():
    m = cycles.fix(cycles.duffing(3.0, nodes=11), w=3.0)
    m.period.unfix()
    m.tie = pyo.Constraint(expr=m.period * m.w == math.tau)
    assert continuation(m, m.w, 300).reason is None


@pytest.mark.slow
def test_a_fractional_limit_cycle_folds_and_stays_unstable_down_to_its_birth():
    m = cycles.oscillator(0.5, nodes=41, order=0.7)
    m.mu.fix(0.02)
    for s in m.t:
        damping = 0.3 * (m.mu + m.x[s] ** 2 - m.x[s] ** 4)
        m.ode[s] = m.a[s] - damping * m.Dx[s] + m.x[s] == 0
    m.period.set_value(6.28)
    branch = continuation(solved(m), m.mu, -0.5)
    # Averaging gives mu + r^2 / 4 - r^4 / 8 = 0 for the amplitude r.
    assert branch.folds == pytest.approx([-1 / 8], abs=1e-3) and "Hopf" in branch.reason
    fold = branch.table.index[branch.table["event"] != ""].item()
    assert branch.table["stable"][:fold].all() and not branch.table["stable"][fold:].any()


@pytest.mark.slow
def test_the_swings_of_a_pendulum_against_the_elliptic_integral():
    m = cycles.oscillator(0.1, nodes=31)
    m.mu.unfix()  # The damping that a cycle needs, which is none.
    for s in m.t:
        m.ode[s] = m.a[s] + m.mu * m.v[s] + pyo.sin(m.x[s]) == 0
    m.x[0].fix(0.6)
    table = continuation(solved(m), m.x[0], 2.0).table
    assert list(table["period"]) == pytest.approx(list(4 * ellipk(np.sin(table["x_max"] / 2) ** 2)))
    assert table["stable"].isna().all()
