"""A delay against shifted closed forms, and with the rest of the package."""

import cmath
import math
import pickle

import cycles
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import units
from pyomo.util.check_units import assert_units_consistent

from pyomo_fractional import (
    PeriodicDelayVar,
    PeriodicMean,
    PeriodicSet,
    continuation,
    costates,
    diagnose,
    interpolate,
    multistart,
    pi_test,
    refine,
    solve,
    stability,
    to_dataframe,
)
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative

from problems import KINDS, discretise, kinds, solved, time_set

FORMS = ["number", "param", "var"]


def as_form(m, form, number):
    if form == "number":
        return number
    if form == "param":
        m.delay = pyo.Param(initialize=number, mutable=True)
        return m.delay
    return cycles.fix(m, delay=number).delay


def wave(t):
    return 300 + math.sin(t) + 0.3 * math.cos(3 * t)


@pytest.mark.slow
@given(
    st.sampled_from(KINDS),
    st.sampled_from(FORMS),
    st.sampled_from([8, 9]),
    st.floats(0, 20) | st.just(math.pi / 2),
)
def test_it_is_the_state_at_an_earlier_time(kind, form, nodes, delay):
    m = pyo.ConcreteModel()
    m.t, keywords, phase = time_set(kind, math.tau, nodes)
    m.x = pyo.Var(["a"], m.t)
    m.before = PeriodicDelayVar(m.x, as_form(m, form, delay), wrt=m.t, **keywords)
    m.given = pyo.Constraint(m.t, rule=lambda m, t: m.x["a", t] == wave(phase(t)))
    solve(discretise(m, nodes) if kind == "continuous" else m)
    assert [m.before["a", t].value for t in m.t] == pytest.approx(
        [wave(phase(t) - delay) for t in m.t], abs=1e-8
    )
    assert "infeasible" not in kinds(m)


def test_a_delay_of_whole_steps_is_sparse():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 8759)
    m.x = pyo.Var(m.t, initialize=lambda m, t: t)
    m.before = PeriodicDelayVar(m.x, 24, period=8760)
    assert str(m.before.disc_eq[3].expr) == "before.var[3]  ==  x[8739]"


def test_the_response_and_a_changed_delay(solver):
    m = cycles.delayed()
    for delay in (1.0, 0.4):
        m.delay.fix(delay)
        solve(m, solver)
        assert interpolate(m.x).amplitudes[1] == pytest.approx(1 / abs(1j + cmath.exp(-1j * delay)))
        assert interpolate(m.before)(2.0) == pytest.approx(interpolate(m.x)(2.0 - delay))
    assert kinds(m) == [] and list(to_dataframe(m)) == ["x", "Dx", "before"]
    m.before[0].value += 0.01
    assert "the definition of before" in diagnose(m).findings[0].data["components"]


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_an_unknown_delay_is_fitted(start):
    m = cycles.delayed(delay=start)
    m.delay.unfix()
    m.delay.bounds = 0, 1.2
    gain = 1 / (1j + cmath.exp(-0.7j))
    m.misfit = pyo.Objective(expr=sum((m.x[t] - (gain * cmath.exp(1j * t)).real) ** 2 for t in m.t))
    solve(m)
    assert m.delay.value == pytest.approx(0.7, abs=1e-6) and diagnose(m).ok


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("how", ["stated", "stated on a ContinuousSet", "free"])
def test_a_state_that_drifts(form, how):
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(math.tau, 9) if how == "stated" else ContinuousSet(bounds=(0, math.tau))
    m.x, m.gap = pyo.Var(m.t), pyo.Var(m.t)
    m.v = DerivativeVar(m.x) if how == "free" else Derivative(m.x, 1, drift=2 * math.tau)
    m.before = PeriodicDelayVar(m.x, as_form(m, form, 0.9))
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] == 2 + math.cos(t))
    m.distance = pyo.Constraint(m.t, rule=lambda m, t: m.gap[t] == m.x[t] - m.before[t])
    m.x[0].fix(0)
    if how != "stated":
        discretise(m, 9, drifting=[m.x] if how == "free" else None)
    solve(m)
    times = np.array([0.3, 7.0])
    assert interpolate(m.before)(times) == pytest.approx(2 * (times - 0.9) + np.sin(times - 0.9))
    assert [m.before[t].value for t in m.t] == pytest.approx(
        [2 * (t - 0.9) + math.sin(t - 0.9) for t in m.t]
    )
    assert kinds(m) == [] and stability(m).stable is True
    if form == "var":
        assert continuation(m, m.delay, 2).table["gap_mean"].iloc[-1] == pytest.approx(4)


def test_a_total_is_conserved_through_a_pipe():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(math.tau, 9)
    m.a, m.b = pyo.Var(m.t), pyo.Var(m.t)
    m.Da, m.Db, m.arriving = Derivative(m.a, 1), Derivative(m.b, 1), PeriodicDelayVar(m.a, 0.8)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.Da[t] == m.b[t] - 3 * m.a[t] + math.cos(t))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.Db[t] == 3 * m.arriving[t] - m.b[t])
    m.level = pyo.Constraint(expr=sum(m.a[t] + m.b[t] for t in m.t) == 9)
    solve(m)
    assert interpolate(m.a).mean == pytest.approx(0.25) and kinds(m) == []
    report = stability(m)
    assert report.stable is True and report.multipliers[0] == 1


def tracking(nodes=9, limit=None):
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(math.tau, nodes)
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0, bounds=(None, limit))
    m.Dx, m.late = Derivative(m.x, 0.5), PeriodicDelayVar(m.u, 0.7)
    m.ode = pyo.Constraint(m.t, rule=_late)
    m.cost = PeriodicMean(m.t, rule=_cost)
    m.objective = pyo.Objective(expr=m.cost)
    return m


def _late(m, t):
    return m.Dx[t] == -m.x[t] + m.late[t]


def _cost(m, t):
    return (m.x[t] - 1 - math.sin(t)) ** 2 + m.u[t] ** 2


def test_a_delayed_control():
    weight = abs(1 + 1j**0.5) ** 2
    expected = 0.5 + weight / (1 + weight) / 2
    assert refine(tracking).model.cost() == pytest.approx(expected)
    for m in (tracking().clone(), pickle.loads(pickle.dumps(tracking()))):
        assert solved(m).cost() == pytest.approx(expected) and kinds(m) == []
    [(name, costate)] = costates(m).items()
    assert name == "x" and costate(1.7) == pytest.approx(-2 * interpolate(m.u)(1.0))
    assert kinds(solved(tracking(65, limit=0.7))) == ["saturated"]


def test_the_pi_test():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(math.tau, 33)
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.Dx, m.before = Derivative(m.x, 1), PeriodicDelayVar(m.x, 0.7)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -2 * m.before[t] + m.u[t] + 1)
    m.cost = PeriodicMean(
        m.t, rule=lambda m, t: (m.u[t] + 1) ** 2 - m.x[t] ** 2 + (m.x[t] - 0.1) ** 4
    )
    m.objective = pyo.Objective(expr=m.cost + sum(m.before[t] - m.x[t] for t in m.t))
    report = pi_test(m, 6)
    level = report.steady_state["x"]
    assert 6 * level + 4 * (level - 0.1) ** 3 == pytest.approx(0, abs=1e-8)
    assert report.steady_state["before"] == level
    curvature = 1 - 6 * (level - 0.1) ** 2
    assert (
        report.improving
        == [k for k in range(1, 7) if abs(1j * k + 2 * cmath.exp(-0.7j * k)) ** 2 < curvature]
        == [2]
    )
    multistart(m, harmonics=2)
    assert m.objective() < report.steady_cost - 1e-3


def test_units():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(2 * units.h, 5)
    m.x = pyo.Var(m.t, initialize=lambda m, t: math.sin(math.pi * t), units=units.K)
    m.before = PeriodicDelayVar(m.x, 30 * units.min)
    assert_units_consistent(m)
    assert str(m.before.var.get_units()) == "K" and m.before[0].value == pytest.approx(-1)


def test_bad_input():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    for delay in (-1, math.inf):
        with pytest.raises(ValueError, match=r"before: delay is .*time of 0 or more"):
            m.before = PeriodicDelayVar(m.x, delay)
    assert m.component("before") is None
    m.free = pyo.Var(initialize=0.1)
    other = discretise(m.clone(), {"nfe": 2})
    with pytest.raises(ValueError, match=r"before: a mesh .* free.*fractional\.fourier"):
        other.before = PeriodicDelayVar(other.x, other.free)
    m.before = PeriodicDelayVar(m.x, m.free)
    with pytest.raises(ValueError, match=r"before: a mesh .* free.*fractional\.fourier"):
        discretise(m, {"nfe": 2})
    assert len(m.t) == 2
