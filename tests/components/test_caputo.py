"""CaputoDerivativeVar: its values, its arguments and its refusals."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from horizons import AGRAWAL_COSTS, mesh, relaxation, relaxed, script
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.util.check_units import assert_units_consistent

from pyomo_fractional import (
    CaputoDerivativeVar,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    SolveError,
    diagnose,
    get_solver,
    interpolate,
    simulate,
    solve,
)

import oracles


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.1, 0.5, 0.9, 1, 1.01, 1.5, 2])
def test_relaxation_with_no_options(order, warnings_logged):
    m = mesh(relaxation(order))
    solve(m)
    times = [0.003, 0.02, 0.1, 0.3, 1]
    assert interpolate(m.x)(times) == pytest.approx([relaxed(order, t) for t in times], abs=1e-8)
    assert diagnose(m).findings == warnings_logged() == []


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.2, 0.9, 1.5])
@pytest.mark.parametrize("formulation", ["dense", "compressed"])
def test_the_derivative_of_a_power_at_every_point(order, formulation):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=lambda m, t: 1 + t**4)
    m.D = CaputoDerivativeVar(m.x, order, formulation=formulation)
    if order > 1:
        m.D.rate[0].fix(0)
    mesh(m, breaks=[0.5], layers=6).x.fix()
    solve(m)
    times = np.array(list(m.t)[1:])
    expected = 24 / math.gamma(5 - order) * times ** (4 - order)
    rounding = 1e-14 / np.diff(list(m.t)) ** order  # It grows as the points close up.
    assert (np.abs([m.D[t].value for t in times] - expected) < 1e-9 + rounding).all()


def test_the_initial_rate_counts():
    m = relaxation(1.4, end=3)
    m.D.rate[0].fix(2)
    simulate(mesh(m))
    pushed = 2 * 3 * oracles.mittag_leffler(-(3**1.4), 1.4, 2)
    assert m.x[3].value == pytest.approx(relaxed(1.4, 3) + pushed, abs=1e-9)


def test_the_start_need_not_be_zero():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(2020, 2022))
    m.x = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, 0.5)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == -m.x[t])
    m.start = pyo.Constraint(expr=m.x[2020] == 1)
    solve(mesh(m))
    assert interpolate(m.x)(2021.0) == pytest.approx(relaxed(0.5, 1), abs=1e-8)


@pytest.mark.parametrize("formulation", ["dense", "compressed"])
def test_a_plain_solver_takes_either_formulation(formulation):
    m = mesh(relaxation(0.5, formulation=formulation), ncp=6)
    assert (m.D.component("aux") is None) == (formulation == "dense")
    m.objective = pyo.Objective(expr=0)
    get_solver("pounce").solve(m)
    assert m.x[1].value == pytest.approx(relaxed(0.5, 1), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["highs", "scip_direct"])
def test_linear_solvers_take_it(name):
    m = mesh(relaxation(pyo.Param(initialize=0.5, mutable=True)), nfe=4, ncp=6, layers=4)
    solve(m, name)
    assert m.x[1].value == pytest.approx(relaxed(0.5, 1), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("orders", [(0.6, 0.05, 1), (1.5, 1.1, 2)])
@pytest.mark.parametrize("kind", ["param", "var"])
def test_the_order_can_change(orders, kind):
    order = pyo.Param(initialize=orders[0], mutable=True)
    if kind == "var":
        order = pyo.Var(initialize=orders[0], bounds=(math.floor(orders[0]), math.ceil(orders[0])))
    m = mesh(relaxation(order), ncp=6)
    for number in orders:
        m.order.fix(number) if kind == "var" else m.order.set_value(number)
        solve(m)
        assert m.x[1].value == pytest.approx(relaxed(number, 1), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "bounds"), [(0.35, (0.1, 1)), (1.6, (1, 2))])
def test_an_unknown_order_is_found(order, bounds, solver):
    m = relaxation(pyo.Var(bounds=bounds), end=4)
    times = [0.3, 1.1, 4]
    m.t.update(times)
    m.x.to_dense_data()
    m.misfit = pyo.Objective(expr=sum((m.x[t] - relaxed(order, t)) ** 2 for t in times))
    solve(mesh(m, ncp=8, layers=8), solver)
    assert m.order.value == pytest.approx(order, abs=1e-5)
    assert diagnose(m).ok


def test_an_order_cannot_cross_one():
    m = mesh(relaxation(pyo.Param(initialize=0.6, mutable=True)), ncp=3)
    m.order = 1.2
    m.objective = pyo.Objective(expr=0)
    for run in (solve, simulate, get_solver("pounce").solve):
        with pytest.raises(RuntimeError, match=r"D: order 'order' is 1\.2, but was at most 1"):
            run(m)


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.6, 1.5])
@pytest.mark.parametrize("kind", ["number", "param", "var"])
def test_duration_is_real_time(order, kind):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.length = pyo.Var(initialize=1) if kind == "var" else pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, order, duration=3 if kind == "number" else m.length)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == -m.x[t])
    m.x[0].fix(1)
    if order > 1:
        m.D.rate[0].fix(0)
    mesh(m)
    m.length.fix(3) if kind == "var" else m.length.set_value(3)
    solve(m)
    assert m.x[2].value == pytest.approx(relaxed(order, 3), abs=1e-9)
    assert interpolate(m.x)(1.0) == pytest.approx(relaxed(order, 1), abs=1e-8)


@pytest.mark.slow
def test_a_free_final_time(solver):
    """At full effort, x is ``t^order / Gamma(1 + order)``."""
    m = pyo.ConcreteModel()
    m.s = ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(initialize=1, bounds=(0.1, 20))
    m.x, m.u = pyo.Var(m.s), pyo.Var(m.s, bounds=(-1, 1))
    m.D = CaputoDerivativeVar(m.x, 0.7, duration=m.T)
    m.ode = pyo.Constraint(m.s, rule=lambda m, s: m.D[s] == m.u[s])
    m.x[0].fix(0)
    m.x[1].fix(2)
    m.objective = pyo.Objective(expr=m.T)
    solve(mesh(m), solver)
    assert m.T.value == pytest.approx((2 * math.gamma(1.7)) ** (1 / 0.7), rel=1e-7)
    assert diagnose(m).ok


def test_other_indices_units_and_time_scale():
    m, u = pyo.ConcreteModel(), pyo.units
    m.t = ContinuousSet(bounds=(0, 2))
    m.c = pyo.Var(["a", "b"], m.t, units=u.mol)
    m.dcdt = DerivativeVar(m.c, units=u.mol / u.s)
    rates = {"a": 1 / u.s, "b": 0.25 / u.s}
    m.ode = pyo.Constraint(
        ["a", "b"], m.t, rule=lambda m, k, t: m.dcdt[k, t] == -rates[k] * m.c[k, t]
    )
    m.c[:, 0].fix(3)
    m.D = CaputoDerivativeVar(m.c, 0.5, replaces=m.dcdt, time_scale=4000 * u.ms)
    assert_units_consistent(mesh(m))
    solve(m)
    for key, rate in (("a", 2), ("b", 0.5)):
        assert m.c[key, 2].value == pytest.approx(3 * oracles.mittag_leffler(-rate * 2**0.5, 0.5))


def test_the_rate_has_units():
    m, u = pyo.ConcreteModel(), pyo.units
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, units=u.m)
    m.D = CaputoDerivativeVar(m.x, 1.5, duration=2 * u.s)
    assert (str(m.D.rate.get_units()), str(m.D.var.get_units())) == ("m/s", "m/s**1.5")
    assert_units_consistent(mesh(m, ncp=2))


@pytest.mark.slow
@pytest.mark.parametrize("space_first", [False, True])
def test_subdiffusion(space_first, warnings_logged):
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 0.2)), ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.z, m.t)
    m.dcdt, m.curve = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=(m.z, m.z))
    m.pde = pyo.Constraint(
        m.z,
        m.t,
        rule=lambda m, z, t: m.dcdt[z, t] == m.curve[z, t] if 0 < z < 1 else m.c[z, t] == 0,
    )
    m.start = pyo.Constraint(
        m.z,
        rule=lambda m, z: m.c[z, 0] == math.sin(math.pi * z) if 0 < z < 1 else pyo.Constraint.Skip,
    )
    m.total = Integral(m.z, m.t, wrt=m.t, rule=lambda m, z, t: t**3)
    m.D = CaputoDerivativeVar(m.c, 0.6, replaces=m.dcdt)
    steps = [
        lambda: mesh(m, nfe=3, ncp=8, layers=5),
        lambda: mesh(m, "dae.collocation", wrt=m.z, nfe=1, ncp=10),
    ]
    for step in steps[::-1] if space_first else steps:
        step()
    for run in (simulate, solve):
        run(m)
        z = m.z.at(6)
        expected = oracles.mittag_leffler(-(math.pi**2) * 0.2**0.6, 0.6) * math.sin(math.pi * z)
        assert m.c[z, 0.2].value == pytest.approx(expected, abs=2e-6)
    assert m.total[z]() == pytest.approx(0.2**4 / 4)
    assert warnings_logged() == []


def test_a_derivative_in_space_with_a_value_at_each_end(warnings_logged):
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.z)
    m.D = CaputoDerivativeVar(m.c, 1.5)
    m.source = pyo.Constraint(m.z, rule=lambda m, z: m.D[z] == 1)
    m.c[0].fix(0)
    m.c[1].fix(2)
    solve(mesh(m))
    slope = 2 - 1 / math.gamma(2.5)
    assert interpolate(m.c)(0.4) == pytest.approx(0.4 * slope + 0.4**1.5 / math.gamma(2.5))
    assert (m.D.rate[0].value, warnings_logged()) == (pytest.approx(slope), [])
    with pytest.raises(SolveError, match=r"D\.rate\[0\]: the initial rate is missing.*use solve"):
        simulate(m)


@pytest.mark.slow
def test_periodic_in_space_and_starting_in_time(warnings_logged):
    m = pyo.ConcreteModel()
    m.t, m.angle = ContinuousSet(bounds=(0, 1)), PeriodicSet(2 * math.pi, 5)
    m.c = pyo.Var(m.t, m.angle)
    m.Dt, m.curve = CaputoDerivativeVar(m.c, 0.5), PeriodicFractionalDerivativeVar(m.c, 2)
    m.pde = pyo.Constraint(m.t, m.angle, rule=lambda m, t, a: m.Dt[t, a] == m.curve[t, a])
    for angle in m.angle:
        m.c[0, angle].fix(math.cos(angle))
    mesh(m, ncp=6)
    for run in (simulate, solve):
        run(m)
        assert m.c[1, 0].value == pytest.approx(relaxed(0.5, 1), abs=1e-9)
    assert [w for w in warnings_logged() if "highest harmonics" not in w] == []


def decay_rule(m, t):
    return m.D[t] == -m.x[t]


def start_rule(m):
    return m.x[0] == 1


def rest_rule(m):
    return m.D.rate[0] == 0


@pytest.mark.slow
def test_abstract_model_clone_and_pickle():
    a = pyo.AbstractModel()
    a.t = ContinuousSet(bounds=(0, 1))
    a.order = pyo.Param(mutable=True)
    a.x = pyo.Var(a.t)
    a.D = CaputoDerivativeVar(a.x, a.order)
    a.ode = pyo.Constraint(a.t, rule=decay_rule)
    a.start, a.rest = pyo.Constraint(rule=start_rule), pyo.Constraint(rule=rest_rule)
    waiting = a.create_instance({None: {"order": {None: 1.3}}})
    built = mesh(waiting.clone(), ncp=5)
    copies = [mesh(pickle.loads(pickle.dumps(waiting)), ncp=5), built.clone()]
    for order, m in zip((1.2, 1.7, 1.9), [*copies, pickle.loads(pickle.dumps(built))], strict=True):
        m.order = order
        solve(m)
        assert m.x[1].value == pytest.approx(relaxed(order, 1), abs=1e-8)
    assert (len(waiting.t), built.x[1].value) == (2, None)


def test_a_clone_sums_its_own_integral():
    original = mesh(script(0.8), ncp=6)
    m = original.clone()
    solve(m)
    assert (m.cost(), original.u[1].value) == (pytest.approx(AGRAWAL_COSTS[0.8]), None)


def test_it_can_be_declared_afterwards_and_on_a_derivative():
    m = mesh(relaxation(0.5))
    m.twice = CaputoDerivativeVar(m.D.var, 0.5)
    solve(m)
    assert interpolate(m.twice)(0.6) == pytest.approx(relaxed(0.5, 0.6), abs=1e-7)


def test_bounds_and_initialize():
    m = mesh(relaxation(0.5, bounds=lambda m, t: (-2, t), initialize=-0.5), ncp=2)
    assert [(v.bounds, v.value) for v in m.D.var.values()] == [((-2, t), -0.5) for t in m.t]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda m: (m.x, 2.5), r"order is 2\.5, past the limit of 2"),
        (lambda m: (m.x, 0), "order is 0"),
        (lambda m: (m.x, math.nan), "order is nan"),
        (lambda m: (m.x, -0.5), "fractional integral"),
        (lambda m: (m.x, m.wide), r"bounds \(0\.5, 1\.5\).*fit the two sides apart"),
        (lambda m: (m.x, m.loose), r"bounds \(None, None\)"),
        (lambda m: (m.cycle, 0.5), "'p' is not a ContinuousSet.*PeriodicFractional"),
        (lambda m: (m.wide, 0.5), "no time index.*ContinuousSet"),
        (lambda m: (m.field, 0.5), "any of t, z.*wrt="),
        (lambda m: (m.x, 0.5, {"duration": -1}), "duration is -1"),
        (lambda m: (m.x, 0.5, {"duration": 2}), "duration 2 differs from the duration 1 that 'D'"),
        (lambda m: (m.x, 0.5, {"formulation": "fast"}), "formulation is 'fast'"),
        (lambda m: (m.x, 0.5, {"time_scale": 2}), "no effect without replaces"),
        (lambda m: (m.x, 0.5, {"replaces": m.x}), "first-order DerivativeVar"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(arguments, words):
    m = relaxation(0.5)
    m.p, m.z = PeriodicSet(1, 3), ContinuousSet(bounds=(0, 1))
    m.cycle, m.field = pyo.Var(m.p), pyo.Var(m.t, m.z)
    m.wide, m.loose = pyo.Var(bounds=(0.5, 1.5)), pyo.Var(initialize=0.5)
    state, order, *keywords = arguments(m)
    before = list(m.component_map())
    with pytest.raises(ValueError, match=f"^bad: .*{words}"):
        m.bad = CaputoDerivativeVar(state, order, **dict(*keywords))
    assert list(m.component_map()) == before


def test_one_set_has_one_kind_of_derivative():
    m = relaxation(0.5)
    with pytest.raises(ValueError, match="one is periodic along 't'"):
        m.cyclic = PeriodicFractionalDerivativeVar(m.x, 0.5)


def test_no_plain_solver_takes_a_model_that_was_never_discretised():
    with pytest.raises(RuntimeError, match=r"D: .*'t' was never discretised.*fractional\.radau"):
        pyo.SolverFactory("pounce").solve(script(0.5))


def test_a_guess_that_ignores_the_initial_value_gives_no_huge_rates():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=lambda m, t: t)
    m.D = CaputoDerivativeVar(m.x, 0.9)
    m.x[0].fix(5)
    mesh(m)
    assert m.D[1].value == pytest.approx(1 / math.gamma(1.1) - 5 / math.gamma(0.1))
    assert max(abs(v.value or 0) for v in m.D.var.values()) < 1e4  # 1e9 for the step itself
