import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port
from pyomo.util.check_units import assert_units_consistent, assert_units_equivalent

from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative
from pyomo_fractional import PeriodicMean, PeriodicSet, SolveError, diagnose, interpolate, solve

import oracles
from problems import TRACKING_COSTS, all_values, dae_tracking, discretise

FOURIER = pyo.TransformationFactory("fractional.fourier")
TAU = 2 * math.pi


def forcing(m, t):
    return math.cos(t)


def lag_rule(m, t):
    return m.dxdt[t] == -m.x[t] + m.u[t] + forcing(m, t)


def lag(rule=lag_rule, order=0.6, **options):
    """D x = -x + u + cos t over one period."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    m.dxdt = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=rule)
    if order:
        m.D = Derivative(m.x, order, 9, replaces=m.dxdt, **options)
    return m


def assert_solves_lag(m, level=0.0, factor=1.0, order=0.6):
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    expected = level + (np.exp(0.4j) / (1 + factor * oracles.symbol(1, order, 9))).real
    assert interpolate(m.x)(0.4) == pytest.approx(expected, abs=1e-8)
    assert m.x[TAU].value == pytest.approx(m.x[0].value, abs=1e-8)


@pytest.mark.parametrize("start", [0, -1.3])
@pytest.mark.parametrize(("order", "memory"), TRACKING_COSTS)
def test_two_lines_give_the_reference_costs(solver, order, memory, start):
    m = dae_tracking(start)
    if order != 1:
        m.a = Derivative(m.x1, order=order, memory=memory, replaces=m.Dx1)
        m.b = Derivative(m.x2, order=order, memory=memory, replaces=m.Dx2)
    discretise(m, 17)
    assert oracles.freedom_and_deficiency(m) == (17, 0)
    solve(m, solver)
    assert m.objective() == pytest.approx(TRACKING_COSTS[order, memory], rel=1e-9)
    assert interpolate(m.x1)(m.t.at(3)) == pytest.approx(m.x1[m.t.at(3)].value)


def test_create_using_leaves_the_original_alone():
    m = lag()
    m.mean = PeriodicMean(m.t, rule=m.x)
    before = oracles.printed(m)
    copy = FOURIER.create_using(m, nodes=9, wrt=m.t)
    assert oracles.printed(m) == before
    copy.u.fix(2)
    for model in (copy.clone(), copy):
        assert_solves_lag(model, 2)
        assert model.mean() == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("skip", [None, 0, TAU])
@pytest.mark.parametrize("own_tie", [None, "before", "after"])
@pytest.mark.parametrize("fix", ["before", "after"])
def test_is_well_posed_whatever_the_habit(skip, own_tie, fix, warnings_logged):
    m = lag(lambda m, t: pyo.Constraint.Skip if t == skip else lag_rule(m, t))
    if own_tie == "before":
        m.periodic = pyo.Constraint(expr=2 * m.x[0] == 2 * m.x[TAU])
    if fix == "before":
        m.u.fix(3)
    discretise(m, 8)
    if fix == "after":
        m.u.fix(3)
    if own_tie == "after":
        m.periodic = pyo.Constraint(expr=m.x[0] == m.x[TAU])
        solve(m)
    assert_solves_lag(m, 3)
    assert warnings_logged() == []


def test_periodicity_written_in_the_rule_and_unfixing_again():
    m = lag(lambda m, t: m.x[0] == m.x[TAU] if t == 0 else lag_rule(m, t))
    m.unused = pyo.Var(m.t)
    discretise(m, 7).u.fix(1)
    assert_solves_lag(m, 1)
    m.u.unfix()
    assert oracles.freedom_and_deficiency(m) == (7, 0)


def test_solve_closes_what_came_after_the_transformation():
    m = discretise(lag(), 7)
    m.ode[0].deactivate()
    m.w = pyo.Var(m.t)
    m.source = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == 2)
    m.listed = pyo.ConstraintList()
    for t in m.t:
        m.listed.add(m.u[t] == m.w[t])
    m.late = Derivative(m.x, 0.3)
    solve(m)
    assert_solves_lag(m, 2)
    assert m.late[TAU].value == pytest.approx(m.late[0].value)


@pytest.mark.parametrize("arcs", ["before", "after"])
def test_blocks_ports_arcs_and_references(arcs):
    m = lag()

    @m.Block(m.t)
    def feed(b, t):
        b.flow = pyo.Var()
        b.law = pyo.Constraint(expr=b.flow**3 == 8)

    m.flow = pyo.Reference(m.feed[:].flow)
    m.outlet, m.inlet = Port(initialize={"f": m.flow}), Port(initialize={"f": m.u})
    m.arc = Arc(source=m.outlet, destination=m.inlet)
    expand = pyo.TransformationFactory("network.expand_arcs").apply_to
    steps = [lambda: expand(m), lambda: discretise(m, 6)]
    for step in steps if arcs == "before" else steps[::-1]:
        step()
    assert_solves_lag(m, 2)


def test_time_scale():
    m = discretise(lag(time_scale=4), 7)
    m.u.fix(0)
    assert_solves_lag(m, factor=4**-0.4)


def test_ordinary_derivatives_of_any_order():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(1, 4))
    m.x = pyo.Var(m.t)
    m.first = DerivativeVar(m.x)
    m.third = DerivativeVar(m.x, wrt=(m.t, m.t, m.t))
    m.second = DerivativeVar(m.first)
    m.shape = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == float(oracles.wave(t, 3)))
    m.area = Integral(m.t, rule=lambda m, t: m.x[t] ** 2)
    m.y = pyo.Var()
    m.uses_area = pyo.Constraint(expr=m.y == m.area)
    solve(discretise(m, 9))
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    assert len(m.first_disc_eq) == 9
    for order, slope in enumerate([m.first, m.second, m.third], start=1):
        assert interpolate(slope)(0.2) == pytest.approx(oracles.wave(0.2, 3, order), abs=1e-7)
    assert m.y.value == pytest.approx(3 * 1.545)


def diffusion(time):
    """D^0.7 u = u_zz, with u = cos t at z = 0 and no flux at z = 1."""
    m = pyo.ConcreteModel()
    m.t, m.z = time, ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.z, m.t)
    m.D = Derivative(m.u, 0.7, wrt=m.t)
    m.uz = DerivativeVar(m.u, wrt=m.z)
    m.uzz = DerivativeVar(m.u, wrt=(m.z, m.z))
    m.pde = pyo.Constraint(
        m.z,
        m.t,
        rule=lambda m, z, t: m.D[z, t] == m.uzz[z, t] if 0 < z < 1 else pyo.Constraint.Skip,
    )
    m.heating = pyo.Constraint(m.t, rule=lambda m, t: m.u[0, t] == math.cos(t))
    m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.uz[1, t] == 0)
    return m


def exact_diffusion(z, t):
    root = 1j**0.35
    return np.exp(1j * t) * np.cosh(root * (1 - z)) / np.cosh(root)


@pytest.mark.slow
@pytest.mark.parametrize("time_first", [True, False])
@pytest.mark.parametrize(
    ("scheme", "options", "error"),
    [("dae.collocation", {"nfe": 1, "ncp": 8}, 1e-5), ("dae.finite_difference", {"nfe": 40}, 0.05)],
)
def test_diffusion_with_a_scheme_in_space(scheme, options, error, time_first):
    m = diffusion(ContinuousSet(bounds=(0, TAU)))
    m.mixed = DerivativeVar(m.u, wrt=(m.t, m.z))
    m.power = PeriodicMean(m.z, m.t, wrt=m.t, rule=lambda m, z, t: m.u[z, t] ** 2)
    if scheme == "dae.finite_difference":
        # Backward second differences start at the third point, so the equation moves one on.
        m.del_component(m.pde)
        m.pde = pyo.Constraint(m.z, m.t, rule=_shifted_pde)
    steps = [
        lambda: discretise(m, 5),
        lambda: pyo.TransformationFactory(scheme).apply_to(m, wrt=m.z, **options),
    ]
    for step in steps if time_first else steps[::-1]:
        step()
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    pyo.SolverFactory("pounce").solve(m)
    z = m.z.at(len(m.z) // 2)
    assert interpolate(m.u[z, :])(1) == pytest.approx(exact_diffusion(z, 1).real, abs=error)
    slope = 1j * (exact_diffusion(z + 1e-6, 1) - exact_diffusion(z - 1e-6, 1)) / 2e-6
    assert interpolate(m.mixed[z, :])(1) == pytest.approx(slope.real, abs=error)
    assert m.power[z]() == pytest.approx(abs(exact_diffusion(z, 0)) ** 2 / 2, abs=error)
    assert diagnose(m).ok


def _shifted_pde(m, z, t):
    if m.z.ord(z) < 3:
        return pyo.Constraint.Skip
    return m.D[m.z.prev(z), t] == m.uzz[z, t]


def test_a_periodic_set_beside_a_continuous_space():
    m = diffusion(PeriodicSet(TAU, 5))
    with pytest.raises(SolveError, match="D: the ContinuousSet 'z' was never discretised"):
        solve(m)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=1, ncp=8)
    solve(m)
    assert interpolate(m.u[1, :])(1) == pytest.approx(exact_diffusion(1, 1).real, abs=1e-5)


def test_two_fourier_sets_on_one_variable():
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, TAU)), ContinuousSet(bounds=(0, TAU))
    m.u = pyo.Var(m.t, m.z)
    m.ut, m.uzz = DerivativeVar(m.u, wrt=m.t), DerivativeVar(m.u, wrt=(m.z, m.z))
    m.pde = pyo.Constraint(
        m.t, m.z, rule=lambda m, t, z: m.ut[t, z] == m.uzz[t, z] - m.u[t, z] + math.cos(t + z)
    )
    discretise(discretise(m, 5, wrt=m.t), 3, wrt=m.z)
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    solve(m)
    assert m.u[TAU, TAU].value == pytest.approx((1 / (2 + 1j)).real)


def test_units_and_scaling_factors():
    units = pyo.units
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 120))
    m.x = pyo.Var(m.t, units=units.m, initialize=lambda m, t: float(oracles.wave(t, 120)))
    m.v = DerivativeVar(m.x, units=units.m / units.s)
    m.a = DerivativeVar(m.x, wrt=(m.t, m.t), units=units.m / units.s**2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] == -m.x[t] / units.s)
    m.D = Derivative(m.x, 0.8, 2 * units.min, replaces=m.v, time_scale=0.5 * units.min)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for t in m.t:
        m.scaling_factor[m.x[t]], m.scaling_factor[m.ode[t]] = 10, 0.1
    assert_units_consistent(discretise(m, 5))
    assert_units_equivalent(m.D[0], units.m / units.s**0.8)
    assert m.v[24].value == pytest.approx(30**-0.2 * oracles.wave(24, 120, 0.8, 120))
    assert (m.scaling_factor[m.x[24]], m.scaling_factor[m.ode[48]]) == (10, 0.1)


@pytest.mark.parametrize("unknown", [False, True])
def test_units_on_a_periodic_set(unknown):
    units = pyo.units
    m = pyo.ConcreteModel()
    m.period = pyo.Var(initialize=3, bounds=(2, 4), units=units.hour)
    m.t = PeriodicSet(m.period if unknown else 3 * units.hour, 5)
    m.x = pyo.Var(
        m.t,
        units=units.K,
        initialize=dict(zip(m.t, oracles.wave(np.arange(5) * 0.6, 3).tolist(), strict=True)),
    )
    m.D = Derivative(m.x, 0.5, 90 * units.min)
    assert_units_consistent(m)
    assert_units_equivalent(m.D[0], units.K / units.hour**0.5)
    assert m.D[0].value == pytest.approx(oracles.wave(0, 3, 0.5, 1.5))
    assert oracles.worst_residual(m.D) < 1e-9
    with pytest.raises(ValueError, match="bad: memory is in kg"):
        m.bad = Derivative(m.x, 0.5, 2 * units.kg)


@pytest.mark.parametrize("name", ["pounce", "highs", "appsi_highs"])
def test_no_solver_takes_an_undiscretised_derivative(name):
    m = lag()
    m.objective = pyo.Objective(expr=m.x[0])
    with pytest.raises(RuntimeError, match="D: the ContinuousSet 't' was never discretised"):
        pyo.SolverFactory(name).solve(m)


def test_solve_refuses_an_ordinary_derivative_that_came_after_the_transformation():
    m = lag()
    pyo.TransformationFactory("fractional.fourier").apply_to(m, nodes=5)
    m.z = ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.z)
    m.dydz = DerivativeVar(m.y)
    with pytest.raises(SolveError, match="dydz was never discretised"):
        solve(m)


def _with_points(*points):
    def change(m):
        m.t.update(points)

    return change


def _with_param(m):
    m.price = pyo.Param(m.t, initialize={0: 1, TAU: 1})
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= m.price[t])


def _with_lookup(m):
    m.stage = pyo.Block(m.t, rule=lambda b, t: b.add_component("y", pyo.Var()))
    m.data = pyo.Constraint(m.t, rule=lambda m, t: m.stage[t].y == {0: 1, TAU: 1}[t])


@pytest.mark.parametrize(
    ("change", "name", "options", "error", "words"),
    [
        (None, "fractional.fourier", {}, ValueError, "needs the number of nodes"),
        (None, "fractional.fourier", {"nodes": 2.5}, ValueError, "nodes is 2.5"),
        (None, "fractional.fourier", {"nodes": 5, "nfe": 3}, ValueError, "nfe"),
        (None, "fractional.fourier", {"nodes": 5, "wrt": "t"}, TypeError, "Pass a ContinuousSet"),
        (None, "fractional.fourier", {"nodes": 99_999}, ValueError, "D: .*limit"),
        (None, "dae.collocation", {}, ValueError, "'D' needs a period"),
        (None, "dae.finite_difference", {"nfe": 1}, ValueError, "'D' needs a period"),
        (lambda m: discretise(m, 5), "fractional.fourier", {"nodes": 5}, ValueError, "already"),
        (lambda m: discretise(m, 5), "dae.collocation", {}, ValueError, "already"),
        (_with_points(TAU / 4), "fractional.fourier", {"nodes": 9}, ValueError, "8, 12, 16"),
        (_with_points(1.0), "fractional.fourier", {"nodes": 9}, ValueError, "No node count"),
        (_with_param, "fractional.fourier", {"nodes": 5}, ValueError, "'price' has no value"),
        (_with_lookup, "fractional.fourier", {"nodes": 5}, ValueError, "data: .*index 1.25"),
    ],
)
def test_refusals_leave_the_model_as_it_was(change, name, options, error, words):
    m = lag()
    if change:
        change(m)
    before = oracles.printed(m)
    with pytest.raises(error, match=words):
        pyo.TransformationFactory(name).apply_to(m, **options)
    assert oracles.printed(m) == before


def test_can_be_transformed_after_a_failed_attempt():
    m = lag()
    _with_lookup(m)
    with pytest.raises(ValueError, match="no data"):
        discretise(m, 5)
    m.del_component(m.data)
    discretise(m, 7).u.fix(0)
    assert len(m.stage) == 8
    assert_solves_lag(m)


def test_a_derivative_cannot_join_a_set_that_dae_discretised():
    m = lag(order=None)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    with pytest.raises(ValueError, match="D: 't' was discretised by BACKWARD"):
        m.D = Derivative(m.x, 0.5)


@pytest.mark.parametrize("how", ["fixed", "constraint", "rule"])
def test_solve_names_an_initial_condition(how):
    m = lag(lambda m, t: m.x[0] == 1 if how == "rule" and t == 0 else lag_rule(m, t))
    if how == "fixed":
        m.x[0].fix(1)
    if how == "constraint":
        m.initial = pyo.Constraint(expr=m.x[0] == 1)
    discretise(m, 5).u.fix(0)
    before = all_values(m)
    name = {"fixed": r"fixed x\[0\]", "constraint": "constraint initial", "rule": r"ode\[0\]"}[how]
    with pytest.raises(SolveError, match=f"over-determined by .*{name}"):
        solve(m)
    assert all_values(m) == before


def test_an_initial_condition_with_room_for_it_is_solved_with_a_warning(warnings_logged):
    m = lag()
    m.x[0].fix(1)
    m.effort = PeriodicMean(m.t, rule=lambda m, t: m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.effort)
    solve(discretise(m, 5))
    assert m.x[TAU].value == pytest.approx(1)
    assert warnings_logged()[0].startswith("x[0]: still fixed")


def test_fixing_an_input_throughout_is_announced_where_it_could_be_a_control(warnings_logged):
    m = lag()
    m.u.fix(0)
    m.objective = pyo.Objective(expr=m.x[0])
    assert all(u.fixed for u in discretise(m, 5).u.values())
    assert warnings_logged()[0].startswith("u: fixed at every point")


def test_an_input_with_two_different_ends():
    m = discretise(lag(), 5)
    for t in m.t:
        m.u[t].fix(t)
    with pytest.raises(SolveError, match=r"u\[0\] is fixed to 0 and u\[6.28.*to 6.28"):
        solve(m)
    assert oracles.freedom_and_deficiency(m)[0] == -1


def test_warnings_for_data_that_jump_and_for_a_state_fixed_too_early(warnings_logged):
    m = lag(lambda m, t: m.dxdt[t] == -m.x[t] + t)
    m.x.fix(0)
    discretise(m, 5)
    fixed, jump = warnings_logged()
    assert fixed.startswith("x: fixed at the points that 't' had, but free at the new nodes")
    assert jump.startswith("ode: the equation at the end of 't' differs")


def test_solving_a_block_alone_has_its_ties_or_is_refused():
    m = pyo.ConcreteModel()
    m.plant = lag(lambda m, t: pyo.Constraint.Skip if t == 0 else lag_rule(m, t))
    plant = m.plant
    plant.unit = pyo.Block()
    plant.unit.y = pyo.Var(plant.t)
    plant.unit.size = pyo.Constraint(expr=plant.unit.y[TAU] == 1)
    discretise(m, 5)
    plant.u.fix(0)
    with pytest.raises(SolveError, match=r"plant\.unit\.size uses the end point"):
        solve(plant.unit)
    plant.unit.deactivate()
    plant.unit.y.fix(1)
    assert_solves_lag(plant)
