"""What was written for the points that a set had is extended to the mesh, or else refused."""

import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_fractional as pf

from problems import printed

ENDS, HOURS = (0, 4), (0, 1, 2, 3, 4)
PULSE = {0: 0, 1: 1, 3: 0}
WAYS = {
    "radau": lambda m: pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=4, ncp=4),
    "collocation": lambda m: pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3),
    "chosen": pf.solve,
}


def integrate(m, t):
    return m.Dx[t] == m.u[t]


def integrator(points=ENDS):
    """A state that sums its input, from 0."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.Dx = pf.CaputoDerivativeVar(m.x, 1)
    m.ode = pyo.Constraint(m.t, rule=integrate)
    m.x[0].fix(0)
    return m


def with_output(m):
    m.y = pyo.Var(m.t)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    return m


def least_effort(m, extra=0):
    m.effort = Integral(m.t, rule=lambda m, t: (m.u[t] - 1) ** 2)
    m.objective = pyo.Objective(expr=m.effort + extra)
    return m


def assert_refused(m, words, way="radau"):
    before = printed(m)
    with pytest.raises(ValueError, match=words):
        WAYS[way](m)
    assert printed(m) == before


def solved(m, way="chosen"):
    WAYS[way](m)
    pf.solve(m)
    return m


SUMS = {
    "plain": lambda m: sum((m.x[t] - 2) ** 2 for t in m.t),
    "mean": lambda m: sum(m.u[t] ** 2 for t in m.t) / len(m.t),
    "root": lambda m: m.x[4] * pyo.sqrt(1 + sum(m.u[t] ** 2 for t in m.t)),
    "discounted": lambda m: sum(math.exp(-t) * (m.x[t] - 1) ** 2 for t in m.t),
    "priced": lambda m: sum(m.price[t] * m.u[t] * m.x[t] for t in m.t),
    "stages": lambda m: sum(m.stage[t] for t in m.t),
    "mean of a table": lambda m: m.x[4] * sum(m.price[t] for t in m.t),
    "beside a misfit": lambda m: sum((m.x[t] - t) ** 2 + m.u[t] ** 2 for t in m.t),
}


@pytest.mark.parametrize("points", [ENDS, HOURS])
@pytest.mark.parametrize("case", SUMS)
def test_a_sum_is_refused(case, points):
    m = integrator(points)
    m.price = pf.TabulatedParam(m.t, {0: 1, 2: -2})
    m.stage = pyo.Expression(m.t, rule=lambda m, t: m.u[t] ** 2)
    m.cost = pyo.Objective(expr=SUMS[case](m))
    assert_refused(m, "cost: it sums over the points that 't' had")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("holder", ["constraint", "expression", "rule of time", "integrand"])
def test_a_sum_is_refused_wherever_it_is(holder, way):
    m = least_effort(integrator())
    total = sum(m.u[t] for t in m.t)
    if holder == "constraint":
        m.holder = pyo.Constraint(expr=total <= 1)
    elif holder == "expression":
        m.holder = pyo.Expression(expr=total)
        m.budget = pyo.Constraint(expr=m.holder <= 1)
    elif holder == "rule of time":
        m.holder = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= total)
    else:
        m.holder = Integral(m.t, rule=lambda m, t: (m.u[t] - total / 2) ** 2)
    assert_refused(m, "holder: it sums", way)


@pytest.mark.parametrize(
    ("points", "rule"),
    [
        (ENDS, lambda m: sum(m.u[t] ** 2 for t in m.t if t > 0)),
        (HOURS, lambda m: sum((m.x[t] - math.sin(t)) ** 2 for t in m.t)),
    ],
)
def test_a_rule_that_loops_over_the_set_is_refused(points, rule):
    m = integrator(points)
    m.cost = pyo.Objective(rule=rule)
    assert_refused(m, "cost: its rule depends on the points of 't'")


def test_a_sum_is_refused_only_once_it_is_used():
    m = integrator()
    m.total = pyo.Expression(expr=sum(m.x[t] for t in m.t))
    m.cost = pyo.Objective(expr=sum(m.u[t] ** 2 for t in m.t))
    m.u.set_values(dict.fromkeys(m.t, 1))
    pf.simulate(m, inputs=[m.u])
    assert m.x[4].value == pytest.approx(4)
    m = pickle.loads(pickle.dumps(m)).clone()
    with pytest.raises(ValueError, match="cost: it sums"):
        pf.solve(m)
    m.cost.set_value(m.total)
    with pytest.raises(ValueError, match="total: it sums"):
        pf.solve(m)
    m.del_component(m.cost)
    pf.solve(least_effort(m, m.x[4]))
    assert m.x[4].value == pytest.approx(2)


@pytest.mark.parametrize("way", ["radau", "chosen"])
def test_a_difference_and_the_remedy_for_a_sum(way):
    m = integrator()
    solved(least_effort(m, m.x[4] - m.x[0]), way)
    assert m.x[4].value == pytest.approx(2)
    m = integrator()
    m.terms = pyo.Expression([0, 4], rule=lambda m, t: m.x[t] ** 2)
    solved(least_effort(m, sum(m.terms.values())), way)
    assert m.x[4].value == pytest.approx(0.8)


@pytest.mark.parametrize("source", ["numbers", "table", "table in a rule", "residuals"])
def test_a_misfit_at_reading_times(source):
    m = integrator(HOURS)
    m.gain = pyo.Var()
    m.held = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.gain)
    readings = {t: 3.0 * t for t in HOURS}
    if "table" in source:
        m.log = readings = pf.TabulatedParam(m.t, readings, kind="linear")

    def misfit(m):
        return sum((m.x[t] - readings[t]) ** 2 for t in m.t)

    if source == "residuals":
        m.error = pyo.Var(HOURS)
        m.errors = pyo.Constraint(HOURS, rule=lambda m, t: m.error[t] >= m.x[t] - 3 * t - 1)
        m.others = pyo.Constraint(HOURS, rule=lambda m, t: m.error[t] >= 3 * t - m.x[t] - 1)
        m.misfit = pyo.Objective(expr=sum(m.error.values()))
    else:
        m.misfit = pyo.Objective(rule=misfit if "rule" in source else misfit(m))
    assert solved(m, "radau").gain.value == pytest.approx(3, rel=1e-4)


def in_a_list(m, relation):
    m.limit = pyo.ConstraintList()
    for t in m.t:
        m.limit.add(relation(t))


def in_blocks(m, relation):
    m.part = pyo.Block(list(m.t))
    for t in m.t:
        m.part[t].limit = pyo.Constraint(expr=relation(t))


def on_a_copy(m, relation):
    m.limit = pyo.Constraint([t for t in m.t if t > 0], rule=lambda m, t: relation(t))


def without_a_rule(m, relation):
    m.limit = pyo.Constraint(m.t)
    for t in list(m.t)[1:]:
        m.limit[t] = relation(t)


@pytest.mark.parametrize("points", [ENDS, HOURS])
@pytest.mark.parametrize("write", [in_a_list, in_blocks, on_a_copy, without_a_rule])
@pytest.mark.parametrize("equality", [False, True])
def test_constraints_from_a_loop_are_refused(equality, write, points):
    m = least_effort(integrator(points))
    write(m, lambda t: m.u[t] == t if equality else m.x[t] <= 1 + t)
    assert_refused(m, "limit: it was written for points that 't' had")


@pytest.mark.parametrize("form", ["list", "scalars", "fixed output", "bounds", "skipping rule"])
@pytest.mark.parametrize("final", [0, 2])
def test_initial_and_final_conditions(form, final):
    m = least_effort(with_output(integrator()))
    m.x[0].unfix()
    if form == "list":
        m.ends = pyo.ConstraintList()
        m.ends.add(m.y[0] == 0)
        m.ends.add(m.y[4] == 2 * final)
    elif form == "scalars":
        m.first, m.last = pyo.Constraint(expr=m.x[0] == 0), pyo.Constraint(expr=m.x[4] <= final)
    elif form == "fixed output":
        m.y[0].fix(0), m.y[4].fix(2 * final)
    elif form == "bounds":
        m.x[0].bounds, m.x[4].bounds = (0, 0), (-1, final)
    else:
        m.x[0].fix(0)
        m.ends = pyo.Constraint(
            m.t, rule=lambda m, t: m.x[t] <= final if t in ENDS else pyo.Constraint.Skip
        )
    m.bump = Integral(m.t, rule=lambda m, t: 2 * m.u[t] * (t - 2))
    m.objective.set_value(m.effort + m.bump)
    solved(m, "radau")  # The best input is final / 4 + 2 - t.
    assert pf.interpolate(m.x)(2) == pytest.approx(final / 2 + 2, abs=1e-5)


def test_a_move_from_rest_to_rest():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.speed, m.acceleration = DerivativeVar(m.x), DerivativeVar(m.x, wrt=(m.t, m.t))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.acceleration[t] == m.u[t])
    m.x[0].fix(0), m.x[1].fix(1), m.speed[0].fix(0), m.speed[1].fix(0)
    m.effort = Integral(m.t, rule=lambda m, t: m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.effort)
    assert solved(m, "radau").effort() == pytest.approx(12, rel=1e-6)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("points", "times", "value"), [(ENDS, ENDS, abs), (HOURS, (1, 2), lambda t: 1)]
)
@pytest.mark.parametrize("setting", ["fix", "setub"])
def test_an_input_or_a_bound_from_a_loop_is_refused(setting, points, times, value, way):
    m = least_effort(integrator(points))
    for t in times:
        getattr(m.u[t], setting)(value(t))
    assert_refused(m, "u: .* point by point", way)


def test_a_window_of_deactivated_or_replaced_members_is_refused():
    m = least_effort(integrator(HOURS))
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1)
    m.limit[1].deactivate(), m.limit[2].deactivate()
    assert_refused(m, "limit: it was deactivated at 1, 2")
    m.limit.activate()
    m.limit[1], m.limit[2] = m.x[1] <= 2, m.x[2] <= 2
    assert_refused(m, "limit: its members differ")


@pytest.mark.parametrize("way", WAYS)
def test_an_input_that_is_fixed_throughout(way):
    m = integrator()
    m.u.fix(1)
    m.t.add(1)
    assert solved(m, way).x[4].value == pytest.approx(4)
    m = integrator()
    m.w = pyo.Var(m.t, initialize=lambda m, t: t * (4.0 - t))
    m.w.fix()
    m.given = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.w[t])
    assert solved(m, way).x[4].value == pytest.approx(32 / 3)


def test_an_input_on_a_set_that_lacks_the_first_point():
    m = integrator()
    m.w = pyo.Var(m.t - {0})
    m.given = pyo.Constraint(m.t - {0}, rule=lambda m, t: m.u[t] == m.w[t])
    m.w.setub(0.5)
    assert solved(least_effort(m), "radau").x[4].value == pytest.approx(2)


def test_a_zero_with_units_is_no_copy_of_a_table():
    m = integrator()
    m.log, m.w = pf.TabulatedParam(m.t, PULSE), pyo.Var(m.t, units=pyo.units.K)
    m.w.fix(0.0 * pyo.units.K)
    m.given = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.log[t] + m.w[t] / pyo.units.K)
    assert solved(m).x[4].value == pytest.approx(2)


def test_an_output_that_is_held_throughout_by_a_free_input():
    m = with_output(integrator())
    m.x[0].unfix()
    m.y.fix(6)
    WAYS["radau"](m)
    assert {(y.fixed, y.value) for y in m.y.values()} == {(True, 6)}


COPIES = {
    "fixed": lambda m, t: m.u[t].fix(m.log[t]),
    "scaled": lambda m, t: m.u[t].fix(3 * pyo.value(m.log[t]) + 1),
    "bound": lambda m, t: m.u[t].setub(pyo.value(m.log[t])),
    "param": lambda m, t: m.feed[t].set_value(pyo.value(m.log[t])),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", COPIES)
def test_a_copy_of_a_table_is_refused(case, way):
    m = least_effort(integrator())
    m.log, m.feed = pf.TabulatedParam(m.t, PULSE), pyo.Param(m.t, default=0, mutable=True)
    for t in m.t:
        COPIES[case](m, t)
    assert_refused(m, "(u|feed): it seems to be copied from log", way)


@pytest.mark.parametrize("factor", [None, 3])
def test_a_copy_of_a_table_that_is_in_use_too(factor):
    m = integrator()
    m.log = pf.TabulatedParam(m.t, PULSE)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 9 + m.log[t])
    for t in m.t:
        m.u[t].fix(m.log[t] if factor is None else factor * m.log[t])
    assert_refused(m, "u: it seems to be copied from log")


@pytest.mark.parametrize("zero", [0, 0.0])
@pytest.mark.parametrize("is_used", [False, True])
def test_a_constant_beside_a_table_with_the_same_ends(is_used, zero):
    m = integrator()
    m.log = pf.TabulatedParam(m.t, PULSE)
    m.u.fix(zero)
    if is_used:
        m.del_component(m.ode)
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t] + m.log[t])
    assert solved(m).x[4].value == pytest.approx(2 if is_used else 0, abs=1e-7)


def test_a_rule_with_an_external_function_does_not_count_as_replaced():
    m = integrator()
    m.square = pyo.ExternalFunction(lambda x: x * x)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.square(m.x[t]))
    WAYS["radau"](m)
    assert list(m.sensor) == list(m.t)


def test_values_that_a_params_rule_would_ignore_are_refused():
    m = integrator()
    m.feed = pyo.Param(m.t, default=lambda m, t: math.sin(t), mutable=True)
    for t in m.t:
        m.feed[t] = 3
    assert_refused(m, "'feed' was set point by point")


def test_what_was_written_on_a_mesh_outlasts_a_finer_one():
    m = integrator()
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t] - m.x[t])
    m.u.fix(1)
    pf.solve(m, rtol=1e-2)
    m.cost = pyo.Objective(expr=m.x[0] ** 2 + m.x[4] ** 2)
    m.limit = pyo.Constraint(ENDS, rule=lambda m, t: m.x[t] <= 5)
    points = len(m.t)
    pf.solve(m, rtol=1e-9)
    assert len(m.t) > points
    assert m.cost() == pytest.approx((1 - math.exp(-4)) ** 2, rel=1e-8)


def test_an_integral_that_is_declared_on_a_mesh_has_its_weights_for_any_solver():
    m = integrator()
    m.u.fix(1)
    WAYS["radau"](m)
    m.area = Integral(m.t, rule=lambda m, t: m.x[t] ** 2)
    m.moments = Integral([1, 2], m.t, wrt=m.t, rule=lambda m, k, t: m.x[t] ** k)
    pf.get_solver("pounce").solve(m)
    assert [m.area(), m.moments[2]()] == pytest.approx([64 / 3] * 2)


@pytest.mark.parametrize("times", [[0], [4]])
@pytest.mark.parametrize("form", ["list", "bound"])
def test_a_limit_on_an_input_from_a_loop_that_skips_an_end_is_refused(form, times):
    m = least_effort(integrator())
    m.limit = pyo.ConstraintList()
    for t in times:
        m.limit.add(m.u[t] <= 0.5) if form == "list" else m.u[t].setub(0.5)
    assert_refused(m, "(limit|u): .*before", "chosen")


@pytest.mark.parametrize("way", WAYS)
def test_a_boundary_that_a_slice_fixes_is_fixed_throughout(way):
    """The inlet is a member of the state Var, but no equation uses its derivative."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=ENDS)
    m.x = pyo.Var(["inlet", "tank"], m.t)
    m.Dx = pf.CaputoDerivativeVar(m.x, 1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx["tank", t] == m.x["inlet", t])
    m.x["tank", 0].fix(0)
    m.x["inlet", :].fix(2)
    assert solved(m, way).x["tank", 4].value == pytest.approx(8)


def guessed(guess):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=ENDS)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize=lambda m, t: guess(t))
    m.Dx = pf.CaputoDerivativeVar(m.x, 1)
    m.ode = pyo.Constraint(m.t, rule=integrate)
    m.x[0].fix(0)
    return m


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("value", "integral"), [((), 8 / 3), ((0,), 0)])
def test_a_constant_is_told_from_a_guess_that_equals_it_at_the_ends(value, integral, way):
    m = guessed(lambda t: t * (1 - t / 4))
    m.u.fix(*value)
    assert solved(m, way).x[4].value == pytest.approx(integral, abs=1e-5)


def test_where_it_cannot_be_told_it_must_be_fixed_after_the_transformation():
    m = guessed(lambda t: t * (4 - t))
    m.u.fix(0)
    assert_refused(m, "u: .*either could be meant")
