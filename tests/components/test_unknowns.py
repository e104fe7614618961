"""An order, a period or a memory that is a Var or a mutable Param."""

import itertools
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import (
    GegenbauerRule,
    PeriodicMean,
    PeriodicSet,
    SolveError,
    get_solver,
    interpolate,
    solve,
)
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative
from pyomo_fractional.spectral import derivative_matrix

import oracles
from problems import discretise, van_der_pol

BOUNDS = {"order": (0.2, 1), "period": (2, 5), "memory": (4, 30)}


def shape(m, s):
    return float(oracles.wave(s, 1))


def model(nodes=5, **kinds):
    """The derivative of a fixed wave, with each argument a "var", a "param" or a number."""
    m = pyo.ConcreteModel()
    arguments = {"order": 0.5, "period": 3.0, "memory": 10.0}
    for name, kind in kinds.items():
        if kind == "var":
            m.add_component(name, pyo.Var(initialize=arguments[name], bounds=BOUNDS[name]))
        elif kind == "param":
            m.add_component(name, pyo.Param(initialize=arguments[name], mutable=True))
        arguments[name] = m.component(name) if isinstance(kind, str) else kind
    m.t = PeriodicSet(1, nodes)
    m.x = pyo.Var(m.t, initialize=shape)
    m.x.fix()
    m.D = Derivative(m.x, **arguments)
    m.objective = pyo.Objective(expr=m.D[0])
    return m


def assert_is(m, order=0.5, period=3.0, memory=10.0, tol=1e-9):
    expected = oracles.wave(period * np.array(list(m.t)), period, order, memory)
    assert [m.D[s].value for s in m.t] == pytest.approx(expected, abs=tol)


def fit_error(m):
    """The largest relative error of the symbol's algebra, at the present values."""
    order, period, memory = (m.component(name).value for name in BOUNDS)
    errors = []
    for k in range(1, len(m.t) // 2 + 1):
        exact = oracles.symbol(2 * math.pi * k / period, order, memory)
        found = complex(m.D.symbol[k, "real"](), m.D.symbol[k, "imaginary"]())
        errors.append(abs(found / exact - 1))
    return max(errors)


@pytest.fixture(scope="module")
def all_unknown():
    return model(order="var", period="var", memory="var")


@pytest.mark.slow
@settings(max_examples=12)
@given(*(st.floats(*bounds) for bounds in BOUNDS.values()))
def test_the_fit_meets_its_tolerance_over_the_bounds(all_unknown, order, period, memory):
    all_unknown.order, all_unknown.period, all_unknown.memory = order, period, memory
    assert fit_error(all_unknown) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("kinds", list(itertools.product(["var", "param"], repeat=3)), ids="-".join)
def test_a_plain_solver_sees_each_new_value(kinds):
    m, solver = model(6, **dict(zip(BOUNDS, kinds, strict=True))), get_solver("pounce")
    for values in [(0.5, 3.0, 10.0), (0.85, 2.2, 25.0), (1.6, 7.0, 0.3)]:
        for name, number in zip(BOUNDS, values, strict=True):
            component = m.component(name)
            if component.is_variable_type():
                component.bounds = (None, None)
                component.fix(number)
            else:
                component.set_value(number)
        solver.solve(m)
        assert_is(m, *values)


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
@pytest.mark.parametrize("kind", ["var", "param"])
def test_a_persistent_linear_solver_sees_each_new_value(name, kind):
    m, solver = model(order=kind), pyo.SolverFactory(name)
    for order in (0.5, 0.9):
        m.order.fix(order) if kind == "var" else m.order.set_value(order)
        solver.solve(m)
        assert_is(m, order=order, tol=1e-7)


def test_other_writers_see_the_new_value(tmp_path):
    m = model(order="param")
    m.order = 0.9
    entry = f"{abs(derivative_matrix(5, 3, 0.9, 10)[0, 1]):.12f}"[:-2]
    for suffix in ("lp", "mps", "gms", "bar"):
        m.x.unfix()
        m.write(str(tmp_path / f"model.{suffix}"))
        assert entry in (tmp_path / f"model.{suffix}").read_text()
    m.x.fix()
    solve(m, "pounce")
    assert_is(m, order=0.9)


def test_a_param_moves_the_fit_of_a_free_var():
    m = model(order="param", period="var", memory="param")
    for m.order, m.memory in [(1, 10), (0.1, 0.2), (2.5, 300)]:
        for m.period in (2, 3.3, 5):
            assert fit_error(m) < 1e-10
    m.order, m.memory = 0.5, math.inf
    assert fit_error(m) < 1e-10


def test_a_bad_new_value_stops_any_solver():
    m = model(order="param")
    m.order = -1
    with pytest.raises(RuntimeError, match="D: order 'order' is -1"):
        get_solver("pounce").solve(m)
    with pytest.raises(SolveError, match="D: order 'order' is -1"):
        solve(m)


def test_bounds_changed_afterwards_give_the_right_answer_or_an_error():
    m = model(order="var", period="var", memory="var")
    m.order.bounds, m.period.bounds = (0.15, 1), (1.9, 5.5)
    m.order, m.period = 0.15, 5.5
    assert fit_error(m) < 1e-10
    for component, bounds, words in [
        (m.period, (1e-4, 1e4), "too wide"),
        (m.period, (2, None), "two finite bounds"),
        (m.order, (0.5, 1.5), "straddle the whole order 1"),
    ]:
        old, component.bounds = component.bounds, bounds
        with pytest.raises(RuntimeError, match=f"D: .*{words}"):
            get_solver("pounce").solve(m)
        component.bounds = old


@pytest.mark.parametrize(
    ("name", "bounds", "start", "words"),
    [
        ("order", None, 0.5, "two finite bounds"),
        ("order", (0.5, 1.5), 0.7, "straddle"),
        ("order", (1, 1.5), 1.2, "straddle"),
        ("memory", (0, 5), 1, "two finite bounds above 0"),
        ("memory", (1e-9, 1e9), 1, "too wide"),
        ("period", None, None, "has no value"),
    ],
)
def test_bad_bounds_at_declaration(name, bounds, start, words):
    m = model()
    m.unknown = pyo.Var(bounds=bounds, initialize=start)
    with pytest.raises(ValueError, match=f"^bad: .*{words}"):
        m.bad = Derivative(m.x, **{"order": 0.5, "memory": 10, "period": 3, name: m.unknown})
    assert m.component("bad") is None


def test_a_rule_follows_a_param_but_not_a_var():
    m = model(order="param")
    m.ruled = Derivative(m.x, m.order, 2, period=3, quadrature=GegenbauerRule(200))
    m.order = 0.75
    solve(m)
    assert m.ruled[0].value == pytest.approx(oracles.wave(0, 3, 0.75, 2))
    m.unknown = pyo.Var(bounds=(0.2, 0.9))
    with pytest.raises(ValueError, match="quadrature=None"):
        m.bad = Derivative(m.x, m.unknown, 2, period=3, quadrature=GegenbauerRule(200))


@pytest.mark.slow
def test_clone_pickle_and_scaling_follow_their_own_unknowns():
    m = model(order="param", period="var")
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.order = 0.8
        copy.period.fix(4)
        solve(copy)
        assert_is(copy, order=0.8, period=4)
    m.pinned = pyo.Constraint(expr=m.period == 4)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.period] = 0.1
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m)
    solve(scaled)
    assert_is(scaled, period=4)
    assert "symbol" in oracles.printed(m)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [2.0, math.inf])
@pytest.mark.parametrize("transformed", [False, True])
def test_order_and_period_are_recovered_from_exact_data(solver, memory, transformed):
    m = pyo.ConcreteModel()
    m.order = pyo.Var(bounds=(0.3, 0.95))
    m.period = pyo.Var(bounds=(2.5, 4), initialize=3.3)
    m.t = ContinuousSet(bounds=(0, 1)) if transformed else PeriodicSet(m.period, 7)
    m.x = pyo.Var(m.t, [1, 2])
    m.shape = pyo.Constraint(m.t, [1, 2], rule=lambda m, s, k: m.x[s, k] == shape(m, s))
    m.D = Derivative(m.x, m.order, memory, period=m.period)
    m.twin = Derivative(m.x, m.order, memory, period=m.period)
    m.misfit = PeriodicMean(
        m.t,
        rule=lambda m, s: (
            (m.D[s, 1] + m.twin[s, 2] - 2 * float(oracles.wave(3.1 * s, 3.1, 0.7, memory))) ** 2
        ),
    )
    m.objective = pyo.Objective(expr=m.misfit)
    solve(discretise(m, 7) if transformed else m, solver)
    assert (m.order.value, m.period.value) == pytest.approx((0.7, 3.1), abs=1e-7)
    assert interpolate(m.x[:, 1])(0.4) == pytest.approx(oracles.wave(0.4, 3.1), abs=1e-6)


def test_memory_is_recovered(solver):
    m = model(memory="var")
    m.objective.set_value(
        sum((m.D[s] - float(oracles.wave(3 * s, 3, 0.5, 10.2))) ** 2 for s in m.t)
    )
    solve(m, solver)
    assert m.memory.value == pytest.approx(10.2, abs=1e-7)


def test_replaces_with_an_unknown_order_and_a_second_clock():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.order = pyo.Var(initialize=0.5)
    m.x, m.y = pyo.Var(m.t, initialize=shape), pyo.Var(m.t)
    m.dx, m.dy = DerivativeVar(m.x), DerivativeVar(m.y)
    m.D = Derivative(m.x, m.order, period=3, replaces=m.dx, time_scale=2)
    with pytest.raises(ValueError, match="dy still differentiates along 't' itself"):
        discretise(m, 5)
    m.Dy = Derivative(m.y, 1, period=3, replaces=m.dy)
    discretise(m, 5)
    m.x.fix()
    m.y.fix(0)
    m.order.fix(1.3)
    solve(m)
    assert m.dx[0].value == pytest.approx(2**0.3 * oracles.wave(0, 3, 1.3))


def test_published_limit_cycles(solver):
    m = van_der_pol()
    solve(m, solver)
    assert m.period.value == pytest.approx(6.6632868593231302, abs=1e-9)
    assert m.x[0].value == pytest.approx(2.0086198608748431, abs=1e-7)
    m = van_der_pol(order=0.5, mu=0.8, a=1.1, period=4.5, size=1.8)
    solve(m, solver)
    assert 2 * math.pi / m.period.value == pytest.approx(1.4874417258132, abs=1e-9)
    assert m.x[0].value == pytest.approx(1.853536082535, abs=1e-8)
