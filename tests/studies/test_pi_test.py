import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pulses import PULSES

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicMean,
    PeriodicSet,
    pi_test,
    solve,
)

import oracles
from problems import BENCHMARK_PERIOD, KINDS, all_values, benchmark, tracking


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(("order", "improving"), [(0.99, [1]), (0.5, []), (0.2, [13])])
def test_the_benchmark(solver, kind, sense, order, improving):
    m = benchmark(order, start="tens", kind=kind, sense=sense)
    before = all_values(m), list(m.component_map())
    result = pi_test(m, solver=solver)
    assert result.improving == improving
    assert (all_values(m), list(m.component_map())) == before
    omega = 2 * math.pi / BENCHMARK_PERIOD * np.arange(1, 17)
    square = np.abs([oracles.symbol(w, order, 30) for w in omega]) ** 2
    exact = (1 / square - 1 + 0.2475 * square) / (1 / square + 1 + square)
    assert result.values == pytest.approx(exact, abs=1e-9)
    assert result.steady_cost == pytest.approx(0, abs=1e-15)


def test_a_scan_suggests_a_period():
    result = pi_test(benchmark(0.5), frequencies=np.linspace(1, 3, 401))
    assert abs(oracles.symbol(2 * math.pi / result.best_period, 0.5, 30)) ** 2 == pytest.approx(
        2.0101, abs=0.02
    )
    square = np.abs([oracles.symbol(omega, 0.5, 30) for omega in result.frequencies]) ** 2
    assert result.improving == result.frequencies[1 / square - 1 + 0.2475 * square < 0].tolist()
    assert f"{result.best_period:.6g}" in str(result)


def reactor(nodes=15, limit=5):
    """Maximise the yield of a second-order reaction with the mean feed given."""
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(3, nodes)
    m.x = pyo.Var(m.t, initialize=1, bounds=(0, None))
    m.u = pyo.Var(m.t, initialize=2, bounds=(0, limit))
    m.D = PeriodicFractionalDerivativeVar(m.x, 0.7)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.u[t] - m.x[t] - m.x[t] ** 2)
    m.feed = PeriodicMean(m.t, rule=m.u)
    m.budget = pyo.Constraint(expr=m.feed <= 2)
    m.product = PeriodicMean(m.t, rule=lambda m, t: m.x[t] ** 2)
    m.objective = pyo.Objective(expr=m.product / m.feed**0.5, sense=pyo.maximize)
    return m


def test_the_value_is_the_curvature_that_a_small_oscillation_meets(solver):
    m = reactor()
    result = pi_test(m, [2], solver)
    assert result.improving == [2]
    assert result.steady_state["x"] == pytest.approx(1)
    assert "budget is active" in result.notes[0]
    m.budget.deactivate()
    for t in m.t:
        m.u[t].fix(2 + 0.01 * math.cos(4 * math.pi * t / 3))
    solve(m, solver)
    gain = 1 / abs(3 + oracles.symbol(4 * math.pi / 3, 0.7))
    length = 0.01**2 * (gain**2 + 1 / 2**2)
    assert result.steady_cost - m.objective() == pytest.approx(
        result.values[0] * length / 4, rel=1e-3
    )


def test_active_bounds(solver, warnings_logged):
    pressed = pi_test(reactor(limit=1.5), solver=solver)
    assert pressed.improving == []
    assert "the bounds of u" in pressed.notes[0]
    m = benchmark()
    m.x1.setlb(0)
    assert "cannot take that into account" in pi_test(m, solver=solver).notes[0]
    assert len(warnings_logged()) == 1


def _seasonal_bound(m):
    for t in m.t:
        m.u[t].setub(2 + math.sin(t))


def _fixed_input(m):
    for t in m.t:
        m.u[t].fix(t)


def _forcing(m):
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 2 + math.sin(t))


def _ramp(m):
    m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.u[m.t.nextw(t)] - m.u[t] <= 1)


def _smoothing(m):
    m.objective.expr += sum((m.u[m.t.nextw(t)] - m.u[t]) ** 2 for t in m.t)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (_seasonal_bound, "time-dependent, through u"),
        (_fixed_input, "time-dependent, through u"),
        (_forcing, "time-dependent, through push"),
        (lambda m: m.x1[0].fix(0), r"time-dependent, through x1\[0"),
        (_ramp, "ramp: the test needs"),
        (_smoothing, "neighbouring nodes"),
        (lambda m: m.objective.deactivate(), "needs an active objective"),
    ],
)
def test_refusals(change, words):
    m = benchmark()
    change(m)
    with pytest.raises(ValueError, match=words):
        pi_test(m)


@pytest.mark.parametrize("place", ["limit", "cost"])
@pytest.mark.parametrize("width", [1e-2, 1e-6])
@pytest.mark.parametrize("source", PULSES)
def test_a_pulse_between_the_nodes_is_refused(source, width, place):
    m = reactor(nodes=5)
    pulse = PULSES[source](m, 2.1217, width)
    if place == "limit":
        m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 4 - pulse(t))
    else:
        m.charge = PeriodicMean(m.t, rule=lambda m, t: pulse(t) * m.u[t])
        m.objective.expr -= m.charge
    with pytest.raises(ValueError, match=r"time-dependent, through (limit|objective|data)"):
        pi_test(m)


def _sums_by_hand(m):
    m.budget.set_value(sum(m.u.values()) <= 2 * len(m.t))
    product, feed = sum(x**2 for x in m.x.values()), sum(m.u.values())
    m.objective.expr = product / (feed * len(m.t)) ** 0.5
    return m


def _with_a_report(m):
    m.cosine = PeriodicMean(m.t, rule=lambda m, t: m.x[t] * math.cos(2 * math.pi * t / 3))
    return m


def _with_a_known_charge(m):
    m.charge = PeriodicMean(m.t, rule=lambda m, t: math.cos(2 * math.pi * t / 3) + 0 * m.u[t])
    m.objective.expr += m.charge
    return m


def _with_a_fixed_exponent(m):
    m.power = pyo.Var()
    m.power.fix(1)
    m.slope = PeriodicMean(m.t, rule=lambda m, t: m.D[t] ** m.power)
    m.objective.expr += m.slope
    return m


def _rescaled(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.D.var, 50), (m.balance, 1e-2), (m.budget, 7)])
    return pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)


@pytest.mark.parametrize(
    "change",
    [_sums_by_hand, _with_a_report, _with_a_known_charge, _with_a_fixed_exponent, _rescaled],
)
def test_other_ways_to_write_a_model_have_the_same_values(change):
    """The Lagrangian is x^2 / sqrt(2) plus a multiple of the balance, in which u is linear."""
    result = pi_test(change(reactor()), 3)
    gains = np.array([1 / abs(3 + oracles.symbol(w, 0.7)) for w in result.frequencies])
    assert result.values == pytest.approx(-math.sqrt(2) / 3 * gains**2 / (gains**2 + 1 / 4))


def test_a_forcing_in_a_list_is_no_phase_condition():
    m = reactor()
    m.push = pyo.ConstraintList()
    m.w = pyo.Var(m.t)
    for t in m.t:
        m.push.add(m.w[t] == m.u[t] + math.sin(t))
    with pytest.raises(ValueError, match="time-dependent, through push"):
        pi_test(m)


def test_a_time_dependent_cost_and_bad_arguments():
    with pytest.raises(ValueError, match="time-dependent, through objective"):
        pi_test(tracking())
    for options in ({"harmonics": 0}, {"harmonics": []}, {"frequencies": [0, 1]}):
        with pytest.raises(ValueError, match="pi_test: "):
            pi_test(benchmark(), **options)


@pytest.mark.parametrize("anchor", [lambda x: x.fix(0.3), lambda x: x.setlb(0.3)])
def test_a_phase_condition_is_ignored_where_the_period_is_free(anchor):
    m = pyo.ConcreteModel()
    m.period = pyo.Var(initialize=3)
    m.t = PeriodicSet(m.period, 5)
    m.x, m.u = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, initialize=0)
    m.D = PeriodicFractionalDerivativeVar(m.x, 0.5)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.u[t] - m.x[t])
    m.cost = PeriodicMean(m.t, rule=lambda m, t: m.x[t] ** 4 + m.x[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    anchor(m.x[0])
    result = pi_test(m, 2)
    assert (result.values.tolist(), result.notes) == (pytest.approx([2, 2]), [])
