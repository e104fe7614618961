"""FractionalIntegralVar."""

import math
import pickle

import adaptive
import loops
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, Integral
from pyomo.environ import units as u
from pyomo.util.check_units import assert_units_consistent

from pyomo_fractional import (
    CaputoDerivativeVar,
    FractionalIntegralVar,
    PeriodicSet,
    TabulatedParam,
    costates,
    diagnose,
    get_solver,
    interpolate,
    plot,
    simulate,
    solve,
    to_dataframe,
)

from oracles import printed


def of_a_line(time, order):
    """The integral of 1 + t."""
    return time**order / math.gamma(order + 1) + time ** (order + 1) / math.gamma(order + 2)


def law(m, t):
    return m.x[t] == 1 + t - m.t.first()


def line(order, start=0, **keywords):
    m = pyo.ConcreteModel()
    m.t, m.order = ContinuousSet(bounds=(start, start + 2)), order
    m.x = pyo.Var(m.t)
    m.I = FractionalIntegralVar(m.x, m.order, **keywords)
    m.law = pyo.Constraint(m.t, rule=law)
    return m


def apply(m, name="fractional.radau", **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


@settings(max_examples=15)
@given(st.floats(0.1, 2) | st.sampled_from([1, 2]), st.sampled_from([0, -5, 3]))
def test_any_order_from_any_start(order, start):
    simulate(m := line(order, start))
    times = np.array([0, 1e-3, 0.7, 2])
    assert interpolate(m.I)(start + times) == pytest.approx(of_a_line(times, order), abs=5e-6)
    assert diagnose(m).ok


@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("fractional.radau", {}, 1e-9),
        ("dae.collocation", {"nfe": 20, "ncp": 3}, 1e-4),
        ("dae.finite_difference", {"nfe": 100}, 2e-2),
    ],
)
@pytest.mark.parametrize("order", [0.5, 1, 1.4])
def test_on_each_mesh_with_a_plain_solver(name, options, error, order):
    get_solver().solve(m := apply(line(order), name, **options))
    assert m.I[2].value == pytest.approx(of_a_line(2, order), rel=error)
    assert m.I[0].value == 0


def test_a_mutable_order_may_cross_1_but_not_2():
    m = line(pyo.Param(initialize=0.9, mutable=True))
    for order in (0.9, 1.3, 1, 0.4, 2):
        m.order = order
        simulate(m)
        assert m.I[2].value == pytest.approx(of_a_line(2, order), rel=1e-6)
    m.order = 2.1
    with pytest.raises((RuntimeError, ValueError), match=r"I: order 'order' is 2\.1"):
        simulate(m)


@pytest.mark.parametrize(
    ("bounds", "order"), [((0.5, 1.5), 1.2), ((0.5, 1.5), 0.7), ((0.2, 1), 0.7)]
)
def test_a_solver_finds_the_order(bounds, order):
    m = line(pyo.Var(bounds=bounds))
    m.t.add(0.25)
    m.objective = pyo.Objective(expr=(m.I[0.25] / of_a_line(0.25, order) - 1) ** 2)
    solve(apply(m, nfe=2, ncp=8, stretch=4))
    assert m.order.value == pytest.approx(order, abs=1e-4)


def test_of_a_state_an_expression_and_a_table_in_tables_and_plots():
    m, _ = adaptive.decay(0.6)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    m.u = TabulatedParam(m.t, {0: 0, 0.3: 1})
    m.I, m.J, m.K = (FractionalIntegralVar(given, 0.6) for given in (m.x, m.twice, m.u))
    simulate(m)
    table = to_dataframe(m, [0.5, 1])
    assert set(table) == {"x", "Dx", "I", "J", "K", "twice", "u"}
    assert table.I.tolist() == pytest.approx(1 - table.x.to_numpy(), abs=1e-6)
    assert table.J.tolist() == pytest.approx(2 * table.I.to_numpy(), abs=1e-6)
    assert table.K[1] == pytest.approx(0.7**0.6 / math.gamma(1.6), abs=1e-6)
    rows = plot(m, panels="trajectories").axes
    assert [ax.get_ylabel() for ax in rows] == ["x", "I", "J", "K", "u"]


def test_other_indices_with_space_discretised_last():
    m = adaptive.horizon(2)
    m.z = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.z, m.t)
    m.I = FractionalIntegralVar(m.x, 1.5, wrt=m.t)
    m.law = pyo.Constraint(m.z, m.t, rule=lambda m, z, t: m.x[z, t] == z * (1 + t))
    apply(m, wrt=m.t, nfe=2, stretch=2)
    simulate(apply(m, "dae.finite_difference", wrt=m.z, nfe=2))
    assert m.I[0.5, 2].value == pytest.approx(of_a_line(2, 1.5) / 2)


def test_units_and_a_duration():
    m = adaptive.horizon(1)
    m.x = pyo.Var(m.t, units=u.kg)
    m.x.fix(3)
    m.I = FractionalIntegralVar(m.x, 0.5, duration=4 * u.s)
    simulate(m)
    assert_units_consistent(m.I)
    assert u.convert_value(1, m.I.var.get_units(), u.kg * u.s**0.5) == 1
    assert m.I[1].value == pytest.approx(6 / math.gamma(1.5))


@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_has_an_order_of_its_own(copy):
    simulate(m := line(pyo.Param(initialize=0.5, mutable=True)))
    other = copy(m)
    other.order = 1.5
    for model in (other, m):
        simulate(model, rtol=1e-8)
        assert model.I[2].value == pytest.approx(of_a_line(2, model.order.value), rel=1e-8)


def test_to_json():
    from idaes.core.util import from_json, to_json

    simulate(m := line(1.5))
    fresh = apply(line(1.5), mesh=diagnose(m).mesh)
    from_json(fresh, sd=to_json(m, return_dict=True))
    assert fresh.I[2].value == m.I[2].value and diagnose(fresh).ok


def test_optimal_control_is_that_of_the_derivative_with_its_costate():
    m = adaptive.horizon(2)
    m.u, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.x = FractionalIntegralVar(m.v, 0.8)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] == m.u[t] - m.x[t])
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] - 1) ** 2 + 0.1 * m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    solve(m)
    assert diagnose(m).ok and m.cost() == pytest.approx(loops._undelayed(2, 0.8), rel=1e-6)
    assert costates(m)[m.x](1) == pytest.approx(-0.2 * interpolate(m.u)(1), rel=1e-5)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda m: FractionalIntegralVar(m.x, -0.5), "is -0.5.*CaputoDerivativeVar"),
        (lambda m: FractionalIntegralVar(m.x, 2.5), "is 2.5.*at most 2"),
        (lambda m: FractionalIntegralVar(m.cycle, 0.5), "'period' is not a ContinuousSet"),
        (lambda m: FractionalIntegralVar(m.I, 0.5), r"Pass I\.var"),
        (lambda m: CaputoDerivativeVar(m.x, -0.5), "FractionalIntegralVar, with the order 0.5"),
    ],
)
def test_bad_arguments(declare, words):
    m = line(0.5)
    m.period = PeriodicSet(1, 5)
    m.cycle = pyo.Var(m.period)
    before = printed(m)
    with pytest.raises((TypeError, ValueError), match=f"bad: .*{words}"):
        m.bad = declare(m)
    assert printed(m) == before
