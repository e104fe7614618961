"""Conserved totals, whose level needs a condition."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_fractional as pf
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative
from pyomo_fractional import SolveError, diagnose, interpolate, solve
from pyomo_fractional.model._dynamic_model import DynamicModel
from pyomo_fractional.transformations.periodicity._totals import conserved_totals

import oracles
from problems import all_values, cycle, discretise

TAU = 2 * math.pi
MESH = {"nfe": 6, "ncp": 8}


def reaction_rate(t, a, b):
    return (1 + 0.5 * math.sin(t)) * a**2 - b


def dimer(units=(1, 1, 1), feed=0.0):
    """2 A <-> B, so A + 2 B is conserved. The units are those of A, B and the rate."""
    a, b, r = units
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.A, m.B = pyo.Var(m.t, initialize=0.3 * a), pyo.Var(m.t, initialize=0.3 * b)
    m.r = pyo.Var(m.t, initialize=0)
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.r[t] == r * reaction_rate(t, m.A[t] / a, m.B[t] / b)
    )
    m.a = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == a * (feed - 2 * m.r[t] / r))
    m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == b * m.r[t] / r)
    return m


def marched():
    def rates(t, y):
        return np.array([-2, 1]) * reaction_rate(t, *y)

    return solve_ivp(rates, (0, 4 * TAU), [1, 0], rtol=1e-11, atol=1e-13).y[0, -1]


A_AT_THE_START = marched()


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.tuples(*[st.integers(-9, 9).map(lambda power: 10.0**power)] * 3), st.sampled_from([31, MESH])
)
def test_a_total_in_any_units(solver, units, nodes):
    m = dimer(units)
    m.total = pyo.Constraint(expr=m.A[0] / units[0] + 2 * m.B[0] / units[1] == 1)
    solve(discretise(m, nodes), solver)
    assert m.A[0].value / units[0] == pytest.approx(A_AT_THE_START, rel=1e-7)
    assert diagnose(m).findings == []


@pytest.mark.parametrize("nodes", [31, 32, MESH])
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_plain_solver_takes_the_condition(solver, when, nodes):
    m = dimer()
    if when == "after":
        discretise(m, nodes)
    m.A[0].fix(A_AT_THE_START)
    if when == "before":
        discretise(m, nodes)
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    m.objective = pyo.Objective(expr=0)  # APPSI needs one.
    plain = {"writer_config": {"linear_presolve": False}} if solver == "ipopt_v2" else {}
    pyo.assert_optimal_termination(pf.get_solver(solver).solve(m, **plain))
    assert m.A[0].value + 2 * m.B[0].value == pytest.approx(1, rel=1e-7)
    assert diagnose(m).ok


@pytest.mark.slow
@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("level", [True, False])
@pytest.mark.parametrize("nodes", [9, {"nfe": 2, "ncp": 5}])
def test_a_total_that_grows_has_no_cycle(solver, level, check, nodes):
    m = dimer(feed=0.01)
    if level:
        m.A[0].fix(0.5)
    before = all_values(discretise(m, nodes))
    with pytest.raises(SolveError, match=r"total of (A \+ B|B \+ A).*no cycle.*drifting"):
        solve(m, solver, options={"max_iter": 100}, check=check)
    assert all_values(m) == before
    plain = pf.get_solver("pounce").solve(m, options={"max_iter": 100}, load_solutions=False)
    assert not pyo.check_optimal_termination(plain)


def tank(inflow):
    m = cycle(TAU)
    m.del_component(m.ode)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == inflow(m, t) + math.cos(t))
    return m


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [401, {"nfe": 30, "ncp": 6}])
def test_a_huge_level_cannot_hide_growth(nodes):
    with pytest.raises(SolveError, match="no cycle"):
        solve(discretise(tank(lambda m, t: 1e-3), nodes))


@pytest.mark.parametrize("nodes", [9, MESH])
def test_a_mean_that_rounding_would_excuse_is_a_fault(nodes):
    m = discretise(tank(lambda m, t: m.u[t]), nodes)
    m.u.fix(0)
    m.x[0].fix(0)
    solve(m)
    m.x[0].unfix()
    m.u.fix(0.01)
    for t in m.t:
        m.x[t].value += 1e12
        m.Dx[t].value += 0.01
    assert "its state is at 1.0e+12" in diagnose(m).findings[0].data["components"][0]


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [9, 401, MESH, {"nfe": 30, "ncp": 6}])
def test_a_level_far_above_its_swing_is_no_fault(nodes):
    m = discretise(cycle(TAU, forcing=lambda t: 1e8 + math.cos(t)), nodes)
    solve(m)
    assert m.x[0].value - 1e8 == pytest.approx((1 / (1 + 1j**0.6)).real, abs=1e-5)
    assert diagnose(m).ok


def test_no_condition_and_one_too_many():
    m = discretise(dimer(), 25)
    solve(m)
    assert [finding.kind for finding in diagnose(m).findings] == ["underdetermined"]
    m.A[0].fix()
    m.B[0].fix(7)
    with pytest.raises(SolveError, match="over-determined"):
        solve(m)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pounce", "highs"])
@pytest.mark.parametrize("formulation", ["dense", "compressed"])
def test_two_fractional_totals_on_a_periodic_set(name, formulation):
    m = pyo.ConcreteModel()
    m.t, m.tanks = pf.PeriodicSet(TAU, 65), pyo.RangeSet(4)
    m.h = pyo.Var(m.tanks, m.t)
    m.D = Derivative(m.h, 0.6, 9, formulation=formulation)
    partner = {1: 2, 2: 1, 3: 4, 4: 3}

    @m.Constraint(m.tanks, m.t)
    def balance(m, i, t):
        return m.D[i, t] == m.h[partner[i], t] - m.h[i, t] + (-1) ** i * math.cos(t)

    m.totals = pyo.Constraint([1, 3], rule=lambda m, i: m.h[i, 0] + m.h[i + 1, 0] == 2 * i)
    solve(m, name)
    wave = (np.exp(0.4j) / (2 + oracles.symbol(1, 0.6, 9))).real
    levels = [interpolate(m.h[i, :])(0.4) for i in m.tanks]
    assert levels == pytest.approx([1 - wave, 1 + wave, 3 - wave, 3 + wave], abs=1e-7)
    assert diagnose(m).ok


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pounce", "highs"])
@pytest.mark.parametrize("order", [0.6, 1.4])
@pytest.mark.parametrize("mesh", [MESH, {"nfe": 80, "ncp": 3, "tol": 1e-5}, MESH | {"breaks": 1}])
def test_a_fractional_total_on_a_mesh(name, order, mesh):
    m = pyo.ConcreteModel()
    m.t, m.sides = ContinuousSet(bounds=(0, TAU)), pyo.Set(initialize=[1, -1])
    m.h = pyo.Var(m.sides, m.t)
    m.D = Derivative(m.h, order)

    @m.Constraint(m.sides, m.t)
    def balance(m, i, t):
        return m.D[i, t] == m.h[-i, t] - m.h[i, t] + i * math.cos(t)

    m.total = pyo.Constraint(expr=m.h[1, 0] + m.h[-1, 0] == 6)
    solve(discretise(m, mesh), name)
    wave = (np.exp(0.4j) / (2 + 1j**order)).real
    assert interpolate(m.h[1, :])(0.4) == pytest.approx(3 + wave, abs=1e-5)
    assert diagnose(m).ok


@pytest.mark.parametrize("nodes", [23, 24, MESH])
def test_a_tank_whose_flow_is_given_afterwards(nodes):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 24))
    m.level, m.flow = pyo.Var(m.t), pyo.Var(m.t)
    m.rise = DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.flow[t])
    discretise(m, nodes).level[0].fix(2)
    for t in m.t:
        m.flow[t].fix(math.sin(TAU * t / 24))
    solve(m)
    assert interpolate(m.level).mean == pytest.approx(2 + 24 / TAU)
    assert diagnose(m).findings == []
    # With the flow free again, the slack must give an optimiser nothing.
    m.flow.unfix()
    m.inflow = pf.PeriodicMean(m.t, rule=lambda m, t: (m.flow[t] - 1) ** 2)
    m.objective = pyo.Objective(expr=m.inflow)
    solve(m)
    assert m.inflow() == pytest.approx(1)


def test_a_slow_leak_is_no_total():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == math.sin(t) - 1e-14 * m.x[t])
    m.x[0].fix(2)
    with pytest.raises(SolveError, match="over-determined"):
        solve(discretise(m, 5))


@pytest.mark.parametrize(("caught", "totals"), [(1, 1), (0.5, 0)])
def test_an_overflow_that_is_shut_for_now_keeps_the_total_only_if_it_is_caught(caught, totals):
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(TAU, 5)
    m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)
    m.Da, m.Db = (Derivative(state, 1) for state in (m.a, m.b))

    def overflow(t):
        return MaxExpression((m.a[t] - 5, 0))

    m.upper = pyo.Constraint(m.t, rule=lambda m, t: m.Da[t] == m.b[t] - overflow(t))
    m.lower = pyo.Constraint(m.t, rule=lambda m, t: m.Db[t] == caught * overflow(t) - m.b[t])
    system = DynamicModel(m).one_system()
    assert len(conserved_totals(system.definitions, system.constraints)) == totals


def test_an_insulated_rod_keeps_its_heat():
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, TAU)), ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.z, m.t, initialize=0)
    m.dz, m.dzz = DerivativeVar(m.c, wrt=m.z), DerivativeVar(m.c, wrt=(m.z, m.z))
    m.dt = DerivativeVar(m.c, wrt=m.t)

    @m.Constraint(m.z, m.t)
    def pde(m, z, t):
        source = math.cos(math.pi * z) * math.cos(t)
        return m.dt[z, t] == m.dzz[z, t] + source if 0 < z < 1 else pyo.Constraint.Skip

    m.right = pyo.Constraint(m.t, rule=lambda m, t: m.dz[1, t] == 0)
    discretise(m, 5, wrt=m.t)
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.z, nfe=1, ncp=10)
    slopes = np.polynomial.polynomial.polyfit(list(m.z), np.eye(len(m.z)), len(m.z) - 1)[1]
    m.left = pyo.Constraint(
        m.t, rule=lambda m, t: sum(s * m.c[z, t] for s, z in zip(slopes, m.z, strict=True)) == 0
    )
    wave = (1 / (1j + math.pi**2)).real
    m.c[0, 0].fix(3 + wave)
    solve(m)
    assert m.c[1, 0].value == pytest.approx(3 - wave, abs=1e-4)


def test_an_optimisation_keeps_its_total_without_a_warning(solver, warnings_logged):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.A, m.B, m.u = (pyo.Var(m.t, initialize=0) for _ in range(3))
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.a = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == m.B[t] - m.A[t] + m.u[t])
    m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.A[t] - m.B[t] - m.u[t])
    m.cost = pf.PeriodicMean(m.t, rule=lambda m, t: (m.u[t] - math.cos(t)) ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    m.A[0].fix(2)
    solve(discretise(m, 7), solver)
    assert interpolate(m.A).mean == pytest.approx(2 - (1 / (2 + 1j)).real)
    assert warnings_logged() == []
