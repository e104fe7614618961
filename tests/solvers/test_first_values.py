"""After a solve, a control's first member holds its limit from the right."""

import math

import pyomo.environ as pyo
import pytest
from horizons import mesh
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    FractionalIntegralVar,
    diagnose,
    interpolate,
    simulate,
    solve,
)

# For x' = u from x = 1, and the integral of x^2 + u^2 up to 1, u = -sinh(1 - t) / cosh(1).
FIRST_MOVE = -math.tanh(1)


def regulator(order=1, skip_start=False, **control):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, **{"bounds": (-2, 10), **control})
    m.Dx = CaputoDerivativeVar(m.x, order)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if skip_start and t == 0 else m.Dx[t] == m.u[t]
    )
    m.x[0].fix(1)
    m.cost = Integral(m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m


def hold(m, control):
    pyo.TransformationFactory("fractional.radau").reduce_collocation_points(m, control, 1, m.t)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("skip_start", [True, False])
def test_a_control_and_its_rate(check, given, skip_start):
    m = regulator(skip_start=skip_start)
    solve(mesh(m, nfe=2, ncp=6) if given else m, check=check)
    assert m.u[0].value == pytest.approx(FIRST_MOVE, abs=1e-4)
    assert m.Dx[0].value == pytest.approx(FIRST_MOVE, abs=1e-4)
    assert diagnose(m).ok


def test_a_nonlinear_output_and_a_copy_agree_with_the_control():
    m = regulator()
    m.y = pyo.Var(m.t, initialize=1)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] * pyo.exp(m.u[t]))
    m.total = FractionalIntegralVar(m.u, 1)
    solve(mesh(m, nfe=2, ncp=3))
    assert m.u[0].value == pytest.approx(interpolate(m.u)(1e-12), abs=1e-9)
    assert m.y[0].value == pytest.approx(math.exp(m.u[0].value), abs=1e-12)
    assert m.total.source.var[0].value == pytest.approx(m.u[0].value, abs=1e-12)


def test_a_held_control_has_its_first_move_although_an_output_is_bounded():
    m = regulator(0.5, bounds=None)
    m.y = pyo.Var(m.t, bounds=(-9, 9))
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.y[t] - m.x[t])
    hold(mesh(m, nfe=4, ncp=3, layers=0), m.u)
    solve(m, check=False)
    assert m.u[0].value == pytest.approx(m.u[0.25].value, abs=1e-9)
    assert m.y[0].value == pytest.approx(m.u[0.25].value + 1, abs=1e-9)


@pytest.mark.parametrize("wanted", [0, 1])
def test_a_binary_control(wanted):
    m = regulator(domain=pyo.Binary, bounds=None)
    m.objective.expr = (1 - 2 * wanted) * m.x[1]
    hold(mesh(m, nfe=2, ncp=2), m.u)
    solve(m)
    assert (m.u[0].value, m.Dx[0].value) == (wanted, pytest.approx(wanted))


@pytest.mark.parametrize("form", ["bound", "inequality", "bound on the rate"])
def test_a_limit_at_the_start_still_holds(form):
    m = mesh(regulator(), nfe=2, ncp=6)
    if form == "inequality":
        m.gentle = pyo.Constraint(expr=m.u[0] ** 2 <= 0.25 * m.x[0])
    else:
        (m.u if form == "bound" else m.Dx)[0].setlb(-0.5)
    solve(m)
    assert (m.u[0].value, m.Dx[0].value) == pytest.approx((-0.5, -0.5), abs=1e-7)
    assert diagnose(m).ok


@pytest.mark.parametrize("form", ["fixed", "condition", "cost", "cost of the rate"])
def test_a_first_value_with_a_meaning_is_kept(form):
    m = mesh(regulator(), nfe=2, ncp=6)
    if form == "fixed":
        m.u[0].fix(3)
    elif form == "condition":
        m.before = pyo.Constraint(expr=m.Dx[0] == 3)
    else:
        m.objective.expr = m.cost + ((m.u if form == "cost" else m.Dx)[0] - 3) ** 2
    solve(m)
    assert m.u[0].value == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("delay", [0, 0.25])
def test_indexed_controls_behind_a_delay(delay):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var([1, 2], m.t, bounds=(-1, 20))
    m.Dx, m.late = CaputoDerivativeVar(m.x, 1), DelayVar(m.u, delay, history=0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.late[1, t] + m.late[2, t])
    m.x[0].fix(0)
    m.cost = Integral(m.t, rule=lambda m, t: sum((m.u[i, t] - i - t) ** 2 for i in (1, 2)))
    m.objective = pyo.Objective(expr=m.cost)
    solve(m)
    assert [m.u[i, 0].value for i in (1, 2)] == pytest.approx([1, 2], abs=1e-5)
    assert m.Dx[0].value == pytest.approx(0 if delay else 3, abs=1e-5)


def test_a_derivative_agrees_with_the_one_that_it_replaces():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dxdt = DerivativeVar(m.x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dxdt[t] == -m.x[t])
    m.x[0].fix(1)
    m.memory = CaputoDerivativeVar(m.x, 0.5, replaces=m.dxdt, time_scale=4)
    simulate(mesh(m, nfe=2, ncp=3, layers=0))
    assert m.memory[0].value == pytest.approx(-2)


def test_a_model_of_pyomo_dae_alone():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-2, 10))
    m.dxdt = DerivativeVar(m.x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dxdt[t] == m.u[t])
    m.x[0].fix(0)
    mesh(m, "dae.finite_difference", nfe=4)
    m.objective = pyo.Objective(expr=sum((m.x[t] - t) ** 2 for t in m.t))
    solve(m)
    assert m.u[0].value == pytest.approx(1, abs=1e-5)
