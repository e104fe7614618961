"""What the new nodes get from a model that was written for a few points."""

import cmath
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction

import pyomo_fractional as pf
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative
from pyomo_fractional import diagnose, interpolate, solve

import oracles
from problems import discretise, first_finding

TAU = 2 * math.pi


def lag(points=(0, TAU)):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.x, m.u = (pyo.Var(m.t, initialize=0, bounds=(-9, 9)) for _ in range(2))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t] + m.u[t])
    return m


def assert_refused(m, words, nodes=9):
    before = oracles.printed(m)
    with pytest.raises(ValueError, match=words):
        discretise(m, nodes)
    assert oracles.printed(m) == before


@pytest.mark.parametrize("reformulation", ["gdp.bigm", "gdp.hull"])
def test_disjuncts_hold_at_every_node(reformulation):
    m = lag()
    m.low, m.high = Disjunct(), Disjunct()
    m.low.inner = pyo.Block()
    m.low.inner.limit = pyo.Constraint(m.t, rule=lambda b, t: m.u[t] <= 1)
    m.high.level = pyo.Var(m.t, bounds=(0, 5))
    m.high.level.setub(2)
    m.high.limit = pyo.Constraint(m.t, rule=lambda b, t: m.u[t] == b.level[t])
    m.choice = Disjunction(expr=[m.low, m.high])
    m.gain = pf.PeriodicMean(m.t, rule=m.x)
    m.objective = pyo.Objective(expr=-m.gain)
    pyo.TransformationFactory(reformulation).apply_to(discretise(m, 5))
    solve(m)
    assert [u.value for u in m.u.values()] == pytest.approx([2] * 6)


def test_a_derivative_of_a_disjuncts_variable_holds_whichever_is_chosen():
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(TAU, 3)
    m.on = Disjunct()
    m.on.x = pyo.Var(m.t)
    m.D = Derivative(m.on.x, 0.5)
    assert list(m.on.component_data_objects(pyo.Constraint)) == []


def test_a_block_that_is_switched_on_later():
    m = lag()
    m.extra = pyo.Block()
    extra = m.extra
    extra.y = pyo.Var(m.t)
    extra.dy = DerivativeVar(extra.y)
    extra.ode = pyo.Constraint(m.t, rule=lambda b, t: b.dy[t] == math.cos(t) - b.y[t])
    extra.memory = Derivative(extra.y, 0.5, replaces=extra.dy)
    extra.deactivate()
    discretise(m, 5).u.fix(1)
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    solve(m)
    assert diagnose(m).findings == []
    extra.activate()
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    pf.get_solver("pounce").solve(m)
    assert extra.y[TAU].value == pytest.approx((1 / (1 + 1j**0.5)).real)


def test_what_was_off_at_every_point_stays_off():
    m = lag()
    m.one, m.whole = (pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 5) for _ in range(2))
    m.stage = pyo.Block(
        m.t, rule=lambda b, t: b.add_component("c", pyo.Constraint(expr=m.u[t] == 5))
    )
    m.whole.deactivate()
    for t in m.t:
        m.one[t].deactivate()
        m.stage[t].deactivate()
    assert oracles.freedom_and_deficiency(discretise(m, 5)) == (5, 0)
    m.whole.activate()
    assert oracles.freedom_and_deficiency(m) == (0, 0)


def test_rules_that_look_at_their_neighbours_are_built_again():
    m = lag([0, 2, 4])
    m.step = pyo.Expression(m.t, rule=lambda m, t: m.t.next(t) - t if t < 4 else 0)
    m.ramp = pyo.Constraint(
        m.t, rule=lambda m, t: (-1, m.u[t] - m.u[m.t.prev(t)], 1) if t else pyo.Constraint.Skip
    )
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: m.u[t] <= 3 if m.t.ord(t) == 2 else pyo.Constraint.Skip
    )
    m.edited = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= len(m.t))
    m.edited[2] = m.x[2] <= 0.5
    discretise(m, 8)
    assert [step() for step in m.step.values()] == [0.5] * 8 + [0]
    for t, ramp in m.ramp.items():
        assert {u.index() for u in identify_variables(ramp.body)} == {t, t - 0.5}
    assert list(m.second) == [0.5]
    assert (m.edited[0].ub, m.edited[2].ub) == (9, 0.5)


def test_what_cannot_be_built_again_is_refused():
    m = lag()

    @m.Block(m.t)
    def stage(b, t):
        if t:
            b.ramp = pyo.Constraint(expr=m.u[t] - m.u[m.t.prev(t)] <= 1)

    assert_refused(m, r"stage\.ramp: it joins neighbouring points")
    m = lag([0, 1, 2, 3])
    m.filled = pyo.Constraint(m.t)
    for t in m.t:
        m.filled[t] = m.u[t] <= 1
    assert_refused(m, "filled: .*no rule")


def test_a_set_that_is_derived_from_time():
    m = lag()
    m.later = pyo.Constraint(m.t - [0], rule=lambda m, t: m.u[t] - m.u[m.t.prev(t)] == math.sin(t))
    discretise(m, 5).u[0].fix(0)
    m.later[TAU].deactivate()
    solve(m)
    steps = np.diff([u.value for u in m.u.values()])
    assert steps[:4] == pytest.approx(np.sin(list(m.t)[1:5]), abs=1e-8)
    assert {u.index() for u in identify_variables(m.later[TAU].body)} == {TAU, m.t.prev(TAU)}


def test_what_a_loop_filled_in_is_refused():
    m = lag()
    m.stage = pyo.Block(m.t)
    for t in m.t:
        m.stage[t].limit = pyo.Constraint(expr=m.u[t] <= 1)
    assert_refused(m, r"stage\.limit: its Block was filled in")
    m = lag()
    m.part = pyo.Block([1, 2])
    for cap in m.part:
        m.part[cap].limit = pyo.Constraint(m.t, rule=lambda b, t: m.x[t] <= cap)  # noqa: B023
    assert_refused(m, r"part\[1\]\.limit: its members differ")


def test_params_that_were_set_afterwards():
    m = lag()
    m.stage = pyo.Block(
        m.t, rule=lambda b, t: b.add_component("p", pyo.Param(initialize=t, mutable=True))
    )
    m.cell = pyo.Block(
        m.t, rule=lambda b, t: b.add_component("p", pyo.Param(initialize=0, mutable=True))
    )
    for t in m.t:
        m.cell[t].p = 3
    new = discretise(m, 4).t.at(2)
    assert (m.stage[new].p.value, m.cell[new].p.value) == (new, 3)
    m = lag()
    m.p = pyo.Param(m.t, initialize=1, default=0, mutable=True)
    m.p.store_values(3)
    assert_refused(m, "'p' has a value at every point")


def test_a_rule_that_sums_over_the_old_points_is_refused():
    m = lag([0, 1, 2, 3])
    data = {0: 1, 1: 2, 2: 3, 3: 1}
    m.fit = pyo.Expression(rule=lambda m: sum((m.x[t] - data[t]) ** 2 for t in m.t))
    m.objective = pyo.Objective(rule=lambda m: sum(m.u[t] ** 2 for t in m.t))
    assert_refused(m, "objective: it sums over the points")
    m.objective.set_value(m.fit)
    assert len(discretise(m, 9).t) == 10


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize("default", [0, lambda m, t, part: 0])
def test_a_default_does_not_pad_a_table(default, mutable):
    m = lag([0, 1, 2, 3])
    table = {(t, "a"): 2 for t in m.t}
    m.feed = pyo.Param(m.t, ["a", "b"], initialize=table, default=default, mutable=mutable)
    assert_refused(m, "'feed' has a value at every point")


def test_defaults_that_are_meant_and_one_that_is_not():
    m = lag([0, 1, 2, 3])
    table = dict.fromkeys(m.t, 2)
    m.same = pyo.Param(m.t, initialize=table, default=2)
    m.held = pyo.Param(m.t, initialize=table, default=lambda m, t: m.held[m.t.prev(t)])
    m.pulse = pyo.Param(m.t, initialize={1: 5}, default=0)
    assert_refused(m, "'pulse' has a value at 1, but its default")
    m.del_component(m.pulse)
    discretise(m, 9)
    assert {(m.same[t], m.held[t]) for t in m.t} == {(2, 2)}


def test_bounds_and_domains_carry_over_unless_a_rule_gave_them(warnings_logged):
    m = lag()
    m.cap = pyo.Param(initialize=4, mutable=True)
    m.ruled = pyo.Var(m.t, bounds=lambda m, t: (0, 0) if t in (0, TAU) else (0, 1))
    m.on = pyo.Var(m.t, ["a", "b"])
    m.stage = pyo.Block(m.t, rule=lambda b, t: b.add_component("y", pyo.Var()))
    m.u.setub(m.cap)
    m.u.setlb(None)
    m.x[0].setlb(1)
    for t in m.t:
        m.on[t, "a"].domain = pyo.Binary
        m.stage[t].y.setlb(3)
    new = discretise(m, 4).t.at(2)
    m.cap.set_value(5)
    assert (m.u[new].bounds, m.x[new].lb, m.ruled[new].ub) == ((None, 5), -9, 1)
    assert (m.on[new, "a"].domain, m.on[new, "b"].domain) == (pyo.Binary, pyo.Reals)
    assert (m.stage[new].y.lb, warnings_logged()) == (3, [])


def test_bounds_that_vary_cannot_carry_over():
    def limited(m):
        for t in m.t:
            m.u[t].setub(1 + t)
        return m

    assert_refused(limited(lag([0, 1, 2, 3])), "u: its upper bound was set point by point")
    assert_refused(limited(lag()), "u: its upper bound was set point by point")


@pytest.mark.parametrize("order", [1, 2])
def test_rates_in_two_units_of_time(order):
    units = pyo.units
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 60))
    m.x, m.y = (pyo.Var(m.t, units=units.m) for _ in range(2))
    m.dx = DerivativeVar(m.x, units=units.m / units.s)
    m.dy = DerivativeVar(m.y, wrt=(m.t,) * order, units=units.m / units.minute**order)
    assert_refused(m, "dx is per s, but dy is per min")


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_a_second_derivative_over_several_elements_is_reported(scheme):
    m = diffusion(lambda z: 0 < z < 1, scheme)
    for variable in m.component_data_objects(pyo.Var):
        variable.set_value(0)
    m.left.deactivate()
    assert first_finding(m) == ("underdetermined", "slope", ["dzz"])


def test_the_remedy_for_a_second_derivative_works():
    m = diffusion(lambda z: 0 < z < 1 and z != 0.5, "LAGRANGE-RADAU")
    points = [z for z in m.z if z >= 0.5]
    from_the_right = np.polynomial.polynomial.polyfit(np.array(points) - 0.5, np.eye(6), 5)[1]

    @m.Constraint(m.t)
    def smooth(m, t):
        return m.dz[0.5, t] == sum(
            s * m.c[z, t] for s, z in zip(from_the_right, points, strict=True)
        )

    solve(m)
    assert interpolate(m.c[1, :])(0) == pytest.approx((1 / cmath.cosh(1j**0.25)).real, rel=1e-4)
    assert diagnose(m).ok


def diffusion(holds_at, scheme):
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, TAU)), ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.z, m.t, initialize=0)
    m.dz, m.dzz = DerivativeVar(m.c, wrt=m.z), DerivativeVar(m.c, wrt=(m.z, m.z))
    m.D = Derivative(m.c, 0.5, wrt=m.t)

    @m.Constraint(m.z, m.t)
    def pde(m, z, t):
        return m.D[z, t] == m.dzz[z, t] if holds_at(z) else pyo.Constraint.Skip

    m.left = pyo.Constraint(m.t, rule=lambda m, t: m.c[0, t] == math.cos(t))
    m.right = pyo.Constraint(m.t, rule=lambda m, t: m.dz[1, t] == 0)
    discretise(m, 5)
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.z, nfe=2, ncp=5, scheme=scheme)
    return m
