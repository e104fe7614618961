"""States that gain something in each period."""

import math
import operator
import pickle

import mpmath
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.util.check_units import assert_units_consistent

import pyomo_fractional as pf
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative
from pyomo_fractional import SolveError, diagnose, interpolate, solve

import oracles
from problems import discretise, first_finding, kinds

TAU = 2 * math.pi
MESH = {"nfe": 4, "ncp": 10}


def ramp_derivative(order, memory):
    """The definition, for f(t) = t."""
    if order >= 1:
        return float(order == 1)
    gap = 1 - order
    integral = mpmath.quad(lambda r: 1 / gap, [0, memory**gap])  # with r = s^gap
    return float(integral * mpmath.rgamma(gap))


def given_state(nodes, order, memory, drift=5.0, period=3.0, **options):
    m = pyo.ConcreteModel()
    m.arguments = pyo.Block()
    for name, own in {"order": order, "memory": memory, "drift": drift, "period": period}.items():
        if hasattr(own, "ctype"):
            m.arguments.add_component(name, own)
    m.t = pf.PeriodicSet(period, nodes)
    times = 3.0 * np.arange(nodes) / nodes
    m.x = pyo.Var(m.t)
    for t, level in zip(m.t, oracles.wave(times, 3) + 5 * times / 3, strict=True):
        m.x[t].fix(level)
    m.D = Derivative(m.x, order, memory, drift=drift, **options)
    return m


def assert_derivative(m, order, memory):
    expected = oracles.wave(0.4, 3, order, memory) + 5 / 3 * ramp_derivative(order, memory)
    assert interpolate(m.D)(0.4) == pytest.approx(expected, abs=1e-8)


@given(
    order=st.sampled_from([0.1, 0.6, 1, 1.4, 2]),
    memory=st.floats(0.5, 40),
    nodes=st.integers(5, 12),
)
def test_the_equalities_hold_the_definition(order, memory, nodes):
    m = given_state(nodes, order, memory)
    assert_derivative(m, order, memory)
    assert oracles.worst_residual(m) < 1e-10
    series = interpolate(m.x)
    assert series(7.3) == pytest.approx(oracles.wave(7.3, 3) + 5 * 7.3 / 3)
    assert (series.drift, series.mean) == pytest.approx((5, 3.5))
    assert series.derivative(order, memory)(0.4) == pytest.approx(interpolate(m.D)(0.4))


def param(number):
    return pyo.Param(initialize=number, mutable=True)


def var(number, bounds):
    return pyo.Var(initialize=number, bounds=bounds)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: given_state(200, 0.6, 7, formulation="compressed"),
        lambda: given_state(7, param(0.6), param(7), param(5), param(3)),
        lambda: given_state(7, var(0.6, (0.1, 0.9)), var(7, (5, 9)), var(5, (0, 9))),
        lambda: given_state(8, 0.6, 7, period=var(3, (2, 4))),
        lambda: given_state(7, param(0.6), 7, period=var(3, (2, 4))),
    ],
)
def test_every_formulation(build):
    m = pickle.loads(pickle.dumps(build()))
    m.arguments.fix_all_vars()
    solve(m)
    assert_derivative(m, 0.6, 7)
    assert diagnose(m).ok
    if isinstance(m.arguments.component("order"), pyo.Param):
        for order in (1, 1.3):
            m.arguments.order.set_value(order)
            pf.get_solver("pounce").solve(m)
            assert_derivative(m, order, 7)


def rotor(nodes=41, unit=1.0, second=1.0):
    """angle' = 2 - sin(angle) takes 2 pi / sqrt(3) for a turn."""
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(second, 10 * second), initialize=3 * second)
    m.t = pf.PeriodicSet(m.T, nodes)
    m.angle = pyo.Var(m.t, initialize=lambda m, s: TAU * s * unit)
    m.rate = Derivative(m.angle, 1, drift=TAU * unit)
    m.turning = pyo.Constraint(
        m.t, rule=lambda m, s: m.rate[s] * second / unit == 2 - pyo.sin(m.angle[s] / unit)
    )
    m.degrees = pyo.Expression(m.t, rule=lambda m, s: m.angle[s] * 360 / TAU / unit)
    m.lead = pyo.Expression(m.t, rule=lambda m, s: m.angle[s] / unit - TAU * s)
    m.angle[0].fix(0)
    return m


def exact_angle(t):
    phase = math.sqrt(3) * t / 2 - math.pi / 6
    return 2 * math.atan2(math.cos(phase) + math.sqrt(3) * math.sin(phase), 2 * math.cos(phase))


@pytest.mark.parametrize(("unit", "second"), [(1, 1), (1e-8, 1e7), (1e9, 1e-6)])
def test_a_rotation_in_any_units(solver, unit, second, warnings_logged):
    m = rotor(41, unit, second)
    solve(m, solver)
    assert m.T.value / second == pytest.approx(TAU / math.sqrt(3), rel=1e-8)
    assert interpolate(m.angle)(1.1 * second) / unit == pytest.approx(exact_angle(1.1), abs=1e-7)
    assert (diagnose(m).findings, warnings_logged()) == ([], [])


@pytest.mark.slow
def test_a_rotation_on_a_mesh(solver, warnings_logged):
    m = pyo.ConcreteModel()
    m.T, m.t = pyo.Var(bounds=(1, 10), initialize=3), ContinuousSet(bounds=(0, 1))
    m.angle = pyo.Var(m.t, initialize=lambda m, s: TAU * s)
    m.rate = Derivative(m.angle, 1, period=m.T, drift=TAU)
    m.higher = Derivative(m.angle, 1.5, period=m.T)
    m.turning = pyo.Constraint(m.t, rule=lambda m, s: m.rate[s] == 2 - pyo.sin(m.angle[s]))
    m.angle[0].fix(0)
    fourier = discretise(m.clone(), 61)
    for model in (discretise(m, {}), fourier):
        solve(model, solver)
    assert m.T.value == pytest.approx(TAU / math.sqrt(3), rel=1e-9)
    assert interpolate(m.angle)(1.1 + 2 * m.T.value) == pytest.approx(exact_angle(1.1) + 2 * TAU)
    assert interpolate(m.higher)(1.1) == pytest.approx(interpolate(fourier.higher)(1.1), abs=1e-6)
    assert (diagnose(m).findings, warnings_logged()) == ([], [])
    with pytest.raises(ValueError, match=r"lower: .*drift"):
        m.lower = Derivative(m.angle, 0.5, period=m.T)


def test_results_and_checks_of_a_rotation():
    m = rotor()
    solve(m)
    table = pf.to_dataframe(m, [1.1, 1.1 + m.T.value])
    assert table["degrees"].tolist() == pytest.approx(
        np.degrees(exact_angle(1.1)) + np.array([0, 360])
    )
    assert table["lead"].tolist() == pytest.approx([exact_angle(1.1) - math.sqrt(3) * 1.1] * 2)
    assert pf.to_dataframe(m, 10)["angle"].iloc[3] == pytest.approx(exact_angle(0.3 * m.T.value))
    line = pf.plot(m, m.angle, panels="trajectories").axes[0].lines[0].get_ydata()
    assert (np.diff(line) > 0).all()
    assert line[-1] == pytest.approx(TAU)
    m.angle[0].unfix()
    assert [finding.kind for finding in diagnose(m).findings] == ["phase"]
    m.angle[0].fix()
    m.average = pf.PeriodicMean(m.t, rule=m.angle)
    assert first_finding(m) == ("unresolved", "drifting integrand", ["average"])


@pytest.mark.slow
def test_refine_and_multistart_on_a_rotation():
    found = pf.refine(rotor, 1e-9)
    assert found.converged
    assert found.model.T.value == pytest.approx(TAU / math.sqrt(3), rel=1e-9)
    m = rotor(21)
    pf.multistart(m, harmonics=1)
    assert m.T.value == pytest.approx(TAU / math.sqrt(3), rel=1e-6)


def test_a_drift_that_the_equations_do_not_repeat_after_is_faulted():
    m = rotor(41, 1.0)
    m.del_component(m.turning)
    m.turning = pyo.Constraint(m.t, rule=lambda m, s: m.rate[s] == 2 - pyo.sin(0.8 * m.angle[s]))
    solve(m)
    [finding] = diagnose(m).findings
    assert finding.kind == "unresolved"
    assert finding.data["drifts"] == ["angle"]


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_uniform_motion_with_an_unknown_drift(unit):
    m = pyo.ConcreteModel()
    m.t, m.cars = pf.PeriodicSet(4, 5), pyo.Set(initialize=["a", "b"])
    m.x, m.lap = pyo.Var(m.cars, m.t), pyo.Var(m.cars)
    m.v = Derivative(m.x, 1, drift=m.lap)
    m.a = Derivative(m.x, 2)
    speed = {"a": 2 * unit, "b": -3 * unit}
    m.law = pyo.Constraint(m.cars, m.t, rule=lambda m, c, t: m.a[c, t] == speed[c] - m.v[c, t])
    m.x[:, 0].fix(0)
    solve(m)
    assert [m.lap[c].value / unit for c in m.cars] == pytest.approx([8, -12])
    assert diagnose(m).findings == []


def summed(pinned=True):
    """A state sums u^2 - x cos t, with D x = -x + u."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.x, m.u, m.total = (pyo.Var(m.t, initialize=0) for _ in range(3))
    m.dx, m.dtotal = DerivativeVar(m.x), DerivativeVar(m.total)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t] + m.u[t])
    m.summing = pyo.Constraint(
        m.t, rule=lambda m, t: m.dtotal[t] == m.u[t] ** 2 - m.x[t] * math.cos(t)
    )
    if pinned == "constraint":
        m.start = pyo.Constraint(expr=m.total[0] == 0)
    elif pinned:
        m.total[0].fix(0)
    m.objective = pyo.Objective(expr=m.total[TAU] - (0 if pinned else m.total[0]))
    m.memory = Derivative(m.x, 0.7, replaces=m.dx)
    return m


LEAST = -math.pi / 4 / abs(1 + 1j**0.7) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("pinned", [True, "constraint", False])
@pytest.mark.parametrize("nodes", [9, MESH])
def test_a_summed_cost_is_refused_and_then_solved(solver, pinned, nodes, warnings_logged):
    m = summed(pinned)
    before = oracles.printed(m)
    with pytest.raises(ValueError, match=r"drifting=\[total\]"):
        discretise(m, nodes)
    assert oracles.printed(m) == before
    name, options = ("fourier", {"nodes": 9}) if nodes == 9 else ("radau", MESH)
    m = pyo.TransformationFactory(f"fractional.{name}").create_using(
        m, drifting=[m.total], **options
    )
    solve(m, solver)
    assert m.objective() == pytest.approx(LEAST, rel=1e-8)
    assert (diagnose(m).findings, warnings_logged()) == ([], [])
    assert interpolate(m.total).drift == pytest.approx(LEAST)
    adjoint = pf.costates(m)
    assert adjoint["total"](1.0) == pytest.approx(TAU)
    assert adjoint["x"](1.0) == pytest.approx(-2 * TAU * interpolate(m.u)(1.0), abs=1e-7)
    with pytest.raises(ValueError, match="total: a state that drifts"):
        pf.pi_test(m)


@pytest.mark.slow
def test_a_spoilt_drift_and_a_sum_that_is_not_least_are_faulted():
    m = summed()
    solve(discretise(m, 9, drifting=[m.total]))
    m.total[TAU].value *= 1.0001
    assert kinds(m) == ["infeasible"]
    m.u.setub(0.1)
    solve(m)
    m.u.setub(None)
    assert kinds(m) == ["suboptimal"]


def test_a_summed_cost_that_comes_after_the_transformation_or_without_one():
    m = summed()
    m.objective.deactivate()
    discretise(m, 5).objective.activate()
    with pytest.raises(SolveError, match="drifting"):
        solve(m)
    pf.get_solver("pounce").solve(m)
    assert first_finding(m) == ("suboptimal", "sum", ["objective"])
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(4, 4)
    m.total, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.rate = Derivative(m.total, 1)
    m.summing = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.u[t] ** 2 - 1)
    m.total[0].fix(0)
    m.objective = pyo.Objective(expr=m.total[3])
    with pytest.raises(SolveError, match="drift="):
        solve(m)


@pytest.mark.parametrize("pinned", [True, False])
def test_a_summed_cost_behind_another_variable(pinned):
    m = summed(pinned)
    m.bill = pyo.Var()
    m.billing = pyo.Constraint(expr=m.bill >= m.objective.expr)
    m.objective.set_value(m.bill)
    with pytest.raises(ValueError, match="drifting"):
        discretise(m, 5)
    solve(discretise(m, 5, drifting=[m.total]))
    assert m.bill.value == pytest.approx(LEAST)


def test_a_terminal_cost_on_a_pinned_state_is_refused():
    m = summed()
    m.x[0].fix(0)
    m.objective.set_value(m.total[TAU] - m.x[TAU])
    with pytest.raises(ValueError, match=r"objective: x\[6.28.*cannot change"):
        discretise(m, 5, drifting=[m.total])


@pytest.mark.parametrize("relation", [operator.eq, operator.ge])
def test_a_constraint_that_the_ends_differ_names_the_option(relation):
    m = lap()
    m.length = pyo.Constraint(expr=relation(m.s[TAU, "x"], m.s[0, "x"] + 3))
    with pytest.raises(SolveError, match=r"length: .*drifting="):
        solve(discretise(m, 5))


def test_a_budget_on_a_sum():
    def build():
        m = summed()
        m.objective.set_value(0)
        m.gain = Integral(m.t, rule=lambda m, t: m.x[t] * math.cos(t))
        m.objective.set_value(-m.gain)
        m.budget = pyo.Constraint(expr=m.total[TAU] <= 1)
        return m

    m = build()
    with pytest.raises(ValueError, match=r"budget: total\[6.28.*drifting="):
        discretise(m, 9)
    solve(discretise(m, 9, drifting=m.total))
    response = 1 / abs(1 + 1j**0.7)  # The best u has amplitude a, with pi a (a - response) = 1.
    amplitude = (response + math.sqrt(response**2 + 4 / math.pi)) / 2
    assert m.gain() == pytest.approx(math.pi * amplitude * response, rel=1e-7)


def lap(skip=None):
    """x' = v, v' = 3 + cos t - v, so x gains 3 in each unit of time."""
    m = pyo.ConcreteModel()
    m.t, m.parts = ContinuousSet(bounds=(0, TAU)), pyo.Set(initialize=["x", "v"])
    m.s, m.miles = pyo.Var(m.t, m.parts, initialize=0), pyo.Var(m.t, initialize=0)
    m.wave = pyo.Var(m.t, initialize=0)
    m.ds = DerivativeVar(m.s)

    @m.Constraint(m.t, m.parts)
    def ode(m, t, part):
        rate = m.s[t, "v"] if part == "x" else 3 + math.cos(t) - m.s[t, "v"]
        return pyo.Constraint.Skip if t == skip else m.ds[t, part] == rate

    m.uses = pyo.Constraint(m.t, rule=lambda m, t: m.wave[t] == m.miles[t] - 1.5 * t)
    m.convert = pyo.Constraint(m.t, rule=lambda m, t: m.miles[t] == m.s[t, "x"] / 2)
    m.s[0, "x"].fix(0)
    return m


@pytest.mark.slow
@pytest.mark.parametrize("skip", [None, 0])
@pytest.mark.parametrize("how", ["drifting", "drift"])
@pytest.mark.parametrize("nodes", [7, MESH])
def test_a_slice_and_an_output_that_drift_on_a_plain_solver(how, skip, nodes, warnings_logged):
    m = lap(skip)
    if how == "drift":
        m.gain = pyo.Var()
        m.first = Derivative(m.s, 1, drift={"x": m.gain, "v": 0}, replaces=m.ds)
    discretise(m, nodes, drifting=[m.miles] + [m.s[:, "x"]] * (how == "drifting"))
    m = m.clone()
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    pyo.assert_optimal_termination(pf.get_solver("pounce").solve(m))
    assert (m.s[TAU, "x"].value, m.miles[TAU].value) == pytest.approx((3 * TAU, 1.5 * TAU))
    exact = 3 + (math.sin(1) - math.cos(1) + 1) / 2
    assert interpolate(m.miles)(1) == pytest.approx(exact / 2)
    assert (diagnose(m).findings, warnings_logged()) == ([], [])


def test_units_and_a_tie_of_the_users_own():
    units = pyo.units
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.x = pyo.Var(m.t, units=units.m)
    m.v = DerivativeVar(m.x, units=units.m / units.s)
    m.first = Derivative(m.x, 1, drift=2 * units.km, replaces=m.v)
    m.lap = pyo.Constraint(expr=m.x[10] == m.x[0] + 2000 * units.m)
    m.effort = pf.PeriodicMean(m.t, rule=lambda m, t: m.v[t] ** 2)
    m.objective = pyo.Objective(expr=m.effort)
    m.x[0].fix(0)
    m.x[10].fix(2000)
    assert_units_consistent(discretise(m, 5))
    assert not m.lap.active
    solve(m)
    assert m.v[4].value == pytest.approx(200)


def test_refusals():
    m = lap()
    m.fractional = Derivative(m.s, 0.5)
    before = oracles.printed(m)
    for drifting, error, words in [
        ([m.s], ValueError, "fractional: .*finite memory"),
        (["s"], TypeError, "Pass a list of Vars"),
        ([m.s[0, :]], ValueError, "not a trajectory"),
        ([lap().miles], ValueError, "not a trajectory"),
    ]:
        with pytest.raises(error, match=words):
            discretise(m, 5, drifting=drifting)
    assert oracles.printed(m) == before
    m = rotor(5)
    m.by_name = pyo.Param(["a"], initialize=1)
    for options, words in [
        ({"order": 0.5, "drift": TAU}, "finite memory"),
        ({"order": 1, "drift": 1}, "differs from the one that 'rate'"),
        ({"order": 1, "drift": m.by_name}, "no entry"),
        ({"order": 1, "drift": math.nan}, "finite"),
        ({"order": 0.5}, "finite memory"),
    ]:
        with pytest.raises(ValueError, match=f"bad: .*{words}"):
            m.bad = Derivative(m.angle, **options)
        assert m.component("bad") is None


def test_a_mixed_partial_is_refused():
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.twist = pyo.Var(m.z, m.t)
    m.shear = DerivativeVar(m.twist, wrt=(m.t, m.z))
    with pytest.raises(ValueError, match="shear: a mixed partial"):
        discretise(m, 5, wrt=m.t, drifting=[m.twist])


@pytest.mark.slow
@settings(max_examples=15)
@given(st.tuples(*[st.integers(-9, 9).map(lambda power: 10.0**power)] * 5))
def test_a_summed_cost_in_any_units(solver, units):
    x, u, money, second, row = units
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU * second))
    m.x, m.u, m.total = (pyo.Var(m.t, initialize=0) for _ in range(3))
    m.dx, m.dtotal = Derivative(m.x, 0.7), DerivativeVar(m.total)

    @m.Constraint(m.t)
    def ode(m, t):
        return row * (second**0.7 * m.dx[t] / x + m.x[t] / x - m.u[t] / u) == 0

    @m.Constraint(m.t)
    def summing(m, t):
        return m.dtotal[t] == money / second * (
            (m.u[t] / u) ** 2 - m.x[t] / x * math.cos(t / second)
        )

    m.total[0].fix(0)
    m.objective = pyo.Objective(expr=m.total[m.t.last()])
    solve(discretise(m, 9, drifting=[m.total]), solver)
    assert m.objective() / money == pytest.approx(LEAST, rel=1e-6)
    assert diagnose(m).findings == []


def test_an_equation_that_does_not_repeat_is_faulted_on_any_grid():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.leaky = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == math.cos(t) + 1 - 0.02 * m.x[t])
    m.x[0].fix(0)
    solve(discretise(m, 101, drifting=[m.x]))
    assert first_finding(m) == ("unresolved", "drifting equation", ["leaky"])


def test_an_integral_is_faulted_only_where_its_trapezoids_are_off():
    m = lap()
    m.straight = Integral(m.t, rule=lambda m, t: m.miles[t] + 1)
    m.lead = Integral(m.t, rule=lambda m, t: (m.miles[t] - 1.5 * t) ** 2)
    m.curved = Integral(m.t, rule=lambda m, t: m.miles[t] ** 2)
    solve(discretise(m, 9, drifting=[m.miles, m.s[:, "x"]]))
    [finding] = diagnose(m).findings
    assert finding.data == {"cause": "drifting integrand", "components": ["curved"]}
